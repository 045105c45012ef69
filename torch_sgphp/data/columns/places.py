"""Read the columns that say where events happened, as degrees or as plane coordinates."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from torch_sgphp.data.columns.numbers import read_numbers
from torch_sgphp.data.files.table import POINT, Table, X, Y, column_names
from torch_sgphp.data.notes import counted, listed

_KINDS = ("degrees", "plane")
_WORDS = {
    "longitude": r"\w*longitud\w*|lon|long|lng|lond|londeg|laenge|länge|längengrad",
    "latitude": r"\w*latitud\w*|lat|latd|latdeg|breite|breitengrad",
    "easting": r"\w*easting\w*|east|utme|utmx",
    "northing": r"\w*northing\w*|north|utmn|utmy",
    "length": r"m|km|ft|meters|metres|feet",
}
_WKT = r"(?i)^(?:SRID=\d+;)?POINT ?Z?M? ?\( *(\S+) +([^\s)]+)[^)]*\)$"
_COMPACT = 0.2  # The most that unnamed degrees may span, as a share of their distance from 0, 0.
_STRAY = 10  # An outlier is this many times as far from the median place as any other.
_FAR_ORIGIN = 1000.0  # Nearer than this to the other places, a plane's 0, 0 may be real.


def place_columns(table: Table, place: object) -> tuple[list[str], str | None]:
    """The columns that `place` names, or a GeoJSON file's own; and the kind, if it names one."""
    if place is None:
        return _own_columns(table), None
    names = [name for name in column_names("place", place) if name]
    if len(names) == 1 and table.find(names[0]) is None:
        names = [name.strip() for name in names[0].split(",")]
    kind = names.pop() if len(names) > 1 and names[-1] in _KINDS else None
    if len(names) > 2:
        raise ValueError(
            "place must name two columns, longitude and latitude or x and y, which 'degrees' or "
            f"'plane' may follow; got {listed(names)}"
        )
    columns = [table.require("place", name) for name in names]
    if len(set(columns)) < len(columns):
        raise ValueError(f"place must name two different columns, got {listed(names)}")
    return columns, kind


def read_places(table: Table, columns: list[str], kind: str | None, needed: np.ndarray) -> bool:
    """Set each row's X and Y, and reject those with no place. Returns whether they are degrees.

    Args:
        kind: "degrees" or "plane", or None to tell from the names and the values.
        needed: (N,) false for the rows that stand for no event.
    """
    xy = _read_points(table, columns[0]) if len(columns) == 1 else _read_pair(table, columns)
    missing = np.isnan(xy).any(1)
    zero = (xy == 0).all(1)
    known = xy[needed & ~missing & ~zero]
    degrees = kind == "degrees" if kind else _are_degrees(table, columns, known)
    if degrees:
        _check_degrees(table, columns, known, named=kind is None)
    faults = {
        "with none that can be read": missing,
        "at 0, 0": zero & (degrees or _origin_is_far(known)),
        "beyond the range of longitude or latitude": ~missing & ~_in_range(xy) & degrees,
    }
    bad = np.any(list(faults.values()), axis=0)
    if not bad.all():  # A row that needs no place borrows one, so that every place is valid.
        valid = xy[~bad]
        xy[bad] = valid[np.lexsort(valid.T)[0]] if (bad & ~needed).any() else np.nan
    table[X], table[Y] = xy.T
    counts = {fault: int((rows & needed).sum()) for fault, rows in faults.items()}
    tally = " and ".join(f"{counted(n, 'row')} {fault}" for fault, n in counts.items() if n)
    alone = "; to read the times alone, give place as ''" if columns == [*POINT[:2]] else ""
    if tally and table.reading.skipped:  # The note on skipped rows tells only of the first fault.
        table.notes.append(f"For want of a place, left out {tally}.")
    hint = "" if table.reading.skip_bad_rows else alone
    table.reject(bad & needed, columns, f"is not a place: the file has {tally}{hint}")
    return degrees


