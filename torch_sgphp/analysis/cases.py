"""Processes whose truth is known: the paper's two cases, and how to score against a truth."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sgphp.analysis.process import Process
from torch_sgphp.analysis.simulation import simulate
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.curves.functions import Function, evaluate
from torch_sgphp.nn.likelihood.conditional import ConditionalIntensity
from torch_sgphp.nn.likelihood.pairs import pairs, recent

_ERROR_POINTS = 2000


class EstErr(NamedTuple):
    """Mean squared errors: of mu over the window, and of phi over the support."""

    mu: float
    phi: float


@dataclasses.dataclass(frozen=True)
class Case:
    """A Hawkes process given by two functions, written as for `Process.from_functions`."""

    mu: Function
    phi: Function
    window: float
    support: float

    @functools.cached_property
    def process(self) -> Process:
        """The true model, for `forecast`, `goodness_of_fit` and the rest."""
        return Process.from_functions(self.mu, self.phi, window=self.window, support=self.support)

    @property
    def branching_matrix(self) -> Tensor:
        """(target, source) the integral of phi."""
        return self.process.phi.total.view(self.process.layout.types, -1)

    def simulate(self, sequences: int, *, seed: int = 0) -> EventSequences:
        return simulate(self.process, sequences=sequences, seed=seed)

    def est_err(self, model: Any) -> EstErr:
        """The paper's EstErr, for any model with `baseline(t)` and `trigger(lag)`."""
        steps = torch.arange(_ERROR_POINTS, dtype=torch.float64, device="cpu")
        t, lag = ((steps + 0.5) * (end / _ERROR_POINTS) for end in (self.window, self.support))
        mu = model.baseline(t).cpu() - evaluate("mu", self.mu, t)
        phi = model.trigger(lag).cpu() - evaluate("phi", self.phi, lag)
        return EstErr(float(mu.square().mean()), float(phi.square().mean()))

    def log_likelihood(self, data: EventSequences) -> Tensor:
        """(S,) as `SGPHP.log_likelihood`, on the CPU.

        Intensities come from the functions themselves, and integrals from their fine nodes.
        """
        process = self.process
        data, count = process.accept(data), process.layout.types
        sequence, types = data.sequence_index, process.layout.types_of(data)

        def pick(name: str, function: Function, row: Tensor, x: Tensor) -> Tensor:
            # At exactly K points, a constant for each type would pass for a value at each point.
            points = x.repeat(2) if len(x) == count else x
            values = evaluate(name, function, points).reshape(-1, len(points))
            return values.gather(0, row[None] % len(values))[0]

        scored = data.scored
        owner, times, own = sequence[scored], data.times[scored], types[scored]
        clock = times - data.origin[owner]
        intensity = pick("mu", self.mu, own, clock) if len(times) else clock
        for query, parent, lag in pairs(data, times, *recent(data, owner, times, self.support)):
            row = own[query] * count + types[parent]
            intensity.index_add_(0, query, pick("phi", self.phi, row, lag))
        expected = ConditionalIntensity(process, data).expected_events()
        return (-expected).index_add(0, owner, intensity.log())


def _mu_1(t: Any) -> Tensor:
    return torch.ones_like(torch.as_tensor(t, dtype=torch.float64))


def _phi_1(lag: Any) -> Tensor:
    lag = torch.as_tensor(lag, dtype=torch.float64)
    return 0.33 * lag.sin() * ((lag > 0) & (lag <= math.pi)) + 0.0


def _mu_2(t: Any) -> Tensor:
    return (2 * math.pi / 100 * torch.as_tensor(t, dtype=torch.float64)).sin() + 1


def _phi_2(lag: Any) -> Tensor:
    lag = torch.as_tensor(lag, dtype=torch.float64)
    return (
        0.3 * ((2 * math.pi / 3 * lag).sin() + 1) * (-0.7 * lag).exp() * ((lag >= 0) & (lag <= 6))
    )


CASES = {1: Case(_mu_1, _phi_1, 100.0, 6.0), 2: Case(_mu_2, _phi_2, 100.0, 6.0)}
"""The two simulated cases of Zhou et al., by their number."""
