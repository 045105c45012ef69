"""Argument checks whose errors name the argument, the rule and the bad value."""

import math
import numbers
from collections.abc import Iterable
from typing import Any


def positive(name: str, value: Any, alternative: str = "") -> float:
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be a positive, finite number{alternative}, got {value!r}")
    return number


def at_least(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")
    return int(value)


def at_most(what: str, count: float, limit: float, remedy: str) -> None:
    if count > limit:
        raise ValueError(f"{what} is {count:.3g}, past the limit of {limit:.3g}: {remedy}")


def one_of(name: str, value: Any, *choices: str) -> str:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return str(value)


def names(name: str, value: Any) -> tuple[str, ...]:
    """Check a list of names. A single name, or None, is accepted too."""
    found = [value] if isinstance(value, str) else [] if value is None else value
    found = list(found) if isinstance(found, Iterable) else [found]
    if not all(isinstance(each, str) for each in found):
        raise ValueError(f"{name} must be a list of names, got {value!r}")
    return tuple(map(str, found))


def tails(level: float) -> tuple[float, float]:
    """The lower and upper probabilities that bound a central interval at this level."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, got {level!r}")
    return (1 - level) / 2, (1 + level) / 2
