"""Check marks that are given as arrays."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from torch_sgphp.data.notes import counted, quoted
from torch_sgphp.data.ragged import Flat, flatten_like


def flatten_marks(
    marks: Any, times: Flat, mask: Any, notes: list[str]
) -> tuple[dict[str, np.ndarray], dict[str, tuple[str, ...]]]:
    """(N,) float64 for each mark, in the order of `times`, and the labels of any categories."""
    marks = {} if marks is None else marks
    if not isinstance(marks, Mapping) or not all(isinstance(name, str) for name in marks):
        raise ValueError(
            f"marks must map names to values, as in {{'size': sizes}}, got {quoted(marks)}"
        )
    values, categories = {}, {}
    for name, given in marks.items():
        cells = flatten_like(times, f"the mark {name}", given, mask)
        categorical = _is_categorical(given)
        if cells.dtype.kind in "biuf" and not categorical:
            values[name] = cells.astype(np.float64)
        else:
            from torch_sgphp.data.columns.values import read_array  # Numbers need no pandas.

            values[name], _, labels = read_array(name, cells, categorical, notes)
            if labels is not None:
                categories[name] = labels
        if len(bad := np.flatnonzero(~np.isfinite(values[name]))):
            raise ValueError(
                f"the mark {name} must be {'a label' if name in categories else 'a finite number'} "
                f"for every event, got {quoted(cells[bad[0]])} {times.location(bad[0])} "
                f"({counted(len(bad), 'such value')})"
            )
    return values, categories


def _is_categorical(given: Any) -> bool:
    """Whether it is a pandas categorical, or lists of them."""
    if isinstance(given, list | tuple):
        return any(_is_categorical(item) for item in given if hasattr(item, "__len__"))
    return getattr(getattr(given, "dtype", None), "name", None) == "category"
