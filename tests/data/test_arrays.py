import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_sgphp as sg
from tests.data.support import as_lists, noted

from_arrays = sg.EventSequences.from_arrays
CLEAN = [[1.0, 2.0, 4.0], [], [3.0]]
PADDED = torch.tensor([[4.0, 1.0, 2.0], [0.0, 0.0, 0.0], [torch.nan, 3.0, torch.nan]])
MASK = torch.tensor([[1, 1, 1], [0, 0, 0], [0, 1, 0]])


@pytest.mark.parametrize(
    "times",
    [
        [[4, 1, 2], [], [3]],
        tuple(np.array(t) for t in CLEAN),
        [torch.tensor(t, requires_grad=True) for t in CLEAN],
        [torch.tensor(t, dtype=torch.bfloat16) for t in CLEAN],
        [pd.Series(t, index=range(5, 5 + len(t)), dtype=float) for t in CLEAN],
        pd.Series(CLEAN, index=[7, 8, 9]),
        np.array(CLEAN, dtype=object),
        [[np.array(t)] for t in CLEAN],
    ],
)
def test_ragged_layouts(times):
    data = from_arrays(times, end=5)
    assert (as_lists(data), data.types, data.notes) == (CLEAN, None, ())
    assert data.times.dtype == torch.float64


@pytest.mark.parametrize("make", [list, np.array, torch.tensor, pd.Series, iter])
def test_a_flat_array_is_one_sequence(make):
    assert as_lists(from_arrays(make([2.0, 1.0]), end=3)) == [[1.0, 2.0]]


def test_padded_with_a_mask():
    data = from_arrays(PADDED, mask=MASK, end=5, types=torch.arange(9).reshape(3, 3))
    assert as_lists(data) == CLEAN
    assert data.rows.tolist() == data.types.tolist() == [1, 2, 0, 7]


def test_padding_without_a_mask_is_pointed_out():
    assert noted(from_arrays(np.array([[1.0, 2, 3], [1, 0, 0]]), end=5), "mask=")


def test_ticks_lists_become_types():
    data = from_arrays([[np.array([1.0, 3]), np.array([2.0]), []], [[], [0.5], []]], end=4)
    assert as_lists(data) == [[1, 2, 3], [0.5]]
    assert (data.types.tolist(), data.type_names) == ([0, 1, 0, 1], ("0", "1", "2"))


def test_named_types_sort_or_follow_the_names_given():
    times, types = [[2, 1], [], [3]], [["b10", "b2"], [], ["a"]]
    data = from_arrays(times, end=5, types=types)
    assert (data.types.tolist(), data.type_names) == ([1, 2, 0], ("a", "b2", "b10"))
    data = from_arrays(times, end=5, types=types, type_names=["b2", "z", "a", "b10"])
    assert data.types.tolist() == [0, 3, 2]


@given(st.lists(st.lists(st.floats(0, 10), max_size=8), min_size=1, max_size=6))
def test_sorts_and_traces_each_event(times):
    data = from_arrays(times, end=10)
    assert as_lists(data) == [sorted(t) for t in times]
    flat = [t for sequence in times for t in sequence]
    assert sorted(data.rows.tolist()) == list(range(len(flat)))
    assert [flat[row] for row in data.rows] == data.times.tolist()


def test_windows_are_closed_and_may_be_empty():
    assert from_arrays([0, 5], end=5).num_events == 2
    assert from_arrays(torch.tensor([0.1]), end=0.1).times.item() == 0.1
    assert (len(from_arrays([[], []], end=1)), len(from_arrays([], end=1))) == (2, 1)


def test_the_input_is_not_shared():
    times = np.array([1.0, 2.0])
    data = from_arrays(times, end=3)
    times[0] = 9
    assert as_lists(data) == [[1, 2]]


def test_a_missing_end_is_assumed_aloud():
    with warnings.catch_warnings(record=True, action="always") as told:
        data = from_arrays(CLEAN)
    assert data.end.tolist() == [4, 4, 3]
    assert [str(w.message) for w in told] == list(data.notes) and noted(data, "No end was given")
    assert told[0].filename == __file__


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([[1], [2, np.nan]], {}, "finite, got nan at index 1 of sequence 1"),
        ([1, np.inf], {}, "finite, got inf"),
        ([1, None], {}, "finite"),
        ([[1], [6]], {}, r"got 6.0 in sequence 1, whose window is \[0.0, 5.0\]"),
        ([-1, 2], {}, "got -1.0"),
        ([], {"start": 5}, "end must be greater than start"),
        ([1], {"end": np.inf}, "end must be finite"),
        ([[1], [2]], {"end": [3, 4, 5]}, r"one per sequence \(2\)"),
        ([[], []], {"end": None}, "end must be given"),
        ([1.7e9, 1.7e9 + 50], {"end": 1.7e9 + 99}, "Unix timestamps.*start="),
        (np.float32(1.7e9 + np.arange(900)), {"start": 1.7e9, "end": 1.8e9}, "coarse: float32"),
        (["1", "2"], {}, "must be numbers"),
        (np.array(["2020-01-01"], dtype="M8[s]"), {}, "read_events takes dates"),
        (pd.DataFrame({"t": [1]}), {}, "read_events takes files"),
        (3.0, {}, "list, array or tensor"),
        ([1, [2]], {}, "flat list per sequence"),
        (np.zeros((2, 2, 2)), {}, "one or two dimensions"),
        ([[[1], [2]], [[1]]], {}, "one list per type"),
        (PADDED, {"mask": MASK[:2]}, "mask and times"),
        (PADDED, {"mask": 2 * MASK}, "mask must be true"),
        ([1, 2], {"types": [0]}, "laid out like times"),
        ([1, 2], {"types": [0, -1]}, "whole numbers from 0 up, got -1"),
        ([1, 2], {"types": [0, 0.5]}, "got 0.5"),
        ([1, 2], {"types": ["a", None]}, "missing"),
        ([1, 2], {"types": ["a", "b"], "type_names": ["a"]}, "got 'b'"),
    ],
)
def test_bad_input(times, options, message):
    with pytest.raises(ValueError, match=message):
        from_arrays(times, **({"end": 5} | options))


def test_float32_is_judged_against_the_gaps():
    times = np.sort(np.random.default_rng(0).uniform(0, 1000, 1000))
    assert from_arrays(np.float32(times), end=1000).notes == ()
    assert noted(from_arrays(np.float32(times + 1e6), start=1e6, end=2e6), "blurred")


def test_events_far_from_a_default_start_are_pointed_out():
    assert noted(from_arrays(np.linspace(2005, 2010, 50), end=2011), "give start=")
