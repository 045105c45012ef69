"""Dates and times of day that are written as numbers, and columns that say AM or PM."""

from __future__ import annotations

import re

import numpy as np

from torch_sgphp.data.columns.date_text import from_parts
from torch_sgphp.data.columns.numbers import read_numbers
from torch_sgphp.data.files.table import Table

_AM_PM = r"([AaPp])\.? ?[Mm]\.?"
_NAT = np.datetime64("NaT", "us")
_NINES = 10.0 ** np.arange(2, 16) - 1
_CODES = np.concatenate([[0, -1, -9], _NINES, -_NINES])


def without_codes(numbers: np.ndarray) -> np.ndarray:
    """Replace the usual codes for an unknown value, such as 0, -1 and 9999, by NaN."""
    coded = np.isin(numbers, _CODES)
    return np.where(coded, np.nan, numbers) if (~coded).sum() >= 5 else numbers


def add_seconds(dates: np.ndarray | np.datetime64, seconds: np.ndarray) -> np.ndarray:
    valid = np.abs(seconds) < 6e10  # Any more would leave the calendar.
    steps = np.rint(np.where(valid, seconds, 0.0) * 1e6).astype(np.int64).astype("m8[us]")
    return np.where(valid, dates + steps, _NAT)


def from_excel(days: np.ndarray) -> np.ndarray:
    return add_seconds(np.datetime64("1899-12-30", "us"), np.round(days * 86400, 3))


def from_compact(numbers: np.ndarray) -> np.ndarray | None:
    """Numbers such as 20130105 and 20130105054310 as dates, if most distinct ones are such."""
    if not (numbers > 1.8e7).any():
        return None
    values, inverse = np.unique(numbers[np.isfinite(numbers)], return_inverse=True)
    full = values * np.select([values < 1e8, values < 1e12], [1e6, 1e2], 1.0)
    full = np.where((full > 1.8e13) & (full < 2.2e13) & (values % 1 == 0), full, np.nan)
    days = from_parts(full // 1e10, full // 1e8 % 100, full // 1e6 % 100)
    found = add_seconds(days, _from_hhmmss(full % 1e6))
    if 2 * np.isnat(found).sum() >= len(found):
        return None
    dates = np.full(len(numbers), _NAT)
    dates[np.isfinite(numbers)] = found[inverse]
    return dates


def usual_range(numbers: np.ndarray) -> tuple[float, float]:
    """The range of the distinct values, without any far from the rest, as codes would be."""
    values = np.unique(numbers[~np.isnan(numbers)])
    if len(values) > 5:
        core = values[(edge := len(values) // 10 + 1) : -edge]
        values = values[np.abs(values - np.median(core)) <= 3 * np.ptp(core)]
    low, high = np.quantile(values, [0.01, 0.99], method="nearest")
    return low, high


def _from_hhmmss(hhmmss: np.ndarray) -> np.ndarray:
    return to_seconds(hhmmss // 1e4, hhmmss // 100 % 100, hhmmss % 100)


def to_seconds(hour: np.ndarray, minute: np.ndarray, second: np.ndarray) -> np.ndarray:
    total = hour * 3600 + minute * 60 + second
    valid = (np.minimum(hour, np.minimum(minute, second)) >= 0) & (minute < 60) & (second < 61)
    return np.where(valid & (total <= 86401), total, np.nan)


def is_hhmm(table: Table, column: str) -> bool:
    """Whether a column's numbers are times of day such as 1743, as other numbers would not be."""
    values = np.unique(without_codes(read_numbers(table, column)))
    valid = ~np.isnan(_from_hhmmss(values * 100)) & (values % 1 == 0)
    return bool((values[valid] >= 100).any() and valid.sum() >= 0.9 * np.isfinite(values).sum())


def numeric_clock(table: Table, column: str) -> np.ndarray:
    """Seconds since midnight, from a time of day written as one number.

    The form is the first that reads most of the distinct values. So a code for an unknown time,
    such as 9999 or 2500, has one vote however often it comes, and none if no form reads it.
    """
    values, inverse = np.unique(read_numbers(table, column), return_inverse=True)
    whole, hundredths = values % 1 == 0, np.round(values * 100, 6)
    fraction = np.round(values * 86400, 3)
    minutes = np.round(fraction / 60) * 60
    forms = {
        "a fraction of a day": fraction if (abs(fraction - minutes) >= 0.5).any() else minutes,
        "hours.minutes": np.where(hundredths % 1 == 0, _from_hhmmss(hundredths * 100), np.nan),
        "hours": values * 3600,
        "hhmm": _from_hhmmss(values * 100),
        "hhmmss": _from_hhmmss(values),
    }
    reads = {form: (seconds >= 0) & (seconds <= 86401) for form, seconds in forms.items()}
    voters = np.any(list(reads.values()), axis=0)
    if whole[reads["hours"]].all():
        del reads["a fraction of a day"], reads["hours.minutes"]
    elif reads["hours.minutes"][reads["hours"]].mean() < 0.9:  # Decimal hours often pass for it.
        del reads["hours.minutes"]
    form = next((f for f in reads if reads[f].sum() >= 0.7 * voters.sum()), "hhmmss")
    table.notes.append(f"{column} holds numbers, which were read as {form}.")
    return np.where(reads[form], forms[form], np.nan)[inverse]


def am_pm_column(table: Table) -> str | None:
    """The column that says AM or PM, if there is one."""
    head = table.subset(slice(50))
    for column in table.columns if not table.frame.columns.has_duplicates else ():
        first = table.frame[column].iloc[0] if len(table.frame) else None
        if isinstance(first, str) and re.fullmatch(_AM_PM, first.strip()):
            cells = head.text(column)
            if (cells.str.fullmatch(_AM_PM) | (cells == "")).all():
                return column
    return None


def apply_am_pm(table: Table, written: np.ndarray, column: str) -> np.ndarray:
    """Times on a 12-hour clock, moved to the half of the day that a column names."""
    hour = (written - written.astype("M8[D]")) / np.timedelta64(1, "h")
    half = table.text(column).str.extract(f"^{_AM_PM}$")[0].str.lower().fillna("").to_numpy(object)
    late = hour >= 13
    if late.sum() > ((half == "p") & (hour < 12)).sum() or not (hour > 0).any():
        return written  # They have 24 hours already, or none.
    table.notes.append(f"{column} was taken to say which half of the day each time lies in.")
    shift = 12 * 3600.0 * ((half == "p") * 1 - (hour >= 12)) * ~late
    return add_seconds(written, np.where(half == "", np.nan, shift))
