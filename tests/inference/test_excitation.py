"""The verdict is right where the times can settle it, and says so where they cannot."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot

import torch_sgphp as sg
from tests.wandering import wander
from torch_sgphp.inference.selection.verdict import Excitation, Explanation

pytestmark = pytest.mark.filterwarnings("ignore")


def with_offspring(rng, first, ratio, lags):
    events = [first]
    while len(parents := events[-1].repeat(rng.poisson(ratio, len(events[-1])))):
        events.append(parents + lags(len(parents)))
    return np.concatenate(events)


def minutes(rate, ratio=0.0, lag=10.0, seed=0):
    """Event times, from the background's rate in each minute."""
    rng = np.random.default_rng(seed)
    first = np.arange(len(rate)).repeat(rng.poisson(rate))
    times = with_offspring(
        rng, first + rng.random(len(first)), ratio, lambda n: rng.exponential(lag, n)
    )
    return times[times < len(rate)]


def by_day(times, **columns):
    when = pd.Timestamp("2025-01-06") + pd.to_timedelta(times, "m")
    reading = {"types": "kind"} if "kind" in columns else {}
    return sg.read_events(pd.DataFrame({"time": when, **columns}), sequence="day", **reading)


def daily(days, events):
    return events / 1440 * (1 - 0.6 * np.cos(2 * np.pi * np.arange(days * 1440) / 1440))


def wandering(days, events, time=240.0, seed=1):
    level = wander(np.random.default_rng(seed), "smooth", (1, days * 1440), time)[0]
    return events / 1440 * np.exp(0.5 * level)


def test_a_trigger_on_a_daily_rhythm_is_found_across_midnight():
    days = by_day(minutes(daily(12, 100), 0.4))
    found = sg.excitation(days, progress=False)
    assert found.verdict == "excited"
    assert found.low < 0.4 < found.high < found.low + 0.35
    assert (found.model.period, found.model.record["sequences"]) == (1440, 1)
    assert found.model.branching_ratio() == pytest.approx(found.ratio, abs=0.02)
    table = found.table
    assert table.behind.is_monotonic_increasing and table.behind[0] == 0
    assert (found.low, found.high) == (
        table.low[table.plausible].min(),
        table.high[table.plausible].max(),
    )
    assert not table.plausible[table.explanation.str.contains("no trigger|constant")].any()
    assert str(found).startswith("Events trigger each other") and found.links.empty
    assert len(found.plot().axes[0].get_yticks()) == len(table)
    pyplot.close("all")


def test_independent_events_are_not_excited_in_any_time_unit():
    times = minutes(np.full(12_000, 0.08))
    found, again = (
        sg.excitation(sg.EventSequences.from_arrays(times / x, end=12_000 / x), progress=False)
        for x in (1.0, 1e4)
    )
    assert found.verdict == "not excited" and found.low == 0
    assert again.high == pytest.approx(found.high, abs=0.01)


def test_a_background_that_wanders_is_no_evidence_and_a_default_fit_says_so():
    data = sg.EventSequences.from_arrays(minutes(wandering(12, 150)), end=12 * 1440.0)
    report = sg.fit(model := sg.SGPHP(baseline="constant"), data, progress=False)
    assert model.branching_ratio_interval()[0] > 0.4
    (warning,) = (text for text in report.warnings if "wander" in text)
    assert "a model with spells fits" in warning and "branching ratio of 0." in warning
    found = sg.excitation(data, baseline="constant", progress=False)
    assert found.low == 0
    assert (found.verdict == "cannot tell") == ("places" in str(found))


def test_automatic_spells_leave_no_false_ratio_unremarked():
    data = sg.EventSequences.from_arrays(minutes(wandering(8, 200, time=60.0)), end=8 * 1440.0)
    report = sg.fit(model := sg.SGPHP(baseline="constant", spells="auto"), data, progress=False)
    doubted = any("excitation for a" in text for text in report.warnings)
    assert doubted or model.branching_ratio_interval()[0] == 0


def test_only_the_true_link_holds():
    rng = np.random.default_rng(0)
    causes, others = (minutes(np.full(5 * 1440, 0.05), seed=seed) for seed in (1, 2))
    effects = causes.repeat(rng.poisson(0.6, len(causes)))
    effects = np.append(others, effects + rng.exponential(3, len(effects)))
    kinds = ["cause"] * len(causes) + ["effect"] * len(effects)
    times = np.append(causes, effects).clip(max=7199)
    found = sg.excitation(by_day(times, kind=kinds), baseline="constant", progress=False)
    links = found.links
    assert found.verdict == "excited" and found.low < 0.02
    assert links[links.holds][["source", "target"]].values.tolist() == [["cause", "effect"]]
    assert links.low[0] < (len(effects) - len(others)) / len(causes) < links.high[0]


