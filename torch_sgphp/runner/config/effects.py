"""The settings that name a model's marks and covariates, and say how to read the covariates."""

import re
from typing import Annotated, Any

import pydantic

from torch_sgphp.data.covariates import CALENDAR
from torch_sgphp.data.notes import listed
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.runner.config.schema import (
    Filter,
    Names,
    Paths,
    Section,
    option,
    split_pairs,
)

ABOUT_A_COVARIATE = "the covariate "  # how the library's messages of that kind begin

# How messages name the keywords of `with_covariates`, and how the command line does.
_KEYWORDS = "time_format|timezone|time|sequence|where|fill"
_REWORDED = {
    r'\bwhere=\{"(.*?)": "(.*?)"\}': r"--covariate-where \1=\2",
    r'\bfill="?(hold|0)"?': r"--covariate-fill \1",
    r"^columns\b": "--covariates",
    rf"(^|give |name it in )({_KEYWORDS})\b=?": r"\1--covariate-\2",
    rf"\b({_KEYWORDS})=": r"--covariate-\1 ",
    "--covariate-time_format": "--covariate-time-format",
    "give read_events a timezone": "give --timezone",
    "give with_covariates": "give --covariate-files",
    "without like=": "without dates or files",
    "a dict of those by column": "COLUMN=VALUE",
}


def _fill(value: Any) -> Any:
    """One value for all columns, or {column: value} from flags of the form COLUMN=VALUE."""
    given = [value] if isinstance(value, str) else value
    if not isinstance(given, list):
        return value
    if len(given) == 1 and "=" not in str(given[0]):
        return given[0]
    if all("=" in str(each) for each in given) and len(pairs := split_pairs(given)) == len(given):
        return {column: values[0] for column, values in pairs.items()}
    raise ValueError(
        f"--covariate-fill must be one value, or COLUMN=VALUE once for each column; got {given}"
    )


# An empty value drops a setting: in a row of a comparison, or one inherited from a run.
_OR_NONE = pydantic.BeforeValidator(lambda value: None if value in ("", [], [""]) else value)
Fill = Annotated[str | dict[str, str], pydantic.BeforeValidator(_fill)]


class Effects(Section):
    """What else moves the rate."""

    marks: Annotated[Names | None, _OR_NONE] = option(
        None, "columns that scale an event's offspring", "NAMES"
    )
    covariates: Annotated[Names | None, _OR_NONE] = option(
        None, "what multiplies the baseline: columns of --covariate-files, weekday, month", "NAMES"
    )


class Covariates(Effects):
    """How to read the covariates."""

    covariate_files: Paths = option([], "tables of values over time", "FILE", nargs="+")
    covariate_time: Annotated[Names | None, _OR_NONE] = option(
        None, "their time column, as for --time", "COLUMNS"
    )
    covariate_time_format: str | None = option(None, "as for --time-format", "FORMAT")
    covariate_timezone: str | None = option(
        None, "the zone of their times; by default that of the events", "ZONE"
    )
    covariate_sequence: str | None = option(
        None, "the column with each row's sequence; by default all share all rows", "COLUMN"
    )
    covariate_where: Annotated[Filter | None, _OR_NONE] = option(
        None, "keep only rows with this value; repeatable", "COLUMN=VALUE", action="append"
    )
    covariate_fill: Fill | None = option(
        None,
        "for gaps and missing values: hold, a value, or COLUMN=VALUE, which is repeatable",
        "HOW",
        action="append",
    )

    @property
    def tries_every_covariate(self) -> bool:
        """Whether all the columns of the files are read, where none is named."""
        return False

    def with_covariates(self, data: EventSequences, **reading: Any) -> EventSequences:
        """`data` with the covariates that its calendar cannot give. `reading` is for the files."""
        dated = data.epoch is not None
        columns = [name for name in self.covariates or () if not (dated and name in CALENDAR)]
        how = {
            key.removeprefix("covariate_"): value
            for key, value in self.values_of(Covariates).items()
            if key not in Effects.model_fields and value
        }
        if not (paths := [path.expanduser() for path in how.pop("files", ())]):
            if columns:
                raise ValueError(
                    f"the covariate {columns[0]} needs --covariate-files; only weekday and month "
                    "come from the calendar, where the events have dates"
                )
            if how:
                key = next(iter(how)).replace("_", "-")
                raise ValueError(f"--covariate-{key} needs --covariate-files")
            return data
        if not columns and not self.tries_every_covariate:
            from torch_sgphp.data.files.sources import load_table  # These import pandas.
            from torch_sgphp.data.files.table import Reading

            found = load_table(paths, Reading(time=self.covariate_time or [])).columns
            raise ValueError(
                f"--covariates must name the columns to use from {paths[0].name}, which has "
                f"{listed(found, 40)}"
            )
        try:
            return data.with_covariates(paths, columns=columns or None, **how, **reading)
        except ValueError as error:
            raise ValueError(_with_flags(str(error))) from error


def reworded(text: str) -> str:
    """Any message. One about a covariate gets flags in place of Python's keywords."""
    return _with_flags(text) if text.startswith(ABOUT_A_COVARIATE) else text


def _with_flags(text: str) -> str:
    for keyword, flag in _REWORDED.items():
        text = re.sub(keyword, flag, text)
    return text
