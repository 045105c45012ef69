"""Limits on what is read, well above real use, so that a damaged file is refused quickly."""

from __future__ import annotations

MAX_BYTES = 2**31  # Of one file, once decompressed.
MAX_EXPANSION = 500  # Decompressed over stored size, for files that grow past FREE_BYTES.
FREE_BYTES = 2**26
MAX_ROWS = 100_000_000  # Of one file.
MAX_COLUMNS = 16_384
MAX_DEPTH = 32  # Of lists and objects within each other.
MAX_PERIODS = 100_000  # Days or weeks from the first date to the last.
MAX_SHORT_PERIODS = 1_000_000  # The same, for sequences shorter than a day.


def check_limit(name: str, what: str, value: int, limit: int) -> None:
    if value > limit:
        raise ValueError(f"{name} is past the limit of {limit:,} {what}")


def byte_limit(stored: int) -> int:
    """How far a file of `stored` bytes may grow when it is decompressed."""
    return min(MAX_BYTES, max(FREE_BYTES, MAX_EXPANSION * stored))
