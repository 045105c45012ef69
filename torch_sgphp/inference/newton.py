"""A damped Newton step on the means of all rates of a group at once.

The closed-form updates crawl where the augmentation is much stiffer than the likelihood: between
baseline and trigger, and wherever a rate lies far below its bound. This step uses the curvature
of the unaugmented likelihood instead. It has the same fixed points, and its variances still come
from the closed form. Its variables, for each rate, are the whitened mean u and rho = E log bound.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.inference.state import Term, per_group
from torch_sgphp.nn.factors import Basis, Factors
from torch_sgphp.nn.linalg import cholesky, identity_like, matvec
from torch_sgphp.nn.rate import SigmoidGPRate
from torch_sgphp.nn.sparse_gp import SMALLEST_SHAPE

import os

VAR = os.environ.get("VAR", "")


class Local(NamedTuple):
    """The objective's data terms near one term, as a function of f at the nodes and of rho."""

    precision: Tensor  # (B, C, G) the augmentation's A
    sensitivity: Tensor  # (B, C, G) d log rate / df
    by_f: Tensor  # (B, C, G) the gradient
    by_rho: Tensor  # (B, C)
    surplus: Tensor  # (B, C, G) expected less claimed events
    rho_precision: Tensor  # (B, C) the curvature that the bound's prior adds


def localise(rate: SigmoidGPRate, term: Term) -> Local:
    sites, moments, prior = term.sites(rate), term.moments, term.prior
    total = prior.rate + term.exposure.sum(-1)
    return Local(
        precision=sites.precision,
        sensitivity=0.5 - moments.omega * moments.mean,
        by_f=sites.shift - sites.precision * moments.mean,
        by_rho=prior.shape + sites.points - total * moments.bound,
        surplus=term.exposure * moments.cost - term.counts,
        rho_precision=prior.rate * moments.bound,
    )


def log_jacobian(local: Local, basis: Basis) -> Tensor:
    """(B, C, G, M + 1) d log rate / d(u, rho)."""
    return pad(local.sensitivity[..., None] * basis.features, (0, 1), value=1.0)


def project(jacobians: Sequence[Tensor], matrix: Tensor) -> Tensor:
    """J^T matrix, for a block-diagonal J: (B, nodes, n) gives (B, P, n)."""
    blocks = matrix.split([j.shape[1] * j.shape[2] for j in jacobians], 1)
    products = [
        (j.mT @ block.unflatten(1, j.shape[1:3])).flatten(1, 2)
        for j, block in zip(jacobians, blocks, strict=True)
    ]
    return torch.cat(products, 1)


def add_blocks(system: Tensor, blocks: Sequence[Tensor]) -> Tensor:
    """Add (B, C, p, p) blocks along the diagonal of (B, P, P), in place."""
    first = 0
    for block in blocks:
        count, size = block.shape[1:3]
        part = slice(first, first := first + count * size)
        square = system[:, part, part].unflatten(2, (count, size)).unflatten(1, (count, size))
        square.diagonal(dim1=1, dim2=3).add_(block.movedim(1, -1))
    return system


def join(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat([part.flatten(1) for part in parts], 1)


def newton_step(
    rates: Sequence[SigmoidGPRate],
    terms: Sequence[Term],
    locals_: Sequence[Local],
    bases: Sequence[Basis],
    curvature: Tensor,
    damping: Tensor,
    *,
    point: bool,
) -> list[Factors]:
    """The factors, on new `bases`, that maximise a quadratic model of the objective.

    Args:
        curvature: (B, nodes, nodes) the information about the node values.
        damping: (B,) the cost, in nats, of moving f or rho by about 1.
    """
    jacobians, blocks, extras, gradients, offsets = [], [], [], [], []
    for term, local, basis in zip(terms, locals_, bases, strict=True):
        features, rate = basis.features, term.moments.event_rate
        mean = pad(term.factors.mean, (0, features.shape[-1] - term.factors.mean.shape[-1]))
        # Under new hyperparameters the same u is another f.
        drift = matvec(features, mean) - term.moments.mean
        stiffness = per_group(damping, rate) / rate.shape[-1]
        log_j = log_jacobian(local, basis)
        padded = pad(features, (0, 1))
        diagonal = torch.cat(
            [torch.ones_like(mean), (local.rho_precision + damping[:, None])[..., None]], -1
        )
        blocks.append(stiffness[..., None] * (padded.mT @ padded) + torch.diag_embed(diagonal))
        bend = local.surplus * local.sensitivity * (1 - local.sensitivity)
        extras.append(
            log_j.mT @ (local.surplus[..., None] * log_j) - padded.mT @ (bend[..., None] * padded)
        )
        blocks[-1][..., -1, -1] += 0
        by_u = matvec(features.mT, local.by_f - stiffness * drift) - mean
        gradients.append(torch.cat([by_u, local.by_rho[..., None]], -1))
        jacobians.append(rate[..., None] * log_j)
        offsets.append((mean, drift, rate * local.sensitivity * drift))
    pulled = project(jacobians, curvature)
    system = add_blocks(project(jacobians, pulled.mT), blocks)
    floor = [
        torch.diag_embed(pad(l.surplus.sum(-1, keepdim=True).clamp(min=0), (b.shape[-1] - 1, 0)))
        for l, b in zip(locals_, blocks)
    ]
    factor = cholesky(add_blocks(system.clone(), floor))
    gradient = join(gradients) - matvec(pulled, join([o[2] for o in offsets]))
    if "x" in VAR:
        exact = cholesky(add_blocks(system, extras))
        factor = torch.where(exact.isnan(), factor, exact)
    step = torch.cholesky_solve(gradient[..., None], factor)[..., 0]

    def unpack(step: Tensor) -> list[Tensor]:
        parts = step.split([j.shape[1] * j.shape[3] for j in jacobians], 1)
        return [p.unflatten(1, (j.shape[1], -1)) for p, j in zip(parts, jacobians, strict=True)]

    def moved(step: Tensor):
        for rate, term, local, basis, offset, part in zip(
            rates, terms, locals_, bases, offsets, unpack(step)
        ):
            mean = offset[0] + part[..., :-1]
            f = matvec(basis.features, mean)
            yield mean, part[..., -1], f, rate.gp.polya_gamma(f, term.moments.variance)

    if "n" not in VAR:
        errors = []
        for (mean, rho, f, aug), rate, term, local in zip(moved(step), rates, terms, locals_):
            old = rate.gp.polya_gamma(term.moments.mean, term.moments.variance)
            actual = (rho[..., None] + aug.log_sigmoid - old.log_sigmoid).expm1()
            linear = rho[..., None] + local.sensitivity * (f - term.moments.mean)
            errors.append(term.moments.event_rate * (actual - linear))
        step = step - torch.cholesky_solve(matvec(pulled, join(errors))[..., None], factor)[..., 0]
    result = []
    for (mean, rho, f, aug), rate, term, basis in zip(moved(step), rates, terms, bases):
        old = term.factors
        total = term.prior.rate + term.exposure.sum(-1)
        geometric = old.shape if point else old.shape.digamma().exp()
        shape = geometric * rho.exp() * total / old.rate + (old.shape - geometric)
        log_bound = (geometric / old.rate).log() + rho
        counts = term.gradient * (log_bound[..., None] + aug.log_sigmoid).exp()
        sites = rate.gp.quadrature(
            rate.gp.quadrature.rate(log_bound, f, aug), aug.omega, counts, term.exposure
        )
        root = rate.gp.root(basis, sites.precision)
        result.append(Factors(basis, mean, root, shape.clamp(min=SMALLEST_SHAPE), total))
    return result
