"""The variational factors of one rate, q(u) q(bound), as plain tensors."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad


class Basis(NamedTuple):
    """A sparse GP at G nodes: f = features @ u + N(0, residual), with u ~ N(0, I) a priori.

    M is the largest count in the batch. A member with fewer points has zero columns there.
    """

    log_amplitude: Tensor  # (...) log sqrt(variance)
    log_lengthscale: Tensor  # (...) as a share of the axis
    num_inducing: Tensor  # (...)
    features: Tensor  # (..., G, M) k^T chol(K)^-T
    residual: Tensor  # (..., G) k(x, x) - k^T K^-1 k


class Factors(NamedTuple):
    """q(u) = N(mean, root root^T) and q(bound) = Gamma(shape, rate).

    EM reads the same numbers as a point: u = mean and bound = shape / rate.
    """

    basis: Basis
    mean: Tensor  # (..., M)
    root: Tensor  # (..., M, M), triangular
    shape: Tensor  # (...)
    rate: Tensor  # (...)

    def widen(self, width: int) -> "Factors":
        """The same distribution with M padded to `width`."""
        extra = width - self.mean.shape[-1]
        if extra == 0:
            return self
        unused = torch.diag(pad(self.mean.new_ones(extra), (width - extra, 0)))
        return self._replace(
            basis=self.basis._replace(features=pad(self.basis.features, (0, extra))),
            mean=pad(self.mean, (0, extra)),
            root=pad(self.root, (0, extra, 0, extra)) + unused,
        )


class Moments(NamedTuple):
    """What the factors imply at the nodes."""

    mean: Tensor  # (..., G) E f
    variance: Tensor  # (..., G) Var f
    omega: Tensor  # (..., G) E omega
    event_rate: Tensor  # (..., G) the lower bound on exp(E log rate), which events are shared by
    latent_rate: Tensor  # (..., G) the rate of the latent marked Poisson process
    bound: Tensor  # (...) E bound

    @property
    def sensitivity(self) -> Tensor:
        """(..., G) d log event rate / d mean."""
        return 0.5 - self.omega * self.mean

    @property
    def integrand(self) -> Tensor:
        """(..., G) E bound - latent rate: the rate as it enters the integral in the objective."""
        return self.bound[..., None] - self.latent_rate


class GammaPrior(NamedTuple):
    """The prior of a rate's upper bound. Zeros give the paper's improper 1 / bound."""

    shape: Tensor  # (...)
    rate: Tensor  # (...)


def gamma_divergence(shape: Tensor, rate: Tensor, prior: GammaPrior) -> Tensor:
    """KL(Gamma(shape, rate) || prior); an improper prior counts as unnormalised."""
    log_normaliser = prior.shape * prior.rate.log() - prior.shape.lgamma()
    return (
        (shape - prior.shape) * shape.digamma()
        - shape.lgamma()
        + prior.shape * rate.log()
        + shape * (prior.rate / rate - 1)
        - torch.where(prior.shape > 0, log_normaliser, 0.0)
    )


def penalty(factors: Factors, prior: GammaPrior, *, point: bool) -> Tensor:
    """(...) the ELBO's two KL terms; for a `point`, -log prior(u, log bound) up to a constant."""
    size = factors.mean.square().sum(-1) / 2
    if point:
        scaled = prior.rate * factors.shape / factors.rate
        proper = scaled - prior.shape * (1 + (scaled / prior.shape).log())
        return size + torch.where(prior.shape > 0, proper, 0.0)
    trace = factors.root.square().sum((-2, -1))
    log_determinant = 2 * factors.root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    variance_term = (trace - factors.mean.shape[-1] - log_determinant) / 2
    return size + variance_term + gamma_divergence(factors.shape, factors.rate, prior)
