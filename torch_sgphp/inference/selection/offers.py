"""What the data allows: clocks for the baseline, supports, marks and covariates."""

import math

import torch

from torch_sgphp.data.clock import window_ends
from torch_sgphp.data.durations import YEAR
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.data.units import SECONDS
from torch_sgphp.nn.likelihood.design import depths

_DAY = SECONDS["day"]
_CYCLES = (_DAY, 7 * _DAY, YEAR)
_FEWEST_CYCLES = 3
_MOST_PAIRS = 5e8
_RAGGED_ROOM = 1.1  # of the longest window, where a later one may well be longer
_MOST_BINS, _PADDING, _BAND = 1 << 18, 8, 64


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


def periods(train: EventSequences) -> list[float]:
    """The calendar's that the data sees a few times, or else the strongest of its own."""
    time = float((train.end - train.scored_start).sum())
    if train.epoch is None or train.unit is None:
        return [] if (found := strongest_period(train)) is None else [found]
    longest, cycles = (
        float((train.end - train.start).max()),
        (c / SECONDS[train.unit] for c in _CYCLES),
    )
    # A sequence of just one cycle has its window for that.
    return [c for c in cycles if time >= _FEWEST_CYCLES * c and abs(longest / c - 1) > 0.05]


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
    depth = depths(train.times - train.start[sequence], sequence, support)
    return bool(depth[train.scored].sum() <= _MOST_PAIRS)


def covariates(train: EventSequences) -> list[str]:
    """Those that the data was given, and the calendar's of which it sees each value twice."""
    if train.epoch is None or train.unit is None:
        return list(train.covariates)
    seconds = SECONDS[train.unit]
    span = (train.epoch + train.end * seconds).max() - (train.epoch + train.start * seconds).min()
    calendar = [
        n for n, cycle in (("weekday", _CYCLES[1]), ("month", _CYCLES[2])) if span >= 2 * cycle
    ]
    return list(dict.fromkeys([*train.covariates, *calendar]))
