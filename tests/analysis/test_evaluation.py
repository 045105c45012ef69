"""`evaluate`, against closed forms and the likelihood of windows that hold no more events."""

import dataclasses

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import torch_sgphp as sg
from tests.baselines.processes import NETWORK
from torch_sgphp.analysis import Process
from torch_sgphp.analysis.count_scores import crps, origins
from torch_sgphp.analysis.evaluation import ProcessScorer

pytestmark = pytest.mark.filterwarnings("ignore")
FEW = {"baseline": sg.GP(nodes=9), "trigger": sg.GP(nodes=9)}


def poisson(rates, window):
    rates = torch.tensor(rates, dtype=torch.float64)
    return Process.from_functions(
        lambda t: rates[..., None] + 0 * t, lambda lag: 0 * lag, window=window, support=window / 10
    )


@pytest.mark.parametrize("unit", [1e-4, 1e5])
@pytest.mark.parametrize("convention", ["window", "easytpp"])
def test_a_poisson_process_has_closed_forms(convention, unit):
    model = poisson([1.5 / unit, 0.5 / unit], 5 * unit)
    data = sg.simulate(model, sequences=20, window=5 * unit)
    skip = convention == "easytpp"
    gaps = np.concatenate([np.diff(t, prepend=0)[skip:] for t in data.to_arrays()])
    types = np.concatenate([one.types.numpy()[skip:] for one in data])
    time = np.log(2 / unit) - 2 / unit * (gaps.sum() if skip else 100 * unit) / len(gaps)
    kind = np.log([0.75, 0.25])[types].mean()
    rmse = np.sqrt(np.mean((gaps - unit / 2) ** 2))
    found = sg.evaluate(model, data, convention=convention)
    assert list(found.index[:6]) == ["log_likelihood", "time", "type", "place", "rmse", "accuracy"]
    expected = [time + kind, time, kind, np.nan, rmse, np.mean(types == 0), np.nan]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_the_expected_time_follows_the_triggers_past_the_window_and_from_a_cut():
    model = Process.from_functions(
        lambda t: 0.1 + t / 10, lambda lag: 2 * (-4 * lag).exp(), window=4.0, support=5.0
    )
    times = np.array([0.5, 1.0, 1.0, 1.2, 3.8, 3.9])
    data = sg.EventSequences.from_arrays([times], end=4.0).scored_from(0.7)

    def expected(past, start):
        def compensator(t):
            held = min(t, 4)
            return 0.1 * t + held * (t - held / 2) / 10 - np.exp(-4 * (t - past)).sum() / 2

        survival = lambda t: np.exp(compensator(start) - compensator(t))  # noqa: E731
        return start + integrate.quad(survival, start, 60, points=[4])[0]

    wanted = [expected(times[:i], max(times[i - 1], 0.7)) for i in range(1, 6)]
    np.testing.assert_allclose(ProcessScorer(model).predict(data).time[1:], wanted, atol=1e-3)


