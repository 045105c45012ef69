"""Markov chains over (u, log bound), all in one batch, with the hyperparameters held fixed.

Two moves leave the posterior unchanged. A Gibbs sweep draws the paper's augmentation and then the
conjugate conditionals. It mixes as slowly as the plain updates converge, so a Hamiltonian move on
the unaugmented posterior follows each sweep. Row c * B + b is group b of chain c.
"""

from typing import Any

import numpy as np
import torch
from polyagamma import random_polyagamma
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.inference.newton.blocks import join, split
from torch_sgphp.inference.state import State, per_term, tree_map
from torch_sgphp.nn.design import Design
from torch_sgphp.nn.linalg import matvec, root_solve
from torch_sgphp.nn.model import SGPHP

_LEAPS = 10


class Chains:
    """A position is (rows, P): for each rate in turn, u and then log bound.

    Random numbers come from NumPy, as the Pólya-Gamma sampler's must.
    """

    def __init__(
        self, model: SGPHP, state: State, designs: list[Design], count: int, seed: int
    ) -> None:
        def repeat(values: Tensor) -> Tensor:
            return values.repeat(count, *[1] * (values.dim() - 1))

        self.branching, self.rates = model.branching, (model.baseline, model.trigger)
        self.terms = tree_map(repeat, state.terms)
        self.random = np.random.default_rng(seed)
        shifts = torch.arange(count, device=model.device)[:, None] * len(state.objective)
        self.designs = [
            tree_map(repeat, design)._replace(group=(shifts + design.group).flatten())
            for design in designs
        ]
        self.shapes = [pad(term.factors.basis.features, (0, 1)) for term in self.terms]
        self.start = join(
            [torch.cat([t.factors.mean, t.moments.bound.log()[..., None]], -1) for t in self.terms]
        )

    def draw(self, method: Any, *parameters: Tensor, **options: Any) -> Tensor:
        numbers = method(*(parameter.cpu().numpy() for parameter in parameters), **options)
        return torch.as_tensor(numbers, dtype=self.start.dtype, device=self.start.device)

    def curves(self, position: Tensor) -> list[tuple[Tensor, Tensor]]:
        """For each term, f and the node values, both (rows, C, G)."""
        parts = split(position, self.shapes)
        fs = [matvec(shape, part) for shape, part in zip(self.shapes, parts, strict=True)]
        return [(f, part[..., -1:].exp() * f.sigmoid()) for f, part in zip(fs, parts, strict=True)]

    def _in_time_units(self, curves: list[tuple[Tensor, Tensor]]) -> Tensor:
        return join([v / rate.axis.length for rate, (_, v) in zip(self.rates, curves, strict=True)])

    def log_posterior(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """(rows,) its value and (rows, P) its gradient."""
        curves = self.curves(position)
        rates = self._in_time_units(curves)
        claims = [self.branching(design, rates) for design in self.designs]
        value = torch.stack([claim.log_intensity for claim in claims]).sum(0)
        counts = per_term(rates * sum(claim.gradient for claim in claims), self.terms)
        gradients = []
        for term, (f, values), claimed, part in zip(
            self.terms, curves, counts, split(position, self.shapes), strict=True
        ):
            u, log_bound, expected = part[..., :-1], part[..., -1], term.exposure * values
            cost = term.prior.rate * log_bound.exp()
            own = term.prior.shape * log_bound - cost - u.square().sum(-1) / 2 - expected.sum(-1)
            value = value + own.sum(1)
            by_u = matvec(term.factors.basis.features.mT, (claimed - expected) * (-f).sigmoid()) - u
            by_bound = (claimed - expected).sum(-1) + term.prior.shape - cost
            gradients.append(torch.cat([by_u, by_bound[..., None]], -1))
        return value, join(gradients)

    def _assign(self, rates: Tensor) -> Tensor:
        """(rows, nodes) how many events fall to each node, in one draw of the branching."""
        counts = torch.zeros_like(rates)
        for design in self.designs:
            tiled, width = rates.to(design.lags.dtype)[design.group], design.lags.shape[-1]
            left = design.left * tiled.gather(1, design.cell)
            right = design.right * tiled.gather(1, design.cell + 1)
            shares = [left[..., None], right[..., None], design.lags * tiled[:, None, -width:]]
            running = torch.cat(shares, -1).cumsum_(-1)
            uniform = self.draw(self.random.random, size=(*left.shape, 1)).to(running.dtype)
            pick = torch.searchsorted(running, uniform * running[..., -1:])[..., 0]
            node = torch.where(pick < 2, design.cell + pick, rates.shape[1] - width + pick - 2)
            index = design.group[:, None] * rates.shape[1] + node
            counts.view(-1).index_add_(0, index.flatten(), (~design.padding).flatten().double())
        return counts

    def sweep(self, position: Tensor) -> Tensor:
        """Draw the branching, the latent points and the marks (Eq. 11 to 15), then u and bound."""
        curves, parts = self.curves(position), []
        counts = per_term(self._assign(self._in_time_units(curves)), self.terms)
        for rate, term, (f, _), seen, part in zip(
            self.rates, self.terms, curves, counts, split(position, self.shapes), strict=True
        ):
            thinned = term.exposure * part[..., -1:].exp() * (-f).sigmoid()
            latent = self.draw(self.random.poisson, thinned)
            points, basis = seen + latent, term.factors.basis
            # The marks of the points at one node add up to a single PG(points, f).
            marks = self.draw(random_polyagamma, points.clamp(min=1), f, random_state=self.random)
            root = rate.gp.root(basis, marks * (points > 0))
            u = root_solve(root, matvec(basis.features.mT, (seen - latent) / 2))
            u = u + matvec(root, self.draw(self.random.standard_normal, size=u.shape))
            gamma = self.draw(self.random.standard_gamma, term.prior.shape + points.sum(-1))
            bound = gamma / (term.prior.rate + term.exposure.sum(-1))
            parts.append(torch.cat([u, bound.log()[..., None]], -1))
        return join(parts)

    def leap(self, position: Tensor, root: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        """A Hamiltonian move, and its (rows,) probability of acceptance.

        Args:
            root: (rows, P, P) a root of a guess at the posterior covariance.
            size: (rows,) the leapfrog's step.
        """
        size = size[:, None] * (0.5 + self.draw(self.random.random, size=(len(size), 1)))
        momentum = self.draw(self.random.standard_normal, size=position.shape)
        moved, (value, gradient) = position, self.log_posterior(position)
        before = value - momentum.square().sum(1) / 2
        for _ in range(_LEAPS):
            momentum = momentum + size / 2 * matvec(root.mT, gradient)
            moved = moved + size * matvec(root, momentum)
            value, gradient = self.log_posterior(moved)
            momentum = momentum + size / 2 * matvec(root.mT, gradient)
        chance = (value - momentum.square().sum(1) / 2 - before).exp().nan_to_num(0).clamp(max=1)
        accepted = self.draw(self.random.random, size=len(chance)) < chance
        return torch.where(accepted[:, None], moved, position), chance
