"""The baseline and the trigger."""

import operator
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

from torch_sgphp.analysis.functions import Function, evaluate
from torch_sgphp.analysis.plots.lines import POINTS, Lines, draw, draw_all, fitted_lines
from torch_sgphp.analysis.plots.style import (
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
from torch_sgphp.nn.axes import ConstantAxis, LogAxis
from torch_sgphp.nn.model import SGPHP

_LOG_RANGE = 1e-9


def plot_baseline(
    model: SGPHP,
    ax: Axes | None = None,
    *,
    level: float | None = 0.9,
    truth: Function | None = None,
) -> Axes:
    """mu with its calibrated band: a line for each type, and a faint one for each model of a batch.

    Args:
        level: of the band; None leaves it out.
        truth: a function to draw beside the fit.
    """
    end, constant = model.baseline.axis.length, isinstance(model.baseline.axis, ConstantAxis)
    x = np.linspace(0, model.window or end, 2 * POINTS)
    lines, ax = _lines(model, "baseline", x, level, truth), given_or_new(ax)
    draw_all(ax, lines, type_labels(model), BLUE)
    clock = "time" if constant or model.period is None else "time within the period"
    finish_axes(ax, with_unit(clock, model.unit), rate_label(r"baseline $\mu$", model.unit))
    ax.set_xlim(x[0], x[-1])
    ax.set_ylim(0, 1.12 * ax.get_ylim()[1])
    return ax


def plot_trigger(
    model: SGPHP,
    ax: Axes | None = None,
    *,
    level: float | None = 0.9,
    truth: Function | None = None,
) -> Axes:
    """phi, as in `plot_baseline`; on logarithmic axes for `lag_scale="log"`.

    With types, all the triggers share these axes: `plot_trigger_grid` gives each its own.
    """
    lines, ax = _lines(model, "trigger", _lags(model), level, truth), given_or_new(ax)
    names = type_labels(model)
    draw_all(ax, lines, [f"{source} → {target}" for target in names for source in names], RED)
    finish_axes(ax, with_unit("lag", model.unit), rate_label(r"trigger $\phi$", model.unit))
    _scale_lags(ax, model, lines)
    return ax


def plot_trigger_grid(
    model: SGPHP, axes: Any = None, *, level: float | None = 0.9, truth: Function | None = None
) -> np.ndarray:
    """(K, K) axes, a row for each target and a column for each source, with each integral."""
    count = model.num_types or 1
    if axes is None:
        size = (min(1.2 + 2.3 * count, 16), min(1.0 + 1.7 * count, 13))
        axes = subplots(count, size, sharex=True, sharey=True)
    axes = np.atleast_2d(np.asarray(axes, dtype=object))
    if axes.shape != (count, count):
        raise ValueError(f"axes must have shape ({count}, {count}), got {axes.shape}")
    lines, names = (
        _lines(model, "trigger", _lags(model), level, truth),
        type_labels(model) or ["events"],
    )
    matrix = model.branching_matrix().reshape(-1, count, count).mean(0)
    for (target, source), ax in np.ndenumerate(axes):
        draw(ax, lines, target * count + source, RED, None)
        weight = float(matrix[target, source])
        color = INK if weight >= 0.02 else GREY
        ax.annotate(f"{weight:.2f}", (0.96, 0.85), xycoords=ax.transAxes, ha="right", color=color)
        lag = with_unit("lag", model.unit) if target == count - 1 else ""
        finish_axes(ax, lag, f"to {names[target]}" if source == 0 else "", legend=False)
        if target == 0:
            ax.set_title(f"from {names[source]}", fontsize="medium")
    for ax in axes.flat:
        _scale_lags(ax, model, lines)
    return axes


def _lines(
    model: SGPHP, name: str, x: np.ndarray, level: float | None, truth: Function | None
) -> Lines:
    lines = fitted_lines(model, operator.attrgetter(name), x, level)
    if truth is None:
        return lines
    # Just inside 0, where a function may be open.
    inside = torch.as_tensor(x, device="cpu").clamp(min=1e-12 * x[-1])
    return lines.with_truth(evaluate("truth", truth, inside))


def _lags(model: SGPHP) -> np.ndarray:
    axis = model.layout.trigger
    if isinstance(axis, LogAxis):
        return np.geomspace(min(axis.floor, axis.length / 10), axis.length, POINTS)
    return np.linspace(0, axis.length, POINTS)


def _scale_lags(ax: Axes, model: SGPHP, lines: Lines) -> None:
    top = max(part.max() for part in (lines.mean, lines.band, lines.truth) if part is not None)
    if isinstance(model.trigger.axis, LogAxis):
        ax.set(xscale="log", yscale="log")
        ax.set_ylim(max(lines.mean.min() / 3, top * _LOG_RANGE), top * 2)
    else:
        ax.set_ylim(0, top * 1.08)
    ax.set_xlim(lines.x[0], lines.x[-1])
