"""The densities that a map mixes: adaptive kernel estimates from the training places.

    estimate_g(s) = sum_c weight_c kernel((s - s_c) / h) / h^2 / sum_c weight_c,     h = 2^g h_c

h_c is about the distance from centre c to its 16th nearest background event, so each estimate is
sharp where events are dense. In a region, each kernel is divided by its mass inside.

An estimate that held an event's offspring would take their closeness for a hot spot. So a training
event, which is known by its time and place, sees neither itself nor those that came soon after. It
does see those just before, or else the trigger would be credited with what they tell of the map.
"""

import dataclasses
import functools
import math
from typing import Any, Self

import torch
from scipy.spatial import cKDTree
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.space.lattice import EXTENT, CellSums, code, kernel_sums, spline_quantile
from torch_sgphp.nn.space.plane import Plane

OCTAVES = range(-6, 6)  # g
_NEIGHBOUR = 16
_LEFT_OUT = 0.05  # the share of the training weight after an event that its own estimate omits
_CLOSEST = 0.05  # the quantile of the distances to nearest neighbours that is the finest bandwidth
_EDGE_POINTS = 256  # at which a kernel's mass inside a region is found


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Kernels:
    """G densities: the estimates from fine to coarse, and then a broad density.

    That is uniform in a region, and otherwise falls as distance^-4, so that no place is impossible.
    With types, the estimates from an event's own type follow, from coarse to fine. The tensors
    stay on the CPU and in float64, whatever becomes of the model.

    Attributes:
        centres, weights, types, keys: (C, 2) and (C,), of the training events in their order. A
            weight is the chance that its event is background, and a key is as from `_identities`.
        levels: (C,) h_c is `finest` * 2^level. No bandwidth is below `finest` or above `radius`.
        origin, radius: the (2,) middle of the places, and a distance that holds 90% of them.
    """

    plane: Plane
    centres: Tensor
    weights: Tensor
    levels: Tensor
    types: Tensor | None
    keys: Tensor
    origin: Tensor
    radius: float
    finest: float

    @classmethod
    def of(cls, plane: Plane, data: EventSequences, resolution: float) -> Self:
        """Build kernels with equal weights and no types. No bandwidth is below `resolution`."""
        data = data.to("cpu")
        places = plane.places(data)
        if len(distinct := places.unique(dim=0)) < 2:
            raise ValueError("space=True needs events at two places or more, and all are at one")
        origin = places.median(0).values
        away = (distinct - origin).norm(dim=1).sort().values
        nearest = _distances(distinct, distinct, 2).sort().values[int(_CLOSEST * len(away))]
        finest = max(resolution, float(nearest), 2 * float(away[-1]) / EXTENT)
        return cls(
            plane=plane,
            centres=places,
            weights=data.times[:0],
            levels=data.rows[:0],
            types=None,
            keys=_identities(data.times, (places - origin) / finest),
            origin=origin,
            radius=max(float(away[int(0.9 * len(away))]), 2 * finest),
            finest=finest,
        ).weighted(torch.ones_like(data.times))

    def weighted(self, weights: Tensor) -> Self:
        """A copy with new (C,) weights and their bandwidths. Centres outside a region get 0."""
        if self.plane.region is not None:
            weights = weights * self.plane.region.contains(self.centres)
        kept = pad(weights.cumsum(0).ceil(), (1, 0)).diff() > 0  # each as often as its weight
        distance = _distances(self.centres[kept], self.centres, _NEIGHBOUR)
        levels = (distance / self.finest).log2().round().clamp(0, self._coarsest).long()
        return dataclasses.replace(self, weights=weights, levels=levels)

    @property
    def usage(self) -> Tensor:
        """(G,) the mass of each density that a node value of 1 stands for."""
        count = len(OCTAVES) * (1 if self.types is None else 2) + 1
        return self.weights.new_full((count,), 1 / count)

    def bandwidths(self, levels: Tensor) -> Tensor:
        return self.finest * 2.0 ** levels.clamp(0, self._coarsest).double()

    def at_events(self, data: EventSequences, types: Tensor) -> Tensor:
        """(N, G) each density times its `usage`, for events of (N,) `types`. History has zeros."""
        places, scored = self.plane.places(data), data.scored
        wanted = _identities(data.times, (places - self.origin.to(places)) / self.finest).cpu()
        keys, order = self.keys.sort()
        at = torch.searchsorted(keys, wanted).clamp(max=len(keys) - 1)
        known = (keys[at] == wanted).to(data.device) & scored
        found, new = places.new_zeros(len(places), len(self.usage)), scored & ~known
        if known.any():
            found[known] = self._at_centres[order[at[known.cpu()]]].to(found)
        if new.any():
            found[new] = self.at(places[new], types[new], None)[:, 0]
        return found

    def at(self, places: Tensor, types: Tensor, left_out: Tensor | None) -> Tensor:
        """(n, J, G) the densities at (n, 2) places, leaving out each of J ranges of centres.

        An estimate that is left with no centre gives way to the next broader density.

        Args:
            left_out: (n, J + 1) as for `CellSums.at`.
        """
        common = self._estimates(places, 0 * types, left_out, torch.zeros_like(self.keys))
        broad = self._broad(places)[:, None, None].expand(-1, common.shape[1], 1)
        found = [common := common.where(common.isfinite(), broad), broad]
        if self.types is not None:
            own = self._estimates(places, types, left_out, self.types)
            found.append(own.where(own.isfinite(), common).flip(-1))
        return torch.cat(found, -1) / len(self.usage)

    @property
    def _coarsest(self) -> int:
        return int(math.log2(self.radius / self.finest) + 1e-6)

    @functools.cached_property
    def _at_centres(self) -> Tensor:
        """(C, G) the densities at each centre, leaving out itself and the centres just after."""
        running, own = self.weights.cumsum(0), torch.arange(len(self.keys), device="cpu")
        left_out = torch.stack(
            [own, torch.searchsorted(running, running + _LEFT_OUT * running[-1])], 1
        )
        return self.at(self.centres, 0 * own if self.types is None else self.types, left_out)[:, 0]

    def _estimates(
        self, places: Tensor, types: Tensor, left_out: Tensor | None, kinds: Tensor
    ) -> Tensor:
        """(n, J, octaves) the estimates from centres whose `kinds` match `types`; NaN if none."""
        kinds, weights, origin = kinds.to(types), self.weights.to(places), self.origin.to(places)
        levels = self.levels.to(types)[:, None] + types.new_tensor(OCTAVES)
        levels, centres = levels.clamp(0, self._coarsest), self.centres.to(places) - origin
        row, sums = CellSums(kinds, weights[:, None]).at(types, left_out)
        total = sums.new_zeros(len(places), *sums.shape[1:]).index_copy_(0, row, sums)
        found = total.new_zeros(*total.shape[:2], len(OCTAVES))
        for level in range(self._coarsest + 1):
            points = (centres / (width := self.finest * 2**level)).round()
            each = self._heights[level].to(weights)
            cells = CellSums(code(points, kinds), each[:, None] * (levels == level))
            found += kernel_sums(cells, (places - origin) / width, types, left_out)
        return found / total.where(total > 1e-6, torch.nan)

    @functools.cached_property
    def _heights(self) -> list[Tensor]:
        """(C,) for each level, the factor on each centre's kernel."""
        widths = [self.finest * 2**level for level in range(self._coarsest + 1)]
        points = (((self.centres - self.origin) / width).round() for width in widths)
        return [
            self.weights / self._inside(x, h) / h**2 for x, h in zip(points, widths, strict=True)
        ]

    def _inside(self, points: Tensor, width: float) -> Tensor | float:
        """(C,) the mass within the region of the kernel at each of (C, 2) points of a lattice."""
        if (region := self.plane.region) is None:
            return 1.0
        codes, index = code(points, 0).unique(return_inverse=True)
        places = points.new_zeros(len(codes), 2).index_put_((index,), points)
        places = places * width + self.origin.to(points)
        mass, near = torch.ones_like(places[:, 0]), region.clearance(places) < 2.2 * width
        with torch.device("cpu"):
            uniform = torch.quasirandom.SobolEngine(2).draw(_EDGE_POINTS, dtype=torch.float64)
        offsets = spline_quantile(uniform.to(points) + 0.5 / _EDGE_POINTS)
        mass[near] = region.share_inside(places[near], width * mass[near], offsets)
        return mass.clamp(min=1 / _EDGE_POINTS)[index]

    def _broad(self, places: Tensor) -> Tensor:
        if (region := self.plane.region) is not None:
            return torch.full_like(places[:, 0], 1 / region.area)
        square = (places - self.origin.to(places)).square().sum(1) / self.radius**2
        return 1 / (math.pi * self.radius**2 * (1 + square).square())

    def to_plain(self) -> dict[str, Any]:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return fields | {"plane": self.plane.to_plain()}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        fields: Any = {key: x.cpu() if isinstance(x, Tensor) else x for key, x in plain.items()}
        return cls(**fields | {"plane": Plane.from_plain(plain["plane"])})


def _distances(points: Tensor, places: Tensor, rank: int) -> Tensor:
    """(n,) from each place to the rank-th nearest of some points; infinite if they are fewer."""
    return torch.from_numpy(cKDTree(points.numpy()).query(places.numpy(), [rank])[0][:, 0])


def _identities(times: Tensor, places: Tensor) -> Tensor:
    """(n,) a hash of each event, for places in units of the finest bandwidth."""
    return times.contiguous().view(torch.int64) ^ code((places + 0.3183).floor(), 0)
