"""Read event files and data frames."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

from torch_sgphp.data.notes import announce, counted
from torch_sgphp.data.place_rounding import place_rounding_warning, spread_places
from torch_sgphp.data.rounding import check_seed, rounding_notes, spread_times
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.data.units import find_unit
from torch_sgphp.data.unobserved import without


def read_events(
    source: Any,
    *,
    time: str | list[str] | None = None,
    sequence: str | None = None,
    unit: str | None = None,
    types: str | None = None,
    type_names: list[str] | None = None,
    marks: str | list[str] | None = None,
    place: str | Sequence[str] | None = None,
    counts: str | None = None,
    where: dict[str, str | list[str]] | None = None,
    exclude: dict[str, str | list[str]] | None = None,
    split: str | None = None,
    since: str | None = None,
    until: str | None = None,
    weekdays: bool = False,
    start: float | str | None = None,
    end: float | str | None = None,
    unobserved: Any = None,
    timezone: str | None = None,
    day_first: bool | None = None,
    time_format: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    sheet: str | None = None,
    skip_bad_rows: bool = False,
    deround: bool = True,
    seed: int = 0,
) -> EventSequences:
    """Read events from files or a DataFrame, and cut them into sequences.

    Whatever is assumed or changed on the way is warned of once, and kept in the result's `notes`.

    Args:
        source: a path, a list of paths, or a pandas DataFrame.
        time: the column with the time; or date and time columns; or year, month, day, hour,
            minute and second columns, of which one column may hold the last three. By default,
            found from the usual names.
        sequence: "day", "week", a length such as "1h", or a column of sequence ids. By default,
            the sequences that the file defines, or else one long sequence.
        unit: "millisecond", "second", "minute", "hour", "day" or "week". Dates become times in
            this unit, minutes by default. Plain numbers are only labelled with it.
        types: the column with each event's type.
        type_names: the types in the order wanted, such as those of a saved model.
        marks: the column or columns with a number or a label for each event, such as its size.
        place: the columns with longitude and latitude, which become km, or with x and y in a
            plane. A third item, "degrees" or "plane", says which, where their names do not. By
            default, the points of a GeoJSON or QuakeML file; "" reads none.
        counts: for binned data, the column with the number of events in the bin that a row begins.
        where: keep only rows that hold one of these values, as {column: values}.
        exclude: drop rows that hold one of these values, as {column: values}.
        split: keep only this value of the file's `split` field, such as "train".
        since: the first date (or date and time) observed, as in 2013-01-07.
        until: the last date observed, that day included (or a date and time).
        weekdays: with sequence="day", keep Monday to Friday only.
        start: where each window starts: a number in `unit`, a duration, a time of day such as
            "09:30", a column, or "first" for its first event.
        end: where each window ends: the same, or "last" for its last event.
        unobserved: times to take out of the windows, as for `EventSequences.without`, or "none".
            By default, clear outages in a record that is otherwise steady.
        timezone: the zone whose calendar cuts the days, such as "America/New_York".
        day_first: whether 01/02/2013 is 1 February. By default, settled from the whole column.
        time_format: a strptime pattern; "epoch_s", "epoch_ms", "epoch_us" or "epoch_ns" for Unix
            times; "excel" for day numbers; "number" for plain numbers; "gaps" for the times between
            events. By default, detected.
        encoding: the encoding of a text file. By default, detected.
        decimal: the decimal mark, "." or ",". By default, detected.
        separator: of a text file's columns: a mark, "tab" or "space". By default, detected.
        sheet: the sheet of a workbook. By default, the first that has the columns asked for.
        skip_bad_rows: skip and count rows that cannot be read, in place of an error.
        deround: spread rounded times and places over what they stand for. False keeps them raw.
        seed: the seed for that spreading.
    """
    # These import pandas, which is slow to load and of no use to those who bring arrays.
    from torch_sgphp.data.columns.times import TimeReader
    from torch_sgphp.data.files.sources import load_table
    from torch_sgphp.data.files.table import Reading, column_names
    from torch_sgphp.data.windows import outages
    from torch_sgphp.data.windows.assembly import SequenceBuilder
    from torch_sgphp.data.windows.periods import period_name

    if type_names is not None and types is None:
        raise ValueError("type_names needs types, the column that holds them")
    check_seed(seed)
    unit = None if unit is None else find_unit(unit)
    gaps = time_format == "gaps"
    clock = TimeReader(
        time_format=None if gaps else time_format, day_first=day_first, timezone=timezone
    )
    reading = Reading(
        time=column_names("time", time),
        encoding=encoding,
        decimal=decimal,
        separator=separator,
        sheet=sheet,
        skip_bad_rows=skip_bad_rows,
    )
    table = load_table(source, reading)
    table.require_events()
    assembly = SequenceBuilder(
        table=table,
        clock=clock,
        sequence=sequence,
        unit=unit,
        since=since,
        until=until,
        weekdays=weekdays,
        start=start,
        end=end,
        counts=counts,
        place=place,
        where=where,
        exclude=exclude,
        gaps=gaps,
        seed=seed if deround else None,
    )
    data = assembly.build(types, type_names, column_names("marks", marks), split)
    sources = () if hasattr(source, "columns") else tuple((f.name, f.rows) for f in table.files)
    data = dataclasses.replace(data, notes=tuple(reading.all_notes), sources=sources)
    period, dated = assembly.period, data.epoch is not None
    assumed = (start is None and since is None, end is None and until is None)
    if unobserved is not None and str(unobserved) not in ("none", "['none']"):
        data = without(data, unobserved)
    notes = [] if deround else rounding_notes(data)
    if deround and counts is None:
        data = spread_times(data, seed, open_end=assumed[1] and period is None)
    if deround:
        data = spread_places(data, seed)
    elif warning := place_rounding_warning(data):
        notes.append(warning)
    data = outages.handle_outages(
        data,
        table.location_of_row,
        cut=unobserved is None and counts is None,
        assumed=assumed if dated else (False, False),
    )
    if period and (empty := int((data.lengths == 0).sum())):
        kept = counted(empty, period_name(period))
        notes.append(f"Kept {kept} with no events, as observed and empty.")
    data = dataclasses.replace(data, notes=tuple(dict.fromkeys([*data.notes, *notes])))
    announce(data.notes)
    return data
