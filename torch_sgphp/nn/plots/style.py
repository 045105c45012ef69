"""What all figures share: colours, axes and labels."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from torch import Tensor

from torch_sgphp.data.text import figure_text
from torch_sgphp.nn.base import HawkesModel
from torch_sgphp.nn.plots.names import add_fonts, short_labels

BLUE, RED, GREEN, INK, GREY = "#2166ac", "#c8452d", "#2a7f62", "#222222", "#8c8c8c"


def given_or_new(ax: Axes | None, size: tuple[float, float] = (6.4, 3.6)) -> Axes:
    return subplots(1, size)[0, 0] if ax is None else ax


def subplots(count: int, size: tuple[float, float], **sharing: Any) -> np.ndarray:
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
    add_fonts(ax)


def type_labels(model: HawkesModel) -> list[str]:
    names = model.labels.types(model.num_types)[: model.num_types or 0]
    return short_labels(names) if model.type_names else [f"type {name}" for name in names]


def with_unit(label: str, unit: str | None) -> str:
    return f"{label} ({figure_text(unit)}s)" if unit else label


def rate_label(label: str, unit: str | None) -> str:
    return f"{label} (events per {figure_text(unit) if unit else 'unit of time'})"


def band_label(level: float) -> str:
    return f"{100 * level:g}% band"


def to_numpy(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()
