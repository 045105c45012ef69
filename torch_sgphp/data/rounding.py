"""Keep rounded times from posing as excitation: warn of them, and spread them out again."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
import torch

from torch_sgphp.data.arrays import sorting_order
from torch_sgphp.data.calendar import moment
from torch_sgphp.data.clock import periodic_clock
from torch_sgphp.data.durations import spoken_length
from torch_sgphp.data.notes import announce, counted
from torch_sgphp.data.place_rounding import spread_places
from torch_sgphp.data.resolution import (
    Rounding,
    blurred_heaps,
    find_rounding,
    is_multiple,
    rounding_of_gaps,
    uneven_step,
)
from torch_sgphp.data.sequences import EventSequences, order_ties
from torch_sgphp.data.units import SECONDS

_SAMPLE = 4096
_PLACEHOLDERS = {"00:00": 0, "00:01": 60, "12:00": 43200, "23:59": 86340}  # Seconds into the day.


def deround(data: EventSequences, *, seed: int = 0) -> EventSequences:
    """Spread rounded times and places over the intervals and areas that they stand for.

    Finds the clock's resolution and any heaping on round values, draws each event's rounding
    width from its posterior, and moves the event uniformly within that width and inside its
    window. The result depends on the seed but not on the order of the input's rows. Times that
    are fine enough already come back as they are. Excitation shorter than the rounding is lost.

    Places on a grid are spread over their cells. Where they repeat, as geocoded addresses do,
    they are spread about as far as the neighbouring places. Fine ones stay as they are.
    """
    spread = spread_places(spread_times(data, seed), seed)
    announce(spread.notes[len(data.notes) :])
    return spread


def time_resolution(data: EventSequences) -> float:
    """The tick of the clock that a sample of the times lie on, or 0 if they are continuous."""
    return _Sample.of(data, _SAMPLE).best_rounding(_second(data))[0].resolution


def rounding_warning(data: EventSequences, lags: np.ndarray | None = None) -> str | None:
    """A warning if a sample of the times is heaped or tied, or else None.

    Args:
        lags: the trigger's nodes. Where they lie much closer than the clock's ticks, it can put a
            spike on a tick, even if no times are tied.
    """
    if data.num_events < 30:
        return None
    sample = _Sample.of(data, _SAMPLE)
    rounding, _ = sample.best_rounding(_second(data))
    tied, adjacent = sample.share_within(0.0), sample.share_within(1.5 * rounding.resolution)
    crowded = rounding.resolution > 0 and (tied >= 0.05 or adjacent >= 0.25)
    lags = np.zeros(1) if lags is None else lags
    resolved = lags[1:][np.diff(lags) < rounding.resolution / 2]
    spiked = len(resolved) and sample.share_within(resolved[-1]) >= 0.01
    if crowded or ((spiked or rounding.heaped >= 0.1) and sample.matters(rounding)):
        return (
            f"{_describe(rounding, tied, data)} Rounding can pose as excitation, or hide it: "
            "spread the times with deround before fitting."
        )
    return sample.other_fault(rounding, data.unit)


def spread_times(data: EventSequences, seed: int, *, open_end: bool = False) -> EventSequences:
    """Spread the times as `deround` does, and add to the notes without warning.

    Args:
        open_end: the windows end with their last date, and go on if that stands for more days.
    """
    check_seed(seed)
    if data.num_events == 0:
        return data
    rng, device, data = np.random.default_rng(seed), data.device, data.to("cpu")
    events, second = _Sample.of(data), _second(data)
    if data.timezone is not None:
        events.readings = [_wall_clock(data)]
    placeholders = _find_placeholders(events.readings[0], second)
    for found in placeholders:
        events.informative &= ~found.events
    rounding, readings = events.best_rounding(second)
    tied, notes = events.share_within(0.0), list[str]()
    steps = uneven_step(readings, rounding.resolution) if tied >= 0.2 else None
    if steps is not None:
        rounding, placeholders = Rounding(float(np.median(steps)), np.ones(1), np.ones(1)), []
    coarse = events.matters(rounding)
    if not (coarse or placeholders):
        if note := _Sample.of(data, _SAMPLE).other_fault(rounding, data.unit):
            notes.append(note)
        return dataclasses.replace(data, notes=(*data.notes, *notes)).to(device)

    times, index = data.times.numpy(), data.sequence_index.numpy()
    start, end = data.start.numpy()[index], data.end.numpy()[index]
    chosen = rounding.draw_widths(readings, rng)
    width = np.where(
        chosen == 0, rounding.resolution if steps is None else steps, rounding.widths[chosen]
    )
    # A clock shows the tick that has begun, while people round to the nearest value.
    truncates = second is not None or ((times == start).sum() >= 3 and not (times == end).any())
    low = times - np.where((chosen == 0) & truncates, 0.0, width / 2)
    if coarse:
        notes.append(
            f"{_describe(rounding, tied, data)} Each was spread at random over the interval it "
            f"stands for (seed {seed}), so excitation shorter than that is lost."
        )
    for found in placeholders:
        unknown = found.events & (rng.random(len(times)) < found.share)
        low[unknown], width[unknown] = times[unknown] - found.offset, found.day
        notes.append(f"{found.note} The excess was spread over its days; consider excluding it.")
    if open_end and second is not None and rounding.resolution > 1.5 * 86400 * second:
        data = dataclasses.replace(data, end=data.end.clamp(min=(low + width).max()))
        end = data.end.numpy()[index]
        notes.append(
            f"The window goes on to the end of the last step, {moment(data, -1, end[-1])}."
        )
    if rounding.resolution > 0.99 * (end - start).max():  # One step is a whole window.
        low = start
    high = np.minimum(low + width, end)
    low = np.maximum(np.where(low >= high, high - width, low), start)
    moved = (low + rng.random(len(times)) * (high - low)).clip(start, end)

    return _with_times(dataclasses.replace(data, notes=(*data.notes, *notes)), moved).to(device)


def check_seed(seed: int) -> None:
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"seed must be a whole number from 0 up, got {seed!r}")


def _with_times(data: EventSequences, times: np.ndarray) -> EventSequences:
    """The events at new times, sorted again."""
    # Tied events take their new times in an order that does not depend on that of their rows.
    moved = dataclasses.replace(order_ties(data), times=torch.from_numpy(times))
    if (order := sorting_order(times, data.offsets.numpy())) is not None:
        moved = dataclasses.replace(moved, **moved.events_at(torch.from_numpy(order)))
    if data.skips_first and data.cut is not None:
        # Where `between` has dropped the first event since, the cut is only a time.
        at_first = data.cut == data.scored_from("first").scored_start
        cut = moved.scored_from("first").scored_start.where(at_first, data.cut)
        moved = dataclasses.replace(moved, cut=cut)
    return moved


def rounding_notes(data: EventSequences) -> list[str]:
    """The notes on rounding, for times that are kept as they were written."""
    second = _second(data)
    found = [] if second is None else _find_placeholders(_wall_clock(data), second)
    warning = rounding_warning(data)
    return ([warning] if warning else []) + [placeholder.note for placeholder in found]


@dataclasses.dataclass
class _Sample:
    """Some events' clock readings and gaps, from which to detect rounding."""

    readings: list[np.ndarray]  # One (n,) array for each zero that the clock may count from.
    gaps: np.ndarray  # (n,) since the event before; infinite for the first of a sequence.
    informative: np.ndarray  # (n,) false where a time is round for some other reason.

    @classmethod
    def of(cls, data: EventSequences, most: int | None = None) -> _Sample:
        """All events, or `most` of them in runs that are evenly spaced through the data."""
        if most is None or data.num_events <= most:
            picked = torch.arange(data.num_events, device=data.device)
        else:
            run = most // 16
            firsts = torch.arange(16, device=data.device) * (data.num_events - run) // 15
            picked = (firsts[:, None] + torch.arange(run, device=data.device)).reshape(-1)
        index = torch.searchsorted(data.offsets, picked, right=True) - 1
        times, first = data.times[picked], picked == data.offsets[index]
        gaps = (times - data.times[picked - 1]).masked_fill(first, torch.inf)
        readings = [times + data.phase[index]]
        if data.epoch is None and data.origin[index].any():
            readings.append(times - data.origin[index])
        opens = first & (times == data.start[index])  # Many sets count from the first event.
        return cls([r.cpu().numpy() for r in readings], gaps.cpu().numpy(), ~opens.cpu().numpy())

    def best_rounding(self, second: float | None) -> tuple[Rounding, np.ndarray]:
        """The rounding that explains the most, and every event's reading on its clock."""
        fits = [(find_rounding(each[self.informative], second), each) for each in self.readings]
        rounding, readings = max(fits, key=lambda fit: (fit[0].gain, fit[0].resolution))
        if not (rounding.resolution or rounding.heaped):  # Each sequence may have its own ticks.
            rounding = rounding_of_gaps(self.gaps[np.isfinite(self.gaps)])
        return rounding, readings

    def matters(self, rounding: Rounding) -> bool:
        """Whether the widest step is large enough, beside the gaps, to affect a fit."""
        step = rounding.widths[-1] if rounding.heaped else rounding.resolution
        return step > 0 and (self.share_within(step) >= 0.01 or self.share_within(50 * step) > 0.5)

    def other_fault(self, rounding: Rounding, unit: str | None) -> str | None:
        """A warning of ties or jittered heaps, which `deround` cannot spread, or else None."""
        if (tied := self.share_within(0.0)) >= 0.05:
            return (
                f"{tied:.0%} of events are tied with an earlier one, on no grid that deround "
                "could find. Tied events do not excite each other: look for repeated rows."
            )
        readings = self.readings[-1][self.informative]
        for tick in (1.0, 60.0, 1 / 60) if unit is None else (60 / SECONDS[unit],):
            if tick > 10 * rounding.resolution and blurred_heaps(readings, tick):
                return (
                    f"Times heap within {tick:.4g} of the multiples of {5 * tick:.4g}, as rounded "
                    "times do after a little jitter. That can pose as excitation: give deround "
                    "the times as they were recorded."
                )
        return None

    def share_within(self, lag: float) -> float:
        """The share of events that come at most `lag` after the one before."""
        return float((self.gaps <= lag * (1 + 1e-3)).mean())


