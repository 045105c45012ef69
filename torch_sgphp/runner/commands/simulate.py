"""`sgphp simulate`."""

import sys
import warnings
from pathlib import Path
from typing import Any

from torch import Tensor

from torch_sgphp.analysis import simulation
from torch_sgphp.analysis.process import PastWindow, Process
from torch_sgphp.data.notes import DataWarning
from torch_sgphp.data.reader import read_events
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.runner.config.reading import Reading
from torch_sgphp.runner.config.saved_run import FromRun
from torch_sgphp.runner.config.schema import Count, Positive, option
from torch_sgphp.runner.output import console, event_tables, results
from torch_sgphp.runner.output.folder import write_csv, write_rows


class Simulating(Reading):
    """How futures are drawn."""

    past_window: PastWindow | None = option(
        None,
        "the baseline past its window: hold its last value, repeat it, take its mean, or error; "
        "by default days and weeks repeat, and others hold with a warning",
        "HOW",
    )
    max_events: Count | None = option(None, "end each at this many events, with a warning", "N")

    @property
    def by_calendar(self) -> bool:
        return (self.sequence or "").strip().lower() in ("day", "week")

    def beyond(self, model: SGPHP, clock: Tensor) -> PastWindow | None:
        """What the baseline does if it is needed up to these times on its clock."""
        past = model.window is not None and float(clock.max()) > model.window * (1 + 1e-9)
        if past and self.past_window is None and self.by_calendar:
            console.note(f"past the {self.sequence}'s end the baseline repeats; see --past-window")
            return "repeat"
        return self.past_window


class Simulate(Simulating, FromRun):
    """Simulate events from a run's model, as CSV.

    The windows and dates are those of the files given, or else of the run's own. For other dates
    give --since and --until; for windows with no dates, --sequences or --window.

    examples:
      sgphp simulate runs/nyc --since 2013-02-04 --until 2013-02-08 --out week.csv
      sgphp simulate runs/case2 --sequences 100 --seed 1
    """

    sequences: Count | None = option(None, "how many to simulate, with no dates", "N")
    window: Positive | None = option(None, "their length; by default the model's", "TIME")
    out: Path | None = option(None, "the CSV file; by default standard output", "FILE")
    overwrite: bool = option(False, "replace the file --out")

    def execute(self) -> None:
        out = self.out and self.out.expanduser()
        if out and out.exists() and not self.overwrite:
            raise ValueError(f"{out} exists: --overwrite replaces it")
        model = self.load_model()
        windows = self.for_model(model)._windows(model)
        # With no covariates to copy, the library says what it takes their effects to be.
        unknown = model.settings.covariates and windows.epoch is None and not windows.covariates
        where: dict[str, Any] = {"like": windows}
        if unknown:
            where = {"sequences": self.sequences, "window": self.window}
        data = simulation.simulate(
            model,
            seed=self.seed,
            past_window=self.beyond(model, windows.end - windows.origin),
            max_events=self.max_events,
            **where,
        ).to("cpu")
        columns = event_tables.with_marks(event_tables.event_columns(data), data)
        table = event_tables.by_rows(columns)
        if out is None:
            write_rows(sys.stdout, *table)
        else:
            write_csv(out, *table)
            console.show({"simulated": results.sizes(len(data), data.num_events), "to": str(out)})

    def _windows(self, model: SGPHP) -> EventSequences:
        plain, dated = self.sequences or self.window, self.since or self.until
        if plain and (dated or self.files):
            raise ValueError("give --sequences and --window, or else dates or files, but not both")
        if plain or (self.run.is_file() and not dated and not self.files):
            blank = simulation.blank(Process.of(model), self.sequences, self.window)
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
