"""The figures of a comparison, in which each model keeps one colour."""

import textwrap
from collections.abc import Sequence
from typing import Any

import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torch_sgphp.analysis.plots import plot_qq
from torch_sgphp.baselines.sgphp import FittedSGPHP
from torch_sgphp.data.calendar import clock_zero
from torch_sgphp.data.clock import window_ends
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.data.text import figure_text
from torch_sgphp.nn.curves.functions import evaluate
from torch_sgphp.nn.plots.style import GREY, finish_axes, rate_label
from torch_sgphp.nn.plots.ticks import lag_ticks, time_ticks
from torch_sgphp.runner.comparison.scoring import ModelTrial
from torch_sgphp.runner.comparison.table import Part, ResultsTable
from torch_sgphp.runner.config.splitting import Split
from torch_sgphp.runner.output.figures import blank

_POINTS = 1000
_LEGEND_WIDTH = 48  # characters
_GAPS = 10  # mean gaps between events: the lags shown when no model has a support
_LOG_RANGE = 1e-5  # of those lags, on a logarithmic axis
_TRUTH: dict[str, Any] = {"color": "black", "ls": "--", "lw": 1.1, "zorder": 4}


def draw(results: ResultsTable) -> dict[str, Figure]:
    """The scores, the Q-Q plot and, if any model has them, the baselines and triggers."""
    trials, split = results.scored, results.split
    palette = colormaps["tab20"]
    colors = {t.label: palette((2 * i + i // 10) % 20) for i, t in enumerate(trials)}
    figures = {"qq": _qq(trials, colors)}
    if len(trials) > 1:
        figures["scores"] = _scores(results, colors)
    if curved := [trial for trial in trials if trial.has_curves]:
        figure, left = blank(11.5, 3.8)
        left.remove()
        left, right = figure.subplots(1, 2)
        _baselines(left, curved, split, colors)
        _triggers(right, curved, split, colors)
        _legend(figure, left)
        figures["curves"] = figure
    return figures


def _scores(results: ResultsTable, colors: dict[str, Any]) -> Figure:
    """All models on time; below that, on time and place, if several score both."""
    spatial = {trial.label: colors[trial.label] for trial in results.spatial}
    heights = [1.1 + 0.35 * (len(panel) - 1) for panel in (colors, spatial) if len(panel) > 1]
    figure, ax = blank(9.0, sum(heights))
    if len(spatial) > 1:
        ax.remove()
        ax, below = figure.subplots(2, 1, height_ratios=heights)
        _differences(below, results, spatial, "total")
    _differences(ax, results, colors, "time")
    return figure


def _differences(ax: Axes, results: ResultsTable, colors: dict[str, Any], part: Part) -> None:
    first, *others = colors
    for row, label in enumerate(others):
        gain, error = results.difference(label, first, part)
        ax.errorbar(gain, row, xerr=2 * error, fmt="o", color=colors[label])
    ax.axvline(0, color=GREY, lw=0.8)
    ax.set_yticks(
        range(len(others)), [textwrap.fill(figure_text(x), _LEGEND_WIDTH) for x in others]
    )
    ax.set_ylim(len(others) - 0.5, -0.5)
    of = " for time and place" if part == "total" else " for time" * bool(results.spatial)
    finish_axes(ax, f"nats an event{of}, beside {figure_text(first)}; further right is better", "")


def _qq(trials: Sequence[ModelTrial], colors: dict[str, Any]) -> Figure:
    figure, ax = blank(9.0, 4.2)
    for index, trial in enumerate(trials):
        assert trial.goodness is not None
        plot_qq(trial.goodness, ax, level=None if index else 0.95, label=trial.label)
        ax.lines[-1].set(color=colors[trial.label], zorder=3 + len(trials) - index)
    if (inner := ax.get_legend()) is not None:
        inner.remove()
    _legend(figure, ax, markerscale=2)
    return figure


def _baselines(
    ax: Axes, trials: Sequence[ModelTrial], split: Split, colors: dict[str, Any]
) -> None:
    """mu, summed over types, along the longest training sequence. Each reads its own clock."""
    train = split.train
    longest = train[int((train.end - train.scored_start).argmax())]
    start, end = float(longest.scored_start), float(longest.end)
    end = min(end, float(longest.origin + window_ends(train).max()))  # A day may last 25 hours.
    periods = [getattr(trial.model, "period", None) for trial in trials]
    if any(periods):
        end = min(end, start + max(filter(None, periods)))
    t = torch.linspace(start, end, _POINTS, dtype=torch.float64, device="cpu")
    elapsed, clock = t - longest.origin, clock_zero(train, train.origin, None)
    x = elapsed if clock or train.origin.diff().any() else t
    for trial, period in zip(trials, periods, strict=True):
        values = trial.model.baseline(t + longest.phase if period else elapsed)  # type: ignore[attr-defined]
        _line(ax, x, values.cpu().reshape(-1, _POINTS).sum(0), trial, colors)
    if split.truth is not None:
        ax.plot(x, evaluate("mu", split.truth.mu, elapsed), label="truth", **_TRUTH)
    unit = train.unit
    label = time_ticks(ax, clock, unit)
    finish_axes(ax, label, rate_label(r"baseline $\mu$", unit), legend=False)
    ax.set(xlim=(float(x[0]), float(x[-1])), ylim=(0, None))


def _triggers(ax: Axes, trials: Sequence[ModelTrial], split: Split, colors: dict[str, Any]) -> None:
    """phi. With types, the rate of all offspring of an event drawn from the training data."""
    train = split.train
    ours = [trial.model.model for trial in trials if isinstance(trial.model, FittedSGPHP)]
    gap = float((train.end - train.scored_start).sum()) / train.num_scored
    end = max((model.support or 0.0 for model in ours), default=_GAPS * gap)
    logarithmic = any(model.settings.lag_scale == "log" for model in ours)
    steps = torch.linspace(1 / _POINTS, 1, _POINTS, dtype=torch.float64, device="cpu")
    lag = end * (_LOG_RANGE ** (1 - steps) if logarithmic else steps)
    top = 0.0
    for trial in trials:
        values = _offspring(trial.model.trigger(lag).cpu(), train)  # type: ignore[attr-defined]
        if values.any():
            _line(ax, lag, values, trial, colors)
            top = max(top, float(values.max()))
    if split.truth is not None:
        ax.plot(lag, evaluate("phi", split.truth.phi, lag), **_TRUTH)
    if logarithmic and top:
        ax.set(xscale="log", yscale="log", xlim=(float(lag[0]), end), ylim=(1e-6 * top, 2 * top))
    else:
        ax.set(xlim=(0, end), ylim=(0, None))
    label = rate_label(r"trigger $\phi$", train.unit)
    finish_axes(ax, lag_ticks(ax, train.unit), label, legend=False)


def _offspring(trigger: Tensor, train: EventSequences) -> Tensor:
    if trigger.ndim == 1:
        return trigger
    assert train.types is not None
    shares = torch.bincount(train.types[train.scored], minlength=len(trigger)) / train.num_scored
    return shares.to(trigger) @ trigger.sum(0)


def _line(ax: Axes, x: Tensor, y: Tensor, trial: ModelTrial, colors: dict[str, Any]) -> None:
    ours = isinstance(trial.model, FittedSGPHP)
    style: dict[str, Any] = {"lw": 1.8, "zorder": 3} if ours else {"lw": 1.0}
    ax.plot(x, y, color=colors[trial.label], label=figure_text(trial.label), **style)


def _legend(figure: Figure, ax: Axes, **style: Any) -> None:
    handles, labels = ax.get_legend_handles_labels()
    wrapped = [textwrap.fill(label, _LEGEND_WIDTH) for label in labels]
    figure.legend(
        handles, wrapped, loc="outside right upper", frameon=False, fontsize="small", **style
    )
