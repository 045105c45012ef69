"""Order and check the names of types and categories."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any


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
