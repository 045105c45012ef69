"""A model's branching matrix, its posterior draws, and what about them calls for caution."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_sgphp.data.durations import spoken_length
from torch_sgphp.nn.curves.rate import central, shifts
from torch_sgphp.nn.posterior import draws as posterior

if TYPE_CHECKING:
    from torch_sgphp.nn.model import SGPHP

_DRAWS, _NETWORK_DRAWS = 2000, 200  # each is used with both signs


def matrix(model: SGPHP, total: Tensor, marks: list[Tensor]) -> Tensor:
    """(..., target, source) from the trigger's integral, and node values of each mark's effect."""
    if model.mark_distribution is not None:
        weight = model.mark_distribution.mean_weight(model.mark_effects, marks)
        total = total * (weight if model.num_types else weight[..., 0])
    return total if model.num_types else total[..., None, None]


def matrices(model: SGPHP) -> Tensor:
    """(D, *batch_shape, target, source) posterior draws of it."""
    trigger, marks = model.trigger, model.mark_effects
    trigger.require_posterior()
    if len(trigger.samples):
        totals = trigger.axis.total(trigger.samples)
        return matrix(model, totals, [effect.samples for effect in marks])
    weights = trigger.axis.total(trigger.values.new_ones(trigger.axis.nodes).diag())
    along = trigger.for_all(
        (weights[None].expand(*trigger.loadings.shape[:-2], 1, -1) @ trigger.loadings)[..., 0, :]
    )
    if marks:  # The matrix is linear in each curve.
        values = [effect.values for effect in marks]
        along = matrix(model, along.movedim(-1, 0), values)
        for index, effect in enumerate(marks):
            moved = [*values[:index], effect.loadings.movedim(-1, 0), *values[index + 1 :]]
            along = along + matrix(model, trigger.axis.total(trigger.values), moved)
        along = along.movedim(0, -1)
    # One ratio is cheap to draw; a matrix needs its eigenvalues each time.
    count = _DRAWS // 4 if model.layout.types > 1 else _DRAWS
    chunks = posterior.noise(model, _NETWORK_DRAWS if trigger.kept.numel() else count, 0)
    parts = [shifts(along[part], noise) for part, noise in chunks]
    change, mean = torch.cat(parts, 1) if parts[1:] else parts[0], model.branching_matrix()
    return model.links.draw(mean, torch.cat([change, -change]).view(-1, *mean.shape))


def interval(model: SGPHP, draws: Tensor, mean: Tensor, level: float) -> tuple[Tensor, Tensor]:
    """Central, but reaching the mean, which a link that is most likely absent would not."""
    low, high = central(draws, level)
    return low.clamp(min=0), high.maximum(mean) if model.links.mean.numel() else high


def spectral_radius(matrix: Tensor) -> Tensor:
    if matrix.shape[-1] == 1:
        return matrix[..., 0, 0]
    # CUDA has no batched kernel for this, and would fetch the matrices one by one.
    return torch.linalg.eigvals(matrix.cpu()).abs().amax(-1).to(matrix.device)


def cautions(model: SGPHP) -> list[str]:
    found, values = [], model.trigger.values
    if (largest := float(model.branching_ratio().max())) >= 1 and model.feedback is None:
        found.append(f"the branching ratio is {largest:.2f}: at 1 or more the process is explosive")
    # Node values are events per whole axis, so the last says what a longer support would add.
    high = (values[..., -1] > 0.25 * values.amax(-1)) & (values[..., -1] > 0.1)
    longer_can_help = model.trigger.axis.length < (model.window or math.inf)
    # Of very many links, some will be so by chance.
    strong = model.trigger.axis.total(values) > 0.05
    high, strong = (each.reshape(model.layout.models, -1).sum(1) for each in (high, strong))
    if longer_can_help and (high > strong // 20).double().mean() >= 0.5:
        busier = model.settings.spells or model.settings.feedback or model.batch_shape
        hint = "" if busier else ' or, if some times are simply busier, spells="auto"'
        support = spoken_length(model.trigger.axis.length, model.unit)
        found.append(
            f"the trigger is still high at the end of its support ({support}): "
            f"try a longer support{hint}"
        )
    return found
