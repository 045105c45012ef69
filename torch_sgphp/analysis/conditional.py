"""The conditional intensity and its integral, the compensator, given the events before."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.analysis.filtering import LevelFilter
from torch_sgphp.analysis.pairs import pairs, recent
from torch_sgphp.analysis.process import Process
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.likelihood import intensity_parts
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.nn.table import RateTable


class EventScores(NamedTuple):
    """The likelihood event by event: its log is sum(log_intensity - compensator) - tail.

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

    With levels, mu is multiplied by the level's mean given the events before t.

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
    return EventScores(conditional.log_intensity(), *conditional.gaps(None))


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
        concentration = process.concentration
        self.filter = None if concentration is None else LevelFilter(process, data, concentration)

    def log_intensity(self) -> Tensor:
        if self.filter is not None:
            return self.filter.log_intensity()
        if self.process.model is None:  # Functions have too many nodes for W.
            every = self.by_type(self.sequence, self.data.times, integral=False)
            return every.gather(1, self.types[:, None])[:, 0].log()
        rates = self.layout.join(self.process.baseline, self.process.trigger)
        return torch.add(*intensity_parts(self.layout, self.data, rates)).log()

    def gaps(self, kind: int | None) -> tuple[Tensor, Tensor]:
        """The compensator between events of one type, or of all, and after the last of them."""
        data, each = self.data, torch.arange(len(self.data), device=self.data.device)
        own = slice(None) if kind is None else self.types == kind
        sequence, order = torch.cat([self.sequence[own], each]).sort(stable=True)
        times = torch.cat([data.times[own], data.end])[order]
        total = self.value(sequence, times, kind, integral=True)
        last = order >= len(order) - len(data)
        gaps = (total - total.masked_fill(last, 0).roll(1)).clamp(min=0)
        return gaps[~last], gaps[last]

    def on_grid(self, times: Any, *, integral: bool) -> Tensor:
        data = self.data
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
        """(Q, K) `value` for every type."""
        kinds = range(self.layout.types)
        return torch.stack([self.value(sequence, times, k, integral=integral) for k in kinds], 1)

    def value(self, sequence: Tensor, times: Tensor, kind: int | None, *, integral: bool) -> Tensor:
        """(Q,) the intensity or the compensator of one type, or summed over all."""
        data, count = self.data, self.layout.types
        curves, rows = self._trigger(kind)
        first, last = recent(data, sequence, times, self.layout.trigger.length)
        total = torch.zeros_like(times)
        if integral:  # Events that have left the support have given all that they had.
            given = pad(curves.total[rows].cumsum(0), (1, 0))
            total = given[first] - given[data.offsets[sequence]]
        read = curves.integral if integral else curves.rate
        for query, parent, lag in pairs(data, times, first, last):
            total.index_add_(0, query, read(rows[parent], lag))
        for k in range(count) if kind is None else [kind]:
            types = torch.full_like(sequence, k)
            rate, spent = self.process.background(data, sequence, types, times)
            if self.filter is not None:
                level, spent = self.filter.before(sequence * count + k, times, spent)
                rate = rate * level
            total += spent if integral else rate
        return total

    def _trigger(self, kind: int | None) -> tuple[RateTable, Tensor]:
        """The curves by which events excite one type, or all, and each event's row in them."""
        if kind is None:
            return self.process.offspring, self.layout.group_of(self.sequence, self.types)
        target = self.layout.group_of(self.sequence, torch.full_like(self.types, kind))
        return self.process.phi, target * self.layout.types + self.types
