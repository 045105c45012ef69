import dataclasses

import numpy as np
import pytest
from scipy.optimize import minimize

from experiments import check_baselines
from tests.baselines.processes import (
    NETWORK,
    Exponential,
    assert_near,
    distance,
    sine_hawkes,
    wave,
    wave_poisson,
)
from torch_sgphp import EventSequences
from torch_sgphp import baselines as b
from torch_sgphp.baselines.binned import BINS, BinnedLags
from torch_sgphp.baselines.gaps import Gaps
from torch_sgphp.baselines.mmel import maximise

HOURS = np.linspace(0, 24, 97)


def test_poisson_recovers_the_rate_of_each_type():
    data = Exponential((2.0, 0.5), np.zeros((2, 2)), (1.0, 1.0)).sample(50, 100.0, 0)
    model = b.Poisson().fit(data, data)
    assert_near(model.baseline([3.0]), [[2.0], [0.5]], 0.05)
    assert model.trigger([0.1, 1.0]).tolist() == np.zeros((2, 2, 2)).tolist()


def test_time_varying_poisson_recovers_a_wave_on_the_clock_of_each_window():
    train = wave_poisson(300, 0, start=48.0, end=72.0)
    model = b.TimeVaryingPoisson().fit(train, wave_poisson(100, 1))
    assert distance(model.baseline(HOURS), wave(HOURS)) < 0.1


def test_a_period_is_learned_from_one_sequence():
    train, validation = wave_poisson(1, 0, 5.0, 7000.0), wave_poisson(1, 1, 7000.0, 9000.0)
    model = b.TimeVaryingPoisson(period=24.0).fit(train, validation)
    assert distance(model.baseline(HOURS + 24), wave(HOURS)) < 0.1
    scores = model.score(train)
    assert scores.compensator.sum() + scores.tail == pytest.approx(train.num_events, rel=1e-3)


def test_validation_data_beyond_the_training_window_gives_a_constant_rate():
    data = wave_poisson(1, 0, end=100.0)
    model = b.TimeVaryingPoisson().fit(data.between(high=70.0), data.between(low=70.0))
    assert model.baseline(HOURS).unique().numel() == 1


@pytest.mark.parametrize("truth", [Exponential(), Exponential(decays=(300.0,)), NETWORK])
def test_exponential_recovers_its_parameters(truth):
    data = truth.sample(100, 100.0, 0)
    model = b.ExponentialHawkes().fit(data, data)
    assert_near(model.rates, truth.rates, 0.04)
    assert_near(model.branching, truth.branching, 0.03)
    assert_near(model.decays / truth.decays, 1.0, 0.1)
    peak = model.trigger([0.0])[..., 0]
    assert_near(peak, (model.branching * model.decays).reshape(peak.shape), 1e-12)


@pytest.mark.parametrize(
    ("convention", "cut"), [("window", None), ("easytpp", None), ("window", 4)]
)
def test_exponential_stops_at_the_maximum(convention, cut):
    data = NETWORK.sample(60, 6.0, 0).scored_from(cut)
    model = b.ExponentialHawkes(convention=convention).fit(data, data)

    def score():
        return b.log_likelihood(model.score(data), data, convention=convention).sum().item()

    def loss(x):
        model.rates, model.branching, model.decays = x[:2], x[2:6].reshape(2, 2), x[6:]
        return -score()

    reached, start = score(), np.concatenate([model.rates, model.branching.ravel(), model.decays])
    assert -minimize(loss, start, bounds=[(1e-9, None)] * 8).fun < reached + 1e-3


def test_binned_triggers_are_fitted_on_the_likelihood_that_is_scored():
    data = sine_hawkes(8, 60.0, 0).scored_from(40.0)
    model = b.WienerHopf(support=4.0).fit(data, data)
    fitted = BinnedLags(Gaps(data), model.edges).log_likelihood(model.rate, model.mass)
    assert model.mass.sum() > 0.2
    assert fitted == pytest.approx(b.log_likelihood(model.score(data), data).sum().item())


def test_exponential_matches_the_sum_over_pairs_with_ties():
    data = NETWORK.sample(5, 40.0, 0)
    model = b.ExponentialHawkes().fit(data, data)
    data = dataclasses.replace(data, times=data.times.round(decimals=1))
    expected = Exponential(model.rates, model.branching, model.decays).log_likelihood(data)
    assert b.log_likelihood(model.score(data), data).sum() == pytest.approx(expected)


@pytest.mark.parametrize("kind", [b.WienerHopf, b.MMEL])
def test_free_form_triggers_recover_a_sine(kind):
    model = kind(support=6.0).fit(sine_hawkes(6, 1000.0, 0), sine_hawkes(2, 1000.0, 1))
    lag = np.linspace(0, 7, 200)
    assert_near(model.baseline([0.0]), 1.0, 0.1)
    assert distance(model.trigger(lag), np.sin(lag.clip(max=np.pi)) / 4) < 0.025  # flat: 0.09


def test_the_support_is_chosen_to_cover_the_trigger():
    model = b.WienerHopf().fit(sine_hawkes(10, 500.0, 0), sine_hawkes(5, 500.0, 1))
    assert model.settings["support"] > 3.0
    assert_near(model.mass.sum(), 0.5, 0.1)


def test_binned_scores_match_the_sum_over_pairs():
    train = sine_hawkes(10, 50.0, 0)
    model = b.MMEL(support=4.0).fit(train, sine_hawkes(5, 50.0, 1))
    t = train.to_arrays()[0].round(1) * 0.9991
    lag = t[:, None] - t
    intensity = model.rate + (model.trigger(lag).numpy() * (lag > 0)).sum(1)
    area = np.interp(50 - t, model.edges, np.append(0, model.mass.cumsum())).sum()
    expected = np.log(intensity).sum() - 50 * model.rate - area
    data = EventSequences.from_arrays([t + 100, t + 100], start=100.0, end=150.0)
    assert_near(b.log_likelihood(model.score(data), data), expected, 1e-8)
    fitted = BinnedLags(Gaps(data), model.edges).log_likelihood(model.rate, model.mass)
    assert fitted == pytest.approx(2 * expected)


@pytest.mark.parametrize("penalty", [1e4, 1e7])
def test_mmel_reaches_the_penalised_maximum(penalty):
    lags = BinnedLags(Gaps(sine_hawkes(5, 200.0, 0)), np.linspace(0, 5, BINS + 1))

    def loss(x):
        return penalty * (np.diff(x[1:]) ** 2).sum() - lags.log_likelihood(x[0], x[1:])

    x = maximise(lags, np.append(0.5, np.full(BINS, 0.002)), penalty)
    units = np.append(1.0, np.full(BINS, 0.01))
    best = minimize(lambda y: loss(y * units), x / units, bounds=[(0, None)] * len(x))
    assert loss(x) < best.fun + 0.05


def test_exponential_agrees_with_tick():
    pytest.importorskip("tick.hawkes")
    results = check_baselines.exponential_against_tick(end=2000.0)
    np.testing.assert_allclose(results["ours"], results["tick"], rtol=2e-3)


def test_wiener_hopf_agrees_with_tick():
    pytest.importorskip("tick.hawkes")
    results = check_baselines.wiener_hopf_against_tick()
    np.testing.assert_allclose(results["ours"][:2], results["tick"][:2], atol=0.03)
    assert results["between"][0] < 0.02  # either is 0.01 from the truth
