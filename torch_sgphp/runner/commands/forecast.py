"""`sgphp forecast`."""

import dataclasses
import json
import math
import warnings
from typing import Any

import numpy as np
import torch

from torch_sgphp.analysis import forecasting
from torch_sgphp.analysis.backtesting import LEAKAGE
from torch_sgphp.analysis.cells import Cells
from torch_sgphp.analysis.process import Process
from torch_sgphp.analysis.restarts import restart_period
from torch_sgphp.analysis.simulation import without_events
from torch_sgphp.data.calendar import are_dates, time_in
from torch_sgphp.data.distances import distance_in
from torch_sgphp.data.durations import length, spoken_length
from torch_sgphp.data.frames import Columns
from torch_sgphp.data.joining import joined
from torch_sgphp.data.notes import counted
from torch_sgphp.data.projection import as_given
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.data.units import SECONDS
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.runner import flags
from torch_sgphp.runner.commands.simulate import Simulating
from torch_sgphp.runner.output import console, wording
from torch_sgphp.runner.output.dates import spoken
from torch_sgphp.runner.output.folder import RunFolder, rows_of, write_csv, write_text
from torch_sgphp.runner.output.tables import plain_columns, print_table

_MOST_SHOWN, _MOST_COMPARED = 5, 200  # sequences


