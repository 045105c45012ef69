"""Tables that list single days, such as holidays, and how to tell them from tables of changes."""

from pathlib import Path

import numpy as np

from torch_sgphp.data.columns.date_text import are_stamps
from torch_sgphp.data.columns.times import TimeReader
from torch_sgphp.data.columns.values import Values
from torch_sgphp.data.files.headers import nested_time_columns
from torch_sgphp.data.files.sources import load_table
from torch_sgphp.data.files.table import TIME, Reading, Table
from torch_sgphp.data.notes import counted
from torch_sgphp.data.steps.placing import TimeAxis

OTHER_DAYS = "other days"
_UNEVEN = 1.2  # Months differ in length by less.
_NO = r"|0(\.0*)?|f(alse)?|no?|none|na|nan|null|-"


def read_days(path: Path, day_first: bool | None) -> tuple[np.ndarray, list[str]]:
    """The dates in a file of holidays, and notes. A calendar must say which days are holidays."""
    table = load_table([path], Reading(time=[], row="date"))
    table.keep(table.is_event)
    table.require_events()
    dated = ([name] for name in table.columns if are_stamps(list(table.text(name)[:20])))
    columns = nested_time_columns(table.columns, []) or next(dated, table.columns[:1])
    clock = TimeReader(time_format=None, day_first=day_first, timezone=None)
    if not clock.add_times(table, columns):
        raise ValueError(f"holidays needs dates, and {path.name} holds plain numbers")
    if flags := [name for name in table.columns if _of_holidays(name) and name not in columns]:
        no = np.all([table.text(name).str.lower().str.fullmatch(_NO) for name in flags], axis=0)
        if no.any() and not no.all():
            table.notes.append(
                f"Left out {counted(no.sum(), 'row')} that {flags[0]} does not mark."
            )
            table.keep(~no)
    days = np.unique(clock.local(table[TIME]))
    if len(days) > 180 and np.ptp(days) <= np.timedelta64(len(days), "D"):
        raise ValueError(
            f"{path.name} lists every day: keep only the holidays, or mark them in a column "
            "called holiday"
        )
    return days, table.reading.all_notes


def lists_days(table: Table, axis: TimeAxis, found: dict[str, Values]) -> bool:
    """Whether each of the sorted rows is a whole date, and stands for that day alone.

    So it is if they have no row for an ordinary day, to which a table of changes would switch back
    in between: either they never change, or a column of holidays shows none.
    """
    if (steps := _steps_between_dates(table, axis)) is None:
        return False
    scattered, signs = _is_irregular(steps), []
    for name, (by_row, _, labels) in found.items():
        values = by_row[table.frame.index]
        if _of_holidays(name):
            varied = np.unique(values, return_counts=True)[1].max() <= max(1, len(values) / 3)
            repeats = values[1:] == values[:-1]
            named = varied or repeats.all() or (scattered and repeats.any())
            signs.append(named if labels else (values > 0).all())
            if signs[-1] and scattered:
                return True
        elif labels is None:
            signs.append((values == 1).all() and (scattered or len(steps) == 1))
        elif scattered and len(found) == 1:
            signs.append((values == values[0]).all())
    return bool(signs) and all(signs)


def _of_holidays(column: str) -> bool:
    return "holiday" in column.lower()


def held_labels_note(table: Table, axis: TimeAxis, found: dict[str, Values]) -> str | None:
    """A note for labels on scattered dates, which may be either kind of table, or else None."""
    steps = _steps_between_dates(table, axis)
    if steps is None or not _is_irregular(steps) or not all(v.categories for v in found.values()):
        return None
    return (
        f"Each row holds until the next, for up to {steps.max():.0f} days. If the rows are single "
        "days, give their dates to the model as holidays instead."
    )


def _steps_between_dates(table: Table, axis: TimeAxis) -> np.ndarray | None:
    """The days from each date to the next, or None unless every row is a whole date."""
    if axis.zero is None:
        return None
    local = axis.clock.local(table[TIME])
    steps = np.diff(np.unique(local)) / np.timedelta64(1, "D")
    return steps if (local == local.astype("M8[D]")).all() else None


def _is_irregular(steps: np.ndarray) -> bool:
    return len(steps) > 1 and np.median(steps) > 1 and steps.max() > _UNEVEN * steps.min()
