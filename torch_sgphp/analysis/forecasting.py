"""Forecasts: futures simulated from a history, each under its own draw of the rates."""

import dataclasses
import json
import math
import os
import warnings
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_sgphp.analysis.assumptions import with_held_covariates, without_unknown
from torch_sgphp.analysis.cells import Cells
from torch_sgphp.analysis.limits import require_few_events
from torch_sgphp.analysis.process import PastWindow, Process
from torch_sgphp.analysis.random_stream import RandomStream
from torch_sgphp.analysis.runs import Runs, draw_states
from torch_sgphp.analysis.simulation import blank, emptied, fill, unfold
from torch_sgphp.data.calendar import points_in
from torch_sgphp.data.checks import at_least
from torch_sgphp.data.durations import Duration, length
from torch_sgphp.data.frames import Columns, dates, frame, named
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.data.writing import whole
from torch_sgphp.nn.curves.posterior import central
from torch_sgphp.nn.likelihood.background import Background
from torch_sgphp.nn.likelihood.components import FeedbackComponents
from torch_sgphp.nn.likelihood.conditional import ConditionalIntensity
from torch_sgphp.nn.likelihood.filters import LevelFilter, SpellFilter
from torch_sgphp.nn.model import SGPHP

if TYPE_CHECKING:
    import pandas as pd

TIMES = ("from", "to", "next_median", "next_low", "next_high")
_MOST_DRAWN_VALUES = 1 << 23
_INSTANTS = 32  # of a history, at which draws of the feedback are compared


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Forecast:
    """D sampled futures for each of S sequences, from the end of its history to `horizon` later.

    Attributes:
        counts: (D, S) int64, the number of events in each future.
        futures: the D * S futures on the history's clock; d of sequence s is `futures[d * S + s]`.
        stopped: (D, S) whether a future reached `max_events`, so that its count is too low.
        history: what the forecast started from.
        num_types: K, which is 1 without types.
        assumptions: what stood in for covariates that were not given, as it was warned of.
    """

    counts: Tensor
    futures: EventSequences
    stopped: Tensor
    history: EventSequences
    horizon: float
    num_types: int
    assumptions: tuple[str, ...] = ()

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
        return self._tally(self._types, self.num_types)

    def counts_until(self, elapsed: Any) -> Tensor:
        """(D, S, n) the number of events within each of n times after the history's end."""
        elapsed = points_in("elapsed", elapsed, self.futures.unit)
        edges = torch.as_tensor(elapsed, dtype=torch.float64, device=self.counts.device).reshape(-1)
        if (outside := ~((edges >= 0) & (edges <= self.horizon * (1 + 1e-6)))).any():
            raise ValueError(
                f"elapsed must lie in [0, {self.horizon:g}], got {edges[outside][0]:g}"
            )
        edges, order = edges.sort()
        waited = self.futures.times - self.futures.start[self.futures.sequence_index]
        bins = self._tally(torch.searchsorted(edges, waited), len(edges) + 1)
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

    def to_frame(self, level: float = 0.9) -> "pd.DataFrame":
        """A row for each sequence, with the count and the time of the next event.

        Times are dates where the history has them. A next event past the horizon is missing.
        """
        history, columns = self.history, forecast_columns(self, level)
        each = torch.arange(len(history), device=history.device)
        for key in TIMES:
            times = columns[key]
            dated = history.epoch is not None
            columns[key] = (
                dates(history, each, times) if dated else times.where(times.isfinite(), torch.nan)
            )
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
        table = frame(cells.columns(self.history.names, self.num_types, level))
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
        found = cells.geojson(cells.columns(self.history.names, self.num_types, 0.9))
        if path is not None:
            with whole(path) as partial:
                partial.write_text(json.dumps(found), encoding="utf-8")
        return found

    @property
    def _types(self) -> Tensor:
        types = self.futures.types
        return torch.zeros_like(self.futures.rows) if types is None else types

    def _tally(self, label: Tensor, labels: int) -> Tensor:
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
    samples: int = 1000,
    seed: int = 0,
    past_window: PastWindow | None = None,
    uncertainty: bool = True,
    max_events: int | None = None,
) -> Forecast:
    """Simulate what follows each sequence of `history`, on the model's device.

    Args:
        history: the forecast starts where its windows end, so cut it with `between(high=now)`.
            It may hold no events. None starts afresh, where the baseline's clock reads 0.
            Future covariates are the rows of its tables past the windows' ends. A table that ends
            too soon holds its last value, and with None the effect of a covariate is 1.
        horizon: how far to look ahead, in the data's time unit or as a duration such as "3h".
        samples: the number of futures for each sequence.
        past_window, max_events: as in `simulate`.
        uncertainty: give each future its own posterior draw of all the curves, not their mean.
    """
    process, samples = Process.of(model), at_least("samples", samples, 1)
    horizon = length("horizon", horizon, process.unit or getattr(history, "unit", None))
    assumed: list[str] = []
    if history is None:
        history = blank(process, None, horizon)
        process, assumed = without_unknown(process, history, "a history")
        history.end = history.start.clone()
    history = process.accept(history, anywhen=True)
    if not len(history):
        raise ValueError("history must hold a sequence, even one with no events, or be None")
    layout, random = process.layout, RandomStream(seed, 1, process.device)
    clock = history.end - layout.zero(history)
    end = history.end + horizon
    process = process.reaching(layout.clock(history, end).until(end), past_window)
    less = "shorten the horizon, and check its time unit, or ask for fewer samples"
    require_few_events(process, clock, torch.full_like(clock, horizon), samples, max_events, less)
    drawn = _draw(process, samples, random) if uncertainty else process
    ahead = dataclasses.replace(emptied(history), start=history.end, end=history.end + horizon)
    ahead, held = with_held_covariates(process, ahead)
    background = Background(drawn, ahead, ahead.start, torch.full_like(clock, horizon))
    for note in (*assumed, *held):
        warnings.warn(note, stacklevel=2)

    each = torch.arange(len(history), device=process.device)
    sequence = each.repeat(samples)
    draw = torch.arange(samples, device=process.device).repeat_interleave(len(history))
    member = (draw * layout.models + sequence % layout.models) % drawn.layout.models
    runs = Runs(sequence, member, clock.new_ones(len(sequence), layout.types))
    latent = ConditionalIntensity(process, history).filter if process.has_levels else None
    if isinstance(latent, LevelFilter):
        runs = runs._replace(level=_levels(latent, drawn, runs, random))
    elif isinstance(latent, SpellFilter):
        runs = runs._replace(state=draw_states(latent.at_end(), sequence, random))
    outcome = unfold(drawn, background, history, runs, random, max_events)
    return Forecast(
        counts=outcome.counts.view(samples, -1),
        futures=fill(process, ahead[sequence], outcome),
        stopped=outcome.stopped.view(samples, -1),
        history=history,
        horizon=horizon,
        num_types=layout.types,
        assumptions=(*assumed, *held),
    )


