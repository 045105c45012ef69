import copy
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_sgphp as sg
from tests.support import FEW, distance, fitted, network, run_of
from torch_sgphp.analysis.cases import CASES
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.run import Run
from torch_sgphp.inference.variational import surrogate

both = pytest.mark.parametrize("inference", ["mean_field", "em"])


@pytest.fixture(scope="module")
def data():
    return CASES[2].simulate(8, seed=0)


@both
@pytest.mark.parametrize(("number", "gap"), [(1, 0.12), (2, 0.30)])
def test_the_papers_cases_are_recovered(number, gap, inference):
    case = CASES[number]
    model, report = fitted(case.simulate(100, seed=0), inference=inference)
    error, test = case.est_err(model), case.simulate(500, seed=1)
    assert report.converged and report.passes <= 150
    assert error.mu <= 0.01 and error.phi <= 0.0004
    assert (case.log_likelihood(test) - model.log_likelihood(test)).mean() <= gap


@pytest.mark.parametrize("number", [1, 2])
def test_a_default_fit_ends_near_its_optimum(number):
    data = CASES[number].simulate(100, seed=2)
    strict = fitted(data, {"tolerance": 1e-7, "precision": "float64"})[1]
    assert fitted(data)[1].objective[-1] > strict.objective[-1] - 0.1


@pytest.mark.parametrize(
    ("inference", "accelerate", "extra"),
    [
        ("mean_field", True, {}),
        ("em", False, {}),
        ("mean_field", False, {"levels": True}),
        ("em", True, {"levels": True}),
        ("mean_field", False, {"num_types": 3, "lag_scale": "log"}),
        ("em", True, {"num_types": 3, "lag_scale": "log"}),
    ],
    ids=str,
)
def test_the_objective_never_falls(inference, accelerate, extra):
    """The plain updates have no safeguard, so they show that each is coordinate ascent."""
    options = {"accelerate": accelerate, "max_passes": 25}
    objective = fitted(network(2), options, inference=inference, **FEW | extra)[1].objective
    assert len(objective) > 5 and objective[-1] > objective[0]
    assert np.diff(objective).min() > -1e-8


@both
def test_a_batch_of_fits_equals_the_fits_one_by_one(data, inference):
    times = [*data.to_arrays()[:2], [], [12.0, 12.5]]
    data = sg.EventSequences.from_arrays(times, end=[100, 100, 40, 20])
    batch, report = fitted(data, inference=inference, batch_shape=(4,), **FEW)
    assert report.converged
    for index in (0, 1, 3):
        single = fitted(data[index], inference=inference, **FEW)[0]
        for name in ("baseline", "trigger"):
            ours, theirs = getattr(batch, name), getattr(single, name)
            torch.testing.assert_close(ours.values[index], theirs.values, rtol=1e-5, atol=1e-8)
            high = ours.interval([3.0])[1][index]
            torch.testing.assert_close(high, theirs.interval([3.0])[1], rtol=1e-4, atol=1e-8)
    assert batch.baseline.integral(40.0)[2] < 2


@pytest.mark.parametrize(
    "extra", [{}, {"inference": "em"}, {"lag_scale": "log", "levels": True}], ids=str
)
def test_the_answer_does_not_depend_on_the_time_unit(data, extra):
    data, extra = data[:4], FEW | extra
    model, report = fitted(data, **extra)
    for unit in (1e-6, 6e4):
        scaled = sg.EventSequences.from_arrays([t * unit for t in data.to_arrays()], end=100 * unit)
        other, other_report = fitted(scaled, window=100 * unit, support=6 * unit, **extra)
        assert distance(other, model) < 1e-5
        expected = report.objective[-1] - data.num_events * math.log(unit)
        assert other_report.objective[-1] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("extra", [{}, {"levels": True}, {"batch_shape": (3,)}], ids=str)
