"""Fitted curves as lines, with their bands, the members of a batch and a truth."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from torch import Tensor

from torch_sgphp.data.notes import counted
from torch_sgphp.nn.base import HawkesModel, averaged
from torch_sgphp.nn.curves.rate import SigmoidGPRate
from torch_sgphp.nn.plots.style import GREY, INK, band_label, to_numpy

POINTS, _MOST_MEMBERS = 401, 60
_MOST_NAMED, _MOST_GREY = 6, 300  # curves
_NEGLIGIBLE = 0.01  # of the largest curve's area


class Lines(NamedTuple):
    """C curves over n points, for M independent models."""

    x: np.ndarray  # (n,)
    mean: np.ndarray  # (M, C, n)
    band: np.ndarray | None  # (2, C, n) of the model, or of the batch's average
    truth: np.ndarray | None  # (C, n)
    level: float | None

    @property
    def label(self) -> str:
        return "fit" if len(self.mean) == 1 else f"mean of {len(self.mean):,} models"

    def only(self, shown: np.ndarray) -> "Lines":
        """These lines, with gaps in the fit where the (n,) mask is false."""
        gaps = np.where(shown, 0.0, np.nan)
        band = None if self.band is None else self.band + gaps
        return self._replace(mean=self.mean + gaps, band=band)

    def with_truth(self, values: Tensor) -> "Lines":
        true = to_numpy(values).reshape(-1, len(self.x))
        if len(true) != self.mean.shape[1]:
            raise ValueError(f"truth must give {self.mean.shape[1]} curves, got {len(true)}")
        return self._replace(truth=true)


def fitted_lines(
    model: HawkesModel,
    curve: Callable[[HawkesModel], SigmoidGPRate],
    x: np.ndarray,
    level: float | None,
) -> Lines:
    """Evaluate one of the model's curves at x, with its band unless `level` is None."""
    mean = to_numpy(curve(model)(x)).reshape(math.prod(model.batch_shape), -1, len(x))
    band = None
    if level is not None:
        ends = curve(averaged(model)).interval(x, level)
        band = to_numpy(torch.stack(ends)).reshape(2, -1, len(x))
    return Lines(x, mean, band, None, level)


def styles(names: list[str], color: str) -> list[tuple[Any, str | None]]:
    """The colour and the name of each curve. With no names there is one, in `color`."""
    if not names:
        return [(color, None)]
    palette = colormaps["tab10" if len(names) <= 10 else "tab20"]
    return [(palette(index % palette.N), name) for index, name in enumerate(names)]


def draw_all(ax: Axes, lines: Lines, names: list[str], color: str) -> None:
    """Draw all curves. Of many, only the largest few get a colour and a name, and none a band."""
    means = lines.mean.mean(0)
    areas = np.nan_to_num(means[:, 1:] + means[:, :-1]) @ np.diff(lines.x)
    named = np.arange(len(means))
    named = named[areas >= _NEGLIGIBLE * areas.max()] if len(named) > 3 else named
    if len(named) > _MOST_NAMED + 3:
        named, lines = np.argsort(-areas, kind="stable")[:_MOST_NAMED], lines._replace(band=None)
    if len(rest := np.setdiff1d(np.arange(len(means)), named)):
        shown = rest[np.argsort(-areas[rest])[:_MOST_GREY]]
        grey = ax.plot(lines.x, means[shown].T, color=GREY, lw=0.6, alpha=0.35)
        grey[0].set_label(counted(len(rest), "other"))
    chosen = [names[i] for i in named] if len(means) > 1 else []
    for index, style in zip(named, styles(chosen, color), strict=True):
        draw(ax, lines, int(index), *style)


def draw(ax: Axes, lines: Lines, index: int, color: Any, name: str | None) -> None:
    """Draw one curve. If it has no `name`, its mean, band and truth each get a label."""
    x, members = lines.x, lines.mean[:, index]

    def label(part: str) -> str | None:
        return None if name else part

    ax.plot(x, members.mean(0), color=color, lw=1.8, zorder=3, label=name or lines.label)
    if lines.band is not None and lines.level is not None:
        low, high = lines.band[:, index]
        ax.fill_between(
            x, low, high, color=color, alpha=0.2, lw=0, label=label(band_label(lines.level))
        )
    if len(members) > 1:
        shown = members[:: -(-len(members) // _MOST_MEMBERS)]
        faint = ax.plot(x, shown.T, color=color, lw=0.5, alpha=0.25)
        faint[0].set_label(label("single models"))
    if lines.truth is not None:
        ink = color if name else INK
        ax.plot(x, lines.truth[index], color=ink, lw=1.1, ls="--", zorder=4, label=label("truth"))
