"""The map and the spread."""

import operator

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from scipy import ndimage

from torch_sgphp.nn.base import HawkesModel, averaged
from torch_sgphp.nn.plots.lines import POINTS, draw_all, fitted_lines
from torch_sgphp.nn.plots.raster import outlines, raster, to_plot, unit_lengths, wrap_longitude
from torch_sgphp.nn.plots.style import INK, RED, finish_axes, given_or_new, type_labels
from torch_sgphp.nn.space.plane import Plane

COLOURS = "magma_r"
MAP_SIZE = (7.0, 5.8)  # inches
_MAP_RANGE, _SPREAD_RANGE = 1e-5, 1e-9  # the least density shown, over the greatest
_SHARP = 10.0  # A pixel above this multiple of the median around it is drawn larger.
_PALEST = 0.01  # the share of the total that lies below the colour scale
_NO_SPACE = "the model has no map or spread: fit one with space=True, to events with places"


def plot_map(model: HawkesModel, ax: Axes | None = None) -> Axes:
    """Plot the density of the background over all types, with its busiest places numbered."""
    model = averaged(model)
    if model.space is None:
        raise ValueError(_NO_SPACE)
    plane, found, ax = model.space.plane, raster(model), given_or_new(ax, MAP_SIZE)
    image = ax.imshow(
        np.ma.masked_equal(_widened(found.image), 0),
        cmap=COLOURS,
        norm=colour_scale(found.image),
        interpolation="nearest",
        origin="lower",
        extent=(found.low[0], found.high[0], found.low[1], found.high[1]),
    )
    halo = [patheffects.withStroke(linewidth=2.5, foreground="white")]
    for number, (x, y) in enumerate(to_plot(found.hot_spots().places, plane.projection), 1):
        ax.plot(x, y, "o", ms=12, mfc="none", mec=INK, mew=0.9, path_effects=halo)
        ax.annotate(
            str(number), (x, y), (6, 5), textcoords="offset points", color=INK, path_effects=halo
        )
    label = f"map (density per {_area_unit(plane)})"
    finish_map(ax, plane, (found.low, found.high), image, label)
    return ax


def plot_spread(model: HawkesModel, ax: Axes | None = None, *, level: float | None = 0.9) -> Axes:
    """Plot the density of offspring's places with its band, on log axes, for each type."""
    if model.space is None:
        raise ValueError(_NO_SPACE)
    rings, plane = model.space.spread.basis, model.space.plane
    x = np.geomspace(rings.floor / 2, rings.reach, POINTS)
    lines = fitted_lines(model, operator.attrgetter("space.spread"), x, level)
    draw_all(ax := given_or_new(ax), lines, type_labels(model), RED)
    top = max(part.max() for part in (lines.mean, lines.band) if part is not None)
    ax.set(xscale="log", yscale="log", xlim=(x[0], x[-1]))
    ax.set_ylim(max(lines.mean.min() / 3, top * _SPREAD_RANGE), top * 2)
    ax.xaxis.set_major_formatter("{x:,.12g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
    if x[-1] < 100 * x[0]:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    parent = "a typical parent" if any(each.slope for each in rings.growth) else "the parent"
    label = f"distance from {parent}" + (f" ({plane.unit})" if plane.unit else "")
    finish_axes(ax, label, f"spread (density per {_area_unit(plane)})")
    return ax


def finish_map(
    ax: Axes, plane: Plane, box: tuple[np.ndarray, np.ndarray], shown: ScalarMappable, label: str
) -> None:
    """Give both axes one scale, and add the region's outline and a colour bar for `shown`.

    Args:
        box: the (2,) lower and upper corner, in plot coordinates.
    """
    for ring in outlines(plane):
        ax.plot(*ring.T, color=INK, lw=0.7)
    (left, bottom), (right, top) = box
    across, up = unit_lengths(plane.projection)
    ax.set(xlim=(left, right), ylim=(bottom, top), aspect=up / across, xlabel="x", ylabel="y")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    ax.ticklabel_format(style="plain", useOffset=False)
    ax.tick_params(labelsize="small")
    if plane.projection is not None:
        ax.set(xlabel="longitude", ylabel="latitude", ylim=(max(bottom, -90), min(top, 90)))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: _degrees(wrap_longitude(x), "WE")))
        ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: _degrees(y, "SN")))
    bar = ax.figure.colorbar(shown, ax=ax, label=label, shrink=0.7, aspect=25, pad=0.03)
    least, most = shown.get_clim()
    if most < 100 * least:
        bar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    bar.ax.yaxis.set_major_formatter("{x:g}")
    bar.ax.yaxis.set_minor_formatter(NullFormatter())


def colour_scale(values: np.ndarray) -> LogNorm:
    """A log scale for cells of one size. Those that hold next to nothing share one colour."""
    rising = np.sort(values, axis=None)
    least = rising[np.searchsorted(rising.cumsum(), _PALEST * rising.sum())]
    return LogNorm(np.clip(least, _MAP_RANGE * rising[-1], rising[-1] / 10), rising[-1])


def _widened(image: np.ndarray) -> np.ndarray:
    """Widen isolated peaks: a hot spot of one pixel would be lost as the figure is scaled."""
    sharp = image > _SHARP * ndimage.median_filter(image, 5)
    return np.maximum(image, ndimage.maximum_filter(image * sharp, 3))


def _area_unit(plane: Plane) -> str:
    return f"{plane.unit}²" if plane.unit else "square unit"


def _degrees(angle: float | np.ndarray, sides: str) -> str:
    size = round(abs(float(angle)), 7)
    return f"{size:.10g}°{'' if size in (0, 180) else sides[int(angle > 0)]}"
