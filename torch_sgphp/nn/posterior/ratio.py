"""A model's branching matrix, its posterior draws, and the warnings that follow from it."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_sgphp.data.durations import spoken_length
from torch_sgphp.nn.base import HawkesModel
from torch_sgphp.nn.curves.posterior import central, shifts
from torch_sgphp.nn.curves.table import RateTable
from torch_sgphp.nn.posterior import draws as posterior

_DRAWS, _NETWORK_DRAWS = 2000, 200  # each is used with both signs
_SOME_RATIO, _PEAK, _NEAR_CUT = 0.1, 2.2, 1 / 6  # the last as a share of a sequence


def branching_matrix(model: HawkesModel) -> Tensor:
    """See `SGPHP.branching_matrix`."""
    model.trigger.warn_if_unfitted()
    total = model.trigger.axis.total(model.trigger.values)
    return matrix(model, total, [effect.values for effect in model.mark_effects])


def branching_ratio(model: HawkesModel) -> Tensor:
    return spectral_radius(branching_matrix(model))


def matrix_interval(model: HawkesModel, level: float = 0.9) -> tuple[Tensor, Tensor]:
    return _interval(model, matrices(model), branching_matrix(model), level)


def ratio_interval(model: HawkesModel, level: float = 0.9) -> tuple[Tensor, Tensor]:
    return _interval(model, spectral_radius(matrices(model)), branching_ratio(model), level)


def matrix(model: HawkesModel, total: Tensor, marks: list[Tensor]) -> Tensor:
    """(..., target, source) from the trigger's integral, and node values of each mark's effect."""
    if model.mark_distribution is not None:
        weight = model.mark_distribution.mean_weight(model.mark_effects, marks)
        total = total * (weight if model.num_types else weight[..., 0])
    return total if model.num_types else total[..., None, None]


def matrices(model: HawkesModel) -> Tensor:
    """(D, *batch_shape, target, source) posterior draws of the branching matrix."""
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
    change, mean = torch.cat(parts, 1) if parts[1:] else parts[0], branching_matrix(model)
    return model.links.draw(mean, torch.cat([change, -change]).view(-1, *mean.shape))


def _interval(
    model: HawkesModel, draws: Tensor, mean: Tensor, level: float
) -> tuple[Tensor, Tensor]:
    """The central interval, widened to hold the mean of a link that is most likely absent."""
    low, high = central(draws, level)
    return low.clamp(min=0), high.maximum(mean) if model.links.mean.numel() else high


def spectral_radius(matrix: Tensor) -> Tensor:
    if matrix.shape[-1] == 1:
        return matrix[..., 0, 0]
    try:  # CUDA has no batched kernel for this, and would fetch the matrices one by one.
        values = torch.linalg.eigvals(matrix.cpu())
    except torch.linalg.LinAlgError:  # It can fail on many equal rows, as of pooled types.
        values = torch.from_numpy(np.linalg.eigvals(matrix.detach().cpu().numpy()))
    return values.abs().amax(-1).to(matrix.device)


def offspring_lags(model: HawkesModel, shares: list[float]) -> list[float]:
    """The lags within which these shares of an event's offspring come, over all links together."""
    axis = model.trigger.axis
    table = RateTable(axis, model.trigger.values.double().view(-1, axis.nodes).sum(0))
    masses = table.total * table.total.new_tensor(shares)
    return table.invert(torch.zeros_like(masses, dtype=torch.int64), masses).tolist()


def cautions(model: HawkesModel) -> list[str]:
    found, values = [], model.trigger.values
    if (largest := float(branching_ratio(model).max())) >= 1 and model.feedback is None:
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
    return found + _cut_off(model)


def _cut_off(model: HawkesModel) -> list[str]:
    """Warn of a peak of the baseline where the record was cut, as at midnight."""
    cut, axis = model.record.get("cut"), model.baseline.axis
    if not cut or model.batch_shape or branching_ratio(model) < _SOME_RATIO:
        return []
    rates = model.baseline.values.view(-1, axis.nodes).sum(0)
    near = max(2, round(_NEAR_CUT * axis.nodes * min(cut / axis.length, 1)))
    if rates[0] < _PEAK * max(rates[:near].min(), rates[-near:].min()):
        return []
    return [
        "the baseline peaks where each sequence begins, which is at least in part the excitation "
        "that was cut off from the sequence before: for the true background, read the events as "
        "one record, and fit it with a period"
    ]
