"""Learn each GP's variance, lengthscale and number of inducing points from the evidence.

A candidate is scored without a pass over the data. The data terms are replaced by their quadratic
model, and q(u) is optimised out, which leaves the ELBO with its log determinant:

    b^T F (I + F^T Q F)^-1 F^T b / 2 - log|I + F^T A F| / 2 - A . residual / 2 + log hyperprior

F are the candidate's features, Q and b the model, and A the augmentation's precision.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sgphp.inference.newton import Local
from torch_sgphp.inference.state import Term
from torch_sgphp.nn.factors import Basis
from torch_sgphp.nn.linalg import cholesky, gram, identity_like, matvec, solve_lower
from torch_sgphp.nn.rate import FIRST_AMPLITUDE, FIRST_LENGTHSCALE, SigmoidGPRate

LADDER = (10, 14, 20, 28, 40, 56, 80, 112, 160, 224, 320)
_HYPERPRIOR_WIDTH = 1.5  # of the log-normal priors, which are centred on the first values
_WORTH_GROWING = 0.1  # nats that the GP's residual takes from the ELBO
_WORTH_JUMPING = 2.0  # nats
_STENCIL = 0.01


class Quadratic(NamedTuple):
    """b . f - f^T Q f / 2, with the bound optimised out and the other rates held still."""

    matrix: Tensor  # (B, C, G, G) Q
    vector: Tensor  # (B, C, G) b
    precision: Tensor  # (B, C, G) A


def learns(rate: SigmoidGPRate) -> bool:
    return None in (rate.prior.variance, rate.prior.lengthscale, rate.prior.num_inducing)


def log_hyperprior(rate: SigmoidGPRate, log_amplitude: Tensor, log_lengthscale: Tensor) -> Tensor:
    """Weak priors on the learned hyperparameters, scaled to peak at 1."""
    distance = torch.zeros_like(log_amplitude)
    if rate.prior.variance is None:
        distance = distance + (log_amplitude - math.log(FIRST_AMPLITUDE)).square()
    if rate.prior.lengthscale is None:
        distance = distance + (log_lengthscale - math.log(FIRST_LENGTHSCALE)).square()
    return distance / (-2 * _HYPERPRIOR_WIDTH**2)


def quadratic(term: Term, local: Local, curvature: Tensor) -> Quadratic:
    """The model for one term, from its (B, C, G, G) diagonal blocks of the curvature."""
    rate = term.moments.event_rate
    by_f = rate * local.sensitivity
    pulled = matvec(curvature, rate)
    coupling = by_f * pulled
    stiffness = (rate * pulled).sum(-1) + local.rho_precision + local.surplus.sum(-1).clamp(min=0)
    share = coupling / stiffness[..., None]
    matrix = (curvature * by_f[..., None]).mul_(by_f[..., None, :])
    matrix.addcmul_(share[..., None], coupling[..., None, :], value=-1)
    vector = local.by_f - share * local.by_rho[..., None] + matvec(matrix, term.moments.mean)
    return Quadratic(matrix, vector, local.precision)


def evidence(rate: SigmoidGPRate, model: Quadratic, basis: Basis, log_factors: Tensor) -> Tensor:
    """(F, L, B, C) the score of L bases, each with its amplitude scaled by F factors."""
    lengths, features = len(basis.features), basis.features
    wide = features.movedim(0, -2).flatten(-2)
    pulled = (wide.mT @ model.matrix).unflatten(-2, (lengths, -1)).movedim(-3, 0)
    both = torch.stack([pulled @ features, gram(features, model.precision)])
    log_factors = log_factors[:, None, None, None]
    variance = (2 * log_factors).exp()
    fit, spread = cholesky(variance[..., None, None] * both[:, None] + identity_like(both))
    projected = matvec(features.mT, model.vector).expand(fit.shape[:-1])
    explained = solve_lower(fit, projected).square().sum(-1)
    return (
        variance * (explained - (model.precision * basis.residual).sum(-1)) / 2
        - spread.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        + log_hyperprior(rate, basis.log_amplitude + log_factors, basis.log_lengthscale)
    )


def climb(
    rate: SigmoidGPRate, model: Quadratic, basis: Basis, count: Tensor, width: int, radius: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """A Newton step on (log amplitude, log lengthscale), of at most (B,) `radius` in each.

    Returns the two new values and the score before the step, each (B, C).
    """
    offsets = torch.arange(-1, 2, dtype=count.dtype, device=count.device) * _STENCIL
    lengths = basis.log_lengthscale + offsets[:, None, None]
    stencil = rate.gp.basis(basis.log_amplitude, lengths, count, width)
    score = evidence(rate, model, stencil, offsets)
    lines = torch.stack([score[:, 1], score[1]], 1)
    free = score.new_tensor([rate.prior.variance is None, rate.prior.lengthscale is None])
    free = free[:, None, None]
    slope = free * (lines[2] - lines[0]) / (2 * _STENCIL)
    bend = (2 * lines[1] - lines[0] - lines[2]) / _STENCIL**2
    bend = bend.clamp(min=_HYPERPRIOR_WIDTH**-2)
    twist = (score[0, 2] + score[2, 0] - score[0, 0] - score[2, 2]) / (4 * _STENCIL**2)
    limit = 0.9 * bend.prod(0).sqrt() * free.prod(0)
    twist = twist.clamp(-limit, limit)
    step = (bend.flip(0) * slope - twist * slope.flip(0)) / (bend.prod(0) - twist**2)
    step = step * radius[:, None] / step.abs().amax(0).maximum(radius[:, None])
    return basis.log_amplitude + step[0], basis.log_lengthscale + step[1], score[1, 1]


def rungs(rate: SigmoidGPRate) -> list[int]:
    """The counts that this rate may grow through: the nodes must resolve the inducing points."""
    if rate.prior.num_inducing is not None:
        return []
    return [count for count in LADDER[1:] if count <= 0.7 * rate.axis.nodes]


def propose_basis(
    rate: SigmoidGPRate, term: Term, model: Quadratic, radius: Tensor, events: Tensor, *, scan: bool
) -> Basis:
    """Better hyperparameters for one term.

    Args:
        radius: (B,) how far they may move. The count grows only while this is large.
        events: (B,) each group's number of events.
        scan: also try much shorter lengthscales, which small steps would not find.
    """
    basis = term.factors.basis
    count, width, bold = basis.num_inducing, basis.features.shape[-1], radius[:, None] > 0.1
    if ladder := rungs(rate):
        crowded = (model.precision * basis.residual).sum(-1) > 2 * _WORTH_GROWING
        steps = count.new_tensor([*ladder, ladder[-1]])
        following = steps[torch.searchsorted(steps[:-1], count.contiguous(), right=True)]
        count = torch.where(crowded & bold, following, count)
        width = max(width, int(count.max()))
    log_amplitude, log_lengthscale, best = climb(rate, model, basis, count, width, radius)
    if scan and rate.prior.lengthscale is None:
        best = best + _WORTH_JUMPING
        amplitude = math.sqrt(rate.prior.variance or 1.0)
        factors = count.new_tensor([1.0] if rate.prior.variance else [0.1, 0.3, 1.0, 3.0]).log()
        supported = events[:, None].sqrt()
        for rung in (rung for rung in ladder if rung <= supported.max()):
            shorter = math.log(1.2 / rung)
            values = (math.log(amplitude), shorter, rung)
            first, second, third = (torch.full_like(count[None], v) for v in values)
            scores = evidence(rate, model, rate.gp.basis(first, second, third, rung), factors)
            score, which = scores[:, 0].nan_to_num(-math.inf).max(0)
            better = (score > best) & bold & (rung <= supported) & (rung >= count)
            best = torch.where(better, score, best)
            log_amplitude = torch.where(better, first[0] + factors[which], log_amplitude)
            log_lengthscale = torch.where(better, shorter, log_lengthscale)
            count = torch.where(better, rung, count)
        width = max(width, int(count.max()))
    return rate.gp.basis(log_amplitude, log_lengthscale, count, width)
