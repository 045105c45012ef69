"""A daily or weekly rhythm that the baseline cannot follow is named."""

import numpy as np
import pandas as pd
import pytest

import torch_sgphp as sg
from torch_sgphp.data.rhythm import daily_amplitude, weekday_contrast, weekend_contrast
from torch_sgphp.runner.output.wording import reworded

pytestmark = pytest.mark.filterwarnings("ignore")


def record(swing, *, burst=0, **options):
    random = np.random.default_rng(0)
    days = random.uniform(0, 30, 3000)
    days = days[2 * random.random(len(days)) < 1 + swing * np.cos(2 * np.pi * days)]
    days = np.append(days, random.normal(9.5, 0.03, burst))
    stamps = pd.Timestamp("2025-01-01") + pd.to_timedelta(days, "D")
    return sg.read_events(pd.DataFrame({"time": stamps}), **options)


def test_the_swing_is_measured_and_neither_a_burst_nor_closed_nights_pass_for_one():
    assert daily_amplitude(record(0.6)) == pytest.approx(0.6, abs=0.1)
    assert daily_amplitude(record(0.0, burst=1000)) == 0
    assert daily_amplitude(record(0.0, unobserved=["18:00/08:00"])) == 0


@pytest.mark.parametrize(
    ("clock", "warned"),
    [({"baseline": "constant"}, True), ({"window": "30d"}, True), ({"period": "7d"}, False)],
)
def test_a_fit_warns_of_it_unless_its_baseline_can_follow(clock, warned):
    report = sg.fit(sg.SGPHP(support="1h", **clock), record(0.6), max_passes=1)
    assert any("try --period 1d as" in reworded(text) for text in report.warnings) == warned


def weeks(weekend, *, seed=0, spread=0.0, **options):
    """Six weeks from a Thursday, across a change of the clocks, and for three users."""
    random = np.random.default_rng(seed)
    dates = pd.date_range("2025-03-06", periods=42)
    means = 100 * np.where(dates.day_of_week < 5, 1, weekend) * random.lognormal(0, spread, 42)
    stamps = dates.repeat(random.poisson(means))
    stamps += pd.to_timedelta(random.uniform(4, 24, len(stamps)), "h")
    table = pd.DataFrame({"time": stamps, "user": random.integers(3, size=len(stamps))})
    return sg.read_events(table, time="time", **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sequence": "day"},
        {"sequence": "user"},
        {"unit": "day", "timezone": "Pacific/Auckland"},
    ],
)
def test_quiet_weekends_are_measured_however_the_record_is_cut(options):
    assert weekday_contrast(weeks(0.4, **options)) == pytest.approx(0.6, abs=0.08)


def test_busy_days_a_single_week_and_days_left_out_are_no_weekly_rhythm():
    assert not any(weekday_contrast(weeks(1.0, seed=seed, spread=0.7)) for seed in range(10))
    assert weekday_contrast(weeks(0.4, sequence="day")[:7]) == 0
    assert weekday_contrast(weeks(0.4, sequence="day", weekdays=True)) == 0


@pytest.mark.parametrize(
    ("clock", "warned"),
    [
        ({"period": "1d"}, True),
        ({"period": "7d"}, False),
        ({"period": "1d", "covariates": "weekday"}, False),
        ({"period": "1d", "covariates": "weekend"}, False),
    ],
)
def test_a_fit_warns_of_weekdays_unless_it_tells_them_apart(clock, warned):
    report = sg.fit(sg.SGPHP(support="1h", **clock), weeks(0.4), max_passes=1)
    assert any("try --covariates weekday" in reworded(text) for text in report.warnings) == warned


def hours(late, *, seed=0, weekend=1.0, brood=0, burst=0, **options):
    """Five weeks that are busiest at 13:00, or `late` hours after that at weekends."""
    random = np.random.default_rng(seed)
    days = np.arange(35).repeat(random.poisson(np.where(np.arange(35) % 7 > 4, 60 * weekend, 60)))
    times = (
        days
        + (random.vonmises(0, 1, len(days)) / 2 / np.pi + (13 + late * (days % 7 > 4)) / 24) % 1
    )
    times = times.repeat(1 + random.poisson(brood, len(times)))
    times = np.append(
        times + random.exponential(0.01, len(times)), random.normal(12.1, 0.02, burst)
    )
    stamps = pd.Timestamp("2025-01-06") + pd.to_timedelta(times[times < 35], "D")
    return sg.read_events(pd.DataFrame({"time": stamps}), unobserved="none", **options)


@pytest.mark.parametrize("noise", [{}, {"brood": 5}, {"burst": 3000}, {"weekend": 0.1}])
def test_clusters_a_burst_and_quiet_weekends_are_not_other_hours(noise):
    assert not any(weekend_contrast(hours(0, seed=seed, **noise)) for seed in range(8))


@pytest.mark.parametrize(
    ("clock", "warned"),
    [
        ({"window": "1d"}, True),
        ({"period": "1d", "covariates": "weekday"}, True),
        ({"period": "1d", "covariates": "weekend"}, False),
        ({"period": "7d"}, False),
    ],
)
def test_a_fit_warns_of_other_hours_at_weekends_unless_it_follows_them(clock, warned):
    report = sg.fit(sg.SGPHP(support="1h", **clock), hours(3, sequence="day"), max_passes=1)
    assert any("try --covariates weekend" in reworded(text) for text in report.warnings) == warned
