import dataclasses

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_sgphp as sg
from torch_sgphp.data.covariates import stretches

pytestmark = pytest.mark.filterwarnings("ignore")

HOURS = np.sort(np.random.default_rng(0).uniform(0, 24 * 6, 90))
FRAME = pd.DataFrame(
    {
        "time": pd.Timestamp("2023-05-01") + pd.to_timedelta(HOURS, "h").round("s"),
        "kind": np.where(HOURS < 48, "b", np.where(HOURS % 1 < 0.5, "a", "c")),
        "size": HOURS % 1,
        "colour": np.where(HOURS < 48, "red", "blue"),
        "longitude": HOURS / 100,
        "latitude": 50 + HOURS % 1,
    }
)
WEATHER = pd.DataFrame(
    {"time": pd.date_range("2023-05-01", periods=14, freq="12h"), "sky": [*"sssscrcrrsccrs"]}
)


def read(frame, weather=WEATHER):
    columns = {"types": "kind", "marks": ["size", "colour"], "place": ("longitude", "latitude")}
    return sg.read_events(frame, sequence="day", unit="hour", **columns).with_covariates(weather)


def described(data):
    """Its events, and its covariate over time, all by their labels."""
    found = stretches(data, ["sky"], data.start, data.end)
    labels = [found.categories["sky"][int(code)] for code in found.values["sky"]]
    return data.to_frame().astype({"type": str, "colour": str}), (found.start.tolist(), labels)


@pytest.fixture(scope="module")
def days():
    return read(FRAME).scored_from(1.0)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.lists(st.integers(0, 5), min_size=1, max_size=3), min_size=1, max_size=4))
def test_parts_of_one_data_set_give_what_picking_them_at_once_does(days, parts):
    found, expected = (
        sg.collate(days[part] for part in parts),
        days[[i for part in parts for i in part]],
    )
    for field in dataclasses.fields(expected):
        ours, theirs = getattr(found, field.name), getattr(expected, field.name)
        if field.name == "marks" or isinstance(theirs, torch.Tensor):
            torch.testing.assert_close(ours, theirs, rtol=0, atol=0)
        elif field.name != "covariates":
            assert ours == theirs, field.name
    assert described(found)[1] == described(expected)[1]
    assert len(found.covariates["sky"].times) == len(days.covariates["sky"].times)


def test_files_that_were_read_apart_are_matched_by_their_labels_and_degrees():
    early, late = read(FRAME[HOURS < 48], WEATHER[:4]), read(FRAME[HOURS >= 48], WEATHER[4:])
    assert early.type_names != late.type_names and early.projection != late.projection
    found, expected = described(sg.collate([early, late])), described(read(FRAME))
    pd.testing.assert_frame_equal(found[0], expected[0])
    assert found[1] == expected[1]


def test_an_item_without_events_or_without_a_cut_joins_any_other():
    typed = sg.EventSequences.from_arrays([1.0, 3.0], end=4.0, types=["x", "y"]).scored_from(2.0)
    plain = sg.EventSequences.from_arrays([0.0], end=5.0, types=["y"])
    found = sg.collate([sg.EventSequences.from_arrays([[]], end=2.0), typed, plain])
    assert found.lengths.tolist() == [0, 2, 1] and found.types.tolist() == [0, 1, 1]
    assert found.scored.tolist() == [False, True, True]
    assert found.scored_start.tolist() == [0, 2, 0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"unit": "day"}, "time unit .* hour, and another day"),
        ({"epoch": None}, "dates .* some, and another none"),
        ({"timezone": "Asia/Tokyo"}, "time zone"),
        ({"covariates": {}}, r"covariates .* sky \(categories\), and another none"),
        ({"type_names": None}, "types .* names, and another numbers"),
        ({"mark_categories": {}}, r"marks .* another colour \(numbers\)"),
        ({"projection": None}, "places .* degrees, and another a plane"),
        ({"skips_first": True}, 'scored from "first"'),
    ],
)
def test_sequences_that_do_not_belong_together_are_refused(days, change, message):
    with pytest.raises(ValueError, match=message):
        sg.collate([days[0], dataclasses.replace(days[1], **change)])


def test_other_items_are_refused():
    with pytest.raises(TypeError, match="got Tensor; make it with"):
        sg.collate([torch.ones(3)])
    with pytest.raises(ValueError, match="at least one"):
        sg.collate([])
