"""A forecast's expected counts on a map."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from torch_sgphp.analysis.cells import Cells
from torch_sgphp.nn.plots.raster import outlines, padded_box, to_plot
from torch_sgphp.nn.plots.space import COLOURS, colour_scale, finish_map
from torch_sgphp.nn.plots.style import to_numpy
from torch_sgphp.nn.space.plane import Plane

_LEFT_OFF = 0.001  # of the events, on each side


def plot_cells(cells: Cells, plane: Plane, ax: Axes, *, sequence: int) -> Axes:
    """Plot the cells of one sequence, which must have some. Outlying cells are left off."""
    own = cells.sequence == sequence
    rings, means = to_plot(to_numpy(cells.corners[own]), plane.projection), cells.mean[own]
    kept, weights = np.ones(len(rings), dtype=bool), to_numpy(means)
    for column in rings[:, 0].T:
        order = column.argsort()
        ends = np.searchsorted(weights[order].cumsum() / weights.sum(), [_LEFT_OFF, 1 - _LEFT_OFF])
        kept &= (column >= column[order[ends[0]]]) & (column <= column[order[ends[1]]])
    box = padded_box(np.concatenate(outlines(plane) or list(rings[kept])), plane.projection)
    # A cell that straddles the far side of the world would be drawn right across the chart.
    whole = np.ptp(rings[..., 0], axis=1) < (180 if plane.projection else np.inf)
    norm = colour_scale(weights)
    shown = PolyCollection(
        list(rings[whole]), array=weights[whole], cmap=COLOURS, norm=norm, antialiased=False, lw=0
    )
    ax.add_collection(shown)
    label = f"expected events in a cell of {cells.side}"
    finish_map(ax, plane, box, shown, label)
    return ax
