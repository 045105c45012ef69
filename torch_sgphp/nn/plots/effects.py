"""The effect of a covariate, a mark or the history."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from torch_sgphp.data.calendar_steps import MONTHS
from torch_sgphp.data.notes import listed
from torch_sgphp.data.text import figure_text
from torch_sgphp.nn.base import HawkesModel
from torch_sgphp.nn.curves.functions import Function, evaluate
from torch_sgphp.nn.effects.axes import NumberAxis
from torch_sgphp.nn.effects.base import Effect, TriggerEffect
from torch_sgphp.nn.effects.calendar_axes import SeasonAxis, TrendAxis, WeekendAxis
from torch_sgphp.nn.feedback.curves import FeedbackEffect
from torch_sgphp.nn.plots.lines import POINTS, Lines, draw_all, fitted_lines, styles
from torch_sgphp.nn.plots.names import short_labels
from torch_sgphp.nn.plots.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    RED,
    band_label,
    finish_axes,
    given_or_new,
    to_numpy,
    type_labels,
    with_unit,
)
from torch_sgphp.nn.plots.ticks import time_ticks

_LOG_SPAN = 30.0  # an effect that varies by more than this factor is drawn on a log scale
_USAGE_HEIGHT = 0.14  # of the axes
_PANELS_ACROSS, _PANEL_TEXT = 4, 26
_MOST_LABELS, _LEVEL_TEXT = 40, 48


def plot_effect(
    model: HawkesModel,
    name: str,
    ax: Axes | None = None,
    *,
    level: float | None = 0.9,
    truth: Function | Mapping[str, Any] | None = None,
) -> Axes:
    """One effect over the values seen in training, as in `plot_baseline`, with a line at 1.

    Categories are points with error bars. Grey bars along the bottom show where the data lies.

    Args:
        name: of a covariate, a mark or a curve of the feedback.
        level: of the band; None leaves it out.
        truth: a function to draw beside the fit. For categories, it is given an array of their
            labels, or is {label: value}.
    """
    if name not in model.effects:
        has = listed(model.effects.keys(), 12) or "none"
        raise ValueError(f"name must be one of the model's effects ({has}), got {name!r}")
    effect = model.effects[name]
    effect.require_posterior()
    color, scaled = (RED, "offspring") if isinstance(effect, TriggerEffect) else (BLUE, "baseline")
    lines, ax = _lines(model, effect, level, truth), given_or_new(ax)
    names, label = type_labels(model), textwrap.fill(figure_text(name), _LEVEL_TEXT)
    if isinstance(effect, FeedbackEffect):
        part = effect.part
        color, scaled = GREEN, "offspring" if effect.component == "triggered" else "intensity"
        scaled += " late in a gap" * part.time_varying
        label = with_unit(part.label, model.unit if part.is_time else None)
        names = [f"{s} → {t}" for t in names for s in names] if part.sources else names
    if isinstance(axis := effect.axis, NumberAxis):
        draw_all(ax, lines, names, color)
        _scale_numbers(ax, axis)
        label = _label_dates(ax, axis) or label
        _draw_usage(
            ax,
            effect,
            _even_values(axis, 2 * axis.nodes - 1)[np.r_[0, 1 : 2 * axis.nodes - 1 : 2, -1]],
        )
    else:
        _draw_categories(ax, lines, names, color)
        _label_categories(ax, effect.categories or ())
        if isinstance(axis, WeekendAxis):
            hours = [f"{hour:02}:00" for hour in range(4, 24, 4)]
            ticks = [axis.categories.index(f"weekend {hour}") for hour in hours]
            ax.set_xticks([0, *ticks], ["weekdays", *hours], rotation=0, ha="center")
            label = "time of day on Saturdays and Sundays"
        _draw_usage(ax, effect, np.arange(len(lines.x) + 1) - 0.5)
    if isinstance(effect, FeedbackEffect) and effect.part.kind == "clock":
        label = time_ticks(ax, model.record.get("clock"), model.unit)
    ax.axhline(1, color=GREY, lw=0.8, zorder=1.9)
    _scale_factor(ax, lines)
    finish_axes(ax, label, f"factor on the {scaled}")
    return ax


def plot_feedback(
    model: HawkesModel, figure: Figure | None = None, *, level: float | None = 0.9
) -> Figure:
    """`plot_effect` for every curve of the feedback, on an empty figure or a new one."""
    if model.feedback is None:
        raise ValueError("plot_feedback needs a fitted model with feedback, got one without")
    if figure is None:
        from matplotlib import pyplot  # Callers that bring their own figure never start a backend.

        figure = pyplot.figure(layout="constrained")
    names = model.feedback.keys()
    columns = min(len(names), _PANELS_ACROSS)
    rows = -(-len(names) // columns)
    figure.set_size_inches(max(3.6 * columns, 6.4), max(2.7 * rows, 3.6))
    for index, name in enumerate(names):
        ax = plot_effect(model, name, figure.add_subplot(rows, columns, index + 1), level=level)
        ax.set_title(name, fontsize="medium")
        if sum(len(label.get_text()) for label in ax.get_xticklabels()) > _PANEL_TEXT:
            for label in ax.get_xticklabels()[1::2]:
                label.set_visible(False)
        if index and not name.endswith("last_by_type") and (legend := ax.get_legend()):
            legend.remove()  # The first of its kind explains it.
    return figure


def _even_values(axis: NumberAxis, count: int) -> np.ndarray:
    """Values that lie evenly along the axis."""
    return axis.from_unit(torch.linspace(0, 1, count, dtype=torch.float64, device="cpu")).numpy()


def _lines(model: HawkesModel, effect: Effect, level: float | None, truth: Any) -> Lines:
    labels, axis = effect.categories or (), effect.axis
    x = _even_values(axis, POINTS) if isinstance(axis, NumberAxis) else np.array(labels)
    lines = fitted_lines(model, lambda one: one.effects[effect.name], x, level)
    if truth is None:
        return lines
    if not labels:
        return lines.with_truth(evaluate("truth", truth, torch.as_tensor(x, device="cpu")))
    if isinstance(truth, Mapping):
        if missing := [label for label in labels if label not in truth]:
            raise ValueError(f"truth must have every category, but lacks {listed(missing)}")
        truth = np.array([truth[label] for label in labels]).T
    values = truth(x) if callable(truth) else truth
    return lines.with_truth(evaluate("truth", values, torch.zeros(len(x), device="cpu")))


def _draw_categories(ax: Axes, lines: Lines, names: list[str], color: str) -> None:
    """The types stand side by side within each category."""
    curves = styles(names if names[1:] else [], color)
    for index, (ink, name) in enumerate(curves):
        x = np.arange(len(lines.x)) + 0.6 * ((index + 0.5) / len(curves) - 0.5)
        ax.plot(x, lines.mean[:, index].mean(0), "o", color=ink, ms=5, label=name or lines.label)
        if lines.band is not None and lines.level is not None:
            label = "" if name else band_label(lines.level)
            low, high = lines.band[:, index]
            ax.vlines(x, low, high, colors=[ink], lw=1.5, alpha=0.6, label=label)
        if lines.truth is not None:
            shade, label = (ink, "") if name else (INK, "truth")
            ax.plot(x, lines.truth[index], "_", color=shade, ms=14, label=label)


def _draw_usage(ax: Axes, effect: Effect, edges: np.ndarray) -> None:
    """Bars between `edges`. Their height is a square root, so that rare values can be seen."""
    height = np.sqrt(to_numpy(effect.usage)[: len(edges) - 1])
    ax.fill_between(
        edges,
        _USAGE_HEIGHT * np.r_[height, 0] / height.max(),
        step="post",
        transform=ax.get_xaxis_transform(),
        color=GREY,
        alpha=0.25,
        lw=0,
        label="training data",
    )


def _label_categories(ax: Axes, labels: tuple[str, ...]) -> None:
    ticks = range(0, len(labels), -(-len(labels) // _MOST_LABELS))
    cut = short_labels(labels)
    crowded = len(ticks) * max(map(len, cut)) > _LEVEL_TEXT
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(ticks, [cut[i] for i in ticks], **(slant if crowded else {}))
    ax.set_xlim(-0.5, len(labels) - 0.5)


def _label_dates(ax: Axes, axis: NumberAxis) -> str | None:
    """Put months or dates on the x axis, if that is what it counts. Returns its label."""
    if isinstance(axis, SeasonAxis):
        firsts = axis.numbers([f"2001-{month:02}-01" for month in range(1, 13)])
        ax.set_xticks(firsts, [name[:3] for name in MONTHS])
        return "season"
    if isinstance(axis, TrendAxis) and axis.dated:
        unix = "1970-01-01T00:00:00" + "+00:00" * bool(axis.timezone)
        return time_ticks(ax, {"date": unix, "timezone": axis.timezone, "cycle": None}, "day")
    return None


def _scale_numbers(ax: Axes, axis: NumberAxis) -> None:
    """Warp x as the effect's own axis does, with a round number at each of a few even steps."""
    if axis.width is not None:
        centre, width = axis.centre, axis.width
        warp = (lambda x: np.arcsinh((x - centre) / width), lambda z: centre + width * np.sinh(z))
        ax.set_xscale("function", functions=warp)
        edges = _even_values(axis, 15)
        ticks = [_roundest(low, high) for low, high in zip(edges[::2], edges[1::2], strict=False)]
        ax.set_xticks(ticks, [f"{tick:,.10g}" for tick in ticks])
    ax.set_xlim(axis.low, axis.high)


def _roundest(low: float, high: float) -> float:
    """The number in [low, high] with the fewest digits."""
    step = 10.0 ** np.ceil(np.log10(max(abs(low), abs(high))) + 1)
    while True:
        for size in (step, step / 2, step / 5):
            if (found := np.ceil(low / size - 1e-9) * size) <= high:
                return float(found) + 0.0
        step /= 10


def _scale_factor(ax: Axes, lines: Lines) -> None:
    """Show all that is drawn, and 1, above the bars of the data."""
    parts = [part.ravel() for part in (lines.mean, lines.band, lines.truth) if part is not None]
    shown = np.concatenate([*parts, [0.9, 1.1]])
    if lines.mean.max() > _LOG_SPAN * lines.mean.min():
        low, high = shown[shown > 0].min(), shown.max()
        ax.set(yscale="log", ylim=(low * (low / high) ** 0.2, high * (high / low) ** 0.05))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(NullFormatter())
        return
    low, high = shown.min(), shown.max()
    low, high = ax.set_ylim(low - 0.2 * (high - low), high + 0.08 * (high - low))
    ax.set_yticks([tick for tick in ax.get_yticks() if max(low, 0) <= tick <= high])
