"""Stationary covariances, k(x, x') = variance * correlation(|x - x'| / lengthscale)."""

import math

from torch import Tensor, nn


class Covariance(nn.Module):
    """Subclass this and write `forward`. The rate holds the variance and the lengthscale."""

    def forward(self, distance: Tensor) -> Tensor:
        """The correlation, elementwise, at a distance in lengthscales. It is 1 at 0."""
        raise NotImplementedError


class SquaredExponential(Covariance):
    """exp(-d^2 / 2). In the paper, theta0 is the variance and theta1 is 1 / lengthscale^2."""

    def forward(self, distance: Tensor) -> Tensor:
        # The floor, exp(-100), keeps slow subnormal numbers out of the products that follow.
        return distance.square().mul_(-0.5).clamp_(min=-100).exp_()


class Matern52(Covariance):
    """(1 + s + s^2 / 3) exp(-s), with s = sqrt(5) d."""

    def forward(self, distance: Tensor) -> Tensor:
        scaled = math.sqrt(5) * distance
        return (1 + scaled + scaled**2 / 3) * (-scaled).exp()


class Matern32(Covariance):
    """(1 + s) exp(-s), with s = sqrt(3) d."""

    def forward(self, distance: Tensor) -> Tensor:
        scaled = math.sqrt(3) * distance
        return (1 + scaled) * (-scaled).exp()
