"""The Hawkes process with exponential triggers, by maximum likelihood."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize

from torch_sgphp.baselines.base import Classical
from torch_sgphp.baselines.gaps import Gaps, InGaps


class ExponentialHawkes(Classical):
    """lambda_k(t) = mu_k + sum_{t_j < t} a[k, k_j] * b[k_j] * exp(-b[k_j] * (t - t_j)).

    The likelihood is concave in mu and a, but not in b. So decays over seven orders of magnitude
    are screened first, and the best starts a quasi-Newton search over all the parameters.

    Attributes:
        rates: (K,) mu.
        branching: (K, K) a, as [target, source].
        decays: (K,) b, one for each source type.
    """

    def _estimate(self, train: Gaps, validation: Gaps) -> None:
        size, rate = self.num_types, train.count / train.duration
        counts = train.type_counts(size)
        starts = [self._screen(train, rate * b) for b in np.logspace(-3, 4, 15)]
        _, rates, branching, decay = max(starts, key=lambda start: start[0])

        # Each parameter is searched in units of roughly its standard error.
        errors = [np.sqrt(counts) / train.duration, np.sqrt(counts)[:, None] / counts, counts**-0.5]
        units = np.concatenate([error.ravel() for error in errors])
        start = np.concatenate([rates, branching.ravel(), np.zeros(size)])
        # mu stays at half an event or more, so that no held-out event is impossible.
        low = np.repeat([0.5 / train.duration, 0.0, -7.0], [size, size * size, size])
        high = np.repeat([np.inf, 7.0], [size + size * size, size])

        def assign(x: np.ndarray) -> None:
            self.rates, flat, log_decays = np.split(x * units, [size, -size])
            self.branching, self.decays = flat.reshape(size, size), decay * np.exp(log_decays)

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            assign(x)
            value, gradient = self._likelihood(train)
            return train.count * np.log(rate) - value, -gradient * units

        bounds = np.stack([low, high], axis=1) / units[:, None]
        options = {"ftol": 1e-10, "gtol": 1e-3, "maxiter": 300}
        assign(minimize(loss, start / units, jac=True, bounds=bounds, options=options).x)

    def _screen(self, gaps: Gaps, decay: float) -> tuple[float, np.ndarray, np.ndarray, float]:
        """The likelihood, mu and a after some EM steps at one decay."""
        size = self.num_types
        at_end, decrease = gaps.decayed_sums(np.full(size, decay), gaps.opening_types(size))
        exposure = np.append(gaps.duration, np.maximum(decrease.sum(0), 1e-12))
        weights = np.outer(gaps.type_counts(size), np.append(size, np.ones(size)) / (2 * size))
        weights /= exposure
        value = 0.0
        for target, w in enumerate(weights):
            excitation = decay * at_end[gaps.source[gaps.counted & (gaps.types == target)]]
            design = np.insert(excitation, 0, 1.0, axis=1)
            for _ in range(40):
                w *= (1 / (design @ w)) @ design / exposure
            value += np.log(design @ w).sum() - exposure @ w
        return value, weights[:, 0], weights[:, 1:], decay

    def _likelihood(self, gaps: Gaps) -> tuple[float, np.ndarray]:
        """The log-likelihood, and its gradient in mu, a and log b."""
        a, b = self.branching, self.decays
        at_end, decrease = gaps.decayed_sums(b, gaps.opening_types(self.num_types))
        factor = np.exp(-np.outer(gaps.width, b))
        lagged = gaps.accumulate(factor, gaps.width[:, None] * at_end)  # sum of lag * exp(-b lag)
        source, types = gaps.source[gaps.counted], gaps.types[gaps.counted]
        excitation, links = b * at_end[source], a[types]
        intensity = self.rates[types] + (links * excitation).sum(1)
        mass = decrease.sum(0)
        value = np.log(intensity).sum() - self.rates.sum() * gaps.duration - a.sum(0) @ mass

        inverse = np.eye(self.num_types)[types] / intensity[:, None]
        least, greatest = (x * np.exp(-x) for x in b[gaps.types] * np.stack(gaps.lags()))
        by_decay = (1 / intensity) @ (links * (excitation - b**2 * lagged[source]))
        by_decay -= a.sum(0) * np.bincount(gaps.types, greatest - least, self.num_types)
        by_link = inverse.T @ excitation - mass
        return value, np.concatenate([inverse.sum(0) - gaps.duration, by_link.ravel(), by_decay])

    def _score(self, gaps: Gaps) -> tuple[np.ndarray, np.ndarray]:
        at_end, decrease = gaps.decayed_sums(self.decays, gaps.opening_types(self.num_types))
        excitation = (self.branching[gaps.types] * self.decays * at_end[gaps.source]).sum(1)
        integral = self.rates.sum() * gaps.exposed + decrease @ self.branching.sum(0)
        return np.log(self.rates[gaps.types] + excitation), integral

    def _intensity(self, gaps: Gaps) -> InGaps:
        opening = self.decays * gaps.decayed_at_start(
            self.decays, gaps.opening_types(self.num_types)
        )

        def rates(gap: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
            excitation = opening[gap] * np.exp(-np.outer(elapsed, self.decays))
            return self.rates + excitation @ self.branching.T

        return rates

    def _baseline(self, t: np.ndarray) -> np.ndarray:
        return np.outer(self.rates, np.ones_like(t))

    def _trigger(self, lag: np.ndarray) -> np.ndarray:
        shape = np.exp(-np.outer(self.decays, np.abs(lag))) * (lag >= 0)
        return (self.branching * self.decays)[:, :, None] * shape
