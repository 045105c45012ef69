import datetime

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_sgphp as sg
from tests.data.support import read_raw

RAGGED = st.lists(st.lists(st.integers(0, 10), max_size=6), min_size=1, max_size=5)


def scored_rows(data):
    return set(data.rows[data.scored].tolist())


@given(RAGGED, st.just("first") | st.integers(-1, 10), st.slices(5), st.integers(1, 9))
def test_events_stay_scored_or_not_in_any_part(times, t, key, cut):
    data = sg.EventSequences.from_arrays(times, end=10).scored_from(t)
    assert data.scored.tolist() == [
        i > 0 if t == "first" else time >= t
        for each in times
        for i, time in enumerate(sorted(each))
    ]
    for part in data[key], data.between(cut), data.between(high=cut):
        assert scored_rows(part) == scored_rows(data) & set(part.rows.tolist())
        assert part.num_scored == len(scored_rows(part))
        assert ((part.start <= part.scored_start) & (part.scored_start <= part.end)).all()
    assert data.scored_from(None).scored.all()


def test_deround_keeps_what_is_scored():
    times = np.random.default_rng(0).integers(1, 20, (8, 40))
    data = sg.EventSequences.from_arrays(times, end=20)
    first = sg.deround(data.scored_from("first"))
    assert not first.times.equal(data.times) and first.num_scored == 8 * 39
    assert first.scored_start.equal(first.times[first.offsets[:-1]])
    assert sg.deround(data.scored_from("first").between(10)).scored.all()
    later = sg.deround(data.scored_from(10))
    assert later.scored.equal(later.times >= 10)


@pytest.mark.parametrize(
    "t", ["2013-01-02", "2013-01-02T05:00Z", datetime.date(2013, 1, 2), pd.Timestamp("2013-01-02")]
)
def test_a_date_is_read_in_the_events_zone(t):
    frame = pd.DataFrame({"time": ["2013-01-01 23:00", "2013-01-02 00:00", "2013-01-03 09:00"]})
    data = read_raw(frame, sequence="day", timezone="America/New_York").scored_from(t)
    assert data.scored.tolist() == [False, True, True]
    assert data.scored_start.tolist() == [1440, 0, 0]


@pytest.mark.parametrize("t", [11, float("nan"), torch.zeros(3), "2013-01-01"])
def test_refusals(t):
    with pytest.raises(ValueError, match="t must"):
        sg.EventSequences.from_arrays([[1], [2]], end=10).scored_from(t)
