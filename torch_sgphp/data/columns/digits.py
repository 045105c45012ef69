"""Dates and times written as bare digits, which would pass for other numbers."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from torch_sgphp.data.notes import quoted

_FIELDS = {  # digits, lowest, highest
    "Y": (4, 1800, 2199),
    "y": (2, 0, 99),
    "m": (2, 1, 12),
    "d": (2, 1, 31),
    "j": (3, 1, 366),
    "H": (2, 0, 24),
    "M": (2, 0, 59),
    "S": (2, 0, 60),
}
_PATTERNS = (
    *("%Y%m", "%y%m%d", "%d%m%y", "%m%d%y", "%H%M%S", "%H%M", "%Y%j", "%d%m%Y", "%m%d%Y"),
    *("%Y%m%d%H", "%y%m%d%H%M", "%y%m%d%H%M%S"),
)
_SAMPLE = 2000
_BY_CHANCE = 1e-4


def refuse_bare_digits(cells: pd.Series, numbers: np.ndarray, column: str) -> None:
    """Raise, and ask for `time_format`, if the numbers match a date pattern beyond chance."""
    values = np.unique(numbers[~np.isnan(numbers)])
    if len(values) < 2 or (values % 1 != 0).any() or values[0] < 0 or values[-1] >= 1e12:
        return
    whole = values.astype(np.int64)
    padded = (
        cells.str.fullmatch(r"0[0-9]{5,}").any() and cells[cells != ""].str.len().nunique() == 1
    )
    lattice = np.gcd.reduce(np.diff(whole))
    ticks = np.random.default_rng(0).integers((whole[-1] - whole[0]) // lattice + 1, size=_SAMPLE)
    for pattern in _PATTERNS:
        digits = pattern_width(pattern)
        if whole[-1] < 10 ** (digits - 2) or not _matches(whole, pattern).all():
            continue
        chance = _matches(whole[0] + lattice * ticks, pattern).mean() ** (len(whole) - 2)
        if chance < _BY_CHANCE or (padded and cells.str.len().max() == digits):
            raise ValueError(
                f"{column} holds digits such as {quoted(cells[cells != ''].iloc[0])}, which look "
                f"like dates or clock times: give time_format, such as '{pattern}', or 'number'"
            )


def pattern_width(pattern: str) -> int:
    """The number of digits in a pattern such as "%Y%m%d", or 0 if it has anything else."""
    if not re.fullmatch(f"(%[{''.join(_FIELDS)}])+", pattern):
        return 0
    return sum(_FIELDS[letter][0] for letter in pattern[1::2])


def _matches(numbers: np.ndarray, pattern: str) -> np.ndarray:
    fits = np.ones(len(numbers), dtype=bool)
    for letter in pattern[:0:-2]:
        digits, lowest, highest = _FIELDS[letter]
        numbers, field = np.divmod(numbers, 10**digits)
        fits &= (field >= lowest) & (field <= highest)
    return fits & (numbers == 0)
