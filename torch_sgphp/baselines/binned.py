"""Hawkes processes with a constant baseline and a free-form trigger, held on narrow bins."""

from __future__ import annotations

import abc
import itertools
from collections.abc import Iterator

import numpy as np

from torch_sgphp.analysis.scores import Convention
from torch_sgphp.baselines.base import Classical
from torch_sgphp.baselines.gaps import Gaps, InGaps
from torch_sgphp.data.durations import Duration

BINS = 96
_SUPPORTS = (1.0, 3.0, 10.0, 30.0, 100.0, 300.0)  # in mean gaps between events
_LOG_WIDTH_RATIOS = {"linear": 0.0, "log": 10.0}  # of the widest bin to the narrowest

Candidate = tuple[dict[str, float], float, np.ndarray]


def _earlier(
    gaps: Gaps, edges: np.ndarray, sequence: np.ndarray, at: np.ndarray
) -> Iterator[np.ndarray]:
    """For each edge, (n,) the first event at most that lag before each time in a sequence."""
    spacing = np.concatenate([[0.0], np.cumsum(2 * gaps.end)])
    times, ends = gaps.times + spacing[gaps.owner], at + spacing[sequence]
    first = gaps.head[sequence] - sequence
    return (np.maximum(np.searchsorted(times, ends - edge), first) for edge in edges)


class BinnedLags:
    """The sufficient statistics of the data on given bins, without listing pairs of events.

    With `mass` the trigger's integral over each bin, lambda = mu + design @ mass at the events,
    and the integral of lambda is mu * duration + exposure @ mass.

    Attributes:
        design: (events scored, BINS) earlier events per unit of lag, in each bin.
        exposure: (BINS,) how many events have each bin inside the time that is scored.
    """

    def __init__(self, gaps: Gaps, edges: np.ndarray) -> None:
        self.edges, self.count, self.duration = edges, gaps.count, gaps.duration
        scored = gaps.owner[gaps.counted], gaps.times[gaps.counted]
        index = np.stack(list(_earlier(gaps, edges, *scored)), axis=1)
        self.design = -np.diff(index) / np.diff(edges)
        least, greatest = gaps.lags()
        self.exposure = np.diff([(np.clip(edge, least, greatest) - least).sum() for edge in edges])
        self.exposure /= np.diff(edges)

    def log_likelihood(self, rate: float, mass: np.ndarray) -> float:
        return np.log(rate + self.design @ mass).sum() - rate * self.duration - self.exposure @ mass


class BinnedHawkes(Classical):
    """lambda(t) = mu + sum_{t_j < t} phi(t - t_j), with phi zero beyond its support.

    A subclass proposes fits. The best on the validation data is kept, over those fits, supports,
    and evenly or logarithmically spaced bins.

    Args:
        support: the longest lag at which phi acts. By default, chosen on validation data.

    Attributes:
        rate: mu.
        edges, mass: (BINS + 1,) the bins, and (BINS,) the integral of phi over each.
    """

    takes_types = False

    def __init__(
        self, *, support: Duration | None = None, convention: Convention = "window"
    ) -> None:
        super().__init__(convention=convention)
        self.support = self._length("support", support)

    @abc.abstractmethod
    def _candidates(self, lags: BinnedLags) -> Iterator[Candidate]:
        """Fits from smooth to rough, each as its settings, mu and the mass of phi in each bin."""

    def _estimate(self, train: Gaps, validation: Gaps) -> None:
        longest = (train.end - train.begin).max()
        supports = {min(s * train.duration / train.count, longest / 2) for s in _SUPPORTS}
        best = -np.inf
        for support, (scale, log_ratio) in itertools.product(
            [self.support] if self.support else sorted(supports), _LOG_WIDTH_RATIOS.items()
        ):
            edges = np.append(0.0, np.exp(np.linspace(0.0, log_ratio, BINS)).cumsum())
            edges *= support / edges[-1]
            held_out, values = BinnedLags(validation, edges), []
            for settings, rate, mass in self._candidates(BinnedLags(train, edges)):
                values.append(held_out.log_likelihood(rate, mass))
                if values[-1] > best:
                    best, self.rate, self.edges, self.mass = values[-1], float(rate), edges, mass
                    self.settings = {"support": float(support), "lag_scale": scale, **settings}
                if max(values[-3:]) < max(values) - 1.0:  # well past the peak
                    break

    @property
    def _steps(self) -> np.ndarray:
        """(BINS + 1,) how phi changes at each edge."""
        return np.diff(self.mass / np.diff(self.edges), prepend=0.0, append=0.0)

    def _intensity(self, gaps: Gaps) -> InGaps:
        def rates(gap: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
            sequence, excitation = gaps.sequence[gap], np.zeros(len(gap))
            known = gap - sequence  # the index of the event that ends each gap
            earlier = _earlier(gaps, self.edges, sequence, gaps.left[gap] + elapsed)
            for step, index in zip(self._steps, earlier, strict=True):
                excitation += step * np.minimum(index - known, 0)
            return self.rate + excitation.clip(min=0.0)[:, None]

        return rates

    def _score(self, gaps: Gaps) -> tuple[np.ndarray, np.ndarray]:
        # phi is a sum of steps, one at each edge. A step adds its height for every event further
        # back than the edge, and its integral grows with the time by which they are further back.
        sums = np.append(0.0, gaps.times.cumsum())
        # Read both at the end of each gap, but not before scoring begins, and then where it does.
        sequence = np.append(gaps.sequence, np.arange(len(gaps.begin)))
        at = np.append(np.maximum(gaps.right, gaps.begin[gaps.sequence]), gaps.begin)
        first = gaps.head[sequence] - sequence
        excitation, area = np.zeros((2, len(at)))
        earlier = _earlier(gaps, self.edges, sequence, at)
        for step, edge, index in zip(self._steps, self.edges, earlier, strict=True):
            excitation += step * (index - first)
            area += step * ((index - first) * (at - edge) - (sums[index] - sums[first]))
        area, at_begin = np.split(area, [len(gaps)])
        triggered = np.diff(area, prepend=0.0)
        triggered[gaps.head] = area[gaps.head] - at_begin
        intensity = self.rate + excitation[gaps.before].clip(min=0.0)
        return np.log(intensity), self.rate * gaps.exposed + triggered.clip(min=0.0)

    def _baseline(self, t: np.ndarray) -> np.ndarray:
        return np.full((1, len(t)), self.rate)

    def _trigger(self, lag: np.ndarray) -> np.ndarray:
        heights = np.append(self.mass / np.diff(self.edges), 0.0)
        index = np.maximum(np.searchsorted(self.edges, lag) - 1, 0)
        return (heights[index] * (lag >= 0))[None, None]
