"""The rows of any source as one table that remembers where each came from."""

from __future__ import annotations

import dataclasses
import difflib
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torch_sgphp.data.notes import counted, listed, quoted

# Columns of our own. The control character keeps them apart from any in a file.
FILE, LINE, ROW, RECORD = "\0file", "\0line", "\0row", "\0record"
TIME, TYPE, SEQUENCE = "\0time", "\0type", "\0sequence"
MARK = "\0mark "  # Followed by its name.
X, Y = "\0x", "\0y"
POINT = ("geometry.x", "geometry.y", "geometry.z")  # The columns of a GeoJSON point.
EXACT_BELOW = 2**53  # Floats hold every whole number up to here.
TEXT = "string[pyarrow]"
BLANK = "(blank)"
SPACE = " "  # As a separator, any run of spaces and tabs.
_SEPARATORS = {"space": SPACE, "whitespace": SPACE, r"\s+": SPACE, "tab": "\t", r"\t": "\t"}


def header_key(name: object) -> str:
    """A column's name without regard to letter case, spaces, _, @ or a leading # or %."""
    plain = str(name)
    if not plain.isascii():
        plain = unicodedata.normalize("NFKC", plain).replace("\ufeff", "").replace("\u200b", "")
    plain = "".join(plain.replace("_", "").replace("@", "").split()).casefold()
    return plain.lstrip("#%") or plain


def column_names(option: str, given: object) -> list[str]:
    """The names in an option that takes one column or several."""
    names = [] if given is None else [given] if isinstance(given, str | int) else given
    if isinstance(names, Mapping) or not isinstance(names, Iterable):
        raise ValueError(f"{option} must name a column or a list of columns, got {quoted(given)}")
    return [str(name) for name in names]


@dataclasses.dataclass(kw_only=True)
class Reading:
    """The options for reading files, and the notes collected so far."""

    time: list[str]
    encoding: str | None = None
    decimal: str | None = None
    separator: str | None = None
    sheet: str | None = None
    skip_bad_rows: bool = False
    row: str = "event"  # What messages call a row.
    notes: list[str] = dataclasses.field(default_factory=list)
    skipped: int = 0
    first_skipped: str = ""
    semicolons: bool = False  # Some file is separated by semicolons, which suggests decimal commas.
    features: bool = False  # Some file is GeoJSON or QuakeML.
    nested: bool = False  # Some file has fields within fields, named as in outer.inner.

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', got {self.decimal!r}")
        if (given := self.separator) is not None:
            self.separator = _SEPARATORS.get(str(given).lower(), str(given))
            if not re.fullmatch(r"[\t -!#-/:-@\[-`{-~]", self.separator):
                raise ValueError(
                    f"separator must be 'space', 'tab' or one mark such as ';', got {quoted(given)}"
                )

    @property
    def all_notes(self) -> list[str]:
        """The notes, and one on the rows skipped so far."""
        skipped = f"Skipped {counted(self.skipped, 'bad row')}, such as {self.first_skipped}."
        return [*self.notes, skipped] if self.skipped else self.notes

    def reject(self, problem: str, count: int = 1) -> None:
        """Raise for `count` bad rows, the first of which has `problem`, or count them."""
        if not self.skip_bad_rows:
            more = f" ({counted(count - 1, 'more row')} like it)" if count > 1 else ""
            raise ValueError(f"{problem}{more}. Correct it, or pass over it with skip_bad_rows")
        self.skipped += count
        self.first_skipped = self.first_skipped or problem


class File(NamedTuple):
    name: str
    word: str  # What messages call a position in it: "line", "row" or "record".
    rows: int


