"""What every baseline promises."""

import dataclasses
import functools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.baselines.processes import NETWORK, Exponential, assert_near, per_event, rescaled
from torch_sgphp import EventSequences
from torch_sgphp import baselines as b

UNTYPED = [b.WienerHopf, b.MMEL, b.ETAS]
NEURAL = [b.NeuralHawkes, b.TransformerHawkes, b.LogNormalMixture]
TYPED = [b.Poisson, b.TimeVaryingPoisson, b.ExponentialHawkes, *NEURAL]
every = pytest.mark.parametrize("kind", TYPED + UNTYPED)


def make(kind, **options):
    return kind(max_epochs=2, **options) if kind in NEURAL else kind(**options)


def sample(kind, seed):
    return (NETWORK if kind in TYPED else Exponential()).sample(8, 30.0, seed)


@functools.cache
def fitted(kind):
    reports = []
    model = make(kind).fit(sample(kind, 0), sample(kind, 1), report=lambda *r: reports.append(r))
    return model, reports


def sequences(kind, times, end=30.0):
    types = [np.arange(len(t)) % 2 for t in times] if kind in TYPED else None
    return EventSequences.from_arrays(times, end=end, types=types)


@every
def test_reports_the_validation_score_of_the_fit_it_keeps(kind):
    model, reports = fitted(kind)
    assert isinstance(model, b.Model)
    assert all(set(scalars) == {"TrainLL", "ValidationLL"} for _, scalars in reports)
    best = max(scalars["ValidationLL"] for _, scalars in reports)
    assert per_event(model, sample(kind, 1)) == pytest.approx(best)


@every
@settings(max_examples=8)
@given(
    ticks=st.lists(st.integers(0, 300), max_size=20) | st.lists(st.integers(0, 300), min_size=90),
    share=st.floats(0, 1),
)
def test_scores_depend_on_neither_the_future_nor_other_sequences(kind, ticks, share):
    model, _ = fitted(kind)
    times = np.sort(ticks) / 10.007
    kept = int(share * len(times))
    whole = model.score(sequences(kind, [[0.0, 30.0], [], times]))
    prefix = model.score(sequences(kind, [times[:kept]]))
    assert whole.log_intensity.isfinite().all()
    assert (whole.compensator >= 0).all() and (whole.tail >= 0).all()
    assert_near(whole.log_intensity[2 : 2 + kept], prefix.log_intensity, 1e-4)
    assert_near(whole.compensator[2 : 2 + kept], prefix.compensator, 1e-4)


@every
def test_the_compensator_is_the_integral_of_the_intensity(kind):
    # Put the next event, of each type, at every point of a grid through the gap.
    model, _ = fitted(kind)
    history, end = [3.0, 3.4, 3.4, 3.5], 6.0
    grid = 3.5 + 2.5 * np.linspace(1e-4, 1, 1000) ** 3
    data = sequences(kind, [[*history, t] for t in grid], end)
    intensity = 0.0
    for target in range(model.num_types):
        if data.types is not None:
            data.types[4::5] = target
        scores = model.score(data)
        intensity += scores.log_intensity[4::5].exp()
    integral = torch.cumulative_trapezoid(intensity, torch.as_tensor(grid))
    assert_near(scores.compensator[9::5], integral, 3e-3)
    assert_near(model.score(sequences(kind, [history], end)).tail, integral[-1], 3e-3)


@every
def test_history_and_scored_part_add_up_to_the_whole(kind):
    model, _ = fitted(kind)
    long = np.sort(np.random.default_rng(0).uniform(0, 30, 150))
    data = sequences(kind, [long, [1.0, 2.0, 2.0, 2.5], [1.0, 3.0], [9.0], [], [4.0]])
    cut = torch.tensor([21.3, 2.0, 3.1, 5.0, 7.0, 29.0], dtype=torch.float64)
    parts = data, data.between(high=cut), data.scored_from(cut)
    whole, history, rest = (b.log_likelihood(model.score(part), part) for part in parts)
    assert_near(history + rest, whole, 1e-4)

    class Unaware:
        score = model.score

    aware, unaware = model.score(parts[2]), b.score(Unaware(), parts[2])
    for name in ("log_intensity", "compensator", "tail"):
        assert_near(getattr(aware, name), getattr(unaware, name), 1e-4)


