"""ETAS against plain sums over pairs, and on simulations."""

import dataclasses
import functools

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from tests.baselines.processes import assert_near, rescaled
from torch_sgphp import EventSequences
from torch_sgphp import baselines as b
from torch_sgphp.baselines.etas import _decays, _weights

TRUTH = {"mu": 0.5, "K": 0.02, "c": 0.01, "p": 1.3, "alpha_size": 1.0}


def simulate(sequences, end, seed):
    """Generation by generation. Sizes are 3 + an exponential, as magnitudes are."""
    (mu, k, c, p, alpha), rng = TRUTH.values(), np.random.default_rng(seed)
    times, sizes = [], []
    for _ in range(sequences):
        born, events = rng.uniform(0, end, rng.poisson(mu * end)), []
        while len(born):
            events.append([born, size := rng.exponential(0.43, len(born))])
            born = born.repeat(rng.poisson(k * np.exp(alpha * size) * c ** (1 - p) / (p - 1)))
            born = born + c * rng.pareto(p - 1, len(born))
            born = born[born < end]
        t, m = np.hstack(events)
        times.append(np.sort(t)), sizes.append(3 + m[t.argsort()])
    return EventSequences.from_arrays(times, end=end, marks={"size": sizes})


def by_pairs(data, begin, mu, k, c, p, alpha, m0):
    total = 0.0
    for one in data:
        t, end = one.times.numpy(), one.end.item()
        size, lag = k * np.exp(alpha * (one.marks["size"].numpy() - m0)), t[t >= begin, None] - t
        total += np.log(mu + ((abs(lag) + c) ** -p * (lag > 0)) @ size).sum() - mu * (end - begin)
        low, high = np.maximum(begin - t, 0) + c, end - t + c
        total -= size @ (low ** (1 - p) - high ** (1 - p)) / (p - 1)
    return total


@functools.cache
def fitted():
    data = simulate(1, 8000.0, 0)
    return b.ETAS(marks=["size"]).fit(data, data)


@pytest.mark.parametrize("p", [0.1, 0.9, 1.0, 2.5, 10.0])
def test_exponentials_add_up_to_the_power_law(p):
    c, lags = 1e-3, np.append(0.0, np.logspace(-6, 4, 500))
    decays = _decays(c, 1e4)
    found = np.exp(-np.outer(lags, decays)) @ _weights(decays * c, p)
    np.testing.assert_allclose(found, (1 + lags / c) ** -p, rtol=1e-6 if p < 3 else 2e-4)


def test_recovers_its_parameters():
    found = fitted().settings
    for name, tolerance in {"mu": 0.05, "K": 0.15, "c": 0.2, "p": 0.04, "alpha_size": 0.08}.items():
        assert found[name] == pytest.approx(TRUTH[name], rel=tolerance), name
    average = 0.02 / (1 - 0.43) * (np.array([0.01, 0.1]) + 0.01) ** -1.3
    assert_near(fitted().trigger([0.01, 0.1]) / torch.tensor(average), 1.0, 0.1)


@pytest.mark.parametrize("begin", [0.0, 60.0])
def test_stops_at_the_maximum_of_the_likelihood_over_pairs(begin):
    data = simulate(3, 100.0, 1)
    data = dataclasses.replace(data, times=(data.times * 500).floor() / 500).scored_from(begin)
    assert (data.times.diff() == 0).any()
    model = b.ETAS(marks=["size"]).fit(data, data)
    *found, m0 = model.settings.values()
    reached = b.log_likelihood(model.score(data), data).sum().item()
    assert reached == pytest.approx(by_pairs(data, begin, *found, m0), abs=1e-4)
    best = minimize(lambda x: -by_pairs(data, begin, *np.exp(x), m0), np.log(found))
    assert -best.fun < reached + 1e-3


def test_the_units_of_time_and_of_marks_do_not_matter():
    data = simulate(1, 400.0, 2)
    other = dataclasses.replace(rescaled(data, 86400.0), marks={"size": 1e6 * data.marks["size"]})
    days, seconds = (b.ETAS(marks="size").fit(x, x).score(x) for x in (data, other))
    assert_near(seconds.log_intensity + np.log(86400.0), days.log_intensity, 1e-3)


def test_categories_are_matched_by_label():
    data = simulate(1, 600.0, 3)
    large = (data.marks["size"] > 3.7).double()

    def labelled(codes, *labels):
        return dataclasses.replace(data, marks={"kind": codes}, mark_categories={"kind": labels})

    train = labelled(large, "small", "large")
    model = b.ETAS(marks=["kind"]).fit(train, train)
    numbered = dataclasses.replace(data, marks={"kind": large})
    contrast = model.settings["alpha_kind=large"] - model.settings["alpha_kind=small"]
    alpha = b.ETAS(marks=["kind"]).fit(numbered, numbered).settings["alpha_kind"]
    assert contrast == pytest.approx(alpha, abs=1e-3)
    swapped = model.score(labelled(1 - large, "large", "small", "unused"))
    assert_near(swapped.log_intensity, model.score(train).log_intensity, 1e-12)
    with pytest.warns(match="the mark kind has categories that train has not.*huge"):
        assert model.score(labelled(large, "small", "huge")).log_intensity.isfinite().all()
    with pytest.raises(ValueError, match="the mark kind must hold categories"):
        model.score(numbered)


def test_bad_marks_are_named():
    data = simulate(1, 50.0, 0)
    with pytest.raises(ValueError, match=r"no mark 'depth': its marks are .size."):
        b.ETAS(marks=["depth"]).fit(data, data)
    with pytest.raises(ValueError, match="no mark 'size': it has none"):
        fitted().score(dataclasses.replace(data, marks={}))
    with pytest.raises(ValueError, match="marks must be a list of names that differ"):
        b.ETAS(marks=["size", "size"])
