"""Places are read as they were meant, and stay with their events."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_sgphp as sg
from tests.data.support import noted, read_raw

from_arrays = sg.EventSequences.from_arrays
CITY = np.array([[-73.91, 40.66], [-73.95, 40.72], [-74.02, 40.61], [-73.8, 40.85]])
UTM = np.array([[494147.0, 5450708], [490126, 5459265], [491119, 5458998]])
WEST = CITY - [48, 3]
LON_LAT = ("lon", "lat")


def table(xy, names=LON_LAT):
    xy = np.asarray(xy, dtype=float)
    return pd.DataFrame({"t": np.arange(1.0, len(xy) + 1), names[0]: xy[:, 0], names[1]: xy[:, 1]})


def read(xy, names=LON_LAT, **options):
    return read_raw(table(xy, names[:2]), place=names, **options)


def degrees(data):
    return data.to_frame()[["longitude", "latitude"]].to_numpy()


def haversine(points):
    lon, lat = np.radians(points).T
    across = np.cos(lat) * np.cos(lat[:, None]) * np.sin((lon - lon[:, None]) / 2) ** 2
    return 2 * 6371.0088 * np.arcsin(np.sqrt(np.sin((lat - lat[:, None]) / 2) ** 2 + across))


@pytest.mark.parametrize(
    "points",
    [
        CITY,
        [[179.5, -17], [-179.6, -17.4], [178.9, -16]],
        [[179.5, -17], [180.4, -17.4], [178.9, -16]],
        [[359.5, 51], [0.4, 51.4], [0, 52]],
        [[10, 89.5], [-170, 89.4], [100, 89]],
    ],
)
def test_distances_are_those_on_the_globe(points):
    data = read(points)
    assert np.allclose(torch.cdist(data.places, data.places), haversine(points), 1e-3, 1e-6)
    assert np.allclose((degrees(data) - points + 180) % 360, 180, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("xy", "names", "projected", "note"),
    [
        (CITY, ("pickup_longitude", "pickup_latitude"), True, None),
        (CITY, ("decimalLongitude", "decimalLatitude"), True, None),
        (CITY, ("Lng (deg)", "LAT"), True, None),
        (CITY, ("X", "Y"), True, "add 'plane'"),
        (CITY, ("X", "Y", "plane"), False, None),
        (CITY, ("lon_km", "lat_km"), False, "plane coordinates"),
        (CITY - CITY[0] + 0.01, ("x", "y"), False, "add 'degrees'"),
        (CITY - CITY[0] + 0.01, ("x", "y", "degrees"), True, None),
        (CITY, ("lat", "lon", "degrees"), True, None),
        (CITY[:, ::-1], LON_LAT, True, "Antarctica"),
        (UTM, ("X", "Y"), False, "plane coordinates"),
        (UTM, ("lon", "lat", "plane"), False, None),
    ],
)
def test_degrees_are_told_from_plane_coordinates(xy, names, projected, note):
    data = read(xy, names, end=9)
    assert (data.projection is not None) == projected
    assert np.allclose(data.to_frame().iloc[:, -2:], xy, rtol=0, atol=1e-10)
    assert noted(data, note) if note else not data.notes


@pytest.mark.parametrize(
    ("xy", "names", "error"),
    [
        (CITY[:, ::-1], ("Latitude", "Longitude"), "longitude first"),
        (WEST[:, ::-1], LON_LAT, "look swapped"),
        (WEST[:, ::-1], ("Y", "X"), "look swapped"),
        ([[10, 20], [-30, 50], [40, 140], [5, 5]], LON_LAT, "look swapped"),
        (UTM, LON_LAT, "cannot be longitude and latitude"),
        ([*CITY, [-73.9, 407.1]], LON_LAT, "row 4.*1 row beyond the range"),
        ([*CITY, [np.nan, 40], [0, 0]], LON_LAT, "row 4.*1 row with none.*1 row at 0, 0"),
        ([*UTM, [0, 0]], ("X", "Y"), "row 3.*1 row at 0, 0"),
        (CITY, ("lon", "lat", "t"), "two columns"),
    ],
)
def test_faults_are_named(xy, names, error):
    with pytest.raises(ValueError, match=error):
        read(xy, names)


def test_bad_places_are_skipped_and_strays_are_noted():
    data = read([[0, 0], *CITY, [np.nan, 40]], skip_bad_rows=True)
    assert data.rows.tolist() == [1, 2, 3, 4] and noted(data, "Skipped 2 bad rows")
    assert read([[0, 0], [5, 5], [5, 6]], ("x", "y")).num_events == 3
    assert noted(read([*CITY, *CITY + 0.01, *CITY + 0.02, [-1, -1]]), "row 12. If such a place")


def test_rows_that_are_not_wanted_need_no_place(write):
    path = write(
        "date;kind;n;lon;lat\n2024-01-01;a;1;;\n2024-01-02;b;1;0;0\n2024-01-02;a;2;8,5;47,25\n"
        "2024-01-03;a;0;;\n2024-01-04;a;1;8,75;47,5\n"
    )
    data = read_raw(path, place=LON_LAT, since="2024-01-02", where={"kind": "a"}, counts="n")
    assert degrees(data).tolist() == [[8.5, 47.25], [8.5, 47.25], [8.75, 47.5]]


def test_one_column_of_points():
    frame = table(CITY).assign(at=[f"POINT ({x} {y})" for x, y in CITY])
    assert np.array_equal(degrees(read_raw(frame, place="at")), CITY)
    with pytest.raises(ValueError, match="two columns"):
        read_raw(frame, place="lon")


def features(points):
    return [
        {
            "type": "Feature",
            "properties": {"mag": 2.0 + i, "time": 1650000000123 + 7654321 * i, "ids": []},
            "geometry": point and {"type": "Point", "coordinates": [*point, 8.0]},
        }
        for i, point in enumerate(points)
    ]


def collection(points):
    return json.dumps({"type": "FeatureCollection", "features": features(points), "bbox": [0] * 4})


@pytest.mark.parametrize("time", [None, "properties.time"])
@pytest.mark.parametrize("save", [collection, lambda x: "\n".join(map(json.dumps, features(x)))])
def test_geojson_brings_its_places(write, save, time):
    path = write(save(CITY.tolist()), "quakes.geojson")
    data = read_raw(path, time=time, marks=["mag", "geometry.z"])
    assert np.array_equal(degrees(data), CITY) and data.marks["mag"].tolist() == [2, 3, 4, 5]
    assert str(data.to_date(0, data.times[0])) == "2022-04-15 05:20:00.123000+00:00"


def test_geojson_without_some_points(write):
    path = write(collection([*CITY.tolist(), None]), "quakes.json")
    with pytest.raises(ValueError, match=r"record 5.*times alone, give place as ''"):
        read_raw(path)
    assert read_raw(path, skip_bad_rows=True).num_events == 4
    alone = read_raw(path, place="")
    assert alone.num_events == 5 and alone.places is None
    assert noted(read_raw(write(collection([None, None]), "none.json")), "No places were read")


def test_array_layouts():
    a, b, c = [1.0, 2.0], [3.0, 4.0], [5.0, 6.0]
    padded, mask = torch.tensor([[b, a], [c, [np.nan] * 2]]), [[1, 1], [1, 0]]
    for data in (
        from_arrays([2, 1, 3], places=np.array([b, a, c]), end=5),
        from_arrays([[2, 1, 3]], places=[[b, a, c]], end=5),
        from_arrays([[2, 1], [], [3]], places=[torch.tensor([b, a]), [], [c]], end=5),
        from_arrays([[2, 1], [3, 0]], places=padded, mask=mask, end=5),
        from_arrays([[[2], [1]], [[], [3]]], places=[[[b], [a]], [[], [c]]], end=5),
        from_arrays([1, 1, 1], places=[c, a, b], end=5),
    ):
        assert data.places.tolist() == [a, b, c] and data.places.dtype == torch.float64


@pytest.mark.parametrize(
    ("places", "error"),
    [
        (np.zeros((2, 3)), r"shape \(2, 3\)"),
        (np.zeros((2, 2)), "lengths '3'; got '2'"),
        ([[0, 0], [0, np.nan], [1, 1]], "finite.*index 1 of sequence 0"),
        (("lon", "lat"), "places must hold"),
    ],
)
def test_bad_arrays(places, error):
    with pytest.raises(ValueError, match=error):
        from_arrays([1, 2, 3], places=places, end=5)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.sampled_from([None, "day"]), st.sampled_from([2, 9]))
def test_places_follow_their_events_in_any_order_of_rows(seed, sequence, digits):
    rng = np.random.default_rng(seed)
    frame = table((CITY[0] + rng.normal(0, 0.02, (80, 2))).round(digits))
    frame["t"] = pd.Timestamp("2024-03-04") + pd.to_timedelta(rng.integers(0, 72, 80), "h")
    options = {"place": LON_LAT, "sequence": sequence, "unobserved": [("02:00", "04:00")]}
    data = sg.read_events(frame, **options)
    shuffled = sg.read_events(frame.sample(frac=1, random_state=rng), **options)
    assert data.to_frame().equals(shuffled.to_frame())
    for part in (data, data[1:], data.between(300, 1000), data.without([(600, 700)])):
        written = frame[["lon", "lat"]].to_numpy()[part.rows]
        assert np.abs(degrees(part) - written).max() <= 0.51 * 10.0**-digits


def test_several_files_and_a_written_table(write):
    frame = table(CITY)
    paths = [write(frame[i::2].to_csv(index=False), f"{i}.csv") for i in (0, 1)]
    data = read_raw(paths, place=LON_LAT)
    again = read_raw(write(data.to_frame().to_csv(index=False)), place=("longitude", "latitude"))
    assert np.array_equal(degrees(data), CITY) and again.places.equal(data.places)
