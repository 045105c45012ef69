"""The calendar's effects and holidays, on independent events whose rate is known."""

import datetime

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot

import torch_sgphp as sg
from torch_sgphp.data.covariates import stretches
from torch_sgphp.runner.cli import parse

pytestmark = pytest.mark.filterwarnings("ignore")

ZONE = "America/New_York"
HOLIDAYS = pd.date_range("2021-01-06", "2024-06-01", freq="23D")


def rate(local):
    """Events an hour: later hours at weekends, a busy July, a slow rise, and quiet holidays."""
    hour = local.hour + local.minute / 60 - 6 * (local.day_of_week > 4)
    season = np.cos(2 * np.pi * (local.day_of_year - 196) / 365)
    years = (local - pd.Timestamp("2022-07-01")).days / 365
    logs = np.cos(2 * np.pi * (hour - 13) / 24) + 0.4 * season + 0.2 * years
    return 0.25 * np.exp(np.asarray(logs)) * np.where(local.normalize().isin(HOLIDAYS), 0.3, 1)


def table(first="2021-01-01", last="2024-01-01"):
    steps = pd.date_range(first, last, freq="10min", tz=ZONE, inclusive="left")
    random = np.random.default_rng(0)
    times = steps.repeat(random.poisson(rate(steps.tz_localize(None)) / 6))
    return pd.DataFrame({"time": times + pd.to_timedelta(random.uniform(0, 10, len(times)), "min")})


@pytest.fixture(scope="module")
def fitted():
    data = sg.read_events(table(), unit="hour")
    terms = {"covariates": ("weekend", "season", "trend"), "holidays": HOLIDAYS}
    sg.fit(model := sg.SGPHP(period="1d", support="2h", **terms), data, progress=False)
    return model, data


