"""Times and durations as users read them."""

from torch_sgphp.data.sequences import EventSequences


def spoken(data: EventSequences, sequence: int, time: float, timespec: str = "seconds") -> str:
    """A time as the user would write it: a date if the input had dates, or else a number."""
    if data.epoch is None:
        return f"{time:.10g}"
    return data.to_date(sequence, time).isoformat(" ", timespec)


def amount(value: float, unit: str | None) -> str:
    """As in "60 minutes", or a bare number where the unit is not known."""
    return f"{value:.6g}" + (f" {unit}{'' if value == 1 else 's'}" if unit else "")
