"""Tell the user what was assumed or changed in their data."""

from __future__ import annotations

import contextlib
import logging
import warnings
from collections.abc import Iterable, Iterator, Sequence


class DataWarning(UserWarning):
    """Something was assumed or changed in the input. The same text is in `data.notes`."""


def announce(notes: Iterable[str]) -> None:
    """Warn of each note, at the line that called our caller."""
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=3)


@contextlib.contextmanager
def silenced(package: str, level: int) -> Iterator[None]:
    """Keep another package's warnings, and its log below `level`, from burying our notes."""
    names = [name for name in logging.root.manager.loggerDict if name.split(".")[0] == package]
    levels = {logger: logger.level for logger in map(logging.getLogger, names) if logger.level}
    try:
        for logger in levels:
            logger.setLevel(level)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=package)
            yield
    finally:
        for logger, earlier in levels.items():
            logger.setLevel(earlier)


def counted(count: int, noun: str) -> str:
    """As in "1 row" and "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 'es' if noun.endswith('ch') else 's'}"


def quoted(value: object) -> str:
    """A value from the input, cut short and with control characters escaped."""
    text = str(value)
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def listed(values: Sequence[object], most: int = 12) -> str:
    """The first few values, quoted."""
    rest = f" and {len(values) - most:,} more" if len(values) > most else ""
    return ", ".join(map(quoted, values[:most])) + rest


def sizes(sequences: int, events: int) -> str:
    return f"{counted(sequences, 'sequence')}, {counted(events, 'event')}"