def wandering(rng, sequences, end):
    """Two types in bursts, with marks and places, whose rate differs by sequence and in time."""
    times = []
    for _ in range(sequences):
        counts = rng.poisson(rng.gamma(3, 1) * rng.gamma(1.5, 2, int(end // 4)))
        first = 4 * (np.repeat(np.arange(len(counts)), counts) + rng.random(counts.sum()))
        both = np.concatenate([first, (first + rng.exponential(0.2, len(first)))[::2]])
        times.append(np.sort(both[both < end]))
    sizes = [len(t) for t in times]
    data = sg.EventSequences.from_arrays(
        times,
        end=end,
        types=[rng.integers(2, size=n) for n in sizes],
        marks={"size": [rng.random(n) for n in sizes]},
        places=[rng.normal(size=(n, 2)) for n in sizes],
    )
    steps = np.arange(0, end, 0.7)
    return data.with_covariates({"t": steps, "x": np.sin(steps)}, "t", fill="hold")


@pytest.mark.parametrize(
    "options",
    [
        {"levels": True, "marks": ["size"], "covariates": ["x"]},
        {"spells": 1.5, "levels": True, "feedback": ["last"]},
        {"space": True},
    ],
    ids=["levels and effects", "spells and feedback", "space"],
)
def test_survival_is_the_likelihood_of_no_further_event(options):
    data = wandering(np.random.default_rng(0), 2, 24.0)
    model = sg.SGPHP(period=8.0, support=1.0, num_types=2, **FEW, **options)
    sg.fit(model, data, progress=False, max_passes=2)
    if model.wandering is not None:  # so that the level matters, and moves
        model.wandering.spread.fill_(1.0), model.wandering.duration.fill_(2.0)
    test = data[:2].between(high=6.0)
    found = ProcessScorer(model).predict(test)
    for event in (0, 3, int(test.offsets[1]) + 5):
        whole = data[int(test.sequence_index[event])]
        known = event - int(test.offsets[test.sequence_index[event]])
        start = float(whole.times[known - 1]) if known else 0.0
        past = dataclasses.replace(
            whole, offsets=torch.tensor([0, known]), **whole.events_at(slice(known))
        )
        if "covariates" in options:  # They hold still past the window's end.
            steps = np.arange(0, 6, 0.7)
            past = past.with_covariates({"t": steps, "x": np.sin(steps)}, "t", fill="hold")
        grid = start + (24 - start) * np.linspace(0, 1, 200) ** 3
        hazard = sg.analysis.compensator(model, past, grid)[0].sum(0).numpy()
        wait = integrate.simpson(np.exp(hazard[0] - hazard), x=grid)
        assert found.time[event] - start == pytest.approx(wait, rel=0.01)

    scores, chances = sg.evaluate(model, test), sg.analysis.type_probability(model, test)
    total = model.log_likelihood(test).sum() / test.num_events
    assert scores["log_likelihood"] == pytest.approx(float(total))
    assert scores[["time", "type", "place"]].sum() == pytest.approx(float(total))
    assert scores["accuracy"] == (chances.argmax(1) == test.types).double().mean()
    assert np.isnan(scores["place"]) == (model.space is None)


def test_a_long_support_gives_the_times_of_a_plain_sum():
    data = NETWORK.sample(1, 150.0, 0)
    model = sg.SGPHP(baseline="constant", support=100.0, trigger=sg.GP(nodes=5), num_types=2)
    sg.fit(model, data, progress=False, max_passes=4)
    past, start = data.between(high=100.0), float(data.times[data.times < 100][-1])
    grid = np.linspace(start, start + 20, 400)
    hazard = sg.analysis.compensator(model, dataclasses.replace(past, end=data.end), grid)[0].sum(0)
    wait = integrate.simpson((hazard[0] - hazard).exp().numpy(), x=grid)
    found = ProcessScorer(model).predict(data).time[past.num_events]
    assert found - start == pytest.approx(wait, rel=1e-4)


@given(st.lists(st.integers(0, 30), min_size=2, max_size=12), st.integers(0, 30))
def test_crps_is_its_sum_over_pairs(samples, observed):
    x = np.array(samples)
    plain = abs(x - observed).mean() - abs(x[:, None] - x).sum() / (2 * len(x) * (len(x) - 1))
    assert float(crps(torch.tensor(x)[:, None], torch.tensor([observed]))) == pytest.approx(plain)


@pytest.mark.parametrize("convention", ["window", "easytpp"])
def test_the_crps_of_a_poisson_process(convention):
    data = sg.simulate(poisson(3.0, 10.0), sequences=40, window=10.0)
    steps, scores = np.arange(60), []
    for times in data.to_arrays():
        start, end = (times[0], times[-1]) if convention == "easytpp" else (0, 10.001)
        for count in np.histogram(times[times > start], np.arange(start, end, 2.0))[0]:
            scores.append(((stats.poisson.cdf(steps, 4) - (steps >= count)) ** 2).sum())
    found = sg.evaluate(poisson(2.0, 10.0), data, horizon=2, convention=convention)
    assert found["crps"] == pytest.approx(np.mean(scores), rel=0.03)


def test_many_origins_are_thinned_evenly():
    data = sg.EventSequences.from_arrays([[1.0], [], [2.0]], end=[3000.0, 0.5, 1000.0])
    found = origins(data, 1.0)
    assert (~found.isnan()).sum(0).tolist() == [150, 0, 50]
    assert found[:, 0].diff().unique().tolist() == [20] and found[49, 2] < 1000


def test_bad_input_is_refused():
    model, data = poisson(1.0, 5.0), sg.EventSequences.from_arrays([[1.0]], end=5.0)
    with pytest.raises(TypeError, match="with the method score"):
        sg.evaluate("model.pt", data)
    with pytest.raises(ValueError, match="must hold events to score"):
        sg.evaluate(model, data, convention="easytpp")
    with pytest.raises(ValueError, match="horizon must fit"):
        sg.evaluate(model, data, horizon=6)
