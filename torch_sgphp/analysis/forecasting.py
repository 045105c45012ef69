"""Forecasts: futures simulated from a history, each under its own draw of the rates."""

import dataclasses
import json
import math
import os
import warnings
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_sgphp.analysis.assumptions import without_unknown
from torch_sgphp.analysis.cells import Cells
from torch_sgphp.analysis.futures import REMEDY, draw_futures
from torch_sgphp.analysis.process import PastWindow, Process
from torch_sgphp.analysis.restarts import restart_period
from torch_sgphp.analysis.simulation import empty_windows, plan, without_events
from torch_sgphp.analysis.time_grid import ROUNDING, stepped
from torch_sgphp.data.calendar import moment, points_in, time_in
from torch_sgphp.data.checks import at_least, at_most
from torch_sgphp.data.durations import Duration, length
from torch_sgphp.data.frames import Columns, dates, frame, named
from torch_sgphp.data.ranges import search
from torch_sgphp.data.sequences import EventSequences, require_sequences
from torch_sgphp.data.writing import atomic_write
from torch_sgphp.nn.curves.posterior import central
from torch_sgphp.nn.model import SGPHP

if TYPE_CHECKING:
    import pandas as pd

TIMES = ("from", "to", "next_median", "next_low", "next_high")
_MOST_COUNTS = 2e8


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Forecast:
    """D sampled futures for each of S sequences, from its `start` to `horizon` later.

    Attributes:
        counts: (D, S) int64, the number of events in each future.
        futures: the D * S futures on the history's clock; d of sequence s is `futures[d * S + s]`.
        stopped: (D, S) whether a future reached `max_events`, so that its count is too low.
        history: what the forecast started from.
        num_types: K, which is 1 without types.
        assumptions: the warnings about covariates that were not given, or never seen.
        gap: (S,) the time from the history's end to the `start`.
    """

    counts: Tensor
    futures: EventSequences
    stopped: Tensor
    history: EventSequences
    horizon: float
    num_types: int
    assumptions: tuple[str, ...] = ()
    gap: Tensor | float = 0.0

    @property
    def start(self) -> Tensor:
        """(S,) where the futures begin."""
        return self.history.end + self.gap

    @property
    def mean(self) -> Tensor:
        """(S,) the expected number of events."""
        return self.counts.double().mean(0)

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """(low, high), each (S,): the central interval of the count, both ends included."""
        return central(self.counts, level)

    @property
    def counts_by_type(self) -> Tensor:
        """(D, S, K)."""
        return self._count_by(self._types, self.num_types)

    def counts_until(self, elapsed: Any) -> Tensor:
        """(D, S, n) the number of events within each of n times after the start."""
        elapsed = points_in("elapsed", elapsed, self.futures.unit)
        edges = torch.as_tensor(elapsed, dtype=torch.float64, device=self.counts.device).reshape(-1)
        if (outside := ~((edges >= 0) & (edges <= self.horizon * (1 + 1e-6)))).any():
            raise ValueError(
                f"elapsed must lie in [0, {self.horizon:g}], got {edges[outside][0]:g}"
            )
        edges, order = edges.sort()
        waited = self.futures.times - self.futures.start[self.futures.sequence_index]
        bins = self._count_by(torch.searchsorted(edges, waited), len(edges) + 1)
        return bins.cumsum(-1)[..., order.argsort()]

    @property
    def next_time(self) -> Tensor:
        """(D, S) the time of the next event, or infinity if there is none within the horizon."""
        return self._first(self.futures.times, torch.inf)

    def next_time_interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """(low, high), each (S,). An end that lies past the horizon is infinite."""
        return central(self.next_time, level)

    @property
    def next_type(self) -> Tensor:
        """(D, S) the type of the next event, or -1 if there is none within the horizon."""
        return self._first(self._types, -1)

    @property
    def next_type_probability(self) -> Tensor:
        """(S, K) the chance that the next event is of each type and comes within the horizon."""
        kinds = torch.arange(self.num_types, device=self.counts.device)
        return (self.next_type[..., None] == kinds).double().mean(0)

    def to_frame(self, level: float = 0.9, *, every: Duration | None = None) -> "pd.DataFrame":
        """A row for each sequence, with the count and the time of the next event.

        Times are dates where the history has them. A next event past the horizon is missing.
        If any future was stopped, the column `stopped` has their share.

        Args:
            every: a step such as "1h". Gives the count in each step, and of each type, instead.
        """
        history = self.history
        columns = (
            forecast_columns(self, level) if every is None else step_columns(self, every, level)
        )
        index = columns.pop("index", torch.arange(len(history), device=history.device))
        for key in columns.keys() & TIMES:
            columns[key] = shown_times(history, index, columns[key])
        return frame(columns)

    def cells(self, size: float | str | None = None, level: float = 0.9) -> "pd.DataFrame":
        """With space, a row for each sequence and each square cell in which a future has an event.

        It has the cell's centre, the `mean` count and its interval, the `probability` of at least
        one event, and the mean of each type. The means add up to `mean`.

        Args:
            size: a cell's side, in the unit of the places or such as "500m" if they were degrees.
                By default it is a round one. `attrs["size"]` of the table holds it.
        """
        cells = Cells.of(self.futures, len(self.history), size)
        table = frame(cell_columns(self, cells, level))
        table.attrs["size"] = cells.size
        return table

    def to_geojson(
        self, path: str | os.PathLike[str] | None = None, size: float | str | None = None
    ) -> dict[str, Any]:
        """The rows of `cells(size)` as a FeatureCollection of polygons, also written to any `path`.

        Degrees follow RFC 7946, so a cell on the date line is cut in two. Plane coordinates stay
        as they are.
        """
        cells = Cells.of(self.futures, len(self.history), size)
        found = cells.geojson(cell_columns(self, cells, 0.9))
        if path is not None:
            with atomic_write(path) as partial:
                partial.write_text(json.dumps(found), encoding="utf-8")
        return found

    @property
    def _types(self) -> Tensor:
        types = self.futures.types
        return torch.zeros_like(self.futures.rows) if types is None else types

    def _count_by(self, label: Tensor, labels: int) -> Tensor:
        cell = self.futures.sequence_index * labels + label
        return cell.bincount(minlength=self.counts.numel() * labels).view(*self.counts.shape, -1)

    def _first(self, values: Tensor, missing: float) -> Tensor:
        first, found = values.new_full(self.counts.shape, missing), self.counts > 0
        first[found] = values[self.futures.offsets[:-1][found.view(-1)]]
        return first

    def __repr__(self) -> str:
        samples, sequences = self.counts.shape
        return f"Forecast(samples={samples}, sequences={sequences}, horizon={self.horizon:g})"


