"""The flags that name the events, say how to read them, and hold some out."""

from typing import Annotated, Any, ClassVar, Literal, Self

import pydantic

from torch_sgphp.data.notes import counted
from torch_sgphp.runner.flags.schema import (
    OR_NONE,
    Count,
    Filter,
    Fraction,
    KeyGroups,
    Names,
    NumberOrText,
    Paths,
    Section,
    Seed,
    Texts,
    option,
    split_commas,
    split_pairs,
)

Size = Annotated[int, pydantic.Field(ge=0)]


def _place(value: Any) -> Any:
    """Two names, given apart or with a comma between them."""
    given = [value] if isinstance(value, str) else value
    if not isinstance(given, list) or not given or not isinstance(given[0], str):
        return given
    names = [*split_commas(given[0]), *given[1:]] if "," in given[0] else given
    if len(names) > 2 and names[2:] not in (["degrees"], ["plane"]):
        raise ValueError(
            "--place takes two columns, which degrees or plane may follow, and files go before "
            f"it; got {' '.join(map(str, given))}"
        )
    return names


Place = Annotated[list[str], pydantic.BeforeValidator(_place)]


class EventFileFlags(Section):
    """How to read the files."""

    time: Names | None = option(
        None, "the time column; or date,time; or year,month,day,hour,minute", "COLUMNS"
    )
    sequence: str | None = option(
        None, "day, week, a length such as 1h, or a column of ids; by default the file's own", "BY"
    )
    unit: str | None = option(
        None, "millisecond, second, minute, hour, day or week; for dates, minute by default"
    )
    types: str | None = option(None, "the column with each event's type", "COLUMN")
    type_names: Names | None = option(None, "the types, in the order wanted", "NAMES")
    place: Place | None = option(
        None,
        "two columns: longitude and latitude, or x and y; '' ignores GeoJSON or QuakeML points",
        "COLUMN",
        nargs="+",
    )
    counts: str | None = option(None, "for binned data, the column of counts", "COLUMN")
    where: Filter | None = option(
        None, "keep only rows with this value; repeatable", "COLUMN=VALUE", action="append"
    )
    exclude: Filter | None = option(
        None, "drop rows with this value; repeatable", "COLUMN=VALUE", action="append"
    )
    split: str | None = option(None, "keep only this value of the file's split field", "NAME")
    since: str | None = option(None, "the first date observed, as in 2013-01-07", "DATE")
    until: str | None = option(None, "the last day observed, or a date and time", "DATE")
    weekdays: bool = option(False, "with --sequence day, keep Monday to Friday only")
    start: NumberOrText | None = option(
        None, "where each window starts: a number, a duration, a time of day, a column or first"
    )
    end: NumberOrText | None = option(
        None, "where each window ends: a number, a duration, a time of day, a column or last"
    )
    unobserved: Texts | None = option(
        None,
        "a time with no record, as in 2013-01-05/2013-01-07 or 22:00/06:00; repeatable",
        "FROM/TO",
        action="append",
    )
    timezone: str | None = option(None, "the zone that cuts the days, as in Europe/Paris", "ZONE")
    day_first: bool | None = option(None, "01/02/2013 is 1 February; by default detected")
    time_format: str | None = option(
        None,
        "a strptime pattern, epoch_s, epoch_ms, epoch_us, epoch_ns, excel, number or gaps",
        "FORMAT",
    )
    encoding: str | None = option(None, "of a text file; by default detected", "NAME")
    decimal: str | None = option(None, "the decimal mark; by default detected", "MARK")
    separator: str | None = option(None, "a mark, tab or space; by default detected", "MARK")
    sheet: str | None = option(None, "the sheet of a workbook", "NAME")
    skip_bad_rows: bool = option(False, "skip and count the rows that cannot be read")
    deround: bool = option(True, "spread rounded times and places (default: on)")
    seed: Seed = option(0, "for that spreading, and for every other random draw", "N")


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


Fill = Annotated[str | dict[str, str], pydantic.BeforeValidator(_fill)]


class EffectFlags(Section):
    """What else moves the rate."""

    marks: Annotated[Names | None, OR_NONE] = option(
        None, "columns that scale an event's offspring", "NAMES"
    )
    covariates: Annotated[Names | None, OR_NONE] = option(
        None,
        "what multiplies the baseline: columns of --covariate-files, or weekday, weekend, month, "
        "season and trend",
        "NAMES",
    )


