"""Put the library's plots on figures of their own, which need no display."""

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy import asarray, ndarray

from torch_sgphp.analysis.cases import Case
from torch_sgphp.analysis.plots import (
    plot_baseline,
    plot_effect,
    plot_feedback,
    plot_trigger,
    plot_trigger_grid,
)
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.runner.output.effects import figure_names

_DPI = 110


def blank(width: float = 6.4, height: float = 3.6) -> tuple[Figure, Axes]:
    figure = Figure((width, height), dpi=_DPI, layout="constrained")
    return figure, figure.subplots()


def curves(model: SGPHP, truth: Case | None, *, grid: bool) -> dict[str, Figure]:
    """mu, phi and each effect. With `grid`, a model with types also gets a panel for each link."""
    (baseline, first), (trigger, second) = blank(), blank()
    plot_baseline(model, first, truth=truth.mu if truth else None)
    plot_trigger(model, second, truth=truth.phi if truth else None)
    figures = {"baseline": baseline, "trigger": trigger}
    for name, stem in figure_names([*model.settings.covariates, *model.settings.marks]).items():
        figures[stem], ax = blank()
        plot_effect(model, name, ax)
    if model.feedback is not None:
        figures["feedback"] = plot_feedback(model, Figure(dpi=_DPI, layout="constrained"))
    if grid and (count := model.num_types or 1) > 1:
        size = (min(1.2 + 2.3 * count, 16), min(1.0 + 1.7 * count, 13))
        figures["trigger_grid"] = figure = Figure(size, dpi=_DPI, layout="constrained")
        plot_trigger_grid(model, figure.subplots(count, count, sharex=True, sharey=True))
    return figures


def pixels(figure: Figure) -> ndarray:
    """(height, width, 3) uint8."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return asarray(canvas.buffer_rgba())[..., :3].copy()
