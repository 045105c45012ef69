"""The baseline and the trigger."""

import operator
import textwrap
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

from torch_sgphp.nn.base import HawkesModel
from torch_sgphp.nn.curves.functions import Function, evaluate
from torch_sgphp.nn.gp.axes import ConstantAxis, LogAxis
from torch_sgphp.nn.plots.lines import POINTS, Lines, draw, draw_all, fitted_lines
from torch_sgphp.nn.plots.style import (
    BLUE,
    GREY,
    INK,
    RED,
    finish_axes,
    given_or_new,
    rate_label,
    subplots,
    type_labels,
    with_unit,
)
from torch_sgphp.nn.plots.ticks import lag_ticks, time_ticks
from torch_sgphp.nn.posterior.ratio import branching_matrix

_LOG_RANGE, _MANY_TYPES = 1e-9, 30
_ROW_LABEL = 18  # characters in a line beside a row of the grid


def plot_baseline(
    model: HawkesModel,
    ax: Axes | None = None,
    *,
    level: float | None = 0.9,
    truth: Function | None = None,
) -> Axes:
    """Plot mu with its band: a line for each type, and a faint one for each model of a batch.

    It is drawn on the data's own clock, and only where that was observed.

    Args:
        level: of the band; None leaves it out.
        truth: a function to draw beside the fit.
    """
    end, constant = model.baseline.axis.length, isinstance(model.baseline.axis, ConstantAxis)
    clock, observed = None if constant else model.record.get("clock"), model.labels.observed
    x = np.union1d(np.linspace(0, model.window or end, 2 * POINTS), np.ravel(observed.stretches))
    lines, ax = _lines(model, "baseline", x, level, truth), given_or_new(ax)
    lines = lines.only(observed.covers(x))
    lines = lines._replace(x=x + observed.origin) if clock is None else lines
    draw_all(ax, lines, type_labels(model), BLUE)
    label = time_ticks(ax, clock, model.unit)
    if constant and model.window is None:
        label = "any time: the baseline is constant"
        ax.set_xticks([])
    elif clock is None and model.period is not None:
        label = with_unit("time within the period", model.unit)
    finish_axes(ax, label, rate_label(r"baseline $\mu$", model.unit))
    ax.set_xlim(lines.x[0], lines.x[-1])
    ax.set_ylim(0, 1.12 * ax.get_ylim()[1])
    return ax


def plot_trigger(
    model: HawkesModel,
    ax: Axes | None = None,
    *,
    level: float | None = 0.9,
    truth: Function | None = None,
) -> Axes:
    """Plot phi as `plot_baseline` does mu; on logarithmic axes for `lag_scale="log"`.

    With types, all triggers share these axes, and the strongest are named. `plot_links` shows
    the size of every link, and `plot_trigger_grid` gives each its own axes.
    """
    lines, ax = _lines(model, "trigger", _lags(model), level, truth), given_or_new(ax)
    names = type_labels(model)
    draw_all(ax, lines, [f"{source} → {target}" for target in names for source in names], RED)
    _scale_lags(ax, model, lines)
    finish_axes(ax, lag_ticks(ax, model.unit), rate_label(r"trigger $\phi$", model.unit))
    return ax


def plot_trigger_grid(
    model: HawkesModel,
    axes: Any = None,
    *,
    level: float | None = 0.9,
    truth: Function | None = None,
) -> np.ndarray:
    """Plot each trigger and its integral on (K, K) axes: targets in rows, sources in columns."""
    count = model.num_types or 1
    if axes is None:
        axes = subplots(count, grid_size(count), sharex=True, sharey=True)
    axes = np.atleast_2d(np.asarray(axes, dtype=object))
    if axes.shape != (count, count):
        raise ValueError(f"axes must have shape ({count}, {count}), got {axes.shape}")
    draw_grid(model, axes, list(range(count)), level, truth)
    return axes


def draw_grid(
    model: HawkesModel,
    axes: np.ndarray,
    types: list[int],
    level: float | None,
    truth: Function | None,
) -> None:
    """Draw the triggers among some `types`, one on each of the axes."""
    count, names = model.num_types or 1, type_labels(model) or ["events"]
    lines = _lines(model, "trigger", _lags(model), level, truth)
    matrix = branching_matrix(model).reshape(-1, count, count).mean(0)
    for (row, column), ax in np.ndenumerate(axes):
        target, source = types[row], types[column]
        draw(ax, lines, target * count + source, RED, None)
        weight = float(matrix[target, source])
        color = INK if weight >= 0.02 else GREY
        ax.annotate(f"{weight:.2f}", (0.96, 0.85), xycoords=ax.transAxes, ha="right", color=color)
        lag = with_unit("lag", model.unit) if row == len(types) - 1 else ""
        label = textwrap.fill(f"to {names[target]}", _ROW_LABEL)
        finish_axes(ax, lag, label if column == 0 else "", legend=False)
        if row == 0:
            ax.set_title(f"from {names[source]}", fontsize="medium")
    for ax in axes.flat:
        _scale_lags(ax, model, lines)


def grid_size(count: int) -> tuple[float, float]:
    """The figure's size in inches, for a grid of `count` types."""
    return min(1.2 + 2.3 * count, 16), min(1.0 + 1.7 * count, 13)


def _lines(
    model: HawkesModel, name: str, x: np.ndarray, level: float | None, truth: Function | None
) -> Lines:
    lines = fitted_lines(model, operator.attrgetter(name), x, level)
    if truth is None:
        return lines
    # Just inside 0, where a function may be open.
    inside = torch.as_tensor(x, device="cpu").clamp(min=1e-12 * x[-1])
    return lines.with_truth(evaluate("truth", truth, inside))


def _lags(model: HawkesModel) -> np.ndarray:
    axis = model.layout.trigger
    points = POINTS if model.layout.types <= _MANY_TYPES else axis.nodes
    if isinstance(axis, LogAxis):
        return np.geomspace(min(axis.floor, axis.length / 10), axis.length, points)
    return np.linspace(0, axis.length, points)


def _scale_lags(ax: Axes, model: HawkesModel, lines: Lines) -> None:
    top = max(part.max() for part in (lines.mean, lines.band, lines.truth) if part is not None)
    if isinstance(model.trigger.axis, LogAxis):
        ax.set(xscale="log", yscale="log")
        ax.set_ylim(max(lines.mean.min() / 3, top * _LOG_RANGE), top * 2)
    else:
        ax.set_ylim(0, top * 1.08)
    ax.set_xlim(lines.x[0], lines.x[-1])
