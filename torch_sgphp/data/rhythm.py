"""Tell whether dated events follow the time of day, or the day of the week."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import fdtrc

from torch_sgphp.data.clock import periodic_clock
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.data.units import SECONDS

_THRESHOLD = 7.0  # The tests have a significance level of exp(-7).
_LEAST_EFFECT, _LEAST_WEEKEND_EFFECT = 0.25, 0.1


class _Days(NamedTuple):
    """The whole days of some sequences. Dates count from a Monday."""

    coverage: np.ndarray  # (D,) how many sequences cover each date
    date: np.ndarray  # (n,) of each event on such a day
    angle: np.ndarray  # (n,) its time of day on the wall clock, from 0 to 2 pi

    def sum(self, values: np.ndarray | None = None) -> np.ndarray:
        """(D,) over the events of each date. By default, their number."""
        return np.bincount(self.date, values, len(self.coverage))

    def harmonic(self, order: int) -> np.ndarray:
        """(D, 2) the sums of the cosine and the sine of a multiple of the time of day."""
        return np.stack([self.sum(f(order * self.angle)) for f in (np.cos, np.sin)], 1)


def _whole_days(data: EventSequences) -> _Days:
    data = data.to("cpu")
    assert data.epoch is not None and data.unit is not None
    day, index = SECONDS["day"] / SECONDS[data.unit], data.sequence_index
    clock = periodic_clock(data, day, data.end)  # It counts from the Monday before t = 0.
    each, own = torch.arange(len(data), device="cpu"), index.numpy()
    first = np.ceil(clock.read(each, data.start).numpy() / day - 1e-9).astype(int)
    last = np.maximum(first, np.floor(clock.until(data.end).numpy() / day + 1e-9).astype(int))
    date, within = np.divmod(clock.read(index, data.times).numpy() / day, 1)
    whole = (date >= first[own]) & (date < last[own])
    zero = (data.epoch - data.phase * SECONDS[data.unit]).numpy() / SECONDS["day"]
    monday = 7 * (zero // 7).astype(int)  # Epoch weeks turn on Thursdays, far from any Monday.
    monday -= monday.min() + 7 * (first.min() // 7)
    size = (monday + last).max() + 1
    opened, closed = (np.bincount(monday + x, minlength=size) for x in (first, last))
    date = (monday[own] + date.astype(int))[whole]
    return _Days((opened - closed).cumsum(), date, 2 * math.pi * within[whole])


def daily_amplitude(data: EventSequences) -> float:
    """Estimate a in rate = mean * (1 + a cos(time of day)); 0 if it is small or may be chance.

    With z the sum of exp(i time of day) over one whole day's events, |sum z|^2 / sum |z|^2 is about
    exponential unless the days agree. It is robust to a burst, which counts for one day only.
    """
    days = _whole_days(data)
    z = days.harmonic(1)
    total = float(np.linalg.norm(z.sum(0)))
    effect, significant = 2 * total / max(len(days.date), 1), total**2 > _THRESHOLD * (z**2).sum()
    return min(effect, 1.0) if significant and effect > _LEAST_EFFECT else 0.0


def weekday_contrast(data: EventSequences, *, but_for_weekends: bool = False) -> float:
    """1 - the quietest weekday's mean count / the busiest's, or 0 if it is small or may be chance.

    An F test compares the weekdays by the square roots of each date's events per sequence. Its
    error term is the variation from week to week, so it is robust to clusters and trends.

    Args:
        but_for_weekends: first bring the weekends to the level of the other days.
    """
    days = _whole_days(data)
    if not len(days.date):
        return 0.0
    dates = np.flatnonzero(days.coverage)
    rates = days.sum()[dates] / days.coverage[dates]
    if but_for_weekends:
        for alike in (dates % 7 > 4, dates % 7 <= 4):
            rates[alike] = rates[alike] / rates[alike].mean() if rates[alike].any() else 1.0
    _, weekday, seen = np.unique(dates % 7, return_inverse=True, return_counts=True)
    among, within = len(seen) - 1, len(dates) - len(seen)
    if not among or not within:
        return 0.0
    roots, means = np.sqrt(rates), np.bincount(weekday, rates) / seen
    fitted = (np.bincount(weekday, roots) / seen)[weekday]
    f = fitted.var() / among / max((roots - fitted).var() / within, 1e-12)
    effect = 1 - means.min() / means.max()
    significant = fdtrc(among, within, f) < math.exp(-_THRESHOLD)
    return float(effect) if significant and effect > _LEAST_EFFECT else 0.0


def weekend_contrast(data: EventSequences) -> float:
    """How far the hours of weekends differ from those of other days, as a share of the mean rate.

    It is 0 if that is small or may be chance. Each date gives the means of the first two harmonics
    of its events' times of day, and Hotelling's test compares the two kinds of date. It is run with
    equal weights, which are robust to bursts, and with the counts as weights, which allow for quiet
    days being noisy. Both must agree.
    """
    days = _whole_days(data)
    dates = np.flatnonzero(counts := days.sum())
    counts, weekend = counts[dates], dates % 7 > 4
    shapes = np.hstack([days.harmonic(1), days.harmonic(2)])[dates] / counts[:, None]
    size, degrees = shapes.shape[1], len(dates) - 1 - shapes.shape[1]
    if min(weekend.sum(), (~weekend).sum(), degrees) < 2:
        return 0.0
    for weight in (np.ones(len(dates)), counts):
        means = np.stack([np.average(shapes[k], 0, weight[k]) for k in (~weekend, weekend)])
        change, rest = means[1] - means[0], shapes - means[weekend.astype(int)]
        scatter = rest.T * weight @ rest + 1e-12 * np.eye(size)
        share = weight[weekend].sum() * weight[~weekend].sum() / weight.sum()
        f = share * change @ np.linalg.solve(scatter, change) * degrees / size
        if fdtrc(size, degrees, f) > math.exp(-_THRESHOLD):
            return 0.0
    effect = 2 * float(np.linalg.norm(change))
    return effect if effect > _LEAST_WEEKEND_EFFECT else 0.0
