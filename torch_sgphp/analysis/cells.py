"""The events of simulated futures, counted in the square cells of a grid in the model's plane."""

import dataclasses
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_sgphp.data.checks import tails
from torch_sgphp.data.distances import distance_in
from torch_sgphp.data.frames import Columns, named, on_host, place_columns
from torch_sgphp.data.projection import EARTH_RADIUS
from torch_sgphp.data.ranges import distinct_rows
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.plots.raster import round_length, wrap_longitude

_ACROSS = 25  # cells, by default, over the middle 90% of the events
_MOST_SORTED = 100_000
_CORNERS = ((0, 0), (1, 0), (1, 1), (0, 1), (0, 0))  # a closed ring, anticlockwise
_DECIMALS = 8  # of a degree: a millimetre


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Cells:
    """The R pairs of a sequence and a cell in which some future has an event.

    Attributes:
        futures: D for each of S sequences, as in `Forecast`, with N events in all.
        size: the side of a cell. Its corners are multiples of that.
        sequence, index: (R,), and (R, 2) the lower corner over `size`.
        row: (N,) the pair of each event.
    """

    futures: EventSequences
    sequences: int
    size: float
    sequence: Tensor
    index: Tensor
    row: Tensor

    @classmethod
    def of(cls, futures: EventSequences, sequences: int, size: float | str | None) -> Self:
        """Count the futures' events in cells of this `size`, or of a round one if it is None."""
        if (places := futures.places) is None:
            raise ValueError("cells need the forecast of a model with space=True, got one without")
        unit = futures.projection and "km"
        size = _default_size(places) if size is None else distance_in("size", size, unit)
        sequence = futures.sequence_index % sequences
        table = torch.cat([sequence[:, None].to(places), (places / size).floor()], 1)
        row, first = distinct_rows(table)
        found = {"sequence": sequence[first], "index": table[first, 1:], "row": row}
        return cls(futures=futures, sequences=sequences, size=size, **found)

    @property
    def samples(self) -> int:
        return len(self.futures) // self.sequences

    @property
    def side(self) -> str:
        """`size` in words."""
        return f"{self.size:,.6g} {'units' if self.futures.projection is None else 'km'}"

    @property
    def mean(self) -> Tensor:
        """(R,) the expected number of events."""
        return self.row.bincount(minlength=len(self.index)).double() / self.samples

    @property
    def centres(self) -> Tensor:
        """(R, 2) in the plane."""
        return (self.index + 0.5) * self.size

    @property
    def corners(self) -> Tensor:
        """(R, 5, 2) the outline of each cell, in the plane."""
        return (self.index[:, None] + self.index.new_tensor(_CORNERS)) * self.size

    def columns(self, names: tuple[str, ...] | None, types: int, level: float) -> Columns:
        """The columns of `Forecast.cells`, given the sequences' names and the number of types."""
        futures, samples = self.futures, self.samples
        columns: Columns = {"sequence": named(names, self.sequence)}
        columns |= place_columns(self.centres, futures.projection)
        # Only the counts that are not zero are held: by row, and rising within each.
        draw = futures.sequence_index // self.sequences
        pairs, counts = (self.row * samples + draw).unique(return_counts=True)
        row = pairs // samples
        counts = counts[(row * (len(draw) + 1) + counts).argsort()]
        positive = row.bincount(minlength=len(self.index))
        columns["mean"] = self.mean
        for key, share in zip(("low", "high"), tails(level), strict=True):
            from_top = samples - round(share * (samples - 1))
            columns[key] = counts[(positive.cumsum(0) - from_top).clamp(min=0)]
            columns[key] *= from_top <= positive
        columns["probability"] = positive.double() / samples
        if futures.types is not None:
            tally = (self.row * types + futures.types).bincount(minlength=len(positive) * types)
            means = tally.view(-1, types).double() / samples
            for k, name in enumerate(named(futures.type_names, range(types))):
                columns[f"mean:{name}"] = means[:, k]
        return columns

    def geojson(self, columns: Columns) -> dict[str, Any]:
        """A FeatureCollection of the cells, with (R,) `columns` as their properties."""
        corners = self.corners
        if (projection := self.futures.projection) is None:
            geometries: Any = [_polygon(ring) for ring in corners.tolist()]
        else:
            on_earth = (corners.norm(dim=-1) < 2 * EARTH_RADIUS).all(1)
            geometries = _in_degrees(on_host(projection.to_degrees(corners)), on_host(on_earth))
        rows = zip(*(values.tolist() for values in columns.values()), strict=True)
        features = [
            {"type": "Feature", "geometry": shape, "properties": dict(zip(columns, x, strict=True))}
            for shape, x in zip(geometries, rows, strict=True)
        ]
        return {"type": "FeatureCollection", "features": features}


def _default_size(places: Tensor) -> float:
    if len(places) < 2:
        return 1.0
    some = places[:: 1 + len(places) // _MOST_SORTED].sort(0).values
    cut = len(some) // 20
    return round_length(float((some[-1 - cut] - some[cut]).max()) / _ACROSS or 1.0)


def _polygon(ring: list[list[float]]) -> dict[str, Any]:
    return {"type": "Polygon", "coordinates": [ring]}


def _in_degrees(rings: np.ndarray, on_earth: np.ndarray) -> list[dict[str, Any] | None]:
    """The geometry of each of (R, 5, 2) rings. One that is on no map, or folds over, has none."""
    import shapely

    rings = rings.round(_DECIMALS)
    crosses = (np.abs(np.diff(rings[..., 0])) > 180).any(1)
    shapes = shapely.linearrings(rings)
    valid = shapely.is_simple(shapes) & shapely.is_ccw(shapes)
    found = [_polygon(x) if ok else None for x, ok in zip(rings.tolist(), valid, strict=True)]
    for index in np.flatnonzero(crosses):
        found[index] = _split_at_date_line(rings[index])
    return [shape if ok else None for shape, ok in zip(found, on_earth, strict=True)]


def _split_at_date_line(ring: np.ndarray) -> dict[str, Any] | None:
    """Split a (5, 2) ring at the date line, as RFC 7946 asks."""
    import shapely

    east = ring[0, 0] + np.r_[0, wrap_longitude(np.diff(ring[:, 0])).cumsum()]
    corners = np.stack([east, ring[:, 1]], 1).round(_DECIMALS)
    if abs(east[-1] - east[0]) > 180:  # It goes round a pole.
        pole = np.copysign(90, ring[:, 1].mean())
        corners = np.r_[corners, [[corners[-1, 0], pole], [corners[0, 0], pole]]]
    world, parts = shapely.box(-180, -90, 180, 90), []
    for turn in (-360, 0, 360):
        shape = shapely.Polygon(np.round(corners + np.array([turn, 0]), _DECIMALS))
        if not shape.is_valid:
            return None
        parts.append(shape.intersection(world))
    whole = shapely.get_parts(shapely.union_all([part for part in parts if part.area]))
    edges = (shapely.geometry.polygon.orient(part).exterior for part in whole)
    rings = [[shapely.get_coordinates(edge).tolist()] for edge in edges]
    return {"type": "MultiPolygon", "coordinates": rings}
