"""Gibbs sampling, started from a mean-field fit and at its hyperparameters."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sgphp.inference.fitter import Fitter
from torch_sgphp.inference.newton.blocks import project
from torch_sgphp.inference.newton.means import jacobian
from torch_sgphp.inference.passes.plan import Plan, Prepared
from torch_sgphp.inference.posterior.chains import Chains
from torch_sgphp.inference.posterior.diagnostics import diagnose
from torch_sgphp.inference.posterior.publishing import to_mean_one
from torch_sgphp.inference.state import State
from torch_sgphp.nn.linalg import cholesky, inverse_root, matvec

_ACCEPTANCE = 0.8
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
def sample(
    fitter: Fitter, *, seed: int = 0, after_sweep: Callable[[], object] | None = None
) -> Mixing:
    """Replace the posterior of a finished fit's model by draws from the exact one."""
    options = fitter.options
    state, pieces, root = start(fitter)
    chains = Chains(fitter.objective, state, pieces, options.chains, seed)
    count, warmup = options.chains, options.warmup
    noise = chains.draw(chains.random.standard_normal, size=chains.start.shape)
    position = chains.start + matvec(root.repeat(count, 1, 1), noise) / 2
    log_size = torch.full_like(state.objective, -2.0)
    seen, kept = [], []
    for sweep in range(warmup + options.draws):
        position, chance = chains.leap(
            chains.sweep(position), root.repeat(count, 1, 1), log_size.exp().repeat(count)
        )
        if sweep < warmup:
            gap = chance.view(count, -1).mean(0) - _ACCEPTANCE
            log_size += gap * (0.5 if sweep < 0.8 * warmup else 0.15)
            seen.append(position.view(count, len(root), -1))
            if sweep + 1 in (warmup * 3 // 10, warmup * 6 // 10):
                root = _learn_root(root, torch.cat(seen[len(seen) // 3 :]))
        else:
            values = [values for _, values in chains.curves(position)]
            kept.append(list(map(torch.mul, values, to_mean_one(chains.layout, values))))
        if after_sweep is not None:
            after_sweep()
    watched = []
    for rate, drawn in zip(chains.rates, zip(*kept, strict=True), strict=True):
        draws = torch.stack(drawn).view(options.draws, count, -1, rate.axis.nodes)
        rate.assign_samples(draws.view(-1, *rate.values.shape))
        some = draws[..., :: max(1, (rate.axis.nodes - 1) // 8)]
        watched += [rate.axis.total(draws), some.flatten(2)]
    r_hat, size = diagnose(torch.cat(watched, 2))
    return Mixing(float(r_hat.max()), float(size.min()))


def start(fitter: Fitter) -> tuple[State, list[Prepared], Tensor]:
    """The fit's state, its pieces, and a root of the Laplace covariance."""
    objective, options, data = fitter.objective, fitter.options, fitter.plan.data
    if options.precision == "auto":  # Monte Carlo error dwarfs rounding error
        options = dataclasses.replace(options, precision="float32")
    plan = Plan(fitter.model, data, options)
    needed = 3 * options.chains * data.num_events * plan.row_bytes
    if needed > plan.budget:
        raise ValueError(
            f'inference="gibbs" cannot stream: {options.chains} chains need {needed:.2g} bytes, '
            f"over memory_budget={plan.budget:.2g}; raise it, or run fewer chains"
        )
    pieces = [piece.prepare() for piece in plan.pieces()]
    state, information = objective.measure(fitter.best, pieces)
    pairs = zip(objective.curves, state.terms, strict=True)
    jacobians = [jacobian(curve, term.moments, term.factors.basis) for curve, term in pairs]
    system = project(jacobians, project(jacobians, information).mT)
    system.diagonal(dim1=1, dim2=2).add_(1)
    return state, pieces, inverse_root(system)


def _learn_root(root: Tensor, positions: Tensor) -> Tensor:
    """Blend the covariance of (n, B, P) warm-up positions into the guess."""
    centred = (positions - positions.mean(0)).transpose(0, 1)
    count, weight = len(positions), root.shape[-1] / 4
    return cholesky((centred.mT @ centred + weight * root @ root.mT) / (count + weight))
