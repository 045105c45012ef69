"""Tell a table that lists single days, such as holidays, from one whose rows are changes."""

import numpy as np

from torch_sgphp.data.columns.values import Values
from torch_sgphp.data.files.table import TIME, Table
from torch_sgphp.data.steps.placing import TimeAxis

OTHER_DAYS = "other days"
_UNEVEN = 1.2  # Months differ in length by less.


def lists_days(table: Table, axis: TimeAxis, found: dict[str, Values]) -> bool:
    """Whether each of the sorted rows is a whole date, and stands for that day alone.

    So it is if they have no row for an ordinary day: all their numbers are 1, or else a column
    of holidays holds names. A table of changes would switch back to one value in between.
    """
    if (steps := _steps_between_dates(table, axis)) is None:
        return False
    signs = []
    for name, (by_row, _, labels) in found.items():
        values, of_holidays = by_row[table.frame.index], "holiday" in name.lower()
        if labels is None:
            signs.append(
                (values == 1).all() and (of_holidays or _is_irregular(steps) or len(steps) == 1)
            )
        elif of_holidays:
            counts = np.unique(values, return_counts=True)[1]
            signs.append(len(counts) == 1 or counts.max() <= max(1, len(values) / 3))
    return bool(signs) and all(signs)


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
