"""A daily or weekly baseline across changes of the clocks, against pandas' wall clock."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import torch

import torch_sgphp as sg
from tests import by_hand
from torch_sgphp.data.clock import window_ends
from torch_sgphp.nn.likelihood import spans
from torch_sgphp.nn.likelihood.layout import BASELINE
from torch_sgphp.nn.likelihood.pieces import cut_pieces, events_in

pytestmark = pytest.mark.filterwarnings("ignore")

# Saturdays before a change. Those of Havana and Sao Paulo come at midnight.
CHANGES = [
    ("Europe/London", "2023-03-25"),
    ("Europe/London", "2023-10-28"),
    ("Australia/Lord_Howe", "2023-09-30"),
    ("America/Havana", "2023-03-11"),
    ("America/Havana", "2023-11-04"),
    ("America/Sao_Paulo", "2018-02-17"),
]
CLOCKS = [
    ({"period": 24.0}, None),
    ({"period": 168.0}, None),
    ({"period": 24.0}, "day"),
    ({"window": 24.0}, "day"),
    ({"window": 168.0}, "week"),
]


def record(zone, first, sequence=None):
    """Three days in hours, with an event at every half hour."""
    low, high = pd.Timestamp(first, tz=zone), pd.Timestamp(first, tz=zone) + pd.DateOffset(days=3)
    table = pd.DataFrame({"time": pd.date_range(low, high, freq="30min", inclusive="left")})
    return sg.read_events(table, sequence=sequence, unit="hour", deround=False)


def wall_hours(data, sequence, times, cycle):
    seconds = (data.epoch[sequence] + 3600 * times).numpy().round(3)
    local = pd.to_datetime(seconds, unit="s", utc=True).tz_convert(data.timezone).tz_localize(None)
    return np.asarray((local - pd.Timestamp("2018-01-01")) / pd.Timedelta("1h")) % cycle


def poisson(**arguments):
    model = by_hand.built(**arguments)
    model.trigger.values *= 1e-12
    return model


@pytest.mark.parametrize(("clock", "sequence"), CLOCKS)
@pytest.mark.parametrize(("zone", "first"), CHANGES)
def test_the_score_and_what_a_fit_reads_follow_the_wall_clock(zone, first, clock, sequence):
    model, data, (cycle,) = poisson(**clock), record(zone, first, sequence), clock.values()
    layout, integral = model.layout, 0.0
    for s in range(len(data)):
        minutes = torch.arange(float(data.start[s]) * 60, float(data.end[s]) * 60).double() + 0.5
        integral += model.baseline(wall_hours(data, s, minutes / 60, cycle)).sum() / 60
    expected = wall_hours(data, data.sequence_index, data.times, cycle)
    score = model.baseline(expected).log().sum() - integral
    assert model.log_likelihood(data).sum() == pytest.approx(float(score), abs=1e-3)

    exposure = spans.plain_exposure(layout, BASELINE, spans.of_baseline(layout, data)[0])
    assert (exposure * model.baseline.values).sum() == pytest.approx(float(integral), abs=1e-3)
    read = events_in(layout, data, next(cut_pieces(layout, data)), data.device).clock
    assert read.numpy() % cycle == pytest.approx(expected)


@pytest.mark.parametrize("terms", [{}, {"spells": 2.5}, {"feedback": ["last", "clock"]}])
@pytest.mark.parametrize(("zone", "first"), CHANGES[:2])
def test_simulated_events_keep_their_hours(zone, first, terms):
    model, data = poisson(period=24.0, **terms), record(zone, first)
    model.baseline.values *= 1e-9 + 8 * ((model.baseline.grid - 8.5).abs() < 0.3)
    history = data.between(high=20.0)
    for drawn in (
        sg.analysis.simulate(model, like=data),
        sg.forecast(model, history, horizon=40.0, samples=4).futures,
    ):
        found = wall_hours(drawn, drawn.sequence_index, drawn.times, 24)
        assert np.mean(abs(found - 8.5) < 0.4) > 0.9 and drawn.times.max() > 50


def test_spells_stay_in_elapsed_time():
    model, data = by_hand.built(period=24.0, spells=2.5), record(*CHANGES[1])
    model.baseline.values.fill_(20.0)
    plain = dataclasses.replace(data, timezone=None)
    torch.testing.assert_close(model.log_likelihood(data), model.log_likelihood(plain))
    own, spells = (
        spans.of_baseline(model.layout, data)[0],
        model.layout.spells_in(data, data.start, data.end),
    )
    lengths = own.spell(spells).bincount(own.high - own.low)
    assert lengths[1:-1].numpy() == pytest.approx(2.5)


def test_a_model_of_an_earlier_version_and_a_tide_keep_to_elapsed_time():
    data = record(*CHANGES[0])
    plain, old = dataclasses.replace(data, timezone=None), poisson(period=24.0)
    assert old.log_likelihood(data) != old.log_likelihood(plain)
    del (state := old.state_dict())["_extra_state"]["wall_clock"]
    old.load_state_dict(state)
    for model in (old, poisson(period=12.42)):
        assert model.log_likelihood(data) == model.log_likelihood(plain)


def test_days_need_a_window_of_24_hours_and_a_longer_one_is_named():
    days = record(*CHANGES[1], "day")
    assert days.end.max() == 25 and window_ends(days).tolist() == [24, 24, 24]
    for window in (24.0, 25.0):
        report = sg.fit(sg.SGPHP(window, 1.0), days, max_passes=1)
        assert any("give window=24" in text for text in report.warnings) == (window == 25)


def test_a_window_that_holds_the_data_only_in_elapsed_time_is_fitted_in_that():
    data = record(*CHANGES[0])
    sg.fit(model := sg.SGPHP(float(data.end), 1.0), data, max_passes=1)
    assert not model.wall_clock
