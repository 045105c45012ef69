"""Detect rounded times."""

from __future__ import annotations

from torch_sgphp.data.sequences import EventSequences


def rounding_warning(data: EventSequences) -> str | None:
    """What to tell someone about to fit `data`, if its times look rounded."""
    times = data.times[:4096]
    tied = float((times.diff() == 0).double().mean()) if len(times) > 20 else 0.0
    if tied < 0.05:
        return None
    return f"{tied:.0%} of events share a time, which distorts the trigger: call deround(data)."
