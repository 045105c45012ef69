"""Feedback against a plain sum over pairs, and on processes that only it can describe."""

import copy
import dataclasses
import functools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import torch_sgphp as sg
from tests import oracle_feedback, processes
from torch_sgphp import analysis
from torch_sgphp.analysis.plots import plot_effect, plot_feedback
from torch_sgphp.inference.laplace.amplitudes import Hierarchy
from torch_sgphp.nn.feedback.past import Memory
from torch_sgphp.nn.feedback.quadrature import integrate

pytestmark = pytest.mark.filterwarnings("ignore")

KINDS = {
    "window": {"window": 30.0, "support": 3.0},
    "everything": {
        "period": 7.0,
        "support": 20.0,
        "lag_scale": "log",
        "num_types": 3,
        "marks": ["size"],
        "covariates": ["x"],
    },
}


def events(sequences, end=30.0, seed=0):
    data = processes.inhibited(sequences, end=end, seed=seed)
    data.marks = {"size": (data.times * 1e3) % 1}
    return data.with_covariates({"time": [0, 11, 19.5], "x": [0.0, 2.0, 1.0]})


@functools.cache
def bent(kind):
    """A fitted model whose every effect is then made far from level, so that none goes untested."""
    model = sg.SGPHP(**KINDS[kind], feedback=True)
    sg.fit(model, events(32), progress=False, max_passes=2)
    generator = torch.Generator().manual_seed(0)
    for effect in model.effects.values():
        phase = 6 * torch.rand(*effect.batch_shape, 1, generator=generator, dtype=torch.float64)
        wave = (0.25 * (torch.linspace(0, 2 * torch.pi, effect.axis.nodes) + phase).sin()).exp()
        effect.loadings *= (wave / effect.values)[..., None]
        effect.values = wave
    model.trigger.values += 0.15 / (model.num_types or 1)
    return model


def one_type(model, data):
    return data if model.num_types else dataclasses.replace(data, types=None)


@pytest.mark.parametrize("kind", KINDS)
def test_scores_agree_with_a_fine_independent_integration(kind):
    model = bent(kind)
    data = one_type(model, events(2, end=22.0, seed=1)).scored_from(9.0)
    expected = [oracle_feedback.log_likelihood(model, sequence, 100) for sequence in data]
    found = model.log_likelihood(data)
    assert np.abs(found.numpy() - expected).sum() < 1e-3 * data.num_scored
    scores = analysis.event_scores(model, data)
    parts = (-scores.tail).index_add(0, data.sequence_index, scores[0] - scores[1])
    torch.testing.assert_close(parts, found, rtol=0, atol=1e-3)


@pytest.mark.parametrize(("scale", "tolerance"), [("linear", 1e-9), ("log", 1e-3)])
def test_merging_far_parents_keeps_the_intensity(scale, tolerance):
    data = processes.renewal(1, end=1500.0)
    model = sg.SGPHP(baseline="constant", support=1000.0, lag_scale=scale, feedback=["last"])
    sg.fit(model, data.between(high=300.0), progress=False, tolerance=1.0)
    model.trigger.values += torch.linspace(1, 0.2, model.trigger.axis.nodes)
    times = [700.1, 1200.2, 1499.3]
    expected = [oracle_feedback.intensity(model, data, np.array([t]))[0, 0] for t in times]
    np.testing.assert_allclose(analysis.intensity(model, data, times)[0], expected, rtol=tolerance)


@given(st.sampled_from(list(KINDS)), st.integers(0, 60), st.booleans(), st.integers(0, 99))
def test_the_intensity_never_depends_on_an_event_at_or_after_its_time(kind, event, at, seed):
    model, data = bent(kind), events(1, seed=2)
    now = float(data.times[event]) - (0 if at else 1e-3)
    random, later = np.random.default_rng(seed), (data.times >= now).numpy()
    other = dataclasses.replace(data, **copy.deepcopy(data.events_at(slice(None))))
    other.times[later] = torch.tensor(np.sort(random.uniform(now, 30, later.sum())))
    other.times[later.argmax()] = now
    other.types[later] = torch.tensor(random.integers(3, size=later.sum()))
    other.marks["size"][later] = 0.9
    none = dataclasses.replace(
        data, offsets=torch.tensor([0, (~later).sum()]), **data.events_at(~torch.tensor(later))
    )
    found = [analysis.intensity(model, one_type(model, x), [now]) for x in (data, other, none)]
    assert torch.equal(found[0], found[1]) and torch.equal(found[0], found[2])


