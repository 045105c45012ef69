import json

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_sgphp as sg
from tests.data.support import as_lists, noted, read_raw

from_arrays = sg.EventSequences.from_arrays
NAN = float("nan")
RAGGED = st.lists(st.lists(st.integers(0, 10), max_size=12), min_size=1, max_size=4)


def marks(data, name="m"):
    values, labels = data.marks[name], data.mark_categories.get(name)
    assert values.dtype == torch.float64
    return values.tolist() if labels is None else [labels[int(code)] for code in values]


def column(write, cells, delimiter=",", **options):
    lines = [f"t{delimiter}m", *(f"{i + 1}{delimiter}{cell}" for i, cell in enumerate(cells))]
    return read_raw(write("\n".join(lines)), marks="m", end=9, **options)


@pytest.mark.parametrize(
    ("times", "values", "mask"),
    [
        ([[4, 1], [], [2]], [[40, 10], [], [20]], None),
        (np.array([4.0, 1, 2]), torch.tensor([40.0, 10, 20]), None),
        (pd.Series([4, 1, 2]), pd.Series([40, 10, 20], index=[2, 1, 0], dtype="Int64"), None),
        ([[4, 1], [0, 2]], [[40, 10], [NAN, 20]], [[1, 1], [0, 1]]),
        ([[[4], [1]], [[], [2]]], [[[40], [10]], [[], [20]]], None),
    ],
)
def test_every_layout(times, values, mask):
    data = from_arrays(times, marks={"m": values}, mask=mask, end=5)
    assert data.num_events == 3 and marks(data) == (10 * data.times).tolist()


def test_labels_and_booleans_in_arrays():
    given = {
        "text": [["a10", "a2"], ["a2"]],
        "flag": [[True, False], [True]],
        "level": [pd.Categorical([10, 9]), pd.Categorical([10])],
    }
    data = from_arrays([[2, 1], [3]], marks=given, end=5)
    assert data.mark_categories == {"text": ("a2", "a10"), "level": ("9", "10")}
    assert [data.marks[name].tolist() for name in given] == [[0, 1, 0], [0, 1, 1], [0, 1, 1]]


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ([[1, 2], [3]], "map names to values"),
        ({"m": [[1], [2, 3]]}, "laid out like times"),
        ({"m": [[1, 2], [NAN]]}, "'nan' at index 0 of sequence 1"),
        ({"m": [[1, np.inf], [3]]}, "'inf' at index 1 of sequence 0"),
        ({"m": [[1, None], [3]]}, "finite number.*index 1 of sequence 0"),
        ({"m": [[1, "big"], [3]]}, "finite number.*'big' at index 1"),
        ({"m": [["a", NAN], ["b"]]}, "a label.*index 1"),
        ({"m": [["a", None], ["b"]]}, "a label.*index 1"),
    ],
)
def test_bad_arrays(given, words):
    with pytest.raises(ValueError, match=words):
        from_arrays([[1, 2], [3]], marks=given, end=5)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ([[1, 2, 3]], "for each type"),
        ([[[1, 2], [3]]], "for each type"),
        ([[[1], [2, NAN]]], "index 1 of type 1 of sequence 0"),
    ],
)
def test_bad_nested_arrays(values, words):
    with pytest.raises(ValueError, match=words):
        from_arrays([[[3], [1, 2]]], marks={"m": values}, end=5)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["2,5", "\u22121,25", "1.000,5"], [2.5, -1.25, 1000.5]),
        (["2.5", "1e3", " 7 "], [2.5, 1000, 7]),
        (["TRUE", "false", "True"], [1, 0, 1]),
        (["low", "high", "3"], ["low", "high", "3"]),
    ],
)
def test_cells(write, cells, expected):
    assert marks(column(write, cells, ";")) == expected


def test_doubtful_labels_are_noted(write):
    assert noted(column(write, ["3 kg", "4 kg"]), "read as categories")
    assert noted(column(write, ["EU", "NA"]), "'NA' is a category")
    with pytest.raises(ValueError, match="holds dates"):
        column(write, ["2013-01-01", "2013-01-02"])


