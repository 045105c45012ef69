"""Sequences of a fixed length, windows by the clock, and counts that are cut by either."""

import datetime

import numpy as np
import pandas as pd
import pytest

import torch_sgphp as sg
from tests.data.support import as_lists, noted, read_raw

FIRST = pd.Timestamp("2023-11-01")
SECONDS = np.sort(np.random.default_rng(0).integers(0, 14 * 86400, 300))
EVENTS = pd.DataFrame({"time": FIRST + pd.to_timedelta(SECONDS, "s")})


def instants(data):
    """In seconds since FIRST, for data in seconds."""
    return (data.epoch[data.sequence_index] + data.times - FIRST.timestamp()).numpy()


@pytest.mark.parametrize("length", ["15min", "1h", "7h", "8h", "1d", datetime.timedelta(days=3)])
def test_sequences_of_any_length(length):
    step = pd.Timedelta(length.replace("d", "D") if isinstance(length, str) else length)
    step = step.total_seconds()
    data = read_raw(EVENTS, sequence=length, unit="second")
    assert data.sequence_index.tolist() == (SECONDS // step).tolist()
    assert data.times.tolist() == (SECONDS % step).tolist()
    assert (data.end - data.start).sum() == 14 * 86400 and data.end.max() == step
    assert data.phase.tolist() == [(2 * 86400 + step * i) % 604800 for i in range(len(data))]
    plain = read_raw(pd.DataFrame({"t": SECONDS}), sequence=length, unit="s", end="14d")
    assert as_lists(plain) == as_lists(data) and plain.end.tolist() == data.end.tolist()


def test_hours_keep_their_length_when_the_clocks_change_and_shifts_keep_their_hours():
    dates = {"since": "2023-11-05", "until": "2023-11-05", "timezone": "America/New_York"}
    hours = read_raw(EVENTS, sequence="1h", unit="hour", **dates)
    shifts = read_raw(EVENTS, sequence="8h", unit="hour", **dates)
    assert hours.end.tolist() == [1] * 25 and shifts.end.tolist() == [9, 8, 8]
    assert shifts.names == ("2023-11-05 00:00", "2023-11-05 08:00", "2023-11-05 16:00")
    assert len(read_raw(EVENTS, sequence="6h", weekdays=True)) == 40


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (EVENTS, {"sequence": "0h"}, "from a microsecond up"),
        (EVENTS, {"sequence": "1ms"}, "past the limit"),
        (EVENTS, {"start": "09:30"}, "only where each sequence is a day"),
        (pd.DataFrame({"t": [1, 2]}), {"sequence": "1h"}, "give unit"),
        (pd.DataFrame({"t": [1, 2]}), {"start": "09:30"}, "give unit"),
    ],
)
def test_refusals(frame, options, message):
    with pytest.raises(ValueError, match=message):
        read_raw(frame, **options)


def test_windows_by_the_wall_clock():
    frame = pd.DataFrame({"time": ["2023-11-04 10:00", "2023-11-05 10:00"]})
    hours = {"start": "09:30", "end": datetime.time(16), "unit": "hour"}
    days = read_raw(frame, sequence="day", timezone="America/New_York", **hours)
    assert (days.start.tolist(), days.end.tolist()) == ([9.5, 10.5], [16, 17])
    for source in (frame[:1], pd.DataFrame({"t": [10.0]})):
        data = read_raw(source, **hours)
        assert (float(data.start), as_lists(data), float(data.end)) == (9.5, [[10]], 16)


@pytest.mark.parametrize("bins", ["MS", "7D", "D", "5h"])
@pytest.mark.parametrize("sequence", [None, "week", "day", "3h"])
def test_counts_keep_their_bins_however_they_are_cut(bins, sequence):
    edges = pd.date_range(FIRST, periods=6, freq=bins)
    frame = pd.DataFrame({"time": edges[:-1], "n": [0, 70, 5, 300, 0]})
    options = {"counts": "n", "unit": "second", "sequence": sequence}
    data, seconds = sg.read_events(frame[::-1], **options), (edges - FIRST).total_seconds()
    assert np.histogram(instants(data), seconds)[0].tolist() == frame["n"].tolist()
    assert (data.end - data.start).sum() == seconds[-1]

    cut = edges[3] + (edges[4] - edges[3]) / 4
    before = sg.read_events(frame, until=str(cut), **options)
    after = sg.read_events(frame, since=str(cut), **options)
    assert before.num_events == pytest.approx(75 + 75, abs=25)
    assert np.append(instants(before), instants(after)) == pytest.approx(instants(data), abs=1e-3)


def test_a_window_takes_its_share_of_a_bin_and_an_id_with_no_events_is_kept():
    frame = pd.DataFrame({"time": [0, 10, 0, 10], "n": [0, 1000, 0, 0], "id": [*"aabb"]})
    data = sg.read_events(frame, counts="n", sequence="id", end=12)
    assert data.lengths.tolist() == pytest.approx([200, 0], abs=40) and noted(data, "Left out")
    assert sg.read_events(frame, counts="n", sequence="id").end.tolist() == [20, 20]
