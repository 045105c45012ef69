"""Find stretches that are far emptier than the data can explain, which pass for excitation.

One rule serves the reader and the fit. A gap between events is an outlier if it is among a few that
are far longer than all others, and the rate on either side of it predicts many events within it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torch_sgphp.data.flat import FlatSequences

DECISIVE_COUNT = 50.0  # A gap that should have held more events is surely not chance.
_NOTABLE_COUNT = 10.0  # With more than this plus log(number of gaps), it is reported.
_OUTLIER_RATIO = 3.0  # how much longer the outliers must be than the next longest gap
_FEWEST, _NEAR, _FAR = 20, 8, 50  # gaps: in all, and in the two averages on each side
_SLOWDOWN = 4.0  # If the nearest gaps are this much longer, a cascade is dying out.
_HALF_YEAR = 183  # days
_CYCLE_SAMPLE = 20_000


class EmptyStretch(NamedTuple):
    """A time with no events, from one sequence to the same or a later one."""

    first: int
    low: float
    last: int
    high: float
    expected: float  # how many events it should have held
    before: int  # the event that opens it, or -1 if the data starts with it
    after: int  # the event that closes it, or -1 if the data ends with it


def _outlying_gaps(gaps: np.ndarray, plain: np.ndarray | None = None) -> np.ndarray:
    """(n,) the events expected in each of consecutive gaps if it is an outlier, or else 0.

    Args:
        plain: the same gaps in plain time, if `gaps` are in time rescaled by a periodic rate.
    """
    found, positive = np.zeros(len(gaps)), np.flatnonzero(gaps > 0)  # Tied events count as one.
    least = _NOTABLE_COUNT + np.log(max(len(positive), 1))
    if len(positive) < _FEWEST or (own := gaps[positive]).max() < least * np.median(own[:2000]) / 2:
        return found
    most = len(own) // _FEWEST
    top = np.argpartition(-own, most)[: most + 1]
    top = top[np.argsort(-own[top])]
    if not len(jumps := np.flatnonzero(own[top[:-1]] > _OUTLIER_RATIO * own[top[1:]])):
        return found
    top = top[: jumps[-1] + 1]
    expected = _expected(own, top, steady=True)
    if plain is not None:
        # A periodic rate that was estimated from two cycles has absorbed half of the gap.
        sized = np.minimum(2 * expected, _expected(plain[positive], top, steady=False))
        expected = np.where(expected > least, sized, 0)
    found[positive[top]] = np.where(expected > least, expected, 0)
    return found


def _expected(gaps: np.ndarray, chosen: np.ndarray, *, steady: bool) -> np.ndarray:
    """The events expected in each chosen gap, at the lower of the rates on its two sides.

    A side with few events is ignored. With `steady`, a gap next to a falling rate gets 0.
    """
    others = np.delete(gaps, chosen)
    line, index = np.append(0, others.cumsum()), chosen - np.argsort(np.argsort(chosen))
    longest = np.zeros(len(chosen))
    for side, there in ((-1, index), (1, len(others) - index)):
        counts = (np.minimum(there, count) for count in (_NEAR, _FAR))
        near, far = (np.abs(line[index + side * n] - line[index]) / n.clip(1) for n in counts)
        mean_gap = np.where(steady & (near > _SLOWDOWN * far), np.inf, far)
        longest = np.maximum(longest, np.where(there >= _NEAR, mean_gap, 0))
    return gaps[chosen] / np.where(longest > 0, longest, np.inf)


def starts_late(times: np.ndarray) -> bool:
    """Whether the gap from 0 to the first time is an outlier, and a good part of the whole."""
    if len(times) < _FEWEST // 2 or times.min() <= np.ptp(times) / 20:
        return False
    far = times.min() > 5 * np.ptp(times)
    return bool(far or _outlying_gaps(np.diff(np.sort(times), prepend=0))[0] > DECISIVE_COUNT)


def outlying_dates(days: np.ndarray) -> np.ndarray:
    """(N,) whether each date is an outlier: one of a few, further from the rest than they span.

    A date that many rows share, as a code for an unknown one is, counts once. Lone events that
    come every few weeks or months are the background of a swarm, and no outliers.
    """
    sample = np.unique(days[:: len(days) // 2000 + 1])
    if np.ptp(days) <= 2 * np.ptp(np.quantile(sample, [0.1, 0.9])):
        return np.zeros(len(days), dtype=bool)
    line, inverse = np.unique(days, return_inverse=True)
    far = _outlying_gaps(gaps := np.diff(line)) > DECISIVE_COUNT
    far &= gaps > gaps[~far].sum()
    cluster = np.append(0, far.cumsum())
    lone = cluster != np.bincount(cluster).argmax()
    few = lone.sum() <= max(3, len(line) // 50) and (gaps[far] < _HALF_YEAR).sum() <= 3
    return lone[inverse] & few


def empty_stretches(
    data: FlatSequences, zero: np.ndarray | None = None, cycle: float = np.inf
) -> list[EmptyStretch]:
    """Find the outlying gaps of the windows, laid end to end. The data must be on the CPU.

    Args:
        zero: (S,) if sequences share a clock, when it reads 0. A time that is quiet on that clock
            in all of them, such as the night, is then not reported.
        cycle: the period of that clock.
    """
    times, start, end = data.times.numpy(), data.start.numpy(), data.end.numpy()
    if len(times) < _FEWEST:
        return []
    sequence = np.repeat(np.arange(len(data)), data.lengths.numpy())

    def gaps(at: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        ends = (high - low).cumsum()
        return np.diff(at + (ends - high)[sequence], prepend=0, append=ends[-1]).clip(0)

    plain = gaps(times, start, end)
    if plain.max() < _NOTABLE_COUNT * plain.mean():
        return []
    if zero is None:
        expected = _outlying_gaps(plain)
    else:
        clocks = (times - zero[sequence], start - zero, end - zero)
        expected = _outlying_gaps(gaps(*_rescaled(clocks, cycle)), plain)
    found = []
    for gap in np.flatnonzero(expected).tolist():
        before, after = gap - 1, gap if gap < len(times) else -1
        low = (0, start[0]) if before < 0 else (sequence[before], times[before])
        high = (len(data) - 1, end[-1]) if after < 0 else (sequence[after], times[after])
        ends = int(low[0]), float(low[1]), int(high[0]), float(high[1])
        found.append(EmptyStretch(*ends, expected[gap], before, after))
    return found


def _rescaled(clocks: tuple[np.ndarray, ...], cycle: float) -> list[np.ndarray]:
    """Rescale each array of clock times by the distribution of the first within the cycle."""
    cycle = min(cycle, 2 * max(np.abs(each).max() for each in clocks))
    phases = np.sort(clocks[0][:: len(clocks[0]) // _CYCLE_SAMPLE + 1] % cycle)
    knots = np.concatenate([[0], phases, [cycle]])
    share = np.linspace(0, 1, len(knots))
    return [x // cycle + np.interp(x % cycle, knots, share) for x in clocks]
