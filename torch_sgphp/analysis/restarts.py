"""Simulate across midnight with a model that was fitted to days.

Each of its training days began with no past, so its baseline took up the excitation that came from
the day before. To carry that over again would count it twice. So each day is simulated as it was
fitted: with no past, and with levels of its own. Weeks and other repeated windows are the same.
"""

import dataclasses
import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_sgphp.analysis.limits import require_few_runs
from torch_sgphp.analysis.process import PastWindow, Process
from torch_sgphp.analysis.time_grid import ROUNDING, stepped
from torch_sgphp.data.cuts import cut_length
from torch_sgphp.data.ranges import occurrence_index, prefix_sums
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.data.units import SECONDS

_SAME_LENGTH = 0.05  # Lengths within this share count as one, as days of 24 and 25 hours do.
_LABELS = ("type_names", "mark_categories", "projection", "unit")


def restart_period(
    process: Process,
    data: EventSequences,
    past_window: PastWindow | None,
    cut: float | None = None,
) -> float | None:
    """The time after which the process starts again with no past, or None if it never does.

    Args:
        cut: the length of the sequences, if they are known to follow each other.
    """
    model, axis, named = process.model, process.layout.baseline, cut_length(data)
    if model is None:
        return None
    if not axis.repeats:
        if past_window not in (None, "repeat"):
            return None
        if cut and axis.length < cut * (1 + _SAME_LENGTH):
            return cut
        # The start of a week looks like a day, so its window decides.
        week = SECONDS["week"] / SECONDS[data.unit] if named and data.unit else None
        for length in filter(None, (named, week)):
            if abs(axis.length / length - 1) < _SAME_LENGTH:
                return length
        return axis.length if past_window == "repeat" else None
    plain = not (model.period or process.has_levels or process.feedback)
    if plain or model.record.get("sequences", 1) == 1:
        return None  # A constant cannot have learned where a day begins, and one record has no cut.
    # If the fit did not record the length of its sequences, take that of this data.
    return model.record.get("cut", named) or (cut if data.epoch is None else None)


class Parts(NamedTuple):
    """The time to simulate in S sequences, cut at each restart. Part p of sequence s is p S + s.

    Attributes:
        history: (P S) what leads up to each part. Only a sequence's first has any events.
        windows: (P S) the time of each.
        wanted: (S) the time whose events are kept.
    """

    history: EventSequences
    windows: EventSequences
    wanted: EventSequences

    @classmethod
    def of(
        cls, process: Process, history: EventSequences, wanted: EventSequences, period: float | None
    ) -> Self:
        """Cut the time from the history's end, or the last restart, to the end of `wanted`."""
        if period is None:
            return cls(history, dataclasses.replace(wanted, start=history.end), wanted)
        edges = _edges(process, wanted, period)
        high = edges[1:].minimum(wanted.end)
        high[-1] = wanted.end
        origin = edges[:-1].minimum(high).flatten()
        each = torch.arange(len(wanted), device=wanted.device).repeat(len(high))
        low = origin.maximum(history.end[each])
        windows = dataclasses.replace(wanted[each], origin=origin, start=low, end=high.flatten())

        since = edges[0].where(edges[0] < history.end, torch.inf)
        kept = history.times >= since[history.sequence_index]
        offsets = prefix_sums(kept)[history.offsets]
        empty = dataclasses.replace(history, **history.events_at(slice(0)), offsets=0 * offsets)
        before = dataclasses.replace(
            empty.scored_from(None)[each],
            **history.events_at(kept),
            offsets=torch.cat([offsets, offsets[-1].repeat(len(each) - len(history))]),
            origin=origin,
            start=origin.maximum(history.start[each]),
            end=low,
        )
        return cls(before, windows, wanted)

    def join(
        self, found: EventSequences, stopped: Tensor, max_events: int | None
    ) -> tuple[EventSequences, Tensor]:
        """Join D P S simulated parts into D S sequences. Also returns which were stopped."""
        count, parts = len(self.wanted), len(self.windows)
        if all(
            getattr(self.windows, x).equal(getattr(self.wanted, x)) for x in ("start", "origin")
        ):
            return found, stopped
        whole = self.wanted[torch.arange(count, device=found.device).repeat(len(found) // parts)]
        stop = found.end.where(stopped, torch.inf).view(-1, parts // count, count).amin(1).flatten()
        owner = found.sequence_index // parts * count + found.sequence_index % count
        kept = ((found.times >= whole.start[owner]) & (found.times <= stop[owner])).nonzero()[:, 0]
        kept = kept[owner[kept].argsort(stable=True)]
        if max_events is not None:
            rank = occurrence_index(owner[kept])
            last, kept = kept[rank == max_events - 1], kept[rank < max_events]
            stop[owner[last]] = found.times[last]
        fields = found.events_at(kept) | {key: getattr(found, key) for key in _LABELS}
        fields["rows"] = torch.arange(len(kept), device=found.device)
        joined = dataclasses.replace(
            whole,
            **fields,
            offsets=prefix_sums(owner[kept].bincount(minlength=len(whole))),
            end=stop.clamp(whole.start, whole.end),
        )
        return joined, stop.isfinite()


def _edges(process: Process, wanted: EventSequences, period: float) -> Tensor:
    """(P + 1, S) the restarts around the windows, from the last one at or before each start."""
    start, end, origin = wanted.start[:, None], wanted.end[:, None], wanted.origin[:, None]
    most = math.ceil(float((end - start).max()) / period) + 2
    require_few_runs(process, most * len(wanted), "simulate a shorter time, and check its unit")
    near = torch.arange(-1, most + 2, device=wanted.device)
    edges = stepped(wanted, origin, period, ((start - origin) / period).floor() + near)
    first = (edges <= start + ROUNDING * period).sum(1, keepdim=True) - 1
    parts = int(((edges < end - ROUNDING * period).sum(1, keepdim=True) - first).max())
    edges = edges.gather(1, first + near[1 : max(parts, 1) + 2])
    return torch.cat([edges[:, :1].minimum(start), edges[:, 1:]], 1).T
