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
        self, files: list[Path], *, printed: tuple[str, ...] = (), **changes: Any
    ) -> EventSequences:
        """Read `files`, and print the notes on them that are not `printed` already."""
        paths = [path.expanduser() for path in files]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            data = read_events(
                paths, marks=self.marks, **self.values_of(flags.EventFileFlags) | changes
            )
        _print_new(data.notes, printed)
        return self.read_covariates(data, printed=printed)

    def read_covariates(
        self, data: EventSequences, *, printed: tuple[str, ...] = ()
    ) -> EventSequences:
        """Add the covariates to `data`, and print what was assumed or changed in them."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            found = self.with_covariates(
                data, day_first=self.day_first, skip_bad_rows=self.skip_bad_rows
            )
        _print_new(found.notes, (*printed, *data.notes))
        return found


def _print_new(notes: tuple[str, ...], printed: tuple[str, ...]) -> None:
    for text in notes:
        if text not in printed:
            console.note(text)
