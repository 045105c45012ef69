"""A model's map, integrated over pixels and over circles. It needs no matplotlib.

A hot spot may be far smaller than a pixel. So the map is read on a quadtree, whose cells are halved
wherever they hold a few training events, and a pixel gets the mass of all the cells in it.
All of this is on the CPU.
"""

import dataclasses
import math
import weakref
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torch_sgphp.data.frames import on_host
from torch_sgphp.data.projection import EARTH_RADIUS, Projection
from torch_sgphp.data.ranges import GOLDEN, distinct_rows
from torch_sgphp.nn.base import HawkesModel
from torch_sgphp.nn.space.kernels import Kernels
from torch_sgphp.nn.space.plane import Plane

_PIXEL_LEVEL, _FIRST_LEVEL = 8, 6  # level n has 2^n cells along the longer side
_FEWEST_EVENTS, _LEAST_SHARE = 1.5, 1 / 4000  # of the background, in a cell that is halved
_FARTHEST = 3.0  # radii of the data, past which an event is left off the map
_MARGIN = 0.03
_FAR_POINTS, _FAR_RANGE = 1500, 200  # off the image; the farthest over the nearest
_CANDIDATES = 30  # peaks, among which hot spots are chosen
_SPOT_RADIUS, _SPOTS_APART = 1 / 80, 4  # of the longer side; and in such radii
_KM_A_DEGREE = math.radians(EARTH_RADIUS)


class HotSpots(NamedTuple):
    """The circles that hold the most of the background, from the busiest down."""

    places: np.ndarray  # (n, 2) their centres, in the plane
    shares: np.ndarray  # (n,)
    radius: float


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Raster:
    """The map of all types together.

    Attributes:
        low, high: the (2,) corners of the image, in plot coordinates.
        side: its longer side, in the plane's unit.
        image: (rows, columns) the mean density in each pixel. The first row is the lowest.
        areas, densities: (n,) of the quadtree's leaves.
        outside: the share of the background that lies off the image.
    """

    projection: Projection | None
    low: np.ndarray
    high: np.ndarray
    side: float
    image: np.ndarray
    areas: np.ndarray
    densities: np.ndarray
    outside: float

    def area_holding(self, share: float) -> float:
        """The least area that holds this share of the background. Missed mass counts as peaks."""
        order = np.argsort(-self.densities)
        masses = (self.areas * self.densities)[order].cumsum()
        masses += 1 - self.outside - masses[-1]
        return float(np.interp(share, masses, self.areas[order].cumsum()))

    def hot_spots(self, count: int = 5) -> HotSpots:
        """Find at most `count` hot spots, each well clear of the others."""
        radius, pixel = round_length(_SPOT_RADIUS * self.side), self.side / 2**_PIXEL_LEVEL
        shape = np.array(self.image.shape[::-1])
        points = np.indices(self.image.shape)[::-1].reshape(2, -1).T + 0.5
        points = self.low + points * (self.high - self.low) / shape
        masses = self.image.ravel() * pixel**2 * _area_factors(points, self.projection)
        smooth = ndimage.gaussian_filter(self.image, radius / pixel / 2, mode="constant")
        peaks = np.flatnonzero(smooth == ndimage.maximum_filter(smooth, 3))
        peaks = peaks[np.argsort(-smooth.flat[peaks])[:_CANDIDATES]]
        if self.projection is not None:
            points = on_host(self.projection.to_plane(torch.from_numpy(points)))
        places = points[peaks]
        # A pixel on the circle's edge counts in part.
        inside = ((radius - np.hypot(*(points - place).T)) / pixel + 0.5 for place in places)
        shares = np.array([masses @ each.clip(0, 1) for each in inside])
        chosen, free = list[int](), np.ones(len(places), dtype=bool)
        while free.any() and len(chosen) < count:
            chosen.append(int(np.where(free, shares, -1).argmax()))
            free &= np.hypot(*(places - places[chosen[-1]]).T) > _SPOTS_APART * radius
        return HotSpots(places[chosen], shares[chosen], radius)


