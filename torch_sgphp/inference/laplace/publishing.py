"""From a state to what the model reports: calibrated, and with each effect at a mean of 1."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.inference.laplace import laplace, links
from torch_sgphp.inference.laplace.averaging import Mixture, average
from torch_sgphp.inference.variational import spells
from torch_sgphp.inference.variational.solver import VariationalSolver
from torch_sgphp.nn.curves.buffers import put
from torch_sgphp.nn.gp.linalg import cholesky
from torch_sgphp.nn.likelihood.layout import BASELINE, TRIGGER, Layout
from torch_sgphp.nn.model import SGPHP


def clear(model: SGPHP, screened: links.Screened | None) -> None:
    """Make way for each cohort to publish its own part."""
    for curve in model.curves:
        curve.clear()
    if model.feedback is not None:
        model.feedback.start([])
    model.links.clear((*model.batch_shape, *model.allowed_links.shape))
    if screened is not None:
        model.trigger.clear(screened.kept)
        model.trigger.values = torch.zeros_like(model.trigger.values)
        model.links.probability.copy_(screened.probability)
        model.links.dropped = screened.dropped.to(model.links.dropped)


def publish(fitter: VariationalSolver, *, little: bool, screened: links.Screened | None) -> None:
    """Write the posterior at the fitter's best state into its model.

    Args:
        little: average mu and phi over their hyperparameters, if the result is one to correct.
    """
    objective, state, information = fitter.objective, fitter.best, fitter.information()
    layout, pairs = objective.layout, list(zip(objective.curves, state.curves, strict=True))
    values = [curve.gp.posterior_mean(term.moments) * term.tilt(curve) for curve, term in pairs]
    loadings, mode = laplace.approximate(objective, state, information)
    if little and fitter.corrects:
        averaged = average(objective, state, fitter.passes.alone())
        _take_average(averaged, values, loadings)
        mode, information = averaged.likeliest, averaged.information
    for first in (BASELINE, TRIGGER):
        for index, effect in layout.effects_on(first).items():  # The mean is uncertain too.
            usage = effect.usage.double()
            moves = (usage @ loadings[index] / (values[index] @ usage)[..., None])[..., None, :]
            loadings[index] = loadings[index] - values[index][..., None] * moves
            loadings[first] = loadings[first] + values[first][..., None] * moves
    evidence = links.weigh(layout, mode, information)
    _allow_for_absence(fitter, evidence, screened, values, loadings)
    for (curve, term), own, moved, scale, places in zip(
        pairs, values, loadings, to_mean_one(layout, values), fitter.places, strict=True
    ):
        factors = term.factors._replace(rate=term.factors.rate / scale[..., 0])
        curve.assign(factors, values=own * scale, loadings=moved * scale[..., None], places=places)
    types = fitter.places[BASELINE][:, 0]
    if state.spells:
        spells.publish(objective.model, state.spells, types)
    elif (levels := objective.model.levels) is not None:
        put(levels, "concentration", types, state.levels.log_concentration.exp())


def _take_average(averaged: Mixture, values: list[Tensor], loadings: list[Tensor]) -> None:
    """Replace mu and phi, in the lists. Any effects keep variables of their own."""
    sizes = [each[0].numel() for each in values[:2]]
    covariance = averaged.covariance
    covariance.diagonal(dim1=1, dim2=2).mul_(1 + 1e-8).add_(1e-200)
    own, effects = covariance.shape[-1], loadings[2].shape[-1] if loadings[2:] else 0
    loadings[2:] = [pad(each, (own, 0)) for each in loadings[2:]]
    parts = zip(averaged.mean.split(sizes, 1), cholesky(covariance).split(sizes, 1), strict=True)
    for index, (mean, moves) in enumerate(parts):
        values[index] = mean.view_as(values[index])
        loadings[index] = pad(moves, (0, effects)).unflatten(1, values[index].shape[1:])


def _allow_for_absence(
    fitter: VariationalSolver,
    evidence: links.Evidence,
    screened: links.Screened | None,
    values: list[Tensor],
    loadings: list[Tensor],
) -> None:
    """Mix each link with zero, in the lists. Where it is absent, the baseline has its events."""
    layout, places = fitter.objective.layout, fitter.places[TRIGGER]
    axis, one = layout.trigger, places[: layout.num_targets] % layout.types**2
    used, own = places[: layout.num_targets] >= 0, one // layout.types == one % layout.types
    factors = evidence.log_factor.unflatten(0, (layout.models, -1))
    real = links.probabilities(factors, used, own, screened.log_odds if screened else None)
    real = real.where(used.to(real.device), 1.0).flatten(0, 1)  # An idle slot changes nothing.
    total, along = axis.total(values[TRIGGER]), axis.total(loadings[TRIGGER].mT)
    spread, doubt = along.norm(dim=-1), (real * (1 - real)).sqrt()
    # Where no event follows a link's source, the curvature is blind to what the slope rules out.
    capped = spread.minimum(evidence.size)
    # (B, 1, G, source) how the baseline rises, given that one link is zero.
    rise = loadings[BASELINE] @ (along * (-total / spread.square())[..., None]).mT[:, None]
    rise = rise.maximum(values[BASELINE][..., None] / (-2 * real.shape[1]))
    switches = [rise * -doubt[:, None, None]]
    switches.append(values[TRIGGER][..., None] * torch.diag_embed(doubt)[:, :, None])
    switches += [each.new_zeros(*each.shape, real.shape[1]) for each in values[2:]]
    loadings[TRIGGER] = loadings[TRIGGER] * (real.sqrt() * capped / spread)[..., None, None]
    loadings[:] = [torch.cat(pair, -1) for pair in zip(loadings, switches, strict=True)]
    if fitter.corrects:
        values[BASELINE] = values[BASELINE] + (rise * (1 - real)[:, None, None]).sum(-1)
        values[TRIGGER] = values[TRIGGER] * real[..., None]
    # A doubtful link's fitted size says little, as the fit may have pruned it.
    mean = torch.lerp(evidence.mean, total, real) / axis.total(values[TRIGGER])
    spread = capped / axis.total(loadings[TRIGGER].mT).norm(dim=-1)
    for name, each in {"probability": real, "mean": mean, "spread": spread}.items():
        put(fitter.model.links, name, places, each)


def to_mean_one(layout: Layout, values: Sequence[Tensor]) -> list[Tensor]:
    """(..., 1, 1) factors for each curve's (..., C, G) values. They change no product."""
    scales = [each.new_ones(*each.shape[:-2], 1, 1) for each in values]
    for first in (BASELINE, TRIGGER):
        for index, effect in layout.effects_on(first).items():
            mean = (values[index] @ effect.usage.double())[..., None]
            scales[index], scales[first] = 1 / mean, scales[first] * mean
    return scales
