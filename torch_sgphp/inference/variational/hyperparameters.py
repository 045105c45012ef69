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

from torch_sgphp.inference.variational.hyperprior import WIDTH, log_hyperprior
from torch_sgphp.inference.variational.means import DataTerms
from torch_sgphp.inference.variational.state import CurveState
from torch_sgphp.nn.curves.rate import SigmoidGPRate
from torch_sgphp.nn.gp.factors import Basis
from torch_sgphp.nn.gp.linalg import cholesky, gram, matvec, solve_lower

_COARSE = 6  # a scan tries the lengthscales that suit this many points, and each count below
COUNTS = (10, 14, 20, 28, 40, 56, 80, 112, 160, 224, 320)
_RESIDUAL_LIMIT = 0.1  # nats that the GP's residual takes from the ELBO
_SCAN_MARGIN = 0.5  # nats by which a distant candidate must win
_STENCIL, _RADIUS = 0.002, 0.7  # in the logarithms
_SCAN_AMPLITUDES = (0.1, 0.3, 1.0, 3.0)


class QuadraticModel(NamedTuple):
    """The data terms as b . f - f^T Q f / 2, with the bound optimised out and other rates fixed."""

    matrix: Tensor  # (B, C, G, G) Q
    vector: Tensor  # (B, C, G) b
    precision: Tensor  # (B, C, G) A


def learns(rate: SigmoidGPRate) -> bool:
    """Whether any hyperparameter of the rate is left to be learned."""
    return None in (rate.prior.variance, rate.prior.lengthscale, rate.prior.num_inducing)


def quadratic(q: CurveState, local: DataTerms, curvature: Tensor, *, exact: bool) -> QuadraticModel:
    """The quadratic model of one curve, from its (B, C, G, G) diagonal blocks of the curvature.

    Args:
        exact: add the misfit's curvature where it is positive: see `means.py`.
    """
    rate = q.moments.event_rate
    by_f = rate * local.sensitivity
    product = matvec(curvature, rate)
    coupling = by_f * product
    rho_curvature = (rate * product).sum(-1) + local.rho_precision + local.rho_damping
    share = coupling / rho_curvature[..., None]
    matrix = (curvature * by_f[..., None]).mul_(by_f[..., None, :])
    matrix.addcmul_(share[..., None], coupling[..., None, :], value=-1)
    diagonal = matrix.diagonal(dim1=-2, dim2=-1).add_(local.f_damping)
    if exact:
        diagonal.add_(local.misfit_curvature().by_f.clamp(min=0))
    vector = local.by_f - share * local.by_rho[..., None] + matvec(matrix, q.moments.mean)
    return QuadraticModel(matrix, vector, local.precision)


def evidence(
    rate: SigmoidGPRate, model: QuadraticModel, basis: Basis, log_factors: Tensor
) -> tuple[Tensor, Tensor]:
    """(F, L, B, C) the score of L bases, each with its amplitude scaled by F factors.

    With it comes its Occam factor: the part that does not depend on the means.
    """
    lengths, features = len(basis.features), basis.features
    features = features.expand(-1, *model.vector.shape, -1)
    wide = features.movedim(0, -2).flatten(-2)
    product = (wide.mT @ model.matrix).unflatten(-2, (lengths, -1)).movedim(-3, 0)
    both = torch.stack([product @ features, gram(features, model.precision)])
    log_factors = log_factors[:, None, None, None]
    variance = (2 * log_factors).exp()
    both = variance[..., None, None] * both[:, None]
    both.diagonal(dim1=-2, dim2=-1).add_(1)
    fit, levels = cholesky(both)
    projected = matvec(features.mT, model.vector).expand(fit.shape[:-1])
    explained = solve_lower(fit, projected).square().sum(-1)
    occam = log_hyperprior(rate, basis.log_amplitude + log_factors, basis.log_lengthscale)
    occam = occam - levels.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    occam.addcmul_(variance, (model.precision * basis.residual).sum(-1), value=-0.5)
    return occam.addcmul(variance, explained, value=0.5), occam


class ScoredHyperparameters(NamedTuple):
    """Hyperparameters and their score. Each is (..., B, C)."""

    score: Tensor
    occam: Tensor
    log_amplitude: Tensor
    log_lengthscale: Tensor
    num_inducing: Tensor


def best_of(*candidates: ScoredHyperparameters) -> tuple[ScoredHyperparameters, Tensor]:
    """The best of all candidates, along their first dimension, and its index. Ties go first."""
    stacked = torch.cat([torch.stack(torch.broadcast_tensors(*c)) for c in candidates], 1)
    which = stacked[:1].nan_to_num(-math.inf).argmax(1, keepdim=True)
    best = stacked.gather(1, which.expand_as(stacked[:, :1]))[:, 0]
    return ScoredHyperparameters(*best), which[0, 0]


