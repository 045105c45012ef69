"""Gibbs sampling, started from a mean-field fit."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.inference.gibbs.chains import Chains, times
from torch_sgphp.inference.gibbs.diagnostics import diagnose
from torch_sgphp.inference.laplace.publishing import to_mean_one
from torch_sgphp.inference.passes.plan import Plan, pass_dtype
from torch_sgphp.inference.passes.reader import Passes
from torch_sgphp.inference.run import Run
from torch_sgphp.inference.variational.fitter import Fitter
from torch_sgphp.inference.variational.hyperparameters import larger_counts
from torch_sgphp.nn.curves.rate import SigmoidGPRate
from torch_sgphp.nn.gp.factors import Factors
from torch_sgphp.nn.gp.linalg import cholesky, identity_like, matvec

_ACCEPTANCE = 0.8
_TRUST = 10.0  # for how many draws a guess at the covariance counts
_MIXED = 1.05  # the largest R-hat that counts as converged


class Mixing(NamedTuple):
    """The worst case over the integral of each rate and over its values at nine points."""

    r_hat: float
    effective_sample_size: float

    @property
    def warnings(self) -> list[str]:
        if self.r_hat <= _MIXED:
            return []
        return [f"the chains have not mixed (R-hat {self.r_hat:.2f}): raise warmup and draws"]


@torch.no_grad()
def sample(run: Run, *, seed: int = 0, after_sweep: Callable[[], object] | None = None) -> Mixing:
    """Replace the posterior of a finished fit's model by draws from the exact one."""
    (fitter,) = run.fitters
    options, chains = fitter.options, start(fitter, seed)
    warmup, root = options.warmup, chains.root
    position = chains.start + times(chains.normal(chains.start.shape), root.mT) / 2
    log_size = root.new_full((len(root),), -2.0)
    seen, kept, hyperparameters = [], [], []
    for sweep in range(warmup + options.draws):
        position, gradient, chance = chains.leap(chains.sweep(position), root, log_size.exp())
        if sweep < warmup:
            log_size += (chance.mean(0) - _ACCEPTANCE) * (0.5 if sweep < 0.85 * warmup else 0.15)
            seen.append(torch.stack([position, gradient]))
            if sweep + 1 in (warmup * tenths // 10 for tenths in (1, 2, 4, 7)):
                root = _learn_root(chains.root, *torch.cat(seen[len(seen) // 4 :], 1))
        else:
            points = chains.points(position)
            values = [point.values for point in points]
            kept.append(list(map(torch.mul, values, to_mean_one(chains.passes.layout, values))))
            pairs = zip(chains.curves, points, strict=True)
            hyperparameters.append([curve.hyperparameters(p.coordinates) for curve, p in pairs])
        if after_sweep is not None:
            after_sweep()
    watched = []
    for index, rate in enumerate(fitter.objective.curves):
        means = torch.stack([each[index] for each in hyperparameters]).mean((0, 2))
        _move_hyperparameters(rate, *means.view(2, *rate.batch_shape))
        draws = torch.stack([each[index] for each in kept]).flatten(2, 3)
        rate.assign_samples(draws.view(-1, *rate.values.shape) * rate.values.any(-1, keepdim=True))
        draws = draws[:, :, (fitter.places[index] >= 0).flatten()]
        some = draws[..., :: max(1, (rate.axis.nodes - 1) // 8)]
        watched += [rate.axis.total(draws), some.flatten(2)]
    run.deliver()
    r_hat, size = diagnose(torch.cat(watched, 2))
    return Mixing(float(r_hat.max()), float(size.min()))


def start(fitter: Fitter, seed: int) -> Chains:
    """Chains at the fit's best state."""
    options, plan = fitter.options, fitter.passes.plan
    if options.precision == "auto":  # Monte Carlo error dwarfs rounding error
        options = dataclasses.replace(options, precision="float32")
    data, dtype = plan.data, pass_dtype(fitter.model, plan.data, options, plan.device)
    place = plan.place._replace(dtype=dtype, room=plan.budget)
    plan = Plan(fitter.model, data, options, plan.layout, place)
    needed = 3 * options.chains * data.num_events * plan.row_bytes
    if needed > plan.budget:
        raise ValueError(
            f'inference="gibbs" cannot stream: {options.chains} chains need {needed:.2g} bytes, '
            f"over memory_budget={plan.budget:.2g}; raise it, or run fewer chains"
        )
    passes = Passes(plan, fitter.model.device)
    return Chains(fitter.objective, fitter.best, passes, options.chains, seed)


def _learn_root(root: Tensor, positions: Tensor, gradients: Tensor) -> Tensor:
    """Correct a (B, P, P) root of the covariance by (n, B, P) warm-up positions and gradients.

    The result S solves S cov(gradients) S = cov(positions). Along Gaussian directions the noise of
    the two cancels, so that a few draws suffice, and unexplored ones keep the guess.
    """
    positions, gradients = ((x - x.mean(0)).transpose(0, 1) for x in (positions, gradients))
    whitened = torch.linalg.solve_triangular(root, positions.mT, upper=True)
    slopes, guess = (gradients @ root).mT, _TRUST * identity_like(root)
    spread = cholesky(whitened @ whitened.mT + guess)
    values, vectors = torch.linalg.eigh(spread.mT @ (slopes @ slopes.mT + guess) @ spread)
    return root @ spread @ vectors * values[:, None].clamp(min=_TRUST**2) ** -0.25


def _move_hyperparameters(rate: SigmoidGPRate, variance: Tensor, lengthscale: Tensor) -> None:
    """Store these (*batch_shape) ones, and rewrite q(u) so that the mean-field band stays put."""
    old = rate.factors()
    count = old.basis.num_inducing.clamp(min=max(larger_counts(rate), default=1))
    width = max(int(count.max()), old.mean.shape[-1])
    basis = rate.gp.basis(variance.log() / 2, lengthscale.log(), count, width)
    change = torch.linalg.pinv(basis.features, rtol=1e-6) @ old.basis.features
    root = pad(change @ old.root, (0, width - old.mean.shape[-1]))
    root = torch.linalg.qr(root.mT).R.mT
    factors = Factors(basis, matvec(change, old.mean), root, old.shape, old.rate)
    rate.assign(factors, values=rate.values, loadings=rate.loadings)
