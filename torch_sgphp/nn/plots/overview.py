"""All of a model in one figure."""

import functools
from collections.abc import Callable

from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torch_sgphp.nn import summary
from torch_sgphp.nn.base import HawkesModel, averaged
from torch_sgphp.nn.plots.curves import plot_baseline, plot_trigger
from torch_sgphp.nn.plots.effects import plot_effect
from torch_sgphp.nn.plots.links import links_size, plot_links
from torch_sgphp.nn.plots.space import plot_map, plot_spread

_WIDTH, _HEIGHT = 11.0, 3.4  # inches, of a row of two panels
_MAP_HEIGHT = 4.6


def plot_model(model: HawkesModel, level: float | None) -> Figure:
    """Draw the figure of `SGPHP.plot`. Flat curves of the feedback are left out."""
    model.trigger.require_posterior()
    effects = summary.effects(averaged(model) if model.effects else model)
    panels: list[Callable[..., Axes]] = [
        functools.partial(plot_baseline, model),
        functools.partial(plot_trigger, model),
        *(functools.partial(plot_effect, model, name) for name in effects),
    ]
    heights = [_HEIGHT] * -(-len(panels) // 2)
    space = len(heights)
    heights += [_MAP_HEIGHT] * (model.space is not None)
    if typed := (model.num_types or 1) > 1:
        heights.append(links_size(model.num_types or 1)[1])
    figure = pyplot.figure(figsize=(_WIDTH, sum(heights)), layout="constrained")
    cells = figure.add_gridspec(len(heights), 2, height_ratios=heights)
    for index, draw in enumerate(panels):
        draw(ax=figure.add_subplot(cells[divmod(index, 2)]), level=level)
    if model.space is not None:
        plot_map(model, figure.add_subplot(cells[space, 0]))
        plot_spread(model, figure.add_subplot(cells[space, 1]), level=level)
    if typed:
        plot_links(model, figure.add_subplot(cells[-1, :])).set_anchor("C")
    if "inline" in pyplot.get_backend():  # A notebook would show it twice.
        pyplot.close(figure)
    return figure
