import functools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tests.baselines.processes import NETWORK, distance, per_event, wave, wave_poisson
from torch_sgphp import EventSequences
from torch_sgphp import baselines as b
from torch_sgphp.baselines.gaps import Gaps
from torch_sgphp.baselines.neural.batches import CHUNK, Chunks
from torch_sgphp.baselines.neural.features import Features
from torch_sgphp.baselines.poisson import Profile

every = pytest.mark.parametrize("kind", [b.NeuralHawkes, b.TransformerHawkes, b.LogNormalMixture])


@functools.cache
def fitted(kind):
    """Trained on one long sequence, which it has to cut up."""
    return kind(max_epochs=6).fit(NETWORK.sample(1, 4000.0, 0), NETWORK.sample(1, 1000.0, 1))


@every
def test_recovers_a_hawkes_process_of_two_types(kind):
    test = NETWORK.sample(4, 500.0, 2)
    truth = NETWORK.log_likelihood(test) / test.num_events
    assert per_event(b.Poisson().fit(test, test), test) < truth - 0.2
    assert truth - 0.03 < per_event(fitted(kind), test) < truth + 0.005
    assert stats.kstest(fitted(kind).score(test).compensator, "expon").statistic < 0.04


@every
def test_integrals_of_a_trained_network_match_a_fine_grid(kind):
    model = fitted(kind)
    batch = Chunks(Gaps(NETWORK.sample(1, 20.0, 3)), model._features, model.device).batch([0])
    state = model.network.encode(batch.features, batch.widths)[0]
    for low, high in ((0.0, 1e-3), (0.0, 1.0), (0.0, 100.0), (0.01, 3.0)):
        grid = (low + (high - low) * torch.logspace(-8, 0, 8000)).expand(len(state), -1)
        intensity = model.network.log_intensity(state, grid).double().exp().sum(-1)
        integral = model.network.integral(state, low + 0 * grid[:, 0], grid[:, -1]).double()
        torch.testing.assert_close(integral, torch.trapezoid(intensity, grid), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("kind", [b.NeuralHawkes, b.LogNormalMixture])
def test_recovers_gaps_more_regular_than_any_hawkes_process_has(kind):
    gap = stats.lognorm(0.5)

    def sample(seed):
        times = gap.rvs((120, 15), random_state=seed).cumsum(1)
        return EventSequences.from_arrays(times, end=times[:, -1])

    model = kind(max_epochs=15, convention="easytpp").fit(sample(0), sample(1))
    test = sample(2)
    total = b.log_likelihood(model.score(test), test, convention="easytpp").sum()
    truth = gap.logpdf(np.diff(test.to_arrays()))
    assert total / truth.size == pytest.approx(truth.mean(), abs=0.05)


@every
def test_sees_the_time_in_the_window(kind):
    model = kind(max_epochs=2).fit(wave_poisson(100, 0), wave_poisson(30, 1))
    test = wave_poisson(30, 2)
    assert distance(model.score(test).log_intensity, np.log(wave(test.times.numpy()))) < 0.12


@given(st.lists(st.integers(0, 3 * CHUNK), min_size=1, max_size=4))
def test_chunks_score_every_gap_once(lengths):
    gaps = Gaps(EventSequences.from_arrays([np.linspace(0, 1, n) for n in lengths], end=1.0))
    batch = Chunks(gaps, flat_features(), torch.device("cpu")).batch(slice(None))
    assert batch.rows.tolist() == list(range(len(gaps)))
    assert batch.arrivals.sum() == sum(lengths)
    assert batch.widths.shape[1] <= CHUNK


@functools.cache
def flat_features():
    gaps = Gaps(EventSequences.from_arrays([0.5], end=1.0))
    return Features(gaps, Profile(gaps, gaps, 1, None), (), ())


@every
def test_networks_make_no_tensor_off_their_device(kind):
    network = kind()
    network.num_types = 2
    network = network._build(5, 32).to("meta")
    widths = torch.ones(3, 4, device="meta")
    state = network.encode(torch.ones(3, 4, 5, device="meta"), widths).flatten(0, 1)
    assert network.integral(state, 0 * widths.flatten(), widths.flatten()).shape == (12,)


def test_the_seed_fixes_the_fit_and_leaves_the_global_generator_alone():
    data, state = NETWORK.sample(10, 30.0, 0), torch.get_rng_state()
    scores = [
        per_event(b.LogNormalMixture(max_epochs=2, seed=seed).fit(data, data), data)
        for seed in (0, 0, 1)
    ]
    assert scores[0] == scores[1] != scores[2]
    assert torch.equal(state, torch.get_rng_state())


def test_stops_early_and_keeps_the_best_epoch():
    history, validation = [], NETWORK.sample(5, 30.0, 1)
    model = b.LogNormalMixture(patience=3).fit(
        NETWORK.sample(3, 30.0, 0), validation, report=lambda _, r: history.append(r)
    )
    values = [scalars["ValidationLL"] for scalars in history]
    assert np.argmax(values) + 1 == model.settings["epoch"] < len(values) < model.max_epochs
    assert per_event(model, validation) == pytest.approx(max(values))


def test_a_search_keeps_the_size_and_step_that_validate_best():
    data = EventSequences.from_arrays(np.random.default_rng(0).uniform(0, 50, (4, 90)), end=50.0)
    train, validation = data[:3], data[3:]

    def fitted(**options):
        model = b.LogNormalMixture(max_epochs=2, **options).fit(train, validation)
        return model, float(b.log_likelihood(model.score(validation), validation))

    model, score = fitted(hidden_size=8, search=True)
    assert score >= max(fitted(hidden_size=size)[1] for size in (4, 8, 16))
    assert score == fitted(**{k: model.settings[k] for k in ("hidden_size", "learning_rate")})[1]
