"""Find stretches that are far emptier than the data can explain, which pass for excitation.

One rule serves the reader and the fit. A gap between events is *outsized* if it is among a few that
dwarf all others, and the steady rate on either side of it would have filled it many times over.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torch_sgphp.data.flat import FlatSequences

SURE = 50.0  # events that a gap should have held; from `_TELLING` on, it is worth a word
_TELLING = 10.0  # plus the log of the number of gaps
_DWARFS = 3.0
_FEWEST, _NEAR, _FAR = 20, 8, 50  # gaps: in all, and beside the one that is judged
_FADES = 4.0  # how much slower the nearest events must be, for a gap to be the end of a cascade
_HALF_YEAR = 183  # days
_CYCLE_SAMPLE = 20_000


class Stretch(NamedTuple):
    """A time with no events, from one sequence to the same or a later one."""

    first: int
    low: float
    last: int
    high: float
    expected: float  # how many events it should have held
    before: int  # the event that opens it, or -1 if the data starts with it
    after: int  # the event that closes it, or -1 if the data ends with it


def outsized(gaps: np.ndarray, plain: np.ndarray | None = None) -> np.ndarray:
    """(n,) how many events each of consecutive gaps should have held if it is outsized, or else 0.

    Args:
        plain: the same gaps in plain time, if `gaps` are on a clock that allows for a rhythm.
    """
    found, lasting = np.zeros(len(gaps)), np.flatnonzero(gaps > 0)  # Tied events count as one.
    least = _TELLING + np.log(max(len(lasting), 1))
    if len(lasting) < _FEWEST or (own := gaps[lasting]).max() < least * np.median(own[:2000]) / 2:
        return found
    most = len(own) // _FEWEST
    top = np.argpartition(-own, most)[: most + 1]
    top = top[np.argsort(-own[top])]
    if not len(jumps := np.flatnonzero(own[top[:-1]] > _DWARFS * own[top[1:]])):
        return found
    top = top[: jumps[-1] + 1]
    expected = _expected(own, top, steady=True)
    if plain is not None:
        # A rhythm that was learned from two cycles has had half of the gap taken out.
        sized = np.minimum(2 * expected, _expected(plain[lasting], top, steady=False))
        expected = np.where(expected > least, sized, 0)
    found[lasting[top]] = np.where(expected > least, expected, 0)
    return found


def _expected(gaps: np.ndarray, chosen: np.ndarray, *, steady: bool) -> np.ndarray:
    """By the slower side of each chosen gap. A side with only a few events is not asked."""
    others = np.delete(gaps, chosen)
    line, place = np.append(0, others.cumsum()), chosen - np.argsort(np.argsort(chosen))
    slowest = np.zeros(len(chosen))
    for side, there in ((-1, place), (1, len(others) - place)):
        counts = (np.minimum(there, count) for count in (_NEAR, _FAR))
        near, far = (np.abs(line[place + side * n] - line[place]) / n.clip(1) for n in counts)
        pace = np.where(steady & (near > _FADES * far), np.inf, far)
        slowest = np.maximum(slowest, np.where(there >= _NEAR, pace, 0))
    return gaps[chosen] / np.where(slowest > 0, slowest, np.inf)


def starts_late(times: np.ndarray) -> bool:
    """Whether the time from 0 to the first of these is outsized, and a good part of the whole."""
    if len(times) < _FEWEST // 2 or times.min() <= np.ptp(times) / 20:
        return False
    far = times.min() > 5 * np.ptp(times)
    return bool(far or outsized(np.diff(np.sort(times), prepend=0))[0] > SURE)


def strays(days: np.ndarray) -> np.ndarray:
    """(N,) the few of some dates that lie further from the rest than those do from each other.

    A date that many rows share, as a code for an unknown one is, counts once. Lone events that
    come every few weeks or months are the background of a swarm, and no strays.
    """
    sample = np.unique(days[:: len(days) // 2000 + 1])
    if np.ptp(days) <= 2 * np.ptp(np.quantile(sample, [0.1, 0.9])):
        return np.zeros(len(days), dtype=bool)
    line, place = np.unique(days, return_inverse=True)
    far = outsized(gaps := np.diff(line)) > SURE
    far &= gaps > gaps[~far].sum()
    island = np.append(0, far.cumsum())
    lone = island != np.bincount(island).argmax()
    few = lone.sum() <= max(3, len(line) // 50) and (gaps[far] < _HALF_YEAR).sum() <= 3
    return lone[place] & few


def empty_stretches(
    data: FlatSequences, zero: np.ndarray | None = None, cycle: float = np.inf
) -> list[Stretch]:
    """Those of the windows, laid end to end, in order. The data must be on the CPU.

    Args:
        zero: (S,) if sequences share a clock, when it reads 0. A time that is quiet on that clock
            in all of them, such as the night, is then no news.
        cycle: after which that clock repeats.
    """
    times, start, end = data.times.numpy(), data.start.numpy(), data.end.numpy()
    if len(times) < _FEWEST:
        return []
    sequence = np.repeat(np.arange(len(data)), data.lengths.numpy())

    def gaps(at: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        ends = (high - low).cumsum()
        return np.diff(at + (ends - high)[sequence], prepend=0, append=ends[-1]).clip(0)

    plain = gaps(times, start, end)
    if plain.max() < _TELLING * plain.mean():
        return []
    if zero is None:
        expected = outsized(plain)
    else:
        clocks = (times - zero[sequence], start - zero, end - zero)
        expected = outsized(gaps(*_by_rhythm(clocks, cycle)), plain)
    found = []
    for gap in np.flatnonzero(expected).tolist():
        before, after = gap - 1, gap if gap < len(times) else -1
        low = (0, start[0]) if before < 0 else (sequence[before], times[before])
        high = (len(data) - 1, end[-1]) if after < 0 else (sequence[after], times[after])
        ends = int(low[0]), float(low[1]), int(high[0]), float(high[1])
        found.append(Stretch(*ends, expected[gap], before, after))
    return found


def _by_rhythm(clocks: tuple[np.ndarray, ...], cycle: float) -> list[np.ndarray]:
    """Each array of clock times, measured in the events of the first that come before it."""
    cycle = min(cycle, 2 * max(np.abs(each).max() for each in clocks))
    phases = np.sort(clocks[0][:: len(clocks[0]) // _CYCLE_SAMPLE + 1] % cycle)
    knots = np.concatenate([[0], phases, [cycle]])
    share = np.linspace(0, 1, len(knots))
    return [x // cycle + np.interp(x % cycle, knots, share) for x in clocks]
