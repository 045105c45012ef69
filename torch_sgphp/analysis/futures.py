"""Simulate many futures of a history, each under its own draw of the rates and levels."""

import dataclasses

import torch
from torch import Tensor

from torch_sgphp.analysis.process import Process
from torch_sgphp.analysis.random_stream import RandomStream
from torch_sgphp.analysis.restarts import Parts
from torch_sgphp.analysis.runs import Runs, draw_states
from torch_sgphp.analysis.simulation import simulate_runs
from torch_sgphp.data.ranges import GOLDEN
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.likelihood.background import Background
from torch_sgphp.nn.likelihood.components import FeedbackComponents
from torch_sgphp.nn.likelihood.conditional import ConditionalIntensity
from torch_sgphp.nn.likelihood.filters import LevelFilter, SpellFilter

REMEDY = "shorten the horizon, and check its time unit, or ask for fewer samples"
_MOST_DRAWN_VALUES = 1 << 23
_INSTANTS = 32  # of a history, at which draws of the feedback are compared


def draw_futures(
    process: Process,
    parts: Parts,
    samples: int,
    seed: int,
    max_events: int | None,
    *,
    uncertainty: bool = True,
    progress: bool = False,
) -> tuple[EventSequences, Tensor, list[str]]:
    """Call `simulate_runs` for D futures. Future d of sequence s is d S + s, and has one draw."""
    layout, history, random = process.layout, parts.history, RandomStream(seed, 1, process.device)
    drawn = _posterior_draws(process, samples, random) if uncertainty else process
    sequence = torch.arange(len(history), device=process.device).repeat(samples)
    draw = torch.arange(samples, device=process.device).repeat_interleave(len(history))
    member = (draw * layout.models + layout.model_of(history)[sequence]) % drawn.layout.models
    runs = Runs(sequence, member, history.end.new_ones(len(sequence), layout.types))
    latent = ConditionalIntensity(process, history).filter if process.has_levels else None
    if isinstance(latent, LevelFilter):
        runs = runs._replace(level=_draw_levels(latent, drawn, runs, random))
    elif isinstance(latent, SpellFilter):
        runs = runs._replace(state=draw_states(latent.at_end(), sequence, random))
    return simulate_runs(drawn, parts, runs, random, max_events, progress=progress)


def _posterior_draws(process: Process, samples: int, random: RandomStream) -> Process:
    """Draw from the posterior: member d M + m is draw d of model m. Large models reuse draws."""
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


def _draw_levels(levels: LevelFilter, drawn: Process, runs: Runs, random: RandomStream) -> Tensor:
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
    """(R, K) each run's background times its feedback, over the fit's, at some sample times."""
    assert drawn.values.feedback is not None
    data, (feedback, table), sequence = fitted.data, drawn.values.feedback, runs.sequence
    each = torch.arange(len(data), device=data.device)
    own, usual = runs.level.new_full((2, *runs.level.shape), 1e-300)
    for step in range(1, _INSTANTS + 1):
        times = data.start.lerp(data.end, step * GOLDEN % 1)
        past = fitted.reader.past(each, times).pick(sequence)
        rate = drawn.rate(sequence, times[sequence], drawn.layout.targets(runs.member))
        own += rate * feedback.log_factor(table, runs.member, past).exp()
        usual += fitted.rates(each, times)[0, sequence]
    return own / usual
