"""From an expansion of the likelihood to a normal posterior of all of a submodel's variables.

The coefficients are integrated out, the rates' candidates are averaged on what is left, each link
is mixed with zero, and the coefficients follow the result.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_sgphp.inference.laplace import links, mixture, modes, spike_and_slab
from torch_sgphp.inference.laplace.candidates import FITTED, GRIDS, Candidates
from torch_sgphp.inference.laplace.elimination import Elimination, Normal
from torch_sgphp.inference.laplace.links import Evidence, LinkPosterior, Screened
from torch_sgphp.inference.laplace.mixture import Mixture
from torch_sgphp.inference.laplace.modes import Quadratic
from torch_sgphp.inference.likelihoods.exact import ExactLikelihood
from torch_sgphp.inference.likelihoods.expansion import (
    Expansion,
    Likelihood,
    Point,
    excess_exposure,
)
from torch_sgphp.inference.likelihoods.variables import Variables
from torch_sgphp.inference.variational.solver import VariationalSolver
from torch_sgphp.inference.variational.start import bound_priors
from torch_sgphp.nn.gp.blocks import join, project
from torch_sgphp.nn.gp.linalg import inverse_root, matvec, scaled


class Posterior(NamedTuple):
    joint: Normal  # of the V node values and then the W coefficients
    log_evidence: Tensor  # (B,)
    links: LinkPosterior
    positions: Tensor  # (B, n, P) of each candidate's mode
    best: Tensor  # (B,) the likeliest candidate


class Approximation:
    """For the submodels of `first`.

    Args:
        averaged: take all candidates, and not the first stage's hyperparameters alone.

    Attributes:
        prior: that of the coefficients after the feedback's.
    """

    def __init__(
        self,
        first: VariationalSolver,
        variables: Variables,
        screened: Screened | None = None,
        *,
        averaged: bool = False,
    ) -> None:
        self.first, self.variables, self.screened = first, variables, screened
        model, passes, states = first.model, first.passes, first.best.curves
        bounds = [state.prior for state in states[:2]]
        if model.settings.preset:  # Its own prior is improper, and has no evidence.
            bounds = bound_priors(model, passes.events, passes.exposures(), proper=True)
        # With many types the links differ too much for one setting to suit them all.
        grids = GRIDS if averaged and not model.settings.many_types else ((), ())
        settings = FITTED if averaged else FITTED[:1]
        self.candidates = Candidates(
            model.curves, states, bounds, variables.scales, settings, grids
        )
        self.prior = Normal(variables.prior_mean, torch.diag_embed(variables.prior_scale))

    def at(
        self,
        point: Point,
        expansion: Expansion,
        prior: Normal,
        starts: Tensor,
        likelihood: Likelihood | None = None,
    ) -> Posterior:
        """Under this prior of all coefficients, with the modes sought from (B, n, P) `starts`.

        Args:
            likelihood: expands around the modes that lie far from `point`, if it is given.
        """

        def expand(values: Tensor) -> Quadratic:
            assert likelihood is not None
            moved = point._replace(values=values)
            return self._eliminate(moved, likelihood.expand(moved), prior)[1]

        eliminated, left = self._eliminate(point, expansion, prior)
        given = (self.candidates, starts, self.first.passes)
        found = mixture.average(left, *given, expand if likelihood else None)
        return self._completed(eliminated, found)

    def of_first_stage(self) -> Posterior:
        """Around its posterior means, from the information that it last measured."""
        eliminated, left = self._eliminate(*self._first_expansion(), self.prior)
        found = self._completed(eliminated, mixture.at_start(left, self.candidates))
        return found._replace(joint=found.joint._replace(mean=join(self.variables.start[:2])))

    def link_evidence(self) -> Evidence:
        """Each link's evidence at the variational fit."""
        likelihood = self._eliminate(*self._first_expansion(), self.prior)[1]
        found = mixture.at_start(likelihood, self.candidates)
        return links.weigh(self.variables.layout, found.likeliest, found.information)

    def of_coefficients(
        self, point: Point, expansion: Expansion, positions: Tensor, pair: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Their (B, W) gradient and (B, W, W) information, with the rates integrated out.

        The rates are linearised at the position of each submodel's one of (B,) candidates.
        """
        size, submodel = point.values.shape[1], torch.arange(len(pair), device=pair.device)
        (slope, gradient), information = (
            expansion.gradient.tensor_split([size], 1),
            expansion.information,
        )
        own, cross = information[:, :size].tensor_split([size], 2)
        given = self._quadratic(point, expansion, (expansion.value, slope, own))
        at = modes.evaluate(
            given, self.candidates.priors(submodel, pair), positions[submodel, pair]
        )
        root = inverse_root(modes.precision(given, at))
        absorbed = root.mT @ project(at.jacobians, cross)
        gradient = gradient - matvec(cross.mT, at.values - point.values)
        gradient -= matvec(absorbed.mT, matvec(root.mT, at.gradient))
        return gradient, information[:, size:, size:] - absorbed.mT @ absorbed

    def _completed(self, eliminated: Elimination, found: Mixture) -> Posterior:
        layout, rates = self.variables.layout, map(self.variables.rates, (found.mean, found.root))
        judged = spike_and_slab.propagate(layout, found.likeliest, found.information, self.screened)
        mean, root, linked = spike_and_slab.mix_with_zero(layout, *judged, *rates)
        joint = eliminated.joint(Normal(mean, root))
        return Posterior(joint, found.log_evidence, linked, found.positions, found.best)

    def _eliminate(
        self, point: Point, expansion: Expansion, prior: Normal
    ) -> tuple[Elimination, Quadratic]:
        found = Elimination(point, expansion, prior)
        return found, self._quadratic(point, expansion, found.marginal)

    def _quadratic(
        self, point: Point, expansion: Expansion, own: tuple[Tensor, Tensor, Tensor]
    ) -> Quadratic:
        """With this value, gradient and information in the node values.

        A rate that causes n of N events has an information of at least n^2 / N in its log mean.
        If under half of that is left, the rest was absorbed by what has been integrated out.
        """
        values, scores, exposure = map(
            self.variables.rates, (point.values, expansion.scores, expansion.exposure)
        )
        counts = join([(x * y).sum(-1) for x, y in zip(values, scores, strict=True)])
        least = counts.square() / counts.sum(1, keepdim=True)
        left = project([x[..., None] for x in values], own[2])
        left = project([x[..., None] for x in values], left.mT).diagonal(dim1=1, dim2=2)
        absorbed = (1 - 2 * left / least).nan_to_num(0.0).clamp(0, 1)
        excess = join(list(map(excess_exposure, scores, exposure)))
        return Quadratic(point.values, *own, excess, absorbed)

    def _first_expansion(self) -> tuple[Point, Expansion]:
        first, states = self.first, self.first.best.curves
        each = zip(first.objective.curves, states, self.variables.scales, strict=True)
        scales = [
            (scale * own.trend_factor(curve)).expand_as(own.exposure) for curve, own, scale in each
        ]
        values = join(
            [own.moments.event_rate * x for own, x in zip(states[:2], scales, strict=False)]
        )
        point = self.variables.start._replace(values=values)
        return point, ExactLikelihood(self.variables, first.passes).of_nodes(
            point,
            first.best.objective,
            join([own.gradient for own in states]) / join(scales),
            [own.exposure / scale for own, scale in zip(states, scales, strict=True)],
            scaled(first.information(), 1 / join(scales)),
        )
