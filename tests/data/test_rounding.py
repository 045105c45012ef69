import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torch_sgphp as sg
from tests.data.support import DAY, WIDTHS, hawkes_days, noted, read_raw, round_by_hand
from torch_sgphp.data.resolution import find_rounding
from torch_sgphp.data.rounding import rounding_warning, time_resolution

from_arrays = sg.EventSequences.from_arrays
EXACT = hawkes_days(np.random.default_rng(0), 23, 0.0)
ROUNDED = round_by_hand(np.random.default_rng(1), EXACT)


@pytest.mark.parametrize("minute", [1.0, 60.0, 1 / 60, 1e-6])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_finds_the_widths_in_any_unit(minute, dtype):
    clock = find_rounding((np.concatenate(ROUNDED) * minute).astype(dtype).astype(float))
    assert clock.resolution == pytest.approx(minute)
    assert clock.widths / minute == pytest.approx(list(WIDTHS))
    assert clock.shares == pytest.approx(list(WIDTHS.values()), abs=0.025)


@pytest.mark.parametrize(
    ("days", "start"),
    [
        (ROUNDED, 0),
        ([times + 1.7e9 for times in ROUNDED], 1.7e9),
        ([np.floor(times) for times in EXACT], 0),
        ([np.rint(times / 15) * 15 for times in EXACT], 0),
        (EXACT[:9] + ROUNDED[9:], 0),
    ],
    ids=["heaped", "shifted", "whole", "quarters", "partly"],
)
def test_spread_times_are_smooth_again(days, start):
    data = from_arrays(days, start=start, end=start + DAY)
    assert "deround" in rounding_warning(data)
    spread = sg.deround(data)
    assert rounding_warning(spread) is None
    assert stats.kstest((spread.times.numpy() - start) % 60 / 60, "uniform").pvalue > 0.001
    assert np.abs(np.concatenate(days)[spread.rows] - spread.times.numpy()).max() <= 30


@pytest.mark.parametrize("ratio", [0.0, 0.8])
@pytest.mark.parametrize("step", [1e-9, 1 / 600])
def test_fine_times_are_left_alone(ratio, step):
    days = [times // step * step for times in hawkes_days(np.random.default_rng(2), 20, ratio, 100)]
    data = from_arrays([times - times[0] for times in days], end=DAY)
    assert rounding_warning(data) is None
    assert torch.equal(sg.deround(data).times, data.times)


def test_a_daily_rhythm_is_not_heaping():
    hours = np.concatenate([times // 60 + 24 * i for i, times in enumerate(EXACT)])
    assert find_rounding(hours).heaped == 0


def test_repeated_rows_are_told_from_rounding():
    data = from_arrays([np.repeat(times, 2) for times in EXACT], end=DAY)
    assert "repeated rows" in rounding_warning(data) and noted(sg.deround(data), "repeated rows")


@given(st.lists(st.lists(st.integers(0, 12), max_size=30), min_size=1, max_size=4), st.randoms())
def test_events_stay_in_their_sequence_whatever_their_order(days, random):
    shuffled = [random.sample(times, len(times)) for times in days]
    first, second = (sg.deround(from_arrays(d, end=12, types=d)) for d in (days, shuffled))
    assert first.lengths.tolist() == [len(times) for times in days]
    assert torch.equal(first.times, second.times) and torch.equal(first.types, second.types)
    assert all((np.diff(t, prepend=0, append=12) >= 0).all() for t in first.to_arrays())


def test_the_seed_decides():
    data = from_arrays(ROUNDED, end=DAY)
    first, again, other = (sg.deround(data, seed=seed).times for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(data.times, from_arrays(ROUNDED, end=DAY).times)


@pytest.mark.parametrize("options", [{"sequence": "day"}, {"timezone": "Europe/Paris"}])
def test_placeholders_are_reported_and_spread_over_their_days(options):
    minutes = [np.append(t[t < DAY], np.zeros(60)) + DAY * i for i, t in enumerate(ROUNDED)]
    stamps = pd.Timestamp("2023-03-15") + pd.to_timedelta(np.concatenate(minutes), "min")
    frame = pd.DataFrame({"time": stamps})
    assert noted(read_raw(frame, **options), "exactly 00:00")
    data = sg.read_events(frame, **options)
    assert noted(data, "exactly 00:00")
    hours = [data.to_date(s, t).hour for s, t in zip(data.sequence_index, data.times, strict=True)]
    assert hours.count(0) < 1.5 * hours.count(23)


def test_bare_dates_are_spread_over_their_days():
    days = np.random.default_rng(0).integers(0, 30, 400)
    frame = pd.DataFrame({"date": pd.Timestamp("2023-01-01") + pd.to_timedelta(days, "D")})
    data = sg.read_events(frame, unit="day")
    assert data.times.floor().tolist() == days[data.rows].tolist()
    assert stats.kstest(data.times.numpy() % 1, "uniform").pvalue > 0.01


@pytest.mark.parametrize("low", [-0.5, 0.0])
def test_jitter_within_the_minute_does_not_hide_heaps(low):
    rng = np.random.default_rng(0)
    days = [(times + low + rng.random(len(times))).clip(0, DAY) for times in ROUNDED]
    assert "jitter" in rounding_warning(from_arrays(days, end=DAY))


@pytest.mark.parametrize("period", [5, 10, 60])
def test_a_smooth_rhythm_raises_no_alarm(period):
    rng = np.random.default_rng(0)
    days = [t[rng.uniform(-1, 1, len(t)) < np.cos(2 * np.pi * t / period)] for t in EXACT]
    assert rounding_warning(from_arrays(days, end=DAY)) is None


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("shared_zero", [True, False])
def test_ticks_with_no_ties_are_named_where_the_trigger_could_spike_on_them(shared_zero):
    rng = np.random.default_rng(0)
    ticks = [np.flatnonzero(rng.random(2400) < 0.08) for _ in range(10)]
    times = [(each + (0 if shared_zero else rng.random())) / 60 for each in ticks]
    data = sg.EventSequences.from_arrays(times, end=40.0)
    assert time_resolution(data) == pytest.approx(1 / 60)
    assert time_resolution(spread := sg.deround(data)) == 0

    def warned(events, support):
        report = sg.fit(sg.SGPHP(40.0, support, lag_scale="linear"), events, max_passes=1)
        return any("deround" in text for text in report.warnings)

    assert warned(data, 0.1) and not warned(data, 5.0) and not warned(spread, 0.1)
