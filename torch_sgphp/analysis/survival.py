"""The wait for the next event, from the intensity that holds until one comes.

    survival(x) = exp(-integral of the intensity from 0 to x),    mean wait = integral of survival

Both integrals are taken together, in panels whose widths adapt, for many waits at once.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.data.sequences import EventSequences

# (m, C) parts of the intensity, for (m,) indices of waits and the (m,) time that each has lasted.
Rates = Callable[[Tensor, Tensor], Tensor]

_POWER = 3  # x = scale * u^3 puts nodes near the start, where the intensity moves fastest
_MIN_WIDTH = 1e-5  # of a panel, in u
_MAX_HAZARD = 14.0  # cumulative; the survival beyond it, 1e-6, is negligible
_MAX_WAIT = 1000  # mean waits
_POINTS_AT_ONCE = 1 << 14


class Level(Protocol):
    """A latent factor on parts of the intensity, whose posterior changes while no event comes.

    Attributes:
        changes: (n,) the wait at which it may next change.
    """

    changes: Tensor

    def hazard(self, index: Tensor, integrals: Tensor) -> Tensor:
        """(m, Q) -log P(no event), over Q times in which the parts have (m, Q, C) integrals."""

    def advance(self, index: Tensor, integrals: Tensor, changed: Tensor) -> None:
        """Condition on no event, given (m, C) integrals. The `changed` waits end at `changes`."""


class Waits(NamedTuple):
    mean: Tensor  # (n,) the integral of the survival function
    crossing: Tensor  # (n,) where the cumulative hazard meets the threshold, or infinity


def wait_starts(data: EventSequences) -> Tensor:
    """(N,) when the wait for each event began: at the one before, or where scoring starts."""
    sequence = data.sequence_index
    first = torch.arange(data.num_events, device=data.device) == data.offsets[sequence]
    start = data.scored_start[sequence]
    return start.where(first, data.times.roll(1)).maximum(start)


def expected_times(
    data: EventSequences, events: Tensor, rates: Rates, level: Level | None = None
) -> Tensor:
    """(n,) the expected time of some scored `events`, by which `rates` is indexed too.

    A wait counts up to 1,000 mean waits or the longest window, whichever is more. That keeps the
    mean finite where the intensity dies out.
    """
    starts, longest = wait_starts(data), float((data.end - data.start).max())
    scale = float((data.times - starts)[data.scored].mean()) or longest or 1.0
    ones = torch.ones_like(starts[events])
    limit = max(_MAX_WAIT * scale, longest) * ones
    return starts[events] + integrate(rates, scale, limit, _MAX_HAZARD * ones, level).mean


def integrate(
    rates: Rates,
    scale: float,
    limit: Tensor,
    threshold: Tensor,
    level: Level | None = None,
    tolerance: float = 1e-3,
) -> Waits:
    """Integrate n waits up to `limit`, or until the cumulative hazard is at `threshold`.

    Args:
        scale: the length of a typical wait. It only places the nodes.
        tolerance: on a panel's error by the coarse rule. Except at a jump, the fine one errs less.
    """
    nodes, rule = (limit.new_tensor(array) for array in _rules())
    mean, accrued, low = limit.new_zeros(3, len(limit))
    step, crossing = torch.ones_like(limit), torch.full_like(limit, torch.inf)
    last, live = (limit / scale) ** (1 / _POWER), (limit > 0).nonzero()[:, 0]
    while len(live):
        stop = last[live]
        if level is not None:
            stop = stop.minimum((level.changes[live] / scale) ** (1 / _POWER))
        high = (low[live] + step[live]).minimum(stop)
        width = (high - low[live])[:, None]
        u = low[live, None] + width * nodes
        waits, slope = scale * u**_POWER, scale * _POWER * u ** (_POWER - 1) * width

        points = (live.repeat_interleave(len(nodes)), waits.flatten())
        parts = torch.cat([*map(rates, *(each.split(_POINTS_AT_ONCE) for each in points))])
        masses = rule @ (parts.unflatten(0, u.shape) * slope[..., None])
        hazard = masses.sum(2) if level is None else level.hazard(live, masses.clamp(min=0))
        survival = (-accrued[live, None] - hazard[:, :-2].clamp(min=0)).exp() * slope
        area = survival @ rule[-2]

        # An error in the hazard matters less where few waits last so long.
        error = (hazard[:, -2] - hazard[:, -1]).abs() * (-accrued[live] / 2).exp()
        error = error.maximum((area - survival @ rule[-1]).abs() / (mean[live] + area + 1e-300))
        kept = ~(error > tolerance) | (width[:, 0] < _MIN_WIDTH)
        grown = (step[live] * (1 + (error < tolerance / 2))).minimum((high / 2).clamp(min=1))
        step[live] = grown.where(kept, width[:, 0] / 2)

        moved, ends = live[kept], scale * torch.stack([low[live], high], 1)[kept] ** _POWER
        knots = torch.cat([ends[:, :1], waits[kept], ends[:, 1:]], 1)
        total = accrued[moved, None] + pad(hazard[kept, :-1], (1, 0)).cummax(1).values
        crossing[moved] = _crossing(knots, total, threshold[moved, None])
        mean[moved] += area[kept]
        accrued[moved] += hazard[kept, -2]
        low[moved] = high[kept]
        if level is not None:
            level.advance(moved, masses[kept, -2], (high == stop)[kept])
        live = live[crossing[live].isinf() & accrued[live].isfinite() & (low[live] < last[live])]
    return Waits(mean, crossing)


def _crossing(knots: Tensor, total: Tensor, threshold: Tensor) -> Tensor:
    """(m,) where each rising row of `total`, linear between its `knots`, meets the threshold."""
    share = ((threshold - total[:, :-1]) / total.diff()).nan_to_num(0.0).clamp(0, 1)
    found = knots[:, 0] + (share * knots.diff()).sum(1)
    return found.where(total[:, -1] >= threshold[:, 0], torch.inf)


def _rules() -> tuple[np.ndarray, np.ndarray]:
    """Fejér's second quadrature rule on [0, 1], and a coarse one on every other node.

    Returns:
        The 15 nodes, and (17, 15) weights: for the integral up to each node, up to 1, and up to 1
        by the coarse rule.
    """

    def weights(x: np.ndarray, ends: np.ndarray) -> np.ndarray:
        interpolants = np.linalg.inv(chebyshev.chebvander(x, len(x) - 1))
        return chebyshev.chebval(ends, chebyshev.chebint(interpolants, lbnd=-1)).T / 2

    x, coarse = -np.cos(np.arange(1, 16) * np.pi / 16), np.zeros(15)
    coarse[1::2] = weights(x[1::2], np.ones(1))[0]
    return (x + 1) / 2, np.vstack([weights(x, np.append(x, 1.0)), coarse])
