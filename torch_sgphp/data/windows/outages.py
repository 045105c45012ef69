"""Find the times when nothing was recorded, and take them out of the windows that were read."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np
import torch

from torch_sgphp.data.calendar import moment
from torch_sgphp.data.emptiness import DECISIVE_COUNT, EmptyStretch, empty_stretches
from torch_sgphp.data.notes import counted
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.data.units import SECONDS
from torch_sgphp.data.unobserved import cut_out

_MOST_UNDATED = 3  # More than this, with no calendar to tell, are probably nights.
_LONG_RUN = 5 * SECONDS["day"]  # So long a run of events, at a steady rate, is no swarm.
_STEADY = 3.0  # The most by which a steady rate varies between the fifths of a run.


def handle_outages(
    data: EventSequences, location: Callable[[int], str], *, cut: bool, assumed: tuple[bool, bool]
) -> EventSequences:
    """Note the empty stretches and, with `cut`, remove those that surely were not observed.

    Args:
        location: gives the file and line of a row of `data.rows`.
        assumed: whether the start, and the end, were not given and so may be moved.
    """
    merged = _superposed(data)
    found = empty_stretches(merged, *_cycle(merged))
    # With no dates, nothing says that one sequence follows another.
    found = [s for s in found if data.epoch is not None or s.first == s.last]
    sure = [s for s in found if cut and s.expected > DECISIVE_COUNT]
    sure = [s for s in sure if (s.before >= 0 or assumed[0]) and (s.after >= 0 or assumed[1])]
    sure = [] if data.epoch is None and len(sure) > _MOST_UNDATED else sure
    kept = cut_out(data, *_by_sequence(data, merged, sure)) if sure else data
    if sure and not _are_outages(data, kept, sure):
        sure, kept = [], data
    notes = list(data.notes)

    def describe(stretches: list[EmptyStretch]) -> str:
        s = max(stretches, key=lambda each: each.expected)
        rows = " and ".join(location(int(merged.rows[i])) for i in (s.before, s.after) if i >= 0)
        ends = (moment(merged, *end).removeprefix("at ") for end in (s[:2], s[2:4]))
        more = f", and in {counted(len(stretches) - 1, 'more stretch')}" if stretches[1:] else ""
        return f"There are no events from {' to '.join(ends)} (see {rows}){more}."

    if sure:
        notes.append(
            f"{describe(sure)} That is far too long for chance, so it was taken as not observed "
            "and cut out of the windows. If it was observed, give unobserved as 'none'."
        )
    if rest := [s for s in found if s not in sure]:
        notes.append(
            f"{describe(rest)} That time counts as observed and quiet, which can pose as "
            "excitation: if records are missing, name it in unobserved, or choose since and until "
            "to avoid it."
        )
    return dataclasses.replace(kept, notes=tuple(notes))


def _are_outages(data: EventSequences, kept: EventSequences, stretches: list[EmptyStretch]) -> bool:
    """Whether the record is steady but for these stretches, and not swarms with quiet in between.

    A few events on their own show that the recorder was on. And outages take up the lesser part of
    the time, unless they separate long and steady runs, as between the files of two years.
    """
    firsts = [0, *(s.after if s.after >= 0 else data.num_events for s in stretches)]
    lasts = [*(s.before + 1 for s in stretches), data.num_events]
    runs = [last - first for first, last in zip(firsts, lasts, strict=True) if last > first]
    if min(runs) < DECISIVE_COUNT or kept.num_events < data.num_events:
        return False
    share = float((kept.end - kept.start).sum() / (data.end - data.start).sum())
    if share > 0.5 or data.epoch is None or data.unit is None:
        return share > 0.5
    seconds = data.epoch[data.sequence_index] + data.times * SECONDS[data.unit]
    each = np.split(np.sort(seconds.numpy()), np.cumsum(runs)[:-1])
    fifths = [np.histogram(run, 5)[0] for run in each]
    steady = all(counts.max() <= _STEADY * counts.min() for counts in fifths)
    return bool(steady and np.mean([np.ptp(run) for run in each]) > _LONG_RUN)


def _superposed(data: EventSequences) -> EventSequences:
    """Merge dated sequences that share one window, such as those of users: an outage hits all."""
    fields = (data.epoch, data.start, data.end)
    if len(data) == 1 or any(x is None or (x != x[0]).any() for x in fields):
        return data
    offsets = data.offsets[[0, -1]]
    return dataclasses.replace(data[:1], offsets=offsets, **data.events_at(data.times.argsort()))


def _cycle(data: EventSequences) -> tuple[np.ndarray | None, float]:
    """`zero` and `cycle` for `empty_stretches`: a week or a day, if about two were observed."""
    if data.epoch is None or data.unit is None:
        return data.origin.numpy() if len(data) > 2 else None, np.inf
    day = SECONDS["day"] / SECONDS[data.unit]
    days = float((data.end - data.start).sum()) / day
    return -data.phase.numpy() if days >= 1.5 else None, day * (7 if days >= 13 else 1)


def _by_sequence(
    data: EventSequences, merged: EventSequences, stretches: list[EmptyStretch]
) -> tuple[torch.Tensor, ...]:
    """(n,) the sequence, the start and the end of each part of these stretches."""
    parts = []
    for s in stretches:
        each = torch.arange(s.first, s.last + 1 if merged is data else len(data), device="cpu")
        low, high = data.start[each].fill_(s.low), data.end[each].fill_(s.high)
        if merged is data:
            low[1:], high[:-1] = -torch.inf, torch.inf
        parts.append((each, low, high))
    return tuple(map(torch.cat, zip(*parts, strict=True)))
