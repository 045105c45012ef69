"""The conditional intensity and its integral, the compensator, given the events before."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.analysis.background import Background
from torch_sgphp.analysis.filtering import Filter, LevelFilter
from torch_sgphp.analysis.process import Process
from torch_sgphp.analysis.spells import SpellFilter
from torch_sgphp.data.calendar import times_in
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.curves.table import RateTable
from torch_sgphp.nn.feedback.conditional import WithFeedback
from torch_sgphp.nn.likelihood.pairs import pairs, recent
from torch_sgphp.nn.likelihood.score import intensity_parts
from torch_sgphp.nn.model import SGPHP


class EventScores(NamedTuple):
    """The likelihood event by event: its log is sum(log_intensity - compensator) - tail.

    After `scored_from`, the first two are 0 for events that are not scored, and a window starts at
    its `scored_start`.

    Attributes:
        log_intensity: (N,) of each event's own type, in the order of `data.times`.
        compensator: (N,) the integral of the intensity, summed over types, since the event before
            or the window's start.
        tail: (S,) that integral from the last event, or the start, to the window's end.
    """

    log_intensity: Tensor
    compensator: Tensor
    tail: Tensor


def intensity(model: SGPHP | Process, data: EventSequences, times: Any) -> Tensor:
    """(S, n), or (S, K, n) with types: mu(t) + the sum over t_j < t of phi(t - t_j).

    Effects multiply both. With levels or spells, mu is also multiplied by the level's mean given
    the events before t. Feedback multiplies the whole. `scored_from` changes nothing here.

    Args:
        times: (n,) for every sequence or (S, n) for each its own, within their windows.
    """
    return Conditional(model, data).on_grid(times, integral=False)


def compensator(model: SGPHP | Process, data: EventSequences, times: Any) -> Tensor:
    """The integral of `intensity` from each window's start to `times`, in the same shape."""
    return Conditional(model, data).on_grid(times, integral=True)


def event_scores(model: SGPHP | Process, data: EventSequences) -> EventScores:
    """Log intensities and compensators that add up to `model.log_likelihood(data)`."""
    conditional = Conditional(model, data)
    (gaps, tail), scored = conditional.gaps(None), conditional.data.scored
    scores = gaps.new_zeros(2, len(scored))
    scores[:, scored] = torch.stack([conditional.log_intensity(), gaps])
    return EventScores(scores[0], scores[1], tail)


def type_probability(model: SGPHP | Process, data: EventSequences) -> Tensor:
    """(N, K) the chance of each type for each event, given its time and the events before it."""
    conditional = Conditional(model, data)
    data = conditional.data
    if not conditional.process.typed:
        raise ValueError("type_probability needs a model with num_types, got one without")
    rates = conditional.by_type(data.sequence_index, data.times, integral=False)
    return rates / rates.sum(1, keepdim=True)


