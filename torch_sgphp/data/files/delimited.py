"""Split a text file that is a table."""

from __future__ import annotations

import csv
import io
import itertools
import re
import statistics

import numpy as np
import pandas as pd

from torch_sgphp.data.columns.date_text import are_stamps
from torch_sgphp.data.files import limits
from torch_sgphp.data.files.headers import (
    below_header,
    find_header,
    is_data,
    note_rows_above,
    time_columns,
)
from torch_sgphp.data.files.lines import (
    LONGEST_LINE,
    as_sequences,
    has_comments,
    head_of,
    last_comment,
    split,
    tell_comments_apart,
    without_comments,
)
from torch_sgphp.data.files.nested import read_records
from torch_sgphp.data.files.table import LINE, SPACE, TEXT, Reading
from torch_sgphp.data.notes import counted, quoted
from torch_sgphp.data.text import ESCAPED

_GROUPED = r"[-+]?\d{1,3}( \d{3})*([.,]\d+)?"  # as in 1 234 567


def read_delimited(name: str, text: str, reading: Reading) -> pd.DataFrame:
    """The rows below the header, as text."""
    commented = has_comments(text)
    bare = without_comments(text) if commented else text
    bare = text if bare.isspace() or not bare else bare
    if not reading.time and (sequences := as_sequences(bare, reading.separator)):
        comments = {i for i, line in enumerate(text.split("\n"), 1) if has_comments(line)}
        reading.notes.append(f"Each line of {name} was read as one sequence, a blank one as empty.")
        return read_records(name, [s for s in sequences if s[0] not in comments], text, reading)
    delimiter = reading.separator or _separator(name, head_of(bare), reading)
    if commented:
        text = _uncommented(name, text, bare, delimiter, reading)
    if delimiter == SPACE:  # Logs put a date that has spaces in it between square brackets.
        if "[" in text:
            text = re.sub(r'(?m)(?<!\S)\[([^\]"\n]{0,60})\](?!\S)', r'"\1"', text)
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", SPACE))
    grid = [split(name, line, delimiter) for line in head_of(text)]
    _, names, above = find_header(grid, reading.time)
    note_rows_above(name, grid, above, reading)
    reading.semicolons |= delimiter == ";" and names > 1
    body = text[sum(len(line) + 1 for line in head_of(text)[:above]) :]
    start = io.StringIO(body[:LONGEST_LINE])
    header = next(csv.reader(start, delimiter=delimiter, skipinitialspace=True), [""])
    rows = [row for row in grid[above + 1 : -1] if row]
    # A log's lines end in free text.
    ragged = delimiter == SPACE and len({*map(len, rows)}) > 1 and is_data(header, rows[:1])
    if _has_row_names(header, rows):
        header, body = ["", *header], f'""{delimiter}{body}'
    elif rows and is_data(header, rows[:1], reading.time):  # It may lack its last, blank cells.
        header += [""] * (statistics.mode(map(len, rows)) - len(header))
    limits.check_limit(name, "columns", len(header), limits.MAX_COLUMNS)
    line_count = body.count("\n") + (not body.endswith("\n"))
    limits.check_limit(name, "rows", line_count, limits.MAX_ROWS)
    try:
        # A first line with one field to spare lets rows of any length through, to be judged below.
        cells = pd.read_csv(
            io.BytesIO((delimiter.join(['""'] * (len(header) + 1)) + f"\n{body}").encode()),
            sep=delimiter,
            header=None,
            usecols=range(len(header) + 1),
            dtype=TEXT,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        ).iloc[1:]
    except pd.errors.ParserError as error:
        row = re.search(r"inside string starting at row (\d+)", str(error))
        problem = f", line {above + int(row[1])}: a quote is never closed" if row else f": {error}"
        raise ValueError(f"{name}{problem}") from None

    lines = np.arange(len(cells)) + above + 1
    if len(cells) != line_count:
        breaks = cells.apply(lambda column: column.str.count("\n")).to_numpy(np.int64).sum(1)
        lines += np.cumsum(breaks) - breaks
        if np.any(breaks[1:]):
            reading.notes.append(
                f"{name} has {counted((breaks > 0).sum(), 'row')} with a line break inside "
                f"quotes, first at line {lines[breaks > 0][0]}. A stray quote would hide rows."
            )
    if "'" in text and re.search(r"'\s*[-=+@]", text):
        cells = cells.apply(lambda column: column.str.replace(ESCAPED, r"\1", regex=True))
    frame = below_header(name, header, cells.iloc[:, :-1], lines, reading)
    too_long = lines[(cells.iloc[:, -1].str.strip() != "").to_numpy(dtype=bool)]
    if len(too_long) and not ragged:
        value = next(itertools.islice(io.StringIO(text), too_long[0] - 1, None)).rstrip()
        problem = f"has more fields than the header's {len(header)}"
        reading.reject(f"{name}, line {too_long[0]}: {quoted(value)} {problem}", len(too_long))
        frame = frame[~frame[LINE].isin(too_long)]
    return frame


