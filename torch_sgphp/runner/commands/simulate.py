"""`sgphp simulate`."""

import sys
import warnings
from typing import Any, ClassVar

from torch import Tensor

from torch_sgphp.analysis import simulation
from torch_sgphp.analysis.process import PastWindow, Process
from torch_sgphp.data.durations import period_seconds
from torch_sgphp.data.frames import with_marks
from torch_sgphp.data.notes import DataWarning, sizes
from torch_sgphp.data.reader import read_events
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.runner import flags
from torch_sgphp.runner.config.saved_run import FromRun
from torch_sgphp.runner.output import console, event_tables
from torch_sgphp.runner.output.folder import write_columns, write_csv


class Simulating(FromRun, flags.SimulatingFlags):
    """The base of the commands that simulate."""

    @property
    def by_calendar(self) -> bool:
        return period_seconds((self.sequence or "").strip().lower()) is not None

    def past_window_for(self, model: SGPHP, clock: Tensor) -> PastWindow | None:
        """The `past_window` to use if the baseline is needed up to these times on its clock."""
        past = model.window is not None and float(clock.max()) > model.window * (1 + 1e-9)
        if past and self.past_window is None and self.by_calendar:
            console.note("past a sequence's end the baseline repeats; see --past-window")
            return "repeat"
        return self.past_window


class SimulateCommand(Simulating, flags.SimulateFlags):
    needs_places: ClassVar[bool] = False

    def execute(self) -> None:
        out = self.out and self.out.expanduser()
        if out and out.exists() and not self.overwrite:
            raise ValueError(f"{out} exists: --overwrite replaces it")
        model = self.load_model()
        windows = self.for_model(model)._windows(model)
        # With no covariates to copy, the library says what it takes their effects to be.
        reads = model.settings.covariates or model.settings.holidays
        unknown = reads and windows.epoch is None and not windows.covariates
        where: dict[str, Any] = {"like": windows}
        if unknown:
            where = {"sequences": self.sequences, "window": self.window}
        data = simulation.simulate(
            model,
            seed=self.seed,
            past_window=self.past_window_for(model, model.layout.clock(windows).until(windows.end)),
            max_events=self.max_events,
            **where,
        ).to("cpu")
        columns = with_marks(event_tables.event_columns(data), data)
        if out is None:
            write_columns(sys.stdout, columns)
        else:
            write_csv(out, columns)
            console.show({"simulated": sizes(len(data), data.num_events), "to": str(out)})

    def _windows(self, model: SGPHP) -> EventSequences:
        plain, dated = self.sequences or self.window, self.since or self.until
        if plain and (dated or self.files):
            raise ValueError("give --sequences and --window, or else dates or files, but not both")
        if plain or (self.run.is_file() and not dated and not self.files):
            blank = simulation.empty_windows(Process.of(model), self.sequences, self.window)
            own = self.inherited({"run": self.run}).get("covariate_files", [])
            return blank if self.covariate_files == own else self.read_covariates(blank)
        if dated and not self.files:
            return self.read_covariates(self._calendar(model))
        return self.read_events(model)

    def _calendar(self, model: SGPHP) -> EventSequences:
        """The windows from `since` until `until`, cut by the reader as it would cut real events."""
        import pandas as pd

        if not self.since or not self.until or not model.unit:
            raise ValueError("new dates need --since and --until, and a run that has a time unit")
        try:
            days = pd.date_range(self.since, self.until)
        except ValueError:
            days = pd.DatetimeIndex([])
        if days.empty:
            raise ValueError(
                "since and until must be dates in order, such as 2013-02-04 and 2013-02-08; "
                f"got {self.since!r} and {self.until!r}"
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            return read_events(
                pd.DataFrame({"time": days.append(days + pd.Timedelta(hours=12))}),
                sequence=self.sequence if self.by_calendar else None,
                unit=model.unit,
                since=self.since,
                until=self.until,
                weekdays=self.weekdays,
                timezone=self.timezone,
                deround=False,
            )
