"""How far, and how late, a fitted model's offspring fall. No trial needs another fit.

Each changes the rates of some sampled pairs and leaves their integral alone, so the likelihood
changes by the sum of the logarithms of the intensities' ratios.
"""

import dataclasses

import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.likelihood.neighbours import Locations, neighbours
from torch_sgphp.nn.likelihood.pieces import Piece, events_in
from torch_sgphp.nn.likelihood.triggered import Triggered
from torch_sgphp.nn.likelihood.values import TermValues
from torch_sgphp.nn.space.rings import Growth, Rings

_MOST_EVENTS = 20_000
_AS_GOOD = 3.0  # nats
_STEEPEST = 6.0  # the largest change of a log size along a mark's axis, at one time


class Offspring:
    """The likely parents of an even sample of n scored events, under `values` of one type.

    Args:
        background: (N,) the chance that each event is background.

    Attributes:
        child, parent, lag, square: (P,) the pairs, with their squared distance.
        sizes: (N,) those of the events, under the likeliest `growth`.
    """

    def __init__(self, values: TermValues, data: EventSequences, background: Tensor) -> None:
        layout, scored = values.layout, data.scored.nonzero()[:, 0]
        assert layout.spread is not None
        sample = scored[:: -(-len(scored) // _MOST_EVENTS)]
        self.values, self.spread, self.background = values, layout.spread, background[sample]
        rings, self.sizes = self.spread.basis, self.spread.sizes(data)
        events = events_in(layout, data, Piece(0, len(data), 0, data.num_events), data.device)
        locations = Locations(rings.plane.places(data), self.sizes)
        triggered, marks = Triggered(values, data), values.weights(data)
        parts = [(sample[:0], sample[:0], *[background[:0]] * 3)]
        for found in neighbours(
            events, locations, sample, events.num_parents[sample], layout.trigger, rings
        ):
            row, column = found.weight.nonzero().T
            parent, lag, square, count = (each[row, column] for each in found[1:])
            rate = count * triggered.of_pairs(0 * row, parent, lag, marks)
            parts.append((row + found.rows.start, parent, lag, square, rate))
        self.child, self.parent, self.lag, self.square, self._scale = map(
            torch.cat, zip(*parts, strict=True)
        )
        total = torch.zeros_like(self.background).index_add_(
            0, self.child, self._shares(self.sizes)
        )
        self._scale *= ((1 - self.background) / total.clamp(min=1e-200))[self.child]
        self.growth = [self._grow(each, each.z(data.marks)) for each in rings.growth]

    def rings(self) -> Rings:
        """The spread's basis, with that growth and the median distance."""
        rings, counts = (
            self.spread.basis,
            self._within(self._rings(), self.spread.axis.nodes).sum(0),
        )
        # One offspring more, at the end of the axis, stands in where there are none.
        middle = (counts[:-1] < (counts[-1] + 1) / 2).sum()
        typical = max(float(self.spread.grid[middle]), rings.floor)
        return dataclasses.replace(rings, typical=typical, growth=(*self.growth,))

    def needed_reach(self) -> float:
        return float(self.spread.grid[self._needed(self._rings(), self.spread.axis.nodes)])

    def needed_support(self) -> float:
        axis = self.values.layout.trigger
        node = self._needed(axis.to_unit(self.lag).clamp(max=1) * (axis.nodes - 1), axis.nodes)
        return float(axis.from_unit(node.double() / (axis.nodes - 1)))

    def _needed(self, position: Tensor, nodes: int) -> Tensor:
        """The first node of an axis beyond which the background does as well as the trigger."""
        within = self._within(position, nodes)
        counts = within.sum(0)
        grown = 1 + (counts[-1] - counts) / self.background.sum()
        scores = (self.background[:, None] * grown + within).log().sum(0)
        return (scores >= scores.max() - _AS_GOOD).nonzero()[0, 0]

    def _within(self, position: Tensor, nodes: int) -> Tensor:
        """(n, G) each event's `_shares`, summed over the pairs at (P,) positions up to a node."""
        found = self.background.new_zeros(len(self.background), nodes)
        index = self.child * nodes + position.ceil().long()
        found.view(-1).index_add_(0, index, self._shares(self.sizes))
        return found.cumsum(1)

    def _rings(self) -> Tensor:
        return self.spread.basis.locate(self.square, self.sizes[self.parent])[0]

    def _shares(self, sizes: Tensor) -> Tensor:
        """(P,) each pair's rate under these sizes, over its child's fitted intensity."""
        return self._scale * self.values.spread_at(0 * self.child, self.square, sizes[self.parent])

    def _grow(self, growth: Growth, z: Tensor) -> Growth:
        """Move to the likeliest slope, if it gains enough. A parent's mean log size stays."""
        shares = self._shares(self.sizes)
        centre = float(shares @ z[self.parent] / (shares.sum() + 1e-9))

        def loss(change: float) -> float:
            shares = self._shares(self.sizes * (change * (z - centre)).exp())
            return -float(self.background.index_add(0, self.child, shares).log().sum())

        found = minimize_scalar(loss, bounds=(-_STEEPEST, _STEEPEST), options={"xatol": 0.05})
        step = float(found.x) * bool(growth.slope or loss(0.0) - found.fun > _AS_GOOD)
        self.sizes = self.sizes * (step * (z - centre)).exp()
        return growth._replace(slope=growth.slope + step, offset=growth.offset + step * centre)
