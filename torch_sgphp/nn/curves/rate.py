"""One rate, bound * sigmoid(f(x)): the baseline and the trigger are each one of these."""

import math
import warnings
from typing import TYPE_CHECKING, Any

import torch
from scipy.special import gammaincinv
from torch import Tensor, nn

from torch_sgphp.data.calendar import points_in
from torch_sgphp.data.checks import tails
from torch_sgphp.data.durations import in_unit
from torch_sgphp.data.frames import frame
from torch_sgphp.nn.curves.buffers import put
from torch_sgphp.nn.curves.curve_table import curve_columns
from torch_sgphp.nn.curves.labels import Labels
from torch_sgphp.nn.gp.axes import ConstantAxis, LinearAxis
from torch_sgphp.nn.gp.factors import Factors, GammaPrior
from torch_sgphp.nn.gp.linalg import matvec, root_solve
from torch_sgphp.nn.gp.prior import GP
from torch_sgphp.nn.gp.sparse_gp import SparseSigmoidGP

if TYPE_CHECKING:
    import pandas as pd

FIRST_COUNT, FIRST_AMPLITUDE, FIRST_LENGTHSCALE = 10, 1.5, 0.2
_INITIAL = 0.5
_RESIZED = ("mean", "root", "loadings", "samples", "kept")


