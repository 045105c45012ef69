"""Forecasts from rolling origins, beside the observed counts and a naive forecast."""

import dataclasses
import math
import re
import warnings
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_sgphp.analysis.forecasting import shown_times
from torch_sgphp.analysis.futures import REMEDY, draw_futures
from torch_sgphp.analysis.process import PastWindow, Process
from torch_sgphp.analysis.records import Records
from torch_sgphp.analysis.restarts import restart_period
from torch_sgphp.analysis.simulation import plan, without_events
from torch_sgphp.analysis.time_grid import ROUNDING, stepped
from torch_sgphp.data.calendar import moment, time_in
from torch_sgphp.data.checks import at_least, at_most, tails
from torch_sgphp.data.clock import window_ends
from torch_sgphp.data.cuts import cut_length
from torch_sgphp.data.durations import Duration, length
from torch_sgphp.data.frames import frame, named
from torch_sgphp.data.sequences import EventSequences, require_sequences
from torch_sgphp.data.units import SECONDS
from torch_sgphp.inference.fit import fit
from torch_sgphp.inference.progress import progress_bar
from torch_sgphp.nn.base import averaged
from torch_sgphp.nn.curves.posterior import central
from torch_sgphp.nn.model import SGPHP

if TYPE_CHECKING:
    import pandas as pd

LEAKAGE = "the model was fitted to the time that it forecasts, so it has seen the answer"
_NAIVE_PERIODS, _NAIVE_LOOKBACK = 4, 16  # earlier periods to average, and to search for them
_MOST_ORIGINS = 100_000


def backtest(
    model: SGPHP | Process,
    data: EventSequences,
    start: Any,
    horizon: Duration,
    *,
    every: Duration | None = None,
    refit: bool | int = False,
    samples: int = 1000,
    level: float = 0.9,
    seed: int = 0,
    past_window: PastWindow | None = None,
    max_events: int | None = None,
    progress: bool = True,
) -> "pd.DataFrame":
    """Forecast the count from each origin, given only the events before it.

    Dated sequences that follow each other, such as days, are one record. So are undated ones, in
    their order, if the first forecast would end past them all. Only observed time is counted.

    Args:
        data: the events both before and after `start`.
        start: the first origin, as a date or a time. The last is the last whose horizon was seen.
        every: the time between origins; by default, the horizon.
        refit: fit a copy of the model to all earlier events, from a warm start, at each origin or
            once in so many. The support and the spells' length stay the model's.
        level: the probability that each interval holds.
        samples, seed, past_window, max_events, progress: as in `forecast`.

    Returns:
        A row for each origin: `from`, `observed`, the forecast's `mean`, `low` and `high`, and
        `naive`, the mean count of four earlier periods. Those lie whole weeks earlier; see
        `attrs["naive_lag"]`. Several records add `sequence`, and stopped futures `stopped`.
    """
    process, samples = Process.of(model), at_least("samples", samples, 1)
    require_sequences(data)
    at_least("the number of sequences", len(data), 1)
    tails(level)
    refit = at_least("refit", int(refit) if isinstance(refit, bool) else refit, 0)
    if refit and process.model is None:
        raise ValueError("refit needs an SGPHP, as a Process has nothing to fit")
    unit = process.unit or data.unit
    horizon = length("horizon", horizon, unit)
    every = horizon if every is None else length("every", every, unit)
    records = _records(process, data.to(process.device), start, horizon)
    if process.layout.model_names:
        if len(records.events) < len(data) and len(data.group_names or ()) > 1:
            raise ValueError(
                "these sequences follow each other as one record, but belong to several groups: "
                "back-test each, as model[name] on data[data.groups == name]"
            )
    elif process.model is not None and process.layout.models not in (1, len(records.events)):
        process = Process.of(averaged(process.model))
    process.accept(records.events, anywhen=True)
    period = restart_period(process, data, past_window, records.cut)
    origins = _origins(records, start, horizon, every)
    if refit and not records.count(records.events.start[:, None], origins[0][0][:, None]).any():
        raise ValueError(f"refit needs events before start, and there are none before {start!r}")
    lag = _naive_lag(process, records, horizon, origins[0][0])
    if process.model and not refit and process.model.record.get("events") == data.num_scored:
        warnings.warn(f"{LEAKAGE}: fit it to the events before start, or refit", stacklevel=2)

    rows = []
    with (
        warnings.catch_warnings(record=True) as caught,
        progress_bar("backtest", "origins", show=progress, total=len(origins)) as bar,
    ):
        warnings.simplefilter("always")
        for number, (now, end) in enumerate(origins):
            if refit and number % refit == 0:
                process = _refitted(process, records.before(now, join=period is None), seed)
            # A record that has no forecast here is simulated for no time.
            used = _has_forecast(records, now, end)
            now, end = (x.where(used, records.events.start) for x in (now, end))
            counts, stopped = _forecast(
                process, records, now, end, period, past_window, samples, seed + number, max_events
            )
            low, high = central(counts, level)
            row = {
                "sequence": torch.arange(len(now), device=now.device),
                "from": now + records.zero,
            }
            row["observed"] = records.count(*records.within(now, end))
            row |= {"mean": counts.double().mean(0), "low": low, "high": high}
            row |= {"naive": _naive(records, now, end, lag), "stopped": stopped.double().mean(0)}
            rows.append({key: values[used] for key, values in row.items()})
            bar.update()
    # Messages that differ only in their numbers are given once.
    kinds = {re.sub(r"[\d.,]+", "", str(each.message)): each.message for each in reversed(caught)}
    for message in reversed(kinds.values()):
        warnings.warn(message, stacklevel=2)
    table = _table(records.events, rows)
    table.attrs |= {"level": level, "naive_lag": lag}
    return table


