"""A damped Gauss-Newton step on the means of all rates of a group at once.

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

from torch_sgphp.inference.newton.blocks import diagonal_blocks, join, project, split
from torch_sgphp.inference.state import Term
from torch_sgphp.nn.factors import Basis, Factors, Moments
from torch_sgphp.nn.linalg import cholesky, identity_like, matvec
from torch_sgphp.nn.rate import SigmoidGPRate
from torch_sgphp.nn.sparse_gp import SMALLEST_SHAPE

# A bound that falls too soon leaves the sigmoid saturated, which is slow to undo. So while the
# damping is above _EARLY, rho gets this multiple of it; later it gets almost none.
_RHO_DAMPING, _EARLY = 3.0, 30.0


class Local(NamedTuple):
    """The objective's data terms near one term, as a function of f at the nodes and of rho."""

    precision: Tensor  # (B, C, G) the augmentation's A
    sensitivity: Tensor  # (B, C, G) d log rate / df
    by_f: Tensor  # (B, C, G) the gradient
    by_rho: Tensor  # (B, C)
    rho_precision: Tensor  # (B, C) curvature in rho that the information leaves out
    f_damping: Tensor  # (B, 1, 1)
    rho_damping: Tensor  # (B, 1)


def localise(rate: SigmoidGPRate, term: Term, damping: Tensor) -> Local:
    """`damping`, (B,), is the cost in nats of moving f by about 1 everywhere."""
    sites, moments, prior = term.sites(rate), term.moments, term.prior
    by_rho = prior.shape + sites.points - (prior.rate + term.exposure.sum(-1)) * moments.bound
    surplus = (moments.event_rate * (term.exposure - term.gradient)).sum(-1)
    return Local(
        precision=sites.precision,
        sensitivity=moments.sensitivity,
        by_f=sites.shift - sites.precision * moments.mean,
        by_rho=by_rho,
        rho_precision=surplus.clamp(min=0) + prior.rate * moments.bound + term.drag,
        f_damping=damping[:, None, None] / rate.axis.nodes,
        rho_damping=_RHO_DAMPING * (damping**2 / (damping + _EARLY))[:, None],
    )


def jacobian(moments: Moments, basis: Basis) -> Tensor:
    """(B, C, G, M + 1) d node values / d(u, rho)."""
    by_u = moments.sensitivity[..., None] * basis.features
    return moments.event_rate[..., None] * pad(by_u, (0, 1), value=1.0)


class Linearised:
    """One term on a basis that may be new. A step is (B, C, M + 1): the change of u, then rho's."""

    def __init__(self, rate: SigmoidGPRate, term: Term, local: Local, basis: Basis) -> None:
        self.gp, self.term, self.local, self.basis = rate.gp, term, local, basis
        self.values = term.moments.event_rate
        self.mean = pad(
            term.factors.mean, (0, basis.features.shape[-1] - term.factors.mean.shape[-1])
        )
        # Under new hyperparameters the same u is another f.
        self.drift = matvec(basis.features, self.mean) - term.moments.mean
        self.jacobian = jacobian(term.moments, basis)

    def gradient(self) -> Tensor:
        local = self.local
        by_u = matvec(self.basis.features.mT, local.by_f - local.f_damping * self.drift)
        return torch.cat([by_u - self.mean, local.by_rho[..., None]], -1)

    def stiffness(self) -> Tensor:
        """(B, C, M + 1, M + 1) the curvature of the priors and of the damping."""
        local, features = self.local, self.basis.features
        block = local.f_damping[..., None] * (features.mT @ features)
        block = pad(block + identity_like(block), (0, 1, 0, 1))
        block[..., -1, -1] = local.rho_precision + local.rho_damping
        return block

    def f_change(self, step: Tensor) -> Tensor:
        return self.drift + matvec(self.basis.features, step[..., :-1])

    def foresee(self, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """What a step does.

        Returns:
            (B,) the quadratic model's gain, but for its information term;
            (B, C, G) the first-order change of the node values, which the step aims at;
            (B, C, G) by how much it would miss that aim, faded out where the aim is out of reach.
        """
        local, moments = self.local, self.term.moments
        change, rho = self.f_change(step), step[..., -1]
        old, new = self.term.factors.mean, self.mean + step[..., :-1]
        gain = (
            (local.by_f * change).sum(-1)
            + rho * (local.by_rho - local.rho_precision * rho / 2)
            + (old.square().sum(-1) - new.square().sum(-1)) / 2
        )
        both = torch.stack([moments.mean, moments.mean + change])
        before, after = self.gp.polya_gamma(both, moments.variance).log_sigmoid
        aim = local.sensitivity * change + rho[..., None]
        miss = ((rho[..., None] + after - before).expm1() - aim) * (1 - aim.abs()).clamp(min=0)
        return gain.sum(1), self.values * aim, self.values * miss

    def factors(self, step: Tensor, *, point: bool) -> Factors:
        """The factors after a step, with the closed-form covariance at the new means."""
        term, old, gp = self.term, self.term.factors, self.gp
        total = term.prior.rate + term.exposure.sum(-1)
        geometric = old.shape if point else old.shape.digamma().exp()
        log_bound = (geometric / old.rate).log() + step[..., -1]
        # shape - exp(digamma(shape)) is all but constant, which inverts the digamma well enough.
        shape = (log_bound.exp() * total + (old.shape - geometric)).clamp(min=SMALLEST_SHAPE)
        f = term.moments.mean + self.f_change(step)
        augmented = gp.polya_gamma(f, term.moments.variance)
        counts = term.gradient * (log_bound[..., None] + augmented.log_sigmoid).exp()
        latent = gp.quadrature.rate(log_bound, f, augmented)
        precision = gp.quadrature(latent, augmented.omega, counts, term.exposure).precision
        root = gp.root(self.basis, precision)
        return Factors(self.basis, self.mean + step[..., :-1], root, shape, total)


def newton_step(
    lines: Sequence[Linearised], curvature: Tensor, *, point: bool
) -> tuple[list[Factors], Tensor]:
    """The factors that maximise the damped quadratic model, and the (B,) gain that it expects.

    Args:
        curvature: (B, nodes, nodes) the information about the node values.
    """
    jacobians = [line.jacobian for line in lines]
    pulled = project(jacobians, curvature)
    system = project(jacobians, pulled.mT)
    blocks = diagonal_blocks(system, [(j.shape[1], j.shape[3]) for j in jacobians])
    for block, line in zip(blocks, lines, strict=True):
        block.add_(line.stiffness())
    factor = cholesky(system)

    def solve(vector: Tensor) -> Tensor:
        return torch.cholesky_solve(vector[..., None], factor)[..., 0]

    drift = join([line.values * line.local.sensitivity * line.drift for line in lines])
    step = solve(join([line.gradient() for line in lines]) - matvec(pulled, drift))
    foreseen = (line.foresee(s) for line, s in zip(lines, split(step, jacobians), strict=True))
    gains, aims, misses = zip(*foreseen, strict=True)
    aim = join(aims)
    gain = sum(gains) - (aim * matvec(curvature, aim)).sum(1) / 2
    # The rates are curved in u and rho, and the data notices: bend the step back to its aim.
    steps = split(step - solve(matvec(pulled, join(misses))), jacobians)
    return [line.factors(s, point=point) for line, s in zip(lines, steps, strict=True)], gain