@pytest.mark.parametrize("cell", ["", "NA", "inf", "1e999", "big", "2..5"])
def test_a_bad_number_names_its_row(write, cell):
    with pytest.raises(ValueError, match=r"line 3: .* in m is not a finite number"):
        column(write, [1.5, cell, 3])
    data = column(write, [1.5, cell, 3], skip_bad_rows=True)
    assert marks(data) == [1.5, 3] and noted(data, "Skipped 1 bad row")


def test_a_blank_label_names_its_row(write):
    with pytest.raises(ValueError, match="line 3: a blank in m is not a label"):
        column(write, ["a", "", "b"])


def test_rows_left_out_need_no_mark(write):
    path = write("time,m\n2013-01-01 10:00,\n2013-01-02 10:00,3\n")
    assert marks(read_raw(path, marks="m", since="2013-01-02")) == [3]


@pytest.mark.parametrize("kind", ["frame", "csv", "parquet", "excel", "json", "lists"])
def test_every_source(tmp_path, kind):
    frame = pd.DataFrame({"t": [3, 1], "Big Size": [2.5, 4], "kind": ["b", "a"], "ok": [1, 0]})
    frame, source = frame.astype({"ok": bool}), tmp_path / "events.xlsx"
    if kind == "lists":
        source.write_text(json.dumps([frame.to_dict("list"), {key: [] for key in frame}]))
    elif kind != "frame":
        getattr(frame, f"to_{kind}")(source)
    data = read_raw(frame if kind == "frame" else source, marks=["big_size", "kind", "ok"], end=5)
    assert [marks(data, name) for name in data.marks] == [[4, 2.5], ["a", "b"], [0, 1]]
    assert list(data.marks) == ["big_size", "kind", "ok"]


def test_categories_are_the_same_for_every_split():
    frame = pd.DataFrame({"t": [1, 2, 3], "split": ["train", "test", "train"], "m": [10, 9, 2]})
    data = read_raw(frame.astype({"m": "category"}), marks="m", split="test", end=5)
    assert data.mark_categories == {"m": ("2", "9", "10")} and data.marks["m"].tolist() == [1]


def test_an_unknown_column_is_refused(write):
    with pytest.raises(ValueError, match=r"marks must name a column.*Did you mean 'magnitude'"):
        read_raw(write("t,magnitude\n1,2\n"), marks="magnitud")


@pytest.mark.parametrize("deround", [False, True])
def test_the_order_of_rows_leaves_no_trace(deround):
    frame = pd.DataFrame(np.random.default_rng(0).integers(1, [30, 3, 3, 9], (200, 4)))
    frame.columns = ["t", "k", "a", "b"]
    options = {"types": "k", "marks": ["a", "b"], "end": 30, "deround": deround}
    shuffled = frame.sample(frac=1, random_state=1)
    arrays = from_arrays(shuffled.t, types=shuffled.k - 1, marks=dict(shuffled[["b", "a"]]), end=30)
    first = sg.read_events(frame, **options)
    assert marks(first, "b") == frame.b[first.rows.numpy()].tolist()
    for other in sg.read_events(shuffled, **options), sg.deround(arrays) if deround else arrays:
        assert as_lists(other) == as_lists(first) and other.types.equal(first.types)
        assert all(other.marks[name].equal(first.marks[name]) for name in "ab")


@given(RAGGED, st.slices(4), st.integers(1, 9))
def test_marks_follow_their_events(times, key, cut):
    count = iter(range(100))
    data = from_arrays(times, marks={"m": [[-next(count) for _ in t] for t in times]}, end=10)
    for part in data, data[key], data.between(cut), sg.deround(data), data.to("cpu"):
        assert marks(part) == (-part.rows).tolist()
    assert data.to("meta").marks["m"].is_meta
