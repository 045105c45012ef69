"""A model's branching matrix, its posterior draws, and what about them calls for caution."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_sgphp.nn.rate import central, shifts

if TYPE_CHECKING:
    from torch_sgphp.nn.model import SGPHP

INTERVAL_DRAWS = 1000


def matrix(model: SGPHP, trigger: Tensor, marks: list[Tensor]) -> Tensor:
    """(..., target, source) from node values of the trigger and of each mark's effect."""
    total = model.trigger.axis.total(trigger)
    if model.mark_distribution is not None:
        weight = model.mark_distribution.mean_weight(model.mark_effects, marks)
        total = total * (weight if model.num_types else weight[..., 0])
    return total if model.num_types else total[..., None, None]


def matrices(model: SGPHP) -> Tensor:
    """(D, *batch_shape, target, source) posterior draws of it."""
    trigger, marks = model.trigger, model.mark_effects
    trigger.require_posterior()
    if len(trigger.samples):
        return matrix(model, trigger.samples, [effect.samples for effect in marks])
    along = trigger.axis.total(trigger.loadings.mT)
    if marks:  # The matrix is linear in each curve.
        values = [effect.values for effect in marks]
        along = matrix(model, trigger.loadings.movedim(-1, 0), values)
        for index, effect in enumerate(marks):
            moved = [*values[:index], effect.loadings.movedim(-1, 0), *values[index + 1 :]]
            along = along + matrix(model, trigger.values, moved)
        along = along.movedim(0, -1)
    # One ratio is cheap to draw; a matrix needs its eigenvalues each time.
    count = INTERVAL_DRAWS // 2 if model.layout.types > 1 else 2 * INTERVAL_DRAWS
    change, mean = shifts(along, model.noise(count, seed=0)), model.branching_matrix()
    return model.links.draw(mean, torch.cat([change, -change]).view(-1, *mean.shape))


def interval(model: SGPHP, draws: Tensor, mean: Tensor, level: float) -> tuple[Tensor, Tensor]:
    """Central, but reaching the mean, which a link that is most likely absent would not."""
    low, high = central(draws, level)
    return low.clamp(min=0), high.maximum(mean) if model.links.mean.numel() else high


def spectral_radius(matrix: Tensor) -> Tensor:
    if matrix.shape[-1] == 1:
        return matrix[..., 0, 0]
    return torch.linalg.eigvals(matrix).abs().amax(-1)


def cautions(model: SGPHP) -> list[str]:
    found, values = [], model.trigger.values
    if (largest := float(model.branching_ratio().max())) >= 1 and model.feedback is None:
        found.append(f"the branching ratio is {largest:.2f}: at 1 or more the process is explosive")
    # Node values are events per whole axis, so the last says what a longer support would add.
    high = (values[..., -1] > 0.25 * values.amax(-1)) & (values[..., -1] > 0.1)
    longer_can_help = model.trigger.axis.length < (model.window or math.inf)
    if longer_can_help and high.double().reshape(model.layout.models, -1).amax(1).mean() >= 0.5:
        busier = model.spells or model.settings.feedback or model.batch_shape
        hint = "" if busier else ' or, if some times are simply busier, spells="auto"'
        found.append(
            f"the trigger is still high at the end of its support ({model.support:g}): "
            f"try a longer support{hint}"
        )
    return found
