"""What a model needs in order to be compared, and the likelihoods that follow from it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Literal, Protocol, get_args, runtime_checkable

import torch
from torch import Tensor

from torch_sgphp.data.sequences import EventSequences

Convention = Literal["window", "easytpp"]
Report = Callable[[int, Mapping[str, float]], None]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Scores:
    """A model's account of N events in S sequences, in the order of `data.times`.

    Attributes:
        log_intensity: (N,) log intensity of each event's own type, given strictly earlier events.
        compensator: (N,) integral of the intensity, summed over types, from the previous event
            (or the window's start) to each event. Unit exponentials, if the model is right.
        tail: (S,) the same integral from the last event (or the start) to the window's end.
    """

    log_intensity: Tensor
    compensator: Tensor
    tail: Tensor


@runtime_checkable
class Model(Protocol):
    """Any object with these two methods. There is no need to inherit."""

    def fit(
        self, train: EventSequences, validation: EventSequences, *, report: Report | None = None
    ) -> object:
        """Learn from `train`, choosing settings on `validation`.

        May call `report(step, {"TrainLL": ..., "ValidationLL": ...})`, in nats per event.
        """

    def score(self, data: EventSequences) -> Scores:
        """Score sequences without learning from them."""


def check_convention(convention: str) -> None:
    if convention not in get_args(Convention):
        raise ValueError(f"convention must be one of {get_args(Convention)}, got {convention!r}")


def scored_events(data: EventSequences, *, convention: Convention = "window") -> Tensor:
    """(S,) how many events a convention scores: the divisor of a likelihood per event."""
    check_convention(convention)
    return data.lengths if convention == "window" else (data.lengths - 1).clamp(min=0)


def log_likelihood(
    scores: Scores, data: EventSequences, *, convention: Convention = "window"
) -> Tensor:
    """(S,) the log-likelihood of each sequence, in nats.

    "window":  sum_{i >= 1} log lambda(t_i) - integral of lambda from start to end
    "easytpp": sum_{i >= 2} log lambda(t_i) - integral of lambda from t_1 to t_n
    """
    parts = scored_parts(scores, data, convention)
    return (-parts.tail).index_add(0, data.sequence_index, parts.log_intensity - parts.compensator)


def scored_mask(data: EventSequences, convention: Convention) -> Tensor:
    """(N,) whether a convention scores each event."""
    check_convention(convention)
    scored = torch.ones_like(data.times, dtype=torch.bool)
    if convention == "easytpp":
        scored[data.offsets[:-1][data.lengths > 0]] = False
    return scored


def scored_parts(scores: Scores, data: EventSequences, convention: Convention) -> Scores:
    """`scores` as float64 tensors of the right shapes, with zeros for what is not scored."""
    scored = scored_mask(data, convention)
    closed = torch.full_like(data.end, convention == "window", dtype=torch.bool)
    parts = {}
    for name, kept in (("log_intensity", scored), ("compensator", scored), ("tail", closed)):
        part = torch.as_tensor(getattr(scores, name), dtype=torch.float64, device=data.device)
        if part.shape != kept.shape:
            raise ValueError(
                f"scores.{name} must have shape {tuple(kept.shape)}, got {tuple(part.shape)}"
            )
        parts[name] = part.where(kept, 0.0)
    return Scores(**parts)


def per_event(model: Model, data: EventSequences, convention: Convention) -> float:
    """The log-likelihood of `data` under `model`, over the number of events scored."""
    total = log_likelihood(model.score(data), data, convention=convention).sum()
    return float(total / scored_events(data, convention=convention).sum())
