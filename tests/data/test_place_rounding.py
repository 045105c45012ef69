"""Rounded and repeated places are spread over what they stand for, and fine ones are left alone."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

import torch_sgphp as sg
from tests.data.support import noted, read_raw
from torch_sgphp.data.place_rounding import place_resolution, place_rounding_warning

LON_LAT = ("longitude", "latitude")


def at(places):
    times = np.sort(np.random.default_rng(1).random(len(places)))
    return sg.EventSequences.from_arrays(times, places=places, end=1)


def uniform(count, side):
    return np.random.default_rng(0).uniform(0, side, (count, 2))


def crowding(data, distance, area):
    """The pairs within a distance, as a multiple of what uniform places have."""
    return (pdist(data.places.numpy()) < distance).mean() * area / (np.pi * distance**2)


@pytest.mark.parametrize("steps", [(100, 100), (250, 40)])
def test_a_grid_is_spread_over_its_cells(steps):
    data = at((uniform(1500, 2000) // steps + 0.5) * steps)
    assert place_resolution(data) == pytest.approx(steps[0])
    assert "deround" in place_rounding_warning(data)
    spread = sg.deround(data)
    moves = (spread.places - data.places).abs().numpy() / steps
    assert moves.max(0) == pytest.approx(0.5, abs=0.01) and noted(spread, "grid of")
    assert crowding(spread, 20, 2000**2) == pytest.approx(1, abs=0.2)
    assert place_resolution(spread) == 0 and place_rounding_warning(spread) is None
    assert sg.deround(spread).places.equal(spread.places)
    assert not sg.deround(data, seed=1).places.equal(spread.places)


@pytest.mark.parametrize(("step", "dtype"), [(0.01, "f8"), (0.01, "f4"), (1 / 60, "f8")])
def test_a_grid_in_degrees_across_the_date_line(step, dtype):
    xy = (np.rint((uniform(600, 0.4) + np.array([179.8, 60])) / step) * step).round(4)
    xy[:, 0] -= 360 * (xy[:, 0] > 180)
    frame = pd.DataFrame(xy.astype(dtype), columns=LON_LAT).assign(t=at(xy).times.numpy())
    raw = read_raw(frame, place=LON_LAT)
    assert place_resolution(raw) == pytest.approx(111.2 * step, rel=0.01) and noted(raw, "deround")
    moved = sg.read_events(frame, place=LON_LAT).to_frame()[list(LON_LAT)].to_numpy()
    assert np.abs((moved - xy + 180) % 360 - 180).max(0) == pytest.approx(step / 2, rel=0.03)


def test_only_places_with_few_digits_move():
    xy = uniform(1200, 20)
    xy[::3] = xy[::3].round()
    moved = (sg.deround(at(xy)).places.numpy() != xy).any(1)
    assert moved.tolist() == [True, False, False] * 400


def test_geocoded_places_leave_no_clumps():
    rng = np.random.default_rng(2)
    junctions = np.mgrid[:30, :30].reshape(2, -1).T * 100 + rng.normal(0, 10, (900, 2))
    variants = rng.integers(0, 2, (2000, 1)) * 2  # Each is coded in two ways, 3 m apart.
    data = at((junctions[rng.integers(0, 900, 2000)] + variants).round())
    assert 50 < place_resolution(data) < 150 and crowding(data, 10, 3000**2) > 20
    spread = sg.deround(data)
    assert noted(spread, "geocoded") and place_resolution(spread) == 0
    assert all(crowding(spread, distance, 3000**2) < 2 for distance in (10, 30, 100))


def test_fine_places_stay_beside_one_that_repeats():
    xy = uniform(500, 10)
    xy[:40] = xy[0]
    assert (sg.deround(at(xy)).places.numpy() != xy).any(1).sum() == 40


@pytest.mark.parametrize(
    "xy", [uniform(500, 1), uniform(3000, 1).round(5)[[0, 1, 2, *range(3000)]], np.ones((3, 2))]
)
def test_fine_or_few_places_are_untouched(xy):
    data = at(xy)
    assert sg.deround(data).places.equal(data.places) and place_rounding_warning(data) is None


def test_one_place_for_all_is_only_noted():
    spread = sg.deround(at(np.ones((20, 2))))
    assert (spread.places == 1).all() and noted(spread, "same place")


def test_real_places(shared):
    collisions = shared("data/nyc_collisions_2022_01.csv")
    with pytest.raises(ValueError, match=r"562 rows with none.* 20 rows at 0, 0"):
        sg.read_events(collisions, place=LON_LAT)
    data = sg.read_events(collisions, place=LON_LAT, skip_bad_rows=True)
    assert data.num_events == 7659 - 582 and noted(data, "geocoded")
    break_ins = read_raw(shared("data/vancouver_break_ins_2022_2024.csv"), place=("X", "Y"))
    assert break_ins.projection is None and 50 < place_resolution(break_ins) < 150
    for name in ("ComCat_25", "WHITE_06"):
        quakes = read_raw(shared(f"data/earthquakenpp/{name}.csv"), place=LON_LAT)
        assert place_resolution(quakes) == 0
