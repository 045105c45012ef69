import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_sgphp as sg
from tests.data.support import read_raw
from torch_sgphp.data.calendar_steps import WEEKDAYS
from torch_sgphp.data.covariates import stretches

CHANGES = st.dictionaries(st.integers(-3, 12), st.integers(0, 3), min_size=1, max_size=6)


def at_events(data, name):
    found = stretches(data, [name], data.start, data.end)
    return found.values[name][found.holding(data.sequence_index, data.times)].tolist()


@given(st.lists(CHANGES, min_size=1, max_size=3), CHANGES, st.integers(0, 9))
def test_stretches_agree_with_a_plain_lookup(own, common, low):
    def look_up(changes, t):
        return changes[max((time for time in changes if time <= t), default=min(changes))]

    data = sg.EventSequences.from_arrays([np.arange(0, 10, 0.5)] * len(own), end=10)
    rows = [(s, t, x) for s, changes in enumerate(own) for t, x in changes.items()]
    data = data.with_covariates(pd.DataFrame(rows, columns=[*"stx"]), sequence="s", fill="hold")
    data = data.with_covariates({"t": [*common], "y": [*common.values()]}, fill="hold")
    data, own = data[::-1].between(low).to("cpu"), own[::-1]
    found = stretches(data, ["x", "y"], data.start, data.end)
    assert (found.end > found.start).all()
    assert (found.end - found.start).sum() == len(own) * (10 - low)
    held = found.holding(data.sequence_index, data.times)
    events = list(zip(data.sequence_index.tolist(), data.times.tolist(), strict=True))
    assert found.values["x"][held].tolist() == [look_up(own[s], t) for s, t in events]
    assert found.values["y"][held].tolist() == [look_up(common, t) for _, t in events]


@pytest.mark.parametrize("unit", ["second", "hour", "day", "week"])
def test_an_event_at_a_change_takes_the_new_value(unit):
    table = pd.DataFrame({"time": pd.date_range("2013-01-01", periods=2880, freq="20min")})
    table["x"] = table.index
    data = read_raw(table, sequence="day", unit=unit).with_covariates(table)
    assert at_events(data, "x") == table.x.tolist()


@pytest.mark.parametrize(
    "zone", [None, "America/New_York", "Australia/Lord_Howe", "America/Havana"]
)
@pytest.mark.parametrize("sequence", [None, "day", "week"])
def test_the_calendar_follows_the_clocks(zone, sequence):
    times = pd.date_range("2013-02-25", "2013-11-10", freq="150min", tz=zone, inclusive="left")
    data = read_raw(pd.DataFrame({"time": times}), sequence=sequence, unit="day")
    assert at_events(data, "weekday") == times.day_of_week.tolist()
    assert at_events(data, "month") == (times.month - 1).tolist()
    found = stretches(data, ["weekday"], data.start, data.end)
    assert found.categories["weekday"] == WEEKDAYS
    assert len(found.start) == len(set(times.date))


@pytest.mark.parametrize(("name", "words"), [("month", "with dates"), ("rain", "no covariate")])
def test_covariates_that_the_data_lacks(name, words):
    with pytest.raises(ValueError, match=words):
        at_events(sg.EventSequences.from_arrays([1], end=2), name)


def test_covariates_move_with_the_data():
    data = sg.EventSequences.from_arrays([1], end=2).with_covariates({"t": [0], "x": [1]})
    assert all(v.is_meta for v in data.to("meta").covariates["x"] if isinstance(v, torch.Tensor))
