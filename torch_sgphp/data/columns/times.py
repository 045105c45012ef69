"""Read the time of every row, as a plain number or as an instant."""

from __future__ import annotations

import dataclasses
import datetime

import numpy as np
import pandas as pd
import pyarrow as pa

from torch_sgphp.data.columns.clock_numbers import (
    add_seconds,
    am_pm_column,
    apply_am_pm,
    from_compact,
    from_excel,
    numeric_clock,
    to_seconds,
    without_codes,
)
from torch_sgphp.data.columns.date_text import (
    MONTHS,
    from_parts,
    full_year,
    parse_dates,
    split_stamps,
    try_iso,
)
from torch_sgphp.data.columns.digits import refuse_bare_digits
from torch_sgphp.data.columns.numbers import is_numeric, read_numbers
from torch_sgphp.data.columns.time_columns import are_hours, is_clock
from torch_sgphp.data.columns.time_formats import EPOCHS, LAST_EXCEL_DAY, from_numbers, from_pattern
from torch_sgphp.data.files.headers import PARTS, time_columns
from torch_sgphp.data.files.table import TIME, Table
from torch_sgphp.data.notes import counted, quoted
from torch_sgphp.data.units import find_zone


@dataclasses.dataclass(kw_only=True)
class TimeReader:
    """Reads time columns. Instants are datetime64 in UTC, or as written if there is no zone."""

    time_format: str | None
    day_first: bool | None
    timezone: str | None  # If None, set to that of the first column that carries one.
    fold: int = 0  # 1 reads a skipped or repeated hour on the clock from after the change.

    def __post_init__(self) -> None:
        known = (None, "number", "excel", *EPOCHS)
        if self.time_format not in known and "%" not in str(self.time_format):
            raise ValueError(
                f"time_format must be a pattern such as '%d/%m/%Y %H:%M' or one of "
                f"{', '.join(map(str, known[1:]))}; got {self.time_format!r}"
            )
        if self.timezone is not None:
            find_zone(self.timezone)

    def add_times(self, table: Table, columns: list[str]) -> bool:
        """Set each row's TIME, and reject those with none. Returns whether they are dates."""
        table[TIME] = times = self.read(table, columns)
        dated = times.dtype.kind == "M"
        problem = "cannot be read as a time" if dated else "is not a finite number"
        if dated and np.isnat(times).all():
            problem += ", nor can any row: time must include the date, or give time_format"
        table.reject(pd.isna(times) & table.is_event, columns, problem)
        table.require_events()
        return dated

    def read(self, table: Table, columns: list[str]) -> np.ndarray:
        """(N,) float64 for plain numbers, else datetime64; NaN or NaT where unreadable."""
        notes = table.notes
        if len(columns) == 1 and pd.api.types.is_timedelta64_dtype(table.frame[columns[0]]):
            raise ValueError(f"time must hold dates or numbers: divide {columns[0]} by a unit")
        half = None if "%" in (self.time_format or "") else am_pm_column(table)
        columns = [column for column in columns if column != half] or columns
        if "%" in (self.time_format or ""):
            written, offset = from_pattern(table, columns, str(self.time_format))
        elif len(columns) > 2 or time_columns(columns, PARTS[:2]):
            written, offset = self._by_parts(table, columns)
        elif len(columns) == 2:
            date, time = columns[::-1] if is_clock(table, columns[0]) else columns
            written, offset = self._with_clock(table, self._dates(table, date), time)
        elif self.time_format is not None or is_numeric(table, columns[0]):
            written, offset = from_numbers(table, columns[0], self.time_format)
            if written.dtype.kind == "f":
                return written
        elif table.text(columns[0])[:1].str.startswith("/Date(").all():  # as .NET writes JSON
            digits = table.text(columns[0]).str.extract(r"^/Date\((-?\d+)")[0]
            seconds = pd.to_numeric(digits).to_numpy(np.float64, na_value=np.nan) / 1e3
            written, offset = add_seconds(np.datetime64(0, "us"), seconds), np.zeros(len(seconds))
        else:
            dates, seconds, offset = self._stamps(table, columns[0])
            written = add_seconds(dates, np.where(np.isnan(seconds), 0.0, seconds))
        if half is not None:
            written = apply_am_pm(table, written, half)
        if offset is None or np.isnan(offset).all():
            return self.instants(written, notes)
        bare = np.isnan(offset) & ~np.isnat(written)
        if self.timezone is None:
            if bare.any():
                raise ValueError(
                    f"{table.location(int(bare.argmax()))} has no UTC offset though other rows do: "
                    "give the timezone that such rows are in"
                )
            self.timezone = _commonest_zone(offset[~np.isnan(offset)], notes)
        instants = add_seconds(written, -offset)
        instants[bare] = self.instants(written[bare], notes)
        return instants

    def instants(self, local: np.ndarray, notes: list[str] | None = None) -> np.ndarray:
        """The instants at which the zone's clocks showed these times."""
        if self.timezone is None:
            return local
        index, zone = pd.DatetimeIndex(local), find_zone(self.timezone)
        placed = index.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
        instants = placed.tz_convert(None).to_numpy(dtype="M8[us]", copy=True)
        odd = np.flatnonzero(np.isnat(instants) & ~np.isnat(local))
        for i in odd:
            offset = zone.utcoffset(local[i].item().replace(fold=self.fold))
            instants[i] = local[i] - np.timedelta64(offset)
        if len(odd) and notes is not None:
            notes.append(
                f"{counted(len(odd), 'time')} fell in an hour that the clocks of {self.timezone} "
                f"skipped or repeated, first {local[odd].min().item()}. Each was read on the clock "
                "from before the change."
            )
        return instants

    def local(self, instants: np.ndarray) -> np.ndarray:
        """What the zone's clocks showed at these instants."""
        if self.timezone is None:
            return instants
        index = pd.DatetimeIndex(instants).tz_localize("UTC").tz_convert(find_zone(self.timezone))
        return index.tz_localize(None).to_numpy(dtype="M8[us]")

    def _stamps(self, table: Table, column: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's date, seconds since midnight and UTC offset in seconds."""
        values = table.frame[column]
        self.timezone = self.timezone or _named_zone(values)
        if not pd.api.types.is_datetime64_any_dtype(values):
            values = try_iso(table.text(column))
        if pd.api.types.is_datetime64_any_dtype(values):
            index = pd.DatetimeIndex(values)
            written, offset = (
                index.tz_localize(None).to_numpy("M8[us]"),
                np.full(len(index), np.nan),
            )
            if index.tz is not None:
                utc = index.tz_convert(None).to_numpy("M8[us]")
                offset = (written - utc) / np.timedelta64(1, "s")
            dates = written.astype("M8[D]").astype("M8[us]")
            return dates, (written - dates) / np.timedelta64(1, "s"), offset
        text, seconds, offset = split_stamps(values)
        where = f"{column} of {table.files[0].name}"
        return parse_dates(text, self.day_first, where, table.notes), seconds, offset

    def _with_clock(
        self, table: Table, dates: np.ndarray, time: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """Midnights plus a column's times of day, and the UTC offsets of those in seconds."""
        offset = np.full(len(dates), np.nan)
        if pd.api.types.is_timedelta64_dtype(table.frame[time]):
            seconds = table.frame[time].dt.total_seconds().to_numpy()
        elif is_numeric(table, time):
            seconds = numeric_clock(table, time)
        else:
            self.timezone = self.timezone or _named_zone(table.frame[time])
            rest, seconds, offset = split_stamps(table.text(time))
            # A spreadsheet may put a date before the time; any other text there is an error.
            dated = rest.str.fullmatch(r"(\d+[-/.]\d+[-/.]\d+)?").to_numpy(dtype=bool)
            seconds = np.where(dated, seconds, np.nan)
        return add_seconds(dates, seconds), offset

    def _dates(self, table: Table, column: str) -> np.ndarray:
        """The midnights in a column that has the date alone."""
        if not is_numeric(table, column):
            return self._stamps(table, column)[0]
        numbers = read_numbers(table, column)
        if (dates := from_compact(without_codes(numbers))) is not None:
            return dates
        if self.time_format != "excel":
            text = table.text(column)
            refuse_bare_digits(text, numbers, column)
            if (numbers > LAST_EXCEL_DAY).mean() > 0.5 or text.str.match("0[0-9]").any():
                raise ValueError(
                    f"{column} holds {quoted(text.iloc[0])}, which is no date of a known form: "
                    "give time_format, such as '%y%m%d %H%M%S'"
                )
        table.notes.append(f"{column} was read as a spreadsheet's day numbers.")
        return from_excel(np.where(numbers > 1e4, np.floor(numbers), np.nan))

    def _by_parts(self, table: Table, columns: list[str]) -> tuple[np.ndarray, np.ndarray | None]:
        """Join columns of date parts. Those named for their parts may come in any order.

        Others give the date and then the time of day, each in one column or in its parts.
        """
        if len(columns) > len(PARTS):
            raise ValueError(f"time must name at most {', '.join(PARTS)}; got {columns}")
        named = time_columns(columns, PARTS[: len(columns)]) or time_columns(columns, PARTS[:3])
        columns = [*named, *(column for column in columns if column not in named)]
        first = read_numbers(table, columns[0]) if is_numeric(table, columns[0]) else None
        if first is not None and np.nanmedian(np.unique(first)) < 1e4:
            dates, columns = self._date_parts(table, columns[:3], bool(named)), columns[3:]
        else:
            dates, columns = self._dates(table, columns[0]), columns[1:]
        if len(columns) == 1 and not are_hours(table, columns[0]):
            return self._with_clock(table, dates, columns[0])
        parts = [read_numbers(table, column) for column in columns]
        if len(parts) > 3:
            raise ValueError(
                f"time must name at most hour, minute and second after a date; got {columns}"
            )
        zeros = [np.zeros(len(dates))] * (3 - len(parts))
        return add_seconds(dates, to_seconds(*parts, *zeros)), None

    def _date_parts(self, table: Table, columns: list[str], named: bool) -> np.ndarray:
        """Midnights from a year, a month and any day. Unless `named`, the year may come last."""
        years = read_numbers(table, columns[0])
        if np.nanmedian(np.unique(years)) < 100:
            if not named:
                a, b, c = map(table.text, columns)
                where = f"{', '.join(columns)} of {table.files[0].name}"
                return parse_dates(a + "/" + b + "/" + c, self.day_first, where, table.notes)
            table.notes.append(f"{columns[0]} has two digits, and was read as 1969 to 2068.")
            years = np.where(years >= 0, full_year(years), np.nan)
        days = read_numbers(table, columns[2]) if columns[2:] else np.ones(len(years))
        return from_parts(years, _months(table, columns[1]), days)


def _months(table: Table, column: str) -> np.ndarray:
    """(N,) the months from 1 to 12, from numbers or from English names."""
    numbers = read_numbers(table, column)
    if not np.isnan(numbers).any():
        return numbers
    named = pd.Index(MONTHS).get_indexer(table.text(column).str[:3].str.lower()) + 1
    return np.where(named > 0, named, numbers)


def _named_zone(values: pd.Series) -> str | None:
    """The zone, such as Europe/Paris, that typed dates or times share, in a column of any type."""
    if isinstance(values.dtype, pd.StringDtype):
        return None
    cells = values.iloc[:: len(values) // 200 + 1].dropna()
    zones = {str(cell.tzinfo): cell.tzinfo for cell in cells if getattr(cell, "tzinfo", None)}
    try:
        (name,) = {pa.scalar(datetime.datetime.now(zone)).type.tz for zone in zones.values()}
        name = name.rpartition("zoneinfo/")[2]  # dateutil knows a zone by its file.
        find_zone(name)
    except (ValueError, pa.ArrowException):
        return None
    return None if name in ("UTC", "+00:00") else f"UTC{name}" if name[0] in "+-" else name


def _commonest_zone(offset: np.ndarray, notes: list[str]) -> str:
    offsets, counts = np.unique(offset, return_counts=True)
    name = str(datetime.timezone(datetime.timedelta(seconds=offsets[counts.argmax()])))
    notes.append(f"Days and dates follow {name}. For another calendar, give its timezone.")
    return name
