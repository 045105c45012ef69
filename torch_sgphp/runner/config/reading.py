"""Read events and their covariates as the flags say."""

import warnings
from pathlib import Path
from typing import Any

from torch_sgphp.data.notes import DataWarning
from torch_sgphp.data.reader import read_events
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.runner import flags
from torch_sgphp.runner.config.effects import Covariates
from torch_sgphp.runner.output import console


class EventReader(Covariates, flags.ReadingFlags):
    """Reads the files, and prints the notes on them."""

    def read_files(
        self, files: list[Path], *, said: tuple[str, ...] = (), **changes: Any
    ) -> EventSequences:
        """Read `files`, and print what was assumed or changed in them, unless it was `said`."""
        paths = [path.expanduser() for path in files]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            data = read_events(
                paths, marks=self.marks, **self.values_of(flags.EventFileFlags) | changes
            )
        _tell(data.notes, said)
        return self.read_covariates(data, said=said)

    def read_covariates(
        self, data: EventSequences, *, said: tuple[str, ...] = ()
    ) -> EventSequences:
        """Add the covariates to `data`, and print what was assumed or changed in them."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            found = self.with_covariates(
                data, day_first=self.day_first, skip_bad_rows=self.skip_bad_rows
            )
        _tell(found.notes, (*said, *data.notes))
        return found


def _tell(notes: tuple[str, ...], said: tuple[str, ...]) -> None:
    for text in notes:
        if text not in said:
            console.note(text)
