import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_sgphp as sg
from tests.data.support import as_lists
from torch_sgphp.data.text import csv_text, figure_text

RAGGED = st.lists(st.lists(st.integers(0, 10), max_size=6), min_size=1, max_size=5)


@given(RAGGED, st.slices(5))
def test_slices_like_a_list(times, key):
    assert as_lists(sg.EventSequences.from_arrays(times, end=10)[key]) == [
        sorted(t) for t in times[key]
    ]


@given(RAGGED, st.integers(1, 9))
def test_a_cut_shares_out_the_events(times, cut):
    data = sg.EventSequences.from_arrays(times, end=10, types=times)
    head, tail = data.between(high=cut), data.between(low=cut)
    assert as_lists(head) == [sorted(t for t in each if t < cut) for each in times]
    assert as_lists(tail) == [sorted(t for t in each if t >= cut) for each in times]
    assert tail.types.tolist() == tail.times.tolist()
    assert (head.end == cut).all() and (tail.start == cut).all() and (tail.origin == 0).all()


def test_between_leaves_out_sequences_that_it_misses():
    data = sg.EventSequences.from_arrays([[1], [1, 7]], end=[2, 9])
    assert as_lists(data.between(5, 8)) == [[7]]
    assert as_lists(data.between(torch.tensor([0.0, 3.0]))) == [[1], [7]]
    with pytest.raises(ValueError, match="overlap a window"):
        data.between(20, 30)


def test_plain_times_have_no_dates():
    with pytest.raises(ValueError, match="read from dates"):
        sg.EventSequences.from_arrays([1], end=2).to_date(0, 1)


@pytest.mark.parametrize("text", ["=1+1", "+1", "-A1", "@SUM(A1)", " =1", "\t=1"])
def test_cells_are_never_formulas(text):
    assert (csv_text(text), csv_text("BRONX")) == (f"'{text}", "BRONX")


@pytest.mark.parametrize("text", [r"$\nosuch$", r"a \$ b $ c $", "_first", "a\x07b"])
def test_labels_are_never_maths(text):
    from matplotlib.figure import Figure

    axes = Figure(figsize=(1, 1)).subplots()
    axes.plot([0], label=figure_text(text))
    assert len(axes.legend().get_texts()) == 1
    axes.figure.draw_without_rendering()