# The latest raster of each basis, with the node values and the types' shares that it was made from.
_CACHE: weakref.WeakKeyDictionary[Kernels, tuple[list[float], Raster]] = weakref.WeakKeyDictionary()


def raster(model: HawkesModel) -> Raster:
    """Rasterise the map of a model that is not a batch. The result is cached."""
    assert model.space is not None
    rates = background_rates(model)
    kernels, shares = model.space.map.basis, on_host(rates / rates.sum())
    state = [*model.space.map.values.flatten().tolist(), *shares.tolist()]
    if kernels not in _CACHE or _CACHE[kernels][0] != state:
        _CACHE[kernels] = state, _integrate(model, shares)
    return _CACHE[kernels][1]


def background_rates(model: HawkesModel) -> Tensor:
    """(K,) the mean of each type's baseline."""
    axis = model.baseline.axis
    return axis.total(model.baseline.values.double()).view(-1) / axis.length


def to_plot(places: Tensor | np.ndarray, projection: Projection | None) -> np.ndarray:
    """Turn (..., 2) places into plot coordinates: x and y, or degrees with no jump at 180."""
    if projection is None:
        return on_host(places)
    degrees = on_host(projection.to_degrees(torch.as_tensor(places, device="cpu")))
    degrees[..., 0] = projection.longitude + wrap_longitude(degrees[..., 0] - projection.longitude)
    return degrees


def wrap_longitude(longitudes: np.ndarray) -> np.ndarray:
    return (longitudes + 180) % 360 - 180


def round_length(length: float) -> float:
    """The nearest length that is 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(length))
    choices = (float(f"{digit}e{power}") for digit in (1, 2, 5, 10))
    return min(choices, key=lambda choice: abs(math.log(choice / length)))


def unit_lengths(projection: Projection | None) -> np.ndarray:
    """(2,) the length in the plane of a step of 1 in each coordinate, at its centre."""
    if projection is None:
        return np.ones(2)
    return _KM_A_DEGREE * np.array([max(math.cos(math.radians(projection.latitude)), 0.1), 1])


def outlines(plane: Plane) -> list[np.ndarray]:
    """The (n, 2) corners of each ring of the region, if there is one, in plot coordinates."""
    if plane.region is None:
        return []
    import shapely

    rings = shapely.get_rings(shapely.get_parts(plane.region.shape))
    return [to_plot(shapely.get_coordinates(ring), plane.projection) for ring in rings]


def padded_box(points: np.ndarray, projection: Projection | None) -> tuple[np.ndarray, np.ndarray]:
    """The (2,) corners of a box a little larger than (n, 2) plotted points, and never thin."""
    low, high, lengths = points.min(0), points.max(0), unit_lengths(projection)
    longer = ((high - low) * lengths).max() / lengths
    half = np.maximum(high - low, longer / 3) / 2 + _MARGIN * longer
    return (low + high) / 2 - half, (low + high) / 2 + half


def _integrate(model: HawkesModel, shares: np.ndarray) -> Raster:
    assert model.space is not None
    kernels, plane = model.space.map.basis, model.space.plane
    projection, lengths = plane.projection, unit_lengths(plane.projection)
    events = to_plot(kernels.centres, projection)
    near = on_host((kernels.centres - kernels.origin).norm(dim=1) <= _FARTHEST * kernels.radius)
    low, high = padded_box(np.concatenate(outlines(plane) or [events[near]]), projection)
    side = float(((high - low) * lengths).max())
    # Each type has a map of its own to read, so many types get fewer cells.
    first = max(_FIRST_LEVEL - int(math.log(len(shares), 4)), 3)
    counts = np.ceil((high - low) * lengths / side * 2**first - 1e-9).astype(np.int64)
    weights, whole = on_host(kernels.weights), side / lengths
    least = max(_FEWEST_EVENTS, _LEAST_SHARE * len(shares) * weights.sum())
    last = max(math.ceil(math.log2(side / kernels.finest)) + 1, _PIXEL_LEVEL)
    cells, levels = _leaves((events - low) / whole, weights / least, counts, first, last)

    width = 0.5**levels
    points = low + (cells + 0.5) * width[:, None] * whole
    areas = (width * side) ** 2 * _area_factors(points, projection)
    high = low + counts * whole / 2**first
    far, far_areas = _surroundings(kernels, low, high)
    each = on_host(model.space.map(np.concatenate([points, far])).double())
    densities, far_densities = np.split(shares @ each.reshape(len(shares), -1), [len(points)])
    return Raster(
        projection=projection,
        low=low,
        high=high,
        side=side,
        image=_pixels(cells, levels, densities * (areas > 0), counts, first).T,
        areas=areas,
        densities=densities,
        outside=float(far_areas @ far_densities),
    )


def _surroundings(
    kernels: Kernels, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Quadrature outside a box: (n, 2) plot coordinates on a spiral, and their (n,) areas."""
    steps, growth = np.arange(_FAR_POINTS), math.log(_FAR_RANGE) / _FAR_POINTS
    radii = kernels.radius / 8 * np.exp(growth * steps)
    turns = np.exp(-2j * math.pi * GOLDEN * steps)  # by the golden angle
    places = on_host(kernels.origin) + radii[:, None] * np.stack([turns.real, turns.imag], 1)
    points = to_plot(places, kernels.plane.projection)
    kept = ((points < low) | (points > high)).any(1)
    if kernels.plane.projection is not None:
        kept &= np.hypot(*places.T) < 2 * EARTH_RADIUS
    return points[kept], 2 * math.pi * growth * radii[kept] ** 2


