import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torch_sgphp as sg
from tests.data.support import DAY, as_lists, hawkes_days, noted, read_raw

# Friday 4 January 2013 to the Tuesday after.
FRAME = pd.DataFrame(
    {
        "time": ["2013-01-04 10:00", "2013-01-05 01:00", "2013-01-08 02:00", "2013-01-08 03:00"],
        "place": ["b10", "b2", None, "b2"],
        "size": [1.0, 2.0, np.nan, 2.0],
    }
)


def busy(days, first="2013-01-07"):
    minutes = np.concatenate([times + DAY * i for i, times in enumerate(days)])
    return pd.DataFrame({"time": pd.Timestamp(first) + pd.to_timedelta(minutes, "min")})


def test_days_include_empty_ones():
    data = read_raw(FRAME, sequence="day", unit="hour")
    assert as_lists(data) == [[10], [1], [], [], [2, 3]] and noted(data, "2 days with no events")


def test_weekdays_and_date_ranges():
    data = read_raw(FRAME, sequence="day", weekdays=True, since="2013-01-05", until="2013-01-09")
    assert (data.names[0], as_lists(data)) == ("2013-01-07", [[], [120, 180], []])
    data = read_raw(FRAME, sequence="day", since="2013-01-04 06:00", until="2013-01-08 03:00")
    assert (data.start[0], data.end[-1], data.origin[0], data.num_events) == (360, 180, 0, 3)


def test_weeks_start_on_monday():
    data = read_raw(FRAME, sequence="week", unit="day")
    assert data.names == ("2012-12-31", "2013-01-07") and noted(data, "Partial weeks")
    assert (data.start.tolist(), data.end.tolist()) == ([4, 0], [7, 2])


@pytest.mark.parametrize("sequence", ["day", "week", "place", None])
@pytest.mark.parametrize("start", [None, "first"])
def test_phase_counts_from_monday(sequence, start):
    data = read_raw(FRAME, sequence=sequence, unit="hour", start=start)
    hours = (data.times + data.phase[data.sequence_index]) % 168
    assert hours[data.rows.argsort()].tolist() == pytest.approx([106, 121, 26, 27])


def test_dated_ids_share_the_record_or_have_their_own_windows():
    data = read_raw(FRAME, sequence="place", unit="hour")
    assert (data.names, as_lists(data)) == (("b2", "b10", "(blank)"), [[25, 99], [10], [98]])
    assert data.end.tolist() == [120] * 3 and noted(data, "taken as observed")
    data = read_raw(FRAME, sequence="place", unit="hour", start="first", end=80)
    assert (as_lists(data), data.end.tolist()) == ([[0, 74], [0], [0]], [80] * 3)
    frame = FRAME[1::2].assign(opened="2013-01-05", closed="2013-01-10")
    data = read_raw(frame, sequence="place", unit="hour", start="opened", end="closed")
    assert (as_lists(data), data.end.tolist()) == ([[1, 75]], [120])


def test_windows_from_columns():
    frame = pd.DataFrame({"id": [10, 2, 10], "t": [5, 1, 4], "a": [3, 0, 3], "b": [9, 2, None]})
    data = read_raw(frame, sequence="id", start="a", end="b")
    assert (data.names, as_lists(data)) == (("2", "10"), [[1], [4, 5]])
    assert (data.origin.tolist(), data.end.tolist(), data.notes) == ([0, 3], [2, 9], ())
    with pytest.raises(ValueError, match="one readable value per sequence"):
        read_raw(frame, sequence="id", end="t")


def test_part_of_each_day():
    options = {"sequence": "day", "unit": "hour", "start": 2, "end": 12}
    with pytest.raises(ValueError, match=r"row 1: '2013-01-05 01:00'.*outside its window"):
        read_raw(FRAME, **options)
    data = read_raw(FRAME, skip_bad_rows=True, **options)
    assert (data.num_events, data.start[0], data.end[0], data.origin[0]) == (3, 2, 12, 0)


