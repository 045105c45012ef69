"""`--auto`: from the settings that were given to a search, and from its winner back to settings."""

import re
from typing import Any

import numpy as np

from torch_sgphp.data.covariates import CALENDAR, SMOOTH
from torch_sgphp.data.frames import dates, on_host
from torch_sgphp.data.notes import listed
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.selection.result import CHOSEN
from torch_sgphp.nn.feedback.parts import KINDS
from torch_sgphp.runner.config.effects import Covariates
from torch_sgphp.runner.config.modelling import Modelling
from torch_sgphp.runner.config.splitting import Data, Split
from torch_sgphp.runner.flags import EffectFlags, FittingFlags, PriorFlags
from torch_sgphp.runner.output import console

_MOST_COLUMNS, _MOST_LABELS = 8, 12
_IN_ORDER = 0.95  # A column with this share of its steps one way is a time or a row number.
_TIME_NAME = re.compile(  # as `header_key` spells it
    r"(event|local|utc)?(year|month|week|weekday|day|date|hour|minute|second|(date)?time(stamp)?)"
    r"(of(day|week|month|year)|since(start|lastevent)|utc|local)?"
)


def fixed(config: Any, split: Split) -> dict[str, Any]:
    """The arguments that `select` must hold fixed, since the user gave them."""
    assert isinstance(config, Modelling) and isinstance(config, FittingFlags)
    given = {"feedback" if key == "feedback_only" else key for key in config.model_fields_set}
    arguments = config.arguments(split)
    free = {key for key in CHOSEN if key not in given} | {"baseline"}
    by_hand = [key for key, usual in PriorFlags() if getattr(config, key) != usual]
    if config.baseline or any(key.startswith("baseline") for key in by_hand):
        free.remove("baseline")
    free |= {key for key in ("support", "window", "period") if arguments[key] in (None, "auto")}
    return {k: v for k, v in arguments.items() if k not in free} | config.values_of(FittingFlags)


def winner_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """The changes to a command's settings that make it fit the winner of a search."""
    changes = {key: settings.get(key, Modelling.model_fields[key].default) for key in CHOSEN}
    changes |= {key: list(changes[key] or ()) or None for key in EffectFlags.model_fields}
    changes["baseline"] = "constant" if changes["baseline"] == "constant" else None
    if changes["spells"] is False:
        changes["spells"] = "none"
    if "space" in settings:
        changes["space"] = settings["space"]
    kinds = KINDS if changes["feedback"] is True else changes["feedback"] or ()
    changes |= {"feedback": kinds == KINDS, "feedback_only": list(kinds * (kinds != KINDS))}
    if set(changes["covariates"] or ()) <= set(CALENDAR) - set(SMOOTH):  # No file gives these.
        changes |= {
            key: value for key, value in Covariates() if key not in EffectFlags.model_fields
        }
    return changes | {"auto": False}


def left_open(config: Any, earlier: Any) -> dict[str, Any]:
    """The values that an `earlier` search chose for the flags that are set to "auto"."""
    keys = [key for key in CHOSEN if getattr(config, key) == "auto"]
    if not earlier.covariate_files:  # It kept none of their columns.
        keys += Covariates.model_fields.keys() - EffectFlags.model_fields.keys()
    return {key: getattr(earlier, key) for key in keys} | {"auto": False}


def candidate_marks(config: Data) -> list[str]:
    """The columns that no setting names, with a number or one of a few labels in every row."""
    from torch_sgphp.data.columns.labels import filter_rows  # These import pandas.
    from torch_sgphp.data.columns.places import place_columns
    from torch_sgphp.data.columns.time_columns import find_time
    from torch_sgphp.data.columns.values import read_values
    from torch_sgphp.data.files.sources import load_table
    from torch_sgphp.data.files.table import Reading, header_key

    keys = ("encoding", "decimal", "separator", "sheet", "skip_bad_rows")
    reading = Reading(time=config.time or [], **{key: getattr(config, key) for key in keys})
    files = (*config.files, *config.validation_files, *config.test_files)
    table = load_table([path.expanduser() for path in files], reading)
    named = [config.sequence, config.types, config.counts, config.start, config.end, "split"]
    named += [*find_time(table), *place_columns(table, config.place)[0]]
    for option in ("where", "exclude"):
        filter_rows(table, option, rules := getattr(config, option))
        named += rules or ()
    taken, found, incomplete = {header_key(name) for name in named}, list[str](), list[str]()
    for column in table.columns:
        if header_key(column) in taken or _TIME_NAME.fullmatch(header_key(column)):
            continue
        try:
            values, _, labels = read_values(table, column)
        except ValueError:
            continue
        if (
            len(labels or ()) <= _MOST_LABELS
            and (known := np.isfinite(values[table.is_event])).any()
        ):
            (found if known.all() else incomplete).append(column)
    if found:
        train = config.model_copy(update={"marks": found, "deround": False}).load_quietly().train
        found = [x for x in found if not (_follows_time(train, x) or _follows_calendar(train, x))]
    if incomplete:
        console.note(
            f"not trying {listed(incomplete, 8)} as marks: some rows have no readable value"
        )
    if rest := found[_MOST_COLUMNS:]:
        console.note(f"not trying {listed(rest, 8)} as marks, as {_MOST_COLUMNS} are the most")
    return found[:_MOST_COLUMNS]


def _follows_calendar(data: EventSequences, mark: str) -> bool:
    """Whether one part of the date settles a mark, as it does a weekday or a shift."""
    if data.epoch is None:
        return False
    at, values = dates(data, data.sequence_index, data.times), on_host(data.marks[mark])
    differ = 1 - np.square(np.unique(values, return_counts=True)[1] / len(values)).sum()
    for part in (at.minute, at.hour * 60 + at.minute, at.day_of_week, at.day, at.month):
        _, first, inverse = np.unique(part, return_index=True, return_inverse=True)
        if (values == values[first][inverse]).all() and (len(values) - len(first)) * differ > 10:
            return True  # By chance, over ten would differ.
    return False


def _follows_time(data: EventSequences, mark: str) -> bool:
    """Whether a mark is monotone within each sequence, as a time or a row number is.

    Events at one time count by their midrange, since they stand in no order.
    """
    sequence, times = on_host(data.sequence_index), on_host(data.times)
    firsts = np.flatnonzero(
        (np.diff(times, prepend=np.nan) != 0) | (np.diff(sequence, prepend=-1) != 0)
    )
    values = on_host(data.marks[mark])
    middles = (np.minimum.reduceat(values, firsts) + np.maximum.reduceat(values, firsts)) / 2
    steps = np.sign(np.diff(middles)[np.diff(sequence[firsts]) == 0])
    return not steps.any() or abs(steps[steps != 0].mean()) > 2 * _IN_ORDER - 1
