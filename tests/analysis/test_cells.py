"""A forecast's cells, against histograms of futures that are made by hand."""

import dataclasses
import json

import numpy as np
import pytest
import shapely
import torch

import torch_sgphp as sg
from torch_sgphp.analysis import Forecast
from torch_sgphp.data.projection import Projection

DRAWS, SEQUENCES = 40, 2


def by_hand(projection=None, *, scale=1.0, rate=30, outlier=None):
    rng = np.random.default_rng(0)
    counts = rng.poisson(rate, DRAWS * SEQUENCES)
    places = [scale * rng.normal(size=(n, 2)) for n in counts]
    if outlier:
        places[0][0] = outlier
    futures = sg.EventSequences.from_arrays(
        [np.sort(rng.random(n)) for n in counts],
        end=1.0,
        types=[rng.integers(2, size=n) for n in counts],
    )
    places = torch.from_numpy(np.concatenate(places))
    counts = torch.from_numpy(counts).view(DRAWS, SEQUENCES)
    return Forecast(
        counts=counts,
        futures=dataclasses.replace(futures, places=places, projection=projection),
        stopped=counts < 0,
        history=futures[:SEQUENCES],
        horizon=1.0,
        num_types=2,
    )


def shapes(collection):
    return [shapely.geometry.shape(each["geometry"]) for each in collection["features"]]


def test_counts_are_those_of_a_histogram():
    ahead, edges = by_hand(), np.arange(-6, 6.1, 0.75)
    each = [np.histogram2d(*one.places.numpy().T, [edges, edges])[0] for one in ahead.futures]
    counts = np.reshape(each, (DRAWS, SEQUENCES, 16, 16))
    table, (sequence, column, row) = ahead.cells(0.75, level=0.8), counts.sum(0).nonzero()
    counts = counts[:, sequence, column, row]
    low, high = np.quantile(counts, [0.1, 0.9], axis=0, method="nearest")
    wanted = {"sequence": sequence, "x": edges[column] + 0.375, "y": edges[row] + 0.375}
    wanted |= {"mean": counts.mean(0), "low": low, "high": high}
    for key, values in (wanted | {"probability": (counts > 0).mean(0)}).items():
        np.testing.assert_allclose(table[key], values, err_msg=key)
    by_type = table.groupby("sequence")[["mean:0", "mean:1"]].sum()
    np.testing.assert_allclose(by_type, ahead.counts_by_type.double().mean(0))
    for shape, x, y in zip(shapes(ahead.to_geojson(size=0.75)), table.x, table.y, strict=True):
        assert shape.equals(shapely.box(x - 0.375, y - 0.375, x + 0.375, y + 0.375))


def test_an_outlier_adds_one_cell():
    plain, ahead = by_hand(scale=1000), by_hand(scale=1000, outlier=[1e25, -1e12])
    table = ahead.cells()
    assert table.attrs["size"] == plain.cells().attrs["size"] == 100
    assert len(table) <= len(plain.cells()) + 1
    np.testing.assert_allclose(table.groupby("sequence")["mean"].sum(), ahead.mean)


@pytest.mark.parametrize("centre", [(-74, 40.7), (179.999, -17), (180, 0), (30, 89.995)])
def test_polygons_are_valid_degrees(centre, tmp_path):
    ahead = by_hand(Projection(*centre), rate=5)
    found, table = ahead.to_geojson(tmp_path / "cells.geojson", "500m"), ahead.cells(0.5)
    assert json.loads((tmp_path / "cells.geojson").read_text()) == found
    assert [each["properties"] for each in found["features"]] == table.to_dict("records")
    for shape, x, y in zip(shapes(found), table.longitude, table.latitude, strict=True):
        assert shape.is_valid and shapely.box(-180, -90, 180, 90).covers(shape)
        assert all(part.exterior.is_ccw for part in shapely.get_parts(shape))
        if abs(y) < 80:  # Near a pole, an edge that is straight in degrees is far from straight.
            assert shape.intersects(shapely.Point(x, y))
            assert shape.area * 111.195**2 * np.cos(np.radians(y)) == pytest.approx(0.25, 1e-3)


def test_a_cell_that_is_off_the_earth_has_no_geometry():
    found = by_hand(Projection(0, 0), rate=5, outlier=[2e4, 0]).to_geojson(size=1)
    assert sum(each["geometry"] is None for each in found["features"]) == 1


@pytest.mark.parametrize("projection", [None, Projection(0, 0)])
def test_futures_with_no_events_have_no_cells(projection):
    ahead = by_hand(projection, rate=0)
    assert ahead.cells().empty and ahead.to_geojson()["features"] == []


def test_bad_input_is_explained():
    ahead = by_hand(rate=1)
    with pytest.raises(ValueError, match="plane coordinates is not known"):
        ahead.cells("500m")
    with pytest.raises(ValueError, match="size must be a positive"):
        ahead.cells(0)
    timed = dataclasses.replace(ahead, futures=dataclasses.replace(ahead.futures, places=None))
    with pytest.raises(ValueError, match="space=True"):
        timed.cells()
