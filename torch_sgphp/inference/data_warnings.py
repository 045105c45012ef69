"""What the training data shows to be amiss for a model, before it is fitted."""

import math

from torch_sgphp.data.calendar import moment
from torch_sgphp.data.covariates import CALENDAR
from torch_sgphp.data.emptiness import SURE, empty_stretches
from torch_sgphp.data.frames import on_host
from torch_sgphp.data.notes import counted
from torch_sgphp.data.place_rounding import place_rounding_warning
from torch_sgphp.data.rhythm import daily_swing, weekly_swing
from torch_sgphp.data.rounding import rounding_warning
from torch_sgphp.data.sequences import EventSequences, count_types
from torch_sgphp.data.units import SECONDS
from torch_sgphp.nn.model import SGPHP

_MOST_DAYS = 15  # in a baseline that can follow each of them


def data_warnings(model: SGPHP, data: EventSequences) -> list[str]:
    """For a model whose axes are settled."""
    support = model.layout.trigger.length
    notes = [note] if (note := rounding_warning(data, on_host(model.trigger.grid))) else []
    notes += [note] if model.space and (note := place_rounding_warning(data)) else []
    notes += _empty_windows(model, data) + _missed_rhythms(model, data)
    if support > (longest := float((data.end - data.start).max())) * (1 + 1e-6):
        notes.append(
            f"support={support:g} is longer than any sequence ({longest:g}), so the trigger past "
            "that lag, and with it the branching ratio, is only the prior's: shorten the support"
        )
    seen = float((data.end - data.origin).max())
    if not model.baseline.axis.repeats and seen < 0.9 * model.baseline.axis.length:
        notes.append(f"no sequence goes past {seen:g}, so the baseline after that is only a guess")
    if model.num_types is None and data.types is not None and data.types.any():
        notes.append(
            "the data has event types, which are fitted as one: "
            f"num_types={count_types(data)} keeps them apart"
        )
    return notes


def _missed_rhythms(model: SGPHP, data: EventSequences) -> list[str]:
    """A word on a daily or a weekly rhythm, where the baseline cannot follow it."""
    given = model.settings
    if data.epoch is None or data.unit is None or set(given.covariates) - set(CALENDAR):
        return []
    days = model.baseline.axis.length * SECONDS[data.unit] / SECONDS["day"]
    notes, follows_days = [], given.baseline != "constant" and days <= _MOST_DAYS
    if not follows_days and daily_swing(data):
        notes.append(
            "the events have a daily rhythm that this baseline cannot follow, so it passes for "
            'excitation: try period="1d" as the baseline\'s clock'
        )
    follows_weeks = (follows_days and round(days) >= 7) or "weekday" in given.covariates
    if not follows_weeks and not model.batch_shape and (swing := weekly_swing(data)):
        notes.append(
            f"the quietest weekday has {swing:.0%} fewer events than the busiest, which forecasts "
            'will miss, and which can pass for excitation: try covariates="weekday"'
        )
    return notes


def _empty_windows(model: SGPHP, data: EventSequences) -> list[str]:
    """A word on stretches that are far emptier than the data, or the baseline, can explain."""
    if model.levels or model.spells or model.batch_shape:
        return []
    data = data.to("cpu")
    data = data if data.cut is None else data.between(low=data.scored_start)
    cycle, time = model.period or model.window or math.inf, float((data.end - data.start).sum())
    repeats = time > 1.5 * cycle and model.settings.baseline != "constant"
    found = empty_stretches(
        data, model.layout.zero(data).numpy() if repeats else None, model.period or math.inf
    )
    if not (found := [stretch for stretch in found if stretch.expected > SURE]):
        return []
    worst = max(found, key=lambda stretch: stretch.expected)
    ends = " to ".join(moment(data, *end).removeprefix("at ") for end in (worst[:2], worst[2:4]))
    more = f", nor in {counted(len(found) - 1, 'more stretch')}" if found[1:] else ""
    return [
        f"there are no events from {ends}{more}, where about {worst.expected:,.0f} were due, and "
        "an empty stretch passes for excitation: check each window's start and end, or take out "
        "what was not observed, with unobserved= or data.without"
    ]