def forecast(
    model: SGPHP | Process,
    history: EventSequences | None,
    horizon: Duration,
    *,
    start: Any = None,
    samples: int = 1000,
    seed: int = 0,
    past_window: PastWindow | None = None,
    uncertainty: bool = True,
    max_events: int | None = None,
    progress: bool = True,
) -> Forecast:
    """Simulate what follows each sequence of `history`, on the model's device.

    Args:
        history: the forecast starts where its windows end, so cut it with `between(high=now)`.
            It may hold no events. None starts afresh, where the baseline's clock reads 0.
            Future covariates are the rows of its tables past the windows' ends. A table that ends
            too soon holds its last value, and with None the effect of a covariate is 1.
        horizon: how far to look ahead, in the data's time unit or as a duration such as "3h".
        start: a later time or date at which to start. The time before it counts as unobserved.
        samples: the number of futures for each sequence.
        past_window, max_events: as in `simulate`.
        uncertainty: give each future its own posterior draw of all the curves, not their mean.
        progress: as in `fit`.
    """
    process, samples = Process.of(model), at_least("samples", samples, 1)
    horizon = length("horizon", horizon, process.unit or getattr(history, "unit", None))
    no_history, device, assumed = history is None, process.device, list[str]()
    history = empty_windows(process, None, horizon) if history is None else history
    require_sequences(history)
    if not len(history):
        raise ValueError("history must hold a sequence, even one with no events, or be None")
    process = process.where_quickest(samples * len(history))
    history = process.accept(history, anywhen=True)
    if no_history:
        process, assumed = without_unknown(process, history, "a history")
        history.end = history.start.clone()
    begin = history.end if start is None else _later_start(history, start)
    wanted = dataclasses.replace(without_events(history), start=begin, end=begin + horizon)
    period = restart_period(process, history, past_window)
    process, parts, notes = plan(
        process, history, wanted, period, past_window, samples, max_events, REMEDY
    )
    futures, stopped, cautions = draw_futures(
        process, parts, samples, seed, max_events, uncertainty=uncertainty, progress=progress
    )
    for note in (*assumed, *notes, *cautions):
        warnings.warn(note, stacklevel=2)
    return Forecast(
        counts=futures.lengths.view(samples, -1).to(device),
        futures=futures.to(device),
        stopped=stopped.view(samples, -1).to(device),
        history=history.to(device),
        horizon=horizon,
        num_types=process.layout.types,
        assumptions=(*assumed, *notes),
        gap=(begin - history.end).to(device),
    )


