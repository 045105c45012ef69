"""ETAS with places, against plain sums over pairs and on simulations."""

import dataclasses
import functools

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from tests.baselines.processes import assert_near, rescaled
from torch_sgphp import EventSequences
from torch_sgphp import baselines as b
from torch_sgphp.baselines.spatial import likelihood, pairs
from torch_sgphp.data.projection import Projection, reprojected

TRUTH = {"mu": 0.5, "K": 0.02, "c": 0.01, "p": 1.3, "alpha_size": 1.0}
TRUTH |= {"d": 0.01, "rho": 1.5, "gamma_size": 0.8}


def simulate(sequences, end, seed):
    """Generation by generation, from a background that is even over a square of side 100."""
    (mu, k, c, p, alpha, d, rho, gamma), rng = TRUTH.values(), np.random.default_rng(seed)
    times, sizes, places = [], [], []
    for _ in range(sequences):
        born, events = rng.uniform(0, end, rng.poisson(mu * end)), []
        where = rng.uniform(0, 100, (len(born), 2))
        while len(born):
            events.append([born, size := rng.exponential(0.43, len(born)), *where.T])
            count = rng.poisson(k * np.exp(alpha * size) * c ** (1 - p) / (p - 1))
            parent = np.arange(len(born)).repeat(count)
            r = np.sqrt(d * np.exp(gamma * size[parent]) * rng.pareto(rho, len(parent)))
            angle = rng.uniform(0, 2 * np.pi, len(parent))
            where = where[parent] + (r * [np.cos(angle), np.sin(angle)]).T
            born = born[parent] + c * rng.pareto(p - 1, len(parent))
            born, where = born[born < end], where[born < end]
        t, m, *xy = (events := np.hstack(events))[:, events[0].argsort()]
        times.append(t), sizes.append(3 + m), places.append(np.transpose(xy))
    data = EventSequences.from_arrays(times, end=end, marks={"size": sizes})
    return dataclasses.replace(data, places=torch.tensor(np.vstack(places)))


def fit(data):
    return b.ETAS(marks=["size"], space=True).fit(data, data)


@functools.cache
def small():
    """Three sequences with history and ties, and their fit."""
    data = simulate(3, 100.0, 1)
    data = dataclasses.replace(data, times=(data.times * 500).floor() / 500).scored_from(20.0)
    assert (data.times.diff() == 0).any()
    return data, fit(data)


def by_pairs(data, background, m0, mu, k, c, p, alpha, d, rho, gamma):
    """The log-likelihood, given the background's density at each event."""
    total = 0.0
    for index, one in enumerate(data):
        t, s, m = one.times.numpy(), one.places.numpy(), one.marks["size"].numpy() - m0
        begin, end, size, width = 20.0, 100.0, k * np.exp(alpha * m), d * np.exp(gamma * m)
        lag, square = t[:, None] - t, np.square(s[:, None] - s).sum(-1)
        spread = rho / np.pi * width**rho / (square + width) ** (1 + rho)
        rate = mu * background[data.sequence_index == index]
        rate += ((abs(lag) + c) ** -p * (lag > 0) * spread) @ size
        low, high = np.maximum(begin - t, 0) + c, end - t + c
        total += np.log(rate[t >= begin]).sum() - mu * (end - begin)
        total -= size @ (low ** (1 - p) - high ** (1 - p)) / (p - 1)
    return total


def alone_at(places):
    """A sequence for each place, whose only event can be nothing but background."""
    count = len(places)
    data = EventSequences.from_arrays([[0.0]] * count, end=2.0, marks={"size": [[3.0]] * count})
    return dataclasses.replace(data, places=places)


