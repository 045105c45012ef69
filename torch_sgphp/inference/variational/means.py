"""A damped Newton step on the means of all curves of a submodel at once.

The closed-form updates are slow where the augmentation overstates the curvature: between baseline
and trigger, and wherever a rate lies far below its bound. This step uses the curvature of the
unaugmented likelihood instead. It has the same fixed points, and its variances still come
from the closed form. Its variables, for each curve, are the whitened mean u and rho = E log bound,
and the slope of its trend if it has one.

The system is Gauss-Newton's, J^T H J, plus the curvature of the sigmoid times each node's *misfit*:
the events that it expects, less those that it gets. That matters at a spike that no curve follows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.inference.variational.hyperprior import trend_precision
from torch_sgphp.inference.variational.state import CurveState
from torch_sgphp.nn.curves.rate import SigmoidGPRate
from torch_sgphp.nn.gp.blocks import diagonal_blocks, join, project, split
from torch_sgphp.nn.gp.factors import Basis, Factors, Moments
from torch_sgphp.nn.gp.linalg import cholesky, identity_like, matvec
from torch_sgphp.nn.gp.sparse_gp import SMALLEST_SHAPE

# A bound that falls too soon leaves the sigmoid saturated, which is slow to undo. So while the
# damping is above _EARLY, rho gets this multiple of it; later it gets almost none.
_RHO_DAMPING, _EARLY = 3.0, 30.0


class MisfitCurvature(NamedTuple):
    """The misfit's cost at each node, by_f df^2 / 2 + by_both df drho. Each is (B, C, G)."""

    by_f: Tensor
    by_both: Tensor


class DataTerms(NamedTuple):
    """The objective's data terms near one curve, as a function of f at the nodes and of rho."""

    precision: Tensor  # (B, C, G) the augmentation's A
    sensitivity: Tensor  # (B, C, G) d log rate / df
    by_f: Tensor  # (B, C, G) the gradient
    by_rho: Tensor  # (B, C)
    misfit: Tensor  # (B, C, G) the events that each node expects, less those that it gets
    rho_precision: Tensor  # (B, C) curvature in rho that the information leaves out
    f_damping: Tensor  # (B, 1, 1)
    rho_damping: Tensor  # (B, 1)

    def misfit_curvature(self) -> MisfitCurvature:
        by_both = self.misfit * self.sensitivity
        return MisfitCurvature(by_both * (2 * self.sensitivity - 1), by_both)


def data_terms(rate: SigmoidGPRate, q: CurveState, damping: Tensor) -> DataTerms:
    """Expand the data terms at `q`. The (B,) `damping` is the penalty for moving f by about 1."""
    sites, moments, prior = q.sites(rate), q.moments, q.prior
    by_rho = prior.shape + sites.points - (prior.rate + q.exposure.sum(-1)) * moments.bound
    misfit = moments.event_rate * (q.exposure - q.gradient)
    surplus = misfit.sum(-1)
    return DataTerms(
        precision=sites.precision,
        sensitivity=moments.sensitivity,
        by_f=sites.shift - sites.precision * moments.mean,
        by_rho=by_rho,
        misfit=misfit,
        rho_precision=surplus.clamp(min=0) + prior.rate * moments.bound + q.ridge_curvature,
        f_damping=damping[:, None, None] / rate.axis.nodes,
        rho_damping=_RHO_DAMPING * (damping**2 / (damping + _EARLY))[:, None],
    )


def jacobian(rate: SigmoidGPRate, moments: Moments, basis: Basis) -> Tensor:
    """(B, C, G, P) d node values / d(u, rho) or, with a trend, d(u, rho, slope)."""
    logs = pad(moments.sensitivity[..., None] * basis.features, (0, 1), value=1.0)
    if (trend := rate.trend_basis()) is not None:
        logs = torch.cat([logs, trend.expand_as(moments.mean)[..., None]], -1)
    return moments.event_rate[..., None] * logs


