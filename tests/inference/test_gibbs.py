import numpy as np
import pytest
import torch
from scipy import signal

import torch_sgphp as sg
from tests.support import fitted
from torch_sgphp.analysis.cases import CASES
from torch_sgphp.inference.fitter import Fitter
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.posterior import gibbs
from torch_sgphp.inference.posterior.chains import Chains
from torch_sgphp.inference.posterior.diagnostics import diagnose


def test_diagnostics_match_an_autoregression():
    noise = np.random.default_rng(0).standard_normal((8000, 4, 2))
    draws = torch.from_numpy(signal.lfilter([1], [1, -0.8], noise, axis=0))
    draws[:, 0, 1] += 3
    r_hat, size = diagnose(draws)
    assert r_hat[0] < 1.01 and r_hat[1] > 1.2
    assert size[0] == pytest.approx(32_000 * 0.2 / 1.8, rel=0.15)


def test_both_moves_keep_a_posterior_known_by_importance_sampling():
    """With five events the prior is a good proposal, and the likelihood is written out here."""
    times = np.array([1.0, 1.3, 1.5, 6.0, 6.2])
    data = sg.EventSequences.from_arrays([times], end=10.0)
    gp = sg.GP(variance=1.0, lengthscale=5.0, num_inducing=3, nodes=9)
    model = sg.SGPHP(window=10.0, support=1.0, baseline=gp, trigger=gp)
    (fitter := Fitter(model, data, Options(precision="float64"))).run()
    state, pieces, root = gibbs.start(fitter)
    random, count, draws = np.random.default_rng(0), 400_000, []
    for term in state.terms:
        f = random.standard_normal((count, 3)) @ term.factors.basis.features[0, 0].numpy().T
        bound = random.exponential(1 / term.prior.rate.item(), (count, 1))
        draws.append(torch.from_numpy(bound / (1 + np.exp(-f))))
    mu, phi, lags = (
        model.baseline.axis,
        model.trigger.axis,
        torch.from_numpy(times[:, None] - times),
    )
    totals = torch.stack([mu.total(draws[0]), phi.total(draws[1])], 1)
    intensity = mu.interpolate(draws[0], data.times)
    intensity += (phi.interpolate(draws[1], lags) * (lags > 0)).sum(-1)
    weight = (intensity.log().sum(1) - totals[:, 0] - 5 * totals[:, 1]).softmax(0)

    chains = Chains(fitter.objective, state, pieces, 1500, seed=0)
    root, size = root.repeat(1500, 1, 1), torch.full((1500,), 0.25).double()
    for move, rounds in ((chains.sweep, 80), (lambda at: chains.leap(at, root, size)[0], 12)):
        position = chains.start
        for _ in range(rounds):
            position = move(position)
        (_, baseline), (_, trigger) = chains.curves(position)
        found = torch.stack([mu.total(baseline).mean(), phi.total(trigger).mean()])
        torch.testing.assert_close(found, weight @ totals, rtol=0.06, atol=0)


def test_gibbs_mixes_and_agrees_with_the_fast_interval():
    data = CASES[1].simulate(4)
    fast = fitted(data)[0]
    model, report = fitted(data, {"warmup": 120, "draws": 200}, inference="gibbs")
    assert report.converged and report.r_hat < 1.05 and report.effective_sample_size > 100
    np.testing.assert_allclose(
        model.branching_ratio_interval(), fast.branching_ratio_interval(), atol=0.05
    )
    short = fitted(data, {"warmup": 0, "draws": 8}, inference="gibbs")[1]
    assert not short.converged and "not mixed" in short.warnings[0]