def test_the_quadrature_resolves_a_spike_at_the_start_and_a_step():
    def function(_, x):
        return torch.stack([1 / (x + 1e-6), (x > 0.37).double()], 1)

    found = integrate(function, torch.zeros(2).double(), torch.tensor([5.0, 0.0]).double(), 2)
    np.testing.assert_allclose(found, [[np.log(5e6 + 1), 4.63], [0, 0]], atol=3e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_thinning_gives_what_the_compensator_expects(kind):
    model = bent(kind)
    drawn = sg.simulate(model, like=events(45, end=13.0), seed=1, max_events=80)
    result = sg.goodness_of_fit(model, drawn)
    for each in (result, *result.by_type.values()):
        assert each.p_value > 0.005
        assert abs(each.events - each.expected_events) < 3.5 * each.events**0.5
    assert sorted(drawn.marks) == list(model.settings.marks)


@pytest.mark.parametrize("kind", KINDS)
def test_the_next_event_of_a_forecast_follows_the_intensity_after_the_history(kind):
    model = bent(kind)
    history = one_type(model, events(1, seed=3)).between(high=10.5)
    found = sg.forecast(model, history, 2.0, samples=3000, uncertainty=False, max_events=1)
    times = 10.5 + 2 * (np.arange(2000) + 0.5) / 2000
    rates = oracle_feedback.intensity(model, history, times)
    survival = np.exp(-rates.sum(0).cumsum() / 1000)
    waits = found.next_time[:, 0].clamp(max=12.5).numpy()
    assert np.abs((waits[:, None] > times).mean(0) - survival).max() < 0.03
    np.testing.assert_allclose(found.next_type_probability[0], rates @ survival / 1000, atol=0.03)


@pytest.fixture(scope="module")
def correcting():
    model = sg.SGPHP(baseline="constant", support=2.0, feedback=True)
    assert sg.fit(model, processes.self_correcting(50), progress=False).converged
    return model


def test_a_self_correcting_process_is_scored_nearly_as_by_the_truth(correcting):
    test, truth = processes.self_correcting(40, seed=1), 0.0
    for times in test.to_arrays():
        edges, before = np.r_[0, times, 100], np.arange(len(times) + 1)
        truth += (times - before[:-1]).sum()
        truth -= (np.exp(edges[1:] - before) - np.exp(edges[:-1] - before)).sum()
    assert truth - correcting.log_likelihood(test).sum() < 0.02 * test.num_events


def test_its_forecasts_are_as_regular_as_the_process(correcting):
    history = processes.self_correcting(4, end=50.0, seed=2)
    counts = sg.forecast(correcting, history, 30.0, samples=100).counts + history.lengths
    assert abs(counts.double().mean() - 80) < 1.5
    assert counts.double().std() < 0.5 * 30**0.5  # A Poisson process would have twice this.


def test_the_hazard_of_a_renewal_process_is_found():
    model = sg.SGPHP(baseline="constant", support=3.0, feedback=["last"])
    sg.fit(model, processes.renewal(60, sigma=0.6), progress=False)
    test, gaps = (
        processes.renewal(40, sigma=0.6, seed=1).scored_from("first"),
        stats.lognorm(0.6, scale=np.exp(-0.18)),
    )
    truth = sum(gaps.logpdf(np.diff(t)).sum() + gaps.logsf(100 - t[-1]) for t in test.to_arrays())
    assert truth - model.log_likelihood(test).sum() < 0.01 * test.num_events


def test_an_inhibitory_link_is_found_with_its_sign():
    data = processes.inhibited(30)
    model = sg.SGPHP(baseline="constant", support=2.0, num_types=3, feedback=True)
    sg.fit(model, data, progress=False, tolerance=0.1)
    lags = np.array([0.2, 0.6, 1.5])
    factor, low, high = analysis.response(model, data, lags)
    assert (high[1, 0] < 1).all()
    np.testing.assert_allclose(factor[1, 0], np.exp(-np.exp(-lags)), atol=0.13)
    others = torch.ones(3, 3, dtype=torch.bool).index_put(
        (torch.tensor(1), torch.tensor(0)), torch.tensor(False)
    )
    assert (factor[others] - 1).abs().max() < 0.15
    assert ((low[others] < 1) & (high[others] > 1)).double().mean() > 0.7


def turns(sequences, seed):
    """Two types take turns. A gap grows with the one before it after type 0, and else shrinks."""
    noise = np.random.default_rng(seed).normal(size=(sequences, 40))
    logs = np.zeros_like(noise)
    for n in range(1, 40):
        logs[:, n] = (0.7 if n % 2 else -0.7) * logs[:, n - 1] + 0.5 * noise[:, n]
    times = np.exp(logs).cumsum(1)
    data = sg.EventSequences.from_arrays(
        list(times), types=[np.arange(40) % 2] * sequences, end=times[:, -1]
    )
    return data.scored_from("first"), (stats.norm.logpdf(noise) - np.log(0.5) - logs)[:, 1:].sum()


def test_a_gap_that_depends_on_the_last_gap_and_the_last_type_is_found():
    model = sg.SGPHP(baseline="constant", support=1.0, num_types=2, feedback=["last"])
    sg.fit(model, turns(60, 0)[0], progress=False, tolerance=0.1)
    test, truth = turns(20, 1)
    assert truth - model.log_likelihood(test).sum() < 0.05 * test.num_scored


def test_a_few_short_gaps_after_a_rare_type_do_not_ruin_an_ordinary_one():
    def with_rare_type(sequences, gap, count):
        """Two types take turns, and `count` sequences have a third once, with `gap` after it."""
        gaps = np.random.default_rng(0).gamma(4.0, 0.25, (sequences, 30))
        types = np.tile(np.arange(30) % 2, (sequences, 1))
        gaps[:count, 11], types[:count, 10] = gap, 2
        return sg.EventSequences.from_arrays(list(gaps.cumsum(1)), types=list(types), end=45.0)

    model = sg.SGPHP(baseline="constant", support=0.001, num_types=3, feedback=["last"])
    sg.fit(model, with_rare_type(30, 0.002, 3), progress=False)
    usual, rare = (model.log_likelihood(with_rare_type(1, 1.0, count)) for count in (0, 1))
    assert usual - rare < 20


def test_each_type_has_the_prior_that_the_other_types_leave_it():
    random, role = np.random.default_rng(0), np.array([0, 0, 1])
    amplitudes, shift = random.uniform(0.2, 2, (4, 2)), random.normal(size=(3, 3))
    roots = random.normal(size=(3, 3, 3))
    information = roots @ roots.transpose(0, 2, 1)
    found = Hierarchy(*map(torch.tensor, (amplitudes[None], role, shift, information))).prior()
    own, shared = np.split(amplitudes[:, role] ** 2, [3])
    joint = np.diag(own.ravel()) + np.kron(np.ones((3, 3)), np.diag(shared[0]))
    for k in range(3):
        others, block = (np.arange(3) != k)[:, None], slice(3 * k, 3 * k + 3)
        seen = linalg.block_diag(*information * others[..., None])
        covariance = np.linalg.inv(np.linalg.inv(joint) + seen)
        np.testing.assert_allclose(found.mean[k], (covariance @ (shift * others).ravel())[block])
        np.testing.assert_allclose(found.root[k] @ found.root[k].T, covariance[block, block])


def test_one_more_event_is_remembered_as_if_it_had_been_in_the_data():
    memory, types = Memory(torch.tensor([0.5, 1.0]).double()), np.arange(20) % 3 // 2

    def past(times, kinds):
        data = sg.EventSequences.from_arrays([times], types=[kinds], end=30.0)
        found = memory.openings(data, data.types, None).pick(torch.tensor([-1]))
        return memory.later(found, 30 - found.age)

    for count, lag in ((20, 0.5), (20, 14.5), (20, 28.5), (3, 29.5)):
        times, at = np.arange(1.0, count + 1), min(int(30 - lag), count)
        expected = past(np.insert(times, at, 30 - lag), np.insert(types[:count], at, 1))
        found = memory.with_event(past(times, types[:count]), torch.tensor([1]), lag=lag)
        torch.testing.assert_close(found, expected)


def test_needless_feedback_stays_level_and_keeps_an_interval():
    case, plain = analysis.CASES[2], sg.SGPHP(100.0, 6.0)
    model = sg.SGPHP(100.0, 6.0, feedback=True)
    for each in (plain, model):
        sg.fit(each, case.simulate(40, seed=4), progress=False)
    test = case.simulate(20, seed=5)
    assert (plain.log_likelihood(test) - model.log_likelihood(test)).sum() < 1e-3 * test.num_events
    assert abs(model.branching_ratio() - plain.branching_ratio()) < 0.08
    for effect in model.effects.values():
        assert ((effect.values - 1).square() @ effect.usage).sqrt() < 0.08
        low, high = effect.interval(effect.grid)
        assert (high - low).max() > 0.01


def test_a_night_that_excites_less_is_found():
    random, sequences = np.random.default_rng(0), []
    for _ in range(80):
        times = young = random.uniform(0, 24, random.poisson(48))
        while len(young):
            young = np.repeat(young, random.poisson(0.6, len(young)))
            young = young + random.exponential(0.05, len(young))
            young = young[(random.uniform(size=len(young)) < young / 24) & (young < 24)]
            times = np.r_[times, young]
        sequences.append(np.sort(times))
    data = sg.EventSequences.from_arrays(sequences, end=24.0)
    model = sg.SGPHP(24.0, 0.4, feedback=["clock"])
    sg.fit(model, data, progress=False)
    assert model.effects.keys() == ["fine_clock", "trigger_clock"]
    night, day = model.effects["trigger_clock"]([6.0, 18.0])
    assert float(day / night) == pytest.approx(3, rel=0.3)
    # The ratio still counts an event's children.
    share = 1 - model.background_probability(data).mean().item()
    assert model.branching_ratio().item() == pytest.approx(share, abs=0.01)
    torch.testing.assert_close(
        analysis.causes(model, data).background_probability, model.background_probability(data)
    )


def test_neither_the_time_unit_nor_the_memory_budget_changes_the_fit():
    data, scores = processes.renewal(20, end=40.0), []
    for unit, options in ((1.0, {}), (3600.0, {"memory_budget": 2e6})):
        scaled = sg.EventSequences.from_arrays([t * unit for t in data.to_arrays()], end=40 * unit)
        model = sg.SGPHP(40 * unit, 3 * unit, feedback=True)
        sg.fit(model, scaled, progress=False, max_passes=3, **options)
        scores.append(model.log_likelihood(scaled).sum().item() / data.num_events + np.log(unit))
    assert scores[0] == pytest.approx(scores[1], abs=2e-4)


@pytest.mark.parametrize(
    "times", [[[1.0, 2.0, 2.0, 5.0], []], [[3.0]], [list(range(1, 40))]], ids=len
)
def test_tiny_tied_and_regular_data_give_finite_answers(times):
    data, model = sg.EventSequences.from_arrays(times, end=40.0), sg.SGPHP(40.0, 3.0, feedback=True)
    sg.fit(model, data, progress=False)
    assert model.log_likelihood(data).isfinite().all()
    assert torch.stack(model.branching_ratio_interval()).isfinite().all()
    assert sg.forecast(model, data.between(high=20.0), 5.0, samples=5).mean.isfinite().all()


def test_a_failed_fit_keeps_the_earlier_feedback():
    model, data = copy.deepcopy(bent("window")), processes.renewal(2, end=30.0)
    before = model.log_likelihood(data)
    with pytest.raises(ValueError, match="outside window"):
        sg.fit(model, processes.renewal(2, end=50.0))
    assert torch.equal(model.log_likelihood(data), before)


def test_no_tensor_is_made_on_the_default_device_and_float32_will_do():
    data, model = events(2), sg.SGPHP(**KINDS["everything"], feedback=["last", "clock"]).float()
    with torch.device("meta"):
        sg.fit(model, data, progress=False, max_passes=1)
        results = [
            model.log_likelihood(data),
            sg.forecast(model, data.between(high=9.0), 1.0, samples=2).mean,
            *analysis.response(model, data, [1.0]),
        ]
    assert all(result.device.type == "cpu" and result.isfinite().all() for result in results)


def test_every_curve_is_drawn_with_its_band():
    from matplotlib.figure import Figure

    model = bent("window")
    figure = plot_feedback(model, Figure())
    assert [ax.get_title() for ax in figure.axes] == model.feedback.keys()
    ax = plot_effect(bent("everything"), "since_last_by_type", Figure().subplots())
    assert len(ax.collections) == 3 * 3 + 1  # The last shows where the data lies.


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"inference": "gibbs"}, "feedback with inference"),
        ({"preset": "paper"}, "feedback with preset"),
        ({"num_types": 25}, "over 24 types"),
        ({"feedback": ["lost"]}, "feedback must be one of 'last'.*got 'lost'"),
        ({"marks": ["since_last"]}, "names a curve of the feedback"),
    ],
)
def test_what_cannot_work_is_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        sg.SGPHP(10.0, 1.0, **{"feedback": True} | arguments)