class Linearised:
    """One curve on a basis that may be new. A step is (B, C, P): the change of u, then rho's."""

    def __init__(self, rate: SigmoidGPRate, q: CurveState, local: DataTerms, basis: Basis) -> None:
        self.gp, self.q, self.local, self.basis = rate.gp, q, local, basis
        self.values = q.moments.event_rate
        self.mean = pad(q.factors.mean, (0, basis.features.shape[-1] - q.factors.mean.shape[-1]))
        # Under new hyperparameters the same u is another f.
        self.drift = matvec(basis.features, self.mean) - q.moments.mean
        self.jacobian = jacobian(rate, q.moments, basis)
        self.size = basis.features.shape[-1]

    def gradient(self) -> Tensor:
        local = self.local
        by_u = matvec(self.basis.features.mT, local.by_f - local.f_damping * self.drift)
        return torch.cat([by_u - self.mean, local.by_rho[..., None]], -1)

    def prior_curvature(self) -> Tensor:
        """(B, C, P, P) the curvature of the priors and of the damping."""
        local, features = self.local, self.basis.features
        block = local.f_damping[..., None] * (features.mT @ features)
        block = pad(block + identity_like(block), (0, 1, 0, 1))
        block[..., -1, -1] = local.rho_precision + local.rho_damping
        return block

    def misfit_curvature(self, signed: Tensor) -> MisfitCurvature:
        """The misfit's curvature; only its positive part where the (B,) mask `signed` is false."""
        (by_f, by_both), signed = self.local.misfit_curvature(), signed[:, None, None]
        return MisfitCurvature(by_f.where(signed, by_f.clamp(min=0)), by_both * signed)

    def misfit_system(self, misfit: MisfitCurvature) -> tuple[Tensor, Tensor]:
        """What that adds to the (B, C, P, P) system, and to the (B, C, P) gradient."""
        size, features = self.size, self.basis.features
        rest = self.jacobian.shape[-1] - size
        both = torch.cat([misfit.by_f[..., None] * features, misfit.by_both[..., None]], -1)
        block = pad(features.mT @ both, (0, rest - 1, 0, rest))
        block[..., size, :size] = block[..., :size, size]
        return block, -pad(matvec(both.mT, self.drift), (0, rest - 1))

    def f_change(self, step: Tensor) -> Tensor:
        return self.drift + matvec(self.basis.features, step[..., : self.size])

    def log_change(self, step: Tensor) -> Tensor:
        """(B, C, 1 or G) what a step adds to the log of the node values, apart from f."""
        return step[..., self.size, None]

    def predict(self, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Predict the effect of a step.

        Returns:
            (B,) the quadratic model's gain, but for its information term;
            (B, C, G) the first-order change of the node values;
            (B, C, G) the remainder of their true change, faded out where the step is large.
        """
        local, moments = self.local, self.q.moments
        change, rho = self.f_change(step), step[..., self.size]
        old, new = self.q.factors.mean, self.mean + step[..., : self.size]
        gain = (
            (local.by_f * change).sum(-1)
            + rho * (local.by_rho - local.rho_precision * rho / 2)
            + (old.square().sum(-1) - new.square().sum(-1)) / 2
        )
        both = torch.stack([moments.mean, moments.mean + change])
        before, after = self.gp.polya_gamma(both, moments.variance).log_sigmoid
        linear = local.sensitivity * change + (shift := self.log_change(step))
        remainder = ((shift + after - before).expm1() - linear) * (1 - linear.abs()).clamp(min=0)
        return gain.sum(1), self.values * linear, self.values * remainder

    def moved(self, step: Tensor, *, point: bool) -> CurveState:
        """The curve after a step, with the closed-form covariance at the new means."""
        q, old, gp = self.q, self.q.factors, self.gp
        total = q.prior.rate + q.exposure.sum(-1)
        geometric = old.shape if point else old.shape.digamma().exp()
        log_bound = (geometric / old.rate).log() + step[..., self.size]
        # shape - exp(digamma(shape)) is all but constant, which inverts the digamma well enough.
        shape = (log_bound.exp() * total + (old.shape - geometric)).clamp(min=SMALLEST_SHAPE)
        f = q.moments.mean + self.f_change(step)
        augmented = gp.polya_gamma(f, q.moments.variance)
        counts = q.gradient * (log_bound[..., None] + augmented.log_sigmoid).exp()
        latent = gp.quadrature.rate(log_bound, f, augmented)
        precision = gp.quadrature(latent, augmented.omega, counts, q.exposure).precision
        root = gp.root(self.basis, precision)
        factors = Factors(self.basis, self.mean + step[..., : self.size], root, shape, total)
        return q._replace(factors=factors, moments=gp.moments(factors, point=point))


class LinearisedWithTrend(Linearised):
    """A step has one more entry: the change of the trend's slope."""

    def __init__(self, rate: SigmoidGPRate, q: CurveState, local: DataTerms, basis: Basis) -> None:
        super().__init__(rate, q, local, basis)
        self.trend_basis: Tensor = rate.trend_basis()  # type: ignore[assignment]
        self.precision = trend_precision(q.trend)
        surplus = q.counts - q.exposure * q.moments.integrand
        self.by_slope = surplus @ self.trend_basis - self.precision * q.trend.slope

    def gradient(self) -> Tensor:
        return torch.cat([super().gradient(), self.by_slope[..., None]], -1)

    def prior_curvature(self) -> Tensor:
        block = pad(super().prior_curvature(), (0, 1, 0, 1))
        block[..., -1, -1] = self.precision + self.local.f_damping[..., 0]
        return block

    def log_change(self, step: Tensor) -> Tensor:
        return super().log_change(step) + step[..., -1:] * self.trend_basis

    def predict(self, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        gain, linear, remainder = super().predict(step)
        change = step[..., -1]
        own = change * (self.by_slope - self.precision * change / 2)
        return gain + own.sum(1), linear, remainder

    def moved(self, step: Tensor, *, point: bool) -> CurveState:
        trend = self.q.trend._replace(slope=self.q.trend.slope + step[..., -1])
        return super().moved(step, point=point)._replace(trend=trend)


def linearise(rate: SigmoidGPRate, q: CurveState, local: DataTerms, basis: Basis) -> Linearised:
    kind = Linearised if rate.trend_basis() is None else LinearisedWithTrend
    return kind(rate, q, local, basis)


def newton_step(
    parts: Sequence[Linearised],
    curvature: Tensor,
    products: list[list[int]],
    *,
    point: bool,
    node_gradient: Tensor | None = None,
    exact: bool = False,
) -> tuple[list[CurveState], Tensor]:
    """The curves that maximise the damped quadratic model, and the (B,) gain that it expects.

    Args:
        curvature: (B, nodes, nodes) the information about the node values.
        products: as in `Layout.products`.
        node_gradient: (B, nodes) a further gradient by the node values.
        exact: take in the misfit, which misleads while the curves are far from the data.
    """
    jacobians = [part.jacobian for part in parts]
    coupled = project(jacobians, curvature)
    system = project(jacobians, coupled.mT)
    blocks = diagonal_blocks(system, [(j.shape[1], j.shape[3]) for j in jacobians])
    for block, part in zip(blocks, parts, strict=True):
        block.add_(part.prior_curvature())
    misfits: list[MisfitCurvature] = []
    gradient = join([part.gradient() for part in parts])
    if exact:
        factor, misfits, extra = _with_misfit(system, parts)
        gradient = gradient + extra
    else:
        factor = cholesky(system)

    def solve(vector: Tensor) -> Tensor:
        return torch.cholesky_solve(vector[..., None], factor)[..., 0]

    drift = join([part.values * part.local.sensitivity * part.drift for part in parts])
    gradient = gradient - matvec(coupled, drift)
    if node_gradient is not None:
        gradient = gradient + project(jacobians, node_gradient[..., None])[..., 0]
    step = solve(gradient)
    predicted = (part.predict(s) for part, s in zip(parts, split(step, jacobians), strict=True))
    gains, linears, remainders = zip(*predicted, strict=True)
    linear = join(linears)
    gain = sum(gains) - (linear * matvec(curvature, linear)).sum(1) / 2
    for part, misfit, own in zip(parts, misfits, split(step, jacobians), strict=False):
        change = part.f_change(own)
        cost = change * (misfit.by_f * change / 2 + misfit.by_both * own[..., part.size, None])
        gain = gain - cost.sum((1, 2))
    if node_gradient is not None:
        gain = gain + (linear * node_gradient).sum(1)
    # The rates are not linear in u and rho: apply a second-order correction.
    remainders = _with_cross_terms(parts, products, linears, remainders)
    steps = split(step - solve(matvec(coupled, join(remainders))), jacobians)
    return [part.moved(s, point=point) for part, s in zip(parts, steps, strict=True)], gain


def _with_misfit(
    system: Tensor, parts: Sequence[Linearised]
) -> tuple[Tensor, list[MisfitCurvature], Tensor]:
    """The Cholesky factor of the exact system, what went into it, and its (B, P) extra gradient.

    A submodel whose exact system is not positive definite keeps only the positive part.
    """

    def attempt(signed: Tensor) -> tuple[Tensor, list[MisfitCurvature], Tensor]:
        misfits, whole = [part.misfit_curvature(signed) for part in parts], system.clone()
        blocks, gradients = zip(*map(Linearised.misfit_system, parts, misfits), strict=True)
        views = diagonal_blocks(whole, [block.shape[1:3] for block in blocks])
        for view, block in zip(views, blocks, strict=True):
            view.add_(block)
        return cholesky(whole), misfits, join(gradients)

    found = attempt(torch.ones_like(system[:, 0, 0], dtype=torch.bool))
    definite = found[0][:, 0, 0].isfinite()
    return found if definite.all() else attempt(definite)


def _with_cross_terms(
    parts: Sequence[Linearised],
    products: list[list[int]],
    linears: Sequence[Tensor],
    remainders: Sequence[Tensor],
) -> tuple[Tensor, ...]:
    """Add to the remainders the cross term ab, of two factors that change by shares a and b.

    For each curve, the other's share is taken as its mean over the events.
    """
    found = list(remainders)
    for product in (product for product in products if len(product) > 1):
        means = []
        for index in product:
            q = parts[index].q
            events = q.counts.sum((1, 2), keepdim=True).clamp(min=1e-30)
            means.append((linears[index] * q.gradient).sum((1, 2), keepdim=True) / events)
        for index, mean in zip(product, means, strict=True):
            others = sum(means) - mean
            own = linears[index] - parts[index].values * mean / 2
            found[index] = found[index] + own * others * (1 - others.abs()).clamp(min=0)
    return tuple(found)
