"""Any model's scores of events, and the log-likelihoods that follow from them."""

from __future__ import annotations

import dataclasses
from typing import Literal, Protocol, get_args, runtime_checkable

import torch
from torch import Tensor

from torch_sgphp.data.ranges import prefix_sums
from torch_sgphp.data.sequences import EventSequences

Convention = Literal["window", "easytpp"]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Scores:
    """The terms of a log-likelihood of N events in S sequences, in the order of `data.times`.

    Under `scored_from`, the history has zeros, and no integral starts before `scored_start`.

    Attributes:
        log_intensity: (N,) log intensity of each event's own type, given strictly earlier events.
        compensator: (N,) integral of the intensity, summed over types, from the previous event
            (or the window's start) to each event. Unit exponentials, if the model is right.
        tail: (S,) the same integral from the last event (or the start) to the window's end.
        log_place: (N,) log density of each event's place, given its time, its type and earlier
            events; or None, for a model without places. The other three are of times and types
            alone, so the log intensity at a time and place is `log_intensity + log_place`.
    """

    log_intensity: Tensor
    compensator: Tensor
    tail: Tensor
    log_place: Tensor | None = None


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Predictions:
    """What a model expects of N events, each given those before it. History may hold anything.

    Attributes:
        time: (N,) the expected time of each, from the event before it or from `scored_start`.
        type_probability: (N, K) the chance of each type, given the event's true time; or None, for
            a model without types.
    """

    time: Tensor
    type_probability: Tensor | None = None


@runtime_checkable
class Scorer(Protocol):
    """A fitted model that can score events. `baselines.Model` lists its optional methods."""

    def score(self, data: EventSequences) -> Scores:
        """Score sequences without learning from them."""


def check_convention(convention: str) -> None:
    if convention not in get_args(Convention):
        raise ValueError(f"convention must be one of {get_args(Convention)}, got {convention!r}")


def under_convention(data: EventSequences, convention: Convention) -> EventSequences:
    """Recut `data` so that its ordinary likelihood is its likelihood under a convention.

    For "easytpp", they are scored from just after the first event, or from their own cut if that
    is later, and they end at the last event.
    """
    check_convention(convention)
    if convention == "window":
        return data
    first = data.scored_from("first").scored_start
    cut = first if data.cut is None else first.maximum(data.cut)
    return dataclasses.replace(data, end=_last_event(data), cut=cut, skips_first=True)


def _last_event(data: EventSequences) -> Tensor:
    """(S,) the time of each sequence's last event, or its start if it has none."""
    return data.start.scatter_reduce(0, data.sequence_index, data.times, "amax")


def keep_events(data: EventSequences, kept: Tensor, start: Tensor, end: Tensor) -> EventSequences:
    """Keep the (N,) `kept` events, all scored, in new windows from (S,) `start` to `end`."""
    offsets = prefix_sums(kept)[data.offsets]
    part = dataclasses.replace(data, start=start, end=end, offsets=offsets, **data.events_at(kept))
    return part.scored_from(None)


def history_of(data: EventSequences) -> EventSequences:
    """The part of every sequence before `scored_start`."""
    return keep_events(data, ~data.scored, data.start, data.scored_start)


def _history_and_gap(data: EventSequences) -> tuple[EventSequences, Tensor]:
    """`history_of(data)`, and (S,) whether time passes between its last event and its end."""
    history = history_of(data)
    return history, _last_event(history) < history.end


def takes_history(model: Scorer) -> bool:
    """Whether the model says that it honours `scored_from` itself."""
    return bool(getattr(model, "takes_history", False))


