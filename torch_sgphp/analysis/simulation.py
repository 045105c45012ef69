"""Simulate sequences from a fitted model, or from any two functions."""

import dataclasses
import warnings

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.analysis.assumptions import (
    unseen_categories,
    unseen_times,
    with_held_covariates,
    without_unknown,
)
from torch_sgphp.analysis.cascade import cascade
from torch_sgphp.analysis.limits import require_few_events, require_few_runs
from torch_sgphp.analysis.process import PastWindow, Process
from torch_sgphp.analysis.random_stream import RandomStream
from torch_sgphp.analysis.restarts import Parts, restart_period
from torch_sgphp.analysis.runs import Outcome, Runs, draw_states
from torch_sgphp.analysis.thinning import thin
from torch_sgphp.data.checks import at_least
from torch_sgphp.data.durations import Duration, length
from torch_sgphp.data.sequences import EventSequences, require_sequences
from torch_sgphp.inference.progress import progress_bar
from torch_sgphp.nn.curves.functions import Function
from torch_sgphp.nn.likelihood.background import Background
from torch_sgphp.nn.model import SGPHP

_REMEDY = "ask for fewer sequences or shorter windows, and check their time unit"


def simulate(
    model: SGPHP | Process | tuple[Function, Function],
    *,
    sequences: int | None = None,
    seed: int = 0,
    window: Duration | None = None,
    support: float | None = None,
    like: EventSequences | None = None,
    past_window: PastWindow | None = None,
    max_events: int | None = None,
) -> EventSequences:
    """Independent sequences, each with no events before its start, on the model's device.

    A model is simulated at its posterior mean, with new levels for each sequence if it has
    levels or spells. `forecast` carries the uncertainty of the fit as well. Each event draws its
    marks from those of the training events of its type. With space it has a place too.

    Args:
        model: a fitted model, or `(mu, phi)` as in `Process.from_functions`.
        sequences: how many; by default one, or one for each model of a batch. Groups take turns.
        window: the length of each sequence; by default the model's window or period.
        support: the longest lag of `phi`. Only for two functions.
        like: in place of `sequences` and `window`, copy the windows, dates and covariates of these.
            A table that ends too soon holds its last value, and without `like` the effect of a
            covariate is 1. Each is warned of.
        past_window: the baseline past the model's window: "hold" its last value, "repeat" the
            window with no past, take its "mean", or raise an "error". By default days and weeks
            from `read_events` repeat, and any other is held, with a warning.
        max_events: end a sequence at this many events, with a warning. By default only an
            explosive process is bounded, and one with feedback.
    """
    if isinstance(model, tuple | list):
        if len(model) != 2 or window is None or support is None or like is not None:
            raise ValueError("two functions are given as simulate((mu, phi), window=, support=)")
        model = Process.from_functions(
            model[0], model[1], window=length("window", window, None), support=support
        )
    elif support is not None:
        raise ValueError(f"support is only for two functions: a model has its own, got {support}")
    process = Process.of(model)
    device, assumed = process.device, list[str]()
    if like is None:
        windows = empty_windows(process, sequences, window)
    elif sequences is not None or window is not None:
        raise ValueError("give like=, or sequences= and window=, but not both")
    else:
        require_sequences(windows := like)
    if not len(windows):
        raise ValueError("like must hold at least one sequence, got none")
    process = process.where_quickest(len(windows))
    windows = process.accept(without_events(windows), anywhen=True)
    if like is None:
        process, assumed = without_unknown(process, windows, "like=")
    history = dataclasses.replace(windows, end=windows.start)
    period = restart_period(process, windows, past_window)
    process, parts, notes = plan(
        process, history, windows, period, past_window, 1, max_events, _REMEDY
    )
    for note in (*assumed, *notes):
        warnings.warn(note, stacklevel=2)

    random = RandomStream(seed, 0, process.device)
    level = windows.start.new_ones(len(parts.windows), process.layout.types)
    each, state = torch.arange(len(level), device=process.device), None
    member = process.layout.model_of(parts.windows)
    if process.concentration is not None:
        concentration = process.concentration[process.layout.targets(member)]
        level = random.gamma(level * concentration) / concentration
    elif (chain := process.chain) is not None:
        state = draw_states(
            torch.kron(chain.weight, chain.start).expand(*level.shape, -1), each, random
        )
    runs = Runs(each, member, level, state)
    found, _, notes = simulate_runs(process, parts, runs, random, max_events, progress=False)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return found.to(device)


