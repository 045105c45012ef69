"""The likelihood without feedback, from the first stage's passes. Its integral is exact."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.inference.likelihoods.expansion import Expansion, Point, excess_exposure
from torch_sgphp.inference.likelihoods.variables import Variables
from torch_sgphp.inference.passes.reader import Passes
from torch_sgphp.inference.passes.sums import Query, Sums
from torch_sgphp.inference.variational.curvature import fill_unsampled
from torch_sgphp.nn.gp.blocks import diagonal_blocks, join, project
from torch_sgphp.nn.gp.linalg import gram, scaled


class ExactLikelihood:
    """A `Likelihood` of the submodels of `passes`.

    Args:
        read: makes a pass. By default this rank makes it alone.
    """

    def __init__(
        self, variables: Variables, passes: Passes, read: Callable[[Query], Sums] | None = None
    ) -> None:
        self.variables, self.passes, self.read = variables, passes, read or passes

    def expand(self, point: Point, *, information: bool = True) -> Expansion:
        layout, varying = self.passes.layout, self.passes.varying
        curves, latent = self.variables.curves(point), point.coefficients[:, self.variables.latent]
        rates, spells = layout.join(*curves), layout.spells is not None
        sums = self.read(
            Query(
                rates,
                integrands=rates if varying else rates[:, :0],
                concentration=pad(latent, (0, 1))[:, 0].exp(),
                wandering=latent if spells else None,
                sample=1 if information else None,
            )
        )
        scale = layout.join(*map(torch.ones_like, curves))
        exposure = [
            layout.blocks(sums.exposure)[i] if i in varying else self._exposures[i]
            for i in range(len(curves))
        ]
        value = sums.log_intensity - (join(exposure[:2]) * join(curves[:2])).sum(1)
        scores, none = sums.gradient * scale, rates[:, :0]
        if not information:
            own = scores[:, : point.values.shape[1]]
            return Expansion(value, none, none, own, join(exposure[:2]), none)
        curvature = scaled(sums.curvature, scale)
        if not varying:
            fill_unsampled(curvature, join(curves), scores)
        found = self.of_nodes(point, value, scores, exposure, curvature)
        count = latent.shape[1]
        if spells:
            cross, own = sums.spells_information.split([layout.nodes, count], -1)
            cross = self._project(point, (cross * scale[:, None]).mT)
            found.information[:, :-count, -count:] = cross
            found.information[:, -count:] = torch.cat([cross.mT, own], -1)
            found.gradient[:, -count:] = sums.spells_slope
        elif count:
            found.information[:, -1, -1] = sums.levels_information
            found.gradient[:, -1] = sums.levels_slope
        return found

    def of_nodes(
        self,
        point: Point,
        value: Tensor,
        scores: Tensor,
        exposure: list[Tensor],
        information: Tensor,
    ) -> Expansion:
        """Build the expansion from derivatives by the nodes. Latent parameters get zeros.

        Args:
            scores, information: (B, nodes) and (B, nodes, nodes) of the summed log intensities.
            exposure: (B, C, G) for each curve.
        """
        layout, size = self.passes.layout, point.values.shape[1]
        empty = map(excess_exposure, layout.blocks(scores)[2:], exposure[2:])
        gradient = self._project(point, (scores - join(exposure))[..., None])[..., 0]
        information = self._project(point, self._project(point, information).mT)
        factors = self.variables.factors(point)
        shapes = [(1, jacobian.shape[-1]) for _, jacobian in factors]
        blocks = diagonal_blocks(information[:, size:, size:], shapes)
        for block, (values, jacobian), each in zip(blocks, factors, empty, strict=True):
            block += gram(jacobian, values * each[:, 0])[:, None]
        # The information of a type with few events is singular, and rounding can make it negative.
        information.diagonal(dim1=1, dim2=2).mul_(1 + 16 * torch.finfo(self.passes.dtype).eps)
        if rest := size + point.coefficients.shape[1] - gradient.shape[1]:
            gradient, information = pad(gradient, (0, rest)), pad(information, (0, rest, 0, rest))
        own = scores[:, :size], join(exposure[:2])
        return Expansion(value, gradient, information, *own, offspring=gradient[:, :0])

    def _project(self, point: Point, matrix: Tensor) -> Tensor:
        """Apply the chain rule to (B, nodes, n), from the effects' nodes to their coefficients."""
        if not (factors := self.variables.factors(point)):
            return matrix
        jacobians = [(values[..., None] * jacobian)[:, None] for values, jacobian in factors]
        size = point.values.shape[1]
        return torch.cat([matrix[:, :size], project(jacobians, matrix[:, size:])], 1)

    @functools.cached_property
    def _exposures(self) -> list[Tensor]:
        return self.passes.exposures()
