"""The posterior of a curve's node values, whichever solver made it: means, draws and intervals."""

import abc
import warnings
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from torch_sgphp.data.calendar import points_in
from torch_sgphp.data.checks import tails
from torch_sgphp.data.frames import Columns, frame, named, on_host
from torch_sgphp.nn.curves.buffers import resize_for
from torch_sgphp.nn.curves.labels import Labels
from torch_sgphp.nn.gp.axes import LinearAxis

if TYPE_CHECKING:
    import pandas as pd

INITIAL = 0.5  # every node's value, until a fit
_TYPES = {0: [], 1: ["type"], 2: ["target", "source"]}


class PosteriorCurve(nn.Module, abc.ABC):
    """A curve that is linear between the G nodes of its axis. See `SigmoidGPRate` for arguments.

    Attributes:
        values: (*batch_shape, G) the posterior mean at the nodes; under EM, the mode.
        loadings: (*batch_shape, G, P) how the values move with P standard normal variables that
            all rates of one target type share. This is the calibrated posterior.
        samples: (D, *batch_shape, G) posterior draws, which replace `loadings` where D > 0.
        kept: (*batch_shape) if it is not empty, the L rates that are not zero. `loadings` is then
            (L, G, P), as a large network could not hold them for every link.
    """

    resized: ClassVar[tuple[str, ...]] = ("loadings", "samples", "kept")  # buffers that a fit sizes
    values: Tensor
    loadings: Tensor
    samples: Tensor
    kept: Tensor

    def __init__(self, nodes: int, batch_shape: tuple[int, ...], *, closed: bool) -> None:
        super().__init__()
        self.batch_shape, self.closed, self.labels = torch.Size(batch_shape), closed, Labels()
        values = torch.full((*batch_shape, nodes), INITIAL, dtype=torch.float64)
        self.register_buffer("kept", values.new_zeros(0, dtype=torch.bool))
        self.register_buffer("values", values)
        self.register_buffer("loadings", values.new_zeros(*values.shape, 0))
        self.register_buffer("samples", values.new_zeros(0, *values.shape))

    @property
    @abc.abstractmethod
    def axis(self) -> LinearAxis:
        """The curve's domain."""

    @property
    def grid(self) -> Any:
        """(G,) the x at which the rate is computed. It is linear between them, on its axis."""
        z = torch.linspace(0, 1, self.axis.nodes, dtype=torch.float64, device=self.values.device)
        return self.axis.from_unit(z).clamp(0, self.axis.length)

    @property
    def shown_grid(self) -> Any:
        """The x that tables show: `grid`, less the times of a baseline that were not observed."""
        return self.labels.observed.points(self.grid) if self.reads == "time" else self.grid

    @property
    def reads(self) -> str:
        """The name of x in a table."""
        return "time" if self.closed else "lag"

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
        change = half_width(self.for_all(self.loadings.norm(dim=-1)), level)
        ends = torch.stack([(self.values - change).clamp(min=0), self.values + change])
        low, high = self._at_points(ends, x)
        return low, high

    def to_frame(self, x: Any = None, level: float = 0.9) -> "pd.DataFrame":
        """The `mean` and its interval, `low` to `high`, at each x; by default at `grid`.

        There is a row for each type or link too, and for each model of a batch. A baseline's table
        gives the data's own time, origin + x, and by default only where that was observed.
        """
        return frame(curve_columns(self, self.shown_grid if x is None else self._plain(x), level))

    def shown(self, x: Any) -> np.ndarray:
        """Convert (n,) points to what a table shows: for a baseline, the data's own time."""
        points = np.ravel(on_host(x))
        return points + self.labels.observed.origin if self.reads == "time" else points

    def draw_from(self, noise: Tensor, part: slice = slice(None)) -> Tensor:
        """(D, *batch_shape, G) posterior draws, from (submodels, P, D) standard normal noise.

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
        std = self.axis.total(loadings.mT).norm(dim=-1).clamp(min=1e-30)
        width = (std / total).square().log1p().sqrt()
        wanted = total * (width * (self.axis.total(change) / std - width / 2)).exp()
        curves = (values + change).maximum(values / 100)
        curves = curves * (wanted / self.axis.total(curves).clamp(min=1e-30))[..., None]
        return self.for_all(curves.movedim(0, -2)).movedim(-2, 0)

    def for_all(self, stored: Tensor) -> Tensor:
        """Expand a tensor with a row for each `kept` rate to the whole batch, with zeros."""
        if not self.kept.numel():
            return stored
        whole = stored.new_zeros(*self.batch_shape, *stored.shape[1:])
        return whole.index_put_((self.kept,), stored)

    def assign_samples(self, samples: Tensor) -> None:
        """Let draws of the node values, (D, *batch_shape, G), stand for the posterior."""
        self.samples = samples.to(self.values)
        self.values = self.samples.mean(0)

    @property
    def has_posterior(self) -> bool:
        return bool(len(self.samples) or self.loadings.shape[-1])

    @property
    def is_unfitted(self) -> bool:
        """Whether it still has its initial values, being neither fitted nor set by hand."""
        if self.has_posterior:
            return False
        initial = self.values == INITIAL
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

    def _forget(self, kept: Tensor | None) -> None:
        self.kept = self.kept.new_zeros(0) if kept is None else kept.to(self.kept.device)
        stored = self.values.shape if kept is None else (int(kept.sum()), self.axis.nodes)
        self.loadings = self.values.new_zeros(*stored, 0)
        self.samples = self.values.new_zeros(0, *self.values.shape)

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
        state_dict.setdefault(f"{prefix}kept", self.kept.new_zeros(0))  # new in version 3
        resize_for(self, state_dict, prefix, self.resized)
        super()._load_from_state_dict(state_dict, prefix, *rest)


def shifts(loadings: Tensor, noise: Tensor) -> Tensor:
    """(D, ...) random deviations: (..., P) `loadings` times (B, P, D) `noise` for B submodels."""
    moved = loadings.reshape(len(noise), -1, noise.shape[1]) @ noise.to(loadings)
    return moved.movedim(-1, 0).reshape(-1, *loadings.shape[:-1])


def half_width(deviation: Tensor, level: float) -> Tensor:
    """Half the width of the central interval of a normal with this standard deviation."""
    return torch.special.ndtri(deviation.new_tensor(tails(level)[1])) * deviation


def central(draws: Tensor, level: float) -> tuple[Tensor, Tensor]:
    """The central interval of draws that lie along the first dimension."""
    ordered = draws.sort(0).values
    low, high = (ordered[round(p * (len(draws) - 1))] for p in tails(level))
    return low, high


def curve_columns(curve: PosteriorCurve, x: Any, level: float) -> Columns:
    """A table with a row for each of (n,) points of each curve. Dropped links are left out."""
    shape, labels = curve.batch_shape, curve.labels
    values = torch.stack([curve(x), *curve.interval(x, level)]).view(3, shape.numel(), -1)
    rows = on_host(curve.kept.flatten().nonzero()[:, 0]) if curve.kept.numel() else None
    rows, count = np.arange(shape.numel()) if rows is None else rows, values.shape[-1]
    rest = len(shape) - labels.batched
    keys = ["sequence"] * labels.batched + _TYPES.get(rest, [f"index_{i}" for i in range(rest)])
    indices = np.unravel_index(rows.repeat(count), shape) if shape else ()
    columns: Columns = {
        key: index if key == "sequence" else named(labels.type_names, index)
        for key, index in zip(keys, indices, strict=True)
    }
    if labels.group_names:
        columns = {"group": named(labels.group_names, columns.pop("sequence"))} | columns
    columns[curve.reads] = np.tile(curve.shown(x), len(rows))
    mean, low, high = on_host(values)[:, rows].reshape(3, -1)
    return columns | {"mean": mean, "low": low, "high": high}
