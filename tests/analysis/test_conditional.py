import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gammaln, logsumexp

import torch_sgphp as sg
from torch_sgphp.analysis import causes, compensator, event_scores, intensity, type_probability
from torch_sgphp.baselines import log_likelihood


def level_mean(model, data, terms, sequence, time, kind):
    """The level's posterior is a mixture of Gammas, one for each number of background events."""
    if model.levels is None:
        return 1.0
    one, weights = data[sequence], np.ones(1)
    for i, t in enumerate(one.times.tolist()):
        if t < time and (one.types is None or one.types[i] == kind):
            mu, phi = terms(model, data, sequence, t)
            weights = np.convolve(weights, [phi[kind].sum(), mu[kind]])
    k = float(model.levels.concentration.view(-1)[kind])
    shape, rate = (
        k + np.arange(len(weights)),
        k + float(model.baseline.integral([time]).view(-1)[kind]),
    )
    with np.errstate(divide="ignore"):
        logs = np.log(weights) + gammaln(shape) - shape * np.log(rate)
    return np.exp(logs - logsumexp(logs)) @ shape / rate


def test_intensity_matches_a_plain_sum(variant, plain_terms):
    model, data = variant
    if model.spells:
        pytest.skip("test_spells.py sums over their levels")
    times = [0.0, 11.3, float(data.times[data.offsets[1] + 5]), 30.0]
    found = intensity(model, data, times)[1].view(-1, len(times))
    for column, time in enumerate(times):
        mu, phi = plain_terms(model, data, 1, time)
        levels = [level_mean(model, data, plain_terms, 1, time, k) for k in range(len(mu))]
        assert found[:, column].numpy() == pytest.approx(levels * mu + phi.sum(1), rel=1e-6)


@pytest.mark.parametrize("concentration", [0.05, 0.7, 50.0, 1e6])
def test_the_level_is_filtered_at_any_spread(fitted, plain_terms, concentration):
    model, data = copy.deepcopy(fitted("levels"))
    model.levels.concentration.fill_(concentration)
    for time in (0.01, 3.0, 29.0):
        mu, phi = plain_terms(model, data, 0, time)
        expected = level_mean(model, data, plain_terms, 0, time, 0) * mu[0] + phi.sum()
        assert intensity(model, data, time)[0, 0] == pytest.approx(expected, rel=1e-6)


def test_compensator_is_the_integral_of_the_intensity(variant):
    model, data = variant
    data = data.between(2.0, 10.0)
    edges = torch.linspace(2, 10, 4001, dtype=torch.float64)
    summed = intensity(model, data, edges[1:] - 1e-3).cumsum(-1) * 2e-3
    exact = compensator(model, data, edges[1::400])
    torch.testing.assert_close(exact, summed[..., ::400], atol=0.02, rtol=0)


def test_event_scores_add_up_to_the_likelihood(variant):
    model, data = variant
    total = log_likelihood(event_scores(model, data), data)
    torch.testing.assert_close(total, model.log_likelihood(data), atol=1e-5, rtol=0)


events = st.lists(st.tuples(st.integers(0, 60).map(lambda i: i / 2), st.integers(0, 1)), max_size=8)


@pytest.mark.parametrize("name", ["types", "typed levels", "typed spells"])
@given(st.lists(events, min_size=1, max_size=3))
def test_ties_edges_and_empty_sequences(fitted, name, sequences):
    model = fitted(name)[0]
    times, types = ([[event[i] for event in s] for s in sequences] for i in (0, 1))
    data = sg.EventSequences.from_arrays(times, types=types, end=30.0)
    total = log_likelihood(event_scores(model, data), data)
    torch.testing.assert_close(total, model.log_likelihood(data), atol=1e-5, rtol=0)
    found = causes(model, data)
    assert (found.background_probability + found.parent_probability <= 1 + 1e-9).all()
    assert (data.times[found.parent] < data.times)[found.parent >= 0].all()


def test_type_probability_is_calibrated_and_beats_the_commonest_type(network):
    data = network.simulate(200)
    chance, second = type_probability(network.process, data), data.types.double()
    likely = chance[:, 1] > 0.5
    assert chance[likely, 1].mean() == pytest.approx(float(second[likely].mean()), abs=0.02)
    assert (chance.argmax(1) == data.types).double().mean() > max(second.mean(), 1 - second.mean())


def test_bad_times_are_named(fitted):
    model, data = fitted("plain")
    for times in ([31.0], [np.nan]):
        with pytest.raises(ValueError, match=r"window of sequence 0, \[0, 30\]"):
            intensity(model, data, times)
    with pytest.raises(ValueError, match=r"\(n,\) or \(3, n\), got \(2, 1\)"):
        compensator(model, data, [[1.0], [2.0]])
    with pytest.raises(ValueError, match="num_types"):
        type_probability(model, data)
