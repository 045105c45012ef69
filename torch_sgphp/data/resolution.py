"""Find a clock's resolution, and the round values on which its readings heap.

A reading is its true time rounded to a multiple of width w_j, with probability p_j. Where true
times are locally uniform, a reading u has likelihood proportional to

    sum_j p_j * w_j * [u is a multiple of w_j],

so EM finds p, and the terms of that sum are the posterior of each reading's own width.
"""

from __future__ import annotations

import dataclasses

import numpy as np

_CLOCK_SECONDS = np.array([1e-3, 0.01, 0.1, 1, 5, 10, 15, 30, 60, 300, 600, 900, 1800, 3600, 86400])
# Round numbers of ticks, on a decimal scale or on a clock that ticks in 1, 5 or 15 of its units.
_MULTIPLES = np.array([2, 3, 4, 5, 6, 10, 12, 15, 30, 60, 100, 300, 600, 900, 1000, 1800, 3600])
_FEWEST = 8  # Fewer readings than this may be round by chance.
_LEAST_GAIN = 10.0  # Nats that a further width must add to the log-likelihood.
_LEAST_SHARE = 0.01
_UNEVEN = 1.35  # The longest step of a calendar over its shortest, as for halves of months.


@dataclasses.dataclass(frozen=True)
class Rounding:
    """How a set of readings was rounded.

    Attributes:
        resolution: the step between possible readings, or 0 if they are continuous.
        widths: (J,) the first stands for readings that are as fine as the clock allows.
        shares: (J,) the probability p_j of each width.
        gain: the log-likelihood that the coarser widths add, in nats.
    """

    resolution: float
    widths: np.ndarray
    shares: np.ndarray
    gain: float = 0.0

    @property
    def heaped(self) -> float:
        """The share of readings rounded more coarsely than the resolution."""
        return float(self.shares[1:].sum())

    def draw_widths(self, readings: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(N,) the index of each reading's width, drawn from its posterior."""
        patterns, inverse = np.unique(_patterns(readings, self.widths), return_inverse=True)
        totals = (_likelihoods(patterns, self.widths) * self.shares).cumsum(1)
        draws = rng.random(len(readings)) * totals[inverse, -1]
        chosen = np.zeros(len(readings), dtype=np.int64)
        for total in totals.T[:-1]:
            chosen += draws > total[inverse]
        return chosen


def find_rounding(readings: np.ndarray, second: float | None = None) -> Rounding:
    """Fit a `Rounding` to readings. `second` is one second in their unit, if they are dates."""
    exact = Rounding(0.0, np.ones(1), np.ones(1))
    if len(readings) < _FEWEST:
        return exact
    values, counts = np.unique(readings, return_counts=True)
    if second is not None:
        steps = _CLOCK_SECONDS * second
        fits = (s for s in steps[::-1] if is_multiple(values, s, 1e-5 * second).all())
        resolution, steps = float(next(fits, 0.0)), steps[:-1]
        if resolution and len(values) >= _FEWEST:  # Any multiple of that, from any offset.
            resolution *= int(np.gcd.reduce(np.rint(np.diff(values) / resolution).astype(np.int64)))
        finest = resolution or 1e-4 * second
    else:
        resolution = _lattice(values)
        # Heaps among much finer readings show in the values that repeat.
        repeats = (_lattice(values[counts >= least]) for least in (2, 3, 4, 6))
        popular = next((step for step in repeats if step > 20 * resolution), 0.0)
        finest = resolution or 1e-3 * popular
        steps = popular * np.append(1, _MULTIPLES)
        if resolution:
            steps = resolution * np.union1d(_MULTIPLES, np.rint(steps / resolution))
    if finest == 0:
        return exact
    steps = steps[(steps > 1.5 * finest) & (steps < np.ptp(values) / 6)]
    heaps = [step for step in steps if _is_heaped(values, counts, step, finest)]
    return _fit_shares(readings, resolution, np.array([finest, *heaps]))


def rounding_of_gaps(gaps: np.ndarray) -> Rounding:
    """The `Rounding` of readings that have no zero in common, from the gaps between them."""
    step = _lattice(gaps.cumsum()) if (gaps > 0).sum() > 4 * _FEWEST else 0.0
    return Rounding(step, np.array([step or 1.0]), np.ones(1))


def bin_widths(readings: np.ndarray) -> np.ndarray | None:
    """(N,) the time from each reading to the next that there could be, on a step that may vary.

    Where a step is skipped, as after the last, that is the usual one. If most are skipped, as in a
    table that has no rows for zeros, it is the largest that divides all the gaps.
    """
    values, inverse = np.unique(readings, return_inverse=True)
    if len(values) < 2:
        return None
    gaps = np.diff(values)
    single = gaps < _UNEVEN * np.quantile(gaps, 0.1, method="lower")
    usual = np.median(gaps[single])
    if single.mean() <= 0.5 and (step := _lattice(values)):
        single, usual = gaps < _UNEVEN * step, step
    single |= (slower := _in_steady_runs(np.rint(gaps / usual)))
    return np.append(np.where(single, gaps, usual), gaps[-1] if slower[-1] else usual)[inverse]


def _in_steady_runs(steps: np.ndarray) -> np.ndarray:
    """Which steps above 1 belong to a slower rhythm, as when daily reports become weekly.

    Such a step comes five times or more in a row, and seldom otherwise.
    """
    run, size = np.cumsum(np.diff(steps, prepend=0) != 0), np.unique(steps, return_inverse=True)[1]
    long = (np.bincount(run)[run] >= 5) & (steps > 1)
    return long & (np.bincount(size, long) > np.bincount(size) / 2)[size]


def uneven_step(readings: np.ndarray, resolution: float) -> np.ndarray | None:
    """`bin_widths`, if readings pile up on steps far above their resolution, such as months."""
    values = np.unique(readings)
    if not _FEWEST <= len(values) <= 0.8 * len(readings):
        return None
    gaps = np.diff(values)
    step = np.quantile(gaps, 0.1, method="lower")
    regular = step > 3 * resolution and (gaps < _UNEVEN * step).mean() >= 0.6
    return bin_widths(readings) if regular else None


def blurred_heaps(readings: np.ndarray, tick: float) -> bool:
    """Whether readings crowd into every fifth tick, as heaps do once jittered within a tick."""
    for snap in (np.rint, np.floor):
        ticks, counts = np.unique(snap(readings / tick), return_counts=True)
        residue = (ticks % 5).astype(np.int64)
        if (residue == 0).sum() >= 20:
            usual = np.quantile(counts[residue == 0], 0.9)  # A few bursts prove nothing.
            heap, *rest = np.bincount(residue, counts.clip(max=usual), minlength=5)
            if heap > 2 * max(rest) + 50 and max(rest) < 2 * min(rest):
                return True
    return False


def is_multiple(values: np.ndarray, step: float, tolerance: float) -> np.ndarray:
    return np.abs(values - np.rint(values / step) * step) <= tolerance


def _lattice(values: np.ndarray) -> float:
    """The largest step that divides every gap between the sorted values, or 0.

    Values may be a little off, as minutes are when written as hours with four decimals.
    """
    gaps = np.diff(values)
    gaps = gaps[gaps > 1e-14 * np.abs(values).max(initial=0)]
    if len(gaps) < 2:
        return 0.0
    tolerance = 0.05 if len(gaps) >= 2 * _FEWEST else 1e-5
    for step in gaps.min() / np.arange(1, 11):
        for reach in (1.5, 4, 16, 64, 1024, np.inf):  # Each reach sharpens the step for the next.
            near = gaps[gaps <= max(reach * step, 1.1 * gaps.min())]
            if not is_multiple(near, step, tolerance * step).all():
                break
            step = near.sum() / np.rint(near / step).sum()
        else:
            return float(step)
    return 0.0


def _is_heaped(values: np.ndarray, counts: np.ndarray, step: float, finest: float) -> bool:
    """Whether multiples of `step` are clearly more frequent than the readings beside them."""
    distance = np.abs(values - np.rint(values / step) * step) / finest
    on, beside = counts[distance < 0.5].sum(), counts[np.abs(distance - 1) < 0.5].sum()
    beside = beside / 2 if step > 2.5 * finest else beside
    return bool(on > 1.25 * beside + 3 * np.sqrt(beside + 1))


def _patterns(readings: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """(N,) bit j says whether a reading could have been rounded to width j."""
    patterns = np.ones(len(readings), dtype=np.int64)
    for j in range(1, len(widths)):
        patterns |= is_multiple(readings, widths[j], widths[0] / 2).astype(np.int64) << j
    return patterns


def _likelihoods(patterns: np.ndarray, widths: np.ndarray) -> np.ndarray:
    return (patterns[:, None] >> np.arange(len(widths)) & 1) * (widths / widths[0])


def _fit_shares(readings: np.ndarray, resolution: float, widths: np.ndarray) -> Rounding:
    """Add widths one at a time, the best first, while each clearly raises the likelihood."""
    patterns, counts = np.unique(_patterns(readings, widths), return_counts=True)
    likelihoods = _likelihoods(patterns, widths)
    kept, shares, gain = np.eye(len(widths), dtype=bool)[0], np.eye(len(widths))[0], 0.0
    while not kept.all():
        trials = kept | np.eye(len(widths), dtype=bool)[~kept]  # (trials, J), fitted side by side
        fitted = trials / trials.sum(1, keepdims=True)
        for _ in range(30):
            fitted *= (counts / (fitted @ likelihoods.T)) @ likelihoods / len(readings)
        gains = np.log(fitted @ likelihoods.T) @ counts
        gains[fitted[:, ~kept].diagonal() < _LEAST_SHARE] = 0.0
        best = gains.argmax()
        if gains[best] < gain + _LEAST_GAIN:
            break
        kept, shares, gain = trials[best], fitted[best], float(gains[best])
    kept[1:] &= shares[1:] >= _LEAST_SHARE / 2  # A later width may have replaced an earlier one.
    return Rounding(resolution, widths[kept], shares[kept] / shares[kept].sum(), gain)