def _area_factors(points: np.ndarray, projection: Projection | None) -> np.ndarray:
    """(n,) the true area at (n, 2) plot coordinates over that by `unit_lengths`; 0 off Earth."""
    if projection is None:
        return np.ones(len(points))
    (across, up), on_map = unit_lengths(projection), abs(points[:, 0] - projection.longitude) <= 180
    return np.cos(np.radians(points[:, 1])).clip(min=0) * on_map * up / across


def _leaves(
    events: np.ndarray, weights: np.ndarray, counts: np.ndarray, first: int, last: int
) -> tuple[np.ndarray, np.ndarray]:
    """The (n, 2) column and row, and the (n,) level, of each leaf of a quadtree.

    A cell is halved if events of a total weight of 1 lie in it, or within a quarter of its side.

    Args:
        events: (C, 2) where a cell of level 0 has a side of 1.
        counts: (2,) the columns and rows of the `first` level.
    """
    corners, found = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]), []
    cells = np.indices(tuple(counts)).reshape(2, -1).T
    for level in range(first, last):
        met = np.floor(events[:, None] * 2**level + (corners - 0.5) / 2).astype(np.int64)
        distinct = ((met != met[:, :1]) >= corners).all(-1)
        number = distinct_rows(torch.from_numpy(np.concatenate([cells, met[distinct]])))[0].numpy()
        each = weights.repeat(distinct.sum(1))
        busy = np.bincount(number[len(cells) :], each, len(number))[number[: len(cells)]] >= 1
        found.append(cells[~busy])
        cells = (2 * cells[busy, None] + corners).reshape(-1, 2)
    found.append(cells)
    return np.concatenate(found), np.arange(first, last + 1).repeat([len(x) for x in found])


def _pixels(
    cells: np.ndarray, levels: np.ndarray, densities: np.ndarray, counts: np.ndarray, first: int
) -> np.ndarray:
    """(columns, rows) the mean of the leaves' densities over each pixel."""
    image = np.zeros(counts)
    for level in range(first, levels.max(initial=_PIXEL_LEVEL) + 1):
        if first < level <= _PIXEL_LEVEL:
            image = image.repeat(2, 0).repeat(2, 1)
        own, finer = levels == level, max(level - _PIXEL_LEVEL, 0)
        np.add.at(image, tuple(cells[own].T >> finer), densities[own] / 4**finer)
    return image
