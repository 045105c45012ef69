"""Marks and covariates as columns of numbers, coded as the training data suggests."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torch_sgphp.data import checks
from torch_sgphp.data.notes import listed
from torch_sgphp.data.sequences import EventSequences


class Variable(NamedTuple):
    """n values of a mark or a covariate."""

    title: str  # as a message names it
    values: np.ndarray  # (n,) numbers, or positions in `categories`
    categories: tuple[str, ...] | None


def check_names(option: str, names: Sequence[str] | str | None) -> tuple[str, ...]:
    """Check one name, a list of distinct names, or None."""
    found = checks.names(option, names)
    if len(set(found)) < len(found):
        raise ValueError(f"{option} must be a list of names that differ, got {names!r}")
    return found


def read_mark(data: EventSequences, name: str) -> Variable:
    """(N,) a mark of sequences that are on the CPU."""
    if name not in data.marks:
        has = f"its marks are {listed(list(data.marks), 40)}" if data.marks else "it has none"
        raise ValueError(f"the data has no mark {name!r}: {has}")
    values = data.marks[name].numpy()
    if not np.isfinite(values).all():
        raise ValueError(f"the mark {name} must be finite, got {values[~np.isfinite(values)][0]}")
    return Variable(f"the mark {name}", values, data.mark_categories.get(name))


class Coding:
    """The columns of one variable. Categories are matched by label, not by position.

    Attributes:
        labels: the categories seen in training, or None for numbers.
    """

    def __init__(self, train: Variable) -> None:
        self.labels: list[str] | None = None
        if train.categories is None:
            self._sorted = np.sort(train.values)
            self._median = float(np.median(train.values))
            self._spread = float(np.abs(train.values - self._median).mean()) or np.inf
        else:
            seen, counts = np.unique(train.values.astype(np.int64), return_counts=True)
            self.labels = [train.categories[i] for i in seen]
            self._shares = counts / counts.sum()

    def draw(self, count: int, random: np.random.Generator) -> Variable:
        """Draw `count` of the training values, with replacement."""
        if self.labels is None:
            return Variable("a draw", random.choice(self._sorted, count), None)
        drawn = random.choice(len(self.labels), count, p=self._shares)
        return Variable("a draw", drawn, tuple(self.labels))

    def plain(self, given: Variable) -> np.ndarray:
        """(n, 1) the numbers themselves, or (n, labels) one-hot. A new label is their average."""
        if (given.categories is None) != (self.labels is None):
            kind = "numbers" if self.labels is None else "categories"
            raise ValueError(f"{given.title} must hold {kind}, as it does in train")
        if given.categories is None or self.labels is None:
            return given.values[:, None]
        codes = given.values.astype(np.int64)
        table = (np.array(given.categories)[:, None] == np.array(self.labels)).astype(np.float64)
        known = table.any(1)
        if new := [given.categories[i] for i in np.unique(codes) if not known[i]]:
            warnings.warn(
                f"{given.title} has categories that train has not, which are taken to be "
                f"average: {listed(new)}",
                stacklevel=2,
            )
        table[~known] = self._shares
        return table[codes]

    def scaled(self, given: Variable) -> np.ndarray:
        """Columns of order 1 around 0, whatever the unit and however heavy the tail.

        A number gives two: its rank in the training data, which resolves the bulk, and
        asinh((x - median) / mean absolute deviation), which goes on past the largest seen.
        """
        plain = self.plain(given)
        if self.labels is not None:
            return plain - self._shares
        distance = np.arcsinh((plain - self._median) / self._spread)
        return np.hstack([1 - 2 * self.share_above(plain), distance])

    def share_above(self, values: np.ndarray) -> np.ndarray:
        """The share of the training numbers above each, with ties as half. Never 0 or 1."""
        below = np.searchsorted(self._sorted, values)
        up_to = np.searchsorted(self._sorted, values, "right")
        return 1 - (below + up_to + 1) / (2 * len(self._sorted) + 2)
