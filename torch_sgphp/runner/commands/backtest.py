"""`sgphp backtest`."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

from torch_sgphp.analysis.backtesting import LEAKAGE, backtest
from torch_sgphp.data.calendar import time_in
from torch_sgphp.data.cuts import cut_length
from torch_sgphp.data.durations import length, spoken_length
from torch_sgphp.data.notes import counted
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.data.units import SECONDS
from torch_sgphp.runner import flags
from torch_sgphp.runner.config.saved_run import FromRun
from torch_sgphp.runner.output import console
from torch_sgphp.runner.output.folder import RunFolder, write_csv
from torch_sgphp.runner.output.tables import plain_columns, print_table

if TYPE_CHECKING:
    import pandas as pd


class BacktestCommand(FromRun, flags.BacktestFlags):
    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Self:
        """`start` alone is the first origin, as it is in Python."""
        if "at" not in given:
            given = {"at" if key == "start" else key: value for key, value in given.items()}
        return super().parse(given)

    def execute(self) -> None:
        folder = RunFolder.asked_for(self.out, "backtest", reuse=self.overwrite)
        model = self.load_model()
        data = self.for_model(model).read_events(model)
        horizon = length("--horizon", self.horizon, data.unit)
        start, seen = self._first_origin(data)
        with warnings.catch_warnings():
            if seen and not self.refit:
                console.warn(f"{LEAKAGE}: fit with --holdout-from, or give --refit 1")
                warnings.filterwarnings("ignore", LEAKAGE)
            table = backtest(
                model,
                data,
                start,
                horizon,
                every=self.every and length("--every", self.every, data.unit),
                refit=self.refit or False,
                samples=self.samples,
                level=self.level,
                seed=self.seed,
                past_window=self.past_window,
                max_events=self.max_events,
            )
        columns, scores = plain_columns(table), _scores(table)
        print_table(columns, written=True)
        print()
        console.show(self._describe(scores, horizon, table.attrs["naive_lag"], data.unit))
        folder = folder or RunFolder.fresh("backtest", "backtest")
        self._write(folder, table)
        write_csv(folder.path / "backtest.csv", columns)
        summary = {"horizon": horizon, "unit": data.unit, **table.attrs, "samples": self.samples}
        folder.write_summary(summary | scores)
        print(f"\nThe table and a figure are in {folder.path}")

    def _first_origin(self, data: EventSequences) -> tuple[Any, bool]:
        """The first origin, and whether the model is known to have been fitted to later events."""
        train = self.training_data()
        if train is None or (self.files and (train.epoch is None or data.epoch is None)):
            if self.at is None:
                raise ValueError("--at is required: the date or time of the first forecast")
            return self.at, False
        end = _training_end(train, data)
        if self.at is not None:
            early = time_in(data[0], "--at", self.at) < time_in(data[0], "--at", end)
            return self.at, bool(early)
        if (time_in(data, "--at", end) < data.start).all():
            return data.to_date(0, data.start[0]).isoformat(), False
        if not self.files and train.num_events == data.num_events:
            raise ValueError(
                "the run was fitted to all its events, so none are left to forecast: give later "
                "files, or fit with --holdout-from, or give --at and --refit 1"
            )
        return end, False

    def _describe(
        self, scores: dict[str, Any], horizon: float, lag: float, unit: str | None
    ) -> dict[str, str]:
        rows = {
            "forecasts": f"{scores['forecasts']:,}, each of {spoken_length(horizon, unit)}",
            "coverage": f"{scores['coverage']:.0%} lie in their {100 * self.level:g}% interval",
            "mean absolute error": f"{scores['mean_absolute_error']:,.2f}",
            "mean error": f"{scores['mean_error']:+,.2f}",
        }
        if scores["compared"]:
            for key in ("mean_absolute_error", "mean_error"):
                sign = "+" * (key == "mean_error")
                rows[key.replace("_", " ")] += f" (naive {scores[f'naive_{key}']:{sign},.2f})"
            rows["naive"] = f"the mean of four earlier counts, {spoken_length(lag, unit)} apart"
        if 0 < scores["compared"] < scores["forecasts"]:
            rows["errors"] = (
                f"are of the {counted(scores['compared'], 'row')} with a naive forecast"
            )
        return rows

    def _write(self, folder: RunFolder, table: "pd.DataFrame") -> None:
        from torch_sgphp.analysis.plots import plot_backtest
        from torch_sgphp.runner.output.figures import blank, png

        folder.open(self.to_yaml())
        figure, ax = blank(8.0)
        plot_backtest(table, ax)
        folder.write_figure("backtest", png(figure))


def _training_end(train: EventSequences, data: EventSequences) -> float | str:
    """When the training part of `data` ends. Undated sequences that were held out follow it."""
    if train.epoch is None and cut_length(data):
        return float((train.phase + train.end).max())
    if train.epoch is None:
        return float(train.end.max()) * (len(train) if len(train) < len(data) else 1)
    last = int((train.epoch + train.end * SECONDS[str(train.unit)]).argmax())
    return train.to_date(last, train.end[last]).isoformat()


def _scores(table: "pd.DataFrame") -> dict[str, Any]:
    """The coverage, and the errors (forecast less count) of both forecasts on the same rows."""
    both = table.dropna(subset="naive")
    scores: dict[str, Any] = {"forecasts": len(table), "compared": len(both)}
    scores["coverage"] = float(table["observed"].between(table["low"], table["high"]).mean())
    rows = both if len(both) else table
    for prefix, column in (("", "mean"), ("naive_", "naive")):
        errors = rows[column] - rows["observed"]
        scores[f"{prefix}mean_absolute_error"] = float(errors.abs().mean())
        scores[f"{prefix}mean_error"] = float(errors.mean())
    return scores
