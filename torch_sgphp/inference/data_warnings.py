"""Warn, before a fit, of ways in which the training data does not suit the model."""

import math

from torch_sgphp.data.calendar import moment
from torch_sgphp.data.emptiness import DECISIVE_COUNT, empty_stretches
from torch_sgphp.data.frames import on_host
from torch_sgphp.data.notes import counted
from torch_sgphp.data.place_rounding import place_rounding_warning
from torch_sgphp.data.rhythm import daily_amplitude, weekday_contrast, weekend_contrast
from torch_sgphp.data.rounding import rounding_warning
from torch_sgphp.data.sequences import EventSequences, count_types
from torch_sgphp.data.units import SECONDS
from torch_sgphp.nn.effects.calendar_axes import SeasonAxis
from torch_sgphp.nn.model import SGPHP

_MOST_DAYS = 15  # in a baseline that can follow each of them


def data_warnings(model: SGPHP, data: EventSequences, windows: EventSequences) -> list[str]:
    """All warnings, once the axes are set. `windows` are all sequences, if `data` is a sample."""
    support = model.layout.trigger.length
    notes = [note] if (note := rounding_warning(data, on_host(model.trigger.grid))) else []
    notes += [note] if model.space and (note := place_rounding_warning(data)) else []
    notes += _empty_windows(model, data) + _missed_rhythms(model, data)
    if support > (longest := float((windows.end - windows.start).max())) * (1 + 1e-6):
        notes.append(
            f"support={support:g} is longer than any sequence ({longest:g}), so the trigger past "
            "that lag, and with it the branching ratio, is only the prior's: shorten the support"
        )
    notes += _unseen(model, windows)
    if model.num_types is None and data.types is not None and data.types.any():
        notes.append(
            "the data has event types, which are fitted as one: "
            f"num_types={count_types(data)} keeps them apart"
        )
    return notes


def _unseen(model: SGPHP, data: EventSequences) -> list[str]:
    """Warn of the parts of the window, the year and the holidays that the data lacks."""
    notes, axis = [], model.baseline.axis
    seen = float(model.layout.clock(data).until(data.end).max())
    if not axis.repeats and seen < 0.9 * axis.length:
        notes.append(f"no sequence goes past {seen:g}, so the baseline after that is only a guess")
    elif (
        not axis.repeats
        and seen * (1 + 1e-6) < float((data.end - data.origin).max()) <= axis.length
    ):
        notes.append(
            f"the baseline follows the wall clock, on which no sequence goes past {seen:g}, so a "
            f"forecast that repeats window={axis.length:g} would run late: give window={seen:g}"
        )
    if any(isinstance(e.axis, SeasonAxis) and not e.usage.all() for e in model.effects.values()):
        notes.append("the data lacks part of the year, so the season there is only a guess")
    if model.settings.holidays and not model.effects["holidays"].usage.all():
        lacking = "other day" if model.effects["holidays"].usage[1] else "holiday"
        notes.append(f"the data has no {lacking}, so the effect of holidays is only a guess")
    return notes


def _missed_rhythms(model: SGPHP, data: EventSequences) -> list[str]:
    """Warn of a daily or a weekly rhythm, where the model cannot follow it."""
    given = model.settings
    if data.epoch is None or data.unit is None or set(given.covariates) & set(data.covariates):
        return []
    days = model.baseline.axis.length * SECONDS[data.unit] / SECONDS["day"]
    notes, follows_days = [], given.baseline != "constant" and days <= _MOST_DAYS
    if not follows_days and daily_amplitude(data):
        slow = ', with covariates="trend" or "season" for slow changes'
        slow *= given.baseline != "constant"
        notes.append(
            "the events have a daily rhythm that this baseline cannot follow, so it passes for "
            f'excitation: try period="1d" as the baseline\'s clock{slow}'
        )
    if (follows_days and round(days) >= 7) or model.batch_shape:
        return notes
    has_weekend = "weekend" in given.covariates
    if other_hours := not has_weekend and bool(weekend_contrast(data)):
        notes.append(
            "weekends have other hours than the rest of the week, which forecasts will miss, and "
            'which can pass for excitation: try covariates="weekend"'
        )
    if "weekday" not in given.covariates and (
        swing := weekday_contrast(data, but_for_weekends=has_weekend or other_hours)
    ):
        notes.append(
            f"the quietest weekday has {swing:.0%} fewer events than the busiest, which forecasts "
            'will miss, and which can pass for excitation: try covariates="weekday"'
        )
    return notes


def _empty_windows(model: SGPHP, data: EventSequences) -> list[str]:
    """Warn of stretches that are far emptier than the data, or the baseline, can explain."""
    if model.levels or model.spells or model.batch_shape:
        return []
    data = data.to("cpu")
    data = data if data.cut is None else data.between(low=data.scored_start)
    cycle, time = model.period or model.window or math.inf, float((data.end - data.start).sum())
    repeats = time > 1.5 * cycle and model.settings.baseline != "constant"
    found = empty_stretches(
        data, model.layout.zero(data).numpy() if repeats else None, model.period or math.inf
    )
    if not (found := [stretch for stretch in found if stretch.expected > DECISIVE_COUNT]):
        return []
    worst = max(found, key=lambda stretch: stretch.expected)
    ends = " to ".join(moment(data, *end).removeprefix("at ") for end in (worst[:2], worst[2:4]))
    more = f", nor in {counted(len(found) - 1, 'more stretch')}" if found[1:] else ""
    return [
        f"there are no events from {ends}{more}, where about {worst.expected:,.0f} were due, and "
        "an empty stretch passes for excitation: check each window's start and end, or take out "
        "what was not observed, with unobserved= or data.without"
    ]
