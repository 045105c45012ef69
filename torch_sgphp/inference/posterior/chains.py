"""Markov chains over (u, log bound), all in one batch, with the hyperparameters held fixed.

Two moves leave the posterior unchanged. A Gibbs sweep draws the paper's augmentation and then the
conjugate conditionals. It mixes as slowly as the plain updates converge, so a Hamiltonian move on
the unaugmented posterior follows each sweep. It alone moves the effects. Row c * B + b is group b
of chain c: to a pass, the chains are further independent models.
"""

import dataclasses
from typing import Any

import numpy as np
import torch
from polyagamma import random_polyagamma
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.inference.hyperprior import log_trend_prior, trend_precision
from torch_sgphp.inference.newton.blocks import join, split
from torch_sgphp.inference.objective import Objective
from torch_sgphp.inference.passes.plan import Prepared, moving_curves
from torch_sgphp.inference.passes.sums import Query, Sums, accumulate
from torch_sgphp.inference.state import State, tree_map
from torch_sgphp.nn.intensity import Intensity, Rows
from torch_sgphp.nn.layout import BASELINE, TRIGGER, Layout
from torch_sgphp.nn.linalg import matvec, root_solve

_LEAPS = 10


class Chains:
    """A position is (rows, P): for each curve in turn u, log bound, and any trend's slope.

    Random numbers come from NumPy, as the Pólya-Gamma sampler's must.
    """

    def __init__(
        self, objective: Objective, state: State, pieces: list[Prepared], count: int, seed: int
    ) -> None:
        layout, self.rates = objective.layout, objective.curves
        self.layout = dataclasses.replace(layout, models=layout.models * count)
        self.moving = moving_curves(objective.model)
        self.terms = tree_map(lambda values: _repeat(values, count), state.terms)
        self.pieces = [_for_each_chain(piece, layout, count) for piece in pieces]
        self.random = np.random.default_rng(seed)
        self.trends = [rate.trend_basis() for rate in self.rates]
        self.shapes, parts = [], []
        for term, trend in zip(self.terms, self.trends, strict=True):
            logs = [term.moments.bound.log(), *([] if trend is None else [term.trend.slope])]
            self.shapes.append(pad(term.factors.basis.features, (0, len(logs))))
            parts.append(torch.cat([term.factors.mean, torch.stack(logs, -1)], -1))
        self.start = join(parts)

    def draw(self, method: Any, *parameters: Tensor, **options: Any) -> Tensor:
        numbers = method(*(parameter.cpu().numpy() for parameter in parameters), **options)
        return torch.as_tensor(numbers, dtype=self.start.dtype, device=self.start.device)

    def curves(self, position: Tensor) -> list[tuple[Tensor, Tensor]]:
        """For each term, f and the node values, both (rows, C, G)."""
        found = []
        for shape, part, trend in zip(
            self.shapes, split(position, self.shapes), self.trends, strict=True
        ):
            f = matvec(shape, part)
            log = part[..., -1:] if trend is None else part[..., -2:-1] + part[..., -1:] * trend
            found.append((f, log.exp() * f.sigmoid()))
        return found

    def _pass(self, curves: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Sums, list[Tensor]]:
        """The rates, the sums of a pass at them, and each curve's exposure."""
        rates = self.layout.join(*(values for _, values in curves))
        query = Query(rates, rates if self.moving else rates[:, :0], rates[:, 0])
        sums = Sums.zeros(query, curvature=False)
        for piece in self.pieces:
            accumulate(self.layout, piece, query, sums)
        exposures = [term.exposure for term in self.terms]
        for index in self.moving:
            exposures[index] = self.layout.blocks(sums.exposure)[index]
        return rates, sums, exposures

    def log_posterior(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """(rows,) its value and (rows, P) its gradient."""
        curves = self.curves(position)
        rates, sums, exposures = self._pass(curves)
        value, counts, gradients = sums.log_intensity, self.layout.blocks(rates * sums.gradient), []
        for index, (term, part) in enumerate(
            zip(self.terms, split(position, self.shapes), strict=True)
        ):
            (f, values), size = curves[index], term.factors.mean.shape[-1]
            u, log_bound, expected = part[..., :size], part[..., size], exposures[index] * values
            cost, surplus = term.prior.rate * log_bound.exp(), counts[index] - expected
            own = term.prior.shape * log_bound - cost - u.square().sum(-1) / 2
            if index in (BASELINE, TRIGGER):
                own = own - expected.sum(-1)
            by_u = matvec(term.factors.basis.features.mT, surplus * (-f).sigmoid()) - u
            by_logs = [surplus.sum(-1) + term.prior.shape - cost]
            if (basis := self.trends[index]) is not None:
                trend = term.trend._replace(slope=part[..., -1])
                own = own + log_trend_prior(self.rates[index], trend)
                by_logs.append(surplus @ basis - trend_precision(trend) * trend.slope)
            value = value + own.sum(1)
            gradients.append(torch.cat([by_u, torch.stack(by_logs, -1)], -1))
        return value, join(gradients)

    def _assign(self, rates: Tensor) -> Tensor:
        """(rows, nodes) how many events fall to each node, in one draw of the branching."""
        counts, first = torch.zeros_like(rates), self.layout.baseline.nodes
        for piece in self.pieces:
            design = Intensity(self.layout, piece.rows, rates).design
            tiled, width = rates.to(design.lags.dtype)[design.group], design.lags.shape[-1]
            left = design.left * tiled.gather(1, design.cell)
            right = design.right * tiled.gather(1, design.cell + 1)
            lags = design.lags * tiled[:, None, first : first + width]
            running = torch.cat([left[..., None], right[..., None], lags], -1).cumsum_(-1)
            uniform = self.draw(self.random.random, size=(*left.shape, 1)).to(running.dtype)
            pick = torch.searchsorted(running, uniform * running[..., -1:])[..., 0]
            node = torch.where(pick < 2, design.cell + pick, first + pick - 2)
            index = design.group[:, None] * rates.shape[1] + node
            counts.view(-1).index_add_(0, index.flatten(), (~design.padding).flatten().double())
        return counts

    def sweep(self, position: Tensor) -> Tensor:
        """Draw the branching, the latent points and the marks (Eq. 11 to 15), then u and bound."""
        curves, parts = self.curves(position), split(position, self.shapes)
        counts = self.layout.blocks(self._assign(self.layout.join(*(v for _, v in curves))))
        exposures = self._pass(curves)[2] if self.moving else [t.exposure for t in self.terms]
        for index in (BASELINE, TRIGGER):
            term, f, seen = self.terms[index], curves[index][0], counts[index]
            thinned = exposures[index] * parts[index][..., -1:].exp() * (-f).sigmoid()
            latent = self.draw(self.random.poisson, thinned)
            points, basis = seen + latent, term.factors.basis
            # The marks of the points at one node add up to a single PG(points, f).
            marks = self.draw(random_polyagamma, points.clamp(min=1), f, random_state=self.random)
            root = self.rates[index].gp.root(basis, marks * (points > 0))
            u = root_solve(root, matvec(basis.features.mT, (seen - latent) / 2))
            u = u + matvec(root, self.draw(self.random.standard_normal, size=u.shape))
            gamma = self.draw(self.random.standard_gamma, term.prior.shape + points.sum(-1))
            bound = gamma / (term.prior.rate + exposures[index].sum(-1))
            parts[index] = torch.cat([u, bound.log()[..., None]], -1)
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


def _repeat(values: Tensor, count: int, step: int = 0) -> Tensor:
    """`count` copies along the first dimension, each `step` above the one before."""
    copies = [values + chain * step if step else values for chain in range(count)]
    return torch.cat(copies)


def _for_each_chain(piece: Prepared, layout: Layout, count: int) -> Prepared:
    """The piece once for each chain, with that chain's groups."""
    design, event, positions, parents = piece.rows
    if parents is not None:
        slots = design.left.numel() * layout.types * layout.trigger.nodes
        parents = parents._replace(
            slot=_repeat(parents.slot, count, slots),
            corner=_repeat(parents.corner, count, layout.groups * parents.positions.shape[1]),
            share=_repeat(parents.share, count),
        )
    group = _repeat(design.group, count, layout.groups)
    design = tree_map(lambda values: _repeat(values, count), design)._replace(group=group)
    rows = Rows(design, _repeat(event, count), positions.repeat(1, count, 1), parents)
    spans = []
    for first, each in piece.spans:
        copied = each.part(
            torch.arange(len(each.high), device=group.device).repeat(count), group.device
        )
        sequence = _repeat(each.sequence % layout.models, count, layout.models)
        spans.append((first, copied._replace(sequence=sequence)))
    return Prepared(rows, tuple(spans))
