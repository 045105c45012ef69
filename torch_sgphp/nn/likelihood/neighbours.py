"""The parents that W keeps for each event, where places weigh them.

Places leave no two parents alike, so none can merge, and a long support holds thousands. W keeps
all those within reach if they are few, and otherwise a sample. A parent is kept with a chance that
follows a power law in its lag and its distance, and then stands for the reciprocal of that chance
(Horvitz and Thompson). So the likely ones are all there, and the intensity is unbiased.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.nn.gp.axes import SLACK, LinearAxis, LogAxis
from torch_sgphp.nn.likelihood.design import Events, chunks
from torch_sgphp.nn.space.rings import Rings

SAMPLE = 48
_GOLDEN = (math.sqrt(5) - 1) / 2


class Located(NamedTuple):
    """A run of n consecutive events."""

    places: Tensor  # (n, 2)
    sizes: Tensor  # (n,)
    first: int = 0  # the place of the first among all the data's events

    def part(self, which: slice, device: torch.device) -> "Located":
        return Located(self.places[which].to(device), self.sizes[which].to(device), which.start)


class Neighbours(NamedTuple):
    """Some rows, each with d parents. An idle one has a weight of zero."""

    rows: slice
    parent: Tensor  # (n, d)
    lag: Tensor
    square: Tensor  # the squared distance
    weight: Tensor  # for how many it stands


def neighbours(
    events: Events, located: Located, flat: Tensor, depth: Tensor, trigger: LinearAxis, rings: Rings
) -> Iterator[Neighbours]:
    """For the rows of W that hold events `flat`, each with `depth` possible parents before it."""
    if not (most := int(depth.max()) if len(depth) else 0):
        return
    places, support = located.places, trigger.length
    soon = (trigger.floor if isinstance(trigger, LogAxis) else support / 16) / support
    x, y = ((places - places[0]) / rings.typical).float().T
    bands = [pad(each, (most, 0)) for each in (events.times, x, y, located.sizes.float() ** -2)]
    # It is only for sampling, and must not lose to rounding a parent that is just within reach.
    limit = (rings.reach / rings.typical) ** 2 * 1.01
    for rows, deepest in chunks(depth):
        child, back = flat[rows], torch.arange(deepest, 0, -1, device=flat.device)
        count = within = back <= depth[rows, None]
        if deepest > SAMPLE:
            start = child + (most - deepest)
            times, *rest = (each.unfold(0, deepest, 1).index_select(0, start) for each in bands)
            lag = times.sub_(events.times[child, None]).float().div_(-support)
            dx, dy = rest[0].sub_(x[child, None]), rest[1].sub_(y[child, None])
            square = dx.square_().addcmul_(dy, dy).mul_(rest[2])
            within = (square <= limit).logical_and_(within).logical_and_(lag > 0)
            merit = square.add_(1).rsqrt_().pow_(3).div_(lag.abs_().add_(soon)).mul_(within)
            column, count = _systematic(
                merit, within, (child + located.first).double() * _GOLDEN % 1
            )
            back = deepest - column
        parent = (child[:, None] - back).clamp_(min=0)
        lag = events.times[child, None] - events.times[parent]
        square = (places[child, None] - places[parent]).square().sum(-1)
        yield Neighbours(
            rows, parent, lag, square, count * ((lag > 0) & (lag <= support * (1 + SLACK)))
        )


def _systematic(merit: Tensor, possible: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
    """(n, SAMPLE) columns of an (n, d) `merit`, at even steps from an (n,) `start`; and counts.

    One step is enough for a column to be sure of its place, so no merit is worth more.
    """
    few = possible.sum(1, keepdim=True, dtype=torch.int32) <= SAMPLE
    cap = (merit.sum(1, keepdim=True) / SAMPLE).clamp_(min=1e-30)
    running = merit.div_(cap.masked_fill_(few, 1e-30)).clamp_(max=1).cumsum(1)
    step = (running[:, -1:] / SAMPLE).masked_fill_(few, 1)
    points = torch.arange(SAMPLE, device=merit.device) + start.clamp(1e-3, 1 - 1e-3)[:, None]
    column = torch.searchsorted(running, (points * step).float())
    new = pad(column.diff() > 0, (1, 0), value=True) & (column < merit.shape[1])
    column.clamp_(max=merit.shape[1] - 1)
    return column, (step / merit.gather(1, column)).clamp_(min=1).where(new, 0.0)
