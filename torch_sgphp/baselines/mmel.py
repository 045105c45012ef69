"""Majorization-minimization with an Euler-Lagrange step (Zhou, Zha and Song, 2013)."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.linalg import solveh_banded

from torch_sgphp.baselines.binned import BINS, BinnedHawkes, BinnedLags, Candidate

_PENALTIES = np.logspace(10, 0, 21)
_TOLERANCE = 1e-3  # nats gained in a round


class MMEL(BinnedHawkes):
    """Maximise the log-likelihood less penalty * integral of phi'(t)^2, over mu and phi.

    The branching probabilities give a lower bound, whose maximum in phi solves

        -2 * penalty * phi''(t) + exposure(t) - expected offspring(t) / phi(t) = 0.

    On logarithmic bins, the same penalty acts on phi's density over the log lag.
    """

    def _candidates(self, lags: BinnedLags) -> Iterator[Candidate]:
        x = np.append(0.5 * lags.count / lags.duration, np.full(BINS, 0.5 / BINS))
        for penalty in _PENALTIES.tolist():
            # Masses far below their neighbours at a smoother fit would be slow to recover.
            x[1:] = np.maximum(x[1:], 1e-3 / BINS)
            x = maximise(lags, x, penalty)
            yield {"penalty": penalty}, x[0], x[1:].copy()


def maximise(lags: BinnedLags, x: np.ndarray, penalty: float) -> np.ndarray:
    """Maximise from x = (mu, mass in each bin), by steps that SQUAREM extrapolates in log x."""

    def objective(x: np.ndarray) -> float:
        return lags.log_likelihood(x[0], x[1:]) - penalty * (np.diff(x[1:]) ** 2).sum()

    value = objective(x)
    for _ in range(200):
        once = _step(lags, x, penalty)
        twice = _step(lags, once, penalty)
        first = np.log(once / x)  # The first and second differences of the iterates.
        second = np.log(twice / once) - first
        weights = np.append(x[0] * lags.duration, x[1:] * lags.exposure)  # expected events
        length = np.sqrt(weights @ first**2 / (weights @ second**2 + 1e-300)).clip(1.0, 1e3)
        far = x * np.exp((2 * length * first + length**2 * second).clip(-2.0, 2.0))
        options = [(objective(y), y) for y in (twice, _step(lags, far, penalty))]
        previous, (value, x) = value, max(options, key=lambda option: option[0])
        if value - previous < _TOLERANCE:
            break
    return x


def _step(lags: BinnedLags, x: np.ndarray, penalty: float) -> np.ndarray:
    """One majorization-minimization step, linearised so that phi stays positive."""
    rate, mass = x[0], x[1:]
    inverse = 1 / (rate + lags.design @ mass)
    bands = np.stack([np.full(BINS, -2 * penalty), np.full(BINS, 4 * penalty)])
    bands[1, [0, -1]] = 2 * penalty
    bands[1] += np.maximum(lags.exposure, 1e-6) / mass
    mass = solveh_banded(bands, inverse @ lags.design, check_finite=False)
    return np.append(max(rate * inverse.sum(), 0.5) / lags.duration, np.maximum(mass, 1e-12))
