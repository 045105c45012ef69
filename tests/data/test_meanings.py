"""Coarse clocks, counts, and other columns or digits that change what a row means."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torch_sgphp as sg
from tests.data.support import as_lists, noted, read_raw

RANDOM = np.random.default_rng(0)
WHEN = pd.Series(pd.Timestamp("2012-01-01") + pd.to_timedelta(RANDOM.uniform(0, 1461, 2500), "D"))
WHEN = WHEN.dt.floor("s").sort_values(ignore_index=True)
STEPS = {
    "weeks": WHEN.dt.to_period("W-SAT").dt.start_time,
    "ten days": WHEN.dt.floor("10D") + pd.Timedelta(days=2),
    "months": WHEN.dt.to_period("M").dt.start_time,
    "quarters": WHEN.dt.to_period("Q").dt.start_time,
    "half months": WHEN.dt.to_period("M").dt.start_time
    + pd.to_timedelta(15 * (WHEN.dt.day > 15), "D"),
    "eight hours from six": WHEN.dt.floor("8h") + pd.Timedelta(hours=6),
}


def dates(data):
    return [data.to_date(s, t) for s, times in enumerate(as_lists(data)) for t in times]


@pytest.mark.parametrize("step", STEPS)
def test_any_step_is_found_and_spread_over(step):
    data = sg.read_events(pd.DataFrame({"date": STEPS[step].astype(str)}), unit="day")
    gaps = data.times.diff().numpy()
    assert data.num_events == 2500 and float(data.end) == pytest.approx(1461, abs=12)
    assert stats.kstest(gaps / gaps.mean(), "expon").pvalue > 0.01


def test_months_written_alone_are_their_first_days():
    data = read_raw(pd.DataFrame({"date": ["2013-01", "2013-03"]}), unit="day")
    assert as_lists(data) == [[0, 59]]


@pytest.mark.parametrize(
    ("bins", "edges"),
    [
        (["2021-03-01", "2021-03-02", "2021-03-03", "2021-03-04"], [0, 1, 2, 3, 4]),
        (["2021-01-01", "2021-02-01", "2021-03-01", "2021-04-01"], [0, 31, 59, 90, 120]),
        ([10, 15, 20, 25], [10, 15, 20, 25, 30]),
    ],
    ids=["days", "months", "numbers"],
)
def test_counts_are_spread_over_their_bins(bins, edges):
    frame = pd.DataFrame({"time": bins * 2, "n": [0, 200, 3, 0, 0, 1, 0, 0], "kind": [*"aaaabbbb"]})
    data = sg.read_events(frame, counts="n", types="kind", unit="day")
    assert np.histogram(data.times, edges)[0].tolist() == [0, 201, 3, 0]
    assert data.types.sum() == 1 and float(data.end) == edges[-1] and data.marks == {}
    assert stats.kstest(data.times[:201], "uniform", (edges[1], edges[2] - edges[1])).pvalue > 0.01
    assert set(read_raw(frame, counts="n", unit="day").times.tolist()) == set(edges[1:3])


@pytest.mark.parametrize(
    ("count", "message"),
    [
        (1.5, "row 1: '1.5' in n is not a whole"),
        (-1, "from 0 up"),
        (1e12, "past the limit"),
        (0, "0 in every row"),
    ],
)
def test_bad_counts_are_refused(count, message):
    with pytest.raises(ValueError, match=message):
        sg.read_events(pd.DataFrame({"time": [1, 2], "n": [0, count]}), counts="n")


SOME = WHEN[::50].reset_index(drop=True)
DAY, CLOCK = SOME.dt.strftime("%Y-%m-%d"), {"hour": SOME.dt.hour, "minute": SOME.dt.minute}
HALF = SOME.dt.strftime("%p")
USED = {
    "half": ({"DATE": DAY, "TIME": SOME.dt.strftime("%I:%M"), "x": HALF}, {}),
    "half, named": (
        {"d": DAY, "c": SOME.dt.strftime("%I%M"), "x": HALF.str.lower()},
        {"time": [*"dcx"]},
    ),
    "half of a stamp": ({"time": SOME.dt.strftime("%Y-%m-%d %I:%M"), "x": HALF}, {}),
    "hour": ({"Date": DAY} | CLOCK, {}),
    "hour after digits": ({"date": SOME.dt.strftime("%Y%m%d").astype(int)} | CLOCK, {}),
    "lost zeros": (
        {
            "date": SOME.dt.strftime("%d%m%y").astype(int),
            "time": SOME.dt.strftime("%H%M").astype(int),
        },
        {"time_format": "%d%m%y %H%M"},
    ),
}


@pytest.mark.parametrize("form", USED)
def test_a_column_that_completes_the_time_is_used(form):
    columns, options = USED[form]
    assert dates(read_raw(pd.DataFrame(columns), **options)) == SOME.dt.floor("min").tolist()


EACH_DAY = pd.date_range("2021-03-01", periods=50).astype(str)


@pytest.mark.parametrize(
    ("columns", "options", "name"),
    [
        ({"date": DAY, "hour": SOME.dt.hour}, {"time": "date"}, "hour"),
        ({"date": DAY, "reported": SOME.dt.strftime("%H:%M")}, {}, "reported"),
        ({"time": SOME, "ms": RANDOM.integers(1000, size=50)}, {}, "ms"),
        ({"time": SOME, "tz": RANDOM.choice(["EST", "PST"], 50)}, {}, "tz"),
        ({"time": RANDOM.uniform(0, 24, 50), "day": DAY}, {}, "day"),
        ({"time": SOME, "Num events": RANDOM.poisson(3, 50)}, {}, "Num events"),
        (
            {"date": EACH_DAY, "id": range(50), "burglaries": RANDOM.poisson(9, 50)},
            {},
            "burglaries",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_one_that_is_not_used_is_named(columns, options, name):
    assert noted(read_raw(pd.DataFrame(columns), **options), f"'{name}' ")
    assert not noted(read_raw(pd.DataFrame(columns), exclude={name: "?"}, **options), "unused")


@pytest.mark.parametrize("pattern", ["%y%m%d", "%d%m%Y", "%Y%j", "%Y%m%d%H", "%y%m%d%H%M%S"])
@pytest.mark.parametrize("kind", [str, int])
def test_bare_digits_are_refused_until_their_pattern_is_given(pattern, kind):
    frame = pd.DataFrame({"date": SOME.dt.strftime(pattern).astype(kind)})
    with pytest.raises(ValueError, match="give time_format"):
        read_raw(frame)
    assert [d.strftime(pattern) for d in dates(read_raw(frame, time_format=pattern))] == [
        d.strftime(pattern) for d in SOME
    ]
    if "H" not in pattern:
        with pytest.raises(ValueError, match="give time_format"):
            read_raw(frame.assign(time="12:00"))


@pytest.mark.parametrize("step", [1, 5, 100])
@pytest.mark.parametrize("first", [0, 900, 100_100])
def test_other_whole_numbers_stay_numbers(first, step):
    times = first + step * np.sort(RANDOM.integers(300, size=200))
    assert read_raw(pd.DataFrame({"time": times}), start=0).times.tolist() == times.tolist()


def test_a_date_column_of_spreadsheet_days_is_not_taken_as_plain_numbers_in_silence():
    table = pd.DataFrame({"Date": 45000 + np.random.default_rng(0).uniform(0, 30, 50)})
    assert any("time_format 'excel'" in note for note in sg.read_events(table, time="Date").notes)
