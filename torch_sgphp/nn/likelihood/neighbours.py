"""Sample the parents that W keeps for each event, in a model with space.

Each parent has its own distance, so none can merge, and a long support holds thousands. W keeps
all those within reach if they are few, and otherwise a sample. A parent is kept with a chance that
follows a power law in its lag and its distance, and then stands for the reciprocal of that chance
(Horvitz and Thompson). So the likely ones are all there, and the intensity is unbiased.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.data.ranges import GOLDEN
from torch_sgphp.nn.gp.axes import SLACK, LinearAxis, LogAxis
from torch_sgphp.nn.likelihood.design import Events, chunks
from torch_sgphp.nn.space.rings import Rings

SAMPLE = 32
# On a GPU and on a CPU: the most events that one chunk spans, and the most pairs in it.
_CHUNKS = ((1 << 11, 1 << 24), (1 << 8, 1 << 18))


class Locations(NamedTuple):
    """The places of n consecutive events, and the factors by which their marks widen the spread."""

    places: Tensor  # (n, 2)
    sizes: Tensor  # (n,)
    first: int = 0  # the index of the first among all the data's events

    def part(self, which: slice, device: torch.device) -> "Locations":
        return Locations(self.places[which].to(device), self.sizes[which].to(device), which.start)


class Neighbours(NamedTuple):
    """Some rows, each with d parents. One that only pads has a weight of zero."""

    rows: slice
    parent: Tensor  # (n, d)
    lag: Tensor
    square: Tensor  # the squared distance
    weight: Tensor  # the reciprocal of its chance of being sampled


def neighbours(
    events: Events,
    where: Locations,
    flat: Tensor,
    num_parents: Tensor,
    trigger: LinearAxis,
    rings: Rings,
) -> Iterator[Neighbours]:
    """Sample parents for the (n,) events `flat`, from the `num_parents` events before each."""
    back = torch.arange(1, SAMPLE + 1, device=flat.device)
    parents, weights = (flat[:, None] - back).clamp_(min=0), (back <= num_parents[:, None]).float()
    many = (num_parents > SAMPLE).nonzero()[:, 0]
    if len(many := many[flat[many].argsort()]):
        sampler = _Sampler(events, where, trigger, rings)
        found = zip(*sampler.sample(flat[many], flat[many] - num_parents[many]), strict=True)
        parents[many], weights[many] = map(torch.cat, found)
    for rows, most_parents in chunks(num_parents.clamp(max=SAMPLE)):
        child, parent, weight = (
            flat[rows, None],
            parents[rows, :most_parents],
            weights[rows, :most_parents],
        )
        lag = events.times[child] - events.times[parent]
        square = (where.places[child] - where.places[parent]).square().sum(-1)
        weight = weight * ((lag > 0) & (lag <= trigger.length * (1 + SLACK)))
        yield Neighbours(rows, parent, lag, square, weight)


class _Sampler:
    """Within reach, a parent's importance is (1 + (distance / typical)^2)^-1.5 / (lag + floor)."""

    def __init__(self, events: Events, where: Locations, trigger: LinearAxis, rings: Rings) -> None:
        self.first, self.times = where.first, events.times / trigger.length
        self.floor = trigger.floor / trigger.length if isinstance(trigger, LogAxis) else 1 / 16
        # Rounding must not lose a parent that is just within reach.
        self.least = (1 + (rings.reach / rings.typical) ** 2) ** -0.5 / 1.01
        # Their product is 1 + (distance / typical)^2, for a child and a parent.
        at = (where.places - where.places[0]) / rings.typical
        square, scale = at.square().sum(1, keepdim=True), where.sizes[:, None] ** -2
        self.children = torch.cat([torch.ones_like(square), square, at], 1)
        self.parents = torch.cat([1 + scale * square, scale, -2 * scale * at], 1).T.contiguous()

    def sample(self, child: Tensor, first: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield (n, SAMPLE) parents in first:child, and weights, for chunks of sorted `child`."""
        span, most = _CHUNKS[child.device.type == "cpu"]
        ends = (child // span).unique_consecutive(return_counts=True)[1].cumsum(0).tolist()
        children, firsts = child.tolist(), first.tolist()
        for begin, end in itertools.pairwise([0, *ends]):
            step = max(8, most // (children[end - 1] - firsts[begin]))
            for low in range(begin, end, step):
                rows = slice(low, min(low + step, end))
                bounds = (each[at] for each in (firsts, children) for at in (low, rows.stop - 1))
                importance = self._importance(child[rows, None], first[rows, None], *bounds)
                start = (child[rows] + self.first).double() * GOLDEN % 1
                column, weight = _systematic(importance, start)
                yield column + firsts[low], weight

    def _importance(self, child: Tensor, first: Tensor, *bounds: int) -> Tensor:
        """(n, d) the importance of events low:high. Only those outside left:right need masking."""
        low, left, right, high = bounds
        near = (self.children[child[:, 0]] @ self.parents[:, low:high]).float().clamp_(min=1)
        own, theirs = (self.times[at] - self.times[high] for at in (child, slice(low, high)))
        lag = ((own + self.floor).float() - theirs.float()).clamp_(min=self.floor)
        importance = torch.threshold_(near.rsqrt_(), self.least, 0).pow_(3).div_(lag)
        index = torch.arange(low, high, device=child.device)
        importance[:, : left - low].masked_fill_(index[: left - low] < first, 0)
        importance[:, right - low :].masked_fill_(index[right - low :] >= child, 0)
        return importance


def _systematic(importance: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
    """Systematic sampling from an (n,) `start`: (n, SAMPLE) columns of `importance`, and weights.

    A column that spans one step is sure to be drawn, so larger ones are capped at that.
    """
    few = importance.sign().sum(1, keepdim=True) <= SAMPLE
    cap = (importance.sum(1, keepdim=True) / SAMPLE).masked_fill_(few, 1e-30)
    running = importance.div_(cap).clamp_(max=1).cumsum(1)
    step = (running[:, -1:] / SAMPLE).masked_fill_(few, 1)
    points = torch.arange(SAMPLE, device=importance.device) + start.clamp(1e-3, 1 - 1e-3)[:, None]
    column = torch.searchsorted(running, (points * step).float())
    new = pad(column.diff() > 0, (1, 0), value=True) & (column < importance.shape[1])
    column.clamp_(max=importance.shape[1] - 1)
    return column, (step / importance.gather(1, column)).clamp_(min=1).where(new, 0.0)