@pytest.mark.parametrize("sequence", [None, "day"])
def test_the_weekend_and_the_season_are_read_on_the_wall_clock(sequence):
    times = pd.date_range("2024-02-25", "2024-11-10", freq="25min", tz=ZONE, inclusive="left")
    data = sg.read_events(pd.DataFrame({"time": times}), sequence=sequence, deround=False)
    found = stretches(data, ["weekend", "season"], data.start, data.end)
    at = found.holding(data.sequence_index, data.times)
    half_hours = np.where(times.day_of_week > 4, 1 + 2 * times.hour + times.minute // 30, 0)
    assert found.values["weekend"][at].tolist() == half_hours.tolist()
    assert found.values["season"][at].tolist() == times.day_of_year.tolist()


def test_the_terms_combine_and_leave_no_excitation(fitted):
    effects = fitted[0].effects

    def contrast(name, *points):
        high, low = effects[name](list(points))
        return float((high / low).log())

    assert fitted[0].branching_ratio() < 0.05
    assert contrast("season", "2030-07-15", "2030-01-14") == pytest.approx(0.8, abs=0.12)
    assert contrast("trend", "2023-07-01", "2021-07-01") == pytest.approx(0.4, abs=0.1)
    assert contrast("trend", "2024-01-01", "2030-01-01") == pytest.approx(0, abs=1e-9)
    assert contrast("holidays", "holidays", "other days") == pytest.approx(np.log(0.3), abs=0.3)
    assert contrast("weekend", "weekend 22:00", "weekdays") == pytest.approx(1.41, abs=0.2)


def test_they_are_shown_as_hours_and_dates(fitted):
    model, rows = fitted[0], fitted[0].summary().rows
    assert "July)" in rows["effect of season"] and "(on 2021-" in rows["effect of trend"]
    dates = model.effects["trend"].to_frame()["value"]
    assert dates.iloc[[0, -1]].tolist() == [pd.Timestamp("2021-01-01"), pd.Timestamp("2024-01-01")]
    figure = model.plot()
    ticks = {label.get_text() for ax in figure.axes for label in ax.get_xticklabels()}
    pyplot.close(figure)
    assert {"weekdays", "Jul", "2023", "holidays"} <= ticks


def test_a_saved_model_forecasts_a_later_holiday_and_scores_days_alike(fitted, tmp_path):
    fitted[0].save(tmp_path / "model.pt")
    model, data = sg.load(tmp_path / "model.pt"), fitted[1]
    futures = sg.forecast(model, data, horizon="28d", samples=300).futures
    days = ((futures.times - data.end) // 24).long().bincount(minlength=28) / 300
    steps = pd.date_range("2024-01-01", periods=28 * 144, freq="10min")
    assert steps.normalize().isin(HOLIDAYS).any()
    assert days.numpy() == pytest.approx(rate(steps).reshape(28, -1).sum(1) / 6, rel=0.3)

    model.trigger.values *= 0
    cut = sg.read_events(table(), unit="hour", sequence="day")
    torch.testing.assert_close(model.log_likelihood(cut).sum(), model.log_likelihood(data).sum())


def test_a_sharp_rush_on_weekdays_alone_is_not_taken_for_excitation():
    random, days = np.random.default_rng(0), pd.date_range("2023-10-15", periods=14)
    dates = days.repeat(random.poisson(100, 14))
    rush = np.where(dates.day_of_week > 4, 13, 8.5) + random.normal(0, 0.5, len(dates))
    hours = np.where(random.random(len(dates)) < 0.75, rush, random.uniform(0, 24, len(dates)))
    data = sg.read_events(pd.DataFrame({"time": dates + pd.to_timedelta(hours, "h")}))
    sg.fit(model := sg.SGPHP(period="1d", support="30min", covariates="weekend"), data)
    assert model.branching_ratio() < 0.1


def test_a_trend_needs_no_dates():
    data = sg.analysis.simulate((lambda t: 1 + t / 200, 0.0), window=600, support=1.0)
    sg.fit(model := sg.SGPHP(baseline="constant", support=0.5, covariates="trend"), data)
    late, early = model.effects["trend"]([500.0, 100.0])
    assert late / early == pytest.approx(3.5 / 1.5, rel=0.2)


def test_a_column_of_the_same_name_wins_and_is_then_needed():
    data = sg.read_events(table(last="2021-02-01"))
    own = data.with_covariates({"date": ["2021-01-01", "2021-01-20"], "season": ["dry", "wet"]})
    sg.fit(model := sg.SGPHP(period="1d", support="1h", covariates="season"), own, max_passes=1)
    assert model.effects["season"].categories == ("dry", "wet")
    with pytest.raises(ValueError, match="no covariate 'season'"):
        model.log_likelihood(data)


def test_holidays_are_whole_dates_and_a_fit_names_what_it_never_saw():
    given = [datetime.date(2030, 1, 2), np.datetime64("2030-01-01"), "2030-01-02"]
    model = sg.SGPHP(period="1d", support="1h", holidays=given, covariates="season")
    assert model.settings.holidays == ("2030-01-01", "2030-01-02")
    said = " ".join(sg.fit(model, sg.read_events(table(last="2021-02-01")), max_passes=1).warnings)
    assert "has no holiday" in said and "lacks part of the year" in said
    for bad in ("Christmas", ["2030-01-01 12:00"], [3]):
        with pytest.raises(ValueError, match="holidays must be whole dates"):
            sg.SGPHP(period="1d", holidays=bad)


def test_the_command_line_takes_a_file_of_holidays_and_a_column_called_trend(tmp_path):
    table(last="2021-02-01").to_csv(tmp_path / "events.csv", index=False)
    (tmp_path / "off.csv").write_text("name,date\nEpiphany,01/06/2021\nOther,01/29/2021\n")
    (tmp_path / "x.csv").write_text("date,trend\n2021-01-01,up\n2021-01-20,down\n")
    words = f"fit {tmp_path}/events.csv --period 1d --holidays {tmp_path}/off.csv,2021-12-25"
    words += f" --covariates weekend,trend --covariate-files {tmp_path}/x.csv"
    split = (command := parse(words.split())).load()
    holidays = ["2021-01-06", "2021-01-29", "2021-12-25"]
    assert command.resolved(split).holidays == holidays
    assert list(command.build(split).settings.holidays) == holidays
    assert list(split.train.covariates) == ["trend"]


DATES = ["2021-01-01", "2021-01-18", "2021-01-31"]


@pytest.mark.parametrize(
    ("columns", "days"),
    [
        ({"date": DATES, "off": [1, 1, 1]}, 3),
        ({"date": DATES, "holiday": ["New Year", "King", "Other"]}, 3),
        ({"date": DATES[1:2], "is_holiday": [True]}, 1),
        ({"date": DATES, "holiday": [1, 0, 1]}, 18),
        ({"date": DATES, "holiday": ["yes", "no", "yes"]}, 18),
    ],
)
def test_a_table_of_holidays_alone_marks_only_those_and_one_of_changes_holds(columns, days):
    data = sg.read_events(table(last="2021-02-01"), unit="day").with_covariates(columns)
    found = stretches(data, [name := list(columns)[1]], data.start, data.end)
    values, labels = found.values[name], found.categories[name]
    marked = values > 0
    if labels:
        marked = torch.tensor([x not in ("no", "other days") for x in labels])[values.long()]
    assert (found.end - found.start)[marked].sum() == pytest.approx(days)


def test_labels_on_scattered_dates_are_said_to_hold():
    data = sg.read_events(table(last="2021-02-01"))
    data = data.with_covariates({"date": DATES, "name": ["New Year", "King", "Other"]})
    assert "holds until the next, for up to 17 days" in data.notes[-1]