def _later_start(history: EventSequences, start: Any) -> Tensor:
    begin = time_in(history, "start", start)
    if begin.shape != history.end.shape or not begin.isfinite().all():
        raise ValueError(f"start must be a time, or one for each sequence; got {start!r}")
    if (early := begin < history.end - ROUNDING * (history.end - history.start)).any():
        s = int(early.nonzero()[0])
        raise ValueError(
            f"start must not come before the history ends, {moment(history, s, history.end[s])}; "
            f"got {start!r}. Cut the history there, with between(high=)"
        )
    return begin.maximum(history.end)


def shown_times(data: EventSequences, sequence: Tensor, times: Tensor) -> Any:
    """(n,) times as a table shows them: dates if the data has any, and missing if infinite."""
    if data.epoch is not None:
        return dates(data, sequence, times)
    return times.where(times.isfinite(), torch.nan)


def forecast_columns(found: Forecast, level: float) -> Columns:
    """The columns of `Forecast.to_frame`, with `TIMES` still as numbers."""
    history = found.history
    columns: Columns = {"sequence": named(history.names, range(len(history)))}
    columns |= {"from": found.start, "to": found.start + found.horizon, "mean": found.mean}
    columns["low"], columns["high"] = found.interval(level)
    # CUDA has no deterministic `median` along a dimension.
    columns["next_median"] = found.next_time.sort(0).values[(len(found.next_time) - 1) // 2]
    columns["next_low"], columns["next_high"] = found.next_time_interval(level)
    if found.futures.types is not None:
        means, chances = found.counts_by_type.double().mean(0), found.next_type_probability
        for k, name in enumerate(named(found.futures.type_names, range(found.num_types))):
            columns |= {f"mean:{name}": means[:, k], f"next_probability:{name}": chances[:, k]}
    return columns | stopped_column(found.stopped)


def step_columns(found: Forecast, every: Duration, level: float) -> Columns:
    """The columns of `to_frame(every=)`, with times as numbers, and each sequence's `index`."""
    history, futures, start = found.history, found.futures, found.start[:, None]
    step = length("every", every, futures.unit)
    count = math.ceil(found.horizon / step * (1 - ROUNDING))
    cells = found.counts.numel() * count * found.num_types
    at_most("samples * the table's rows", cells, _MOST_COUNTS, "lengthen every, or check its unit")
    # One more step than the horizon holds, as a day may be short of 24 hours.
    edges = stepped(history, start, step, torch.arange(count + 2, device=start.device))
    end = start + found.horizon
    edges = edges.where(edges < end - ROUNDING * step, end)

    owner, steps = futures.sequence_index, count + 1
    first = owner % len(history) * (steps + 1)
    slot = search(edges.flatten(), first + 1, first + steps, futures.times) - first - 1
    counts = found._count_by(slot * found.num_types + found._types, steps * found.num_types)
    lasting = (edges.diff() > 0).repeat_interleave(found.num_types, 1)
    index, cell = lasting.nonzero().T
    counts, slot = counts[:, lasting], cell // found.num_types

    columns: Columns = {"index": index, "sequence": named(history.names, index)}
    columns |= {"from": edges[index, slot], "to": edges[index, slot + 1]}
    if futures.types is not None:
        columns["type"] = named(futures.type_names, cell % found.num_types)
    columns["mean"] = counts.double().mean(0)
    columns["low"], columns["high"] = central(counts, level)
    early = futures.end.view(found.stopped.shape)[:, index] <= columns["to"]
    return columns | stopped_column(found.stopped[:, index] & early)


def cell_columns(found: Forecast, cells: Cells, level: float) -> Columns:
    """The columns of `Forecast.cells`."""
    columns = cells.columns(found.history.names, found.num_types, level)
    return columns | {key: x[cells.sequence] for key, x in stopped_column(found.stopped).items()}


def stopped_column(stopped: Tensor) -> Columns:
    """The share of futures that were stopped in each row, from (D, n); or nothing, if none was."""
    return {"stopped": stopped.double().mean(0)} if stopped.any() else {}
