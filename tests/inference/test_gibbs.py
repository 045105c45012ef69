import dataclasses

import numpy as np
import pytest
import torch
from scipy import signal, stats

import torch_sgphp as sg
from tests.inference.test_devices import with_effects
from tests.support import FEW, fitted, network
from torch_sgphp.analysis.cases import CASES
from torch_sgphp.inference.gibbs import solver as gibbs
from torch_sgphp.inference.gibbs.coordinates import Coordinates
from torch_sgphp.inference.gibbs.diagnostics import diagnose
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.run import Run
from torch_sgphp.inference.settling import settle_effects
from torch_sgphp.nn.gp.blocks import join
from torch_sgphp.nn.likelihood.branching import Branching


def test_diagnostics_match_an_autoregression():
    noise = np.random.default_rng(0).standard_normal((8000, 4, 2))
    draws = torch.from_numpy(signal.lfilter([1], [1, -0.8], noise, axis=0))
    draws[:, 0, 1] += 3
    r_hat, size = diagnose(draws)
    assert r_hat[0] < 1.01 and r_hat[1] > 1.2
    assert size[0] == pytest.approx(32_000 * 0.2 / 1.8, rel=0.15)


TIMES = np.array([0.4, 0.9, 1.0, 1.3, 1.5, 1.6, 2.1, 2.2, 2.8, 9.0])
NODES = 17


def chains_for(data, count, **arguments):
    model = sg.SGPHP(**arguments)
    settle_effects(model, data)
    run = Run(model, data, Options(precision="float64", chains=count, max_passes=6))
    return gibbs.start(run.variational[0].run(), seed=0)


def by_importance(chains, free):
    """Posterior means and deviations of each rate's total, log amplitude and log lengthscale.

    With ten events f can come from its prior, and the total from an exponential. The prior and
    the likelihood are written out here.
    """
    random, z, shape = np.random.default_rng(0), np.linspace(0, 1, NODES), (2000, 50, 1)
    curves, columns, log_weight = [], [], 0.0
    for curve, typical in zip(chains.curves, (6.0, 0.6), strict=True):
        log_amplitude, log_length = np.zeros(shape), np.full((shape[0], 1, 1), np.log(0.5))
        if free:
            log_amplitude = random.normal(np.log(2), 0.75, shape)
            normal = random.permutation(stats.norm.ppf((np.arange(shape[0]) + 0.5) / shape[0]))
            log_length = np.log(np.clip(0.15 * np.exp(normal), 1.5 / 16, 4))[:, None, None]
        covariance = np.exp(-(((z[:, None] - z) / np.exp(log_length)) ** 2) / 2)
        root = np.linalg.cholesky(covariance + 1e-9 * np.eye(NODES))
        f = (
            np.exp(log_amplitude)
            * random.standard_normal((*shape[:2], NODES))
            @ root.swapaxes(1, 2)
        )
        sigmoid = torch.from_numpy(f).sigmoid().flatten(0, 1)
        total = torch.from_numpy(random.exponential(typical, len(sigmoid)))
        bound = total / curve.rate.axis.total(sigmoid)
        log_weight += (
            (bound / total).log() - curve.fitted.prior.rate.item() * bound + total / typical
        )
        curves.append(bound[:, None] * sigmoid)
        logs = (np.broadcast_to(x, shape).flatten() for x in (log_amplitude, log_length))
        columns += [total, *map(torch.from_numpy, logs)]
    mu, phi = (curve.rate.axis for curve in chains.curves)
    times, hats = torch.from_numpy(TIMES), torch.eye(NODES).double()
    lags = times[:, None] - times
    intensity = curves[0] @ mu.interpolate(hats, times)
    intensity += curves[1] @ (phi.interpolate(hats, lags) * (lags > 0)).sum(-1)
    log_weight += intensity.log().sum(1) - columns[0] - len(TIMES) * columns[3]
    weight = log_weight.softmax(0)
    assert 1 / weight.square().sum() > 1000
    mean = weight @ (table := torch.stack(columns, 1))
    return mean, (weight @ (table - mean).square()).sqrt()


