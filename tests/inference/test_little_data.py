"""The last stage of a fit: averaging over hyperparameters, and over whether each link is real."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate

import torch_sgphp as sg
from tests.support import NETWORK, fitted, network
from torch_sgphp.analysis import CASES
from torch_sgphp.inference.laplace import climbing, links, modes
from torch_sgphp.nn.gp.factors import GammaPrior


@pytest.mark.parametrize(("case", "most"), [(1, 9), (2, 7)])
def test_single_sequences_keep_their_trigger(case, most):
    """A small version of experiments/little_data.py, with room for its noise."""
    case, count = CASES[case], 20
    model, report = fitted(case.simulate(count, seed=77), batch_shape=(count,))
    fresh = (case.simulate(count, seed=seed) for seed in range(78, 83))
    assert (
        torch.cat([case.log_likelihood(x) - model.log_likelihood(x) for x in fresh]).mean() < most
    )
    truth, (low, high) = case.branching_matrix.item(), model.branching_ratio_interval()
    assert ((low <= truth) & (truth <= high)).sum() >= 15 and model.branching_ratio().min() > 0.05
    assert np.diff(report.objective).min() >= 0


def test_one_poisson_sequence_cannot_rule_out_a_ratio_of_zero():
    data = sg.simulate((2.5, 0.0), sequences=10, window=100.0, support=6.0, seed=1)
    model = fitted(data, batch_shape=(10,))[0]
    assert (model.branching_ratio_interval()[0] == 0).sum() >= 9
    assert model.branching_ratio().mean() < 0.2


def test_a_modes_evidence_matches_importance_sampling():
    random = torch.Generator().manual_seed(0)
    normal = torch.randn(9, 3, generator=random, dtype=torch.float64)
    one, centre = torch.ones(1, 1).double(), 1 + normal[:, :1].T / 8
    level = one.expand(1, 1, 9)
    priors = (
        modes.RatePrior(normal[None, None] / 3, 0 * level, GammaPrior(one, one / 4), level / 9),
    )
    information = 30 * torch.eye(9)[None].double()
    likelihood = modes.Quadratic(centre, one[0], 0 * centre, information, 0 * centre, 0 * one)
    position, damping = one.new_zeros(1, 4), one[0]
    for _ in range(10):
        position, *_, damping = climbing.step(likelihood, priors, position, damping)
    mode, evidence = modes.laplace(likelihood, modes.evaluate(likelihood, priors, position))

    f = torch.randn(400_000, 3, generator=random, dtype=torch.float64) @ normal.T / 3
    values = f.new_empty(len(f), 1).exponential_(1 / 4, generator=random) * f.sigmoid()
    log_weight = 1 - 15 * (values - centre).square().sum(1)
    expected = float(log_weight.logsumexp(0)) - np.log(len(f))
    assert float(evidence) == pytest.approx(expected, abs=0.1)
    torch.testing.assert_close(mode.values[0], log_weight.softmax(0) @ values, rtol=0.04, atol=0)


@settings(max_examples=10)
@given(st.lists(st.floats(-8, 8), min_size=1, max_size=5))
def test_link_probabilities_match_an_integral_over_the_share(log_factors):
    factors = np.exp(log_factors)

    def weight(share):
        return np.prod(1 - share + share * factors)

    def real(share):
        return weight(share) * share * factors[0] / (1 - share + share * factors[0])

    given = torch.tensor([[log_factors]], dtype=torch.float64)
    every = torch.ones_like(given[0], dtype=torch.bool)
    expected = integrate.quad(real, 0, 1)[0] / integrate.quad(weight, 0, 1)[0]
    assert float(links.probabilities(given, every, ~every)[0, 0, 0]) == pytest.approx(
        expected, abs=1e-3
    )


@pytest.mark.parametrize("inference", ["mean_field", "em"])
def test_real_links_are_told_from_absent_ones(inference, tmp_path):
    model = fitted(network(40), num_types=3, inference=inference)[0]
    probability, (low, high) = model.link_probability(), model.branching_matrix_interval(0.99)
    assert (probability[NETWORK > 0] > 0.99).all() and (probability[NETWORK == 0] < 0.9).all()
    assert ((low <= NETWORK) & (high >= NETWORK)).all()
    model.save(tmp_path / "model.pt")
    assert torch.equal(sg.load(tmp_path / "model.pt").branching_matrix_interval(0.99)[1], high)


def test_independent_types_have_an_interval_that_holds_zero_and_the_estimate():
    data = sg.simulate(([0.1] * 6, 0.0), window=5000.0, support=5.0, seed=2)
    model = fitted(data, window=None, baseline="constant", num_types=6)[0]
    low, high = model.branching_ratio_interval()
    assert low == 0 and model.branching_ratio() <= high < 0.1
    assert model.link_probability().max() < 0.5


def test_a_stray_type_leaves_the_interval_and_the_forecast_alone():
    main = sg.simulate((2.0, lambda lag: 0.5 * np.exp(-lag)), window=1000.0, support=6.0, seed=3)
    data = sg.EventSequences.from_arrays([[main.times, np.arange(50.0, 1000, 130)]], end=1000.0)
    model = fitted(data, window=None, baseline="constant", num_types=2)[0]
    assert model.branching_ratio_interval()[1] < 0.7
    assert float(sg.forecast(model, data, 100.0, samples=200).mean) == pytest.approx(400, rel=0.1)


@pytest.mark.filterwarnings("ignore:the trigger is still high")
def test_links_that_stand_in_for_each_other_are_not_all_judged_absent():
    """Every type excites every other, faintly and for long, so no one link is needed."""

    def phi(lag):
        return torch.full((5, 5, 1), 0.13 / 20) * torch.ones_like(torch.as_tensor(lag))

    data = sg.simulate(([0.1] * 5, phi), window=5000.0, support=20.0, seed=0)
    model = sg.SGPHP(baseline="constant", support=20.0, num_types=5)
    report = sg.fit(model, data, progress=False)
    assert not any("last stage" in warning for warning in report.warnings)
    assert float(model.branching_ratio()) == pytest.approx(0.65, abs=0.15)
    assert (model.link_probability().sum(1) > 1).all()


def test_with_no_link_the_evidence_does_not_depend_on_the_triggers_prior():
    """Every prior of a trigger that is never read must integrate to 1, or verdicts would lean."""
    data, evidence = sg.analysis.CASES[2].simulate(10), []
    for trigger in (sg.GP(), sg.GP(variance=1.0, lengthscale=2.0)):
        model = sg.SGPHP(100.0, 6.0, num_types=1, links=[[False]], trigger=trigger)
        with warnings.catch_warnings(action="ignore"):
            sg.fit(model, data, progress=False)
        evidence.append(model.record["stages"][-1]["value"])
    assert evidence[0] == pytest.approx(evidence[1], abs=0.2)