def test_streaming_in_small_batches_gives_the_full_batch_answer(data, extra):
    options = {"memory_budget": 300_000, "max_passes": 3}
    data = data[: extra.get("batch_shape", (6,))[0]]
    model = fitted(data, options, **extra)[0]
    run = run_of(model, data, **options)
    pieces = run.variational[0].passes.pieces
    assert len(pieces) * len(run.rounds) > 5 and not pieces[-1].keep
    assert distance(model, fitted(data, {"max_passes": 3}, **extra)[0]) < 1e-5


def test_neither_order_nor_batches_matter_when_the_curvature_is_sampled():
    data, exact = CASES[2].simulate(200, seed=4), {"precision": "float64", "max_passes": 5}
    model = fitted(data, exact)[0]
    assert distance(fitted(data[::-1], exact | {"memory_budget": 2.4e7})[0], model) < 1e-5


@both
def test_steps_on_the_quadratic_model_reach_the_same_answer_sooner(inference, monkeypatch):
    data = CASES[2].simulate(300, seed=5)
    model, report = fitted(data, inference=inference)
    monkeypatch.setattr(surrogate, "_LEAST_EVENTS", 0)
    modelled, shorter = fitted(data, inference=inference)
    assert shorter.converged and shorter.passes < report.passes
    assert np.diff(shorter.objective).min() >= 0 and distance(modelled, model) < 5e-3


@both
def test_float32_gives_float64s_answer(inference):
    data = CASES[2].simulate(50, seed=5)
    single, double = (
        fitted(data, {"precision": p}, inference=inference)[0] for p in ("float32", "float64")
    )
    assert distance(single, double) < 1e-3


@both
def test_default_fits_of_single_sequences_stay_finite(inference):
    data = CASES[2].simulate(8, seed=6)
    model, report = fitted(data, inference=inference, batch_shape=(8,))
    assert report.converged
    assert model.log_likelihood(data).isfinite().all()
    assert all(end.isfinite().all() for end in model.trigger.interval([0.0, 3.0]))


@settings(max_examples=8)
@given(
    st.lists(st.lists(st.floats(0, 100), max_size=12), min_size=1, max_size=3).filter(any),
    st.sampled_from([0.01, 6.0, 500.0]),
)
def test_any_small_data_gives_a_finite_fit(times, support):
    data = sg.EventSequences.from_arrays(times, end=100.0)
    model, report = fitted(data, support=support)
    assert report.converged and np.diff(report.objective).min() >= 0
    assert model.log_likelihood(data).isfinite().all()
    assert all(end.isfinite() for end in model.branching_ratio_interval())


def test_inducing_points_grow_to_resolve_a_fast_rhythm():
    def mu(t):
        return 1 + 0.7 * np.sin(0.7 * np.asarray(t))

    data = sg.simulate((mu, CASES[1].phi), sequences=60, window=100.0, support=6.0, seed=0)
    model, t = fitted(data)[0], np.linspace(0, 100, 400)
    assert model.baseline.num_inducing >= 28 and model.trigger.num_inducing <= 20
    assert np.mean((model.baseline(t).numpy() - mu(t)) ** 2) < 0.04


def test_what_is_fixed_by_hand_stays_fixed(data):
    model = fitted(
        data, baseline=sg.GP(lengthscale=30.0), trigger=sg.GP(variance=2, num_inducing=7)
    )[0]
    assert model.baseline.lengthscale.item() == pytest.approx(30)
    assert model.trigger.variance.item() == pytest.approx(2)
    assert model.trigger.num_inducing == 7
    assert model.trigger.lengthscale.item() != pytest.approx(1.2)


def test_a_fit_that_is_cut_short_says_so(data):
    with pytest.warns(UserWarning, match="did not converge in 3 passes"):
        report = sg.fit(sg.SGPHP(100.0, 6.0), data, max_passes=3)
    assert not report.converged and report.passes == len(report.objective) == 3


def test_a_support_that_cuts_the_trigger_off_draws_a_warning():
    data = CASES[1].simulate(30)
    assert any("still high" in note for note in fitted(data, support=1.5)[1].warnings)
    assert not fitted(data)[1].warnings


