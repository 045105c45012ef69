"""The second-order estimator of Bacry and Muzy (2016)."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.interpolate import PPoly
from scipy.optimize import nnls

from torch_sgphp.baselines.binned import BINS, BinnedHawkes, BinnedLags, Candidate

_KNOTS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48)
_LEAST_BACKGROUND = 0.01


class WienerHopf(BinnedHawkes):
    """Solve g(t) = phi(t) + integral of phi(s) * g(|t - s|) ds for the trigger phi.

    g(t) is the rate at a lag t after an event, less the mean rate L. It is counted from the data,
    with a correction for the ends of the windows. Then mu = L * (1 - integral of phi).

    The equation is solved by Galerkin's method on hat functions, whose number is the bandwidth.
    So that every event has a likelihood, phi is constrained to be non-negative, and scaled down
    if its integral passes 0.99.
    """

    def _candidates(self, lags: BinnedLags) -> Iterator[Candidate]:
        edges, widths, mean = lags.edges, np.diff(lags.edges), lags.count / lags.duration
        seen = lags.exposure > 0
        g = np.zeros(BINS)
        g[seen] = lags.design.sum(0)[seen] / lags.exposure[seen] - mean

        # The mean of g(|t - s|) over two bins is a second difference of its second integral.
        twice = PPoly(g[None], edges).antiderivative(2)(np.abs(edges[:, None] - edges))
        averaged = -np.diff(np.diff(twice, axis=0), axis=1) / np.outer(widths, widths)
        operator = np.diag(1 / widths) + averaged

        for knots in _KNOTS:
            position = np.linspace(0, knots - 1, BINS)[:, None]
            hats = np.maximum(1 - np.abs(position - np.arange(knots)), 0.0)
            hats /= np.sqrt((hats**2).T @ (1 / widths))
            mass = hats @ _solve_non_negative(hats.T @ operator @ hats, hats.T @ g)
            mass /= max(mass.sum() / (1 - _LEAST_BACKGROUND), 1.0)
            yield {"knots": knots}, mean * (1 - mass.sum()), mass


def _solve_non_negative(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Minimise x A x / 2 - b x over x >= 0. Noise can make A indefinite, so it is floored."""
    values, vectors = np.linalg.eigh(matrix)
    roots = np.sqrt(np.maximum(values, 1e-2))
    return nnls(roots[:, None] * vectors.T, vector @ vectors / roots, maxiter=100 * len(roots))[0]
