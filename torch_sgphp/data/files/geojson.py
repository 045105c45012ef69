"""Turn GeoJSON features into flat records."""

from __future__ import annotations

from typing import Any

from torch_sgphp.data.files.table import POINT

_STRUCTURE = ("type", "geometry", "properties", "bbox")


def is_collection(document: Any) -> bool:
    return _type(document) == "featurecollection" and isinstance(document.get("features"), list)


def is_feature(record: Any) -> bool:
    parts = sum(key in record for key in ("geometry", "properties")) if _type(record) else 0
    return parts >= (1 if _type(record) == "feature" else 2)


def feature_fields(feature: dict[str, Any]) -> dict[str, Any]:
    """Its properties, its id and its coordinates, which are None unless it is a single point."""
    geometry, properties = feature.get("geometry"), feature.get("properties")
    point: Any = geometry.get("coordinates") if isinstance(geometry, dict) else None
    if _type(geometry) == "multipoint" and isinstance(point, list) and len(point) == 1:
        point = point[0]
    elif _type(geometry) != "point":
        point = None
    point = point if isinstance(point, list | tuple) and len(point) >= 2 else (None, None)
    own = {key: value for key, value in feature.items() if key not in _STRUCTURE}
    properties = properties if isinstance(properties, dict) else {}
    return own | properties | dict(zip(POINT, point, strict=False))


def as_text(value: Any) -> str | None:
    """A point that is a field of some record, as well-known text; or None for anything else."""
    point = value.get("coordinates") if _type(value) == "point" else None
    return f"POINT ({point[0]} {point[1]})" if isinstance(point, list) and point[1:] else None


def _type(value: Any) -> str | None:
    kind = value.get("type") if isinstance(value, dict) else None
    return kind.strip().lower() if isinstance(kind, str) else None
