"""Calibrated uncertainty: a Laplace approximation on the unaugmented likelihood.

The curvature is joint over the baseline and the triggers, so it carries their trade-off. That
alone covers too little, because the ELBO charges more for detail than the evidence does, and so
chooses curves that are too smooth. Each rate may therefore depart from its fit by a second,
rougher GP, whose size the unaugmented evidence decides. Where the data would pull that GP, the
pull counts as one more direction of uncertainty.
"""

import math

import torch
from torch import Tensor

from torch_sgphp.inference.laplace.modes import Mode
from torch_sgphp.inference.variational.curvature import node_values
from torch_sgphp.inference.variational.means import jacobian
from torch_sgphp.inference.variational.objective import Objective
from torch_sgphp.inference.variational.state import CurveState, State
from torch_sgphp.nn.curves.rate import SigmoidGPRate
from torch_sgphp.nn.effects.axes import CategoryAxis
from torch_sgphp.nn.gp.blocks import diagonal_blocks, join, project, split
from torch_sgphp.nn.gp.linalg import (
    cholesky,
    identity_like,
    inverse_root,
    matvec,
    root_solve,
    solve_lower,
)

_SIZES = (0.005, 0.01, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64)  # relative to the rate's mean
_LONGEST = 0.1  # the rough GP's lengthscale, as a share of the axis
_NEAR_ZERO = 0.003  # of the rate's mean
# These two were set on simulated processes, so that 90% intervals cover about 90%.
_TYPICAL_SHARE = 0.3
_PULL = 1.5  # the rough GP's posterior mean is shrunk, so it understates the fit's bias


def at_mode(
    objective: Objective, state: State, curvature: Tensor
) -> tuple[Mode, list[Tensor], list[Tensor], Tensor, Tensor]:
    """The plain Laplace approximation of mu and phi, given any effects.

    With it come, for all curves: the Jacobians J and the priors' precisions, H J, and the root of
    the covariance.
    """
    smooth, precisions = [], []
    for rate, term in zip(objective.curves, state.curves, strict=True):
        smooth.append(jacobian(rate, term.moments, term.factors.basis))
        # The bound's prior is taken as nearly flat in the bound itself, so that a rate which has
        # shrunk to nothing keeps the uncertainty that the likelihood gives it.
        share = term.moments.event_rate.sum(-1) / rate.gp.posterior_mean(term.moments).sum(-1)
        bound = (share * term.prior.rate * term.moments.bound).square() + 1e-12
        precision = torch.ones_like(smooth[-1][..., 0, :])  # A trend's slope is all but free.
        precision[..., term.factors.mean.shape[-1]] = bound
        precisions.append(precision)
    pulled = project(smooth, curvature).mT
    root = inverse_root(project(smooth, pulled) + torch.diag_embed(join(precisions)))
    slopes = join([term.gradient - term.exposure for term in state.curves])
    count = sum(j.shape[1] * j.shape[3] for j in smooth[:2])
    plain = Mode(node_values(state), slopes, tuple(smooth[:2]), root[:, :count, :count])
    return plain, smooth, precisions, pulled, root


def approximate(objective: Objective, state: State, curvature: Tensor) -> tuple[list[Tensor], Mode]:
    """For each term, (B, C, G, P): how its node values move with P shared normal variables.

    The plain approximation of `at_mode` comes too.
    """
    plain, smooth, precisions, pulled, root = at_mode(objective, state, curvature)
    rough, pulls = [], []
    for rate, term in zip(objective.curves, state.curves, strict=True):
        rough.append(_rough_features(rate, term))
        # A rate that is at zero already cannot follow a pull further down.
        values, slope = term.moments.event_rate, term.gradient - term.exposure
        room = values / (values + _NEAR_ZERO * values.mean(-1, keepdim=True))
        pulls.append(matvec(rough[-1].mT, torch.where(slope < 0, slope * room, slope)))
    absorbed = project(rough, pulled) @ root
    information = project(rough, project(rough, curvature).mT) - absorbed @ absorbed.mT
    jacobians, gradients = [], []
    for i, block in enumerate(diagonal_blocks(information, [pull.shape[1:] for pull in pulls])):
        size = _size(block, pulls[i], state.curves[i].moments.event_rate)[..., None]
        jacobians.append(torch.cat([smooth[i], size[..., None] * rough[i]], -1))
        gradients.append(torch.cat([torch.zeros_like(precisions[i]), size * pulls[i]], -1))
        precisions[i] = torch.cat([precisions[i], torch.ones_like(pulls[i])], -1)
    system = project(jacobians, project(jacobians, curvature).mT)
    root = inverse_root(system + torch.diag_embed(join(precisions)))
    root = torch.cat([root, _PULL * root_solve(root, join(gradients))[..., None]], -1)
    parts = zip(objective.curves, state.curves, jacobians, split(root, jacobians), strict=True)
    return [
        (j.movedim(-1, 0) * term.tilt(rate)).movedim(0, -1) @ part for rate, term, j, part in parts
    ], plain


def _rough_features(rate: SigmoidGPRate, term: CurveState) -> Tensor:
    """(B, C, G, R) a GP of half the fit's lengthscale, which is larger where the rate is."""
    values = term.moments.event_rate
    length = (term.factors.basis.log_lengthscale - math.log(2)).clamp(max=math.log(_LONGEST))
    length = length.clamp(min=math.log(2 / rate.axis.nodes))
    count = (1.3 / length.exp() + 0.5).round() + 1
    features = rate.gp.basis(torch.zeros_like(length), length, count, int(count.max())).features
    if isinstance(rate.axis, CategoryAxis):
        features = torch.diag_embed(torch.ones_like(values))
    mean = values.mean(-1, keepdim=True)
    return (mean * (values + mean) / 2).sqrt()[..., None] * features


def _size(information: Tensor, pull: Tensor, values: Tensor) -> Tensor:
    """(B, C) the rough GP's posterior root-mean-square amplitude.

    A priori it is a share of the fitted curve's own variation: a level curve hides little.
    """
    sizes = values.new_tensor(_SIZES)[:, None, None]
    factor = cholesky(sizes[..., None, None] ** 2 * information + identity_like(information))
    explained = solve_lower(factor, pull.expand(factor.shape[:-1])).square().sum(-1)
    evidence = sizes**2 * explained / 2 - factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    typical = _TYPICAL_SHARE * values.std(-1) / values.mean(-1) + _SIZES[1]
    log_prior = -3 * ((sizes / typical).log().square() / 2).log1p()  # Student's t, in log size
    weight = (evidence + log_prior).nan_to_num(-1e30).softmax(0)
    return (weight * sizes**2).sum(0).sqrt()