def forecast_columns(found: Forecast, level: float) -> Columns:
    """Those of `to_frame`, with `TIMES` still on each sequence's own axis."""
    history = found.history
    columns: Columns = {"sequence": named(history.names, range(len(history)))}
    columns |= {"from": history.end, "to": history.end + found.horizon, "mean": found.mean}
    columns["low"], columns["high"] = found.interval(level)
    columns["next_median"] = found.next_time.median(0).values
    columns["next_low"], columns["next_high"] = found.next_time_interval(level)
    if found.futures.types is not None:
        means, chances = found.counts_by_type.double().mean(0), found.next_type_probability
        for k, name in enumerate(named(found.futures.type_names, range(found.num_types))):
            columns |= {f"mean:{name}": means[:, k], f"next_probability:{name}": chances[:, k]}
    return columns


def _draw(process: Process, samples: int, random: RandomStream) -> Process:
    """Member d M + m is posterior draw d of model m. Samples share draws if memory is short."""
    if process.model is None:
        return process
    size = sum(curve.numel() for curve in process.curves)
    count = min(
        samples, max(_MOST_DRAWN_VALUES // size, min(100, 4 * _MOST_DRAWN_VALUES // size), 4)
    )
    seed = int(random.numpy.integers(1 << 62))
    baseline, trigger, *effects = process.model.draw_curves(count, seed=seed)
    of_curve = dict(zip(process.model.curves[2:], effects, strict=True))
    draws = [baseline, trigger, *(of_curve[effect] for effect in process.layout.effects)]
    baseline, trigger, *effects = (
        draw.double().reshape(-1, *mean.shape[1:])
        for draw, mean in zip(draws, process.curves, strict=True)
    )
    layout = dataclasses.replace(process.layout, models=count * process.layout.models)
    drawn = dataclasses.replace(
        process,
        layout=layout,
        baseline=baseline,
        trigger=trigger,
        effects=tuple(effects),
        drawn=True,
    )
    if process.feedback is None:
        return drawn
    feedback, noise = process.feedback[0], process.model.noise(count, seed)
    return dataclasses.replace(drawn, feedback=(feedback, feedback.table(noise)))


def _levels(levels: LevelFilter, drawn: Process, runs: Runs, random: RandomStream) -> Tensor:
    """(R, K) each future's level, from the Gamma with the posterior's mean and variance.

    The posterior is a mixture of Gammas of rate k + the background's integral over the history.
    That is taken from the future's own draw: the higher it is, the lower the level has to be.
    """
    posterior, components = levels.at_end(), levels.components
    mean, variance, expected, concentration = (
        values.view(-1, drawn.layout.types)[runs.sequence]
        for values in (posterior.mean, posterior.variance, levels.expected, levels.concentration)
    )
    background = Background.of_windows(drawn, components.data)
    if isinstance(components, FeedbackComponents):
        own = expected * _relative_background(components, background, runs)
    else:
        own = background.totals(runs.sequence, runs.member)
    shape = mean.square() / variance.clamp(min=1e-12)
    return random.gamma(shape) / shape * mean * ((concentration + expected) / (concentration + own))


def _relative_background(fitted: FeedbackComponents, drawn: Background, runs: Runs) -> Tensor:
    """(R, K) each run's background with its feedback over the fit's, summed over some instants."""
    assert drawn.values.feedback is not None
    data, (feedback, table), sequence = fitted.data, drawn.values.feedback, runs.sequence
    each = torch.arange(len(data), device=data.device)
    own, usual = runs.level.new_full((2, *runs.level.shape), 1e-300)
    for step in range(1, _INSTANTS + 1):
        times = data.start.lerp(data.end, step * (math.sqrt(5) - 1) / 2 % 1)
        past = fitted.reader.past(each, times).pick(sequence)
        rate = drawn.rate(sequence, times[sequence], drawn.layout.targets(runs.member))
        own += rate * feedback.log_factor(table, runs.member, past).exp()
        usual += fitted.rates(each, times)[0, sequence]
    return own / usual
