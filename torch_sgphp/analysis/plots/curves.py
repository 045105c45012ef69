"""Figures. Each function draws on the axes it is given, or on new ones, and returns them."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torch_sgphp.analysis.forecasting import Forecast
from torch_sgphp.analysis.functions import Function, evaluate
from torch_sgphp.analysis.goodness import GoodnessOfFit
from torch_sgphp.data.text import figure_text
from torch_sgphp.nn.axes import ConstantAxis, LogAxis
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.nn.rate import SigmoidGPRate, central

__all__ = ["plot_baseline", "plot_forecast", "plot_qq", "plot_trigger", "plot_trigger_grid"]

_BLUE, _RED, _INK, _GREY = "#2166ac", "#c8452d", "#222222", "#8c8c8c"
_POINTS, _MOST_MEMBERS, _LOG_RANGE = 401, 60, 1e-9


class _Lines(NamedTuple):
    """C curves over n points, for M independent models."""

    x: np.ndarray  # (n,)
    mean: np.ndarray  # (M, C, n)
    band: np.ndarray | None  # (2, C, n) of the model, or of the batch's average
    truth: np.ndarray | None  # (C, n)
    level: float | None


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
    x = np.linspace(0, model.window or end, 2 * _POINTS)
    lines, ax = _lines(model, "baseline", x, level, truth), _axes(ax)
    _draw_all(ax, lines, _names(model), _BLUE)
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
    lines, ax = _lines(model, "trigger", _lags(model), level, truth), _axes(ax)
    names = _names(model)
    _draw_all(ax, lines, [f"{source} → {target}" for target in names for source in names], _RED)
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
        axes = _subplots(count, size, sharex=True, sharey=True)
    axes = np.atleast_2d(np.asarray(axes, dtype=object))
    if axes.shape != (count, count):
        raise ValueError(f"axes must have shape ({count}, {count}), got {axes.shape}")
    lines, names = _lines(model, "trigger", _lags(model), level, truth), _names(model) or ["events"]
    matrix = model.branching_matrix().reshape(-1, count, count).mean(0)
    for (target, source), ax in np.ndenumerate(axes):
        _draw(ax, lines, target * count + source, _RED, None)
        weight = float(matrix[target, source])
        color = _INK if weight >= 0.02 else _GREY
        ax.annotate(f"{weight:.2f}", (0.96, 0.85), xycoords=ax.transAxes, ha="right", color=color)
        lag = with_unit("lag", model.unit) if target == count - 1 else ""
        finish_axes(ax, lag, f"to {names[target]}" if source == 0 else "", legend=False)
        if target == 0:
            ax.set_title(f"from {names[source]}", fontsize="medium")
    for ax in axes.flat:
        _scale_lags(ax, model, lines)
    return axes


def plot_qq(
    fit: GoodnessOfFit, ax: Axes | None = None, *, level: float | None = 0.95, label: str = ""
) -> Axes:
    """Time-rescaled gaps against the unit exponential, with a pointwise band.

    To compare models on the same data, draw each on the same axes with a `label`, and give all but
    the first `level=None`.
    """
    expected, observed, low, high = map(_numpy, fit.qq(0.95 if level is None else level))
    ax = _axes(ax, (4.6, 4.4))
    if level is not None:
        ax.fill_between(expected, low, high, color=_GREY, alpha=0.2, lw=0, label=_band(level))
        ax.axline((0, 0), slope=1, color=_GREY, lw=0.8)
    p = "p < 0.001" if fit.p_value < 0.001 else f"p = {fit.p_value:.2g}"
    name = f"{figure_text(label)}: " if label else ""
    ax.plot(expected, observed, "o", ms=3, mew=0, label=f"{name}KS {fit.statistic:.3f}, {p}")
    finish_axes(ax, "quantile of the unit exponential", "time-rescaled gap", loc="upper left")
    ax.set_xlim(left=0, auto=None)
    ax.set_ylim(bottom=0, auto=None)
    return ax


def plot_forecast(
    forecast: Forecast,
    ax: Axes | None = None,
    *,
    sequence: int = 0,
    level: float = 0.9,
    observed: Any = None,
    lookback: float | None = None,
) -> Axes:
    """The running count of one sequence's events: its recent past, and the fan of its futures.

    Args:
        observed: `EventSequences` laid out like the history, with what happened next.
        lookback: how much of the history to show; by default, as much as the horizon.
    """
    total = len(forecast.history)
    if not -total <= sequence < total:
        raise ValueError(f"sequence must be below {total}, got {sequence}")
    if observed is not None and len(observed) != total:
        raise ValueError(f"observed must hold the history's {total} sequences, got {len(observed)}")
    history, ax = forecast.history[sequence], _axes(ax)
    now, horizon = float(history.end), forecast.horizon
    since = max(float(history.start), now - (horizon if lookback is None else lookback))
    ahead = np.linspace(0, horizon, 121)
    counts = forecast.counts_until(ahead)[:, sequence]

    for share, alpha in ((level, 0.16), (0.5, 0.24)) if level > 0.5 else ((level, 0.2),):
        low, high = map(_numpy, central(counts, share))
        ax.fill_between(now + ahead, low, high, color=_BLUE, alpha=alpha, lw=0, label=_band(share))
    mean = _numpy(counts.double().mean(0))
    ax.plot(now + ahead, mean, color=_BLUE, lw=2, label=f"forecast: {mean[-1]:,.1f} events")
    past = _numpy(history.times[history.times > since])
    if since < now:
        _steps(ax, since, past, now, -len(past), _INK, "history")
    if observed is not None:
        later = observed[sequence]
        until, times = min(now + horizon, float(later.end)), _numpy(later.times)
        times = times[(times > now) & (times <= until)]
        _steps(ax, now, times, until, 0, _RED, f"observed: {len(times):,}")
    ax.axvline(now, color=_GREY, lw=0.8, ls=":")
    ax.set_xlim(since, now + horizon)
    ax.yaxis.set_major_locator(MaxNLocator(nbins="auto", steps=[1, 2, 5, 10], integer=True))
    clock = (
        "time" if history.epoch is None else f"time since {history.to_date(0, 0):%Y-%m-%d %H:%M}"
    )
    unit = forecast.futures.unit
    finish_axes(ax, with_unit(clock, unit), "events since the forecast's start", loc="upper left")
    return ax


def _steps(
    ax: Axes, start: float, times: np.ndarray, end: float, first: int, color: str, label: str
) -> None:
    counts = first + np.minimum(np.arange(len(times) + 2), len(times))
    ax.step(np.r_[start, times, end], counts, where="post", color=color, lw=1.3, label=label)


def _lines(
    model: SGPHP, name: str, x: np.ndarray, level: float | None, truth: Function | None
) -> _Lines:
    rate: SigmoidGPRate = getattr(model, name)
    mean = _numpy(rate(x)).reshape(math.prod(model.batch_shape), -1, len(x))
    band, true = None, None
    if level is not None:
        rate = getattr(model.average(), name) if model.batch_shape else rate
        band = _numpy(torch.stack(rate.interval(x, level))).reshape(2, -1, len(x))
    if truth is not None:
        # Just inside 0, where a function may be open.
        inside = torch.as_tensor(x, device="cpu").clamp(min=1e-12 * x[-1])
        true = _numpy(evaluate("truth", truth, inside)).reshape(-1, len(x))
        if len(true) != mean.shape[1]:
            raise ValueError(f"truth must give {mean.shape[1]} curves, got {len(true)}")
    return _Lines(x, mean, band, true, level)


def _draw_all(ax: Axes, lines: _Lines, names: list[str], color: str) -> None:
    if len(names) <= 1:
        _draw(ax, lines, 0, color, None)
        return
    palette = colormaps["tab10" if len(names) <= 10 else "tab20"]
    for index, name in enumerate(names):
        _draw(ax, lines, index, palette(index % palette.N), name)


def _draw(ax: Axes, lines: _Lines, index: int, color: Any, name: str | None) -> None:
    """One curve. Without a name of its own, each of its parts is labelled."""
    x, members = lines.x, lines.mean[:, index]

    def label(part: str) -> str | None:
        return None if name else part

    fit = "fit" if len(members) == 1 else f"mean of {len(members):,} models"
    ax.plot(x, members.mean(0), color=color, lw=1.8, zorder=3, label=name or fit)
    if lines.band is not None and lines.level is not None:
        low, high = lines.band[:, index]
        ax.fill_between(x, low, high, color=color, alpha=0.2, lw=0, label=label(_band(lines.level)))
    if len(members) > 1:
        shown = members[:: -(-len(members) // _MOST_MEMBERS)]
        faint = ax.plot(x, shown.T, color=color, lw=0.5, alpha=0.25)
        faint[0].set_label(label("single models"))
    if lines.truth is not None:
        ink = color if name else _INK
        ax.plot(x, lines.truth[index], color=ink, lw=1.1, ls="--", zorder=4, label=label("truth"))


def _lags(model: SGPHP) -> np.ndarray:
    axis = model.layout.trigger
    if isinstance(axis, LogAxis):
        return np.geomspace(min(axis.floor, axis.length / 10), axis.length, _POINTS)
    return np.linspace(0, axis.length, _POINTS)


def _scale_lags(ax: Axes, model: SGPHP, lines: _Lines) -> None:
    top = max(part.max() for part in (lines.mean, lines.band, lines.truth) if part is not None)
    if isinstance(model.trigger.axis, LogAxis):
        ax.set(xscale="log", yscale="log")
        ax.set_ylim(max(lines.mean.min() / 3, top * _LOG_RANGE), top * 2)
    else:
        ax.set_ylim(0, top * 1.08)
    ax.set_xlim(lines.x[0], lines.x[-1])


def _axes(ax: Axes | None, size: tuple[float, float] = (6.4, 3.6)) -> Axes:
    return _subplots(1, size)[0, 0] if ax is None else ax


def _subplots(count: int, size: tuple[float, float], **sharing: Any) -> np.ndarray:
    from matplotlib import pyplot  # Callers that bring their own axes never start a backend.

    return pyplot.subplots(
        count, count, figsize=size, layout="constrained", squeeze=False, **sharing
    )[1]


def finish_axes(ax: Axes, x: str, y: str, *, legend: bool = True, loc: Any = "best") -> None:
    ax.set(xlabel=x, ylabel=y, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(True, color="#e8e8e8", lw=0.6)
    entries = len(ax.get_legend_handles_labels()[1])
    if legend and 0 < entries <= 20:
        ax.legend(frameon=False, fontsize="small", loc=loc, ncols=1 + (entries - 1) // 6)


def _names(model: SGPHP) -> list[str]:
    known = model.type_names or ()
    kinds = range(model.num_types or 0)
    return [figure_text(known[k]) if k < len(known) else f"type {k}" for k in kinds]


def with_unit(label: str, unit: str | None) -> str:
    return f"{label} ({figure_text(unit)}s)" if unit else label


def rate_label(label: str, unit: str | None) -> str:
    return f"{label} (events per {figure_text(unit) if unit else 'unit of time'})"


def _band(level: float) -> str:
    return f"{100 * level:g}% band"


def _numpy(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()