def test_stops_near_the_maximum_of_the_likelihood_over_pairs(monkeypatch):
    data, model = small()
    background = model.score(alone_at(data.places)).log_place.exp().numpy()
    assert background == pytest.approx(1 / model.settings["area"], rel=0.05)
    found = [model.settings[name] for name in TRUTH]
    given = data, background, model.settings["m0_size"]
    for block in (pairs._BLOCK, 100):
        monkeypatch.setattr(pairs, "_BLOCK", block)
        reached = b.log_likelihood(model.score(data), data).sum().item()
        assert reached == pytest.approx(by_pairs(*given, *found), abs=1e-3)
    best = minimize(lambda x: -by_pairs(*given, *np.exp(x)), np.log(found), tol=0.05)
    assert -best.fun < reached + 0.05


def test_the_density_of_a_place_integrates_to_one():
    # Events at one time do not excite each other, so a grid of them reads the density there.
    log_r, angle = np.meshgrid(np.arange(-7, 14, 0.04), np.arange(48) * np.pi / 24)
    r, angle = np.exp(log_r.ravel()), angle.ravel()
    places = 50 + np.vstack([[0, 0], (r * [np.cos(angle), np.sin(angle)]).T])
    times = np.append(0.0, np.full(len(r), 0.1))
    data = EventSequences.from_arrays(times, end=2.0)
    marks = {"size": torch.full_like(data.times, 3.5)}
    data = dataclasses.replace(data, places=torch.tensor(places), marks=marks)
    log_place = small()[1].score(data).log_place[1:].numpy()
    assert np.isfinite(log_place).all()
    assert np.exp(log_place) @ r**2 * 0.04 * np.pi / 24 == pytest.approx(1, abs=0.005)


def test_recovers_its_parameters(monkeypatch):
    monkeypatch.setattr(likelihood, "_PILOT", 500)
    found = fit(simulate(1, 4000.0, 0)).settings
    for name, tolerance in zip(TRUTH, [0.05, 0.15, 0.2, 0.04, 0.1, 0.2, 0.15, 0.15], strict=True):
        assert found[name] == pytest.approx(TRUTH[name], rel=tolerance), name


def test_units_and_projections_do_not_matter():
    data, model = small()
    expected = model.score(data).log_place
    other = rescaled(data.scored_from(None), 86400.0).scored_from(20 * 86400.0)
    other = dataclasses.replace(other, places=1000 * data.places + 5e6)
    assert_near(fit(other).score(other).log_place + np.log(1e6) * data.scored, expected, 0.01)

    here, there = Projection(10.0, 50.0), Projection(12.0, 49.0)
    model = fit(dataclasses.replace(data, projection=here))
    moved = reprojected(data.places, here, there)
    found = model.score(dataclasses.replace(data, places=moved, projection=there))
    assert_near(found.log_place, expected, 1e-4)


def test_repeated_places_score_no_more_than_their_cells_allow():
    data, _ = small()
    data = dataclasses.replace(data, places=(data.places / 5).round() * 5)
    assert fit(data).score(data).log_place[data.scored].max() < np.log(2 / 5**2)


def test_times_are_scored_alike_without_places_and_without_knowing_of_history():
    data, model = small()
    scores, timed = model.score(data), model.score(dataclasses.replace(data, places=None))
    assert timed.log_place is None and torch.equal(timed.log_intensity, scores.log_intensity)

    class Unaware:
        score = model.score

    assert_near(b.score(Unaware(), data).log_place, scores.log_place, 1e-5)


def test_a_handful_of_events_is_enough_and_bad_places_are_named():
    corners = torch.tensor([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]], dtype=torch.float64)
    model = b.ETAS(space=True).fit(alone_at(corners), alone_at(corners))
    assert model.score(small()[0]).log_place.isfinite().all()
    with pytest.raises(ValueError, match="must span an area"):
        fit(alone_at(corners[[0, 1, 1]]))
    with pytest.raises(ValueError, match="train must have places"):
        fit(dataclasses.replace(small()[0], places=None))
    with pytest.raises(TypeError, match="space must be true or false, got 'yes'"):
        b.ETAS(space="yes")
