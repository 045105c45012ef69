"""The commands of `sgphp`: the sections of flags that each takes, and its own."""

from pathlib import Path
from typing import Annotated, ClassVar, Literal

import pydantic

from torch_sgphp.runner.flags.events import (
    DataFlags,
    HoldingOutFlags,
    ReadingFlags,
    ScoringFlags,
)
from torch_sgphp.runner.flags.model import FittingFlags, ModellingFlags, PlacementFlags, RankFlags
from torch_sgphp.runner.flags.schema import (
    Command,
    Count,
    Distance,
    Fraction,
    KeyGroups,
    Length,
    Names,
    NumberOrText,
    Paths,
    Section,
    Seed,
    option,
    split_commas,
)

TEST_KEYS = (*HoldingOutFlags.exclusive[0], "test_dates")

Lags = Annotated[list[Length], pydantic.BeforeValidator(split_commas)]
Seeds = Annotated[
    list[Seed],
    pydantic.BeforeValidator(lambda value: [value] if type(value) is int else split_commas(value)),
]

_HORIZON = "also score simulated forecasts of the count over this time, by their CRPS"


class FitFlags(DataFlags, ModellingFlags, FittingFlags, PlacementFlags, RankFlags, Command):
    """Fit a model to event files, and write a run folder.

    examples:
      sgphp fit collisions.csv --time DATE,TIME --sequence day --support 1h --holdout 5
      sgphp fit quakes.csv --unit day --auto
      sgphp fit collisions.csv --place LONGITUDE LATITUDE --period 1d
      sgphp fit --case 2
      sgphp fit --resume --out runs/nyc
    """

    exclusive: ClassVar[KeyGroups] = (("overwrite", "resume"),)

    out: Path | None = option(None, "the run folder; by default a new one under runs/", "FOLDER")
    overwrite: bool = option(False, "replace the earlier run in --out")
    resume: bool = option(False, "go on from the checkpoint in --out, if there is one")
    log_every: Count | None = option(None, "log once in N steps; by default at each", "N")
    excitation: bool | None = option(
        None,
        "also fit competing explanations, for a verdict on whether events trigger each other; "
        "if no flag describes the model, the best is followed (default: on, except with --case)",
    )

    @property
    def seeks_verdict(self) -> bool:
        return not self.case if self.excitation is None else self.excitation


class UpdateFlags(FitFlags):
    """Fit a run's settings to its own files and new ones, starting from its model.

    This writes a new run folder, and leaves the old one as it is.

    example:
      sgphp update runs/nyc february.csv --out runs/nyc-february
    """

    positional = ("run", "files")

    run: Path = pydantic.Field(
        description="a run folder", json_schema_extra={"metavar": "RUN", "nargs": "?"}
    )


class ContestFlags(Section):
    """What is compared."""

    exclusive: ClassVar[KeyGroups] = (
        ("support", "supports"),
        TEST_KEYS,
        (*HoldingOutFlags.exclusive[1], "validation_dates"),
    )

    models: Names = option(
        [],
        "with commas, from sgphp, poisson, varying_poisson, exponential, etas, wiener_hopf, mmel, "
        "lstm, transformer, lognormal and FILE.py:CLASS; each may be followed by KEY=VALUE "
        "options, as in 'sgphp levels=true'; by default all that can take the data, but etas only "
        "with --marks",
        "MODELS",
    )
    supports: Lags = option([], "choose sgphp's support from these, on validation data", "LAGS")
    seeds: Seeds = option(
        [], "fit each random model so many times, or once for each of a list of seeds", "N"
    )
    horizon: Length | None = option(None, _HORIZON, "TIME")
    test_dates: Names = option([], "test on these days, on a clock of their own", "FIRST,LAST")
    validation_dates: Names = option(
        [], "validate on these days, on a clock of their own", "FIRST,LAST"
    )

    @pydantic.field_validator("seeds")
    @classmethod
    def _count_or_list(cls, seeds: list[int]) -> list[int]:
        if seeds == [0] or len(set(seeds)) < len(seeds):
            raise ValueError(f"must be a count of 1 or more, or seeds that differ; got {seeds}")
        return seeds


class CompareFlags(DataFlags, ContestFlags, ModellingFlags, FittingFlags, PlacementFlags, Command):
    """Fit several models on one split, and score them all on the same test events.

    examples:
      sgphp compare collisions.csv --time DATE,TIME --sequence day --supports 15,60 --holdout 5
      sgphp compare --case 2
      sgphp compare --case 1 --support 6 --models "sgphp,sgphp inference=em,mine.py:MyModel"
    """

    out: Path | None = option(None, "the run folder; by default a new one under runs/", "FOLDER")
    overwrite: bool = option(False, "replace the earlier comparison in --out")


