import copy
import dataclasses

import numpy as np
import pandas as pd
import pytest
import torch

import torch_sgphp as sg
from tests.analysis.test_restarts import MONDAY, STEADY, model_of, read
from tests.support import fitted as fit_to
from torch_sgphp.analysis import Case

pytestmark = [
    pytest.mark.filterwarnings("ignore::torch_sgphp.data.notes.DataWarning"),
    pytest.mark.filterwarnings("ignore:the model was fitted to the time"),
]


def counts_between(data, start, hours):
    dates = data.to_frame()["date"]
    return int(dates.between(start, start + pd.Timedelta(hours=hours), "left").sum())


@pytest.mark.parametrize(
    ("how", "hours", "rows"),
    [({}, 168, 2), ({}, 48, 9), ({"sequence": None}, 72, 6), ({"weekdays": True}, 72, 6)],
    ids=str,
)
def test_counts_and_naive_forecasts_are_those_of_the_calendar(how, hours, rows):
    data = read(**how)
    model = model_of("day", window=24.0) if len(data) > 1 else model_of(None, period=24.0)
    table = sg.backtest(model, data, start="2024-03-25", horizon=f"{hours}h", samples=20)
    assert list(table) == ["from", "observed", "mean", "low", "high", "naive"]
    assert len(table) == rows
    for start, observed, naive in table[["from", "observed", "naive"]].values:
        assert observed == counts_between(data, start, hours)
        weeks = (start - pd.Timedelta(weeks=back) for back in range(1, 5))
        # Without weekends, a like period may begin on the one before the data.
        weeks = (x for x in weeks if x >= MONDAY - pd.Timedelta(days=2 * ("weekdays" in how)))
        earlier = [counts_between(data, week, hours) for week in weeks]
        assert naive == pytest.approx(np.mean(earlier))
    assert table["mean"].sum() == pytest.approx(table["observed"].sum(), rel=0.12)


def test_origins_stay_at_midnight_when_the_clocks_change():
    paris = read(timezone="Europe/Paris", skip_bad_rows=True)
    table = sg.backtest(model_of("day", window=24.0), paris[:30], "2024-03-30", "1d", samples=5)
    assert table["from"].dt.strftime("%H").tolist() == ["00"] * 4
    assert table["observed"].tolist() == paris[26:30].lengths.tolist()


def test_the_true_process_covers():
    truth = Case(1.0, lambda lag: 0.5 * np.exp(-lag), 200.0, 8.0)
    table = sg.backtest(truth.process, truth.simulate(40), start=100, horizon=20, samples=200)
    assert table["sequence"].value_counts().tolist() == [5] * 40
    assert 0.84 < table["observed"].between(table["low"], table["high"]).mean() < 0.96


def test_undated_days_follow_each_other():
    days, model = read(), model_of("day", window=24.0)
    plain = sg.EventSequences.from_arrays(days.to_arrays(), end=24.0, unit="hour")
    dated, undated = (sg.backtest(model, x, 21 * 24, "7d", samples=10) for x in (days, plain))
    assert undated["from"].tolist() == [21 * 24, 28 * 24]
    pd.testing.assert_frame_equal(dated.drop(columns="from"), undated.drop(columns="from"))


def test_plain_times_that_were_cut_keep_their_axis():
    times = STEADY.simulate(1).times.numpy() + 2400
    days = sg.read_events(pd.DataFrame({"time": times}), sequence="1d", unit="hour", end=3360)
    table = sg.backtest(model_of("day", window=24.0), days, 3000, "7d", samples=2)
    assert table["from"].tolist() == [3000, 3168]
    assert table["observed"].tolist() == np.histogram(times, [3000, 3168, 3336])[0].tolist()


def test_each_kind_of_model_gives_what_forecast_does(variant):
    model, data = variant
    table = sg.backtest(model, data, start=20.0, horizon=10.0, samples=10)
    ahead = sg.forecast(model, data.between(high=20.0), 10.0, samples=10)
    assert table["mean"].tolist() == ahead.mean.tolist()
    assert table["observed"].tolist() == data.between(low=20.0).lengths.tolist()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("arguments", "refit"),
    [
        ({"window": 24.0, "marks": ["m"], "covariates": ["x"]}, True),
        ({"period": 24.0, "space": True, "spells": False, "feedback": ("last",)}, False),
    ],
    ids=["effects", "space and feedback"],
)
def test_no_forecast_or_refit_sees_past_its_origin(arguments, refit):
    days = read()[:4].with_covariates(
        {"time": [0, 12, 24], "x": ["dry", "wet", "dry"]}, fill="hold"
    )
    days.marks, days.places = (
        {"m": days.times % 1},
        days.times[:, None] * torch.tensor([37, 59]) % 1,
    )
    quick = {"max_passes": 2}
    model = fit_to(days[:2], quick, **{"window": None, "support": 2.0} | arguments)[0]
    before = copy.deepcopy(model.state_dict())
    start, last = "2024-03-06T22:00", days.sequence_index == 3
    later = last | (days.sequence_index == 2) & (days.times > 22)
    moved = dataclasses.replace(days, times=days.times.where(~later, (days.times + 24) / 2))
    one, other = (
        sg.backtest(model, x, start, "3h", every="2d", refit=refit, samples=5)
        for x in (days, moved)
    )
    assert one["observed"][0] != other["observed"][0]
    pd.testing.assert_frame_equal(one.drop(columns="observed"), other.drop(columns="observed"))
    assert model.baseline.values.equal(before["baseline.values"])


@pytest.mark.filterwarnings("ignore")
def test_refits_follow_a_change_and_lengthen_the_window():
    data = sg.simulate((lambda t: 2 + 6 * (t > 50), 0.0), window=150.0, support=1.0)
    model = fit_to(data.between(high=50.0), window=50.0, support=1.0)[0]
    fixed, refitted = (sg.backtest(model, data, 130, 20, refit=x, samples=50) for x in (0, 1))
    assert fixed["mean"][0] < 100
    assert refitted["mean"][0] == pytest.approx(160, rel=0.25)


def test_a_model_that_has_seen_the_answer_and_bad_starts_are_named():
    model = model_of("day", window=24.0)
    with pytest.warns(UserWarning, match="has seen the answer"):
        sg.backtest(model, read(), "2024-04-12", "1d", samples=2)
    for start in ("2024-04-12T01:00", "2023-01-01"):
        with pytest.raises(ValueError, match=r"start must lie in the data.*2024-03-04"):
            sg.backtest(model, read(), start, "1d")
    with pytest.raises(ValueError, match="refit needs events before start"):
        sg.backtest(model, read(), "2024-03-04", "1d", refit=True)
    with pytest.raises(ValueError, match="refit needs an SGPHP"):
        sg.backtest(STEADY.process, read(None), 100, 10, refit=True)
