"""Data on which a normal approximation of the posterior is easily led astray."""

import numpy as np
import pytest
import torch

import torch_sgphp as sg
from tests.processes import descendants, renewal
from tests.support import fitted
from torch_sgphp.inference.laplace.steps import Direction

pytestmark = pytest.mark.filterwarnings("ignore")

CONSTANT = {"window": None, "baseline": "constant"}
sequences = sg.EventSequences.from_arrays


def expected_share(model, data):
    return sg.goodness_of_fit(model, data).expected_events / data.num_events


def fell_back(report):
    return any("the variational fit was kept" in note for note in report.warnings)


def test_a_poisson_process_gets_no_ratio_and_no_effect_from_spells_and_feedback():
    random = np.random.default_rng(0)
    data = sequences([random.uniform(0, 100, random.poisson(150)) for _ in range(20)], end=100.0)
    model, report = fitted(data, **CONSTANT, support=2.0, spells=10.0, feedback=True)
    assert report.converged and not fell_back(report)
    assert model.branching_ratio_interval()[0] == 0 and model.branching_ratio() < 0.05
    assert model.wandering.spread < 0.15 and len(model.effects) > 5
    for effect in model.effects.values():
        low, high = effect.interval(effect.grid)
        assert ((effect.values - 1).square() @ effect.usage).sqrt() < 0.05
        assert (low <= 1).all() and (high >= 1).all()


def test_one_burst_is_booked_as_excitation():
    random = np.random.default_rng(2)
    data = sequences(np.r_[random.uniform(0, 5e3, 80), random.uniform(900, 900.4, 120)], end=5e3)
    model, _ = fitted(data, **CONSTANT, support=30.0)
    assert model.branching_ratio() == pytest.approx(0.6, abs=0.15)
    assert expected_share(model, data) == pytest.approx(1, abs=0.15)


def test_pairs_that_are_all_but_tied_keep_the_triggers_peak():
    first = np.random.default_rng(3).uniform(0, 2e6, 800)
    data = sequences(np.r_[first, first[:200] + 0.3], end=2e6 + 1)
    model, _ = fitted(data, **CONSTANT, support=400.0)
    assert model.branching_ratio() == pytest.approx(0.2, abs=0.05)
    assert expected_share(model, data) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("times", "words"),
    [([[7.0] * 40, [21.0] * 25], "no feedback"), ([np.arange(0.5, 50, 0.5)] * 3, "evenly spaced")],
    ids=["tied", "even"],
)
def test_times_that_leave_feedback_no_bound_give_finite_answers_and_a_note(times, words):
    data = sequences(times, end=50.0)
    model, report = fitted(data, **CONSTANT, support=1.5, feedback=True)
    assert model.log_likelihood(data).isfinite().all()
    assert torch.stack(model.branching_ratio_interval()).isfinite().all()
    assert any(words in note for note in report.warnings)


def test_forecasts_leave_closed_hours_empty():
    random = np.random.default_rng(4)
    data = sequences([random.uniform(8, 15, random.poisson(400)) for _ in range(8)], end=24.0)
    model, _ = fitted(data, window=24.0, support=0.2)
    ahead = sg.forecast(model, data[:1].between(high=0.1), 23.9, samples=200)
    low, high = ahead.interval(0.9)
    assert 340 < low < high < 460 and ahead.counts_until([7.0]).double().mean() < 2


def test_cascades_with_no_background_give_a_narrow_interval():
    random = np.random.default_rng(5)

    def lags(count):
        return random.lognormal(0, 1.3, count)

    data = sequences([descendants(random, [0], 0.6, lags, 800) for _ in range(900)], end=800.0)
    model, _ = fitted(data.scored_from("first"), **CONSTANT, support=800.0, lag_scale="log")
    low, high = model.branching_ratio_interval()
    assert low < 1 - len(data) / data.num_events < high < low + 0.15


def test_a_trigger_far_quicker_than_the_background_gives_a_narrow_interval():
    random = np.random.default_rng(6)
    first = random.uniform(0, 1e3, 1000)
    times = descendants(random, first, 0.35, lambda n: random.exponential(1e-4, n), 1e3)
    model, _ = fitted(sequences(times, end=1e3), **CONSTANT, support="auto")
    low, high = model.branching_ratio_interval()
    assert low < 1 - len(first) / len(times) < high < low + 0.15


def test_a_mark_with_a_threshold_gives_finite_intervals():
    random = np.random.default_rng(7)
    first, size = random.uniform(0, 140, 160), random.random(160)
    born = first[size > 0.8].repeat(3)
    times = np.r_[first, born + random.exponential(0.2, len(born))]
    marks = {"size": [np.r_[size, 0.7 * random.random(len(born))]]}
    data = sequences([times], end=150.0, marks=marks)
    model, _ = fitted(data, **CONSTANT, support=1.5, marks=["size"])
    low, high = (effect := model.effects["size"]).interval(effect.grid)
    assert high.isfinite().all() and low[-2] > high[len(high) // 3]
    assert model.branching_ratio_interval()[1] < 1


def test_draws_of_a_stable_process_with_feedback_do_not_run_away():
    data = renewal(40, end=25.0)
    data.types = torch.tensor(
        np.random.default_rng(8).choice(3, data.num_events, p=[0.9, 0.09, 0.01])
    )
    model, _ = fitted(
        data,
        {"tolerance": 0.1},
        **CONSTANT,
        support=2.0,
        lag_scale="log",
        feedback=True,
        num_types=3,
    )
    ahead = sg.forecast(model, data[:10].between(high=8.0), 10.0, samples=40, max_events=60)
    assert not ahead.stopped.any() and ahead.mean.mean() == pytest.approx(10, rel=0.2)


@pytest.mark.parametrize("feedback", [False, True])
def test_an_unsound_last_stage_leaves_the_variational_fit_and_says_so(feedback, monkeypatch):
    def spoiled(point, expansion, mean):
        return towards(point, expansion, 3 * mean)

    data, towards = renewal(6, sigma=1.3, end=50.0), Direction.of
    first, report = fitted(data, **CONSTANT, support=2.0)
    assert not fell_back(report)
    monkeypatch.setattr(Direction, "of", spoiled)
    model, report = fitted(data, {"max_passes": 20}, **CONSTANT, support=2.0, feedback=feedback)
    assert fell_back(report) and "variational fit was kept" in str(model.summary())
    factors = first.trigger.gp.moments(first.trigger.factors())
    torch.testing.assert_close(
        model.trigger.values, first.trigger.gp.posterior_mean(factors), rtol=0.05, atol=0.01
    )
    for effect in model.effects.values():
        torch.testing.assert_close(effect.values, torch.ones_like(effect.values))
    low, high = model.branching_ratio_interval()
    assert low < model.branching_ratio() < high < 1
