"""Keep rounded and repeated places from posing as excitation: warn of them, and spread them."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import torch

from torch_sgphp.data.flat import FlatSequences
from torch_sgphp.data.place_grids import Grid, candidate_grids
from torch_sgphp.data.places import distinct_places
from torch_sgphp.data.projection import Projection, as_given
from torch_sgphp.data.sequences import EventSequences, order_ties

_FEWEST = 5  # Fewer repeats than this, or than the share below, are put down to chance.
_REPEATS = 0.01
_GEOCODED = 0.05  # If this share of the distinct places repeats, the others are geocoded too.
_NEIGHBOURS = 8


def place_resolution(data: FlatSequences) -> float:
    """The length, in the unit of `data.places`, below which they mean nothing.

    That is the side of a grid's cell, or of a square as large as the area that a geocoded place
    stands for. It is 0 for places that are precise or have been spread, and where there are none.
    """
    found = _PlaceRounding.of(data)
    return 0.0 if found is None else found.resolution


def place_rounding_warning(data: FlatSequences) -> str | None:
    """A warning if the places repeat or lie on a grid, or else None."""
    if (found := _PlaceRounding.of(data)) is None:
        return None
    if not found.resolution:
        return found.description
    return (
        f"{found.description} That can pose as excitation at a short distance: spread the places "
        "with deround before fitting."
    )


def spread_places(data: EventSequences, seed: int) -> EventSequences:
    """Move each rounded place uniformly within the area that it stands for, and add a note."""
    if data.places is None:
        return data
    host = order_ties(data.to("cpu"))
    if (found := _PlaceRounding.of(host)) is None:
        return data
    if not found.resolution:
        return dataclasses.replace(data, notes=(*data.notes, found.description))
    draws = np.random.default_rng([seed, 1]).random((data.num_events, 2))  # Not the times' draws.
    plane, given, cell, radius = (
        x[found.index] for x in (found.plane, found.given, found.cell, found.radius)
    )
    in_cell = cell.any(1)
    plane[in_cell] = _to_plane((given + (draws - 0.5) * cell)[in_cell], data.projection)
    distance, angle = radius * np.sqrt(draws[:, 0]), 2 * np.pi * draws[:, 1]
    plane += distance[:, None] * np.stack([np.cos(angle), np.sin(angle)], 1)
    moved = (in_cell | (radius > 0)).sum()
    which = "Each" if moved == len(plane) else f"Each of {moved:,}"
    note = (
        f"{found.description} {which} was spread at random over the area it stands for (seed "
        f"{seed}), so distances under about {_length(found.resolution, data.projection)} are lost."
    )
    spread = dataclasses.replace(host, places=torch.from_numpy(plane), notes=(*data.notes, note))
    return order_ties(spread).to(data.device)


@dataclasses.dataclass
class _PlaceRounding:
    """What each of m distinct places stands for: a cell, a disc, or only itself."""

    plane: np.ndarray  # (m, 2)
    given: np.ndarray  # (m, 2) the same, in the coordinates of the input
    index: np.ndarray  # (N,) each event's place
    cell: np.ndarray  # (m, 2) its sides in the coordinates of the input, or 0
    radius: np.ndarray  # (m,) in the plane, or 0
    resolution: float
    description: str

    @classmethod
    def of(cls, data: FlatSequences) -> _PlaceRounding | None:
        """Detect how the places were rounded, or return None if they are precise."""
        if data.places is None or data.num_events <= _FEWEST:
            return None
        plane, index, counts = distinct_places(data.places.detach().cpu().numpy())
        given, projection = _to_given(plane, data.projection), data.projection
        cell, radius, sides = np.zeros_like(plane), np.zeros(len(plane)), np.zeros(len(plane))
        facts = []
        for grid in candidate_grids(given, counts, repeats=_has_repeats(counts, data.num_events)):
            members = grid.members & ~cell.any(1)
            if _is_resolution(grid, given[members], counts[members], data.num_events):
                cell[members] = grid.steps
                sides[members] = _side(grid, given[members], projection)
                facts.append(_describe(grid, counts[members].sum() / data.num_events, projection))
        free = cell[:, 0] == 0
        if _has_repeats(counts[free], data.num_events):
            if len(plane) == 1:
                alone = "All events have the same place, which says nothing of how they spread."
                return cls(plane, given, index, cell, radius, 0.0, alone)
            if (counts[free] > 1).mean() < _GEOCODED:
                free &= counts > 1
            radius[free] = _radii(plane, free)
            sides[free] = np.sqrt(np.pi) * radius[free]
            facts.append("repeat, as geocoded addresses and junctions do")
        if not facts:
            return None
        share = 1 - len(plane) / data.num_events
        repeats = f"; {share:.0%} are the same as an earlier event's" if share >= 0.005 else ""
        resolution = float(np.median(sides[index][sides[index] > 0]))
        description = f"Places {' and '.join(facts)}{repeats}."
        return cls(plane, given, index, cell, radius, resolution, description)


def _has_repeats(counts: np.ndarray, events: int) -> bool:
    """Whether places with these (m,) counts of events repeat enough to affect a fit."""
    return bool((counts - 1).sum() >= max(_FEWEST, _REPEATS * events))


def _is_resolution(grid: Grid, given: np.ndarray, counts: np.ndarray, events: int) -> bool:
    """Whether a grid is coarse enough to matter, and is the cause of its (m, 2) places' repeats.

    Geocoded places are written to some number of digits too, but the cells beside theirs are empty.
    """
    if len(given) < 2:
        return False
    cells, repeats = given / grid.steps, _has_repeats(counts, events)
    if not repeats and (np.ptp(cells, axis=0).max() > 1e4 or len(given) < 30):
        return False
    tree = _tree(cells)
    spacing = np.median(tree.query(cells[:: len(cells) // 4096 + 1], 2)[0][:, 1])
    if spacing <= (2.5 if repeats else 10):
        return True
    first, second = tree.query_pairs(1.5, output_type="ndarray").T
    adjacent, same = counts[first] @ counts[second], counts @ (counts - 1) / 2
    return repeats and bool(adjacent >= same / 2)


def _radii(plane: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """For the chosen of (m, 2) places, the radius of a disc with the local area per place.

    It is measured over several neighbours and held near the median, since one junction is often
    coded as a few places that are metres apart, and a remote place is no less exact for that.
    """
    k = min(_NEIGHBOURS, len(plane) - 1)
    radii = _tree(plane).query(plane[chosen], [k + 1])[0][:, 0] / np.sqrt(k)
    return radii.clip(np.median(radii) / 2, np.median(radii) * 2)


def _tree(points: np.ndarray) -> Any:
    from scipy.spatial import KDTree  # It is slow to load.

    return KDTree(points, balanced_tree=False)


def _to_given(plane: np.ndarray, projection: Projection | None) -> np.ndarray:
    """(m, 2) in the coordinates of the input. Longitudes run on across the date line."""
    given = as_given(torch.from_numpy(plane), projection).numpy()
    if projection is not None:
        given[:, 0] -= 360 * np.rint((given[:, 0] - projection.longitude) / 360)
    return given


def _to_plane(given: np.ndarray, projection: Projection | None) -> np.ndarray:
    return given if projection is None else projection.to_plane(torch.from_numpy(given)).numpy()


def _side(grid: Grid, given: np.ndarray, projection: Projection | None) -> float:
    """The longer side of a typical cell, in the plane."""
    middle = np.median(given, axis=0)
    ends = (_to_plane(middle + sign * np.diag(grid.steps) / 2, projection) for sign in (1, -1))
    return float(np.linalg.norm(np.subtract(*ends), axis=1).max())


def _describe(grid: Grid, share: float, projection: Projection | None) -> str:
    steps = " by ".join(dict.fromkeys(f"{step:.4g}" for step in grid.steps))
    some = f" ({share:.0%} of them)" if share < 0.995 else ""
    return f"lie on a grid of {steps}{' degrees' * (projection is not None)}{some}"


def _length(length: float, projection: Projection | None) -> str:
    if projection is None:
        return f"{float(f'{length:.2g}'):g}"
    return f"{_length(length * 1000, None)} m" if length < 1 else f"{_length(length, None)} km"
