"""Between the dates that users type and read, and times within sequences."""

import datetime

import torch
from torch import Tensor

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.data.units import SECONDS, find_zone


def time_in(data: EventSequences, name: str, when: float | str) -> Tensor:
    """(S,) where a number or an ISO date falls on each sequence's own time axis."""
    if not isinstance(when, str):
        return torch.full_like(data.start, when)
    if data.epoch is None or data.unit is None:
        raise ValueError(f"{name} must be a number, as the events have no dates; got {when!r}")
    try:
        date = datetime.datetime.fromisoformat(when)
    except ValueError:
        raise ValueError(
            f"{name} must be a number, or a date such as 2013-01-28 or 2013-01-28T17:30, "
            f"got {when!r}"
        ) from None
    if date.tzinfo is None:
        date = date.replace(tzinfo=find_zone(data.timezone or "UTC"))
    return (date.timestamp() - data.epoch) / SECONDS[data.unit]


def spoken(data: EventSequences, sequence: int, time: float, timespec: str = "seconds") -> str:
    """A time as the user would write it: a date if the input had dates, or else a number."""
    if data.epoch is None:
        return f"{time:.10g}"
    return data.to_date(sequence, time).isoformat(" ", timespec)


def amount(value: float, unit: str | None) -> str:
    """As in "60 minutes", or a bare number where the unit is not known."""
    return f"{value:.6g}" + (f" {unit}{'' if value == 1 else 's'}" if unit else "")
