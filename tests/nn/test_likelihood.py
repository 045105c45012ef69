import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import torch_sgphp as sg
from tests import oracle
from torch_sgphp.nn.likelihood.pieces import Piece, cut_pieces

GEOMETRIES = [
    {"window": 20.0},
    {"period": 7.0},
    {"baseline": "constant"},
    {"window": 20.0, "lag_scale": "log"},
    {"window": 20.0, "num_types": 3},
]


def arbitrary(**arguments):
    """A model with rough random rates."""
    model, generator = sg.SGPHP(support=3.0, **arguments), torch.Generator().manual_seed(1)
    for rate in (model.baseline, model.trigger):
        rate.values.uniform_(0.1, 1, generator=generator)
        if rate.axis.repeats:
            rate.values[..., -1] = rate.values[..., 0]
    return model


@pytest.mark.parametrize("geometry", GEOMETRIES, ids=str)
def test_log_likelihood_matches_the_pair_by_pair_sum(geometry):
    model, random, count = (
        arbitrary(**geometry),
        np.random.default_rng(0),
        geometry.get("num_types", 1),
    )
    starts, ends = [0.0, 2.0, 0.0, 5.0], [20.0, 15.0, 9.0, 20.0]
    times = [np.sort(random.uniform(0, 20, 25)), [2.0, 4.0, 4.0, 4.5, 7.0, 15.0], [], [19.5]]
    types = [random.integers(count, size=len(t)) for t in times]
    data = sg.EventSequences.from_arrays(times, start=starts, end=ends, origin=0, types=types)
    expected = [
        oracle.log_likelihood(
            lambda t: model.baseline(t).view(count, -1).numpy(),
            lambda lag: model.trigger(lag).view(count, count, -1).numpy(),
            *sequence,
            3.0,
        )
        for sequence in zip(times, types, starts, ends, strict=True)
    ]
    np.testing.assert_allclose(model.log_likelihood(data), expected, atol=2e-4)


def test_each_independent_model_scores_its_own_sequence():
    batch, single = arbitrary(window=20.0, batch_shape=(3,)), arbitrary(window=20.0)
    data = sg.EventSequences.from_arrays([[1, 2, 2.5], [], [7, 9, 19]], end=20.0)
    for index, score in enumerate(batch.log_likelihood(data)):
        single.baseline.values.copy_(batch.baseline.values[index])
        single.trigger.values.copy_(batch.trigger.values[index])
        assert single.log_likelihood(data[index]).item() == pytest.approx(score.item())


def test_background_probability_is_the_baselines_share():
    model = arbitrary(window=20.0)
    data = sg.EventSequences.from_arrays([[1.0, 2.0, 2.0, 10.0]], end=20.0)
    share = (model.baseline(2.0) / (model.baseline(2.0) + model.trigger(1.0))).item()
    np.testing.assert_allclose(model.background_probability(data), [1, share, share, 1])


@pytest.mark.parametrize("k", [0.3, 4.0, 3000.0])
@pytest.mark.parametrize("count", [0, 3, 60])
def test_levels_are_integrated_out(k, count):
    model = arbitrary(window=20.0, levels=True)
    model.baseline.values *= 40
    model.levels.concentration.fill_(k)
    t = np.sort(np.random.default_rng(0).uniform(0, 20, count))
    lags = t[:, None] - t
    triggered = (model.trigger(lags).numpy() * (lags > 0)).sum(1)
    log_level = np.linspace(-80, 4, 100_001)
    level = np.exp(log_level)
    terms = stats.gamma(k, scale=1 / k).logpdf(level) + log_level
    terms += np.log(level[:, None] * model.baseline(t).numpy() + triggered).sum(1)
    terms -= (
        level * model.baseline.integral(20.0).item() + model.trigger.integral(20 - t).sum().item()
    )
    expected = np.log(integrate.trapezoid(np.exp(terms), log_level))
    score = model.log_likelihood(sg.EventSequences.from_arrays([t], end=20.0))
    assert score.item() == pytest.approx(expected, abs=1e-5)


@given(
    lengths=st.lists(st.integers(0, 9), min_size=1, max_size=8),
    size=st.integers(1, 12),
    ranks=st.integers(1, 4),
    whole=st.booleans(),
)
def test_pieces_hold_every_event_once(lengths, size, ranks, whole):
    data = sg.EventSequences.from_arrays([np.arange(n) + 0.5 for n in lengths], end=20.0)
    layout = sg.SGPHP(20.0, 3.0).layout
    pieces: list[Piece] = [
        piece
        for rank in range(ranks)
        for piece in cut_pieces(layout, data, size=size, whole=whole, rank=rank, ranks=ranks)
    ]
    assert [i for p in pieces for i in range(p.lo, p.hi)] == list(range(data.num_events))
    assert all(data.offsets[p.first] <= p.lo and p.hi <= data.offsets[p.last] for p in pieces)
    if whole:
        assert [s for p in pieces for s in range(p.first, p.last)] == list(range(len(data)))
