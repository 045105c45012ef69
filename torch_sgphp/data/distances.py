"""Distances as people write them, such as "500m". Degrees are projected to km."""

import re
from typing import Any

from torch_sgphp.data.checks import positive

_KILOMETRES = {"m": 1e-3, "km": 1.0, "ft": 3.048e-4, "mi": 1.609344}


def checked_distance(name: str, given: Any) -> float | str:
    """Check that a distance is a positive number, or text that names a unit."""
    if not isinstance(given, str):
        return positive(name, given)
    _kilometres(name, given)
    return str(given)


def distance_in(name: str, given: float | str, unit: str | None) -> float:
    """Convert a distance to a number in the places' `unit`, which is "km" or else unknown."""
    if not isinstance(given, str):
        return positive(name, given)
    if unit is None:
        raise ValueError(
            f"{name}={given!r} names a unit, but that of plane coordinates is not known: "
            "give a number, in the unit of the coordinates"
        )
    return _kilometres(name, given)


def spoken_distance(distance: float, unit: str | None) -> str:
    """Format a distance to two significant digits, and in metres below a kilometre."""
    if unit is not None and distance < 0.995:
        distance, unit = 1000 * distance, "m"
    return f"{float(f'{distance:.2g}'):,.12g} {unit or 'units'}"


def _kilometres(name: str, text: str) -> float:
    found = re.fullmatch(rf"\s*(\d+\.?\d*|\.\d+)\s*({'|'.join(_KILOMETRES)})\s*", text.lower())
    if found is None:
        raise ValueError(
            f'{name} must be a number, or a distance such as "500m" in one of '
            f"{', '.join(_KILOMETRES)}; got {text!r}"
        )
    return positive(name, float(found[1])) * _KILOMETRES[found[2]]