def note_strays(table: Table, places: np.ndarray, rows: np.ndarray) -> None:
    """Add a note on any few of (N, 2) places, from (N,) rows, that are far from all the rest."""
    distances = np.hypot(*(places - np.median(places, axis=0)).T)
    outer = np.sort(distances)[-(len(distances) // 10) - 1 :]
    jumps = (outer[1:] > _STRAY * outer[:-1]) & (outer[:-1] > 0)
    if jumps.any():
        strays = rows[distances > outer[jumps.argmax()]]
        table.notes.append(
            f"Kept {counted(len(strays), 'event')} over {_STRAY} times as far from the middle as "
            f"any other, as at {table.location_of_row(int(strays.min()))}. If such a place is a "
            "placeholder or a typing error, exclude it."
        )


def _own_columns(table: Table) -> list[str]:
    if not table.reading.features:
        return []
    if POINT[0] in table.frame and table.frame[POINT[0]].notna().any():
        return [*POINT[:2]]
    table.notes.append("No places were read, since not every file has GeoJSON or QuakeML points.")
    return []


def _read_pair(table: Table, columns: list[str]) -> np.ndarray:
    """(N, 2), with NaN where a cell is not a number."""
    for column in columns:
        if table.frame[column].dtype.kind in "mMb":
            raise ValueError(f"place must name columns of numbers, and {column} is not one")
    return np.stack([read_numbers(table, column) for column in columns], 1)


def _read_points(table: Table, column: str) -> np.ndarray:
    """(N, 2) from well-known text, such as POINT (-73.9 40.7)."""
    parts = table.text(column).astype(object).str.extract(_WKT)
    if parts[0].isna().all():
        raise ValueError(
            "place must name two columns, longitude and latitude or x and y, or one that holds "
            f"points such as 'POINT (-73.9 40.7)'; got only {column}"
        )
    xy = parts.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=np.float64)
    return np.where(np.isfinite(xy), xy, np.nan)


def _meanings(column: str) -> set[str]:
    """The entries of `_WORDS` that occur in a name such as pickup_lat or "x (km)"."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column).casefold())
    words.append("".join(words))
    return {key for key, form in _WORDS.items() if any(re.fullmatch(form, w) for w in words)}


def _in_range(xy: np.ndarray) -> np.ndarray:
    """(n,) whether each could be a longitude, from -180 or from 0, and a latitude."""
    return (xy[:, 0] >= -180) & (xy[:, 0] <= 360) & (np.abs(xy[:, 1]) <= 90)


def _mostly(flags: np.ndarray) -> bool:
    return 2 * int(flags.sum()) > len(flags)


def _are_degrees(table: Table, columns: list[str], known: np.ndarray) -> bool:
    """Whether places are in degrees, by the names or else by the (n, 2) values, with a note."""
    meanings = set().union(*map(_meanings, columns))
    if meanings & {"longitude", "latitude"} and "length" not in meanings and len(columns) == 2:
        return True
    names, fits = " and ".join(columns), _mostly(_in_range(known))
    if meanings & {"easting", "northing", "length"} or not len(known):
        degrees = False
    elif len(columns) == 1 or columns == [*POINT[:2]]:  # Those formats usually hold degrees.
        degrees = fits or _mostly(_in_range(known[:, ::-1]))
    else:
        low, middle, high = np.quantile(known, [0.02, 0.5, 0.98], axis=0, method="nearest")
        compact = (high - low).max() < _COMPACT * np.hypot(*middle)
        fractional = bool((known % 1).any())
        degrees = compact and fractional and (fits or _mostly(_in_range(known[:, ::-1])))
    if not degrees:
        hint = " If they are longitude and latitude, add 'degrees' to place." * fits
        table.notes.append(f"{names} were taken as plane coordinates, in their own unit.{hint}")
    elif columns != [*POINT[:2]]:
        table.notes.append(
            f"The values of {names} look like longitude and latitude, and were taken as such. "
            "If they are plane coordinates, add 'plane' to place."
        )
    return bool(degrees)


def _check_degrees(table: Table, columns: list[str], known: np.ndarray, *, named: bool) -> None:
    """Refuse columns that are swapped or are not degrees. `named` lets their names count."""
    first, last = _meanings(columns[0]), _meanings(columns[-1])
    if named and (first - {"northing"} == {"latitude"} or last - {"easting"} == {"longitude"}):
        raise ValueError(
            f"place must name the longitude first and the latitude second, got {listed(columns)}"
        )
    if not len(known):
        return
    x, y = np.quantile(known, 0.5, axis=0, method="nearest")
    where = f"{' and '.join(columns)} of {table.files[0].name} hold values near {x:.8g}, {y:.8g}"
    valid, swapped = _in_range(known), _in_range(known[:, ::-1])
    # Places all over the globe, once swapped, still pass for latitudes half of the time.
    if (swapped & ~valid).sum() > max(0.1 * len(known), (valid & ~swapped).sum()):
        raise ValueError(
            f"longitude and latitude look swapped: {where}, and the second goes beyond 90 degrees. "
            "Name the longitude first in place, and add 'degrees' if the columns are misnamed, or "
            "'plane' if they are not degrees"
        )
    if not _mostly(valid):
        raise ValueError(
            f"{where}, which cannot be longitude and latitude in degrees. For plane coordinates "
            "such as UTM, add 'plane' to place; otherwise check decimal"
        )
    if y < -65 and abs(x) < 65:
        table.notes.append(f"{where}, in Antarctica. If that is wrong, the two are swapped.")


def _origin_is_far(known: np.ndarray) -> bool:
    """Whether 0, 0 lies further outside the (n, 2) other places than half of their extent."""
    if not len(known):
        return False
    low, high = np.quantile(known, [0.01, 0.99], axis=0, method="nearest")
    outside = np.hypot(*np.clip(0, low, high))
    return bool(outside > max(_FAR_ORIGIN, np.hypot(*(high - low)) / 2))
