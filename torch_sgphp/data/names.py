"""Order and check the names of types and categories, and look up sequences by name."""

from __future__ import annotations

import datetime
import operator
import re
from collections.abc import Callable, Sequence
from typing import Any

from torch_sgphp.data.notes import listed

_NAME = str | datetime.date


def natural_order(names: Sequence[str]) -> list[str]:
    """Names sorted with their numbers compared as numbers: "a2" comes before "a10"."""

    def key(name: str) -> tuple[list[Any], str]:
        parts = re.split(r"([0-9]{1,30})", name.casefold())
        return [int(part) if i % 2 else part for i, part in enumerate(parts)], name

    return sorted(names, key=key)


def check_type_names(type_names: Sequence[str]) -> tuple[str, ...]:
    names = tuple(map(str, type_names))
    if isinstance(type_names, str) or len(set(names)) != len(names) or not names:
        raise ValueError(f"type_names must be a list of distinct names, got {type_names!r}")
    return names


def by_name(names: Sequence[str] | None, key: Any) -> Any:
    """Replace any names of sequences in `key` by positions. A date stands for its text.

    If the names are dates, a year or a month picks all within it, and any date may bound a slice.
    """

    def positions(name: Any, keeps: Callable[[str, str], bool] = operator.eq) -> list[int]:
        text, every = str(name).removesuffix(" 00:00:00"), list(enumerate(names or ()))
        found = [index for index, each in every if each == text]
        is_date = re.fullmatch(r"\d{4}(-\d\d){0,2}", text)
        if not found and is_date and _are_rising_dates(names or ()):
            found = [index for index, each in every if keeps(each[: len(text)], text)]
        if found:
            return found
        has = f"they are {listed(names, 4)}" if names else "these have no names; between cuts time"
        raise KeyError(f"no sequence is called {text!r}: {has}")

    if isinstance(key, slice):
        first = positions(key.start, operator.ge)[0] if isinstance(key.start, _NAME) else key.start
        last = positions(key.stop, operator.le)[-1] + 1 if isinstance(key.stop, _NAME) else key.stop
        return slice(first, last, key.step)
    each = key if isinstance(key, list | tuple) else [key]
    if each and all(isinstance(name, _NAME) for name in each):
        return [index for name in each for index in positions(name)]
    return key


def _are_rising_dates(names: Sequence[str]) -> bool:
    dates = all(re.fullmatch(r"\d{4}-\d\d-\d\d", name) for name in names)
    return dates and list(names) == sorted(names)
