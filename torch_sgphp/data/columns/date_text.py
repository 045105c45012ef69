"""Parse dates and times of day that are written as text."""

from __future__ import annotations

import contextlib
import datetime
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torch_sgphp.data.notes import quoted

_CLOCK = (
    r"(?P<hour>\d{1,2})[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?:(?P<half>[ap])\.? ?m\.?)?"
    r"\s*(?P<utc>z|utc|gmt)?\s*(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
)
_STAMP = rf"(?i)^(?P<date>.*?)(?:(?:^|t|[\s,_:]+(?:at )?){_CLOCK})?$"

_ZONES = {"E": -5, "C": -6, "M": -7, "P": -8}  # of North America, as e-mail and web APIs write them
_OFFSETS = {f"{z}{k}T": hours + (k == "D") for z, hours in _ZONES.items() for k in "SD"}
_OFFSETS |= {"CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9}
# The spellings of logs and web APIs, each as a change towards the usual one.
_RESPELLINGS = (
    (r"^\[(.*)\]$", r"\1"),
    (r"(\d|Z) ?(\([A-Za-z ]+\)|\[[\w/+-]+\])$", r"\1"),  # JavaScript and Java name the zone too
    (r"([-+]\d\d:?\d\d) [A-Z]{1,5}$", r"\1"),  # and so does Go
    (r"^(.*) (\d\d?:\d\d:\d\d(?:\.\d+)?(?: [AP]M)?(?: [-+\w:]+)?) (\d{4})$", r"\1 \3 \2"),  # ctime
    (r"^(\d{4})-?(\d\d)-?(\d\d)[T_ -](\d\d)[.-]?(\d\d)[.-]?(\d\d)", r"\1-\2-\3 \4:\5:\6"),
    (r"^(\d{4}):(\d\d):(\d\d) ", r"\1-\2-\3 "),  # Exif
    (r"([ T]\d\d:\d\d:\d\d):(\d{3})", r"\1.\2"),
    *((rf"(\d|[AP]M) {name}$", rf"\1 {hours:+03}00") for name, hours in _OFFSETS.items()),
)


def try_iso(text: pd.Series) -> pd.Series:
    """Parse a column that is all ISO 8601, bare or in UTC, quickly. Return any other as it is."""
    kind = pa.timestamp("us", "UTC" if text.str.endswith("Z").all() else None)
    try:
        values = pa.array(text, pa.large_string())
        values[:10].cast(kind)  # A cast goes on to the end even after a failure.
        stamps = values.cast(kind).to_pandas()
    except pa.ArrowInvalid:
        return text
    return stamps if stamps.dt.year.between(100, 9998).all() else text


def split_stamps(text: pd.Series) -> tuple[pd.Series, np.ndarray, np.ndarray]:
    """Each value's date as text, its seconds since midnight, and its UTC offset in seconds.

    The last two are NaN where a value has none. An impossible time of day is infinite.
    """
    codes, distinct = pd.factorize(text)
    spaced = pc.replace_substring_regex(pa.array(distinct, pa.large_string()), r"[\pZ\s]+", " ")
    spaced = pc.replace_substring_regex(
        spaced, r"(?i)(^|[^:\d] ?|\d )(\d\d?) ?([ap]\.?m)", r"\1\2:00\3"
    )
    found = pc.extract_regex(_respelled(spaced), _STAMP)

    def number(name: str, missing: str = "0") -> np.ndarray:
        digits = pc.replace_substring(found.field(name), ",", ".")
        return pc.if_else(pc.equal(digits, ""), missing, digits).cast(pa.float64()).to_numpy()

    def equals(name: str, value: str) -> np.ndarray:
        return pc.equal(pc.utf8_lower(found.field(name)), value).to_numpy(zero_copy_only=False)

    hour, minute, second = number("hour", "nan"), number("minute"), number("second")
    twelve = ~equals("half", "")
    seconds = np.where(twelve, hour % 12 + 12 * equals("half", "p"), hour) * 3600
    seconds += minute * 60 + second
    seconds[(seconds > 86401) | (minute > 59) | (second >= 61) | (twelve & (hour > 12))] = np.inf
    offset = number("hours", "nan") * 3600 + number("minutes") * 60
    offset = np.where(equals("sign", "-"), -offset, offset)
    seconds[np.abs(offset) > 18 * 3600] = np.inf
    offset[np.isnan(offset) & ~equals("utc", "")] = 0.0
    dates = found.field("date").take(codes).to_pandas(types_mapper=pd.ArrowDtype)
    return dates, seconds[codes], offset[codes]


def _respelled(values: pa.Array) -> pa.Array:
    """Apply `_RESPELLINGS`. Each reads every value, so only those that a sample needs are used."""
    sample = values[:: len(values) // 300 + 1]
    for pattern, usual in _RESPELLINGS:
        if pc.any(pc.match_substring_regex(sample, pattern)).as_py():
            values, sample = (
                pc.replace_substring_regex(x, pattern, usual) for x in (values, sample)
            )
    return values


def are_stamps(values: list[str]) -> bool:
    """Whether most of some texts are each one date, with or without a time."""
    if all(re.fullmatch(r"\d+\.\d+ +\d+|\d+ +\d+\.\d+", value) for value in values):
        return False  # Two numbers, such as 1.5 2, are not the first of May.
    dates = split_stamps(pd.Series(values, dtype="string[pyarrow]"))[0]
    either = [np.isnat(parse_dates(dates, first, "", [])) for first in (True, False)]
    return bool((either[0] & either[1]).mean() < 0.5)


def parse_dates(
    text: pd.Series, day_first: bool | None, where: str, notes: list[str]
) -> np.ndarray:
    """(N,) datetime64, NaT where there is no date.

    The order of day and month is settled once. Each distinct value has one vote, so that a code for
    an unknown date cannot outvote the dates.
    """
    codes, uniques = pd.factorize(text)
    distinct = pd.Series(list(uniques), dtype=object)
    parts = distinct.str.extract(r"^(\d{1,4})[-/. ]+(\d\d?)[-/. ]+(\d{4}|\d\d?)\.?$")
    parts = parts.fillna(distinct.str.extract(r"^(\d{4})\D? ?(\d\d)\D? ?(\d\d)[日일]?$"))
    a, b, c = parts.to_numpy(dtype=np.float64, na_value=np.nan).T
    year_first, year_last = (parts[i].fillna("").map(len).to_numpy() > 2 for i in (0, 2))
    short = ~year_first & ~year_last
    year = np.where(short, full_year(c), c)
    by_month, by_day = (
        np.where(year_first, from_parts(a, b, c), from_parts(year, month, day))
        for month, day in ((a, b), (b, a))
    )
    month_only, day_only = (
        (~np.isnat(x) & np.isnat(y)).sum() for x, y in ((by_month, by_day), (by_day, by_month))
    )
    differ = ~np.isnat(by_month) & ~np.isnat(by_day) & (by_month != by_day)
    if day_first is None and month_only == day_only and differ.any():
        raise ValueError(
            f"{quoted(distinct[differ].iloc[0])} in {where} could have the day or the month "
            "first, and the column does not settle which: set day_first to true or false"
        )
    dates = by_day if (day_only > month_only if day_first is None else day_first) else by_month
    if (short := short & ~np.isnat(dates)).any():
        other = from_parts(full_year(a), b, c)[short]
        if day_first is None and not np.isnat(other).any() and np.ptp(other) < np.ptp(dates[short]):
            raise ValueError(
                f"{quoted(distinct[short].iloc[0])} in {where} could have the year first or last: "
                "give time_format, such as '%y/%m/%d %H:%M', or day_first if the year is last"
            )
        example = dates[short][0].astype("datetime64[D]")
        notes.append(
            f"Years have two digits: {quoted(distinct[short].iloc[0])} was read as {example}."
        )
    for i in np.flatnonzero(np.isnan(a)):
        dates[i] = _worded_date(distinct[i])
    # Among whole dates, a month alone would mean an unknown day.
    if np.isnat(dates).all() and any(not np.isnat(_first_day(x)) for x in distinct[:20]):
        dates[:] = [_first_day(each) for each in distinct]
    return dates[codes]


def from_parts(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """(N,) datetime64 at midnight, NaT where the numbers make no date."""
    valid = (year >= 100) & (year <= 9998) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    valid &= (year % 1 == 0) & (month % 1 == 0) & (day % 1 == 0)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64).astype("M8[M]")
    dates = months.astype("M8[D]") + np.where(valid, day - 1, 0).astype(np.int64)
    valid &= dates.astype("M8[M]") == months
    return np.where(valid, dates, np.datetime64("NaT")).astype("M8[us]")


def full_year(year: np.ndarray) -> np.ndarray:
    return year + np.where(year < 69, 2000, 1900)


MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]


def _first_day(text: str) -> np.datetime64:
    """The first day of a month or an ISO week, such as "2013-01", "Jan 2013" or "2013-W05"."""
    for pattern in ("%Y-%m", "%Y/%m", "%m/%Y", "%b %Y", "%b-%Y", "%B %Y", "%G-W%V"):
        day = "%u" if "%V" in pattern else "%d"
        with contextlib.suppress(ValueError):
            return np.datetime64(datetime.datetime.strptime(f"{text} 1", f"{pattern} {day}"))
    return np.datetime64("NaT")


def _worded_date(text: str) -> np.datetime64:
    """A date with its month in English: "5-Jan-13", "Sat, January 5th, 2013", "2013 Jan 5"."""
    words, numbers = re.findall(r"[a-z]+", text.lower()), re.findall(r"[0-9]+", text)
    months = [MONTHS.index(word[:3]) + 1 for word in words if word[:3] in MONTHS]
    if len(months) != 1 or len(numbers) != 2 or max(map(len, numbers)) > 4:
        return np.datetime64("NaT")
    day, year = np.array([numbers[::-1] if len(numbers[0]) == 4 else numbers], dtype=float).T
    return from_parts(np.where(year < 100, full_year(year), year), np.array(months), day)[0]
