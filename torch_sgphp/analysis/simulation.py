"""Simulate sequences from a fitted model, or from any two functions."""

import dataclasses
import warnings

import torch
from torch.nn.functional import pad

from torch_sgphp.analysis.assumptions import with_held_covariates, without_unknown
from torch_sgphp.analysis.cascade import cascade
from torch_sgphp.analysis.limits import require_few_events, require_few_runs
from torch_sgphp.analysis.process import PastWindow, Process
from torch_sgphp.analysis.random_stream import RandomStream
from torch_sgphp.analysis.runs import Outcome, Runs, draw_states
from torch_sgphp.analysis.thinning import thin
from torch_sgphp.data.checks import at_least
from torch_sgphp.data.durations import Duration, length
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.base import require_sequences
from torch_sgphp.nn.curves.functions import Function
from torch_sgphp.nn.likelihood.background import Background
from torch_sgphp.nn.model import SGPHP

_LESS = "ask for fewer sequences or shorter windows, and check their time unit"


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
        sequences: how many; by default one, or one for each model of a batch.
        window: the length of each sequence; by default the model's window or period.
        support: the longest lag of `phi`. Only for two functions.
        like: in place of `sequences` and `window`, copy the windows, dates and covariates of these.
            A table that ends too soon holds its last value, and without `like` the effect of a
            covariate is 1. Each is warned of.
        past_window: the baseline past the model's window: "hold" its last value, "repeat" it,
            take its "mean", or raise an "error". By default it is held, with a warning.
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
    assumed: list[str] = []
    if like is None:
        like = blank(process, sequences, window)
        process, assumed = without_unknown(process, like, "like=")
    elif sequences is not None or window is not None:
        raise ValueError("give like=, or sequences= and window=, but not both")
    require_sequences(like)
    if not len(like):
        raise ValueError("like must hold at least one sequence, got none")
    like = process.accept(emptied(like), anywhen=True)
    zero = process.layout.zero(like)
    process = process.reaching(process.layout.clock(like).until(like.end), past_window)
    require_few_events(process, like.start - zero, like.end - like.start, 1, max_events, _LESS)
    like, held = with_held_covariates(process, like)
    background = Background.of_windows(process, like)
    for note in (*assumed, *held):
        warnings.warn(note, stacklevel=2)

    random = RandomStream(seed, 0, process.device)
    level = zero.new_ones(len(like), process.layout.types)
    each, state = torch.arange(len(like), device=process.device), None
    if (concentration := process.concentration) is not None:
        level = random.gamma(level * concentration) / concentration
    elif (law := process.chain) is not None:
        state = draw_states(
            torch.kron(law.weight, law.start).expand(*level.shape, -1), each, random
        )
    runs = Runs(each, process.members(like), level, state)
    return fill(process, like, unfold(process, background, like, runs, random, max_events))


def unfold(
    process: Process,
    background: Background,
    history: EventSequences,
    runs: Runs,
    random: RandomStream,
    max_events: int | None,
) -> Outcome:
    """Simulate the runs. One stops at its `max_events`-th event, and up to there it is exact.

    Args:
        background: that of the S sequences, over the time to simulate.
        history: their earlier events, if any. Its windows then end where that time starts.
    """
    method = cascade if process.feedback is None else thin
    outcome, notes = method(process, background, history, runs, random, max_events)
    if (stopped := outcome.stopped).any():
        notes.append(
            f"{int(stopped.sum()):,} of {len(stopped):,} simulated sequences reached max_events "
            "and end early; raise max_events to go further"
        )
    if notes:
        warnings.warn("; ".join(notes), stacklevel=3)
    return outcome


def blank(process: Process, sequences: int | None, window: Duration | None) -> EventSequences:
    """Sequences with no events that start when the baseline's clock reads 0."""
    count = process.layout.models if sequences is None else at_least("sequences", sequences, 1)
    require_few_runs(process, count, _LESS)
    if window is None:
        model = process.model
        window = process.layout.baseline.length if model is None else model.window or model.period
    if window is None:
        raise ValueError('baseline="constant" has no window of its own: give window=')
    zeros = process.baseline.new_zeros(count)
    offsets = torch.zeros(count + 1, dtype=torch.int64, device=process.device)
    return EventSequences(
        times=zeros[:0],
        rows=offsets[:0],
        offsets=offsets,
        start=zeros,
        end=zeros + length("window", window, process.unit),
        origin=zeros.clone(),
        phase=zeros.clone(),
    )


def fill(process: Process, windows: EventSequences, outcome: Outcome) -> EventSequences:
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


def emptied(data: EventSequences) -> EventSequences:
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
