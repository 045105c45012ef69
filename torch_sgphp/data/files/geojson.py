"""Turn GeoJSON features into flat records."""

from __future__ import annotations

from typing import Any

from torch_sgphp.data.files.table import POINT

_STRUCTURE = ("type", "geometry", "properties", "bbox")


def is_collection(document: Any) -> bool:
    return _type(document) == "FeatureCollection" and isinstance(document.get("features"), list)


def is_feature(record: Any) -> bool:
    return _type(record) == "Feature" and ("geometry" in record or "properties" in record)


def feature_fields(feature: dict[str, Any]) -> dict[str, Any]:
    """Its properties, its id and its coordinates, which are None unless it is a single point."""
    geometry, properties = feature.get("geometry"), feature.get("properties")
    point: Any = geometry.get("coordinates") if isinstance(geometry, dict) else None
    if _type(geometry) == "MultiPoint" and isinstance(point, list) and len(point) == 1:
        point = point[0]
    elif _type(geometry) != "Point":
        point = None
    point = point if isinstance(point, list | tuple) and len(point) >= 2 else (None, None)
    own = {key: value for key, value in feature.items() if key not in _STRUCTURE}
    properties = properties if isinstance(properties, dict) else {}
    return own | properties | dict(zip(POINT, point, strict=False))


def _type(value: Any) -> str | None:
    kind = value.get("type") if isinstance(value, dict) else None
    return kind if isinstance(kind, str) else None
