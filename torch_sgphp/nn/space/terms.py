"""The map and the spread: densities in the plane that multiply the two components.

    intensity(t, s) = mu(t) map(s) + sum over t_j < t of phi(t - t_j) spread_j(|s - s_j|)

Each is linear in its node values, and has a mass of 1 where those have a mean of 1. So to a solver
it is one more effect. An effect is read at the same position in the intensity and in its integral.
A density is read at the event's place in the former, and gives its mass to the latter.
"""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from torch_sgphp.data.frames import frame
from torch_sgphp.data.projection import Projection, as_given
from torch_sgphp.data.ragged import as_array
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.curves.labels import Labels
from torch_sgphp.nn.curves.posterior import curve_columns, half_width
from torch_sgphp.nn.curves.rate import SigmoidGPRate
from torch_sgphp.nn.effects.axes import NumberAxis
from torch_sgphp.nn.effects.base import WIDEST, Effect, every_row
from torch_sgphp.nn.space.kernels import Kernels
from torch_sgphp.nn.space.plane import Plane
from torch_sgphp.nn.space.rings import Rings

NAMES = ("map", "spread")
_BLOCKS = 10  # of the training events, for the jackknife
_GRID = 60  # places along the longer side of a map's default table


class Density(Effect):
    """A mixture of G fixed densities, its `basis`, whose weights are the node values."""

    kind: ClassVar[type[Kernels] | type[Rings]]
    _basis: Any = None

    def set_basis(self, basis: Kernels | Rings) -> None:
        self._basis = basis
        self._move_to(NumberAxis(0.0, 1.0, nodes=len(basis.usage)))
        self.usage = basis.usage.to(self.values)

    @property
    def basis(self) -> Any:
        if self._basis is None:
            raise ValueError(f"the {self.name} is not fitted: call fit(model, data) first")
        return self._basis

    def mass(self, values: Tensor, submodel: Tensor, masses: Tensor | None) -> Tensor:
        """(n, K) the density's mass, under the (..., G) `values` of each (n, K) `submodel`.

        Args:
            masses: (n, G) the mass of each node, where a region makes it less than its usage.
        """
        values = values.reshape(-1, self.axis.nodes)
        if masses is None:
            return (values @ self.usage.to(values))[submodel]
        return (values[submodel] * masses[:, None]).sum(-1)

    def exposure(
        self, weight: Tensor, submodel: Tensor, masses: Tensor | None, rows: int
    ) -> Tensor:
        """(rows, G) the slope of the sum of (n, K) `weight` * `mass` in the node values."""
        each = weight[..., None] if masses is None else weight[..., None] * masses[:, None]
        total = each.new_zeros(rows, each.shape[-1])
        total.index_add_(0, submodel.flatten(), each.flatten(0, 1))
        return total * self.usage.to(total) if masses is None else total

    def assign_average(self, batch: SigmoidGPRate, draws: Tensor) -> None:
        assert isinstance(batch, Density)
        self._basis = batch.basis
        super().assign_average(batch, draws)

    def get_extra_state(self) -> dict[str, Any]:
        return super().get_extra_state() | {"basis": self._basis and self._basis.to_plain()}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self._basis = state["basis"] and self.kind.from_plain(state["basis"])


