"""A network as a `Model`: time rescaling, fitting and scoring."""

from __future__ import annotations

import abc
import itertools
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_sgphp.analysis.scores import Convention
from torch_sgphp.baselines.base import Baseline
from torch_sgphp.baselines.gaps import Gaps, InGaps
from torch_sgphp.baselines.inputs import check_names
from torch_sgphp.baselines.neural import futures
from torch_sgphp.baselines.neural.batches import Chunks
from torch_sgphp.baselines.neural.features import Features
from torch_sgphp.baselines.neural.network import CovariateEffect, Network
from torch_sgphp.baselines.poisson import Profile
from torch_sgphp.baselines.protocol import Report
from torch_sgphp.data.checks import positive
from torch_sgphp.data.durations import Duration

_CHUNKS_SCORED_AT_ONCE = 64


class _Trained(NamedTuple):
    score: float  # on the validation data
    network: Network
    hidden_size: int
    learning_rate: float
    epoch: int


class Neural(Baseline):
    """lambda_k(t) = r(t) * nu_k(R(t)), where a network gives nu from the history.

    r is the total rate of a time-varying Poisson fit, and R its integral. On the clock R, one
    event is expected per unit of time, whatever the data's unit. The change is exact, and it lets
    the intensity follow the time in the window even through a long gap.

    Covariates multiply nu by a factor that is constant until one of them changes, so the integral
    over a gap is a sum over its pieces.

    Args:
        marks: the names of the marks to read from past events.
        covariates: the names of the covariates to read. They must be known over the history too.
        period: see the time as `(t + phase) % period`, not as `t - origin`.
        hidden_size: the width of the network.
        learning_rate: Adam's first step size.
        search: also try half and twice that width, and then the best at a third of that step. The
            validation data chooses.
        max_epochs: the most passes over the training data.
        patience: stop after this many epochs with no gain on the validation data.
        seed: fixes the starting weights and the order of the batches.
        device: where to train and score.
    """

    def __init__(
        self,
        *,
        marks: Sequence[str] = (),
        covariates: Sequence[str] = (),
        period: Duration | None = None,
        hidden_size: int = 32,
        learning_rate: float = 1e-2,
        search: bool = False,
        max_epochs: int = 100,
        patience: int = 8,
        seed: int = 0,
        device: torch.device | str = "cpu",
        convention: Convention = "window",
    ) -> None:
        super().__init__(convention=convention)
        counts = {"hidden_size": hidden_size, "max_epochs": max_epochs, "patience": patience}
        for name, value in counts.items():
            if not isinstance(value, numbers.Integral) or value < 1:
                raise ValueError(f"{name} must be a positive integer, got {value!r}")
        self.period, self.hidden_size = self._length("period", period), hidden_size
        self.learning_rate = positive("learning_rate", learning_rate)
        self.max_epochs, self.patience, self.seed = max_epochs, patience, seed
        self.search, self.device = bool(search), torch.device(device)
        self.marks = check_names("marks", marks)
        self.covariates = check_names("covariates", covariates)

    @abc.abstractmethod
    def _build(self, num_features: int, size: int) -> Network: ...

    def _new_network(self, num_features: int, num_covariates: int, size: int) -> Network:
        """A network with random weights, on the CPU."""
        with torch.device("cpu"):
            network = self._build(num_features, size)
            if self.covariates:
                network.effect = CovariateEffect(num_features, num_covariates, size, self.num_types)
        return network.float()

    def __getstate__(self) -> dict[str, Any]:
        """The network as its weights, and the device as its name."""
        state = vars(self) | {"device": str(self.device)}
        if "network" in state:
            state["network"] = dict(self.network.state_dict())
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, device=torch.device(state["device"]))
        if isinstance(state.get("network"), dict):
            with torch.random.fork_rng(devices=[]):
                self.network = self._new_network(*self._sizes).eval()
            self.network.load_state_dict(state["network"], assign=True)
            self.device = next(self.network.parameters()).device

    def _fit(self, train: Gaps, validation: Gaps, report: Report | None) -> None:
        from torch_sgphp.baselines.neural.training import Training  # Lightning is slow to import

        self._profile = Profile(train, validation, self.num_types, self.period)
        self._features = Features(train, self._profile, self.marks, self.covariates)
        chunks = Chunks(train, self._features, self.device)
        shift = float(self._log_rate(train)[train.counted].mean())
        steps = itertools.count(1)

        def validate(train_value: float) -> float:
            value = self._per_event(validation)
            if report is not None:
                report(next(steps), {"TrainLL": train_value + shift, "ValidationLL": value})
            return value

        def attempt(size: int, step: float) -> _Trained:
            with torch.random.fork_rng(devices=[]), torch.enable_grad():
                # Every draw is made on the CPU, so that no other generator is disturbed.
                torch.default_generator.manual_seed(self.seed)
                self._sizes = (chunks.features.shape[1], chunks.held.shape[1], size)
                self.network = self._new_network(*self._sizes)
                run = Training(self.network, validate, learning_rate=step, patience=self.patience)
                run.run(chunks, max_epochs=self.max_epochs, device=self.device)
            return _Trained(run.best, self.network, size, step, run.best_epoch)

        tried = [attempt(self.hidden_size, self.learning_rate)]
        if self.search:
            sizes = (max(1, self.hidden_size // 2), 2 * self.hidden_size)
            tried += [attempt(size, self.learning_rate) for size in sizes]
            size = max(tried, key=lambda each: each.score).hidden_size
            tried.append(attempt(size, self.learning_rate / 3))
        best = max(tried, key=lambda each: each.score)
        self.network, self._sizes = best.network, (*self._sizes[:2], best.hidden_size)
        self.settings = {"epoch": best.epoch, "clock_penalty": self._profile.penalty}
        if self.search:
            self.settings |= {"hidden_size": best.hidden_size, "learning_rate": best.learning_rate}

    @torch.no_grad()
    def _score(self, gaps: Gaps) -> tuple[np.ndarray, np.ndarray]:
        chunks = Chunks(gaps, self._features, self.device)
        log_intensity, integral = np.zeros((len(gaps), self.num_types)), np.zeros(len(gaps))
        for batch in chunks.batches(_CHUNKS_SCORED_AT_ONCE):
            rows = batch.rows.cpu().numpy()
            log_intensity[rows], integral[rows] = (x.cpu().numpy() for x in self.network(batch))
        return log_intensity[gaps.source, gaps.types] + self._log_rate(gaps), integral

    @torch.no_grad()
    def _intensity(self, gaps: Gaps) -> InGaps:
        chunks, rows, states = Chunks(gaps, self._features, self.device), [], []
        for batch in chunks.batches(_CHUNKS_SCORED_AT_ONCE):
            rows.append(batch.rows)
            states.append(self.network.encode(batch.features, batch.widths)[batch.scored])
        state = states[0].new_zeros(len(gaps), states[0].shape[1])
        state[torch.cat(rows)] = torch.cat(states)
        intensity = futures.NetworkIntensity(self.network, self._features, gaps)

        def rates(gap: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
            left = gaps.left[gap]
            return intensity.rates(gap, left, left + elapsed, state[gap], chunks.features[gap])

        return rates

    def _counts(self, gaps: Gaps, samples: int, random: np.random.Generator) -> np.ndarray:
        intensity = futures.NetworkIntensity(self.network, self._features, gaps)
        return futures.simulate_counts(intensity, samples, random, self.device)

    def _log_rate(self, gaps: Gaps) -> np.ndarray:
        """(N,) log r at each event."""
        return np.log(self._profile.at_events(gaps).sum(0))
