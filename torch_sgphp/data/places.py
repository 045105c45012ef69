"""Check places that are given as arrays, and project those that are in degrees."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_sgphp.data.flat import FlatSequences
from torch_sgphp.data.notes import counted, listed
from torch_sgphp.data.projection import EARTH_RADIUS, Projection
from torch_sgphp.data.ragged import Flat, as_array

_LAYOUT = "places must hold an (n, 2) array of x and y for each sequence of n times"
_NOTABLE_DISTORTION = 0.02

Sequences = TypeVar("Sequences", bound=FlatSequences)


def flatten_places(places: Any, times: Flat, mask: Any) -> np.ndarray | None:
    """(N, 2) float64 in the order of `times`, from any layout that those may have."""
    if places is None:
        return None
    if isinstance(places, Tensor) and places.is_nested:
        places = places.unbind()
    if mask is not None:
        padded, shape = _as_floats(places), (*as_array(mask).shape, 2)
        if padded is None or padded.shape != shape:
            got = "a ragged list" if padded is None else padded.shape
            raise ValueError(f"with mask, places must have shape {shape}, got {got}")
        xy = padded.reshape(-1, 2)[times.positions]
    else:
        xy = _join(places, times)
    if len(bad := np.flatnonzero(~np.isfinite(xy).all(1))):
        raise ValueError(
            f"places must be finite, got {xy[bad[0]].tolist()} {times.location(bad[0])} "
            f"({counted(len(bad), 'such place')}); remove those events"
        )
    return xy


def distinct_places(places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of (n, 2) places: the (m, 2) distinct ones, sorted; (n,) which each is; (m,) their counts."""
    found, index, counts = np.unique(
        places[:, 0] + 1j * places[:, 1], return_inverse=True, return_counts=True
    )
    return np.stack([found.real, found.imag], 1), index, counts


def projected(data: Sequences, notes: list[str]) -> Sequences:
    """Project the places of `data` from longitudes and latitudes to km."""
    assert data.places is not None
    # Each is projected once, so that equal places stay equal to the last bit, in any order.
    distinct, index, _ = distinct_places(data.places.numpy())
    degrees = torch.from_numpy(distinct)
    projection = Projection.around(degrees)
    plane = projection.to_plane(degrees)
    furthest = float(plane.norm(dim=1).max()) / (2 * EARTH_RADIUS)
    distortion = 1 / math.sqrt(max(1 - furthest**2, 1e-12)) - 1
    if distortion > _NOTABLE_DISTORTION:
        notes.append(
            "The places cover so much of the globe that, in one plane, distances among the "
            f"outermost are off by up to {distortion:,.0%}. Areas are exact. Consider "
            "one region at a time."
        )
    return dataclasses.replace(data, places=plane[torch.from_numpy(index)], projection=projection)


def _as_floats(value: Any) -> np.ndarray | None:
    """A float64 copy, or None if it is ragged or holds anything but numbers."""
    try:
        array = as_array(value)
        return array.astype(np.float64) if array.dtype.kind in "fiuO" else None
    except (TypeError, ValueError):
        return None


def _nested_arrays(value: Any, depth: int) -> list[np.ndarray]:
    """The (n, 2) arrays that lie `depth` lists deep."""
    if depth:
        if not isinstance(value, Iterable) or isinstance(value, str | Mapping):
            raise ValueError(f"{_LAYOUT}, got {type(value).__name__}")
        return [array for item in value for array in _nested_arrays(item, depth - 1)]
    xy = _as_floats(value)
    if xy is None or (xy.size and xy.shape[1:] != (2,)):
        got = "something other than rows of numbers" if xy is None else f"shape {xy.shape}"
        raise ValueError(f"{_LAYOUT}, got {got}")
    return [xy.reshape(-1, 2)]


def _join(places: Any, times: Flat) -> np.ndarray:
    lengths, depth = times.lengths, 1
    if times.types is not None:
        owner = np.arange(len(lengths)).repeat(lengths) * times.num_types + times.types
        lengths, depth = np.bincount(owner, minlength=len(lengths) * times.num_types), 2
    elif len(lengths) == 1 and (whole := _as_floats(places)) is not None and whole.ndim < 3:
        depth = 0
    arrays = _nested_arrays(places, depth)
    if (found := [len(array) for array in arrays]) != lengths.tolist():
        raise ValueError(f"{_LAYOUT}, with lengths {listed(lengths.tolist())}; got {listed(found)}")
    return np.concatenate([np.empty((0, 2)), *arrays])
