"""What the data allows: clocks for the baseline, covariates, supports and spells."""

import math
from typing import Any, NamedTuple

import torch

from torch_sgphp.data.clock import window_ends
from torch_sgphp.data.covariates import stretches
from torch_sgphp.data.durations import YEAR
from torch_sgphp.data.rounding import time_resolution
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.data.units import SECONDS
from torch_sgphp.nn.feedback.parts import FINE_CLOCK
from torch_sgphp.nn.likelihood.conditional import ConditionalIntensity
from torch_sgphp.nn.likelihood.design import count_parents
from torch_sgphp.nn.model import SGPHP

WEEKLY = ("weekend", "weekday")  # the covariates that a weekly clock makes needless
_DAY, _WEEK = SECONDS["day"], SECONDS["week"]
_FEWEST_CYCLES = 3
_MOST_PAIRS = 5e8
_RAGGED_ROOM = 1.1  # of the longest window, where a later one may well be longer
_MOST_BINS, _PADDING, _BAND = 1 << 18, 8, 64
_TICKS_A_FLOOR = 8
_DETAILED = 1.15  # the fine clock's highest value over its lowest, from which it counts as real
_GAPS_A_SPELL = 4  # What wanders within a spell is left to the trigger.
_SPELLS_A_DURATION = 8  # So 8 to 16 remain, about the 10 that the prior of the duration expects.


class Clocks(NamedTuple):
    """The clocks that a baseline may have."""

    choices: list[dict[str, Any]]  # as arguments of `SGPHP`; a search begins with the first
    week: float | None = None


def has_clock(arguments: dict[str, Any]) -> bool:
    constant = arguments.get("baseline") == "constant"
    return constant or bool(arguments.get("window") or arguments.get("period"))


def clocks(train: EventSequences, fixed: dict[str, Any], window: float | None) -> Clocks:
    """A `window`, a constant and the data's periods, unless `fixed` has a clock."""
    if has_clock(fixed):
        return Clocks([{}])
    found: list[dict[str, Any]] = [] if window is None else [{"window": window}]
    found += [{"baseline": "constant"}] if "baseline" not in fixed else []
    week = None
    if train.epoch is None or train.unit is None:
        found += [{"period": period}] if (period := strongest_period(train)) else []
    else:
        day, week, year = (_period(train, x / SECONDS[train.unit]) for x in (_DAY, _WEEK, YEAR))
        found += [{"period": period} for period in (day, year) if period]
    if not found:
        raise ValueError("a baseline's GP needs a window or a period for such data: give one")
    return Clocks(found, week)


def rounded(value: float, digits: int = 3, *, up: bool = False) -> float:
    """Short enough to be typed as a flag, and on the side of `value` that is asked for."""
    step = 10.0 ** (math.floor(math.log10(value)) + 1 - digits)
    count = math.ceil(value / step - 1e-9) if up else math.floor(value / step + 1e-9)
    return float(f"{count * step:.{digits}g}")


def continues(train: EventSequences, held_out: list[EventSequences]) -> bool:
    """Whether some held-out time lies wholly past the part of the clock that training sees."""
    seen = float((train.end - train.origin).max())
    return any(((part.scored_start - part.origin) >= seen * (1 - 1e-9)).any() for part in held_out)


def window(train: EventSequences, held_out: list[EventSequences]) -> float | None:
    """One that holds all parts, unless some of them lie past all that training sees."""
    if continues(train, held_out):
        return None
    ends = torch.cat([window_ends(part).cpu() for part in (train, *held_out)])
    ragged = ends.median() < 0.9 * ends.max()
    return rounded(float(ends.max()) * (_RAGGED_ROOM if ragged else 1), 6, up=True)


def _period(train: EventSequences, cycle: float) -> float | None:
    """`cycle`, if the data sees it a few times. A sequence of just one has its window for that."""
    time, longest = (train.end - train.scored_start).sum(), (train.end - train.start).max()
    return cycle if time >= _FEWEST_CYCLES * cycle and abs(longest / cycle - 1) > 0.05 else None