def test_filters():
    assert read_raw(FRAME, where={"PLACE": ["B2", "b10"], "size": 2}).rows.tolist() == [1, 3]
    assert read_raw(FRAME, exclude={"place": "", "size": "1"}).rows.tolist() == [1, 3]
    assert noted(read_raw(FRAME, exclude={"place": "b3"}), "no row has 'b3'")


def test_types_keep_their_names():
    data = read_raw(FRAME, types="place")
    assert (data.type_names, data.types.tolist()) == (("b2", "b10", "(blank)"), [1, 0, 2, 0])
    assert noted(data, "place is blank in 1 row")
    data = read_raw(FRAME[:2], types="place", type_names=["x", "b10", "b2"])
    assert (data.type_names, data.types.tolist()) == (("x", "b10", "b2"), [1, 2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": {"place": "b3"}}, "no row has 'b3' in place"),
        ({"where": {"plaice": "b2"}}, "Did you mean 'place'"),
        ({"types": "place", "type_names": ["b2"]}, "row 0: 'b10' in place is not among"),
        ({"sequence": "month"}, "'day' or 'week'"),
        ({"weekdays": True}, "weekdays needs sequence"),
        ({"since": "2014-01-01"}, "leave no events"),
        ({"until": "1/2/2013"}, "until must be a date"),
        ({"end": "2013-02-01"}, "since and until take dates"),
        ({"start": 9, "end": 3}, "end must be greater than start"),
        ({"split": "train"}, "has none"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        read_raw(FRAME, **options)


def test_partial_first_and_last_days():
    days = hawkes_days(np.random.default_rng(0), 5, 0.4)
    days[0], days[-1] = days[0][days[0] > 600], days[-1][days[-1] < 900]
    data = read_raw(busy(days), sequence="day")
    assert (data.start[0], data.end[-1]) == pytest.approx((days[0][0], days[-1][-1]))
    assert noted(data, "first day looks partial") and noted(data, "last day looks partial")
    assert read_raw(busy(days), sequence="day", since="2013-01-07").start[0] == 0


@pytest.mark.parametrize("sequence", ["day", None])
def test_a_long_gap(sequence):
    days = hawkes_days(np.random.default_rng(0), 10, 0.4)
    days[3] = days[3][:0]
    assert noted(read_raw(busy(days), sequence=sequence), "no events from 2013-01-09 23:")


@pytest.mark.parametrize("seed", range(3))
def test_nights_and_weekends_are_no_news(seed):
    days = hawkes_days(np.random.default_rng(seed), 26, 0.6)
    frame = busy([t[(t > 540) & (t < 1020) & (i % 7 < 5)] for i, t in enumerate(days)])
    assert read_raw(frame, sequence="day", weekdays=True).notes == ()
    assert not noted(read_raw(frame), "no events from")


def test_row_order_leaves_no_trace_and_each_note_is_told_once():
    rng = np.random.default_rng(0)
    frame = busy([times // 5 * 5 for times in hawkes_days(rng, 3, 0.2)])
    frame["kind"] = rng.choice(["a", "b", ""], len(frame))
    shuffled = frame.sample(frac=1, random_state=0)
    with warnings.catch_warnings(record=True, action="always") as told:
        data = sg.read_events(shuffled, sequence="day", types="kind")
    assert [str(w.message) for w in told] == list(data.notes) and noted(data, "spread at random")
    clean = sg.read_events(frame, sequence="day", types="kind")
    assert torch.equal(data.times, clean.times) and torch.equal(data.types, clean.types)
    traced = shuffled.iloc[data.rows.tolist()]
    assert traced.kind.tolist() == [("a", "b", "")[k] for k in data.types]
    assert (traced.time.dt.hour * 60 + traced.time.dt.minute).tolist() == (
        data.times // 5 * 5
    ).tolist()