def test_a_level_that_all_types_share_is_no_link():
    times = minutes(wandering(5, 200))
    kinds = np.random.default_rng(0).choice(["a", "b"], len(times))
    found = sg.excitation(by_day(times, kind=kinds), baseline="constant", progress=False)
    assert found.verdict != "excited" and not found.links.holds.any()
    assert found.table.plausible[found.table.explanation.str.contains("for all")].all()


def test_what_is_given_is_held():
    days = by_day(minutes(daily(6, 100), 0.3))
    found = sg.excitation(days, window="1d", support="1h", spells=None, progress=False)
    assert (found.model.window, found.model.support, found.model.spells) == (1440, 60, None)
    assert found.model.record["sequences"] == 6
    assert not found.table.explanation.str.contains("wandering").any()
    assert "was ruled out by the arguments" in str(found).replace("\n", " ")


@pytest.mark.parametrize(
    ("data", "arguments", "error", "message"),
    [
        ([1.0], {}, TypeError, "must be EventSequences"),
        (sg.EventSequences.from_arrays([[]], end=1), {}, ValueError, "with no events"),
        (sg.EventSequences.from_arrays([0.5], end=1), {"lag": 1}, TypeError, "excitation has no"),
    ],
)
def test_bad_input_is_refused(data, arguments, error, message):
    with pytest.raises(error, match=message):
        sg.excitation(data, **arguments)


def test_a_handful_of_events_settles_nothing():
    data = sg.EventSequences.from_arrays([0.1, 0.12, 0.5, 0.9], end=1.0)
    assert sg.excitation(data, progress=False).verdict == "cannot tell"


@given(st.lists(st.tuples(st.floats(0, 1), st.floats(0, 0.3), st.booleans()), min_size=1))
def test_one_more_explanation_can_only_widen_the_range_and_never_reverses_a_verdict(rows):
    rows = [Explanation("", x, x - min(x, d), x + d, 0, fits, True) for x, d, fits in rows]
    rows[0] = rows[0]._replace(plausible=True)
    few, many = (
        Excitation(model=None, explanations=tuple(some), link_rows=(), notes=())
        for some in (rows[:1], rows)
    )
    assert many.low <= few.low <= many.ratio <= few.high <= many.high
    assert (few.verdict, many.verdict) != ("cannot tell", "excited")
    assert (few.verdict, many.verdict) != ("not excited", "excited")


def test_the_automatic_support_reaches_a_heavy_tail():
    rng = np.random.default_rng(0)
    times = with_offspring(
        rng, rng.uniform(0, 3000, 1800), 0.4, lambda n: 1e-3 * 1e5 ** rng.random(n)
    )
    data = sg.EventSequences.from_arrays(times[times < 3000], end=3000.0)
    sg.fit(model := sg.SGPHP(baseline="constant"), data, progress=False)
    low, high = model.branching_ratio_interval()
    assert model.settings.lag_scale == "log" and model.support > 100
    assert low < 0.4 < high


def test_no_search_puts_a_spike_on_a_tick_of_the_clock():
    rng = np.random.default_rng(0)
    ticks = [np.flatnonzero(rng.random(1200) < 0.08) / 60 for _ in range(25)]
    data = sg.EventSequences.from_arrays(ticks, end=20.0)
    plain = {"window": 20.0, "feedback": False, "spells": None, "levels": False}
    found = sg.select(data[:15], progress=False, **plain)
    sg.fit(default := sg.SGPHP(20.0), data[:15], progress=False)
    for model in (found.model, default):
        score = model.log_likelihood(data[15:]).sum() - data[15:].num_events * np.log(4.8)
        assert model.branching_ratio() < 0.1
        assert score + 4.8 * 200 == pytest.approx(0, abs=5)


def test_a_peak_at_midnight_is_put_down_to_the_cut():
    days = by_day(minutes(np.full(30 * 1440, 0.04), 0.8, lag=30.0))
    cut, whole = sg.SGPHP("1d", "2h"), sg.SGPHP(support="2h", baseline="constant")
    for model in (cut, whole):
        sg.fit(model, days, progress=False)
    assert cut.baseline("00:00") > 2 * 0.04
    assert ["cut off" in " ".join(x.summary().warnings) for x in (cut, whole)] == [True, False]


def test_select_carries_a_slow_level_from_day_to_day():
    rate = wandering(80, 25, time=6 * 1440.0)
    days = by_day(minutes(rate))
    found = sg.select(
        days,
        support="30min",
        baseline="constant",
        feedback=False,
        lag_scale="linear",
        progress=False,
    )
    assert found.flags.endswith("--spells 1440") and found.model.record["sequences"] == 1
    table = sg.backtest(found.model, days, "2025-01-20", "1d", every="3d", samples=100)
    truth = torch.tensor(rate).view(80, -1).sum(1)[14::3]
    assert np.corrcoef(table["mean"], truth)[0, 1] > 0.8