@every
def test_history_is_not_counted_as_data(kind):
    # The history has 30 times the rate, and is long over when scoring begins.
    def draw(seed):
        rng = np.random.default_rng(seed)
        times = [np.append(rng.uniform(0, 5, 150), rng.uniform(500, 600, 100)) for _ in range(3)]
        return sequences(kind, np.sort(times), 600.0).scored_from(500.0)

    reports = []
    model = make(kind).fit(draw(0), draw(1), report=lambda _, values: reports.append(values))
    scores, count = model.score(draw(1)), draw(1).num_scored
    assert (scores.compensator.sum() + scores.tail.sum()) / count == pytest.approx(1, abs=0.1)
    value = b.log_likelihood(scores, draw(1)).sum() / count
    assert value == pytest.approx(max(values["ValidationLL"] for values in reports))
    assert value == pytest.approx(-1 - np.log(model.num_types), abs=0.25)


@every
def test_tied_events_do_not_excite_each_other(kind):
    model, _ = fitted(kind)
    tied = model.score(sequences(kind, [[1.0, 2.0, 2.0, 2.0]]))
    assert tied.log_intensity[3] == tied.log_intensity[1]  # these two share a type
    assert tied.compensator[2:].tolist() == [0.0, 0.0]


@every
def test_the_time_unit_does_not_matter(kind):
    scaled = make(kind).fit(*(rescaled(sample(kind, seed), 3600.0) for seed in (0, 1)))
    test = sample(kind, 2)
    score = per_event(scaled, rescaled(test, 3600.0)) + np.log(3600.0)
    assert score == pytest.approx(per_event(fitted(kind)[0], test), abs=1e-3)


@every
@pytest.mark.parametrize("convention", ["window", "easytpp"])
def test_a_handful_of_events_is_enough(kind, convention):
    train = sequences(kind, [[0.0, 0.0, 7.0], [], [30.0]])
    model = make(kind, convention=convention).fit(train, sequences(kind, [[2.0, 9.0]]))
    assert np.isfinite(per_event(model, sample(kind, 2)))


@pytest.mark.parametrize("kind", TYPED)
def test_a_type_missing_from_training_stays_possible(kind):
    train = sample(kind, 0)
    train = dataclasses.replace(train, types=torch.zeros_like(train.types))
    assert np.isfinite(per_event(make(kind).fit(train, sample(kind, 1)), sample(kind, 2)))


@pytest.mark.parametrize("kind", UNTYPED)
def test_types_are_refused_by_name(kind):
    data = NETWORK.sample(2, 30.0, 0)
    with pytest.raises(ValueError, match=f"{kind.__name__} cannot take event types"):
        kind().fit(data, data)


def test_bad_input_is_named():
    data, (model, _) = sample(b.Poisson, 0), fitted(b.Poisson)
    with pytest.raises(RuntimeError, match="not fitted"):
        b.MMEL().score(data)
    with pytest.raises(TypeError, match="validation must be EventSequences, got NoneType"):
        b.Poisson().fit(data, None)
    with pytest.raises(ValueError, match=r"train must hold events.* got 0 events"):
        b.Poisson().fit(data.between(high=1e-9), data)
    with pytest.raises(ValueError, match="data must have types"):
        model.score(Exponential().sample(1, 30.0, 0))
    with pytest.raises(ValueError, match="no more types than train, got 3"):
        model.score(dataclasses.replace(data, types=data.types + 1))
    with pytest.raises(ValueError, match=r"validation.unit must be 'hour'.* got 'day'"):
        b.Poisson().fit(*(dataclasses.replace(data, unit=unit) for unit in ("hour", "day")))
    with pytest.raises(ValueError, match=r"support must be a positive.* got -1"):
        b.MMEL(support=-1)
    with pytest.raises(ValueError, match="patience must be a positive integer, got 0"):
        b.NeuralHawkes(patience=0)
