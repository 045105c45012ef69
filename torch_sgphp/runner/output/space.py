"""A run's outputs for space: its entry in summary.json, its scalars and its tables."""

from typing import Any

import torch

from torch_sgphp.data.frames import place_columns
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.nn.plots.raster import background_rates, raster
from torch_sgphp.nn.posterior.distance import SHARES, offspring_distances
from torch_sgphp.nn.summary import NO_TRIGGER
from torch_sgphp.runner.output.folder import RunFolder, rows_of, write_csv


def summary(model: SGPHP) -> dict[str, Any]:
    """The entry "space" of summary.json, in the plane's unit. Without a trigger, no distances."""
    assert model.space is not None
    plane, found = model.space.plane, raster(model)
    spots = found.hot_spots()
    columns = place_columns(torch.from_numpy(spots.places), plane.projection)
    columns |= {"share": spots.shares, "rate": spots.shares * float(background_rates(model).sum())}
    distances = None
    if model.branching_ratio() >= NO_TRIGGER:
        distances = [
            {"share": share, "distance": distance, "interval": ends}
            for share, (distance, *ends) in zip(
                SHARES, offspring_distances(model).T.tolist(), strict=True
            )
        ]
    return {
        "unit": plane.unit,
        "reach": model.space.reach,
        "reach_chosen": model.settings.reach is None,
        "offspring_within": distances,
        "half_background_area": found.area_holding(0.5),
        "hot_spot_radius": spots.radius,
        "hot_spots": [dict(zip(columns, row, strict=True)) for row in rows_of(columns)],
    }


def scalars(model: SGPHP) -> dict[str, float]:
    """For TensorBoard: the distances that hold some shares of the offspring."""
    if model.space is None:
        return {}
    distances = offspring_distances(model, level=None)[0].tolist()
    return {f"space/distance_{100 * p:g}": x for p, x in zip(SHARES, distances, strict=True)}


def write_tables(folder: RunFolder, model: SGPHP) -> None:
    """Write the map on its grid and the spread at its nodes, with 90% intervals."""
    if model.space is not None:
        for curve in (model.space.map, model.space.spread):
            write_csv(folder.path / f"{curve.name}.csv", dict(curve.to_frame().items()))
