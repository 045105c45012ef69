"""The places of simulated events: the background's from the map, offspring's from the spread."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.analysis.marks import MarkTable
from torch_sgphp.analysis.process import Process
from torch_sgphp.analysis.random_stream import RandomStream
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.curves.table import RateTable
from torch_sgphp.nn.space.kernels import OCTAVES
from torch_sgphp.nn.space.lattice import spline_quantile

_MOST_TRIES = 100  # rounds of draws from a kernel, until one falls inside the region
_TRIES_A_ROUND = 1 << 12  # tries in a round, shared among the places that are still wanted


class Places:
    """Draws the places of simulated events, for a process with space.

    Attributes:
        history: (N, 2) the places of the earlier events, in the model's plane.
    """

    def __init__(
        self,
        process: Process,
        history: EventSequences,
        marks: MarkTable | None,
        random: RandomStream,
    ) -> None:
        layout, device = process.layout, process.device
        assert layout.map is not None and layout.spread is not None
        self.kernels, rings, self.random = layout.map.basis, layout.spread.basis, random
        self.plane, self.types = self.kernels.plane, layout.types
        self.history = self.plane.places(history)
        self._weights = process.curves[layout.index(layout.map)].flatten(0, 1).cumsum(1)
        self._areas = RateTable(rings.areas, process.curves[layout.index(layout.spread)])
        self._sizes = None
        if marks is not None:  # by the rows of the table
            drawn = marks.fields(rows := torch.arange(marks.size, device=device))["marks"]
            self._sizes = torch.cat(
                [rings.sizes(drawn, rows.double()), layout.spread.sizes(history)]
            )
        # In the order of their types, so that each type's centres are contiguous.
        kinds = self.kernels.keys * 0 if self.kernels.types is None else self.kernels.types
        order = kinds.argsort(stable=True)
        self._centres = (self.kernels.centres[order] - self.kernels.origin).to(device)
        self._levels = self.kernels.levels[order].to(device)
        self._cumulative = pad(self.kernels.weights[order].cumsum(0), (1, 0)).to(device)
        ends = pad(kinds.bincount(minlength=layout.types).cumsum(0), (1, 0))
        self._ends = self._cumulative[ends.to(device)]

    def of_background(self, submodel: Tensor) -> Tensor:
        """Draw (n, 2) places from the map of each `submodel`."""
        weights, count = self._weights[submodel], len(OCTAVES)
        uniform = self.random.uniform(weights[:, :2])
        node = (weights[:, :-1] <= uniform[:, :1] * weights[:, -1:]).sum(1)
        low, high = self._ends[submodel % self.types], self._ends[submodel % self.types + 1]
        own = (node > count) & (high - low > 1e-6)
        mass = torch.lerp(low * own, high.where(own, self._cumulative[-1]), uniform[:, 1])
        centre = torch.searchsorted(self._cumulative[1:], mass).clamp(max=len(self._centres) - 1)
        octave = node.minimum(2 * count - node) + OCTAVES[0]
        width = self.kernels.bandwidths(self._levels[centre] + octave)[:, None]
        points, origin = (self._centres[centre] / width).round(), self.kernels.origin.to(width)

        def draw(which: Tensor) -> Tensor:
            uniform = self.random.uniform(points[which])
            near = origin + (points[which] + spline_quantile(uniform)) * width[which]
            return near.where((node[which] != count)[:, None], self._broad(uniform))

        wanted = torch.arange(len(submodel), device=submodel.device)
        if self.plane.region is None:
            return draw(wanted)
        found = origin + self._centres[centre]  # for a kernel that has next to no mass inside
        for _ in range(_MOST_TRIES):
            if not len(wanted):
                break
            repeats = min(16, 1 + _TRIES_A_ROUND // len(wanted))
            tries = draw(wanted.repeat(repeats)).view(repeats, -1, 2)
            inside, first = self.inside(tries).byte().max(0)
            done = inside.nonzero()[:, 0]
            found[wanted[done]], wanted = tries[first[done], done], wanted[inside == 0]
        return found

    def of_offspring(self, submodel: Tensor, parent: Tensor, mark: Tensor | None) -> Tensor:
        """Draw (n, 2) places around parents with these rows of marks, in the region or not."""
        share, turn = self.random.uniform(parent).T
        area = self._areas.invert(submodel, share * self._areas.total[submodel])
        size = 1.0 if self._sizes is None else self._sizes[mark]
        return parent + _polar(size * (area / math.pi).sqrt(), turn)

    def inside(self, places: Tensor) -> Tensor:
        region = self.plane.region
        return places[..., 0].isfinite() if region is None else region.contains(places)

    def fields(self, places: Tensor) -> dict[str, Any]:
        """The fields of `EventSequences` for events at these places."""
        return {"places": places, "projection": self.plane.projection}

    def _broad(self, uniform: Tensor) -> Tensor:
        if (region := self.plane.region) is not None:
            return torch.lerp(
                uniform.new_tensor(region.low), uniform.new_tensor(region.high), uniform
            )
        distance = self.kernels.radius * (uniform[:, 0] / (1 - uniform[:, 0])).sqrt()
        return self.kernels.origin.to(uniform) + _polar(distance, uniform[:, 1])


def _polar(distance: Tensor, turn: Tensor) -> Tensor:
    angle = 2 * math.pi * turn
    return distance[:, None] * torch.stack([angle.cos(), angle.sin()], 1)