class FromRunFlags(ReadingFlags, PlacementFlags, Command):
    """A command that reads files as its run did, unless a flag says otherwise."""

    positional = ("run", "files")

    run: Path = pydantic.Field(
        description="a run folder, or a model file",
        json_schema_extra={"metavar": "RUN", "nargs": "?"},
    )
    files: Paths = option([], "by default the run's own", "FILE", nargs="*")


class EvaluateFlags(FromRunFlags, ScoringFlags):
    """Score a run on events: their likelihood and prediction, the fit, and each one's cause.

    Without files, the run's held-out data is scored.

    examples:
      sgphp evaluate runs/nyc
      sgphp evaluate runs/nyc february.csv --out runs/nyc-february
    """

    horizon: Length | None = option(None, _HORIZON, "TIME")
    out: Path | None = option(None, "write tables and a Q-Q plot into this folder", "FOLDER")
    overwrite: bool = option(False, "replace the earlier evaluation in --out")


class SimulatingFlags(FromRunFlags):
    """How futures are drawn."""

    past_window: Literal["hold", "repeat", "mean", "error"] | None = option(
        None,
        "the baseline past its window: hold its last value, repeat it, take its mean, or error; "
        "by default days and weeks repeat, and others hold with a warning",
        "HOW",
    )
    max_events: Count | None = option(None, "end each at this many events, with a warning", "N")


class ForecastingFlags(SimulatingFlags):
    """What each forecast gives."""

    horizon: Length = pydantic.Field(
        description="how far to look ahead: a number in the run's unit, or a duration such as 3h",
        json_schema_extra={"metavar": "TIME"},
    )
    samples: Count = option(1000, "the number of futures for each sequence", "N")
    level: Fraction = option(0.9, "the probability that each interval holds", "SHARE")


class ForecastFlags(ForecastingFlags):
    """Forecast the number of events to come, and the time of the next.

    The history is the files given, or else the run's own. Of days or weeks, the last is taken.

    examples:
      sgphp forecast runs/nyc --at 2013-01-31T17:00 --horizon 1h
      sgphp forecast runs/quakes recent.csv --horizon 7d --every 1d --out runs/next-week
    """

    at: NumberOrText | None = option(
        None,
        "a date, a time of day or a number to start at, even past the history; by default its end",
        "WHEN",
    )
    every: Length | None = option(None, "also give a row for each such step and type", "TIME")
    cell: Distance | None = option(
        None, "with space, the side of a cell of the grid, such as 500m; by default chosen", "SIZE"
    )
    out: Path | None = option(None, "write tables and figures into this folder", "FOLDER")
    overwrite: bool = option(False, "replace the earlier forecast in --out")


class BacktestFlags(ForecastingFlags):
    """Forecast from rolling origins, and compare with what came and with a naive forecast.

    Each forecast sees only the events before it. They are the files given, or else the run's own.

    examples:
      sgphp backtest runs/nyc --horizon 1d
      sgphp backtest runs/thefts 2023.csv --at 2023-07-03 --horizon 7d --refit 4
    """

    at: NumberOrText | None = option(
        None,
        "the first origin, as is --start without this; by default where the training data ends",
        "WHEN",
    )
    every: Length | None = option(None, "the time between origins; by default the horizon", "TIME")
    refit: Count | None = option(None, "refit to all earlier events, once in N origins", "N")
    out: Path | None = option(None, "the folder for the results; by default under runs/", "FOLDER")
    overwrite: bool = option(False, "replace the earlier backtest in --out")


class SimulateFlags(SimulatingFlags):
    """Simulate events from a run's model, as CSV.

    The windows and dates are those of the files given, or else of the run's own. For other dates
    give --since and --until; for windows with no dates, --sequences or --window.

    examples:
      sgphp simulate runs/nyc --since 2013-02-04 --until 2013-02-08 --out week.csv
      sgphp simulate runs/case2 --sequences 100 --seed 1
    """

    sequences: Count | None = option(None, "how many sequences to simulate, with no dates", "N")
    window: Length | None = option(None, "their length; by default the model's", "TIME")
    out: Path | None = option(None, "the CSV file; by default standard output", "FILE")
    overwrite: bool = option(False, "replace the file --out")

    @property
    def out_folder(self) -> None:
        return None


class BenchmarkFlags(PlacementFlags, Command):
    """Check that a GPU gives the CPU's answers, and time both.

    Each row fits simulated events on the CPU and on the device, and compares their scores of
    other events. The status is 2 if any differ by over 0.001 nats an event.

    example:
      sgphp benchmark --device cuda
    """

    positional = ()

    events: Count = option(1_000_000, "the size of the largest fit", "N")
    max_passes: Count | None = option(None, "cut each fit short, for a quick check", "N")


COMMANDS: dict[str, type[Command]] = {
    each.__name__.removesuffix("Flags").lower(): each
    for each in (
        FitFlags,
        UpdateFlags,
        CompareFlags,
        EvaluateFlags,
        ForecastFlags,
        BacktestFlags,
        SimulateFlags,
        BenchmarkFlags,
    )
}
