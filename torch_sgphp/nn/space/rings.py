"""The axis of the spread: rings around a parent, whose radii grow with its marks.

    spread(r) = density in a of the node values / size^2,        a = pi (r / size)^2

The nodes are even in log(1 + a / floor area), so level values are the power law 1 / (r^2 + r0^2).
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torch_sgphp.data.ranges import GOLDEN
from torch_sgphp.nn.effects.axes import NumberAxis
from torch_sgphp.nn.gp.axes import SLACK, LogAxis
from torch_sgphp.nn.space.plane import Plane

NODES = 33
_EDGE_POINTS = 55  # at which a ring's mass inside a region is found; a Fibonacci number


class Growth(NamedTuple):
    """log size = slope * z - offset, where z runs from 0 to 1 along the mark's axis."""

    mark: str
    axis: NumberAxis
    slope: float = 0.0
    offset: float = 0.0

    def z(self, marks: Mapping[str, Tensor]) -> Tensor:
        """Each mark's position on the axis, extrapolated for at most one more length of it."""
        return self.axis.to_unit(marks[self.mark]).clamp(-1, 2)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Rings:
    """The spread's range and resolution. Distances are those from a parent of size 1.

    Attributes:
        floor: r0, below which the spread has no detail.
        reach: the distance past which it is zero.
        typical: about the median distance of offspring, by which likely parents are sampled.
    """

    plane: Plane
    floor: float
    reach: float
    typical: float
    growth: tuple[Growth, ...] = ()

    @functools.cached_property
    def areas(self) -> LogAxis:
        return LogAxis(math.pi * self.reach**2, NODES, math.pi * self.floor**2)

    @property
    def usage(self) -> Tensor:
        """(G,) the mass that a node value of 1 stands for."""
        return self.areas.total(torch.eye(NODES, dtype=torch.float64, device="cpu"))

    def radius(self, z: Tensor) -> Tensor:
        """The distance at a share z of the axis."""
        return (self.areas.from_unit(z) / math.pi).sqrt()

    def sizes(self, marks: Mapping[str, Tensor], like: Tensor) -> Tensor:
        """(n,) the factor on the distances of the offspring of events with these (n,) marks."""
        logs = (each.slope * each.z(marks) - each.offset for each in self.growth if len(like))
        return sum(logs, torch.zeros_like(like)).exp()

    def locate(self, square: Tensor, size: Tensor | float) -> tuple[Tensor, Tensor]:
        """For squared distances: the position on the axis, and the density of a value of 1."""
        axis, area = self.areas, square * (math.pi / size**2)
        density = axis.stretch(area) * (area <= axis.length * (1 + SLACK)) / (axis.length * size**2)
        return axis.to_unit(area).clamp_(max=1) * (NODES - 1), density

    def unit_density(self, position: Tensor) -> Tensor:
        """The density of a node value of 1 at positions on the axis, for a parent of size 1."""
        return self.locate(self.radius(position / (NODES - 1)).square(), 1.0)[1]

    def masses(self, places: Tensor, sizes: Tensor) -> Tensor | None:
        """(n, G) the part of `usage` that is inside the region, around each of n parents."""
        if (region := self.plane.region) is None:
            return None
        # A lattice rule: the quantiles of a node's hat function, each in its own direction.
        step = torch.arange(_EDGE_POINTS, dtype=places.dtype, device=places.device)
        share, angle = (2 * step + 1) / _EDGE_POINTS - 1, 2 * math.pi * GOLDEN * step
        hat, clear = share.sign() * (1 - (1 - share.abs()).sqrt()), region.clearance(places)
        found = region.contains(places).to(places)[:, None].repeat(1, NODES)
        for node in range(NODES):
            radius = self.radius(1 - (1 - (node + hat).abs() / (NODES - 1)).abs())
            offsets = radius[:, None] * torch.stack([(angle + node).cos(), (angle + node).sin()], 1)
            near = clear < sizes * radius.max()
            found[near, node] = region.share_inside(places[near], sizes[near], offsets)
        return found * self.usage.to(places)

    def to_plain(self) -> dict[str, Any]:
        growth = [[each.mark, each.axis.to_plain(), *each[2:]] for each in self.growth]
        lengths = {name: getattr(self, name) for name in ("floor", "reach", "typical")}
        return lengths | {"plane": self.plane.to_plain(), "growth": growth}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        growth = (Growth(mark, NumberAxis(**axis), *rest) for mark, axis, *rest in plain["growth"])
        fields: Any = plain | {"plane": Plane.from_plain(plain["plane"]), "growth": (*growth,)}
        return cls(**fields)