@pytest.mark.parametrize(
    ("moves", "free", "rounds"),
    [("sweep", False, 60), ("leap", True, 14), ("sweep leap", True, 12)],
)
def test_the_moves_keep_a_posterior_known_by_importance_sampling(moves, free, rounds):
    gp = sg.GP(nodes=NODES) if free else sg.GP(nodes=NODES, variance=1.0, lengthscale=5.0)
    short = gp if free else dataclasses.replace(gp, lengthscale=0.5)
    data = sg.EventSequences.from_arrays([TIMES], end=10.0)
    chains = chains_for(data, 500, window=10.0, support=1.0, baseline=gp, trigger=short)
    position, size, rows = chains.start, torch.tensor([0.25]).double(), []
    for _ in range(rounds):
        position = chains.sweep(position) if "sweep" in moves else position
        position = chains.leapfrog(position, chains.root, size)[0] if "leap" in moves else position
        columns = []
        for curve, point in zip(chains.curves, chains.points(position), strict=True):
            variance, lengthscale = curve.hyperparameters(point.coordinates)
            columns += [curve.rate.axis.total(point.values), variance.log() / 2, lengthscale.log()]
        rows.append(torch.cat(columns, 1)[..., 0])
    found, (mean, deviation) = torch.cat(rows[rounds // 2 :]), by_importance(chains, free)
    assert ((found.mean(0) - mean).abs() < 0.12 * deviation + 1e-9).all()
    torch.testing.assert_close(found.std(0), deviation, rtol=0.12, atol=1e-9)


@pytest.mark.parametrize(
    "arguments",
    [
        {"window": 100.0, "num_types": 3, "batch_shape": (2,), "lag_scale": "log"},
        {"period": 50.0, "covariates": ["x"], "marks": ["m"]},
        {"baseline": "constant", "trigger": sg.GP(covariance=sg.nn.Matern32(), num_inducing=6)},
    ],
    ids=["types", "effects", "by hand"],
)
def test_the_gradient_is_that_of_the_log_posterior(arguments):
    chains = chains_for(with_effects(network(2)), 3, support=6.0, **arguments)
    position = chains.start + 0.05 * chains.normal(chains.start.shape)
    step = 1e-6 * chains.normal(position.shape)
    up, down = (chains.log_posterior(position + sign * step)[0] for sign in (1, -1))
    expected = (chains.log_posterior(position)[1] * step).sum(-1)
    torch.testing.assert_close((up - down) / 2, expected, rtol=1e-4, atol=1e-10)


def test_chains_that_share_w_get_what_each_would_alone():
    chains = chains_for(network(2), 3, window=100.0, support=6.0, num_types=3, batch_shape=(2,))
    position = chains.start + 0.05 * chains.normal(chains.start.shape)
    values, passes = [point.values for point in chains.points(position)], chains.passes
    logs, counts, _ = passes.expect(values)
    for chain, rates in enumerate(passes.layout.join(*values).chunk(3)):
        alone = Branching()(passes.shared[0], rates)
        torch.testing.assert_close(logs[chain], alone.log_intensity)
        torch.testing.assert_close(join([c[chain] for c in counts]), rates * alone.gradient)


def test_hyperparameters_are_posterior_means_and_the_raw_band_stays(monkeypatch):
    seen, original = [], Coordinates.hyperparameters

    def record(curve, coordinates):
        seen.append(original(curve, coordinates))
        return seen[-1]

    monkeypatch.setattr(Coordinates, "hyperparameters", record)
    data, baseline = CASES[2].simulate(3), sg.GP(lengthscale=20.0)
    fast = fitted(data, baseline=baseline)[0]
    options = {"warmup": 10, "draws": 10, "chains": 2}
    model = fitted(data, options, baseline=baseline, inference="gibbs")[0]
    assert model.baseline.lengthscale.item() == pytest.approx(20.0)
    assert model.baseline.variance.item() != pytest.approx(fast.baseline.variance.item(), rel=0.01)
    assert model.trigger.lengthscale.item() != pytest.approx(
        fast.trigger.lengthscale.item(), rel=0.01
    )
    variance, share = torch.cat(seen[1::2], 1).flatten(1).mean(1)
    torch.testing.assert_close(model.trigger.variance, variance)
    torch.testing.assert_close(model.trigger.lengthscale, 6 * share)
    for one, other in zip(model.curves, fast.curves, strict=True):
        x = np.linspace(0, one.axis.length, 9)
        torch.testing.assert_close(
            one.mean_field_interval(x), other.mean_field_interval(x), rtol=0.05, atol=0.002
        )


def test_gibbs_mixes_and_agrees_with_the_fast_interval():
    data = CASES[1].simulate(4)
    fast = fitted(data, **FEW)[0]
    model, report = fitted(
        data, {"chains": 6, "warmup": 50, "draws": 130}, inference="gibbs", **FEW
    )
    assert report.converged and report.r_hat < 1.05 and report.effective_sample_size > 100
    np.testing.assert_allclose(
        model.branching_ratio_interval(), fast.branching_ratio_interval(), atol=0.05
    )
    short = fitted(data, {"chains": 2, "warmup": 0, "draws": 8}, inference="gibbs", **FEW)[1]
    assert not short.converged and "not mixed" in short.warnings[0]