@dataclasses.dataclass
class Table:
    """One row per event.

    Besides the user's columns, `frame` has FILE (an index into `files`), LINE and ROW. Where a
    file holds whole sequences, RECORD numbers them, and an empty one has a row whose ROW is -1.
    TIME, TYPE, SEQUENCE, X, Y and marks are added as they are read, to stay with their rows.
    """

    frame: pd.DataFrame
    files: list[File]
    reading: Reading

    def __getitem__(self, column: str) -> np.ndarray:
        return self.frame[column].to_numpy()

    def __setitem__(self, column: str, values: np.ndarray) -> None:
        self.frame = self.frame.assign(**{column: values})

    @property
    def notes(self) -> list[str]:
        return self.reading.notes

    @property
    def columns(self) -> list[str]:
        return [name for name in self.frame.columns if not name.startswith("\0")]

    @property
    def is_event(self) -> np.ndarray:
        return self[ROW] >= 0

    def find(self, name: str) -> str | None:
        """The column that `name` means, if there is one."""
        matches = [c for c in self.columns if c == name]
        matches = matches or [c for c in self.columns if header_key(c) == header_key(name)]
        if not matches and self.reading.nested:  # A field may be named with or without its path.
            key = f".{header_key(name)}"
            key = ".mag" if key == ".magnitude" and self.reading.features else key
            paths = {column: f".{header_key(column)}" for column in self.columns}
            matches = [c for c, path in paths.items() if key.endswith(path)]
            matches = matches or [c for c, path in paths.items() if path.endswith(key)]
        if len(matches) > 1:
            raise ValueError(
                f"{self.files[0].name} has {len(matches)} columns called {quoted(name)}: "
                + (f"name one of {listed(matches)}" if self.reading.nested else "rename one")
            )
        return matches[0] if matches else None

    def require(self, option: str, name: str) -> str:
        """The column that `name`, given for `option`, means. Every file must have it."""
        column = self.find(name)
        if column is None:
            keys = {header_key(c): c for c in self.columns}
            close = difflib.get_close_matches(header_key(name), keys, n=1)
            raise ValueError(
                f"{option} must name a column of {self.files[0].name}"
                f"{' and of the other files' if len(self.files) > 1 else ''}, got {quoted(name)}; "
                f"the columns are {listed(self.columns, 40)}"
                + (f". Did you mean {quoted(keys[close[0]])}?" if close else "")
            )
        return column

    def require_events(self) -> None:
        if not self.is_event.any():
            first = self.reading.first_skipped
            skipped = f" once bad rows are skipped, such as {first}" if first else ""
            raise ValueError(f"there are no {self.reading.row}s in {self.files[0].name}{skipped}")

    def text(self, column: str) -> pd.Series:
        """A column as stripped text, with "" where it is blank."""
        values = self.frame[column]
        if pd.api.types.is_float_dtype(values) and (values.dropna().abs() < EXACT_BELOW).all():
            values = values.astype("Int64") if (values.dropna() % 1 == 0).all() else values
        return values.astype(TEXT).fillna("").str.strip()

    def location(self, position: int) -> str:
        """The file and line of a row, for a message."""
        name, word, _ = self.files[self.frame[FILE].iloc[position]]
        return f"{name}, {word} {self.frame[LINE].iloc[position]}"

    def location_of_row(self, row: int) -> str:
        return self.location(int((self[ROW] == row).argmax()))

    def subset(self, rows: np.ndarray | slice) -> Table:
        return Table(self.frame[rows], self.files, self.reading)

    def without_notes(self) -> Table:
        """A copy for a trial reading, whose notes do not reach the user."""
        return Table(self.frame, self.files, dataclasses.replace(self.reading, notes=[]))

    def keep(self, rows: np.ndarray) -> None:
        if not rows.all():
            self.frame = self.frame[rows]

    def reject(self, bad: np.ndarray, columns: Sequence[str], problem: str) -> None:
        """Raise for the first bad row, or drop and count them all."""
        if bad.any():
            first = int(bad.argmax())
            cells = (self.frame[column].iloc[first] for column in columns)
            value = " ".join(str(cell) for cell in cells if pd.isna(cell) is not True)
            shown = quoted(value) if value.strip() else "a blank"
            where = f"{self.location(first)}: {shown} in {', '.join(columns)}"
            self.reading.reject(f"{where} {problem}", int(bad.sum()))
            self.keep(~bad)


def stack(frames: Iterable[tuple[str, str, pd.DataFrame]], reading: Reading) -> Table:
    """Join (name, word for a line, rows) of several files, keeping the columns all of them have."""
    files, parts, rows = list[File](), list[pd.DataFrame](), 0
    spellings: dict[str, str] = {}
    for name, word, frame in frames:
        frame = frame.rename(columns={c: spellings.get(header_key(c), c) for c in frame.columns})
        spellings = {header_key(c): c for c in frame.columns} | spellings
        own = frame[ROW].to_numpy()
        parts.append(frame.assign(**{FILE: len(files), ROW: np.where(own < 0, -1, own + rows)}))
        files.append(File(name, word, frame.attrs["rows"]))
        rows += frame.attrs["rows"]
    filled = [part for part in parts if len(part)] or parts[:1]
    if len(filled) > 1:
        filled = [_exact(part.loc[:, ~part.columns.duplicated(keep=False)]) for part in filled]
    joined = pd.concat(filled, join="inner") if len(filled) > 1 else filled[0]
    return Table(joined.reset_index(drop=True), files, reading)


def _exact(frame: pd.DataFrame) -> pd.DataFrame:
    """Store large integers as objects, since joining another file's floats would round them."""
    whole = frame.select_dtypes("integer")
    return frame.astype({c: object for c in whole if (whole[c].abs() >= EXACT_BELOW).any()})


def numbered(
    frame: pd.DataFrame, lines: np.ndarray, rows: np.ndarray | None = None
) -> pd.DataFrame:
    """Add the LINE and ROW columns to `frame`, and its number of rows to `attrs`."""
    rows = np.arange(len(frame)) if rows is None else rows
    frame = frame.rename(columns=str).assign(**{LINE: lines, ROW: rows})
    frame.attrs = {"rows": int(rows.max(initial=-1)) + 1}
    return frame
