"""One rate, bound * sigmoid(f(x)), and its mean-field factors q(u) q(bound)."""

import math
from typing import Any

import torch
from scipy.special import gammaincinv
from torch import Tensor

from torch_sgphp.data.durations import in_unit
from torch_sgphp.nn.curves.buffers import put
from torch_sgphp.nn.curves.posterior import INITIAL, PosteriorCurve
from torch_sgphp.nn.gp.axes import ConstantAxis, LinearAxis
from torch_sgphp.nn.gp.factors import Factors, GammaPrior
from torch_sgphp.nn.gp.linalg import matvec, root_solve
from torch_sgphp.nn.gp.prior import GP
from torch_sgphp.nn.gp.sparse_gp import SparseSigmoidGP

FIRST_COUNT, FIRST_AMPLITUDE, FIRST_LENGTHSCALE = 10, 1.5, 0.2


class SigmoidGPRate(PosteriorCurve):
    """rate(x) = bound * sigmoid(f(x)), with a sparse GP f and a Gamma bound.

    The rate is computed at the G nodes of `axis` and is linear between them. Its mean, draws and
    intervals are those of `PosteriorCurve`.

    Args:
        axis: its domain.
        gp: what is fixed by hand.
        batch_shape: how many independent rates this holds.
        closed: refuse points off the axis, where the rate is otherwise zero.
    """

    resized = (*PosteriorCurve.resized, "mean", "root")
    mean: Tensor
    root: Tensor
    shape: Tensor
    rate: Tensor
    log_amplitude: Tensor
    log_lengthscale: Tensor
    num_inducing: Tensor

    def __init__(
        self,
        axis: LinearAxis,
        gp: GP | None = None,
        *,
        batch_shape: tuple[int, ...] = (),
        closed: bool = False,
    ) -> None:
        super().__init__(axis.nodes, batch_shape, closed=closed)
        self.prior = gp or GP()
        self.gp = SparseSigmoidGP(axis, self.prior.covariance)
        ones = torch.ones((), dtype=torch.float64)
        for name, value in _flatten(self.first_factors(ones, ones)).items():
            self.register_buffer(name, value.detach().expand((*batch_shape, *value.shape)).clone())

    @property
    def axis(self) -> LinearAxis:
        return self.gp.axis

    def set_axis(self, axis: LinearAxis) -> None:
        """Replace the axis. If the number of nodes changes, the curve is reset."""
        if axis.nodes != self.axis.nodes:
            self.values = self.values.new_full((*self.batch_shape, axis.nodes), INITIAL)
            self._forget(None)
        self.gp.axis = axis

    def clear(self, kept: Tensor | None = None) -> None:
        """Forget the posterior. With a mask, store the next one only for the rates in it."""
        self.mean, self.root = self.mean[..., :0], self.root[..., :0, :0]
        self._forget(kept)
        for name, buffer in list(self.named_buffers(recurse=False)):
            setattr(self, name, buffer.clone())  # `assign` writes in place; others may hold these.

    @property
    def variance(self) -> Tensor:
        """(*batch_shape) theta0 of the paper."""
        return (2 * self.log_amplitude).exp()

    @property
    def lengthscale(self) -> Tensor:
        """(*batch_shape) 1 / sqrt(theta1), in the unit of `GP.lengthscale`."""
        return self.log_lengthscale.exp() * self.axis.span

    @property
    def bound(self) -> Tensor:
        """(*batch_shape) E bound, in events per unit of `lengthscale`."""
        return self.shape / self.rate / self.axis.span

    def mean_field_interval(self, x: Any, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The paper's raw band, from q(f) q(bound). It is far too narrow: see `interval`."""
        return self._band(self.mean_field_draws(2000), x, level)

    def mean_field_draws(self, count: int, *, seed: int = 0) -> Tensor:
        """(count, *batch_shape, G) node values drawn from q(u) q(bound)."""
        self.require_posterior()
        if not self.mean.shape[-1]:
            raise ValueError(
                "an average has no mean-field band, nor has a model with pooling or "
                "feedback: use interval, or ask a batch of independent models"
            )
        factors = self.factors()
        generator = torch.Generator().manual_seed(int(seed))
        like: dict[str, Any] = {"dtype": torch.float64, "device": "cpu", "generator": generator}
        noise = torch.randn(count, *factors.mean.shape, **like).to(factors.mean)
        uniform = torch.rand(count, *self.batch_shape, **like)
        gamma = torch.from_numpy(gammaincinv(factors.shape.cpu().numpy(), uniform.numpy()))
        f = matvec(factors.basis.features, factors.mean + matvec(factors.root, noise))
        bound = gamma.to(f) / factors.rate * self.values.any(-1)
        return (bound[..., None] * f.sigmoid()).to(self.values)

    def update(self, counts: Tensor, exposure: Tensor) -> None:
        """One mean-field update, for a rate used alone, under the paper's prior on the bound.

        Args:
            counts: (*batch_shape, G) events, each shared between its two nearest nodes.
            exposure: (*batch_shape, G) as from `axis.exposure`.
        """
        factors, exposure = self.factors(), exposure.double()
        sites = self.gp.sites(self.gp.moments(factors), counts.double(), exposure)
        zero = torch.zeros_like(factors.shape)
        self.assign(self.gp.update(factors.basis, sites, exposure, GammaPrior(zero, zero)))

    def first_factors(self, bound: Tensor, weight: Tensor, f: float = 0.0) -> Factors:
        """A flat rate near bound * sigmoid(f), with q(bound) = Gamma(bound * weight, weight)."""
        prior = self.prior
        count = 1 if isinstance(self.axis, ConstantAxis) else prior.num_inducing or FIRST_COUNT
        amplitude = math.sqrt(prior.variance) if prior.variance else FIRST_AMPLITUDE
        lengthscale = FIRST_LENGTHSCALE
        if prior.lengthscale:
            lengthscale = in_unit("lengthscale", prior.lengthscale, None) / self.axis.span
        hyperparameters = (math.log(amplitude), math.log(lengthscale), count)
        first, second, third = (torch.full_like(bound, h) for h in hyperparameters)
        basis = self.gp.basis(first, second, third, count)
        precision = (bound * weight + 100)[..., None] / (4 * self.axis.nodes)
        root = self.gp.root(basis, precision)
        mean = root_solve(root, f * precision * basis.features.sum(-2))
        return Factors(basis, mean, root, bound * weight, weight)

    def factors(
        self, batch_shape: tuple[int, ...] | None = None, *, places: Tensor | None = None
    ) -> Factors:
        """The stored factors in float64, as `batch_shape` or at the flat batch indices `places`."""
        lead = self.batch_shape if batch_shape is None else batch_shape

        def read(name: str) -> Tensor:
            value = getattr(self, name)
            own = value.shape[len(self.batch_shape) :]
            found = (
                value.reshape((*lead, *own)) if places is None else value.reshape(-1, *own)[places]
            )
            return found.double()

        width = self.mean.shape[-1]
        basis = self.gp.basis(
            read("log_amplitude"), read("log_lengthscale"), read("num_inducing"), width
        )
        return Factors(basis, read("mean"), read("root"), read("shape"), read("rate"))

    def assign(
        self,
        factors: Factors,
        *,
        loadings: Tensor | None = None,
        values: Tensor | None = None,
        places: Tensor | None = None,
    ) -> None:
        """Store factors whose leading dimensions flatten to those of `batch_shape`.

        Args:
            values: the curve at the nodes, if it is known or is not the factors' own.
            places: their indices in the flattened batch, if they are for only part of it.
        """
        if values is None:
            values = self.gp.posterior_mean(self.gp.moments(factors))
        whole = places is None
        if places is None:
            self.clear()
            places = torch.arange(self.batch_shape.numel(), device="cpu").view(factors.shape.shape)
        for name, value in (_flatten(factors) | {"values": values}).items():
            put(self, name, places, value.detach())
        if not whole:
            self.fill_padding()
        if loadings is not None:
            if self.kept.numel():
                places = (self.kept.flatten().cumsum(0).cpu() - 1)[places].where(places >= 0, -1)
            put(self, "loadings", places, loadings)

    def fill_padding(self) -> None:
        """Give unit variance to the unused inducing points that pad a rate to the batch's width."""
        diagonal = self.root.diagonal(dim1=-2, dim2=-1)
        diagonal.masked_fill_(diagonal == 0, 1)

    def assign_average(self, batch: "SigmoidGPRate", draws: Tensor) -> None:
        """Become the mean of `batch` over its first dimension, given draws of that mean."""
        self.assign_samples(draws)
        self.values, self.shape = batch.values.mean(0), (batch.shape / batch.rate).mean(0)
        self.log_amplitude = batch.log_amplitude.mean(0)
        self.log_lengthscale = batch.log_lengthscale.mean(0)
        self.num_inducing = batch.num_inducing.amax(0)
        self.mean = self.mean[..., :0]  # An average of sigmoid GPs is not a sigmoid GP.

    def trend_basis(self) -> Tensor | None:
        """See `Effect.trend_basis`. A rate has no trend."""
        return None


def _flatten(factors: Factors) -> dict[str, Tensor]:
    basis = factors.basis
    return {
        "mean": factors.mean,
        "root": factors.root,
        "shape": factors.shape,
        "rate": factors.rate,
        "log_amplitude": basis.log_amplitude,
        "log_lengthscale": basis.log_lengthscale,
        "num_inducing": basis.num_inducing.long(),
    }
