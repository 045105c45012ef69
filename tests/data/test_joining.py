import numpy as np
import pandas as pd
import pytest
import torch

import torch_sgphp as sg
from torch_sgphp.data.covariates import stretches
from torch_sgphp.data.joining import joined

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def frame():
    hours = np.sort(np.random.default_rng(0).uniform(0, 24 * 14, 600))
    times = pd.Timestamp("2023-10-23") + pd.to_timedelta(hours, "h")
    return pd.DataFrame({"time": times.round("us"), "size": hours % 1, "who": np.arange(600) % 3})


@pytest.mark.parametrize("timezone", [None, "Europe/London"])
def test_days_in_any_order_join_into_the_record_that_was_never_cut(frame, timezone):
    frame = frame[frame.time.dt.hour != 1]
    reading = {"timezone": timezone, "marks": "size", "unit": "hour"}
    whole, days = (sg.read_events(frame, sequence=x, **reading) for x in (None, "day"))
    found = joined(days[::-1])
    for field in ("times", "start", "end", "phase", "epoch", "offsets"):
        torch.testing.assert_close(getattr(found, field), getattr(whole, field))
    assert found.marks["size"].equal(whole.marks["size"])


def test_a_missing_day_parts_two_records(frame):
    days = sg.read_events(frame, sequence="day", unit="day", weekdays=True)
    found = joined(days)
    assert found.names == ("2023-10-23", "2023-10-30")
    assert found.end.tolist() == [5, 5]
    assert found.num_events == days.num_events


def test_parallel_and_undated_sequences_stay_apart(frame):
    for data in (
        sg.read_events(frame, sequence="who"),
        sg.EventSequences.from_arrays([[0.5], [1.5]], start=[0, 1], end=[1, 2]),
    ):
        assert joined(data) is data


def test_history_stays_history(frame):
    days = sg.read_events(frame, sequence="day", unit="day").scored_from("2023-10-25T12:00")
    found = joined(days)
    assert found.scored_start.tolist() == [2.5]
    assert found.scored.equal(days.scored)


def test_covariates_hold_the_same_values_and_still_reach_past_the_end(frame):
    when = pd.date_range("2023-10-22 02:00", "2023-11-09", freq="5h")
    table = pd.DataFrame({"time": when, "heat": np.arange(len(when)) ** 0.5})
    whole, days = (sg.read_events(frame, sequence=x, unit="day") for x in (None, "day"))
    times = torch.linspace(0.01, 15.9, 500, dtype=torch.float64)

    def heat(data):
        found = stretches(data, ["heat"], data.start, data.end + 2)
        return found.values["heat"][found.holding(torch.zeros(500, dtype=torch.int64), times)]

    assert heat(joined(days.with_covariates(table))).equal(heat(whole.with_covariates(table)))