class Conditional:
    """A process together with the sequences that it is conditioned on."""

    def __init__(self, model: SGPHP | Process, data: EventSequences) -> None:
        self.process = process = Process.of(model)
        self.data = data = process.accept(data)
        self.layout = process.layout
        self.sequence, self.types = data.sequence_index, self.layout.types_of(data)
        self.weights = process.weights(data)
        self.filter: Filter | None = None
        if process.concentration is not None:
            self.filter = LevelFilter(process, data, process.concentration)
        elif process.chain is not None:
            self.filter = SpellFilter(process, data, process.chain)

    def log_intensity(self) -> Tensor:
        """Of each event that is scored."""
        data, scored = self.data, self.data.scored
        if self.filter is not None:
            return self.filter.log_intensity()[scored]
        if self.process.feedback is not None:
            return self._with_feedback.at_events().sum(0).log()
        if self.process.model is None:  # Functions have too many nodes for W.
            every = self.by_type(self.sequence[scored], data.times[scored], integral=False)
            return every.gather(1, self.types[scored, None])[:, 0].log()
        rates = self.layout.join(*self.process.curves)
        return torch.add(*intensity_parts(self.layout, data, rates))[scored].log()

    def tested(self, kind: int | None) -> Tensor:
        """(N,) whether each event is scored and, if one is given, of that type."""
        return self.data.scored if kind is None else self.data.scored & (self.types == kind)

    def gaps(self, kind: int | None) -> tuple[Tensor, Tensor]:
        """The compensator of one type, or of all, before each `tested` event and after the last."""
        data, each = self.data, torch.arange(len(self.data), device=self.data.device)
        own, start = self.tested(kind), data.scored_start
        sequence, order = torch.cat([each, self.sequence[own], each]).sort(stable=True)
        if self.process.feedback is not None:
            at_events, at_ends = self._integrals.split([data.num_events, len(data)])
            by_type = torch.cat([0 * at_ends, at_events[own], at_ends])[order]
            total = by_type.sum(1) if kind is None else by_type[:, kind]
        else:
            times = torch.cat([start, data.times[own], data.end])[order]
            background = Background.since(self.process, data, data.start if self.filter else start)
            total = self.value(background, sequence, times, kind, integral=True)
        gaps = (total - total.roll(1)).clamp(min=0)
        first, last = order < len(data), order >= len(order) - len(data)
        return gaps[~(first | last)], gaps[last]

    @functools.cached_property
    def _with_feedback(self) -> WithFeedback:
        return self.process.with_feedback(self.data, self.data.scored_start)

    @functools.cached_property
    def _integrals(self) -> Tensor:
        """(N + S, K) with feedback, from `scored_start` to each event and then to each end."""
        data, each = self.data, torch.arange(len(self.data), device=self.data.device)
        return self._with_feedback.integral(
            torch.cat([self.sequence, each]), torch.cat([data.times, data.end])
        )

    def on_grid(self, times: Any, *, integral: bool) -> Tensor:
        data = self.data
        times = times_in(data, "times", times)
        grid = torch.atleast_1d(torch.as_tensor(times, dtype=torch.float64, device=data.device))
        if grid.shape[:-1] not in ((), (len(data),)):
            raise ValueError(
                f"times must have shape (n,) or ({len(data)}, n), got {tuple(grid.shape)}"
            )
        grid, start, end = grid.expand(len(data), -1), data.start[:, None], data.end[:, None]
        slack = 1e-6 * (end - start)  # Forgives a float32 grid that was meant to end at the end.
        if (outside := ~((grid >= start - slack) & (grid <= end + slack))).any():
            s, i = outside.nonzero()[0].tolist()
            raise ValueError(
                f"times must lie in the window of sequence {s}, [{data.start[s]:g}, "
                f"{data.end[s]:g}], got {grid[s, i]:g}; past it, use forecast"
            )
        sequence = torch.arange(len(data), device=data.device).repeat_interleave(grid.shape[1])
        values = self.by_type(sequence, grid.clamp(start, end).flatten(), integral=integral)
        values = values.view(*grid.shape, self.layout.types).mT
        return values if self.process.typed else values[:, 0]

    def by_type(self, sequence: Tensor, times: Tensor, *, integral: bool) -> Tensor:
        """(Q, K) `value` for every type, with integrals from each window's start."""
        if self.process.feedback is not None:
            whole = self.process.with_feedback(self.data, self.data.start)
            return (
                whole.integral(sequence, times) if integral else whole.parts(sequence, times).sum(0)
            )
        if self.filter is None:
            found = Background.around(self.process, self.data, sequence, times, integral=integral)
        else:
            found = Background.since(self.process, self.data, self.data.start)
        kinds = range(self.layout.types)
        values = [self.value(found, sequence, times, k, integral=integral) for k in kinds]
        return torch.stack(values, 1)

    def value(
        self,
        background: Background,
        sequence: Tensor,
        times: Tensor,
        kind: int | None,
        *,
        integral: bool,
    ) -> Tensor:
        """(Q,) the intensity of one type, or summed over all; or an integral of it over time."""
        data, count = self.data, self.layout.types
        first, last = recent(data, sequence, times, self.layout.trigger.length)
        total = torch.zeros_like(times)
        for curves, rows, weight in self._triggers(kind):
            if integral:  # Events that have left the support have given all that they had.
                whole = curves.total[rows] if weight is None else curves.total[rows] * weight
                given = pad(whole.cumsum(0), (1, 0))
                total += given[first] - given[data.offsets[sequence]]
            read = curves.integral if integral else curves.rate
            for query, parent, lag in pairs(data, times, first, last):
                each = read(rows[parent], lag)
                total.index_add_(0, query, each if weight is None else each * weight[parent])
        for k in range(count) if kind is None else [kind]:
            rate, spent = background.at(sequence, torch.full_like(sequence, k), times)
            if self.filter is not None:
                level, spent = self.filter.before(sequence * count + k, times, spent)
                rate = rate * level
            total += spent if integral else rate
        return total

    def _triggers(self, kind: int | None) -> Iterator[tuple[RateTable, Tensor, Tensor | None]]:
        """The curves by which events excite one type, or all, and each event's row and weight."""
        layout, weights = self.layout, self.weights
        if kind is None and weights is None:
            yield self.process.offspring, layout.group_of(self.sequence, self.types), None
            return
        for k in range(layout.types) if kind is None else [kind]:
            target = layout.group_of(self.sequence, torch.full_like(self.types, k))
            weight = None if weights is None else weights[:, k]
            yield self.process.phi, target * layout.types + self.types, weight
