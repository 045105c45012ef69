import math
import types

import pytest
from scipy.integrate import quad

import torch_sgphp as sg
from torch_sgphp.analysis import CASES, Case, event_scores
from torch_sgphp.baselines import log_likelihood


@pytest.mark.parametrize("case", CASES.values())
def test_log_likelihood_matches_a_plain_sum(case):
    times = [1.0, 2.5, 2.5, 4.0, 30.0, 97.0, 99.0]
    expected = -quad(case.mu, 0, 100)[0]
    for t in times:
        expected += math.log(case.mu(t) + sum(case.phi(t - s) for s in times if s < t))
        expected -= quad(case.phi, 0, min(6, 100 - t), points=[min(math.pi, 100 - t)])[0]
    data = sg.EventSequences.from_arrays([times, []], end=100.0)
    assert case.log_likelihood(data).tolist() == pytest.approx([expected, -100], abs=1e-4)


@pytest.mark.parametrize("name", ["plain", "types"])
def test_a_models_own_curves_give_its_likelihood(fitted, name):
    model, data = fitted(name)
    case = Case(model.baseline, model.trigger, model.window, model.support)
    assert case.log_likelihood(data) == pytest.approx(model.log_likelihood(data), abs=1e-3)
    by_event = log_likelihood(event_scores(case.process, data), data)
    assert by_event == pytest.approx(model.log_likelihood(data), abs=1e-3)


def test_est_err_is_the_mean_squared_error():
    swapped = types.SimpleNamespace(baseline=CASES[2].mu, trigger=lambda lag: 0 * lag)
    assert CASES[1].est_err(swapped) == pytest.approx((0.5, 0.33**2 * math.pi / 12), rel=1e-5)


def test_constant_types_are_not_mistaken_for_points():
    data = sg.EventSequences.from_arrays([1.0, 2.0], types=[1, 1], end=4.0)
    assert Case([1.0, 3.0], 0, 4.0, 1.0).log_likelihood(data) == pytest.approx(2 * math.log(3) - 16)