class CovariateFlags(EffectFlags):
    """How to read the covariates."""

    rare = True

    covariate_files: Paths = option([], "tables of values over time", "FILE", nargs="+")
    covariate_time: Annotated[Names | None, OR_NONE] = option(
        None, "their time column, as for --time", "COLUMNS"
    )
    covariate_time_format: str | None = option(None, "as for --time-format", "FORMAT")
    covariate_timezone: str | None = option(
        None, "the zone of their times; by default that of the events", "ZONE"
    )
    covariate_sequence: str | None = option(
        None, "the column with each row's sequence; by default all share all rows", "COLUMN"
    )
    covariate_where: Annotated[Filter | None, OR_NONE] = option(
        None, "keep only rows with this value; repeatable", "COLUMN=VALUE", action="append"
    )
    covariate_fill: Fill | None = option(
        None,
        "for gaps and missing values: hold, a value, or COLUMN=VALUE, which is repeatable",
        "HOW",
        action="append",
    )


class ReadingFlags(EventFileFlags, CovariateFlags):
    """All that decides what is read."""


class ScoringFlags(ReadingFlags):
    """Which events are fitted and scored."""

    rare = True

    scored_from: NumberOrText | None = option(
        None, "a date, a time or first: earlier events excite, but are not scored", "WHEN"
    )
    convention: Literal["window", "easytpp"] = option(
        "window", "easytpp fits and scores from the first event to the last", "{window,easytpp}"
    )


class HoldingOutFlags(Section):
    """Held-out data, which never steers the fit."""

    exclusive: ClassVar[KeyGroups] = (
        ("holdout", "holdout_tail", "holdout_from", "test_split", "test_files"),
        ("validation", "validation_tail", "validation_split", "validation_files"),
    )

    holdout: Size = option(0, "test on the last N sequences", "N")
    holdout_tail: Fraction | None = option(None, "test on this last share of each window", "SHARE")
    holdout_from: NumberOrText | None = option(None, "test from this date or time on", "WHEN")
    test_split: str | None = option(None, "test on this value of the file's split field", "NAME")
    test_files: Paths = option([], "test on these files", "FILE", nargs="+")
    validation: Size = option(0, "validate on the last N sequences that are left", "N")
    validation_tail: Fraction | None = option(
        None, "validate on this last share of what is left of each window", "SHARE"
    )
    validation_split: str | None = option(None, "validate on this split", "NAME")
    validation_files: Paths = option([], "validate on these files", "FILE", nargs="+")


class SourceFlags(Section):
    """Simulated events, in place of files."""

    rare = True

    exclusive: ClassVar[KeyGroups] = (("files", "case"),)

    files: Paths = option(
        [], "CSV, TSV, Parquet, xlsx, JSON, GeoJSON or QuakeML", "FILE", nargs="*"
    )
    case: Annotated[int, pydantic.Field(ge=1, le=2)] | None = option(
        None, "simulate this case of the paper, and report EstErr", "{1,2}"
    )
    case_sequences: Count = option(100, "how many to simulate, held-out ones included", "N")


class DataFlags(ScoringFlags, SourceFlags, HoldingOutFlags):
    """All that a command needs to load and split its events."""

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.files and not self.case:
            raise ValueError("give an event file, or --config, or --case 1 or 2; see --help")
        if self.case:
            for name, value in self.values_of(ReadingFlags).items():
                if name != "seed" and value != ReadingFlags.model_fields[name].default:
                    raise ValueError(f"{name} says how to read files, and case reads none")
        named = [name for name in (self.test_split, self.validation_split) if name]
        if named and (not self.split or len({self.split, *named}) <= len(named)):
            raise ValueError(
                "split must name the training part, and differ from test_split and "
                f"validation_split, as in --split train; got {self.split!r}"
            )
        parts = (self.files, self.validation_files, self.test_files)
        paths = [path for part in parts for path in {path.resolve() for path in part}]
        if twice := [path for path in paths if paths.count(path) > 1]:
            raise ValueError(f"{twice[0]} is in more than one of the training and held-out parts")
        return self

    @property
    def stem(self) -> str:
        """For the name of a run folder."""
        return f"case{self.case}" if self.case else self.files[0].stem

    @property
    def title(self) -> str:
        if self.case:
            return f"simulated events of the paper's case {self.case}"
        more = f" and {counted(len(self.files) - 1, 'more file')}" if self.files[1:] else ""
        return f"{self.files[0].name}{more}"
