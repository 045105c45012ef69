"""The neural baselines with marks and covariates."""

import dataclasses
import functools

import numpy as np
import pytest
import torch

from tests.baselines.processes import assert_near, per_event
from torch_sgphp import EventSequences
from torch_sgphp import baselines as b
from torch_sgphp.data.covariates import Steps

every = pytest.mark.parametrize("kind", [b.NeuralHawkes, b.TransformerHawkes, b.LogNormalMixture])


def with_rain(data, rain):
    """Every sequence reads the same table, which has a row for each unit of time."""
    rows = torch.zeros_like(data.lengths)
    times = torch.arange(len(rain), dtype=torch.float64)
    steps = Steps(times, torch.as_tensor(rain), rows, rows + len(rain), 0 * data.start)
    return dataclasses.replace(data, covariates={"rain": steps})


def sample(end, seed):
    """Rain multiplies the rate by 8, and brings type 1. Only the largest sizes have children."""
    rng = np.random.default_rng(seed)
    rain = rng.lognormal(0, 2, end) * (rng.random(end) < 0.3)
    slot = np.arange(end).repeat(rng.poisson(np.where(rain > 0, 1.6, 0.2)))
    parents, large = slot + rng.random(len(slot)), rng.random(len(slot)) < 0.2
    children = parents[large].repeat(rng.poisson(3, large.sum()))
    times = np.append(parents, children + rng.exponential(0.03, len(children)))
    sizes = rng.lognormal(10, 1, len(times)) * np.append(1 + 1e3 * large, np.ones(len(children)))
    kept = times.argsort()[: (times < end).sum()]
    types = (rng.random(len(kept)) < np.where(rain[times[kept].astype(int)] > 0, 0.8, 0.2)).astype(
        int
    )
    data = EventSequences.from_arrays(
        times[kept], end=end, types=types, marks={"size": sizes[kept]}
    )
    return with_rain(data, rain)


@functools.cache
def fitted(kind, marks=("size",), covariates=("rain",)):
    model = kind(
        marks=marks, covariates=covariates, max_epochs=8, hidden_size=16, learning_rate=0.03
    )
    return model.fit(sample(2000, 0), sample(400, 1))


@every
def test_a_mark_and_a_covariate_beat_either_alone(kind):
    test = sample(1500, 2)
    halves = fitted(b.LogNormalMixture, marks=()), fitted(b.LogNormalMixture, covariates=())
    assert per_event(fitted(kind), test) > max(per_event(half, test) for half in halves) + 0.15


@every
def test_nothing_is_read_before_its_time(kind):
    data = sample(100, 3)
    event = data.num_events // 2
    sizes, rain = data.marks["size"].clone(), data.covariates["rain"].values.clone()
    sizes[event:], rain[int(data.times[event]) + 1 :] = 1e12, 50.0
    other = with_rain(dataclasses.replace(data, marks={"size": sizes}), rain)
    first, second = fitted(kind).score(data), fitted(kind).score(other)
    assert_near(first.log_intensity[: event + 1], second.log_intensity[: event + 1], 1e-5)
    assert_near(first.compensator[: event + 1], second.compensator[: event + 1], 1e-5)
    assert abs(first.log_intensity[event + 1] - second.log_intensity[event + 1]) > 0.01


@every
def test_the_integral_follows_the_covariate_through_a_gap(kind):
    # The midpoint rule, on cells that are finest after the last event and never span a change.
    edges = np.unique([*(0.5 + 0.5 * np.linspace(0, 1, 150) ** 3), *np.linspace(1, 4, 121)])
    times = [[0.2, 0.5, t] for t in (edges[1:] + edges[:-1]) / 2]

    def sequences(times, target):
        types, sizes = ([row[: len(t)] for t in times] for row in ([0, 1, target], [1e4, 1e8, 1]))
        data = EventSequences.from_arrays(times, end=4.0, types=types, marks={"size": sizes})
        return with_rain(data, np.array([0.0, 3.0, 0.0, 40.0]))

    model, quiet = fitted(kind), sequences([[0.2, 0.5]], 0)
    intensity = sum(model.score(sequences(times, k)).log_intensity[2::3].exp() for k in (0, 1))
    cells = intensity.numpy() * np.diff(edges)
    assert model.score(quiet).tail == pytest.approx(cells.sum(), rel=1e-3)
    later = cells[edges[:-1] > 1.499].sum()
    assert model.score(quiet.scored_from(1.5)).tail == pytest.approx(later, rel=1e-3)


def test_the_calendar_and_labels_are_read_under_either_convention():
    rng = np.random.default_rng(0)
    days = np.arange(70).repeat(rng.poisson(np.tile([2, 2, 20, 20, 2, 2, 2], 10)))  # from Thursday
    times = np.sort(days + rng.random(len(days)))
    data = EventSequences.from_arrays([times, [], [0.0]], end=70.0)
    data = dataclasses.replace(
        data,
        epoch=0 * data.start,
        unit="day",
        marks={"side": (data.times * 1000).floor() % 2},
        mark_categories={"side": ("buy", "sell")},
    )
    options = {"convention": "easytpp", "max_epochs": 15, "learning_rate": 0.05}
    model = b.LogNormalMixture(marks="side", covariates="weekday", **options)
    model.fit(data, data)
    rates, weekend = model.score(data[0]).log_intensity, torch.as_tensor(np.isin(days % 7, [2, 3]))
    assert rates[weekend].mean() - rates[~weekend].mean() > 1.5


def test_missing_inputs_are_named():
    model, data = fitted(b.LogNormalMixture), sample(20, 0)
    with pytest.raises(ValueError, match="no covariate 'rain'"):
        model.score(dataclasses.replace(data, covariates={}))
    with pytest.raises(ValueError, match="no mark 'size'"):
        model.score(dataclasses.replace(data, marks={}))
    with pytest.raises(ValueError, match="rain has no value at time 1 "):
        model.score(with_rain(data, np.array([0.0, np.nan])))