class ForecastCommand(Simulating, flags.ForecastFlags):
    def execute(self) -> None:
        folder = RunFolder.asked_for(self.out, "forecast", reuse=self.overwrite)
        model = self.load_model()
        horizon = length("--horizon", self.horizon, model.unit or self.unit)
        cell = None
        if self.cell is not None:
            if model.space is None:
                raise ValueError("--cell needs a model with space, and this one has none")
            cell = distance_in("--cell", self.cell, model.space.plane.unit)
        every = self.every and length("--every", self.every, model.unit or self.unit)
        numbers = {"horizon": horizon, "cell": cell, "every": every}
        self.model_copy(update=numbers)._run(model, folder)

    def _run(self, model: SGPHP, folder: RunFolder | None) -> None:
        settings = self.for_model(model)
        data = settings.without_covariates().read_events(model)
        observed, history = self._history(joined(data) if self._carries_over(model, data) else data)
        start = history.end if self.at is None else time_in(history, "at", self.at)
        if (start > history.end).any():
            ends = spoken(history, -1, float(history.end[-1]))
            console.note(f"the history ends at {ends}, so the time from there to --at is simulated")
        seen = self._leakage_warnings(history)
        for text in seen:
            console.warn(text)
        # Only levels and spells need past covariates, so a table may start with the forecast.
        filtered = model.levels or model.spells
        needed = history if filtered else dataclasses.replace(history, start=history.end)
        read = settings.read_covariates(needed)
        with warnings.catch_warnings(record=True) as caught:
            result = forecasting.forecast(
                model,
                dataclasses.replace(history, covariates=read.covariates),
                self.horizon,
                start=start,
                samples=self.samples,
                seed=self.seed,
                past_window=self.past_window_for(model, start - history.origin + self.horizon),
                max_events=self.max_events,
            )
        for warning in caught:
            if str(warning.message) not in result.assumptions:  # Those are printed below.
                console.warn(str(warning.message))
        columns = self._columns(result, observed)
        steps = self.every and plain_columns(result.to_frame(self.level, every=self.every))
        records = [dict(zip(columns, row, strict=True)) for row in rows_of(columns)]
        cells = model.space and Cells.of(result.futures, len(records), self.cell)
        for number, record in enumerate(records[:_MOST_SHOWN]):
            print(end="\n" if number else "")
            rows = self._describe(model, result, record, named=len(records) > 1)
            console.show(rows | (_busiest(cells, number) if cells else {}))
        if len(records) > _MOST_SHOWN:
            rest = counted(len(records) - _MOST_SHOWN, "more sequence")
            print(f"\n... and {rest}{'' if folder else ': --out writes them all'}")
        if steps:
            print()
            shown = {k: v for k, v in steps.items() if k != "sequence" or len(records) > 1}
            print_table(shown, written=folder is not None)
        assumed = [wording.reworded(text) for text in result.assumptions]
        for text in assumed:
            print(f"\nassumed: {text}")
        if folder:
            self._draw(folder, result, observed)
            write_csv(folder.path / "forecast.csv", columns)
            if steps:
                write_csv(folder.path / "steps.csv", steps)
            summary: dict[str, Any] = {
                "horizon": self.horizon,
                "unit": model.unit,
                "level": self.level,
                "samples": self.samples,
                "warnings": [*read.notes, *seen],
                "assumptions": assumed,
            }
            if cells:
                self._write_cells(folder, model, result, cells)
                summary["cell"] = cells.size
            folder.write_summary(summary | {"forecasts": records})

    def _carries_over(self, model: SGPHP, days: EventSequences) -> bool:
        """Whether the model carries over between days, so that all earlier days are history."""
        one = self.by_calendar and (self.at is None or are_dates(np.asarray(self.at)))
        return one and not model.window and not restart_period(Process.of(model), days, None)

    def _history(self, data: EventSequences) -> tuple[EventSequences, EventSequences]:
        """The sequences to forecast from: whole, and cut at the forecast's start."""
        if self.at is None:
            data = self._latest(data)
            return data, data
        now = time_in(data, "at", self.at)
        if (inside := (data.start < now) & (now <= data.end)).any():
            return data[inside], data[inside].between(high=now[inside])
        if (inside := data.start == now).any():
            return data[inside], dataclasses.replace(without_events(data[inside]), end=now[inside])
        if (earlier := data.end < now).any():
            data = self._latest(data[earlier])
            return data, data
        raise ValueError(
            f"at must not come before the events, which begin at "
            f"{spoken(data, 0, float(data.start[0]))}; got {self.at!r}"
        )

    def _latest(self, data: EventSequences) -> EventSequences:
        return data[-1] if self.by_calendar else _last_pieces(data)

    def _leakage_warnings(self, history: EventSequences) -> list[str]:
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
            if (within & (by_date | (_positions(train) == _positions(one)))).any():
                break
        else:
            return []
        return [
            f"{LEAKAGE} and will look better than it is: fit with --holdout-from, or leave out --at"
        ]

    def _columns(self, result: forecasting.Forecast, observed: EventSequences) -> Columns:
        history, start = result.history.to("cpu"), result.start.cpu()
        end, detail, dated = start + self.horizon, _detail(result), history.epoch is not None

        def times(values: Any) -> list[Any]:
            """None stands for a time past the horizon."""
            return [
                None if math.isinf(t) else spoken(history, s, t, detail) if dated else t
                for s, t in enumerate(values.tolist())
            ]

        index = observed.sequence_index
        ahead = (observed.times >= start[index]) & (observed.times <= end[index])
        seen = index[ahead].bincount(minlength=len(observed)).tolist()
        known = (observed.end >= end).tolist()
        columns: Columns = {}
        for key, values in forecasting.forecast_columns(result, self.level).items():
            columns[key] = times(values) if key in forecasting.TIMES else values
            if key == "high":
                columns["observed"] = [n if k else None for n, k in zip(seen, known, strict=True)]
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
        horizon = spoken_length(self.horizon, model.unit)
        rows["forecast"] = f"{time('from')} to {time('to')} ({horizon})"
        rows["events"] = f"{record['mean']:,.1f} ({interval} {record['low']} to {record['high']})"
        if record.get("stopped"):
            rows["stopped"] = f"{record['stopped']:.1%} of futures, so the counts are too low"
        for name in model.labels.types(model.num_types):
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
        from torch_sgphp.runner.output.figures import blank, png

        folder.open(self.to_yaml())
        figure, ax = blank()
        later = observed if float(observed.end[-1]) > float(result.start[-1]) else None
        plot_forecast(result, ax, sequence=-1, level=self.level, observed=later)
        folder.write_figure("forecast", png(figure))

    def _write_cells(
        self, folder: RunFolder, model: SGPHP, result: forecasting.Forecast, cells: Cells
    ) -> None:
        from torch_sgphp.analysis.plots.cells import plot_cells
        from torch_sgphp.nn.plots.space import MAP_SIZE
        from torch_sgphp.runner.output.figures import blank, png

        assert model.space is not None
        columns = forecasting.cell_columns(result, cells, self.level)
        write_csv(folder.path / "cells.csv", columns)
        write_text(folder.path / "cells.geojson", json.dumps(cells.geojson(columns)))
        if result.counts[:, -1].any():
            figure, ax = blank(*MAP_SIZE)
            plot_cells(cells, model.space.plane, ax, sequence=len(result.history) - 1)
            folder.write_figure("cells", png(figure))


def _busiest(cells: Cells, sequence: int) -> dict[str, str]:
    """A line on the busiest cell of one sequence, unless no cell has an event."""
    means, projection = cells.mean * (cells.sequence == sequence), cells.futures.projection
    if not means.any():
        return {}
    x, y = as_given(cells.centres[means.argmax()], projection).tolist()
    where = f"{x:.10g}, {y:.10g}" if projection is None else f"{x:.4f}, {y:.4f}"
    return {"busiest cell": f"{means.max():,.2f} events in the square of {cells.side} at {where}"}


def _detail(result: forecasting.Forecast) -> float:
    """The time resolution to print: a tenth of the mean wait for the next event."""
    return result.horizon / (1 + float(result.mean.max())) / 10


def _positions(data: EventSequences) -> torch.Tensor:
    """(S,) where each sequence stood in the input. The pieces of one that was cut share theirs."""
    return torch.arange(len(data)) if data.positions is None else data.positions


def _last_pieces(data: EventSequences) -> EventSequences:
    positions = _positions(data)
    return data[positions.diff(append=positions[-1:] + 1) != 0]
