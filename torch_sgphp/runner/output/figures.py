"""Put the library's plots on figures of their own, which need no display."""

import io
import warnings

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torch_sgphp.analysis import plots
from torch_sgphp.analysis.cases import Case
from torch_sgphp.analysis.goodness import GoodnessOfFit
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.nn.plots.curves import draw_grid, grid_size
from torch_sgphp.nn.plots.links import links_size
from torch_sgphp.nn.plots.names import add_fonts
from torch_sgphp.nn.plots.space import MAP_SIZE
from torch_sgphp.runner.output.effects import figure_names

_DPI = 110
_MOST_IN_A_GRID = 6  # types


def blank(width: float = 6.4, height: float = 3.6) -> tuple[Figure, Axes]:
    figure = Figure((width, height), dpi=_DPI, layout="constrained")
    return figure, figure.subplots()


def curves(model: SGPHP, truth: Case | None, *, grid: bool) -> dict[str, Figure]:
    """Draw mu, phi, space, the links and each effect; with `grid`, each strong link too."""
    (baseline, first), (trigger, second) = blank(), blank()
    plots.plot_baseline(model, first, truth=truth.mu if truth else None)
    plots.plot_trigger(model, second, truth=truth.phi if truth else None)
    figures, count = {"baseline": baseline, "trigger": trigger}, model.num_types or 1
    if model.space is not None:
        (figures["map"], first), (figures["spread"], second) = blank(*MAP_SIZE), blank()
        plots.plot_map(model, first)
        plots.plot_spread(model, second)
    if count > 1:
        figures["links"], ax = blank(*links_size(count))
        plots.plot_links(model, ax)
    if grid and count > 1:
        matrix = model.branching_matrix().view(-1, count, count).mean(0)
        types = (matrix + matrix.T).amax(1).argsort(descending=True)[:_MOST_IN_A_GRID].tolist()
        size = len(types)
        figures["trigger_grid"] = figure = Figure(grid_size(size), dpi=_DPI, layout="constrained")
        axes = figure.subplots(size, size, sharex=True, sharey=True)
        draw_grid(model, axes, sorted(types), 0.9, None)
    for name, stem in figure_names(model.settings.effect_names).items():
        figures[stem], ax = blank()
        plots.plot_effect(model, name, ax)
    if model.feedback is not None:
        figures["feedback"] = plots.plot_feedback(model, Figure(dpi=_DPI, layout="constrained"))
    return figures


def qq(goodness: GoodnessOfFit) -> Figure:
    figure, ax = blank(4.6, 4.4)
    plots.plot_qq(goodness, ax)
    return figure


def png(figure: Figure) -> bytes:
    """Render a figure once, for the folder, the report and TensorBoard alike."""
    add_fonts(figure)
    with warnings.catch_warnings():
        # `add_fonts` has warned already, and matplotlib would do so again for each letter.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(file := io.BytesIO(), format="png")
    return file.getvalue()
