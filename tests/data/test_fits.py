"""What the checks and repairs are for: the fit."""

import numpy as np
import pytest

import torch_sgphp as sg
from tests.data.support import DAY, hawkes_days, noted, round_by_hand

from_arrays = sg.EventSequences.from_arrays


def fitted_ratio(data, minute=1.0):
    model = sg.SGPHP(window=DAY * minute, support=60 * minute)
    sg.fit(model, data, progress=False)
    return float(model.branching_ratio())


@pytest.mark.parametrize(("ratio", "tolerance"), [(0.0, 0.1), (0.4, 0.12)])
def test_rounded_days_fit_their_true_ratio_after_deround(ratio, tolerance):
    rng = np.random.default_rng(0)
    data = from_arrays(round_by_hand(rng, hawkes_days(rng, 23, ratio)), end=DAY)
    assert fitted_ratio(sg.deround(data)) == pytest.approx(ratio, abs=tolerance)


def test_fit_warns_of_rounded_times():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="deround"):
        fitted_ratio(from_arrays([np.floor(t) for t in hawkes_days(rng, 3, 0.3)], end=DAY))


def test_fit_refuses_sequences_with_no_events():
    with pytest.raises(ValueError, match="event"):
        fitted_ratio(from_arrays([[], []], end=DAY))


def test_order_shift_and_scale_do_not_change_the_fit():
    rng = np.random.default_rng(0)
    days = hawkes_days(rng, 10, 0.5, events=200)
    clean = pytest.approx(fitted_ratio(from_arrays(days, end=DAY)), abs=1e-3)
    assert fitted_ratio(from_arrays([rng.permutation(t) for t in days], end=DAY)) == clean
    assert (
        fitted_ratio(from_arrays([t + 1.7e9 for t in days], start=1.7e9, end=1.7e9 + DAY)) == clean
    )
    for scale in (1e-6, 6e4):
        assert fitted_ratio(from_arrays([t * scale for t in days], end=DAY * scale), scale) == clean


@pytest.mark.parametrize(
    ("name", "options", "support", "size", "note"),
    [
        (
            "nyc_collisions_2013_01.csv",
            {"sequence": "day", "weekdays": True},
            60,
            (23, 12149),
            "heap",
        ),
        ("nyc_collisions_2017_week.csv", {"sequence": "day"}, 60, (7, 4322), "heap"),
        ("vancouver_crime_2023.csv", {"sequence": "day"}, 60, (365, 36716), "placeholder"),
        ("usgs_indonesia.csv", {"unit": "day"}, 5, (1, 14851), "UTC"),
        ("taxi.jsonl", {"split": "train"}, 4, (109, 10264), None),
        ("yelp_airport.jsonl", {}, 4, (319, 9717), "splits"),
        ("easytpp_earthquake/train.csv", {}, 5, (3000, 49363), "No end"),
    ],
)
def test_public_data_loads_and_fits(shared, name, options, support, size, note):
    data = sg.read_events(shared(f"data/{name}"), **options)
    assert (len(data), data.num_events) == size
    assert noted(data, note) if note else data.notes == ()
    model = sg.SGPHP(window=float(data.end.max()), support=support)
    assert sg.fit(model, data, progress=False).converged
    assert model.log_likelihood(data).isfinite().all()
