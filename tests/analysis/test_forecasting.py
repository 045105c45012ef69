import copy
import math
import warnings

import numpy as np
import pytest
import torch

import torch_sgphp as sg
from torch_sgphp.analysis import Case, causes, compensator

EXPONENTIAL = Case(1.0, lambda x: 0.5 * np.exp(-x), 100.0, 30.0)


def test_mean_count_and_wait_have_their_closed_forms():
    times = [[7.0, 9.0, 9.5, 10.0], []]
    history = sg.EventSequences.from_arrays(times, end=10.0)
    found = sg.forecast(EXPONENTIAL.process, history, horizon=3.0, samples=40000)
    for s, past in enumerate(times):
        excess = sum(0.5 * math.exp(t - 10) for t in past)
        assert found.mean[s] == pytest.approx(
            6 + 2 * (excess - 1) * (1 - math.exp(-1.5)), rel=0.015
        )
        quiet = math.exp(-0.5 - excess * (1 - math.exp(-0.5)))
        assert (found.next_time[:, s] > 10.5).double().mean() == pytest.approx(quiet, abs=0.01)


def test_next_event_follows_the_conditional_intensity(variant):
    """Also with levels: the chance of no event is that of the filtered intensity."""
    model, data = variant
    history = data.between(high=12.0)
    found = sg.forecast(model, history, horizon=0.5, samples=8000, uncertainty=False)
    history.end = history.end + 0.5
    spent = compensator(model, history, [12.0, 12.5]).diff().view(3, -1)
    silent = found.next_time.isinf().double().mean(0)
    torch.testing.assert_close(silent, (-spent.sum(1)).exp(), atol=0.02, rtol=0)
    chances = spent / spent.sum(1, keepdim=True) * (1 - silent[:, None])
    torch.testing.assert_close(found.next_type_probability, chances, atol=0.04, rtol=0)


@pytest.mark.filterwarnings("ignore:the process is explosive")
def test_summaries_agree_with_the_futures(variant):
    model, data = variant
    found = sg.forecast(model, data.between(high=12.0), horizon=5.0, samples=40)
    assert found.counts.shape == (40, 3)
    future = found.futures[7 * 3 + 1]
    assert (float(future.start), float(future.end)) == (12.0, 17.0)
    assert found.next_time[7, 1] == future.times[0]
    assert found.counts_until([5, 2])[7, 1].tolist() == [
        future.num_events,
        (future.times <= 14).sum(),
    ]
    assert torch.equal(found.counts_by_type.sum(-1), found.counts)
    again = sg.forecast(model, data.between(high=12.0), horizon=5.0, samples=40)
    assert torch.equal(again.futures.times, found.futures.times)


def test_each_model_of_a_batch_serves_its_own_sequence(fitted):
    model, data = copy.deepcopy(fitted("batch"))
    model.baseline.values[1] *= 1e-9
    found = sg.forecast(model, data.between(high=1e-9), horizon=10.0, samples=200)
    assert (found.mean > 0).tolist() == [True, False, True]


def test_uncertainty_adds_the_variance_of_the_draws(fitted):
    model = copy.deepcopy(fitted("constant")[0])
    model.trigger.values *= 1e-9
    model.trigger.loadings.zero_()
    totals = model.baseline.axis.total(model.draw(20000).baseline) * 200 / model.support
    counts = sg.forecast(model, None, horizon=200.0, samples=3000).counts.double()
    assert counts.var() == pytest.approx(float(totals.mean() + totals.var()), rel=0.1)
    assert counts.var() > 1.5 * counts.mean()


def test_the_baseline_past_the_window_is_explicit(fitted):
    model, data = copy.deepcopy(fitted("plain"))
    model.trigger.values.zero_()
    options = {"horizon": 10.0, "samples": 4000, "uncertainty": False}
    expected = {
        "hold": 10 * model.baseline(30.0),
        "repeat": model.baseline.integral([10.0]),
        "mean": model.baseline.integral([30.0]) / 3,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = {way: sg.forecast(model, data, past_window=way, **options) for way in expected}
        sg.forecast(model, data.between(high=20.0), **options)
        sg.forecast(fitted("period")[0], data, **options)
    for way, count in expected.items():
        assert found[way].mean.mean() == pytest.approx(float(count), rel=0.02)
    with pytest.warns(UserWarning, match="known up to 30 but is needed up to 40.*held") as caught:
        assert torch.equal(sg.forecast(model, data, **options).counts, found["hold"].counts)
    assert caught[0].filename == __file__
    with pytest.raises(ValueError, match="choose past_window="):
        sg.forecast(model, data, past_window="error", **options)


def test_a_history_may_itself_outlast_the_window(fitted):
    model = copy.deepcopy(fitted("levels")[0])
    model.trigger.values.zero_()
    history = sg.EventSequences.from_arrays([[5.0, 40.0, 55.0], []], end=60.0)
    found = sg.forecast(model, history, 30.0, samples=8000, past_window="mean", uncertainty=False)
    day = float(model.baseline.integral([30.0]))
    assert found.mean.tolist() == pytest.approx([day * n / (3 + 2 * day) for n in (6, 3)], rel=0.04)


def test_an_explosive_forecast_is_bounded():
    explosive = Case(1.0, 2.0, 100.0, 1.0).process
    with pytest.warns(UserWarning, match="explosive"):
        found = sg.forecast(explosive, None, horizon=100.0, samples=20, max_events=300)
    assert found.stopped.all()
    assert (found.counts == 300).all()


def test_float32_models_forecast_and_keep_exact_times(fitted):
    model = copy.deepcopy(fitted("period")[0]).float()
    history = sg.EventSequences.from_arrays([1.7e9], start=1.7e9, end=1.7e9 + 1)
    waits = sg.forecast(model, history, horizon=20.0, samples=200).next_time - history.end
    assert 0 < waits.min() < waits.median() < 2


def test_bad_arguments_are_named(fitted):
    model, data = fitted("plain")
    for options, message in [
        ({"horizon": 0}, "horizon"),
        ({"horizon": 1, "samples": 0}, "samples"),
    ]:
        with pytest.raises(ValueError, match=f"{message} must be"):
            sg.forecast(model, data, **options)
    with pytest.raises(ValueError, match="history must hold a sequence"):
        sg.forecast(model, data[:0], horizon=1.0)
    with pytest.raises(TypeError, match="from_arrays"):
        sg.forecast(model, [1.0, 2.0], horizon=1.0)
    with pytest.raises(ValueError, match="needs data with types"):
        sg.forecast(fitted("types")[0], data, horizon=1.0)


@pytest.mark.parametrize("name", ["types", "typed levels"])
def test_nothing_is_made_on_the_default_device(fitted, name):
    model, data = fitted(name)

    def analyse():
        found = sg.forecast(model, data, horizon=3.0, samples=20, past_window="mean")
        simulated = sg.simulate(model, sequences=2)
        return (
            found.counts_until([1.0]),
            found.next_type_probability,
            sg.goodness_of_fit(model, simulated).qq().observed,
            causes(model, simulated).parent,
            compensator(model, simulated, [1.0]),
        )

    with torch.device("meta"):
        elsewhere = analyse()
    assert all(map(torch.equal, elsewhere, analyse()))
