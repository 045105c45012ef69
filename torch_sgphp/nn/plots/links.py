"""The branching matrix as a heat map."""

import numpy as np
from matplotlib.axes import Axes

from torch_sgphp.nn.base import HawkesModel
from torch_sgphp.nn.plots.names import add_fonts
from torch_sgphp.nn.plots.style import GREY, INK, given_or_new, to_numpy, type_labels
from torch_sgphp.nn.posterior.ratio import branching_matrix
from torch_sgphp.nn.summary import REAL, real_links

_MOST_WRITTEN, _MOST_LABELS = 12, 50  # types


def plot_links(model: HawkesModel, ax: Axes | None = None) -> Axes:
    """Plot how many events of each target type one event of each source triggers.

    With a few types each cell has its number, in brackets where the link may well be absent.
    """
    count = model.num_types or 1
    names = type_labels(model) or ["events"]
    matrix = to_numpy(branching_matrix(model)).reshape(-1, count, count).mean(0)
    ax = given_or_new(ax, links_size(count))
    top = max(matrix.max(), 0.05)
    image = ax.imshow(matrix, cmap="Reds", vmin=0, vmax=top, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="events triggered by one event", shrink=0.8)
    ticks = range(0, count, -(-count // _MOST_LABELS))
    labels, size = [names[k] for k in ticks], "medium" if count <= _MOST_WRITTEN else "x-small"
    slant = 0 if len(ticks) * max(map(len, labels)) <= 36 else 45 if count <= 24 else 90
    ax.set_xticks(
        ticks, labels, rotation=slant, fontsize=size, ha="right" if slant == 45 else "center"
    )
    ax.set_yticks(ticks, labels, fontsize=size)
    ax.set(xlabel="source: the type that triggers", ylabel="target: the type that follows")
    add_fonts(ax)
    if count > _MOST_WRITTEN:
        return ax
    real = real_links(model)
    for (target, source), value in np.ndenumerate(matrix):
        sure = real is None or bool(real[target, source])
        color = "white" if value > 0.6 * top else INK if sure else GREY
        text = f"{value:.2f}" if sure else f"({value:.2f})"
        ax.text(source, target, text, ha="center", va="center", color=color, fontsize="small")
    if real is not None and not real.all():
        ax.set_title(f"in brackets: real with a probability of {REAL} or less", fontsize="small")
    return ax


def links_size(count: int) -> tuple[float, float]:
    """The figure's size in inches, for `count` types."""
    side = min(3.6 + 0.4 * count, 9.0)
    return side + 1.2, side
