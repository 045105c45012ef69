"""Markov chains over every curve and its hyperparameters, all in one batch.

Two moves leave the posterior unchanged. A Gibbs sweep draws the paper's augmentation and then the
conjugate conditionals. It mixes as slowly as the plain updates converge, so a Hamiltonian move on
the unaugmented posterior follows each sweep. It alone moves the hyperparameters and the effects.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sgphp.inference.gibbs.chain_passes import ChainPasses
from torch_sgphp.inference.gibbs.coordinates import Coordinates, CurvePoint
from torch_sgphp.inference.passes.reader import Passes
from torch_sgphp.inference.variational.objective import Objective
from torch_sgphp.inference.variational.state import State
from torch_sgphp.nn.gp.blocks import diagonal_blocks, join, project
from torch_sgphp.nn.gp.linalg import gram, identity_like, inverse_root, matvec, root_solve
from torch_sgphp.nn.gp.polya_gamma import polya_gamma_draws
from torch_sgphp.nn.likelihood.layout import BASELINE, TRIGGER

_LEAPFROG_STEPS = 12


class Chains:
    """A position is (chains, B, P): the `Coordinates` of each curve in turn.

    Random numbers come from NumPy, so that a seed means the same on every device.

    Attributes:
        start: the position of the fit in `state`.
        root: (B, P, P) a root of the Laplace covariance there.
    """

    def __init__(
        self, objective: Objective, state: State, passes: Passes, count: int, seed: int
    ) -> None:
        state, information = objective.measure(state, passes)
        blocks = diagonal_blocks(information, objective.layout.shapes)
        self.curves = list(map(Coordinates, objective.curves, state.curves, blocks))
        self.passes = ChainPasses(state, passes, count)
        self.random = np.random.default_rng(seed)
        self.shapes = [curve.start.shape[1:] for curve in self.curves]
        self.start = join([curve.start for curve in self.curves]).repeat(count, 1, 1)
        jacobians, priors = zip(*(curve.linearised() for curve in self.curves), strict=True)
        system = project(jacobians, project(jacobians, information).mT)
        for block, prior in zip(diagonal_blocks(system, self.shapes), priors, strict=True):
            block.add_(prior)
        self.root = inverse_root(system)

    def draw(self, method: Any, *parameters: Tensor, **options: Any) -> Tensor:
        numbers = method(*(parameter.cpu().numpy() for parameter in parameters), **options)
        return torch.as_tensor(numbers, dtype=self.start.dtype, device=self.start.device)

    def uniform(self, size: tuple[int, ...]) -> Tensor:
        return self.draw(self.random.random, size=size)

    def normal(self, size: tuple[int, ...]) -> Tensor:
        return self.draw(self.random.standard_normal, size=size)

    def points(self, position: Tensor) -> list[CurvePoint]:
        parts = position.split([shape.numel() for shape in self.shapes], -1)
        return [
            curve.at(part.unflatten(-1, shape))
            for curve, part, shape in zip(self.curves, parts, self.shapes, strict=True)
        ]

    def log_posterior(self, position: Tensor, *, value: bool = True) -> tuple[Tensor, Tensor]:
        """The (chains, B) log posterior, which is computed only with `value`, and its gradient."""
        points, gradients = self.points(position), []
        total, counts, exposures = self.passes.expect([point.values for point in points])
        for index, (curve, point) in enumerate(zip(self.curves, points, strict=True)):
            expected = exposures[index] * point.values
            gradients.append(curve.gradient(point, counts[index] - expected).flatten(2))
            if value:
                total = total + curve.log_prior(point).sum(2)
            if value and index in (BASELINE, TRIGGER):
                total = total - expected.sum((2, 3))
        return total, torch.cat(gradients, 2)

    @torch.inference_mode()
    def sweep(self, position: Tensor) -> Tensor:
        """Draw the branching, the latent points and the marks (Eq. 11 to 15), then u and bound."""
        points, passes = self.points(position), self.passes
        values, parts = [p.values for p in points], [p.coordinates for p in points]
        counts = passes.assign(values, self.uniform)
        exposures = passes.expect(values)[2] if passes.varying else passes.fixed
        for index in (BASELINE, TRIGGER):
            curve, point, seen = self.curves[index], points[index], counts[index]
            thinned = exposures[index] * point.bound * (-point.f).sigmoid()
            latent = self.draw(self.random.poisson, thinned)
            number, features = seen + latent, curve.features(point.coordinates)
            # The marks of the points at one node add up to a single PG(number, f).
            marks = self.draw(polya_gamma_draws, number.clamp(min=1), point.f, random=self.random)
            system = gram(features, marks * (number > 0))
            root = inverse_root(system + identity_like(system))
            u = root_solve(root, matvec(features.mT, (seen - latent) / 2))
            u = u + matvec(root, self.normal(u.shape))
            prior = curve.fitted.prior
            gamma = self.draw(self.random.standard_gamma, prior.shape + number.sum(-1))
            bound = gamma / (prior.rate + exposures[index].sum(-1))
            parts[index] = curve.replaced(point, u, bound[..., None])
        return torch.cat([part.flatten(2) for part in parts], 2)

    @torch.inference_mode()
    def leapfrog(self, position: Tensor, root: Tensor, size: Tensor) -> tuple[Tensor, ...]:
        """A Hamiltonian move: where it ends, the gradient there, and its (chains, B) acceptance.

        Args:
            root: (B, P, P) a root of a guess at the posterior covariance.
            size: (B,) the leapfrog's step.
        """
        size = size[:, None] * (0.5 + self.uniform((*position.shape[:2], 1)))
        momentum = self.normal(position.shape)
        value, first = self.log_posterior(position)
        before = value - momentum.square().sum(2) / 2
        moved, momentum = position, momentum + size / 2 * row_products(first, root)
        for left in reversed(range(_LEAPFROG_STEPS)):
            moved = moved.addcmul(size, row_products(momentum, root.mT))
            value, gradient = self.log_posterior(moved, value=not left)
            force = row_products(gradient, root)
            momentum = momentum.addcmul(size, force, value=1 if left else 0.5)
        after = value - momentum.square().sum(2) / 2
        acceptance = (after - before).exp().nan_to_num(0).clamp(max=1)
        accepted = (self.uniform(acceptance.shape) < acceptance)[..., None]
        return moved.where(accepted, position), gradient.where(accepted, first), acceptance


def row_products(rows: Tensor, matrix: Tensor) -> Tensor:
    """(n, B, P) rows, each times its submodel's (B, P, P) matrix."""
    return torch.bmm(rows.transpose(0, 1), matrix).transpose(0, 1)
