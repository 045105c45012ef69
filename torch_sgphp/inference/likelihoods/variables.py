"""Map a `Point` to the model's curves, and find the starting point from the variational fit.

The coefficients are, in order: the weights of the feedback's basis functions; for each effect, the
whitened inducing values and any trend's slope; and the parameters of the levels or the spells. The
logarithm of an effect is replaced by its tangent at the first stage's fit.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.inference.likelihoods.expansion import Point
from torch_sgphp.inference.variational.hyperprior import trend_precision
from torch_sgphp.inference.variational.objective import LEVELS_PRIOR_WIDTH, Objective
from torch_sgphp.inference.variational.state import CurveState, State
from torch_sgphp.nn.effects.base import Effect
from torch_sgphp.nn.gp.blocks import join
from torch_sgphp.nn.gp.linalg import matvec
from torch_sgphp.nn.latent.levels import FIRST_CONCENTRATION
from torch_sgphp.nn.latent.wandering import PRIOR_MEAN, PRIOR_WIDTH
from torch_sgphp.nn.likelihood.layout import BASELINE, TRIGGER, Layout

_SMALLEST = 1e-12  # of a curve's largest value: float32 must hold the square of its reciprocal


class _Block(NamedTuple):
    """Some coefficients, with their independent normal prior. Each is (B, n)."""

    start: Tensor
    mean: Tensor
    scale: Tensor


class Variables:
    """The Laplace stage's variables, for the submodels of one subproblem.

    Args:
        state: the first stage's best.
        feedback: the number of the feedback's weights.
        levels: whether the sequences' levels stay in the model. Partial pooling replaces them.

    Attributes:
        start: the first stage's posterior means, with no feedback and each effect at a mean of 1.
        scales: for each curve, the (B, 1, 1) factor that gave the effects a mean of 1.
        effects, latent: where those coefficients lie among all.
        prior_mean, prior_scale: (B, W - feedback) of the coefficients after the feedback's.
    """

    def __init__(
        self, objective: Objective, state: State, *, feedback: int = 0, levels: bool = True
    ) -> None:
        self.layout = layout = objective.layout
        values, self.scales = fitted_values(objective, state)
        pairs = list(zip(layout.effects, state.curves[2:], strict=True))
        self._logs = [each[:, 0].clamp(min=_SMALLEST).log() for each in values[2:]]
        self._features = [_tangent(*pair) for pair in pairs]
        blocks = [_effect_block(*pair) for pair in pairs]
        blocks.append(_latent_block(state, levels=levels and objective.model.levels is not None))
        start, self.prior_mean, self.prior_scale = (join(f) for f in zip(*blocks, strict=True))
        self.start = Point(join(values[:2]), pad(start, (feedback, 0)))
        self.effects = slice(feedback, feedback + sum(x.shape[-1] for x in self._features))
        self.latent = slice(self.effects.stop, None)

    def rates(self, values: Tensor) -> list[Tensor]:
        """(B, C, G, ...) for the baseline and the triggers, from (B, V, ...)."""
        shapes = self.layout.shapes[:2]
        parts = values.split([count * nodes for count, nodes in shapes], 1)
        return [part.unflatten(1, shape) for part, shape in zip(parts, shapes, strict=True)]

    def curves(self, point: Point) -> list[Tensor]:
        """(B, C, G) the node values of every curve, held above zero for a pass."""
        found = [*self.rates(point.values), *(each[0][:, None] for each in self.factors(point))]
        return [each.maximum(_SMALLEST * each.amax((1, 2), keepdim=True)) for each in found]

    def factors(self, point: Point) -> list[tuple[Tensor, Tensor]]:
        """For each effect, its (B, G) node values and their logarithms' (B, G, n) Jacobian."""
        submodels = len(point.values)
        start = self.start.coefficients.repeat(submodels // len(self.start.values), 1)
        moves = (point.coefficients - start)[:, self.effects]
        sizes, found = [features.shape[-1] for features in self._features], []
        for effect, logs, features, move in zip(
            self.layout.effects, self._logs, self._features, moves.split(sizes, 1), strict=True
        ):
            copies, usage = submodels // len(logs), effect.usage.to(logs)
            features = features.repeat(copies, 1, 1)
            values = (logs.repeat(copies, 1) + matvec(features, move)).softmax(-1)
            values = values / (values @ usage)[:, None]
            found.append((values, features - (values * usage)[:, None] @ features))
        return found


def fitted_values(objective: Objective, state: State) -> tuple[list[Tensor], list[Tensor]]:
    """Each curve's (B, C, G) posterior mean with effects scaled to mean 1, and those scales."""
    pairs = zip(objective.curves, state.curves, strict=True)
    values = [
        curve.gp.posterior_mean(own.moments) * own.trend_factor(curve) for curve, own in pairs
    ]
    scales = to_mean_one(objective.layout, values)
    return list(map(torch.mul, values, scales)), scales


def to_mean_one(layout: Layout, values: Sequence[Tensor]) -> list[Tensor]:
    """(..., 1, 1) factors that give each effect a mean of 1, and leave the intensity unchanged."""
    scales = [each.new_ones(*each.shape[:-2], 1, 1) for each in values]
    for product in (BASELINE, TRIGGER):
        for index, effect in layout.effects_on(product, with_space=True).items():
            mean = (values[index] @ effect.usage.double())[..., None]
            scales[index], scales[product] = 1 / mean, scales[product] * mean
    return scales


def _tangent(effect: Effect, own: CurveState) -> Tensor:
    """(B, G, n) d log(sigmoid(f) exp(slope * basis)) / d(u, slope)."""
    features = ((-own.moments.mean).sigmoid()[..., None] * own.factors.basis.features)[:, 0]
    if (basis := effect.trend_basis()) is None:
        return features
    return torch.cat([features, basis[:, None].expand(len(features), -1, 1)], -1)


def _effect_block(effect: Effect, own: CurveState) -> _Block:
    start = own.factors.mean[:, 0]
    scale = torch.ones_like(start)
    if effect.trend_basis() is not None:
        start = torch.cat([start, own.trend.slope], 1)
        scale = torch.cat([scale, trend_precision(own.trend).rsqrt()], 1)
    return _Block(start, torch.zeros_like(start), scale)


def _latent_block(state: State, *, levels: bool) -> _Block:
    """The parameters of `Chain`, or the log of the levels' k, or none."""
    prior: list[tuple[float, ...]]
    if state.spells:
        start, prior = state.spells.parameters[:, : 2 + levels], [PRIOR_MEAN, PRIOR_WIDTH]
    else:
        start = state.levels.log_concentration[:, None][:, : int(levels)]
        prior = [(math.log(FIRST_CONCENTRATION),), (LEVELS_PRIOR_WIDTH,)]
    mean, scale = start.new_tensor(prior)[:, None, : start.shape[1]].expand(2, *start.shape)
    return _Block(start, mean, scale)
