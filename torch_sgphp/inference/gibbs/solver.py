"""Gibbs sampling, started from a mean-field fit."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.inference.gibbs.chains import Chains, row_products
from torch_sgphp.inference.gibbs.diagnostics import diagnose
from torch_sgphp.inference.likelihoods.variables import to_mean_one
from torch_sgphp.inference.passes.memory import pass_dtype
from torch_sgphp.inference.passes.plan import Plan
from torch_sgphp.inference.passes.reader import Passes
from torch_sgphp.inference.solver import Solver
from torch_sgphp.inference.variational.hyperparameters import larger_counts
from torch_sgphp.inference.variational.solver import VariationalSolver
from torch_sgphp.nn.curves.rate import SigmoidGPRate
from torch_sgphp.nn.gp.factors import Factors
from torch_sgphp.nn.gp.linalg import cholesky, identity_like, matvec

_ACCEPTANCE = 0.8
_PRIOR_DRAWS = 10.0  # the weight of the initial covariance, in draws
_MOST_R_HAT = 1.05  # the largest R-hat that counts as converged
_SWEEPS_A_STEP = 20  # so that logging a step costs little beside it
_FEWEST_DRAWS = 8  # of each chain, for a posterior


class Mixing(NamedTuple):
    """The worst case over the integral of each rate and over its values at nine points."""

    r_hat: float
    effective_sample_size: float


class _Progress(NamedTuple):
    """The state of the chains, and their draws so far."""

    position: Tensor  # (chains, B, P)
    root: Tensor  # (B, P, P) of the covariance that the Hamiltonian moves assume
    log_size: Tensor  # (B,) of their leapfrog steps
    seen: list[Tensor]  # (2, chains, B, P) the position and the gradient at each warm-up sweep
    draws: list[list[Tensor]]  # for each draw and curve, the (chains, B, C, G) node values
    hyperparameters: list[list[Tensor]]  # likewise


class GibbsSolver:
    """A `Solver` whose step is a block of sweeps of all chains. The first rank alone samples.

    Its objective is the chains' mean log posterior, which levels off and does not climb.

    Args:
        first: the chains start around its best state.
        before: the stage whose posterior stands until there are draws.
    """

    objective_name = "Gibbs/LogPosterior"

    def __init__(self, first: VariationalSolver, before: Solver, seed: int) -> None:
        self.first, self.before, self.seed, self.options = first, before, seed, first.options
        self.history: list[float] = []
        self.sweeps, self.total = 0, self.options.warmup + self.options.draws
        self._progress: _Progress | None = None

    @property
    def done(self) -> bool:
        return self.sweeps >= self.total

    @property
    def converged(self) -> bool:
        return self.done and not self.notes

    @property
    def notes(self) -> list[str]:
        if (mixing := self.mixing) is None or mixing.r_hat <= _MOST_R_HAT:
            return []
        return [f"the chains have not mixed (R-hat {mixing.r_hat:.2f}): raise warmup and draws"]

    @property
    def mixing(self) -> Mixing | None:
        """The chains' convergence diagnostics, or None until there are draws."""
        watched = []
        for rate, draws, buffer_rows in zip(
            self.first.objective.curves, self._draws(), self.first.buffer_rows, strict=False
        ):
            fitted = draws[:, :, (buffer_rows >= 0).flatten()]
            some = fitted[..., :: max(1, (rate.axis.nodes - 1) // 8)]
            watched += [rate.axis.total(fitted), some.flatten(2)]
        if not watched:
            return None
        r_hat, size = diagnose(torch.cat(watched, 2))
        return Mixing(float(r_hat.max()), float(size.min()))

    @torch.no_grad()
    def step(self) -> None:
        block = max(_SWEEPS_A_STEP, math.ceil(self.total / self.first.max_passes))
        sweeps = range(self.sweeps, min(self.sweeps + block, self.total))
        self.history.append(self.first.passes.ranks.decide(lambda: self._sample(sweeps)))
        self.sweeps = sweeps.stop

    def publish(self) -> None:
        self.before.publish()
        for index, draws in enumerate(self._draws()):
            assert self._progress is not None
            rate, drawn = self.first.objective.curves[index], self._progress.hyperparameters
            means = torch.stack([each[index] for each in drawn[: len(draws)]]).mean((0, 2))
            _move_hyperparameters(rate, *means.view(2, *rate.batch_shape))
            rate.assign_samples(
                draws.view(-1, *rate.values.shape) * rate.values.any(-1, keepdim=True)
            )

    def state_dict(self) -> dict[str, Any]:
        state = {"of": self._identity, "sweeps": self.sweeps, "history": list(self.history)}
        if self._progress is None:
            return state
        random = self._chains.random.bit_generator.state
        return state | {"progress": _copied(self._progress, "cpu"), "random": random}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Under another seed, warm-up or number of chains, sampling starts anew."""
        if state["of"] != self._identity:
            return
        self.sweeps, self.history = state["sweeps"], list(state["history"])
        if "progress" in state and self.first.passes.ranks.rank == 0:
            self._progress = _Progress(*_copied(state["progress"], self.first.model.device))
            self._chains.random.bit_generator.state = state["random"]

    @property
    def _identity(self) -> list[int]:
        return [int(each) for each in (self.seed, self.options.chains, self.options.warmup)]

    @functools.cached_property
    def _chains(self) -> Chains:
        return start(self.first, self.seed)

    def _draws(self) -> list[Tensor]:
        """(draws, chains, B * C, G) for each curve, once there are enough."""
        draws = self._progress.draws[: self.options.draws] if self._progress else []
        if len(draws) < _FEWEST_DRAWS:
            return []
        return [torch.stack(each).flatten(2, 3) for each in zip(*draws, strict=True)]

    def _sample(self, sweeps: range) -> float:
        """Take some sweeps. The warm-up tunes the Hamiltonian moves, and later ones are kept."""
        chains, warmup = self._chains, self.options.warmup
        if self._progress is None:
            noise = row_products(chains.normal(chains.start.shape), chains.root.mT)
            log_size = chains.root.new_full((len(chains.root),), -2.0)
            self._progress = _Progress(chains.start + noise / 2, chains.root, log_size, [], [], [])
        position, root, log_size, seen, draws, hyperparameters = self._progress
        for sweep in sweeps:
            position, gradient, acceptance = chains.leapfrog(
                chains.sweep(position), root, log_size.exp()
            )
            if sweep < warmup:
                gain = 0.5 if sweep < 0.85 * warmup else 0.15
                log_size = log_size + (acceptance.mean(0) - _ACCEPTANCE) * gain
                seen.append(torch.stack([position, gradient]))
                if sweep + 1 in (warmup * tenths // 10 for tenths in (1, 2, 4, 7)):
                    root = _learn_root(chains.root, *torch.cat(seen[len(seen) // 4 :], 1))
            else:
                seen.clear()
                points = chains.points(position)
                values = [point.values for point in points]
                scales = to_mean_one(chains.passes.layout, values)
                draws.append(list(map(torch.mul, values, scales)))
                pairs = zip(chains.curves, points, strict=True)
                hyperparameters.append([curve.hyperparameters(p.coordinates) for curve, p in pairs])
        self._progress = _Progress(position, root, log_size, seen, draws, hyperparameters)
        return float(chains.log_posterior(position)[0].mean(0).sum())


def _copied(nested: Any, device: torch.device | str) -> Any:
    """Nested lists of tensors, on a device."""
    if isinstance(nested, Tensor):
        return nested.to(device, copy=True)
    return [_copied(each, device) for each in nested]


def start(first: VariationalSolver, seed: int) -> Chains:
    """Start the chains at the best state of the variational stage."""
    options, plan = first.options, first.passes.plan
    if options.precision == "auto":  # Monte Carlo error dwarfs rounding error
        options = dataclasses.replace(options, precision="float32")
    data, dtype = plan.data, pass_dtype(first.model, plan.data, options, plan.device)
    resources = plan.resources._replace(dtype=dtype, room=plan.budget)
    plan = Plan(first.model, data, options, plan.layout, resources)
    needed = 3 * options.chains * data.num_events * plan.row_bytes
    if needed > plan.budget:
        raise ValueError(
            f'inference="gibbs" cannot stream: {options.chains} chains need {needed:.2g} bytes, '
            f"over memory_budget={plan.budget:.2g}; raise it, or run fewer chains"
        )
    passes = Passes(plan, first.model.device)
    return Chains(first.objective, first.best, passes, options.chains, seed)


def _learn_root(root: Tensor, positions: Tensor, gradients: Tensor) -> Tensor:
    """Correct a (B, P, P) root of the covariance by (n, B, P) warm-up positions and gradients.

    The result S solves S cov(gradients) S = cov(positions). Along Gaussian directions the noise of
    the two cancels, so that a few draws suffice, and unexplored ones keep the guess.
    """
    positions, gradients = ((x - x.mean(0)).transpose(0, 1) for x in (positions, gradients))
    whitened = torch.linalg.solve_triangular(root, positions.mT, upper=True)
    slopes, guess = (gradients @ root).mT, _PRIOR_DRAWS * identity_like(root)
    factor = cholesky(whitened @ whitened.mT + guess)
    values, vectors = torch.linalg.eigh(factor.mT @ (slopes @ slopes.mT + guess) @ factor)
    return root @ factor @ vectors * values[:, None].clamp(min=_PRIOR_DRAWS**2) ** -0.25


def _move_hyperparameters(rate: SigmoidGPRate, variance: Tensor, lengthscale: Tensor) -> None:
    """Store new hyperparameters, and rewrite q(u) so that the mean-field band stays the same."""
    old = rate.factors()
    count = old.basis.num_inducing.clamp(min=max(larger_counts(rate), default=1))
    width = max(int(count.max()), old.mean.shape[-1])
    basis = rate.gp.basis(variance.log() / 2, lengthscale.log(), count, width)
    change = torch.linalg.pinv(basis.features, rtol=1e-6) @ old.basis.features
    root = pad(change @ old.root, (0, width - old.mean.shape[-1]))
    root = torch.linalg.qr(root.mT).R.mT
    factors = Factors(basis, matvec(change, old.mean), root, old.shape, old.rate)
    rate.assign(factors, values=rate.values, loadings=rate.loadings)