def strongest_period(train: EventSequences) -> float | None:
    """The highest peak of the periodogram, if it stands out from the frequencies around it."""
    clock = (train.times + train.phase[train.sequence_index])[train.scored].cpu()
    clock = clock - clock.min()
    if not (span := float(clock.max())) or len(clock) < _BAND:
        return None
    bins = min(_MOST_BINS, _BAND * math.ceil(2 * len(clock) / len(train) / _BAND))
    counts = (clock * (2 * bins / span)).long().clamp(max=2 * bins - 1).bincount().double()
    power = torch.fft.rfft(counts - counts.mean(), 2 * bins * _PADDING)[:-1].abs().square()
    noise = power.view(-1, _BAND * _PADDING).median(1).values.repeat_interleave(_BAND * _PADDING)
    power[: _FEWEST_CYCLES * _PADDING] = 0
    peak = int((power * (power > 3 * math.log(bins) * noise)).argmax())
    if not peak:
        return None
    fine = (peak + torch.linspace(-1, 1, 41, dtype=clock.dtype, device="cpu")) / _PADDING / span
    heights = torch.stack(
        [(2j * math.pi * frequency * clock).exp().sum().abs() for frequency in fine]
    )
    return rounded(1 / float(fine[heights.argmax()]), 6)


def affordable(train: EventSequences, support: float) -> bool:
    """Whether a search should try a support that links so many pairs."""
    sequence = train.sequence_index
    depth = count_parents(train.times - train.start[sequence], sequence, support)
    return bool(depth[train.scored].sum() <= _MOST_PAIRS)


def calendar(train: EventSequences) -> list[str]:
    """The calendar's covariates whose cycle the data spans twice, and that vary within it."""
    if train.epoch is None or train.unit is None:
        return []
    seconds = SECONDS[train.unit]
    span = (train.epoch + train.end * seconds).max() - (train.epoch + train.start * seconds).min()
    cycles = dict.fromkeys(WEEKLY, _WEEK) | {"season": YEAR, "month": YEAR}
    names = [n for n, cycle in cycles.items() if span >= 2 * cycle and n not in train.covariates]
    found = stretches(train, names, train.scored_start, train.end)
    return [name for name in names if len(found.values[name][found.end > found.start].unique()) > 1]


def has_fine_clock(fitted: SGPHP) -> bool:
    """Whether its feedback found detail in the clock that the baseline had missed."""
    if FINE_CLOCK.name not in fitted.effects:
        return False
    values = fitted.effects[FINE_CLOCK.name].values
    return bool(values.max() > _DETAILED * values.min())


def mean_gap(data: EventSequences) -> float:
    return float((data.end - data.scored_start).sum()) / data.num_scored


def lowest_floor(data: EventSequences) -> float:
    """The lowest floor that keeps a logarithmic axis's nodes a tick of the clock apart."""
    return _TICKS_A_FLOOR * time_resolution(data)


def shortest_spell(data: EventSequences, types: int) -> float:
    return _GAPS_A_SPELL * types * mean_gap(data)


def level_gain(fitted: ConditionalIntensity) -> float:
    """The nats by which its events are likelier than with the latent level held at 1."""
    if (level := fitted.filter) is None:
        return 0.0
    steady = torch.add(level.background, level.triggered).log().sum()
    steady -= fitted.components.by_sequence().sum()
    return float(level.log_evidence(fitted.data).sum() - steady)


def coarsened(fitted: SGPHP, length: float | None = None) -> float | None:
    """The spells' length, or `length`, doubled for as long as they still follow the level."""
    if fitted.wandering is None or (length := length or fitted.spells) is None:
        return None
    spare = float(fitted.wandering.duration.min()) / _SPELLS_A_DURATION / length
    return length * 2 ** max(0, math.floor(math.log2(spare)))
