"""Coordinates of one curve in which its posterior, hyperparameters and all, is nearly Gaussian.

With w = amplitude * root(lengthscale) @ u the weights of f's components, the chains move

    z = u + scale * w          level = log bound + log (a weighted mean of sigmoid(f))

`scale` is the root of the data's precision for each weight. So where the hyperparameters move
and z does not, the weights that the data decides stay put, and the others follow the prior. And
where f moves and the level does not, the bound makes up for it. Neither changes the posterior.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.inference.gibbs.sampled_prior import SampledPrior
from torch_sgphp.inference.variational.hyperprior import log_trend_prior, trend_precision
from torch_sgphp.inference.variational.state import CurveState
from torch_sgphp.nn.curves.rate import SigmoidGPRate
from torch_sgphp.nn.gp.linalg import (
    gram,
    identity_like,
    inverse_root,
    matvec,
    root_solve,
    solve_lower,
)

_LEAST_PRECISION = 1e-4
_FIRST_STD = 0.25  # of a hyperparameter, in widths of its prior, until the warm-up knows better
_FARTHEST_START = 3.0  # likewise


class CurvePoint(NamedTuple):
    """A curve at some coordinates. Every field's shape begins with (chains, B, C)."""

    coordinates: Tensor  # (..., P)
    u: Tensor  # (..., M)
    f: Tensor  # (..., G)
    shares: Tensor  # (..., G) of each node in the level's mean
    bound: Tensor  # (..., 1)
    values: Tensor  # (..., G)
    gain: Tensor  # (..., M) amplitude * scale
    matrix: Tensor  # (..., M, M) dz / du, lower triangular
    slope: Tensor  # (..., M, M) with `slope_factor`, as from `SampledPrior.root`
    slope_factor: Tensor  # (...)


