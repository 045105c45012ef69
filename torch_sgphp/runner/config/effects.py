"""Read covariates as the flags say."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch_sgphp.data.calendar import whole_dates
from torch_sgphp.data.covariates import CALENDAR, SMOOTH
from torch_sgphp.data.notes import listed
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.runner import flags
from torch_sgphp.runner.output.console import note
from torch_sgphp.runner.output.wording import with_covariate_flags

if TYPE_CHECKING:
    from torch_sgphp.data.files.table import Table


class Covariates(flags.CovariateFlags):
    """Reads the covariates that its flags name."""

    @property
    def tries_every_covariate(self) -> bool:
        """Whether all the columns of the files are read, where none is named."""
        return False

    def with_covariates(self, data: EventSequences, **reading: Any) -> EventSequences:
        """`data` with the covariates that its calendar cannot give. `reading` is for the files."""
        calendar = CALENDAR if data.epoch is not None else ("trend",)
        columns = [name for name in self.covariates or () if name not in calendar]
        how = {
            key.removeprefix("covariate_"): value
            for key, value in self.values_of(Covariates).items()
            if key not in flags.EffectFlags.model_fields and value
        }
        if not (paths := [path.expanduser() for path in how.pop("files", ())]):
            if columns:
                raise ValueError(
                    f"the covariate {columns[0]} needs --covariate-files; only "
                    f"{', '.join(CALENDAR)} come from the calendar, where the events have dates"
                )
            if how:
                key = next(iter(how)).replace("_", "-")
                raise ValueError(f"--covariate-{key} needs --covariate-files")
            return data
        smooth = [name for name in self.covariates or () if name in calendar and name in SMOOTH]
        columns += [name for name in smooth if self._table(paths).find(name)]
        if not columns and not self.tries_every_covariate:
            unused = f"{paths[0].name}, which has {listed(self._table(paths).columns, 40)}"
            if not smooth:
                raise ValueError(f"--covariates must name the columns to use from {unused}")
            note(f"{listed(smooth)} will come from the calendar, and nothing from {unused}")
            return data
        try:
            return data.with_covariates(paths, columns=columns or None, **how, **reading)
        except ValueError as error:
            raise ValueError(with_covariate_flags(str(error))) from error

    def _table(self, paths: list[Path]) -> "Table":
        from torch_sgphp.data.files.sources import load_table  # These import pandas.
        from torch_sgphp.data.files.table import Reading

        return load_table(paths, Reading(time=self.covariate_time or []))


def read_holidays(given: list[str], day_first: bool | None = None) -> tuple[str, ...]:
    """The dates of `--holidays`. Each entry is a date, or a table with a column of them."""
    dates: list[Any] = []
    for entry in given:
        if not (path := Path(entry).expanduser()).is_file():
            dates.append(entry)
            continue
        from torch_sgphp.data.steps.listed_days import read_days  # This imports pandas.

        days, notes = read_days(path, day_first)
        dates.extend(days)
        for text in dict.fromkeys(notes):
            note(f"Holidays: {text}")
    return whole_dates("--holidays, unless it names a file,", dates)
