"""The curves of the feedback, and what each reads of the past.

A gap is the time from one event to the next, of any types. The present gap is still growing.
Model files name their curves, so no name may change, nor what it reads.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torch_sgphp.nn.feedback.past import MEMORIES, Memory, Past

KINDS = ("last", "recent", "start", "clock")
FEWEST_OBSERVATIONS, _OBSERVATIONS_A_FUNCTION = 16, 64


class Part(NamedTuple):
    """One curve for each target type or, if it has `sources`, for each pair of types.

    Attributes:
        kind: the word that asks for it in `feedback=`.
        read: (n,) values, or (n, K) for "each". Within a gap they rise or hold, unless it `falls`.
            None reads the baseline's clock instead of the past.
        scale: of its axis. "lag" is even near zero, and logarithmic beyond.
        nodes, rank: it is computed at so many points, from at most so many basis functions.
        sources: "last" reads the curve of the last event's type; "each" multiplies those of all.
        span: the number of events over which what it reads hardly changes.
        time_varying: its logarithm is multiplied by a `weight` that rises through a gap, which is
            an interaction with the time since the last event. What it reads must hold still there.
    """

    name: str
    kind: str
    label: str
    read: Callable[[Past, Memory], Tensor] | None
    scale: Literal["even", "lag", "log"]
    nodes: int
    rank: int
    sources: Literal["last", "each"] | None = None
    span: float = 1.0
    time_varying: bool = False

    @property
    def falls(self) -> bool:
        return self.kind == "recent"

    @property
    def is_time(self) -> bool:
        """Whether what it reads is in the data's time unit."""
        return self.label.startswith("time")

    @property
    def needs_event(self) -> bool:
        """Whether it is 1 before a window's first event."""
        return "last" in (self.kind, self.sources)

    def applies(self, past: Past) -> Tensor:
        """(n,) where it is read."""
        return past.number >= self.needs_event

    def weight(self, past: Past, memory: Memory) -> Tensor:
        """(n,) the multiple of its logarithm in log F.

        If `time_varying`, (t - m) / (t + m) at a time t since the last event and a mean gap m.
        """
        if not self.time_varying:
            return self.applies(past)
        elapsed = past.lags[:, 0]
        return self.applies(past) * (elapsed - memory.mean_gap) / (elapsed + memory.mean_gap)

    def source(self, past: Past, columns: int) -> Tensor:
        """(n, columns) the source whose curve is read at each column of `read`."""
        first = past.last.clamp(min=0) * (self.sources == "last")
        return first[:, None] + torch.arange(columns, device=first.device)

    def __reduce__(self) -> tuple[Callable[[str, int], "Part"], tuple[str, int]]:
        """It is pickled by name, as its `read` cannot be."""
        return _named, (self.name, self.rank)

    def by_type(self, sources: Literal["last", "each"], nodes: int, rank: int) -> "Part":
        return self._replace(name=f"{self.name}_by_type", sources=sources, nodes=nodes, rank=rank)


def _since(back: int) -> Part:
    def read(past: Past, _: Memory) -> Tensor:
        return past.lags[:, back - 1]

    if back == 1:
        return Part("since_last", "last", "time since the last event", read, "lag", 33, 16)
    label = f"time that holds the last {back} events"
    return Part(f"since_last_{back}", "last", label, read, "lag", 25, 10, span=back)


def _over_mean_gap(back: int) -> Part:
    def read(past: Past, memory: Memory) -> Tensor:
        elapsed, tiny = past.lags[:, 0], 1e-4 * memory.spans[0]  # Ties must give a finite ratio.
        return (elapsed + tiny) / ((past.lags[:, back] - elapsed) / back + tiny)

    label = f"this gap / the mean of the last {back}"
    return Part(f"pause_{back}", "last", label, read, "log", 25, 10)


def _finished_gap(back: int, past: Past, memory: Memory) -> Tensor:
    """The mean gap stands in for one that would lie before the window's first event."""
    gap = past.lags[:, back] - past.lags[:, back - 1]
    return gap.where(past.number > back, memory.mean_gap)


def _gap(back: int) -> Part:
    label = "time between the " + ("last two events" if back == 1 else "two events before the last")
    return Part(f"gap_{back}", "last", label, partial(_finished_gap, back), "lag", 7, 2)


def _over_gap(back: int) -> Part:
    def read(past: Past, memory: Memory) -> Tensor:
        tiny = 0.005 * memory.mean_gap
        return (past.lags[:, 0] + tiny) / (_finished_gap(back, past, memory) + tiny)

    label = "this gap / the " + ("last gap" if back == 1 else "gap before the last")
    return Part(f"gap_ratio_{back}", "last", label, read, "log", 17, 6)


