"""The polygon within which events were observed. Shapely is loaded only where there is one."""

import functools
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from torch_sgphp.data.projection import Projection
from torch_sgphp.data.ragged import as_array

_EDGE_STEPS = 1000  # across the region: the spacing of the points that stand for its edge
_WRITTEN_OUT = re.compile(
    r"(?i)\s*(\{|(SRID=\d+;)?(MULTI)?POLYGON\s*[ZM]*\s*(\(|EMPTY))"
)  # No path.
_FORMS = "(n, 2) corners, or polygons as GeoJSON, WKT or a Shapely geometry, or a file of those"


def region_text(given: Any) -> str | None:
    """A region as well-known text (WKT), which is how a model stores it."""
    if given is None:
        return None
    import shapely

    try:
        shape = shapely.force_2d(_shape(given))
    except (ValueError, TypeError, KeyError, AttributeError, shapely.errors.ShapelyError) as error:
        raise ValueError(f"region must be {_FORMS}: {error}") from error
    if shape.geom_type not in ("Polygon", "MultiPolygon") or shape.is_empty:
        raise ValueError(f"region must be {_FORMS}, got a {shape.geom_type} with no area")
    return shapely.to_wkt(shape, rounding_precision=-1)


def _shape(given: Any) -> Any:
    import shapely

    given = getattr(given, "__geo_interface__", given)
    if isinstance(given, str | os.PathLike):
        if not (isinstance(given, str) and _WRITTEN_OUT.match(given)):
            content = Path(given).expanduser().read_bytes()
            given = content.decode(json.detect_encoding(content), "replace")
        text = re.sub(r"^SRID=\d+;", "", given.strip())
        return _shape(json.loads(text)) if text.startswith(("{", "[")) else shapely.from_wkt(text)
    if not isinstance(given, Mapping):
        return shapely.Polygon(as_array(given).astype(np.float64))
    if parts := given.get("features") or given.get("geometries"):
        placed = (part for part in parts if part.get("geometry", part) is not None)
        return shapely.union_all([shapely.make_valid(_shape(part)) for part in placed])
    return shapely.geometry.shape(given.get("geometry", given))


class Region:
    """A region in the plane of a model. Shapely works on the CPU, and results go back from there.

    Args:
        text: as from `region_text`, in the coordinates in which the places were given.

    Attributes:
        low, high: the corners of its bounding box.
        step: a length that is negligible beside it.
    """

    def __init__(self, text: str, projection: Projection | None) -> None:
        import shapely

        shape = shapely.from_wkt(text)
        if projection is not None:
            shape = _projected(shape, projection)
        # Two parts that were cut at the date line meet again, which is no fault.
        if flawed := [part for part in shapely.get_parts(shape) if not part.is_valid]:
            raise ValueError(f"region is no valid polygon: {shapely.is_valid_reason(flawed[0])}")
        self.shape = shapely.union_all(shapely.get_parts(shape))
        self.area, self.low, self.high = self.shape.area, *np.reshape(self.shape.bounds, (2, 2))
        self.step = float((self.high - self.low).max()) / _EDGE_STEPS

    def contains(self, places: Tensor) -> Tensor:
        """(...) whether each of (..., 2) places is inside. The edge counts as inside."""
        import shapely

        shapely.prepare(self.shape)
        x, y = as_array(places).reshape(-1, 2).T
        inside = shapely.intersects_xy(self.shape, x, y)
        return torch.as_tensor(inside, device=places.device).view(places.shape[:-1])

    def clearance(self, places: Tensor) -> Tensor:
        """(n,) the distance from (n, 2) places to the edge, too short by `step` at most."""
        distance = self._edge.query(as_array(places))[0] - self.step / 2
        return torch.as_tensor(distance, device=places.device)

    def share_inside(self, centres: Tensor, scale: Tensor, offsets: Tensor) -> Tensor:
        """(n,) the share of the J points centre + scale * offset that lie inside the region.

        The arguments have shapes (n, 2), (n,) and (J, 2).
        """
        parts = zip(centres.split(1 << 12), scale.split(1 << 12), strict=True)
        points = (at[:, None] + size[:, None, None] * offsets for at, size in parts)
        return torch.cat([self.contains(each).double().mean(1) for each in points])

    @functools.cached_property
    def _edge(self) -> cKDTree:
        import shapely

        return cKDTree(shapely.get_coordinates(shapely.segmentize(self.shape, self.step)))


def _projected(shape: Any, projection: Projection) -> Any:
    """Project a shape. Edges are straight in degrees, and go the short way round the globe."""
    import shapely

    if np.abs(shapely.get_coordinates(shape)[:, 1]).max() > 90:
        raise ValueError(
            "region must be in degrees, as the places are, with the longitude first; "
            f"got the bounds {shape.bounds}"
        )

    def unwrapped(degrees: np.ndarray) -> np.ndarray:
        east = (degrees[:, 0] - projection.longitude + 180) % 360 - 180
        return np.stack([projection.longitude + east, degrees[:, 1]], 1)

    def in_plane(degrees: np.ndarray) -> np.ndarray:
        return projection.to_plane(torch.from_numpy(degrees)).numpy()

    return shapely.transform(shapely.segmentize(shapely.transform(shape, unwrapped), 0.1), in_plane)
