"""The baselines' next events, futures and files, each against the model's own likelihood."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import integrate

import torch_sgphp as sg
from tests.baselines.processes import NETWORK, Exponential, assert_near
from tests.baselines.test_contract import TYPED, every, fitted, sample
from torch_sgphp import baselines as b
from torch_sgphp.baselines.gaps import Gaps
from torch_sgphp.baselines.neural import futures
from torch_sgphp.baselines.neural.batches import CONTEXT


def survival(model, data, known, grid):
    """The chance of no event after the first `known` of one sequence, up to each time."""
    past = dataclasses.replace(
        data, offsets=torch.tensor([0, known]), **data.events_at(slice(known))
    )
    tail = model.score(dataclasses.replace(past[[0] * len(grid)], end=torch.tensor(grid))).tail
    return (tail[0] - tail).exp().numpy()


@every
def test_expected_times_and_types_agree_with_the_scores(kind):
    model, data = fitted(kind)[0], sample(kind, 2)[:2].scored_from(10.0)
    found, first = model.predict(data), data[0]
    for event in (int((first.times < 10).sum()), first.num_events - 1):
        start = max(10.0, float(first.times[event - 1]))
        grid = start + 30 * np.linspace(0, 1, 61) ** 3
        wait = integrate.simpson(survival(model, first.scored_from(None), event, grid), x=grid)
        assert found.time[event] - start == pytest.approx(wait, rel=0.01)
    if kind in TYPED:
        types = data.types.index_fill(0, torch.tensor(event), 1 - data.types[event])
        both = [model.score(dataclasses.replace(data, types=x)) for x in (data.types, types)]
        chance = torch.sigmoid(both[0].log_intensity - both[1].log_intensity)[event]
        assert_near(found.type_probability[event, data.types[event]], chance, 1e-5)


@every
def test_a_future_is_empty_as_often_as_the_scores_say(kind):
    model, data = fitted(kind)[0], sample(kind, 2)[0]
    now = float(data.times[10]) + 0.01
    counts = model.sample_counts(data.between(high=now), 0.5, samples=1500)
    chance = survival(model, data, 11, np.array([now, now + 0.5]))[1]
    assert (counts == 0).double().mean() == pytest.approx(chance, abs=0.045)


def test_the_counts_of_exponential_triggers_match_a_plain_simulation():
    model = b.ExponentialHawkes().fit(NETWORK.sample(8, 30.0, 0), NETWORK.sample(1, 30.0, 1))
    plain = (
        Exponential(model.rates, model.branching, model.decays).sample(2000, 5.0, 0).lengths.numpy()
    )
    nothing = sg.EventSequences.from_arrays([[]], end=1.0, types=[[]])
    counts = model.sample_counts(nothing, 5.0, samples=20_000).numpy()
    assert counts.mean() == pytest.approx(plain.mean(), rel=0.05)
    assert counts.std() == pytest.approx(plain.std(), rel=0.07)


def with_inputs(data):
    rng, steps = np.random.default_rng(0), np.arange(0, 200, 8.0)
    marks = {"size": torch.tensor(rng.integers(1, 3, data.num_events)).double()}
    places = torch.tensor(rng.normal(size=(data.num_events, 2)))
    data = dataclasses.replace(data, marks=marks, places=places)
    return data.with_covariates({"t": steps, "x": np.sin(steps)}, "t")


def test_a_simulated_network_reads_what_a_scored_one_does(monkeypatch):
    """Once its events have begun a new chunk, its last state is that of the whole sequence."""
    train = with_inputs(NETWORK.sample(3, 30.0, 0))
    train.marks["size"].fill_(2.0)  # which all simulated events then have
    model = b.NeuralHawkes(max_epochs=1, marks=["size"], covariates=["x"]).fit(train, train)
    steps, step = [], futures._with_events

    def recorded(intensity, runs, times, types, random):
        runs = step(intensity, runs, times, types, random)
        steps.append((times[0], types[0], runs[np.array([0])]))
        return runs

    monkeypatch.setattr(futures, "_with_events", recorded)
    history = train[0].between(high=float(train.times[35]))
    assert model.sample_counts(history, 25.0, samples=1) == len(steps) > 20
    times, types, runs = zip(*steps, strict=True)
    assert CONTEXT + 1 in [each.length[0] for each in runs]
    times, types = np.append(history.times, times), np.append(history.types, types)
    whole = sg.EventSequences.from_arrays(
        [times], end=90.0, types=[types], marks={"size": [2 + 0 * times]}
    )
    whole = Gaps(dataclasses.replace(whole, covariates=history.covariates))
    last = futures.NetworkIntensity(model.network, model._features, whole)
    inputs = (
        torch.tensor(x[:, : runs[-1].length[0]]) for x in (runs[-1].features, runs[-1].widths)
    )
    features, widths = inputs
    state = model.network.encode(features, widths)[:, -1]
    simulated = last.rates(whole.tail, times[-1:], times[-1:] + 0.1, state, features[:, -1])
    assert simulated == pytest.approx(
        model._intensity(whole)(whole.tail, np.array([0.1])), rel=1e-4
    )
    wait = model.predict(history).time[5] - history.times[4]
    grid = float(history.times[4]) + 15 * np.linspace(0, 1, 200) ** 3
    assert wait == pytest.approx(
        integrate.simpson(survival(model, history, 5, grid), x=grid), rel=3e-3
    )
    assert reloaded(model).predict(history).time.equal(model.predict(history).time)


def reloaded(model, path="model.pt"):
    model.save(path)
    return b.load(path)


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@every
def test_a_saved_baseline_scores_the_same(kind):
    model, data = fitted(kind)[0], sample(kind, 2)[0]
    again = reloaded(model)
    assert type(again) is kind and again.settings == model.settings
    assert again.score(data).log_intensity.equal(model.score(data).log_intensity)


def test_etas_with_marks_and_places_is_saved_and_evaluated():
    data = with_inputs(Exponential().sample(2, 30.0, 0))
    model = b.ETAS(marks=["size"], space=True).fit(data, data)
    found = sg.evaluate(reloaded(model), data, horizon=15)
    assert found.equals(sg.evaluate(model, data, horizon=15)) and found["crps"] > 0
    assert found["place"] == pytest.approx(float(model.score(data).log_place.mean()))


def test_files_of_version_1_give_their_old_scores():
    folder, data = Path(__file__).parent / "fixtures", with_inputs(Exponential().sample(2, 30.0, 0))
    for name, expected in json.loads((folder / "scores_v1.json").read_text()).items():
        scores = b.load(folder / f"{name}_v1.pt").score(data)
        assert float(b.log_likelihood(scores, data).sum()) == pytest.approx(expected, rel=1e-5)


def test_a_file_names_no_class_but_the_baselines():
    content = {"kind": "Popen", "content": {}}
    torch.save({"format": "torch_sgphp.baseline", "version": 1, "model": content}, "model.pt")
    with pytest.raises(ValueError, match="a class of your own"):
        b.load("model.pt")


def test_a_model_of_ones_own_gets_the_scores_that_its_methods_allow():
    model, data = fitted(b.Poisson)[0], sample(b.Poisson, 2).scored_from(5.0)

    class Plain:
        def score(self, data):
            return model.score(data)

    class Wrong(Plain):
        def predict(self, data):
            return b.Predictions(time=data.end)

    found = sg.evaluate(Plain(), data, horizon=3)
    assert found.dropna().to_dict() == pytest.approx(
        {"log_likelihood": sg.evaluate(model, data).iloc[0]}
    )
    with pytest.raises(ValueError, match="time must have shape"):
        sg.evaluate(Wrong(), data)
