"""The closed-form updates of a sigmoid-GP rate, on G nodes whatever the size of the data."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from torch_sgphp.nn.gp.axes import LinearAxis
from torch_sgphp.nn.gp.covariances import Covariance
from torch_sgphp.nn.gp.factors import Basis, Factors, GammaPrior, Moments
from torch_sgphp.nn.gp.linalg import cholesky, gram, identity_like, inverse_root, matvec, root_solve
from torch_sgphp.nn.gp.marked_poisson import MarkedPoissonQuadrature, Sites
from torch_sgphp.nn.gp.polya_gamma import PolyaGamma

JITTER = 1e-9
SMALLEST_SHAPE = 0.1  # under the improper prior, a smaller one ends in exp(digamma) = 0
_HERMITE_POINTS, _HERMITE_WEIGHTS = (a.tolist() for a in np.polynomial.hermite_e.hermegauss(24))


class SparseSigmoidGP(nn.Module):
    """The equations of `SigmoidGPRate`. It holds no state: factors go in, and factors come out."""

    def __init__(self, axis: LinearAxis, covariance: Covariance) -> None:
        super().__init__()
        self.axis = axis
        self.covariance = covariance
        self.polya_gamma = PolyaGamma()
        self.quadrature = MarkedPoissonQuadrature()

    def basis(
        self, log_amplitude: Tensor, log_lengthscale: Tensor, num_inducing: Tensor, width: int
    ) -> Basis:
        """Whiten `num_inducing` evenly spaced points (Eq. 18), padded to `width` columns."""
        like = {"dtype": log_lengthscale.dtype, "device": log_lengthscale.device}
        index = torch.arange(width, **like)  # type: ignore[call-overload]
        nodes = self.axis.covariance_points(log_lengthscale)
        used = (index < num_inducing[..., None])[..., None]
        inducing = (index * self.axis.inducing_spacing(num_inducing)[..., None])[..., None]
        shrink = (-log_lengthscale).exp()[..., None, None]
        inner = self.covariance(self.axis.distance(inducing - inducing.mT) * shrink)
        cross = self.covariance(self.axis.distance(inducing - nodes) * shrink)
        eye = identity_like(inner)
        factor = cholesky(torch.where(used & used.mT, inner, eye) + JITTER * eye)
        whitened = torch.linalg.solve_triangular(factor, eye, upper=False) * used @ cross
        amplitude = log_amplitude.exp()[..., None]
        residual = amplitude**2 * (1 - whitened.square().sum(-2)).clamp(min=0)
        features = (amplitude[..., None] * whitened).mT
        return Basis(log_amplitude, log_lengthscale, num_inducing, features, residual)

    def moments(self, factors: Factors, *, point: bool = False) -> Moments:
        """Eq. 21 and 22, with the event rate exp(E log bound) sigmoid(c) exp((mean - c) / 2).

        `point` sets every variance to zero, which gives EM's Eq. 11, 13 and 15.
        """
        features = factors.basis.features
        mean = matvec(features, factors.mean)
        bound = factors.shape / factors.rate
        if point:
            variance, log_bound = torch.zeros_like(mean), bound.log()
        else:
            variance = (features @ factors.root).square().sum(-1) + factors.basis.residual
            log_bound = factors.shape.digamma() - factors.rate.log()
        augmented = self.polya_gamma(mean, variance)
        event_rate = (log_bound[..., None] + augmented.log_sigmoid).exp()
        latent_rate = self.quadrature.rate(log_bound, mean, augmented)
        return Moments(mean, variance, augmented.omega, event_rate, latent_rate, bound)

    def sites(self, moments: Moments, counts: Tensor, exposure: Tensor) -> Sites:
        return self.quadrature(moments.latent_rate, moments.omega, counts, exposure)

    def root(self, basis: Basis, precision: Tensor) -> Tensor:
        """The root of Eq. 24's covariance, (I + features^T A features)^-1."""
        matrix = gram(basis.features, precision)
        return inverse_root(matrix + identity_like(matrix))

    def update(self, basis: Basis, sites: Sites, exposure: Tensor, prior: GammaPrior) -> Factors:
        """Eq. 23 and 24; read as a point, Eq. 20."""
        root = self.root(basis, sites.precision)
        mean = root_solve(root, matvec(basis.features.mT, sites.shift))
        shape = (prior.shape + sites.points).clamp(min=SMALLEST_SHAPE)
        return Factors(basis, mean, root, shape, prior.rate + exposure.sum(-1))

    def posterior_mean(self, moments: Moments) -> Tensor:
        """(..., G) E bound * E sigmoid(f)."""
        values, weights = _hermite(moments)
        return moments.bound[..., None] * (values.sigmoid() @ weights)

    def printed_event_rate(self, factors: Factors, moments: Moments) -> Tensor:
        """(..., G) Eq. 25 as printed: exp(E log bound + E log sigmoid(f))."""
        values, weights = _hermite(moments)
        log_bound = factors.shape.digamma() - factors.rate.log()
        return (log_bound[..., None] + nn.functional.logsigmoid(values) @ weights).exp()


def _hermite(moments: Moments) -> tuple[Tensor, Tensor]:
    """Gauss-Hermite values (..., G, Q) and weights (Q,) for f at each node."""
    points = moments.mean.new_tensor(_HERMITE_POINTS)
    weights = moments.mean.new_tensor(_HERMITE_WEIGHTS) / math.sqrt(2 * math.pi)
    return moments.mean[..., None] + moments.variance.sqrt()[..., None] * points, weights