@dataclasses.dataclass
class _Placeholder:
    """A time of day that was written where the real one was unknown."""

    events: np.ndarray  # (N,) true at the events that have it.
    share: float  # Of those, the share beyond what the neighbouring hours lead one to expect.
    offset: float  # From midnight.
    day: float
    note: str


def _find_placeholders(readings: np.ndarray, second: float | None) -> list[_Placeholder]:
    if second is None:
        return []
    day, found = 86400 * second, []

    def at(seconds: float) -> np.ndarray:
        return is_multiple(readings - seconds * second, day, 1e-4 * second)

    for name, seconds in _PLACEHOLDERS.items():
        events = at(seconds)
        count = int(events.sum())
        if count < max(20, 0.01 * len(readings)) or count == len(readings):
            continue
        usual = max(at(seconds - 3600).sum(), at(seconds + 3600).sum())
        if count > 2.5 * usual + 4 * np.sqrt(usual):
            note = (
                f"{counted(count, 'event')} ({count / len(readings):.0%}) are at exactly {name}, "
                f"against at most {usual:,} an hour earlier or later: it looks like a placeholder "
                "for an unknown time."
            )
            found.append(_Placeholder(events, 1 - usual / count, seconds * second, day, note))
    return found


def _second(data: EventSequences) -> float | None:
    """One second in the data's unit, if its times are dates."""
    return None if data.epoch is None or data.unit is None else 1 / SECONDS[data.unit]


def _wall_clock(data: EventSequences) -> np.ndarray:
    """(N,) `times + phase`, corrected for any change of the clocks since t = 0."""
    clock = periodic_clock(data, 86400 * (_second(data) or 1), data.end)
    return clock.read(data.sequence_index, data.times).numpy()


def _describe(rounding: Rounding, tied: float, data: EventSequences) -> str:
    size = functools.partial(spoken_length, unit=data.unit)
    facts = [f"are rounded to steps of {size(rounding.resolution)}"] if rounding.resolution else []
    if rounding.heaped:
        heaps = zip(rounding.widths[1:], rounding.shares[1:], strict=True)
        sizes = ", ".join(f"{size(width)} ({share:.0%})" for width, share in heaps)
        facts.append(f"heap on multiples of {sizes}")
    ties = f"; {tied:.0%} are tied with an earlier event" if tied >= 0.005 else ""
    return f"Times {' and '.join(facts)}{ties}."
