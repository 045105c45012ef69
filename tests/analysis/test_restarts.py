"""Forecasts across midnight, in steps, and from a later start."""

import copy
import functools

import numpy as np
import pandas as pd
import pytest
import torch

import torch_sgphp as sg
from tests.support import fitted
from torch_sgphp.analysis import Case
from torch_sgphp.data.cuts import cut_length
from torch_sgphp.data.joining import joined

pytestmark = pytest.mark.filterwarnings("ignore::torch_sgphp.data.notes.DataWarning")

STEADY = Case(3.0, lambda lag: 0.7 * np.exp(-lag), 24 * 40.0, 6.0)  # 10 events an hour
MONDAY = pd.Timestamp("2024-03-04")


@functools.cache
def read(sequence="day", **how):
    dates = MONDAY + pd.to_timedelta(STEADY.simulate(1).times.numpy(), "h")
    return sg.read_events(pd.DataFrame({"time": dates}), sequence=sequence, unit="hour", **how)


@functools.cache
def model_of(sequence, **arguments):
    return fitted(read(sequence), **{"window": None, "support": 6.0} | arguments)[0]


@pytest.mark.parametrize(
    "arguments",
    [{"window": 24.0}, {"period": 24.0}, {"baseline": "constant"}, {"window": 24.0, "spells": 6.0}],
    ids=str,
)
def test_the_excitation_that_was_cut_off_at_midnight_counts_once(arguments):
    """Counted twice, the first three hours would have 37 to 44 events, where 30 come."""
    days = read()
    ahead = sg.forecast(model_of("day", **arguments), days[:-1], "2d", samples=8, uncertainty=False)
    night, day, both = ahead.counts_until(["3h", "1d", "2d"]).double().mean((0, 1))
    assert night == pytest.approx(days[1:].between(high=3.0).num_events / 39, rel=0.18)
    assert [day, both / 2] == pytest.approx([days.num_events / 40] * 2, rel=0.07)


def test_a_model_of_one_record_carries_its_excitation_over_midnight():
    model = model_of(None, period=24.0)
    cut, whole = (
        sg.forecast(model, data, "3h", samples=50).counts
        for data in (read()[4], joined(read()[:5]))
    )
    assert torch.equal(cut, whole)


def test_the_evening_excites_until_midnight_and_each_day_has_its_own_level():
    model = copy.deepcopy(model_of("day", window=24.0, levels=True))
    model.levels.concentration.fill_(3.0)
    history = read()[3].between(high=22.0)
    options = {"samples": 400, "uncertainty": False}
    counts = sg.forecast(model, history, "50h", **options).counts_until([2, 26, 50])[:, 0].double()
    evening = sg.forecast(model, history, "2h", **options).mean
    assert counts[:, 0].mean() == pytest.approx(float(evening), rel=0.1)
    days = counts.diff().T
    assert abs(days.corrcoef()[0, 1]) < 0.2 < 0.5 < days[0].std() / days[0].mean()


def test_a_long_simulation_repeats_the_window_afresh():
    model = model_of("day", window=24.0)
    found = sg.simulate(model, sequences=100, window=48.0, past_window="repeat")
    first, second = (found.between(low, low + 3).num_events for low in (0.0, 24.0))
    assert second == pytest.approx(first, rel=0.15)


def test_max_events_counts_over_all_days():
    with pytest.warns(UserWarning, match="20 of 20 simulated sequences reached max_events"):
        ahead = sg.forecast(
            model_of("day", window=24.0), read()[0], "9d", samples=20, max_events=400
        )
    assert (ahead.counts == 400).all()
    assert ahead.futures.end.equal(ahead.futures.times[399::400])
    assert ahead.to_frame()["stopped"].tolist() == [1]
    assert ahead.to_frame(every="12h")["stopped"].iloc[[0, -1]].tolist() == [0, 1]


def test_cuts_are_recognised():
    days, weeks = read(), read("week")
    for data, hours in [
        (days, 24),
        (days[0], 24),
        (days[::3].between(high=5.0), 24),
        (weeks.between(high=5.0), 168),
        (weeks[1], 168),
        (read("8h"), 8),
        (joined(days), None),
        (read(None), None),
    ]:
        assert cut_length(data) == hours


def test_a_later_start_is_the_end_of_a_longer_forecast(network):
    history = network.simulate(2).between(high=10.0)
    whole = sg.forecast(network.process, history, 9.0, samples=50)
    later = sg.forecast(network.process, history, 4.0, start=15.0, samples=50)
    assert later.counts.equal(whole.counts_until([5, 9]).diff()[..., 0])
    assert later.next_time.min() >= 15
    assert later.to_frame()[["from", "to"]].values.tolist() == [[15, 19]] * 2
    with pytest.raises(ValueError, match="before the history ends"):
        sg.forecast(network.process, history, 4.0, start=9.0)


def test_rows_for_each_step_and_type_count_the_futures(network):
    ahead = sg.forecast(network.process, network.simulate(2).between(high=10.0), 5.0, samples=50)
    table, events = ahead.to_frame(every=2.0), ahead.futures.to_frame()
    assert len(table) == 2 * 3 * 2
    assert "stopped" not in table
    for row in table.to_dict("records"):
        own = (events["sequence"] % 2 == row["sequence"]) & (events["type"] == row["type"])
        assert row["mean"] == (own & events["time"].between(row["from"], row["to"])).sum() / 50


def test_days_keep_to_the_wall_clock():
    days = read(timezone="Europe/Paris", until="2024-03-29")
    ahead = sg.forecast(model_of("day", window=24.0), days[-1], "71h", samples=5)
    ends = ahead.to_frame(every="1d")["to"].dt.strftime("%d %H:%M")
    assert ends.tolist() == ["31 00:00", "01 00:00", "02 00:00"]


def test_hours_that_the_fit_never_saw_are_named():
    days = read()[:10].between(high=18.0)
    model = fitted(days, window=None, period=24.0)[0]
    with pytest.warns(UserWarning, match="never observed in 50% of the time"):
        assert sg.forecast(model, days[-1], "12h", samples=2).assumptions


def test_a_category_that_the_fit_never_saw_is_named():
    days = read()[:10]
    model = fitted(days, window=24.0, support=6.0, covariates=["month"])[0]
    assert sg.forecast(model, days[-1], "1d", samples=2).assumptions == ()
    with pytest.warns(UserWarning, match="month takes values that the fit never saw, 'April'"):
        assert sg.forecast(model, days[-1], "2d", start="2024-03-31", samples=2).assumptions
