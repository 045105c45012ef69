"""Between a sequence's own times and the dates that users write."""

from __future__ import annotations

import datetime
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_sgphp.data.units import SECONDS, find_zone

if TYPE_CHECKING:
    from torch_sgphp.data.sequences import EventSequences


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


def moment(data: EventSequences, sequence: int, time: float | Tensor) -> str:
    """A time as a message names it."""
    if data.epoch is not None and data.unit is not None:
        date = data.to_date(sequence, time) + datetime.timedelta(milliseconds=1)
        return f"at {date.isoformat(' ', 'seconds')}"
    return f"at time {float(time):g} of sequence {data.names[sequence] if data.names else sequence}"