def climb(
    rate: SigmoidGPRate, model: QuadraticModel, basis: Basis, count: Tensor, width: int
) -> tuple[ScoredHyperparameters, Basis, Tensor]:
    """A Newton step on (log amplitude, log lengthscale), with a short line search.

    Returns:
        Where it ends, the basis there, and the (B, C) Occam factor where it began.
    """
    offsets = torch.arange(-1, 2, dtype=count.dtype, device=count.device) * _STENCIL
    lengths = basis.log_lengthscale + offsets[:, None, None]
    stencil = rate.gp.basis(basis.log_amplitude, lengths, count, width)
    score, occam = evidence(rate, model, stencil, offsets)
    lines = torch.stack([score[:, 1], score[1]], 1)
    free = score.new_tensor([rate.prior.variance is None, rate.prior.lengthscale is None])
    free = free[:, None, None]
    slope = free * (lines[2] - lines[0]) / (2 * _STENCIL)
    diagonal = (2 * lines[1] - lines[0] - lines[2]) / _STENCIL**2
    mixed = (
        free.prod(0) * (score[0, 2] + score[2, 0] - score[0, 0] - score[2, 2]) / (4 * _STENCIL**2)
    )
    # Shifting the eigenvalues makes the 2 x 2 curvature positive and keeps the step in range.
    diagonal = torch.where(free > 0, diagonal, 1.0)
    least = diagonal.mean(0) - torch.hypot((diagonal[0] - diagonal[1]) / 2, mixed)
    diagonal = diagonal + (WIDTH**-2 - least).clamp(min=0) + slope.norm(dim=0) / 2
    step = (diagonal.flip(0) * slope - mixed * slope.flip(0)) / (diagonal.prod(0) - mixed**2)
    step = step * _RADIUS / step.abs().amax(0).clamp(min=_RADIUS)
    shares = count.new_tensor([1.0, 0.3])[:, None, None]
    tried = (
        basis.log_amplitude + shares * step[0],
        basis.log_lengthscale + shares * step[1],
        count,
    )
    bases = rate.gp.basis(*tried, width)
    scores = (each[0] for each in evidence(rate, model, bases, offsets[1:2]))
    stay = ScoredHyperparameters(score[1, 1:2], occam[1, 1:2], *basis[:2], count)
    found, which = best_of(stay, ScoredHyperparameters(*scores, *tried))  # type: ignore[call-arg]
    row = which.flatten() * which.numel() + torch.arange(which.numel(), device=which.device)
    features, residual = (
        torch.cat([here[1:2], there]).flatten(0, 2).index_select(0, row).unflatten(0, which.shape)
        for here, there in zip(stencil[3:], bases[3:], strict=True)
    )
    return found, Basis(*found[2:], features, residual), occam[1, 1]


def larger_counts(rate: SigmoidGPRate) -> list[int]:
    """The numbers of inducing points that this rate may grow to, and that its nodes can resolve."""
    if rate.prior.num_inducing is not None:
        return []
    return [count for count in COUNTS[1:] if count <= 0.7 * rate.axis.nodes]


def scan(
    rate: SigmoidGPRate, model: QuadraticModel, found: ScoredHyperparameters, events: Tensor
) -> ScoredHyperparameters:
    """Try much shorter lengthscales and much larger variances, which small steps would miss.

    Args:
        events: (B,) a submodel tries up to sqrt(events) inducing points.
    """
    count, supported = found.num_inducing, events[:, None].sqrt()
    amplitudes = [math.sqrt(rate.prior.variance)] if rate.prior.variance else _SCAN_AMPLITUDES
    log_amplitudes = count.new_tensor(amplitudes).log()
    candidates = [ScoredHyperparameters(*(field[None] for field in found))]
    most = float(supported.max())
    for size in (size for size in (_COARSE, COUNTS[0], *larger_counts(rate)) if size <= most):
        width = rate.prior.num_inducing or max(size, COUNTS[0])
        zero = count.new_zeros(1, 1, 1)
        length, points = zero + math.log(1.2 / size), zero + width
        basis = rate.gp.basis(zero, length, points, width)
        score, occam = (each[:, 0] for each in evidence(rate, model, basis, log_amplitudes))
        shorter = length < found.log_lengthscale - 0.3
        larger = log_amplitudes[:, None, None] > found.log_amplitude + 0.5
        allowed = (size <= supported) & (shorter | larger)
        score = torch.where(allowed, score - _SCAN_MARGIN, -math.inf)
        candidates.append(
            ScoredHyperparameters(
                score, occam, log_amplitudes[:, None, None], length, points.maximum(count)
            )
        )
    return best_of(*candidates)[0]


def propose_basis(
    rate: SigmoidGPRate, q: CurveState, model: QuadraticModel, scan_for: Tensor | None
) -> tuple[Basis, Tensor]:
    """Better hyperparameters for one curve, and the (B,) gain of their Occam factor.

    Args:
        scan_for: (B,) each submodel's number of events, if distant ones are to be tried too.
    """
    basis = q.factors.basis
    count, width = basis.num_inducing, basis.features.shape[-1]
    if larger := larger_counts(rate):
        crowded = (model.precision * basis.residual).sum(-1) > 2 * _RESIDUAL_LIMIT
        steps = count.new_tensor([*larger, larger[-1]])
        following = steps[torch.searchsorted(steps[:-1], count.contiguous(), right=True)]
        count = torch.where(crowded, following, count)
        width = max(width, int(count.max()))
    found, basis, before = climb(rate, model, basis, count, width)
    if scan_for is not None and rate.prior.lengthscale is None:
        found = scan(rate, model, found, scan_for)
        basis = rate.gp.basis(*found[2:], max(width, int(found.num_inducing.max())))
    return basis, (found.occam - before).sum(1)
