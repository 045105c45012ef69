"""Longitude and latitude as kilometres in a plane, and back."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

EARTH_RADIUS = 6371.0088  # km, the mean


class Projection(NamedTuple):
    """Lambert's azimuthal equal-area projection of a sphere, around a centre in degrees.

    Areas are exact, and so are densities per km². Within 2,000 km of the centre, distances are
    right to 1.3%. x points east there, and y north.
    """

    longitude: float
    latitude: float

    @classmethod
    def around(cls, degrees: Tensor) -> "Projection":
        """Centre it on the mean direction of (n, 2) longitudes and latitudes, to 0.01 degrees."""
        return cls(*(round(x, 2) for x in _degrees(_directions(degrees).sum(0)).tolist()))

    def to_plane(self, degrees: Tensor) -> Tensor:
        """(..., 2) km, from (..., 2) longitudes and latitudes."""
        local = _directions(degrees) @ self._frame(degrees).T
        return local[..., :2] * (EARTH_RADIUS * (2 / (1 + local[..., 2:]).clamp(min=1e-12)).sqrt())

    def to_degrees(self, places: Tensor) -> Tensor:
        """The inverse of `to_plane`, with longitudes from -180 to 180."""
        unit = places / EARTH_RADIUS
        square = unit.square().sum(-1, keepdim=True).clamp(max=4)
        local = torch.cat([unit * (1 - square / 4).sqrt(), 1 - square / 2], -1)
        return _degrees(local @ self._frame(places))

    def _frame(self, like: Tensor) -> Tensor:
        """(3, 3) east, north and up at the centre."""
        (cos_lon, sin_lon), (cos_lat, sin_lat) = (
            (math.cos(angle), math.sin(angle)) for angle in map(math.radians, self)
        )
        return like.new_tensor(
            [
                [-sin_lon, cos_lon, 0.0],
                [-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat],
                [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat],
            ]
        )


def as_given(places: Tensor, projection: Projection | None) -> Tensor:
    """(..., 2) places in the coordinates of the input: degrees, if they were projected."""
    return places if projection is None else projection.to_degrees(places)


def reprojected(places: Tensor, source: Projection | None, target: Projection | None) -> Tensor:
    """Convert (..., 2) places from the `source` plane to the `target` plane, such as a model's."""
    if source == target:
        return places
    if source is None or target is None:
        kinds = ("degrees", "plane coordinates")[:: 1 if target else -1]
        raise ValueError(f"places must be read from {kinds[0]}, as in training; got {kinds[1]}")
    return target.to_plane(source.to_degrees(places))


def _directions(degrees: Tensor) -> Tensor:
    """(..., 3) unit vectors."""
    longitude, latitude = degrees.deg2rad().unbind(-1)
    radius = latitude.cos()
    return torch.stack([radius * longitude.cos(), radius * longitude.sin(), latitude.sin()], -1)


def _degrees(directions: Tensor) -> Tensor:
    x, y, z = directions.unbind(-1)
    return torch.stack([y.atan2(x), z.atan2(x.hypot(y))], -1).rad2deg()
