"""Gibbs sampling, started from a mean-field fit and at its hyperparameters."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.newton.blocks import project
from torch_sgphp.inference.newton.means import jacobian
from torch_sgphp.inference.objective import Objective
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.passes.plan import Plan
from torch_sgphp.inference.posterior.chains import Chains
from torch_sgphp.inference.posterior.diagnostics import diagnose
from torch_sgphp.inference.state import State
from torch_sgphp.nn.design import Design
from torch_sgphp.nn.linalg import cholesky, inverse_root, matvec
from torch_sgphp.nn.model import SGPHP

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
    model: SGPHP,
    data: EventSequences,
    *,
    seed: int = 0,
    options: Options | None = None,
    after_sweep: Callable[[], object] | None = None,
) -> Mixing:
    """Replace the posterior of a model that was fitted to `data` by draws from the exact one."""
    options = options or Options()
    if options.precision == "auto":  # Monte Carlo error dwarfs rounding error
        options = dataclasses.replace(options, precision="float32")
    state, designs, root = start(model, data, options)
    chains = Chains(model, state, designs, options.chains, seed)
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
            kept.append([values for _, values in chains.curves(position)])
        if after_sweep is not None:
            after_sweep()
    watched = []
    for rate, values in zip(chains.rates, zip(*kept, strict=True), strict=True):
        draws = torch.stack(values).view(options.draws, count, -1, rate.axis.nodes)
        rate.assign_samples(draws.view(-1, *rate.values.shape))
        some = draws[..., :: max(1, (rate.axis.nodes - 1) // 8)]
        watched += [rate.axis.total(draws), some.flatten(2)]
    r_hat, size = diagnose(torch.cat(watched, 2))
    return Mixing(float(r_hat.max()), float(size.min()))


def start(
    model: SGPHP, data: EventSequences, options: Options
) -> tuple[State, list[Design], Tensor]:
    """The model's state on the data, its W, and a root of the Laplace covariance."""
    plan, objective = Plan(model, data, options), Objective(model)
    needed = 3 * options.chains * data.num_events * plan.row_bytes
    if needed > plan.budget:
        raise ValueError(
            f'inference="gibbs" cannot stream: {options.chains} chains need {needed:.2g} bytes, '
            f"over memory_budget={plan.budget:.2g}; raise it, or run fewer chains"
        )
    state = objective.first_state(plan)
    factors = [
        rate.factors(term.factors.shape.shape)
        for rate, term in zip(objective.rates, state.terms, strict=True)
    ]
    pieces = [batch.prepare() for batch in plan.batches()]
    state, information = objective.measure(objective.moved(state, factors), pieces)
    jacobians = [jacobian(term.moments, term.factors.basis) for term in state.terms]
    system = project(jacobians, project(jacobians, information).mT)
    system.diagonal(dim1=1, dim2=2).add_(1)
    return state, [piece.design for piece in pieces], inverse_root(system)


def _learn_root(root: Tensor, positions: Tensor) -> Tensor:
    """Blend the covariance of (n, B, P) warm-up positions into the guess."""
    centred = (positions - positions.mean(0)).transpose(0, 1)
    count, weight = len(positions), root.shape[-1] / 4
    return cholesky((centred.mT @ centred + weight * root @ root.mT) / (count + weight))