def score(model: Scorer, data: EventSequences) -> Scores:
    """`model.score(data)`, made to honour `scored_from` even if the model knows nothing of it.

    Such a model scores the whole windows, and then the history alone. The tail of the history is
    the part of the gap across the cut that is not to be scored.
    """
    if data.cut is None or takes_history(model):
        return model.score(data)
    whole = _checked(model.score(data.scored_from(None)), data)
    history, straddles = _history_and_gap(data)
    skipped, unscored = torch.zeros_like(data.end), history.lengths
    if straddles.any():
        history = history[straddles]
        skipped[straddles] = _checked(model.score(history), history).tail
    followed = unscored < data.lengths
    first = (data.offsets[:-1] + unscored)[followed]
    compensator = whole.compensator.index_add(0, first, -skipped[followed])
    return Scores(
        log_intensity=whole.log_intensity.where(data.scored, 0.0),
        compensator=compensator.where(data.scored, 0.0).clamp(min=0.0),
        tail=(whole.tail - skipped.where(~followed, 0.0)).clamp(min=0.0),
        log_place=None if whole.log_place is None else whole.log_place.where(data.scored, 0.0),
    )


def scored_events(data: EventSequences, *, convention: Convention = "window") -> Tensor:
    """(S,) how many events are scored: the divisor of a likelihood per event."""
    return torch.bincount(
        data.sequence_index[under_convention(data, convention).scored], minlength=len(data)
    )


def log_likelihood(
    scores: Scores, data: EventSequences, *, convention: Convention = "window"
) -> Tensor:
    """(S,) the log-likelihood of each sequence, in nats.

    "window":  sum_{i >= 1} log lambda(t_i) - integral of lambda from start to end
    "easytpp": sum_{i >= 2} log lambda(t_i) - integral of lambda from t_1 to t_n

    Under `scored_from`, both leave out the events and the time before the cut. If the scores have
    a `log_place`, it is added for each event, and the likelihood is of times and places together.
    """
    parts = scored_parts(scores, data, convention)
    terms = parts.log_intensity - parts.compensator
    if parts.log_place is not None:
        terms = terms + parts.log_place
    return (-parts.tail).index_add(0, data.sequence_index, terms)


def without_places(scores: Scores) -> Scores:
    """The scores of times and types alone."""
    return Scores(
        log_intensity=scores.log_intensity, compensator=scores.compensator, tail=scores.tail
    )


def _checked(scores: Scores, data: EventSequences) -> Scores:
    """`scores` as float64 tensors of the right shapes."""
    parts, shapes = {}, {"log_intensity": data.times, "compensator": data.times, "tail": data.end}
    if getattr(scores, "log_place", None) is not None:
        shapes["log_place"] = data.times
    for name, like in shapes.items():
        part = torch.as_tensor(getattr(scores, name), dtype=torch.float64, device=data.device)
        if part.shape != like.shape:
            raise ValueError(
                f"scores.{name} must have shape {tuple(like.shape)}, got {tuple(part.shape)}"
            )
        parts[name] = part
    return Scores(**parts)


def scored_parts(scores: Scores, data: EventSequences, convention: Convention) -> Scores:
    """`scores` as float64 tensors of the right shapes, with zeros for what is not scored."""
    scored, scores = under_convention(data, convention).scored, _checked(scores, data)
    if data.cut is not None:
        before_cut = _history_and_gap(data)[1][data.sequence_index] & ~data.scored
        if scores.compensator[before_cut].any():
            raise ValueError(
                "scores must be zero for the events before scored_from, and these are not: for a "
                "model that knows nothing of it, get them from baselines.score(model, data)"
            )
    return Scores(
        log_intensity=scores.log_intensity.where(scored, 0.0),
        compensator=scores.compensator.where(scored, 0.0),
        tail=scores.tail if convention == "window" else torch.zeros_like(scores.tail),
        log_place=None if scores.log_place is None else scores.log_place.where(scored, 0.0),
    )


def per_event(model: Scorer, data: EventSequences, convention: Convention) -> float:
    """The log-likelihood per scored event of `data` under `model`, without places."""
    return mean_score(without_places(score(model, data)), data, convention)


def mean_score(scores: Scores, data: EventSequences, convention: Convention) -> float:
    """The log-likelihood per scored event."""
    total = log_likelihood(scores, data, convention=convention).sum()
    return float(total / scored_events(data, convention=convention).sum())