def _typical_gap(back: int) -> Part:
    """The geometric mean of the remembered gaps that began with the type of an earlier event."""

    def read(past: Past, memory: Memory) -> Tensor:
        alike = past.types[:, 1:] == past.types[:, back - 1, None].clamp(min=0)
        logs = (past.lags.diff() / memory.mean_gap + 0.03).log()  # Ties must have a logarithm.
        return torch.exp((logs * alike).sum(1) / (alike.sum(1) + 2))  # Two mean gaps are a prior.

    name, which = ("pace", "this type") if back == 1 else ("pace_2", "the type before")
    return Part(name, "last", f"recent gaps after {which} / the mean gap", read, "log", 7, 2)


def _repeats(past: Past, memory: Memory) -> Tensor:
    """The earlier remembered events of the last event's type, over the number expected."""
    earlier, share = past.types[:, 1:], memory.rates[past.last.clamp(min=0)] * memory.mean_gap
    seen = (earlier == past.types[:, :1].clamp(min=0)).sum(1)
    return (1 + seen) / (1 + (earlier >= 0).sum(1) * share)


def _recent(index: int) -> list[Part]:
    def of_all(past: Past, memory: Memory) -> Tensor:
        return (1 + past.counts[..., index].sum(1)) / (1 + memory.usual[:, index].sum())

    def of_each(past: Past, memory: Memory) -> Tensor:
        return (1 + past.counts[..., index]) / (1 + memory.usual[:, index])

    def weight(past: Past, _: Memory) -> Tensor:
        return past.weight[:, index]

    span = MEMORIES[index]
    label = f"events over {span:g} mean gaps / usual"
    part = Part(f"recent_{span:g}", "recent", label, of_all, "log", 17, 7, span=max(span, 1))
    label = f"mean effect of the marks over {span:g} mean gaps"
    marks = part._replace(name=f"{part.name}_marks", label=label, read=weight)
    return [part, part.by_type("each", 9, 3)._replace(read=of_each), marks]


def _with_last_type(part: Part) -> list[Part]:
    """Its interactions with the last event's type, and with that and the time since."""
    varying = part._replace(name=f"{part.name}_tilt", time_varying=True)
    return [each.by_type("last", 7, 2) for each in (part, varying)]


def _age(past: Past, _: Memory) -> Tensor:
    return past.age


def _number(past: Past, _: Memory) -> Tensor:
    return past.number


BY_LAST_TYPE = _since(1).by_type("last", 33, 10)
_REPEATS = Part("repeats", "last", "recent events of this type / usual", _repeats, "log", 7, 2)
_NUMBER = Part("events_so_far", "start", "events so far", _number, "even", 33, 12, span=math.inf)
_INTERACTING = (_gap(1), _gap(2), _typical_gap(1), _typical_gap(2), _REPEATS, _NUMBER)
# Fine detail of the clock, which a smooth baseline misses. The types share out its rank.
FINE_CLOCK = Part("fine_clock", "clock", "time", None, "even", 193, 96)
TRIGGER_CLOCK = Part("trigger_clock", "clock", "time", None, "even", 49, 12)  # on that part alone
PARTS = {
    part.name: part
    for part in (
        _since(1),
        BY_LAST_TYPE,
        *map(_since, (2, 4, 8)),
        *map(_over_mean_gap, (3, 7)),
        *(_over_gap(back).by_type("last", 17, 6) for back in (1, 2)),
        *(part for index in range(len(MEMORIES)) for part in _recent(index)),
        Part("since_start", "start", "time since the start", _age, "lag", 33, 16, span=math.inf),
        _NUMBER,
        *(each for part in _INTERACTING for each in _with_last_type(part)),
        FINE_CLOCK,
        TRIGGER_CLOCK,
    )
}


def _named(name: str, rank: int) -> Part:
    return PARTS[name]._replace(rank=rank)


def most_functions(observations: Tensor) -> Tensor:
    """The basis functions that a curve may have, given so many independent observations."""
    return 1 + observations // _OBSERVATIONS_A_FUNCTION


def parts_for(
    kinds: tuple[str, ...], events: Tensor, *, types: int, marks: bool, clock: bool
) -> list[Part]:
    """The parts of these kinds that sequences of (S,) `events` can show, with ranks to suit.

    A sequence gives one independent observation of a curve for each `span` of events. With too many
    basis functions for those, a curve of something slow learns which day or week it is in training.
    """
    found = []
    for part in PARTS.values():
        observations = (events / part.span).clamp(min=1).sum().long()
        able = clock if part.kind == "clock" else bool(observations >= FEWEST_OBSERVATIONS)
        able &= (types > 1 or not part.sources) and (marks or not part.name.endswith("_marks"))
        if part.kind in kinds and able:
            rank = part.rank // types if part is FINE_CLOCK else part.rank
            found.append(part._replace(rank=min(rank, int(most_functions(observations)))))
    return found
