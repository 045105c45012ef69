"""The settings that say how to read events: the keywords of `read_events`, and the covariates."""

import warnings
from pathlib import Path
from typing import Any

from torch_sgphp.data.notes import DataWarning
from torch_sgphp.data.reader import read_events
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.runner.config.effects import Covariates
from torch_sgphp.runner.config.schema import (
    Filter,
    Names,
    NumberOrText,
    Section,
    Seed,
    Texts,
    option,
)
from torch_sgphp.runner.output import console


class EventFiles(Section):
    """How to read the files."""

    time: Names | None = option(
        None, "the time column; or date,time; or year,month,day,hour,minute", "COLUMNS"
    )
    sequence: str | None = option(
        None, "day, week or a column of ids; by default the file's own, or one long one", "BY"
    )
    unit: str | None = option(
        None, "millisecond, second, minute, hour, day or week; for dates, minute by default"
    )
    types: str | None = option(None, "the column with each event's type", "COLUMN")
    type_names: Names | None = option(None, "the types, in the order wanted", "NAMES")
    counts: str | None = option(None, "for binned data, the column of counts", "COLUMN")
    where: Filter | None = option(
        None, "keep only rows with this value; repeatable", "COLUMN=VALUE", action="append"
    )
    exclude: Filter | None = option(
        None, "drop rows with this value; repeatable", "COLUMN=VALUE", action="append"
    )
    split: str | None = option(None, "keep only this value of the file's split field", "NAME")
    since: str | None = option(None, "the first date observed, as in 2013-01-07", "DATE")
    until: str | None = option(None, "the last date observed, that day included", "DATE")
    weekdays: bool = option(False, "with --sequence day, keep Monday to Friday only")
    start: NumberOrText | None = option(
        None, "where each window starts: a number, a column or first"
    )
    end: NumberOrText | None = option(None, "where each window ends: a number, a column or last")
    unobserved: Texts | None = option(
        None,
        "a time with no record, as in 2013-01-05/2013-01-07 or 22:00/06:00; repeatable",
        "FROM/TO",
        action="append",
    )
    timezone: str | None = option(None, "the zone that cuts the days, as in Europe/Paris", "ZONE")
    day_first: bool | None = option(None, "01/02/2013 is 1 February; by default detected")
    time_format: str | None = option(
        None, "a strptime pattern, epoch_s, epoch_ms, epoch_us, epoch_ns, excel or number", "FORMAT"
    )
    encoding: str | None = option(None, "of a text file; by default detected", "NAME")
    decimal: str | None = option(None, "the decimal mark; by default detected", "MARK")
    separator: str | None = option(None, "a mark, tab or space; by default detected", "MARK")
    sheet: str | None = option(None, "the sheet of a workbook", "NAME")
    skip_bad_rows: bool = option(False, "skip and count the rows that cannot be read")
    deround: bool = option(True, "spread rounded times over their interval (default: on)")
    seed: Seed = option(0, "for that spreading, and for every other random draw", "N")


class Reading(EventFiles, Covariates):
    """All that decides what is read."""

    def read_files(
        self, files: list[Path], *, said: tuple[str, ...] = (), **changes: Any
    ) -> EventSequences:
        """Read `files`, and print what was assumed or changed in them, unless it was `said`."""
        paths = [path.expanduser() for path in files]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            data = read_events(paths, marks=self.marks, **self.values_of(EventFiles) | changes)
        _tell(data.notes, said)
        return self.read_covariates(data, said=said)

    def read_covariates(
        self, data: EventSequences, *, said: tuple[str, ...] = ()
    ) -> EventSequences:
        """Add the covariates to `data`, and print what was assumed or changed in them."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            found = self.with_covariates(
                data, day_first=self.day_first, skip_bad_rows=self.skip_bad_rows
            )
        _tell(found.notes, (*said, *data.notes))
        return found


def _tell(notes: tuple[str, ...], said: tuple[str, ...]) -> None:
    for text in notes:
        if text not in said:
            console.note(text)
