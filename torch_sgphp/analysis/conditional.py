"""The conditional intensity and its integral, the compensator, given the events before."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sgphp.analysis.process import Process
from torch_sgphp.data.calendar import times_in
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.likelihood.conditional import ConditionalIntensity, covering
from torch_sgphp.nn.model import SGPHP


class EventScores(NamedTuple):
    """The likelihood event by event: its log is sum(log_intensity - compensator) - tail.

    After `scored_from`, the first two are 0 for events that are not scored, and a window starts at
    its `scored_start`.

    Attributes:
        log_intensity: (N,) of each event's own type and any place, in the order of `data.times`.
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
    With space, it is summed over all places.

    Args:
        times: (n,) for every sequence or (S, n) for each its own, within their windows.
    """
    return _on_grid(model, data, times, integral=False)


def compensator(model: SGPHP | Process, data: EventSequences, times: Any) -> Tensor:
    """The integral of `intensity` from each window's start to `times`, in the same shape."""
    return _on_grid(model, data, times, integral=True)


def event_scores(model: SGPHP | Process, data: EventSequences) -> EventScores:
    """Log intensities and compensators that add up to `model.log_likelihood(data)`."""
    conditional = conditioned(model, data)
    (gaps, tail), scored = conditional.increments(None), conditional.data.scored
    scores = gaps.new_zeros(2, len(scored))
    scores[:, scored] = torch.stack([conditional.log_intensity(), gaps])
    return EventScores(scores[0], scores[1], tail)


def place_scores(model: SGPHP | Process, data: EventSequences) -> Tensor:
    """(N,) the log density of each event's place, given its time, its type and the events before.

    It is the part of `log_intensity` that places add, and 0 for an event that is not scored.
    """
    conditional = conditioned(model, data)
    if conditional.values.layout.map is None:
        raise ValueError("place_scores needs a model with space=True, got one without")
    scored = conditional.data.scored
    return torch.zeros_like(conditional.data.times).masked_scatter_(scored, conditional.log_place())


def type_probability(model: SGPHP | Process, data: EventSequences) -> Tensor:
    """(N, K) the chance of each type for each event, given its time and the events before it."""
    process = Process.of(model)
    data = process.accept(data).scored_from(None)
    if not process.typed:
        raise ValueError("type_probability needs a model with num_types, got one without")
    events = data.sequence_index, data.times
    rates = ConditionalIntensity(process, data, covering(data, *events)).intensity(*events)
    return rates / rates.sum(1, keepdim=True)


def conditioned(model: SGPHP | Process, data: EventSequences) -> ConditionalIntensity:
    """The intensity of a model's posterior mean, over the time that `data` scores."""
    process = Process.of(model)
    return ConditionalIntensity(process, process.accept(data))


def _on_grid(model: SGPHP | Process, data: EventSequences, times: Any, *, integral: bool) -> Tensor:
    process = Process.of(model)
    data = process.accept(data).scored_from(None)
    times = times_in(data, "times", times)
    grid = torch.atleast_1d(torch.as_tensor(times, dtype=torch.float64, device=data.device))
    if grid.shape[:-1] not in ((), (len(data),)):
        raise ValueError(f"times must have shape (n,) or ({len(data)}, n), got {tuple(grid.shape)}")
    grid, start, end = grid.expand(len(data), -1), data.start[:, None], data.end[:, None]
    slack = 1e-6 * (end - start)  # for a float32 grid that rounds past the window's end
    if (outside := ~((grid >= start - slack) & (grid <= end + slack))).any():
        s, i = outside.nonzero()[0].tolist()
        raise ValueError(
            f"times must lie in the window of sequence {s}, [{data.start[s]:g}, "
            f"{data.end[s]:g}], got {grid[s, i]:g}; past it, use forecast"
        )
    sequence = torch.arange(len(data), device=data.device).repeat_interleave(grid.shape[1])
    times = grid.clamp(start, end).flatten()
    if integral:
        within = data.start, data.start.scatter_reduce(0, sequence, times, "amax")
        values = ConditionalIntensity(process, data, within).compensator(sequence, times)
    else:
        within = covering(data, sequence, times)
        values = ConditionalIntensity(process, data, within).intensity(sequence, times)
    values = values.reshape(*grid.shape, process.layout.types).mT
    return values if process.typed else values[:, 0]