def _records(process: Process, data: EventSequences, start: Any, horizon: float) -> Records:
    if len(data) == 1:
        return Records.separate(data)
    if data.epoch is not None:
        # A window's clock starts again with each sequence, which only days and weeks can follow.
        one_clock = process.layout.baseline.repeats or not (data.epoch.diff().any())
        return Records.by_date(data) if one_clock or cut_length(data) else Records.separate(data)
    within = (time_in(data, "start", start) + horizon * (1 - ROUNDING) <= data.end).any()
    return Records.separate(data) if within and not cut_length(data) else Records.end_to_end(data)


def _origins(
    records: Records, start: Any, horizon: float, every: float
) -> list[tuple[Tensor, Tensor]]:
    """When each forecast starts and ends, in each of the R records."""
    events = records.events
    first = time_in(events, "start", start) - records.zero
    if (
        first.shape == events.start.shape
        and first.isfinite().all()
        and (first >= events.start).any()
    ):
        count = max(0, math.ceil(float((events.end - first).max()) / every)) + 1
        at_most(
            "the number of origins", count, _MOST_ORIGINS, "check the unit of horizon and every"
        )
        begins = stepped(events, first[:, None], every, torch.arange(count, device=first.device))
        ends = stepped(events, begins, horizon, first.new_ones(()))
        pairs = zip(begins.T, ends.T, strict=True)
        if found := [pair for pair in pairs if _has_forecast(records, *pair).any()]:
            return found
    low, high = (moment(events, 0, x[0] + records.zero) for x in (events.start, events.end))
    raise ValueError(
        f"start must lie in the data, which begins {low} and ends {high}, and leave a whole "
        f"horizon after it; got {start!r}"
    )


def _has_forecast(records: Records, now: Tensor, end: Tensor) -> Tensor:
    """(R,) whether each record spans this time, and was observed in some of it."""
    low, high = records.within(now, end)
    spans = (now >= records.events.start) & (end <= records.events.end + ROUNDING * (end - now))
    return spans & (high > low).any(1)


def _forecast(
    process: Process,
    records: Records,
    now: Tensor,
    end: Tensor,
    period: float | None,
    past_window: PastWindow | None,
    samples: int,
    seed: int,
    max_events: int | None,
) -> tuple[Tensor, Tensor]:
    """(D, R) each: the events of each future in the observed time, and whether it was stopped."""
    history = records.history(now)
    wanted = dataclasses.replace(without_events(history), start=now, end=end)
    process, parts, notes = plan(
        process, history, wanted, period, past_window, samples, max_events, REMEDY
    )
    futures, stopped, cautions = draw_futures(process, parts, samples, seed, max_events)
    for note in (*notes, *cautions):
        warnings.warn(note, stacklevel=2)
    owner, times = futures.sequence_index, futures.times[:, None]
    low, high = (x[owner % len(now)] for x in records.within(now, end))
    counts = owner[((low <= times) & (times <= high)).any(1)].bincount(minlength=len(futures))
    return counts.view(samples, -1), stopped.view(samples, -1)


def _refitted(process: Process, data: EventSequences, seed: int) -> Process:
    earlier = process.model
    assert earlier is not None
    chosen: dict[str, Any] = {"support": earlier.support, "spells": earlier.spells or False}
    chosen["window"] = earlier.window and max(earlier.window, float(window_ends(data).max()))
    model = SGPHP(**vars(earlier.given) | chosen).to(earlier.baseline.values)
    model.adopt_effects(earlier)
    fit(model, data, warm_start=earlier, seed=seed, progress=False)
    return Process.of(model)


def _naive_lag(process: Process, records: Records, horizon: float, first: Tensor) -> float:
    """The horizon, rounded up to the longest cycle that still fits before the first origin."""
    unit = process.unit or records.events.unit
    cycles = [SECONDS[name] / SECONDS[unit] for name in ("week", "day")] if unit else []
    cycles += filter(None, [process.model.period if process.model else None, records.cut])
    lags = (math.ceil(horizon / cycle * (1 - ROUNDING)) * cycle for cycle in cycles)
    past = float((first - records.events.start).max()) * (1 + ROUNDING)
    return next((lag for lag in lags if lag <= past), horizon)


def _naive(records: Records, now: Tensor, end: Tensor, lag: float) -> Tensor:
    """(R,) the mean count in the latest observed periods, `lag` apart; NaN if there are none."""
    stretches, total, found = records.within(now, end), 0 * now, 0 * now
    for back in range(1, _NAIVE_LOOKBACK + 1):
        low, high = (stepped(records.events, x, lag, now.new_tensor(-back)) for x in stretches)
        takes = records.observed(low, high) & (found < _NAIVE_PERIODS)
        total, found = total + takes * records.count(low, high), found + takes
        if (found == _NAIVE_PERIODS).all():
            break
    return total / found


def _table(events: EventSequences, rows: list[dict[str, Tensor]]) -> "pd.DataFrame":
    order = torch.cat([row["sequence"] for row in rows]).argsort(stable=True)
    columns: dict[str, Any] = {key: torch.cat([row[key] for row in rows])[order] for key in rows[0]}
    columns["from"] = shown_times(events, columns["sequence"], columns["from"])
    columns["sequence"] = named(events.names, columns["sequence"])
    if len(events) == 1:
        del columns["sequence"]
    if not columns["stopped"].any():
        del columns["stopped"]
    return frame(columns)
