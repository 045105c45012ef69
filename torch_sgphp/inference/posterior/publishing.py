"""Write a state into the model, with each effect scaled to a mean of 1."""

from collections.abc import Sequence

from torch import Tensor

from torch_sgphp.inference.objective import Objective
from torch_sgphp.inference.posterior import laplace
from torch_sgphp.inference.state import State
from torch_sgphp.nn.layout import BASELINE, TRIGGER, Layout


def publish(objective: Objective, state: State, information: Tensor) -> None:
    """`information` is the (B, nodes, nodes) curvature at `state`."""
    layout, pairs = objective.layout, list(zip(objective.curves, state.terms, strict=True))
    values = [curve.gp.posterior_mean(term.moments) * term.tilt(curve) for curve, term in pairs]
    loadings = laplace.loadings(objective, state, information)
    for first in (BASELINE, TRIGGER):
        for index, effect in layout.effects_on(first).items():  # The mean is uncertain too.
            usage = effect.usage.double()
            moves = (usage @ loadings[index] / (values[index] @ usage)[..., None])[..., None, :]
            loadings[index] = loadings[index] - values[index][..., None] * moves
            loadings[first] = loadings[first] + values[first][..., None] * moves
    for (curve, term), own, moved, scale in zip(
        pairs, values, loadings, to_mean_one(layout, values), strict=True
    ):
        factors = term.factors._replace(rate=term.factors.rate / scale[..., 0])
        curve.assign(factors, values=own * scale, loadings=moved * scale[..., None])
    if (levels := objective.model.levels) is not None:
        concentration = state.spread.log_concentration.exp()
        levels.concentration.copy_(concentration.view_as(levels.concentration))


def to_mean_one(layout: Layout, values: Sequence[Tensor]) -> list[Tensor]:
    """(..., 1, 1) factors for each curve's (..., C, G) values. They change no product."""
    scales = [each.new_ones(*each.shape[:-2], 1, 1) for each in values]
    for first in (BASELINE, TRIGGER):
        for index, effect in layout.effects_on(first).items():
            mean = (values[index] @ effect.usage.double())[..., None]
            scales[index], scales[first] = 1 / mean, scales[first] * mean
    return scales
