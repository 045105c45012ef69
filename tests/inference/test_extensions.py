"""Types, seasons, heavy tails and levels each recover a process of their own kind."""

import functools

import numpy as np
import pytest
import torch

import torch_sgphp as sg
from tests.support import FEW, NETWORK, distance, fitted, network
from torch_sgphp.analysis.cases import CASES
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.selection.support import choose_supports

both = pytest.mark.parametrize("inference", ["mean_field", "em"])


@both
def test_a_network_with_absent_and_delayed_links(inference):
    data = network(130)
    model, report = fitted(data, num_types=3, inference=inference)
    assert report.converged and 28_000 < data.num_events < 33_000
    assert (model.branching_matrix() - NETWORK).abs().max() < 0.07
    low, high = model.branching_matrix_interval(0.99)
    assert ((low <= NETWORK) & (high >= NETWORK)).all()
    lag = torch.linspace(0, 6, 61)
    assert lag[model.trigger(lag)[1, 0].argmax()] == pytest.approx(3, abs=0.3)
    radius = np.abs(np.linalg.eigvals(NETWORK.numpy())).max()
    assert model.branching_ratio() == pytest.approx(radius, abs=0.05)


def test_one_type_gives_the_univariate_answer():
    data = CASES[2].simulate(10)
    assert distance(fitted(data, num_types=1)[0], fitted(data)[0]) == 0


def test_a_type_that_never_occurs_gets_no_rate():
    model, report = fitted(network(5), num_types=4, **FEW)
    assert report.converged
    assert model.baseline.integral(100.0)[3] < 0.5 and model.branching_ratio() < 0.7
    assert model.branching_matrix()[3, :3].max() < 0.02
    assert all(end.isfinite().all() for end in model.branching_matrix_interval())


@both
def test_one_long_stream_learns_its_rhythm(inference):
    def mu(t):
        return 1 + 0.8 * np.cos(2 * np.pi * np.asarray(t) / 24)

    times = sg.simulate((mu, CASES[1].phi), sequences=1, window=2400.0, support=6.0).times
    data = sg.EventSequences.from_arrays([times[times > 7]], start=7.0, end=2400.0)
    model = fitted(data, window=None, period=24.0, inference=inference)[0]
    later = np.linspace(5000, 5024, 25)
    np.testing.assert_allclose(model.baseline(later), mu(later), atol=0.3)
    assert model.branching_ratio() == pytest.approx(0.66, abs=0.06)


def test_a_constant_baseline_needs_no_shared_clock():
    times = CASES[1].simulate(60).to_arrays()
    start = np.arange(60) * 1234.5
    shifted = [t + s for t, s in zip(times, start, strict=True)]
    data = sg.EventSequences.from_arrays(shifted, start=start, end=start + 100)
    model = fitted(data, window=None, baseline="constant")[0]
    level = model.baseline([0.0, 3.3, 1e6])
    assert level.std() < 1e-9 and level[0] == pytest.approx(1, abs=0.12)


@both
def test_a_power_law_is_recovered_over_three_orders_of_magnitude(inference):
    def phi(lag):
        return 0.04 * (np.asarray(lag) + 0.002) ** -1.15

    case = {"window": 2000.0, "support": 100.0}
    data = sg.simulate((lambda t: 0.05, phi), sequences=100, seed=0, **case)
    model = fitted(data, lag_scale="log", inference=inference, **case)[0]
    lag = np.geomspace(0.01, 10, 13)
    np.testing.assert_allclose(model.trigger(lag), phi(lag), rtol=0.15)


@functools.cache
def busy_and_quiet_days(spread, ratio):
    levels = np.random.default_rng(0).gamma(spread**-2, spread**2, 20)
    days = [
        sg.simulate(
            (
                lambda t, level=level: (
                    level * (1 - ratio) * 0.37 * (1 + 0.7 * np.sin(np.asarray(t) / 230))
                ),
                lambda lag: ratio / 10 * np.exp(-np.asarray(lag) / 10),
            ),
            sequences=1,
            window=1440.0,
            support=60.0,
            seed=seed,
        ).times
        for seed, level in enumerate(levels)
    ]
    return sg.EventSequences.from_arrays(days, end=1440.0)


@pytest.mark.parametrize(
    ("spread", "ratio", "inference"),
    [(0.10, 0.0, "mean_field"), (0.15, 0.0, "em"), (0.15, 0.4, "mean_field"), (0.15, 0.4, "em")],
)
def test_levels_keep_busy_days_from_posing_as_excitation(spread, ratio, inference):
    data, day = busy_and_quiet_days(spread, ratio), {"window": 1440.0, "support": 60.0}
    model, report = fitted(data, levels=True, inference=inference, **day)
    assert report.converged
    assert model.branching_ratio() == pytest.approx(ratio, abs=0.1)
    if ratio == 0:
        assert model.levels.spread == pytest.approx(spread, abs=0.05)
    if ratio == 0 and spread == 0.15:
        assert fitted(data, **day)[0].branching_ratio() > 0.1


def test_auto_support_keeps_a_faint_tail_that_the_best_elbo_cuts_off():
    data = CASES[2].simulate(20, seed=100)
    assert choose_supports(sg.SGPHP(100.0), data, Options(), spells=None)[0] < 3
    model = fitted(data, support="auto")[0]
    low, high = model.branching_ratio_interval()
    assert 5 < model.support < 13
    assert low < CASES[2].branching_matrix.item() < high


def test_auto_support_covers_the_trigger_in_any_unit():
    data = CASES[1].simulate(6)
    model, report = fitted(data, support="auto", **FEW)
    assert 2.7 < report.support == model.support < 13
    minutes = sg.EventSequences.from_arrays([60 * t for t in data.to_arrays()], end=6000.0)
    assert fitted(minutes, window=6000.0, support="auto", **FEW)[0].support == pytest.approx(
        60 * model.support
    )