class Coordinates:
    """(..., B, C, P): z, the level, any trend's slope, and the x of amplitude and lengthscale.

    Args:
        fitted: its state after the variational stage.
        information: (B, C, G, G) the curvature of the log likelihood in its node values.

    Attributes:
        start: (B, C, P) the coordinates of that fit.
    """

    def __init__(self, rate: SigmoidGPRate, fitted: CurveState, information: Tensor) -> None:
        self.rate, self.fitted, self.trend = rate, fitted, rate.trend_basis()
        self.prior = SampledPrior(rate, fitted.factors.basis)
        self.size = self.prior.components.shape[1]
        exposure = fitted.exposure + 1e-3 * fitted.exposure.mean(-1, keepdim=True) + 1e-12
        self.weights = exposure / exposure.sum(-1, keepdim=True)
        moves = self._moves(fitted.moments.mean) * fitted.moments.event_rate[..., None]
        self.scale = ((information @ moves * moves).sum(-2) + _LEAST_PRECISION).sqrt()
        self.start = self._start()

    def _moves(self, f: Tensor) -> Tensor:
        """(..., G, M) d log values / dw, at a fixed level."""
        moves = (-f).sigmoid()[..., None] * self.prior.components
        shares = self.weights * f.sigmoid()
        return moves - (shares / shares.sum(-1, keepdim=True))[..., None, :] @ moves

    def _start(self) -> Tensor:
        basis, moments, prior = self.fitted.factors.basis, self.fitted.moments, self.prior
        pairs = ((basis.log_amplitude, prior.amplitude), (basis.log_lengthscale, prior.lengthscale))
        x = torch.stack([(log - own.centre) / (own.width or 1) for log, own in pairs], -1)
        x = x.clamp(-_FARTHEST_START, _FARTHEST_START)
        root, precision = self._root(x), self.scale.square() + 1 / _FIRST_STD
        system = gram(root, precision)
        shift = matvec(root.mT, precision * (moments.mean @ prior.components))
        u = root_solve(inverse_root(system + identity_like(system)), shift)
        level = (self.weights * moments.event_rate).sum(-1, keepdim=True).log()
        slope = [] if self.trend is None else [self.fitted.trend.slope[..., None]]
        return torch.cat([u + self.scale * matvec(root, u), level, *slope, x], -1)

    def _root(self, coordinates: Tensor) -> Tensor:
        """(..., M, M) dw / du."""
        amplitude = self.prior.log_amplitude(coordinates[..., -2]).exp()
        return amplitude[..., None, None] * self.prior.root(coordinates[..., -1])[0]

    def features(self, coordinates: Tensor) -> Tensor:
        """(..., G, M) df / du."""
        return self.prior.components @ self._root(coordinates)

    def hyperparameters(self, coordinates: Tensor) -> Tensor:
        """(2, ...) the variance, and the lengthscale as a share of the axis."""
        log_variance = 2 * self.prior.log_amplitude(coordinates[..., -2])
        return torch.stack([log_variance, self.prior.log_lengthscale(coordinates[..., -1])]).exp()

    def at(self, coordinates: Tensor) -> CurvePoint:
        z, level = coordinates[..., : self.size], coordinates[..., self.size, None]
        gain = self.prior.log_amplitude(coordinates[..., -2:-1]).exp() * self.scale
        matrix, slope, slope_factor = self.prior.root(coordinates[..., -1])
        matrix.mul_(gain[..., None]).diagonal(dim1=-2, dim2=-1).add_(1)
        u = solve_lower(matrix, z)
        f = (z - u).div_(self.scale) @ self.prior.components.T
        sigmoid = f.sigmoid()
        shares = self.weights * sigmoid
        mean = shares.sum(-1, keepdim=True)
        bound = level.exp() / mean
        values = bound * sigmoid
        if self.trend is not None:
            values = values * (coordinates[..., -3:-2] * self.trend).exp()
        return CurvePoint(
            coordinates, u, f, shares / mean, bound, values, gain, matrix, slope, slope_factor
        )

    def replaced(self, point: CurvePoint, u: Tensor, bound: Tensor) -> Tensor:
        """The coordinates of `point` with another (..., M) u and (..., 1) bound."""
        z = matvec(point.matrix, u)
        f = (z - u) / self.scale @ self.prior.components.T
        level = (bound * (self.weights * f.sigmoid()).sum(-1, keepdim=True)).log()
        return torch.cat([z, level, point.coordinates[..., self.size + 1 :]], -1)

    def log_prior(self, point: CurvePoint) -> Tensor:
        """(...) the density of the coordinates, which includes |du / dz|."""
        gamma, bound = self.fitted.prior, point.bound[..., 0]
        value = gamma.shape * bound.log() - gamma.rate * bound
        value = (
            value - (point.u.square().sum(-1) + point.coordinates[..., -2:].square().sum(-1)) / 2
        )
        trend = self.fitted.trend._replace(slope=point.coordinates[..., -3])
        value = value + log_trend_prior(self.rate, trend)
        return value - point.matrix.diagonal(dim1=-2, dim2=-1).log().sum(-1)

    def gradient(self, point: CurvePoint, score: Tensor) -> Tensor:
        """(..., P) the log posterior's gradient, from the (..., G) `score` in the log values."""
        gamma, coordinates, u = self.fitted.prior, point.coordinates, point.u
        by_level = score.sum(-1) + gamma.shape - gamma.rate * point.bound[..., 0]
        by_f = score.addcmul(by_level[..., None], point.shares, value=-1) * (-point.f).sigmoid()
        direct = (by_f @ self.prior.components).div_(self.scale)
        adjoint = torch.linalg.solve_triangular(
            point.matrix.mT, (direct + u)[..., None], upper=True
        )
        adjoint, inverse = adjoint[..., 0], point.matrix.diagonal(dim1=-2, dim2=-1).reciprocal()
        by_amplitude = (
            inverse.addcmul(adjoint, coordinates[..., : self.size] - u).sum(-1) - self.size
        )
        shrink = point.slope.diagonal(dim1=-2, dim2=-1) * inverse
        by_length = ((adjoint * matvec(point.slope, u) - shrink) * point.gain).sum(-1)
        rest = [by_level]
        if self.trend is not None:
            trend = self.fitted.trend._replace(slope=coordinates[..., -3])
            rest.append(score @ self.trend - trend_precision(trend) * trend.slope)
        rest.append(by_amplitude * self.prior.amplitude.width - coordinates[..., -2])
        rest.append(by_length * point.slope_factor - coordinates[..., -1])
        return torch.cat([direct - adjoint, torch.stack(rest, -1)], -1)

    def linearised(self) -> tuple[Tensor, Tensor]:
        """At `start`: (B, C, G, P) d values / d coordinates, and the (B, C, P, P) prior precision.

        The hyperparameters count as independent of the rest.
        """
        point, rest = self.at(self.start), self.start.shape[-1] - self.size
        eye = identity_like(point.matrix)
        by_z = torch.linalg.solve_triangular(point.matrix, eye, upper=False)
        logs = pad(self._moves(point.f) @ ((eye - by_z) / self.scale[..., None]), (0, rest))
        precision = pad(by_z.mT @ by_z, (0, rest, 0, rest))
        diagonal = precision.diagonal(dim1=-2, dim2=-1)
        logs[..., self.size], diagonal[..., self.size] = 1, self.fitted.prior.shape
        diagonal[..., -2:] = _FIRST_STD**-2
        if self.trend is not None:
            logs[..., -3], diagonal[..., -3] = self.trend, trend_precision(self.fitted.trend)
        return self.fitted.moments.event_rate[..., None] * logs, precision
