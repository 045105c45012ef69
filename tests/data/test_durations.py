"""Durations, times of day and names, in place of numbers."""

import datetime

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_sgphp as sg
from torch_sgphp import analysis, baselines
from torch_sgphp.data.durations import seconds_in

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def stamps():
    """Three days in New York, of which the second has 23 hours."""
    seconds = np.random.default_rng(0).uniform(0, 71 * 3600, 300)
    return pd.Timestamp("2024-03-09", tz="America/New_York") + pd.to_timedelta(
        np.sort(seconds), "s"
    )


@pytest.fixture(scope="module")
def days(stamps):
    return sg.read_events(pd.DataFrame({"time": stamps}), sequence="day", unit="hour")


@given(
    st.integers(0, 99),
    st.integers(0, 999),
    st.sampled_from(["{}h{}min", "{} days {} s", "{}W {}ms"]),
)
def test_text_means_what_it_does_to_pandas(first, second, form):
    text = form.format(first, second)
    assert seconds_in(text) == pytest.approx(pd.Timedelta(text).total_seconds())


@pytest.mark.parametrize(
    "value", ["3", "1M", "1 month", "-3h", "0h", "h", "1:30", pd.NaT, "1" * 999]
)
def test_what_is_no_length_of_time_is_refused(value):
    with pytest.raises(ValueError, match="support must be a positive"):
        sg.SGPHP(10.0, value)


@pytest.mark.parametrize(
    "support",
    [
        "90min",
        "1.5 hours",
        pd.Timedelta("90min"),
        np.timedelta64(90, "m"),
        datetime.timedelta(hours=1.5),
    ],
    ids=str,
)
def test_a_model_with_durations_is_the_one_with_numbers(days, support, tmp_path):
    def new():
        return sg.SGPHP("1d", support, spells="6h", baseline=sg.GP(lengthscale="240min"))

    new().save(tmp_path / "new.pt")
    model = sg.load(tmp_path / "new.pt")
    plain = sg.SGPHP(24.0, 1.5, spells=6.0, baseline=sg.GP(lengthscale=4.0))
    for each in (model, plain):
        sg.fit(each, days, max_passes=2)
    model.save(tmp_path / "fitted.pt")
    (again := new()).load_state_dict(model.state_dict())
    for each in (model, again, sg.load(tmp_path / "fitted.pt")):
        assert (each.window, each.support, each.spells) == (24, 1.5, 6)
        assert torch.equal(each.log_likelihood(days), plain.log_likelihood(days))


def test_every_other_length_of_time_takes_one_too(days):
    fixed = {"feedback": False, "spells": None, "lag_scale": "linear", "levels": False}
    found = sg.select(days[:2], days[2:], period="1d", support="1h", max_passes=2, **fixed)
    model, history = found.model, days.between(high="12h")
    assert found.flags == "--period 24 --support 1 --lag-scale linear"
    ahead = sg.forecast(model, history, pd.Timedelta("2h"), samples=5)
    assert torch.equal(ahead.counts, sg.forecast(model, history, 2.0, samples=5).counts)
    assert torch.equal(ahead.counts_until(["1h"]), ahead.counts_until([1.0]))
    assert torch.equal(model.trigger(pd.to_timedelta(["30min"])), model.trigger([0.5]))
    assert torch.equal(model.baseline(["16:30", 2]), model.baseline([16.5, 2]))
    assert torch.equal(analysis.intensity(model, days, "3h"), analysis.intensity(model, days, 3))
    assert sg.simulate(model, window="2 days").end.tolist() == [48]
    assert days.without([("1h", "2h")]).start.tolist() == [0, 2] * 3
    assert baselines.TimeVaryingPoisson(period="1d").fit(days[:2], days[2:]).period == 24


def test_a_duration_needs_a_unit_and_a_refusal_leaves_the_model_alone():
    model, times = sg.SGPHP("1min", "5s"), np.linspace(1, 59, 30) ** 2 / 60
    with pytest.raises(ValueError, match="window must be a number, as the time unit is not known"):
        sg.fit(model, sg.EventSequences.from_arrays(times, end=60))
    sg.fit(model, sg.EventSequences.from_arrays(times, end=60, unit="s"), max_passes=2)
    assert (model.window, model.support, model.unit) == (60, 5, "second")


@pytest.mark.parametrize("low", ["16:00", datetime.time(16)], ids=str)
def test_a_time_of_day_follows_the_wall_clock(days, stamps, low):
    evening = days.between(low, "19:30")
    assert evening.start.tolist() == [16, 15, 16]
    expected = stamps[stamps.indexer_between_time("16:00", "19:30")]
    assert abs(evening.to_frame()["date"] - expected).max() < pd.Timedelta("1ms")


def test_a_date_cuts_too_and_a_time_of_day_needs_days(days, stamps):
    assert days.between(high=stamps[100] + pd.Timedelta("1ms")).num_events == 101
    assert days.between("2024-03-11").names == ("2024-03-11",)
    with pytest.raises(ValueError, match="only where each sequence is a day"):
        sg.read_events(pd.DataFrame({"time": stamps})).between(high="16:00")


def test_a_name_picks_its_sequence(days):
    assert torch.equal(days["2024-03-10"].times, days[1].times)
    assert days[["2024-03-11", datetime.date(2024, 3, 9)]].positions.tolist() == [2, 0]
    assert days[:"2024-03-10"].names == ("2024-03-09", "2024-03-10")
    assert len(days.without(["12:00/13:00"])["2024-03-09"]) == 2
    with pytest.raises(KeyError, match="no sequence is called '2024-04-01': they are '2024-03-09'"):
        days["2024-04-01"]


def test_dates_are_read_by_the_intensity_and_refused_by_the_baseline(days):
    model, dates = sg.SGPHP("1d", "1h"), pd.date_range("2024-03-09 06:00", periods=3, freq="h")
    sg.fit(model, days, max_passes=2)
    expected = analysis.intensity(model, days[0], [6.0, 7.0, 8.0])
    for form in (dates, dates.tz_localize(days.timezone), pd.Series(dates), dates.astype(str)):
        torch.testing.assert_close(analysis.intensity(model, days[0], form), expected)
        with pytest.raises(ValueError, match="cannot be dates"):
            model.baseline(form)


def test_any_date_bounds_a_slice_and_a_month_picks_its_days():
    hours = pd.DataFrame({"time": pd.date_range("2025-02-26 00:30", "2025-03-05", freq="97min")})
    weekdays = sg.read_events(hours, sequence="day", weekdays=True)
    assert weekdays[:"2025-03-02"].names == weekdays["2025-02"].names == weekdays[:3].names
    assert weekdays["2025-03-01":].names == ("2025-03-03", "2025-03-04")
    with pytest.raises(KeyError, match="no sequence is called '2025-03-01'"):
        weekdays["2025-03-01"]
    with pytest.warns(UserWarning, match="the events have no zone"):
        weekdays.between(high="2025-03-03T10:00-05:00")


def test_a_window_takes_durations_and_a_session_takes_no_time_of_day():
    read = sg.read_events(pd.DataFrame({"time": [1.5, 9.25]}), unit="s", start="1s", end="10min")
    made = sg.EventSequences.from_arrays([1.5, 9.25], unit="s", start="1s", end="10min")
    assert [(float(x.start), float(x.end)) for x in (read, made)] == [(1, 600)] * 2
    with pytest.raises(ValueError, match="is hours and minutes"):
        made.between(high="05:00")


def test_the_table_of_dated_events_reads_back(days):
    again = sg.read_events(days.to_frame(), sequence="day", unit="hour")
    torch.testing.assert_close(again.times, days.times)