def plan(
    process: Process,
    history: EventSequences,
    wanted: EventSequences,
    period: float | None,
    past_window: PastWindow | None,
    copies: int,
    max_events: int | None,
    remedy: str,
) -> tuple[Process, Parts, list[str]]:
    """Prepare to simulate `copies` of the `wanted` windows after their history, or refuse.

    Args:
        period: the time between restarts, if there are any.
        remedy: the advice in the error, if the simulation is too large.

    Returns:
        The process with its baseline extended as needed, the parts, and notes on what was assumed.
    """
    wanted, held = with_held_covariates(process, wanted)
    parts = Parts.of(process, history, wanted, period)
    windows = parts.windows
    if period is None or past_window not in (None, "repeat"):
        process = process.reaching(process.layout.clock(windows).until(windows.end), past_window)
    require_few_events(process, windows, copies, max_events, remedy)
    unseen = unseen_categories(process, wanted) + unseen_times(process, windows)
    return process, parts, held + unseen


def simulate_runs(
    process: Process,
    parts: Parts,
    runs: Runs,
    random: RandomStream,
    max_events: int | None,
    *,
    progress: bool,
) -> tuple[EventSequences, Tensor, list[str]]:
    """Simulate runs of the parts. One stops at its `max_events`-th event, and is exact up to there.

    Returns:
        The sequences, whether each was stopped, and what to warn of.
    """
    method = cascade if process.feedback is None else thin
    background = Background.of_windows(process, parts.windows)
    with progress_bar("forecast", "%", show=progress, total=100) as bar:

        def on_progress(share: float) -> None:
            bar.update(int(100 * share) - bar.n)

        outcome, notes = method(
            process, background, parts.history, runs, random, max_events, on_progress
        )
    found = _in_windows(process, parts.windows[runs.sequence], outcome)
    found, stopped = parts.join(found, outcome.stopped, max_events)
    if stopped.any():
        notes.append(
            f"{int(stopped.sum()):,} of {len(stopped):,} simulated sequences reached max_events "
            "and end early; raise max_events to go further"
        )
    return found, stopped, ["; ".join(notes)] if notes else []


def empty_windows(
    process: Process, sequences: int | None, window: Duration | None
) -> EventSequences:
    """Sequences with no events that start when the baseline's clock reads 0."""
    count = process.layout.models if sequences is None else at_least("sequences", sequences, 1)
    require_few_runs(process, count, _REMEDY)
    if window is None:
        model = process.model
        window = process.layout.baseline.length if model is None else model.window or model.period
    if window is None:
        raise ValueError('baseline="constant" has no window of its own: give window=')
    zeros, names = process.baseline.new_zeros(count), process.layout.model_names
    offsets = torch.zeros(count + 1, dtype=torch.int64, device=process.device)
    return EventSequences(
        times=zeros[:0],
        rows=offsets[:0],
        offsets=offsets,
        start=zeros,
        end=zeros + length("window", window, process.unit),
        origin=zeros.clone(),
        phase=zeros.clone(),
        groups=None if names is None else np.resize(names, count),
    )


def _in_windows(process: Process, windows: EventSequences, outcome: Outcome) -> EventSequences:
    """The simulated events, placed in the windows of the runs."""
    start, model = windows.start, process.model
    end = (start + outcome.length).where(outcome.stopped, windows.end)
    times = outcome.times.add_(start.repeat_interleave(outcome.counts))
    return dataclasses.replace(
        windows,
        times=times.clamp_(max=end.repeat_interleave(outcome.counts)),
        offsets=pad(outcome.counts.cumsum(0), (1, 0)),
        end=end,
        rows=torch.arange(len(times), device=process.device),
        types=outcome.types if process.typed else None,
        type_names=None if model is None else model.type_names,
        unit=windows.unit or process.unit,
        **outcome.fields,
    )


def without_events(data: EventSequences) -> EventSequences:
    """The same windows, clocks, dates and covariates, with no events and no cut."""
    return dataclasses.replace(
        data.scored_from(None),
        times=data.times[:0],
        rows=data.rows[:0],
        offsets=torch.zeros_like(data.offsets),
        types=None,
        type_names=None,
        marks={},
        mark_categories={},
        places=None,
        projection=None,
        notes=(),
        sources=(),
    )
