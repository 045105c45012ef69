"""Tell whether dated events follow the time of day, or the day of the week."""

import math

import numpy as np
from scipy.special import fdtrc

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.data.units import SECONDS

_SURE = 7.0  # Chance alone passes it with probability exp(-7).
_LEAST_SWING = 0.25


def _whole_days(data: EventSequences) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each sequence's whole days first:last, and the clock and the sequence of their events.

    All count days from the Monday of the sequence's own t = 0.
    """
    day, index = SECONDS["day"] / SECONDS[str(data.unit)], data.sequence_index.numpy()
    start, end = (((x + data.phase) / day).numpy() for x in (data.start, data.end))
    first = np.ceil(start - 1e-9).astype(int)
    last = np.maximum(first, np.floor(end + 1e-9).astype(int))
    clock = (data.times.numpy() + data.phase.numpy()[index]) / day
    whole = (clock >= first[index]) & (clock < last[index])
    return first, last, clock[whole], index[whole]


def daily_swing(data: EventSequences) -> float:
    """a in rate = mean * (1 + a cos(time of day)), or 0 if it is small or may be chance.

    With z the sum of exp(i time of day) over one whole day's events, |sum z|^2 / sum |z|^2 is about
    exponential unless the days agree. A burst cannot fool that, as it counts for one day only.
    """
    clock, index = _whole_days(data.to("cpu"))[2:]
    if not len(clock):
        return 0.0
    firsts = np.flatnonzero(
        np.append(True, (np.diff(np.floor(clock)) != 0) | (np.diff(index) != 0))
    )
    z = np.add.reduceat(np.exp(2j * math.pi * clock), firsts)
    swing = 2 * abs(z.sum()) / len(clock)
    sure = abs(z.sum()) ** 2 > _SURE * (abs(z) ** 2).sum()
    return min(float(swing), 1.0) if sure and swing > _LEAST_SWING else 0.0


def weekly_swing(data: EventSequences) -> float:
    """1 - the quietest weekday's mean count / the busiest's, or 0 if it is small or may be chance.

    An F test compares the weekdays by the roots of each date's events a sequence. Its yardstick is
    how much the same weekday varies from week to week, so clusters and trends cannot fool it.
    """
    data = data.to("cpu")
    assert data.epoch is not None
    first, last, clock, index = _whole_days(data)
    if not len(clock):
        return 0.0
    zero = (data.epoch - data.phase * SECONDS[str(data.unit)]).numpy() / SECONDS["day"]
    monday = 7 * (zero // 7).astype(int)  # Epoch weeks turn on Thursdays, far from any Monday.
    monday -= monday.min() + 7 * (first.min() // 7)
    size = (monday + last).max() + 1
    opened, closed = (np.bincount(monday + x, minlength=size) for x in (first, last))
    dates = np.flatnonzero(watching := (opened - closed).cumsum())
    counts = np.bincount(monday[index] + np.floor(clock).astype(int), minlength=size)
    rates = counts[dates] / watching[dates]
    _, weekday, seen = np.unique(dates % 7, return_inverse=True, return_counts=True)
    among, within = len(seen) - 1, len(dates) - len(seen)
    if not among or not within:
        return 0.0
    roots, means = np.sqrt(rates), np.bincount(weekday, rates) / seen
    fitted = (np.bincount(weekday, roots) / seen)[weekday]
    f = fitted.var() / among / max((roots - fitted).var() / within, 1e-12)
    swing = 1 - means.min() / means.max()
    sure = fdtrc(among, within, f) < math.exp(-_SURE)
    return float(swing) if sure and swing > _LEAST_SWING else 0.0
