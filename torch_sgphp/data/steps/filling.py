"""Fill a covariate's gaps and missing values as the user asks."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from torch_sgphp.data.columns.labels import tidy
from torch_sgphp.data.columns.values import Values
from torch_sgphp.data.files.table import Table
from torch_sgphp.data.names import natural_order
from torch_sgphp.data.notes import listed, quoted
from torch_sgphp.data.steps.gaps import END, Timeline

HOLD = "hold"


def choose_fills(fill: Any, table: Table, found: dict[str, Values]) -> dict[str, float | str]:
    """What fills each covariate: HOLD, a number or a label. One value fills all that it suits."""
    if fill is None:
        return {}
    if not isinstance(fill, Mapping):
        suited = {name: _converted(fill, values, named=False) for name, values in found.items()}
        if all(value is None for value in suited.values()):
            raise _fill_error(fill, list(found))
        return {name: value for name, value in suited.items() if value is not None}
    fills = {}
    for key, given in fill.items():
        column = table.require("fill", str(key))
        names = [name for name in found if table.find(name) == column]
        if not names:
            raise ValueError(f"fill must name covariates among {listed(list(found))}, got {key!r}")
        for name in names:
            if (value := _converted(given, found[name], named=True)) is None:
                raise _fill_error(given, names)
            fills[name] = value
    return fills


def filled(
    values: np.ndarray, labels: tuple[str, ...] | None, line: Timeline, fill: float | str
) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """(R,) values on the timeline with no NaN but at its ends, and their labels, if any."""
    if fill == HOLD:
        held = pd.Series(values).groupby(line.groups).ffill()
        return np.where(line.rows == END, np.nan, held.groupby(line.groups).bfill()), labels
    if labels is not None:
        wider = tuple(natural_order(list({*labels, str(fill)})))
        values = values + (values >= wider.index(str(fill))) * (len(wider) - len(labels))
        fill, labels = wider.index(str(fill)), wider
    return np.where(np.isnan(values) & (line.rows != END), fill, values), labels


def _converted(fill: Any, values: Values, named: bool) -> float | str | None:
    """`fill` as a value of this covariate, or None. A new number is a label only if `named`."""
    if not isinstance(fill, str | Real | np.bool_) or fill != fill or fill == "":
        return None
    if fill == HOLD:
        return HOLD
    number = float(pd.to_numeric(fill, "coerce"))
    if values.categories is None:
        return number if math.isfinite(number) else None
    label = tidy(str(fill))
    return label if named or math.isnan(number) or label in values.categories else None


def _fill_error(fill: Any, names: list[str]) -> ValueError:
    return ValueError(
        'fill must be "hold", a finite number for numbers, a label for categories, or a dict of '
        f"those by column; got {quoted(fill)} for {listed(names)}"
    )
