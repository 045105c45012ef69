"""The fast path against the paper's equations, and against the authors' own code."""

import json

import numpy as np
import pytest

import torch_sgphp as sg
from tests.oracle import Oracle
from tests.support import fitted
from torch_sgphp.analysis.cases import CASES

ENDS = [100.0, 60.0, 30.0]
T, LAG = np.linspace(0, 100, 77), np.linspace(0, 6, 77)


@pytest.fixture(scope="module")
def sequences():
    """Ragged, with different windows, one of them empty."""
    first, second = CASES[2].simulate(2, seed=3).to_arrays()
    return [first, second[second < 60], first[:0]]


def fit_fixed(sequences, options, nodes=None, **arguments):
    return fitted(
        sg.EventSequences.from_arrays(sequences, end=ENDS),
        options,
        baseline=sg.GP(variance=2.0, lengthscale=20.0, num_inducing=8, nodes=nodes),
        trigger=sg.GP(variance=3.0, lengthscale=0.9, num_inducing=8, nodes=nodes),
        **arguments,
    )


def largest_error(model, oracle):
    """Relative to each curve's maximum."""
    errors = []
    for rate, own, x in zip((model.baseline, model.trigger), oracle.rates, (T, LAG), strict=True):
        expected = own.curve(x, oracle.point)
        errors.append(np.abs(rate(x).numpy() - expected).max() / expected.max())
    return max(errors)


@pytest.mark.parametrize(
    ("inference", "preset", "nodes", "tolerance"),
    [
        ("em", None, 65, 5e-3),
        ("em", "paper", 513, 1e-4),
        ("mean_field", None, 513, 1e-4),
        ("mean_field", "paper", 65, 5e-3),
    ],
)
def test_thirty_plain_updates_match(sequences, inference, preset, nodes, tolerance):
    def after(updates):
        options = {"accelerate": False, "max_passes": updates + 1}
        return fit_fixed(sequences, options, nodes, inference=inference, preset=preset)[0]

    oracle = Oracle(after(0), sequences, ENDS)
    oracle.iterate(30)
    assert largest_error(after(30), oracle) < tolerance


@pytest.mark.parametrize("inference", ["em", "mean_field"])
def test_newton_steps_arrive_where_the_plain_updates_do(sequences, inference):
    start = fit_fixed(sequences, {"max_passes": 1}, inference=inference)[0]
    oracle = Oracle(start, sequences, ENDS)
    oracle.iterate(1200)
    model, report = fit_fixed(sequences, {"tolerance": 1e-7}, 65, inference=inference)
    assert report.converged
    assert largest_error(model, oracle) < 5e-3


@pytest.mark.parametrize("passes", [3, None])
def test_the_elbo_matches_a_monte_carlo_estimate(sequences, passes):
    model, report = fit_fixed(sequences, {"max_passes": passes}, nodes=257)
    draws = Oracle(model, sequences, ENDS).sampled_elbo(1500, np.random.default_rng(0))
    error = draws.std() / np.sqrt(len(draws))
    assert error < 0.3
    assert report.objective[-1] == pytest.approx(draws.mean(), abs=4 * error + 0.01)


def test_em_as_printed_matches_the_authors_code(shared):
    reference = json.loads(shared("reference/authors_em.json").read_text())
    times = np.loadtxt(shared("reference/authors_sample.csv"), delimiter=",", skiprows=1)[:, 1]
    priors = {
        name: sg.GP(variance=theta[0], lengthscale=theta[1] ** -0.5)
        for name in ("baseline", "trigger")
        for theta in [reference[f"{name}_theta"]]
    }
    data = sg.EventSequences.from_arrays([times], end=100.0)
    model, report = fitted(data, inference="em", preset="paper", **priors)
    assert report.converged
    for name in priors:
        rate, expected = getattr(model, name), reference[name]
        np.testing.assert_allclose(
            rate(reference[f"{name}_at"]), expected, atol=1e-3 * max(expected)
        )
        assert rate.bound.item() == pytest.approx(reference[f"{name}_bound"], rel=1e-3)
