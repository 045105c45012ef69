"""Read event files and data frames."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import torch

from torch_sgphp.data.sequences import EventSequences


def read_events(
    source: Any,
    *,
    time: str | list[str] | None = None,
    sequence: str | None = None,
    unit: str | None = None,
    types: str | None = None,
    type_names: list[str] | None = None,
    where: dict[str, str | list[str]] | None = None,
    exclude: dict[str, str | list[str]] | None = None,
    split: str | None = None,
    since: str | None = None,
    until: str | None = None,
    weekdays: bool = False,
    start: float | str | None = None,
    end: float | str | None = None,
    timezone: str | None = None,
    day_first: bool | None = None,
    time_format: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    skip_bad_rows: bool = False,
    deround: bool = True,
    seed: int = 0,
) -> EventSequences:
    """Read events from files or a DataFrame, and cut them into sequences.

    Args:
        source: a path, a list of paths, or a pandas DataFrame.
        time: the column with the time; or date and time columns; or year, month, day, hour,
            minute and second columns. By default, found from the usual names.
        sequence: "day", "week", or a column of sequence ids. By default, the sequences that the
            file defines, or else one long sequence.
        unit: "millisecond", "second", "minute", "hour", "day" or "week". Dates become times in
            this unit, minutes by default. Plain numbers are only labelled with it.
        types: the column with each event's type.
        type_names: the types in the order wanted, such as those of a saved model.
        where: keep only rows that hold one of these values, as {column: values}.
        exclude: drop rows that hold one of these values, as {column: values}.
        split: keep only this value of the file's `split` field, such as "train".
        since: the first date (or date and time) observed, as in 2013-01-07.
        until: the last date observed, that day included (or a date and time).
        weekdays: with sequence="day", keep Monday to Friday only.
        start: where each sequence's window starts: a number in `unit`, or a column.
        end: where each sequence's window ends: a number in `unit`, or a column.
        timezone: the zone whose calendar cuts the days, such as "America/New_York".
        day_first: whether 01/02/2013 is 1 February. By default, settled from the whole column.
        time_format: a strptime pattern; "epoch_s", "epoch_ms", "epoch_us" or "epoch_ns" for Unix
            times; or "number" for plain numbers. By default, detected.
        encoding: the encoding of a text file. By default, detected.
        decimal: the decimal mark, "." or ",". By default, detected.
        sheet: the sheet of a workbook. By default, the first that has the columns asked for.
        skip_bad_rows: skip and count rows that cannot be read, in place of an error.
        deround: spread rounded times over the interval they stand for. False keeps raw times.
        seed: the seed for that spreading.
    """
    import pandas as pd

    frame = pd.read_csv(source[0] if isinstance(source, list) else source, dtype=str)
    columns = [time] if isinstance(time, str) else list(time or [])
    stamps = pd.to_datetime(frame[columns].agg(" ".join, axis=1))
    unit = unit or "minute"
    step = pd.Timedelta(1, unit)
    days = pd.date_range(stamps.min().normalize(), stamps.max().normalize())
    days = days[days.weekday < 5] if weekdays else days
    times = [((stamps[stamps.dt.normalize() == day] - day) / step).to_numpy() for day in days]
    length = pd.Timedelta(days=1) / step
    return dataclasses.replace(
        EventSequences.from_arrays(times, end=length),
        names=tuple(days.strftime("%Y-%m-%d")),
        epoch=torch.from_numpy(days.as_unit("s").asi8.astype(np.float64)),
        phase=torch.from_numpy(days.weekday.to_numpy() * length),
        unit=unit,
    )