class SigmoidGPRate(nn.Module):
    """rate(x) = bound * sigmoid(f(x)), with a sparse GP f and a Gamma bound.

    The rate is computed at the G nodes of `axis` and is linear between them.

    Args:
        axis: its domain.
        gp: what is fixed by hand.
        batch_shape: how many independent rates this holds.
        closed: refuse points off the axis, where the rate is otherwise zero.

    Attributes:
        values: (*batch_shape, G) the posterior mean at the nodes; under EM, the mode.
        loadings: (*batch_shape, G, P) how the values move with P standard normal variables that
            all rates of one target type share. This is the calibrated posterior.
        samples: (D, *batch_shape, G) posterior draws, which replace `loadings` where D > 0.
        kept: (*batch_shape) if it is not empty, the L rates that are not zero. `loadings` is then
            (L, G, P), as a large network could not hold them for every link.
    """

    values: Tensor
    loadings: Tensor
    samples: Tensor
    kept: Tensor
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
        super().__init__()
        self.prior = gp or GP()
        self.batch_shape = torch.Size(batch_shape)
        self.closed, self.labels = closed, Labels()
        self.gp = SparseSigmoidGP(axis, self.prior.covariance)
        ones = torch.ones((), dtype=torch.float64)
        for name, value in _flatten(self.first_factors(ones, ones)).items():
            self.register_buffer(name, value.detach().expand((*batch_shape, *value.shape)).clone())
        self.register_buffer("kept", ones.new_zeros(0, dtype=torch.bool))
        self.register_buffer("values", ones.new_full((*batch_shape, axis.nodes), _INITIAL))
        self.register_buffer("loadings", ones.new_zeros((*batch_shape, axis.nodes, 0)))
        self.register_buffer("samples", ones.new_zeros((0, *batch_shape, axis.nodes)))

    @property
    def axis(self) -> LinearAxis:
        return self.gp.axis

    @property
    def grid(self) -> Any:
        """(G,) the x at which the rate is computed. It is linear between them, on its axis."""
        z = torch.linspace(0, 1, self.axis.nodes, dtype=torch.float64, device=self.values.device)
        return self.axis.from_unit(z).clamp(0, self.axis.length)

    @property
    def reads(self) -> str:
        """What a table calls x."""
        return "time" if self.closed else "lag"

    def set_axis(self, axis: LinearAxis) -> None:
        """Move to another axis. Other nodes void the curve, until the next `assign`."""
        if axis.nodes != self.axis.nodes:
            self.values = self.values.new_full((*self.batch_shape, axis.nodes), _INITIAL)
            self._forget(None)
        self.gp.axis = axis

    def clear(self, kept: Tensor | None = None) -> None:
        """Forget the posterior. With a mask, store the next one only for the rates in it."""
        self.mean, self.root = self.mean[..., :0], self.root[..., :0, :0]
        self._forget(kept)
        for name, buffer in list(self.named_buffers(recurse=False)):
            setattr(self, name, buffer.clone())  # `assign` writes in place; others may hold these.

    def _forget(self, kept: Tensor | None) -> None:
        self.kept = self.kept.new_zeros(0) if kept is None else kept.to(self.kept.device)
        stored = self.values.shape if kept is None else (int(kept.sum()), self.axis.nodes)
        self.loadings = self.values.new_zeros(*stored, 0)
        self.samples = self.values.new_zeros(0, *self.values.shape)

    def for_all(self, stored: Tensor) -> Tensor:
        """(*batch_shape, ...) from what leads as `loadings` does, with zeros for the others."""
        if not self.kept.numel():
            return stored
        whole = stored.new_zeros(*self.batch_shape, *stored.shape[1:])
        return whole.index_put_((self.kept,), stored)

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

    def forward(self, x: Any) -> Tensor:
        """(*batch_shape, *x.shape) the posterior mean at x."""
        self.warn_if_unfitted()
        return self._at_points(self.values, x)

    def integral(self, x: Any) -> Tensor:
        """(*batch_shape, *x.shape) the integral of the posterior mean from 0 to x."""
        self.warn_if_unfitted()
        return self.axis.integral(self.values, self._points(x)).to(self.values.dtype)

    def interval(self, x: Any, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """(low, high), each shaped like `self(x)`: the calibrated pointwise credible interval."""
        if len(self.samples):
            return self._band(self.samples, x, level)
        self.require_posterior()
        reach = torch.special.ndtri(self.values.new_tensor(tails(level)[1]))
        change = reach * self.for_all(self.loadings.norm(dim=-1))
        ends = torch.stack([(self.values - change).clamp(min=0), self.values + change])
        low, high = self._at_points(ends, x)
        return low, high

    def to_frame(self, x: Any = None, level: float = 0.9) -> "pd.DataFrame":
        """The `mean` and its interval, `low` to `high`, at each x; by default at `grid`.

        There is a row for each type or link too, and for each model of a batch.
        """
        return frame(curve_columns(self, self.grid if x is None else self._plain(x), level))

    def displaced(self, noise: Tensor, part: slice = slice(None)) -> Tensor:
        """(D, *batch_shape, G) posterior draws, from (groups, P, D) standard normal noise.

        The posterior is Gaussian, but a rate is positive. So each draw is cut off near zero and
        then scaled to a log-normal integral, with the Gaussian's mean and variance.

        Args:
            part: the range of the first dimension that the noise is for.
        """
        values, loadings = self.values[part], self.loadings[part]
        if self.kept.numel():
            values, counts = values[self.kept], self.kept.sum(1).tolist()
            pairs = zip(loadings.split(counts), noise.to(loadings), strict=True)
            change = torch.cat([own @ drawn for own, drawn in pairs]).movedim(-1, 0)
        else:
            change = shifts(loadings, noise)
        total = self.axis.total(values).clamp(min=1e-30)
        spread = self.axis.total(loadings.mT).norm(dim=-1).clamp(min=1e-30)
        width = (spread / total).square().log1p().sqrt()
        wanted = total * (width * (self.axis.total(change) / spread - width / 2)).exp()
        curves = (values + change).maximum(values / 100)
        curves = curves * (wanted / self.axis.total(curves).clamp(min=1e-30))[..., None]
        return self.for_all(curves.movedim(0, -2)).movedim(-2, 0)

    def mean_field_interval(self, x: Any, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The paper's raw band, from q(f) q(bound). It is far too narrow: see `interval`."""
        return self._band(self.mean_field_draws(2000), x, level)

    def mean_field_draws(self, count: int, *, seed: int = 0) -> Tensor:
        """(count, *batch_shape, G) node values drawn from q(u) q(bound)."""
        self.require_posterior()
        if not self.mean.shape[-1]:
            raise ValueError(
                "an average has no mean-field band, nor has a model with partial pooling or "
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
        """A level rate near bound * sigmoid(f), with q(bound) = Gamma(bound * weight, weight)."""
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
        """The stored factors in float64: reshaped if asked, or those at some flat `places`."""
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
            places: where in the flattened batch they go, if they are for only some of it.
        """
        if values is None:
            values = self.gp.posterior_mean(self.gp.moments(factors))
        whole = places is None
        if places is None:
            self.clear()
            places = torch.arange(self.batch_shape.numel(), device="cpu").view(factors.shape.shape)
        for name, value in (_flatten(factors) | {"values": values}).items():
            put(self, name, places, value.detach())
        if not whole:  # Padding has the prior's variance.
            diagonal = self.root.diagonal(dim1=-2, dim2=-1)
            diagonal.masked_fill_(diagonal == 0, 1)
        if loadings is not None:
            if self.kept.numel():
                places = (self.kept.flatten().cumsum(0).cpu() - 1)[places].where(places >= 0, -1)
            put(self, "loadings", places, loadings)

    def assign_samples(self, samples: Tensor) -> None:
        """Let draws of the node values, (D, *batch_shape, G), stand for the posterior."""
        self.samples = samples.to(self.values)
        self.values = self.samples.mean(0)

    def assign_average(self, batch: "SigmoidGPRate", draws: Tensor) -> None:
        """Become the mean of `batch` over its first dimension, given draws of that mean."""
        self.assign_samples(draws)
        self.values, self.shape = batch.values.mean(0), (batch.shape / batch.rate).mean(0)
        self.log_amplitude = batch.log_amplitude.mean(0)
        self.log_lengthscale = batch.log_lengthscale.mean(0)
        self.num_inducing = batch.num_inducing.amax(0)
        self.mean = self.mean[..., :0]  # a mean of sigmoid GPs is none itself

    def trend_basis(self) -> Tensor | None:
        """See `Effect.trend_basis`. A rate has no trend."""
        return None

    @property
    def has_posterior(self) -> bool:
        return bool(len(self.samples) or self.loadings.shape[-1])

    @property
    def is_unfitted(self) -> bool:
        """Whether it is as it was made: neither fitted nor set by hand."""
        if self.has_posterior:
            return False
        initial = self.values == _INITIAL
        return bool(initial.any() and (initial | (self.values == 0)).all())

    def warn_if_unfitted(self) -> None:
        if self.is_unfitted:
            warnings.warn(
                "the model is not fitted, so this means nothing: call fit(model, data) first",
                stacklevel=3,
            )

    def require_posterior(self) -> None:
        if not self.has_posterior:
            raise ValueError("the model has no posterior yet: call fit(model, data) first")

    def _band(self, draws: Tensor, x: Any, level: float) -> tuple[Tensor, Tensor]:
        low, high = (self._at_points(q, x) for q in central(draws, level))
        return low, high

    def _at_points(self, values: Tensor, x: Any) -> Tensor:
        return self.axis.interpolate(values, self._points(x))

    def _plain(self, x: Any) -> Any:
        return points_in(self.reads, x, self.labels.unit)

    def _points(self, x: Any) -> Tensor:
        points = torch.as_tensor(self._plain(x), dtype=torch.float64, device=self.values.device)
        if not points.isfinite().all():
            raise ValueError("times must be finite, got NaN or infinity")
        if self.closed and not self.axis.repeats:
            # Forgives the rounding of a float32 grid that was meant to end at the window's end.
            outside = (points < 0) | (points > self.axis.length * (1 + 1e-6))
            if outside.any():
                raise ValueError(
                    f"t must lie in the window [0, {self.axis.length:g}], got "
                    f"{points[outside][0]:g}; a baseline with period= goes on past it"
                )
            return points.clamp(max=self.axis.length)
        return torch.where((points / self.axis.length - 1).abs() < 1e-7, self.axis.length, points)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Take on the sizes that a fit decides, so that a new module loads a fitted one."""
        state_dict.setdefault(f"{prefix}kept", self.kept.new_zeros(0))  # new in version 3
        for name in _RESIZED:
            if prefix + name in state_dict:
                setattr(self, name, getattr(self, name).new_zeros(state_dict[prefix + name].shape))
        super()._load_from_state_dict(state_dict, prefix, *rest)


def shifts(loadings: Tensor, noise: Tensor) -> Tensor:
    """(D, ...) from loadings (..., P), which lead with the groups, and noise (groups, P, D)."""
    moved = loadings.reshape(len(noise), -1, noise.shape[1]) @ noise.to(loadings)
    return moved.movedim(-1, 0).reshape(-1, *loadings.shape[:-1])


def central(draws: Tensor, level: float) -> tuple[Tensor, Tensor]:
    """The central interval of draws that lie along the first dimension."""
    ordered = draws.sort(0).values
    low, high = (ordered[round(p * (len(draws) - 1))] for p in tails(level))
    return low, high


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
