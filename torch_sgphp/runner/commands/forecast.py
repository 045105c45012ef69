"""`sgphp forecast`."""

import dataclasses
import math
import warnings
from pathlib import Path
from typing import Any

import pydantic
import torch

from torch_sgphp.analysis import forecasting
from torch_sgphp.analysis.simulation import emptied
from torch_sgphp.data.calendar import time_in
from torch_sgphp.data.notes import counted
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.data.units import SECONDS
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.runner.commands.simulate import Simulating
from torch_sgphp.runner.config.effects import ABOUT_A_COVARIATE, reworded
from torch_sgphp.runner.config.saved_run import FromRun
from torch_sgphp.runner.config.schema import Count, Fraction, NumberOrText, Positive, option
from torch_sgphp.runner.output import console, event_tables, metrics
from torch_sgphp.runner.output.dates import amount, spoken
from torch_sgphp.runner.output.folder import RunFolder, write_csv

_MOST_SHOWN, _MOST_COMPARED = 5, 200  # sequences


class Forecast(Simulating, FromRun):
    """Forecast the number of events to come, and the time of the next.

    The history is the files given, or else the run's own. Of days or weeks, the last is taken.

    examples:
      sgphp forecast runs/nyc --at 2013-01-31T17:00 --horizon 60
      sgphp forecast runs/quakes recent.csv --horizon 7 --out runs/next-week
    """

    horizon: Positive = pydantic.Field(description="how far to look ahead, in the run's unit")
    at: NumberOrText | None = option(
        None, "the date or time to forecast from; by default where the history ends", "WHEN"
    )
    samples: Count = option(1000, "the number of futures for each sequence", "N")
    level: Fraction = option(0.9, "of the intervals", "SHARE")
    out: Path | None = option(None, "write a table and a figure into this folder", "FOLDER")
    overwrite: bool = option(False, "replace the earlier forecast in --out")

    def execute(self) -> None:
        folder = self.out and RunFolder(self.out.expanduser(), "forecast")
        if folder:
            folder.check(reuse=self.overwrite)
        model = self.load_model()
        settings = self.for_model(model)
        observed, history = self._history(settings.without_covariates().read_events(model))
        seen = self._seen_by_fit(history)
        for text in seen:
            console.warn(text)
        # Only levels and spells need past covariates, so a table may start with the forecast.
        filtered = model.levels or model.spells
        needed = history if filtered else dataclasses.replace(history, start=history.end)
        read = settings.read_covariates(needed)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ABOUT_A_COVARIATE)  # They are part of the result.
            result = forecasting.forecast(
                model,
                dataclasses.replace(history, covariates=read.covariates),
                self.horizon,
                samples=self.samples,
                seed=self.seed,
                past_window=self.beyond(model, history.end - history.origin + self.horizon),
                max_events=self.max_events,
            )
        columns = self._columns(model, result, observed)
        records = [dict(zip(columns, row, strict=True)) for row in event_tables.by_rows(columns)[1]]
        for number, record in enumerate(records[:_MOST_SHOWN]):
            print(end="\n" if number else "")
            console.show(self._describe(model, result, record, named=len(records) > 1))
        if len(records) > _MOST_SHOWN:
            rest = counted(len(records) - _MOST_SHOWN, "more sequence")
            print(f"\n... and {rest}{'' if folder else ': --out writes them all'}")
        assumed = [reworded(text) for text in result.assumptions]
        for text in assumed:
            print(f"\nassumed: {text}")
        if folder:
            self._draw(folder, result, observed)
            write_csv(folder.path / "forecast.csv", *event_tables.by_rows(columns))
            summary: dict[str, Any] = {
                "horizon": self.horizon,
                "unit": model.unit,
                "level": self.level,
            }
            summary |= {
                "samples": self.samples,
                "warnings": [*read.notes, *seen],
                "assumptions": assumed,
            }
            folder.write_summary(summary | {"forecasts": records})

    def _history(self, data: EventSequences) -> tuple[EventSequences, EventSequences]:
        """The sequences to go on from: whole, and up to the forecast's start."""
        if self.at is None:
            data = data[-1] if self.by_calendar else _last_pieces(data)
            return data, data
        now = time_in(data, "at", self.at)
        if (inside := (data.start < now) & (now <= data.end)).any():
            return data[inside], data[inside].between(high=now[inside])
        if (inside := data.start == now).any():
            return data[inside], dataclasses.replace(emptied(data[inside]), end=now[inside])
        first, last = spoken(data, 0, float(data.start[0])), spoken(data, -1, float(data.end[-1]))
        raise ValueError(
            f"at must lie within a sequence that was observed, from {first} to {last}; "
            f"got {self.at!r}"
        )

    def _seen_by_fit(self, history: EventSequences) -> list[str]:
        """A warning, if the time to forecast is one that the model was fitted to."""
        if self.at is None or (train := self.training_data()) is None:
            return []
        dated = train.epoch is not None and history.epoch is not None
        by_date = dated and (self.by_calendar or len(history) == 1 == len(_last_pieces(train)))
        if self.files and not by_date:
            return []
        for one in history[:_MOST_COMPARED]:
            now = one.end + ((one.epoch - train.epoch) / SECONDS[str(train.unit)] if dated else 0)  # type: ignore[operator]
            within = (now < train.end) & (now + self.horizon > train.scored_start)
            if (within & (by_date | (_places(train) == _places(one)))).any():
                break
        else:
            return []
        return [
            "the model was fitted to the time that it forecasts, so it has seen the answer and "
            "will look better than it is: fit with --holdout-from, or give a later --at"
        ]

    def _columns(
        self, model: SGPHP, result: forecasting.Forecast, observed: EventSequences
    ) -> dict[str, list[Any]]:
        history = result.history.to("cpu")
        start, end, detail = history.end, history.end + self.horizon, _detail(result)

        def times(values: Any) -> list[Any]:
            """None stands for a time past the horizon."""
            return [
                None
                if math.isinf(t)
                else t
                if history.epoch is None
                else spoken(history, s, t, detail)
                for s, t in enumerate(values.tolist())
            ]

        (low, high), (early, late) = (
            result.interval(self.level),
            result.next_time_interval(self.level),
        )
        index = observed.sequence_index
        ahead = (observed.times >= start[index]) & (observed.times <= end[index])
        seen = index[ahead].bincount(minlength=len(observed)).tolist()
        known = (observed.end >= end).tolist()
        columns = {
            "sequence": event_tables.sequence_names(history),
            "from": times(start),
            "to": times(end),
            "mean": result.mean.tolist(),
            "low": low.tolist(),
            "high": high.tolist(),
            "observed": [count if k else None for count, k in zip(seen, known, strict=True)],
            "next_median": times(result.next_time.median(0).values),
            "next_low": times(early),
            "next_high": times(late),
        }
        means = result.counts_by_type.double().mean(0)
        for k, name in enumerate(metrics.type_names(model)):
            columns[f"mean:{name}"] = means[:, k].tolist()
            columns[f"next_probability:{name}"] = result.next_type_probability[:, k].tolist()
        return columns

    def _describe(
        self, model: SGPHP, result: forecasting.Forecast, record: dict[str, Any], *, named: bool
    ) -> dict[str, str]:
        def time(key: str) -> str:
            value = record[key]
            if isinstance(value, float):
                return spoken(result.history, 0, value, _detail(result), digits=8)
            return value or "past the horizon"

        interval = f"{100 * self.level:g}% interval"
        rows = {"sequence": str(record["sequence"])} if named else {}
        rows["forecast"] = f"{time('from')} to {time('to')} ({amount(self.horizon, model.unit)})"
        rows["events"] = f"{record['mean']:,.1f} ({interval} {record['low']} to {record['high']})"
        for name in metrics.type_names(model):
            chance = record[f"next_probability:{name}"]
            rows[f"  {name}"] = (
                f"{record[f'mean:{name}']:,.1f}; comes next with chance {chance:.0%}"
            )
        if record["observed"] is not None:
            rows["observed"] = f"{record['observed']:,}"
        rows["next event"] = (
            f"{time('next_median')} ({interval} {time('next_low')} to {time('next_high')})"
        )
        return rows

    def _draw(
        self, folder: RunFolder, result: forecasting.Forecast, observed: EventSequences
    ) -> None:
        from torch_sgphp.analysis.plots import plot_forecast
        from torch_sgphp.runner.output.figures import blank

        written = ("forecast.csv", "figures/forecast.png")
        folder.open(self.to_yaml(omit=("out", "overwrite")), clear=True, also=written)
        figure, ax = blank()
        later = observed if float(observed.end[-1]) > float(result.history.end[-1]) else None
        plot_forecast(result, ax, sequence=-1, level=self.level, observed=later)
        folder.write_figure("forecast", figure.savefig)


def _detail(result: forecasting.Forecast) -> float:
    """A length of time that is short beside the wait for the next event."""
    return result.horizon / (1 + float(result.mean.max())) / 10


def _places(data: EventSequences) -> torch.Tensor:
    """(S,) where each sequence stood in the input. The pieces of one that was cut share theirs."""
    return torch.arange(len(data)) if data.positions is None else data.positions


def _last_pieces(data: EventSequences) -> EventSequences:
    places = _places(data)
    return data[places.diff(append=places[-1:] + 1) != 0]