@both
def test_a_fit_goes_on_from_its_stored_state_to_the_same_answer(data, inference):
    whole, report = fitted(data, inference=inference, **FEW)
    for cut in (5, report.passes - 2):
        first = run_of(copy.deepcopy(whole), data)
        for _ in range(cut):
            first.step()
        second = Run(first.model, data, Options(), restored=first.state_dict()).finish()
        assert distance(second.model, whole) < 1e-9


@pytest.mark.parametrize("extra", [{}, {"levels": True, "inference": "em"}], ids=str)
def test_minibatches_give_the_whole_data_answer(data, extra):
    pieces = run_of(sg.SGPHP(100.0, 6.0, **extra), data, minibatch=2).variational[0].passes.pieces
    assert len(pieces) >= 4
    parts, whole = (fitted(data, {"max_passes": 5} | x, **extra)[0] for x in ({"minibatch": 2}, {}))
    assert distance(parts, whole) < 1e-5


def test_steps_fit_a_seeded_sample_of_the_sequences_and_say_so(data):
    options = {"minibatch": 2, "steps": 2, "max_passes": 3}
    (one, report), (same, _), (other, _) = (fitted(data, options | {"seed": s}) for s in (0, 0, 1))
    assert one.record["sequences"] == 4 and "a random 4 of the 8 sequences" in report.warnings[0]
    assert distance(one, same) == 0 and one.record["events"] != other.record["events"]


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ({}, {"chains": 2}),
        ({}, {"step_device": "cuda"}),
        ({}, {"steps": 2}),
        ({"batch_shape": (2,)}, {"steps": 1, "minibatch": 1}),
        ({"preset": "paper"}, {"accelerate": True}),
    ],
    ids=str,
)
def test_an_option_that_cannot_act_is_named_and_changes_nothing(data, arguments, options):
    arguments = FEW | arguments
    model, report = fitted(data[:2], options | {"max_passes": 2}, **arguments)
    assert report.warnings[0].startswith(f"{next(iter(options))}=")
    assert "has no effect" in report.warnings[0]
    assert distance(model, fitted(data[:2], {"max_passes": 2}, **arguments)[0]) < 1e-6


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ({"window": 50.0}, {}, "outside window=50"),
        ({"batch_shape": (3,)}, {}, "needs 3 sequences, got 8"),
        ({"num_types": 2}, {}, "needs data with types"),
        ({}, {"max_pairs": 1000}, "shorten the support"),
        ({}, {"memory_budget": 100}, "raise it to"),
        ({}, {"tolerance": 0}, "tolerance must be"),
        ({"spells": 1e-6}, {}, "spells=1e-06 cuts the time into"),
    ],
)
def test_what_cannot_be_fitted_is_refused(data, arguments, options, message):
    with pytest.raises(ValueError, match=message):
        fitted(data, options, **arguments)


def test_no_events_and_wrong_kinds_of_argument_are_refused(data):
    with pytest.raises(ValueError, match="no events"):
        fitted(sg.EventSequences.from_arrays([[], []], end=100.0))
    with pytest.raises(TypeError, match="from_arrays"):
        fitted([[1.0, 2.0]])
    with pytest.raises(TypeError, match="no option max_iter"):
        fitted(data, {"max_iter": 3})


@pytest.mark.parametrize("support", [6.0, "auto"])
def test_a_refused_fit_leaves_the_earlier_one(data, support):
    model = fitted(data[:2], {"max_passes": 2}, support=support, **FEW)[0]
    before = model.log_likelihood(data), model.branching_ratio_interval()
    with pytest.raises(ValueError, match="raise it to"):
        sg.fit(model, CASES[1].simulate(8), memory_budget=100)
    after = model.log_likelihood(data), model.branching_ratio_interval()
    torch.testing.assert_close(after, before, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ({"support": 300.0}, {}, "shorten the support"),
        ({"window": 1000.0}, {}, "no sequence goes past 100"),
        ({"inference": "em"}, {"max_passes": 4}, "the curves are mean field's"),
    ],
)
def test_what_the_fit_cannot_know_is_said(data, arguments, options, words):
    notes = " ".join(fitted(data[:2], options, **arguments)[1].warnings)
    assert words in notes and "longer support" not in notes
