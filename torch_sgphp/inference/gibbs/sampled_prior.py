"""The prior that the chains sample under: the hyperparameters', and the GP's at each lengthscale.

Amplitude and lengthscale are log-normal. Unlike those of `hyperprior.py` these priors are
symmetric, since the exact posterior has no bias towards flat curves to make up for.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sgphp.nn.curves.rate import SigmoidGPRate
from torch_sgphp.nn.effects.base import Effect
from torch_sgphp.nn.gp.factors import Basis
from torch_sgphp.nn.gp.linalg import cholesky, identity_like
from torch_sgphp.nn.gp.sparse_gp import JITTER


class LogNormal(NamedTuple):
    """exp(centre + width * x), for a standard normal x. What is fixed by hand has no width."""

    centre: float
    width: float


_RATE = (LogNormal(math.log(2.0), 0.75), LogNormal(math.log(0.15), 1.0))
_EFFECT = (LogNormal(math.log(0.5), 1.0), LogNormal(math.log(0.3), 1.0))
_SHORTEST_CELLS = 1.5  # the nodes resolve no shorter lengthscale
_SHORTEST, _LONGEST = 0.004, 4.0  # as shares of the axis
_GRID_STEP = 0.1  # in the log lengthscale
_NEGLIGIBLE = 1e-5  # a share of the variance


class SampledPrior:
    """f = amplitude * components @ root(lengthscale) @ u, with u ~ N(0, I).

    The components serve every lengthscale: they are the principal ones of the mean covariance over
    a fine grid. The root is linear between the points of that grid, and constant past its ends.

    Attributes:
        amplitude, lengthscale: their priors, the latter as a share of the axis.
        components: (G, M) orthonormal, from smooth to rough.
    """

    def __init__(self, rate: SigmoidGPRate, fitted: Basis) -> None:
        """`fitted` supplies whatever is fixed by hand."""
        self.amplitude, self.lengthscale = _EFFECT if isinstance(rate, Effect) else _RATE
        if rate.prior.variance is not None:
            self.amplitude = LogNormal(float(fitted.log_amplitude.max()), 0.0)
        self.low = math.log(max(_SHORTEST_CELLS / (rate.axis.nodes - 1), _SHORTEST))
        self.steps = math.ceil((math.log(_LONGEST) - self.low) / _GRID_STEP)
        if rate.prior.lengthscale is not None:
            self.lengthscale = LogNormal(float(fitted.log_lengthscale.max()), 0.0)
            self.low, self.steps = self.lengthscale.centre, 1
        grid = [self.low + _GRID_STEP * step for step in range(self.steps + 1)]
        if not self.lengthscale.width:
            grid[1] = self.low
        mean = torch.zeros_like(_correlation(rate, fitted, self.low))
        for point in grid:
            mean += _correlation(rate, fitted, point)
        shares, vectors = torch.linalg.eigh(mean / mean.trace())
        self.components = vectors[:, shares.cumsum(0) > _NEGLIGIBLE].flip(1)
        inner = torch.stack(
            [self.components.T @ _correlation(rate, fitted, at) @ self.components for at in grid]
        )
        self.roots = cholesky(inner + JITTER * rate.axis.nodes * identity_like(inner))
        self.slopes = self.roots.diff(dim=0)

    def log_amplitude(self, x: Tensor) -> Tensor:
        return self.amplitude.centre + self.amplitude.width * x

    def log_lengthscale(self, x: Tensor) -> Tensor:
        free = self.lengthscale.centre + self.lengthscale.width * x
        return free.clamp(self.low, self.low + _GRID_STEP * self.steps)

    def root(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """At the lengthscales of (...) x: the lower triangular (..., M, M) root, and its slope.

        The slope in x is the second result, (..., M, M), times the third, (...).
        """
        factor = self.lengthscale.width / _GRID_STEP
        free = x * factor + (self.lengthscale.centre - self.low) / _GRID_STEP
        position = free.nan_to_num().clamp_(0, self.steps)
        cell = position.long().clamp_(max=self.steps - 1)
        shape = (*x.shape, *self.roots.shape[1:])
        root = self.roots.index_select(0, cell.flatten()).view(shape)
        slope = self.slopes.index_select(0, cell.flatten()).view(shape)
        root.addcmul_((position - cell)[..., None, None], slope)
        return root, slope, (position == free).to(x.dtype) * factor


def _correlation(rate: SigmoidGPRate, fitted: Basis, log_lengthscale: float) -> Tensor:
    """(G, G) between the nodes: the GP's own, unless its inducing points are fixed by hand."""
    zero = fitted.features.new_zeros(())
    if rate.prior.num_inducing is not None:
        count = fitted.num_inducing.max()
        features = rate.gp.basis(zero, zero + log_lengthscale, count, int(count)).features
        return features @ features.T
    z = rate.axis.covariance_points(zero)
    return rate.gp.covariance(rate.axis.distance(z[:, None] - z) / math.exp(log_lengthscale))
