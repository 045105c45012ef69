"""Tables of forecasts, for a file and for the screen."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from torch_sgphp.data.notes import counted
from torch_sgphp.data.text import printable
from torch_sgphp.runner.output.folder import rows_of

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS = 60


def plain_columns(table: "pd.DataFrame") -> dict[str, list[Any]]:
    """The table's columns as lists, with dates as text and None for what is missing."""
    return {
        str(key): (values.map(str) if values.dtype.kind == "M" else values.astype(object))
        .where(values.notna(), None)
        .tolist()
        for key, values in table.items()
    }


def print_table(columns: Mapping[str, list[Any]], *, written: bool) -> None:
    """Print the first rows. `written` says whether a file has the others."""
    rows = list(rows_of(columns))
    cells = [list(columns), *(list(map(_cell, columns, row)) for row in rows[:_MOST_ROWS])]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for line in cells:
        print("  ".join(map(str.rjust, line, widths)))
    if rest := rows[_MOST_ROWS:]:
        where = "" if written else ": --out writes them all"
        print(f"... and {counted(len(rest), 'more row')}{where}")


def _cell(key: str, value: Any) -> str:
    if isinstance(value, float):
        return format(value, {"mean": ",.2f", "naive": ",.2f", "stopped": ".1%"}.get(key, ".12g"))
    return "" if value is None else printable(str(value))