class Map(Density):
    """The density of the background's places. Call it with (..., 2) places as they were read.

    It is per km² if those are degrees, and otherwise per square unit of the coordinates.
    """

    component, kind = "background", Kernels

    @property
    def description(self) -> str:
        return "place"

    @property
    def grid(self) -> Tensor:
        """(n, 2) evenly spaced places, over the box that holds the training events."""
        kernels = self.basis
        low, high = kernels.centres.to(self.values.device).aminmax(dim=0)
        step = float((high - low).max()) / _GRID
        counts = ((high - low) / step).round().long().tolist()
        sides = [a + step * torch.arange(n + 1).to(a) for a, n in zip(low, counts, strict=True)]
        return as_given(torch.cartesian_prod(*sides), kernels.plane.projection)

    def at_events(self, data: EventSequences, types: Tensor) -> Tensor:
        """(N, G) the map's derivative by each node value, at events of these (N,) types."""
        return self.basis.at_events(data, types)

    def interval(self, x: Any, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """(low, high), each shaped like `self(x)`.

        It allows for the weights of the bandwidths and, by a jackknife over blocks of time, for the
        training places. It is for the map as far as those resolve it: a finer peak is higher.
        """
        self.require_posterior()
        running = self.basis.weights.to(self.values.device).cumsum(0)
        shares = torch.linspace(0, 1, _BLOCKS + 1, dtype=running.dtype, device=running.device)
        slopes = self._slopes_at(x, torch.searchsorted(running, shares * running[-1]))
        each = self._mixed(self.values, slopes)
        moves = self.loadings.movedim(-1, 0)
        if len(self.samples):
            moves = (self.samples - self.values) / len(self.samples) ** 0.5
        variance = self._mixed(moves, slopes.mean(-2, keepdim=True))[..., 0].square().sum(0)
        variance = variance + (_BLOCKS - 1) * each.var(-1, correction=0)
        mean = self(x)
        width = (variance / mean.square()).nan_to_num(0.0).log1p().sqrt().clamp(max=WIDEST)
        factor = half_width(width, level).exp()
        return mean / factor, mean * factor

    def to_frame(self, x: Any = None, level: float = 0.9) -> Any:
        """The `mean` and its interval, `low` to `high`, at each of (n, 2) places or at `grid`."""
        x = self.grid if x is None else x
        columns = curve_columns(self, x, level)
        names = ("x", "y") if self.basis.plane.projection is None else ("longitude", "latitude")
        ends = {key: columns.pop(key) for key in ("mean", "low", "high")}
        places = columns.pop(self.reads).reshape(-1, 2).T
        return frame(columns | dict(zip(names, places, strict=True)) | ends)

    def _at_points(self, values: Tensor, x: Any) -> Tensor:
        return self._mixed(values, self._slopes_at(x, None))[..., 0]

    def _slopes_at(self, x: Any, left_out: Tensor | None) -> Tensor:
        """(K, *shape, J, G) for each type, at (*shape, 2) places, as from `Kernels.at`."""
        kernels = self.basis
        places = kernels.plane.given(x, self.values.device)
        flat, count = places.reshape(-1, 2), self._types
        types = torch.arange(count, device=flat.device).repeat_interleave(len(flat))
        left_out = None if left_out is None else left_out.expand(len(types), -1)
        found = kernels.at(flat.repeat(count, 1), types, left_out)
        found = found.view(count, *places.shape[:-1], *found.shape[1:])
        region = kernels.plane.region
        return found if region is None else found * region.contains(places)[..., None, None]

    def _mixed(self, values: Tensor, slopes: Tensor) -> Tensor:
        """(..., *shape, J) from (..., G) node values, whose batch ends with any types."""
        by_type = values.reshape(-1, self._types, self.axis.nodes)
        found = torch.einsum("dkg,k...g->dk...", by_type, slopes.to(values))
        return found.reshape(*values.shape[:-1], *slopes.shape[1:-1])

    @property
    def _types(self) -> int:
        return self.batch_shape[-1] if len(self.batch_shape) > self.labels.batched else 1


class Spread(Density):
    """The density of offspring's places. Call it with distances from a parent of size 1.

    Distances are in km if the places were degrees. With types, each target has its own.
    """

    component, kind = "triggered", Rings

    @property
    def reads(self) -> str:
        return "distance"

    @property
    def description(self) -> str:
        return "distance from the parent"

    @property
    def grid(self) -> Tensor:
        """(G,) the distances at which it is computed."""
        return self.basis.radius(super().grid)

    def density(self, values: Tensor, row: Tensor, square: Tensor, size: Tensor | float) -> Tensor:
        """The spread for node values `values[row]`, at squared distances from parents of `size`."""
        position, unit = self.basis.locate(square, size)
        return self.at(values, row, position) * unit.to(values.dtype)

    def masses(self, data: EventSequences) -> Tensor | None:
        """(N, G) as `Rings.masses`, around each event."""
        return self.basis.masses(self.basis.plane.places(data), self.sizes(data))

    def sizes(self, data: EventSequences) -> Tensor:
        """(N,) by which each event's marks stretch the distances of its offspring."""
        return self.basis.sizes(data.marks, data.times)

    def _at_points(self, values: Tensor, x: Any) -> Tensor:
        distance = torch.as_tensor(as_array(x).astype(np.float64), device=values.device)
        if not (distance >= 0).all():
            raise ValueError(f"distances must be numbers that are not negative, got {x}")
        return self.density(
            values.contiguous(), every_row(values, distance), distance.square(), 1.0
        )


class Space(nn.Module):
    """A model's `map` and `spread`, each with a curve for every entry of `shape`."""

    def __init__(self, labels: Labels, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.map, self.spread = Map(NAMES[0], shape), Spread(NAMES[1], shape)
        self.map.labels = self.spread.labels = labels

    @property
    def plane(self) -> Plane:
        return self.map.basis.plane

    @property
    def projection(self) -> Projection | None:
        return self.plane.projection

    @property
    def reach(self) -> float:
        """The distance, given or chosen, past which a parent of size 1 triggers nothing."""
        return self.spread.basis.reach

    def adopt(self, other: "Space") -> None:
        """Copy the bases of another's map and spread, but not their node values."""
        self.map.set_basis(other.map.basis)
        self.spread.set_basis(other.spread.basis)
