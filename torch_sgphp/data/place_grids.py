"""Find the grids on which coordinates lie."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_TOLERANCE = 0.05  # Of a step: coordinates may have been stored as float32, or with few digits.
_ROUND_WIDTHS = sorted([*(10.0**power for power in range(-5, 5)), 1 / 60], reverse=True)


class Grid(NamedTuple):
    steps: np.ndarray  # (2,) along each axis
    members: np.ndarray  # (m,) true for the places that lie on it


def candidate_grids(places: np.ndarray, counts: np.ndarray, *, repeats: bool) -> Iterator[Grid]:
    """The grids that (m, 2) distinct places with (m,) events lie on, the coarsest first.

    Args:
        repeats: look also for round values that only some have, as where old records have fewer
            digits than new ones. They must account for a fifth of the repeats.
    """
    steps = np.array([axis_step(values) for values in places.T])
    steps[np.ptp(places, axis=0) < 1e-9 * steps.max()] = steps.max()  # One row of cells.
    for width in _ROUND_WIDTHS if repeats else ():
        members = (np.abs(places / width - np.rint(places / width)) < 0.004).all(1)
        chance = np.prod(np.maximum(steps / width, 0.008))
        enough = members.sum() >= max(5, 5 * chance * len(places))
        if enough and (counts[members] - 1).sum() >= 0.2 * (counts - 1).sum():
            cells = np.unique(np.rint(places[members] / width), axis=0)
            if len(cells) >= 0.9 * members.sum():  # Not a few clusters that are tiny beside it.
                yield Grid(np.full(2, width), members)
    if steps.all():
        yield Grid(steps, np.ones(len(places), dtype=bool))


def axis_step(values: np.ndarray) -> float:
    """The largest step of which nearly all gaps among (m,) values are multiples, or 0 if none."""
    gaps = np.diff(np.sort(values))
    gaps = gaps[gaps > 1e-11 * np.abs(values).max()]  # Less is the error of a projection.
    if len(gaps) < 2:
        return 0.0
    gaps = gaps[:: len(gaps) // 4096 + 1]
    least, low, typical = np.quantile(gaps, [0, 0.05, 0.5], method="lower")
    candidates = {typical, low, least, *(least / np.arange(2, 6) if len(gaps) >= 8 else ())}
    candidates |= {w for w in _ROUND_WIDTHS if len(gaps) >= 8 and typical / 100 < w < typical}
    for step in sorted(candidates, reverse=True):
        for most in (5, 50):  # A step that is a little off fits only the short gaps at first.
            multiples = np.rint(gaps / step)
            close = np.abs(gaps / step - multiples) < 2 * _TOLERANCE
            if (used := close & (multiples >= 1) & (multiples <= most)).any():
                step = gaps[used].sum() / multiples[used].sum()
        multiples = np.rint(gaps / step)
        tolerance = _TOLERANCE if len(gaps) >= 8 else 1e-3
        if ((multiples >= 1) & (np.abs(gaps / step - multiples) < tolerance)).mean() >= 0.95:
            return float(step)
    return 0.0