def _separator(name: str, head: list[str], reading: Reading) -> str:
    """Guess the separator that gives the best header. Spaces come last, as values have them too."""
    found = {m: find_header([split(name, x, m) for x in head], reading.time) for m in ";\t,|"}
    best = max(found, key=lambda mark: found[mark][:2])
    rows = [line.strip() for line in head[found[best][2] : -1] if line.strip()]
    aligned = best == "\t" and len({line.count("\t") for line in rows}) > 1  # by tabs and spaces
    if found[best][0] and not aligned:
        return best
    named, names, above = find_header([split(name, x, SPACE) for x in head], reading.time)
    if found[best][1] > 1 or aligned:  # A title may name the time, above rows of another shape.
        widths = {len(split(name, line, SPACE)) for line in head[above:-1] if line.strip()}
        mixed = best == "\t" and names > found[best][1] and _spaces_separate(rows, reading)
        return SPACE if (named or mixed) and names > 1 and widths == {names} else best
    values = [line.strip() for line in head[1:-1] or head if line.strip()]
    # One column may have a name of several words, such as "Event time".
    clocked = all(":" in value for value in values) and are_stamps(values) and not reading.time[1:]
    if clocked or not any(SPACE in value for value in values):
        return best
    grouped = all(re.fullmatch(_GROUPED, value) for value in values)
    one_column = (grouped or are_stamps(values)) and not any(map(str.isdigit, reading.time[1:]))
    return SPACE if names > 1 and (named or not one_column) else best


def _spaces_separate(rows: list[str], reading: Reading) -> bool:
    """Whether spaces separate cells too: they stand between numbers, or `time` needs them to."""
    if any(name.isdigit() and int(name) > rows[0].count("\t") + 1 for name in reading.time):
        return True
    spaced = [cell for row in rows for cell in row.split("\t") if SPACE in cell.strip()]
    numbers = all(re.fullmatch(r"[-+\d.eE ]+", cell) for cell in spaced)
    return numbers and not are_stamps(spaced) and not all(re.fullmatch(_GROUPED, c) for c in spaced)


def _uncommented(name: str, text: str, bare: str, delimiter: str, reading: Reading) -> str:
    """Blank out the comment lines, except one that names the columns."""
    grid = [split(name, line, delimiter) for line in head_of(bare)]
    above = find_header(grid, reading.time)[2]
    found, count = tell_comments_apart(name, text, delimiter, len(grid[above]))
    lines = found.split("\n", above)
    if above and not any(lines[:above]) and is_data(grid[above], grid[above + 1 : above + 2]):
        names = last_comment(head_of(text)[:above]).strip()
        cells = split(name, names, delimiter)
        if (
            len(cells) == len(grid[above])
            and not is_data(cells, [])
            and not any(map(str.isdigit, reading.time))
            and (cells[1:] or time_columns(cells, reading.time))
        ):
            lines[above - 1], count = names, count - 1
    if count:
        reading.notes.append(f"Left out {counted(count, 'comment line')} of {name}.")
    return "\n".join(lines)


def _has_row_names(header: list[str], rows: list[list[str]]) -> bool:
    """Whether each row starts with a name of its own that the header has none for, as R writes."""
    longer = all(len(row) == len(header) + 1 and row[-1] for row in rows)
    names = [row[0] for row in rows]
    return longer and len(rows) > 1 and names == [str(i + 1) for i in range(len(rows))]
