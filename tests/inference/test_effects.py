"""Effects are recovered, and work with every other option."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_sgphp as sg
from tests import known_effects
from tests.known_effects import middle, simulate, with_mean_one
from tests.support import FEW, fitted

BOTH = {"covariates": ["x"], "marks": ["m"], "support": 4.0}


@pytest.fixture(scope="module")
def data():
    return simulate(12, covariates={"x": "categorical"}, marks={"m": "monotone"})[0]


@pytest.fixture(scope="module")
def model(data):
    return fitted(data, **BOTH)[0]


def distance(first, second):
    pairs = zip(first.curves, second.curves, strict=True)
    return max(float((a.values - b.values).abs().max() / b.values.max()) for a, b in pairs)


@pytest.mark.parametrize(
    ("kind", "shapes"),
    [
        ("covariates", ["monotone", "u_shaped", "categorical", "useless"]),
        ("marks", ["magnitude", "useless"]),
        ("marks", ["u_shaped", "categorical"]),
    ],
    ids=str,
)
def test_known_effects_are_recovered(kind, shapes):
    data, values = simulate(150, **{kind: dict(zip(shapes, shapes, strict=True))}, seed=2)
    model, report = fitted(data, {"tolerance": 0.1}, support=4.0, **FEW, **{kind: shapes})
    assert report.converged and np.diff(report.objective).min() >= 0
    assert float(model.branching_ratio()) == pytest.approx(0.5, abs=0.04)
    for shape in shapes:
        x, effect = middle(values[shape]), model.effects[shape]
        truth = with_mean_one(shape, values[shape])(x)
        np.testing.assert_allclose(effect(x), truth, rtol=0.05 if shape == "useless" else 0.15)
        assert float(effect(values[shape]).mean()) == pytest.approx(1)
        low, high = (end.numpy() for end in effect.interval(x, level=0.99))
        assert ((low < truth) & (truth < high)).mean() > 0.7 and (high / low).max() < 2


def test_a_slow_covariate_no_longer_passes_for_excitation():
    data, _ = simulate(100, covariates={"x": "monotone"}, step=20.0, ratio=0.2, seed=3)
    assert fitted(data, support=4.0)[0].branching_ratio() > 0.4
    ratio = fitted(data, support=4.0, covariates=["x"])[0].branching_ratio()
    assert float(ratio) == pytest.approx(0.2, abs=0.05)


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ({"inference": "em"}, {}),
        ({"levels": True}, {"minibatch": 4}),
        ({"window": None, "period": 32 * np.pi}, {}),
        ({"lag_scale": "log"}, {"precision": "float32"}),
        ({"inference": "gibbs"}, {"warmup": 2, "draws": 8, "chains": 2}),
        ({}, {"accelerate": False, "max_passes": 40}),
    ],
    ids=str,
)
def test_other_options_find_the_same_effects(data, model, arguments, options):
    other, report = fitted(data, {"tolerance": 0.05} | options, **BOTH | arguments)
    assert np.diff(report.objective).min() >= 0
    for name, x in (("x", known_effects.LABELS), ("m", [-1.0, 0.0, 1.5])):
        low, high = other.effects[name].interval(x)
        torch.testing.assert_close(
            other.effects[name](x), model.effects[name](x), rtol=0.12, atol=0
        )
        assert (low < other.effects[name](x)).all() and (other.effects[name](x) < high).all()


def test_each_type_has_its_own_effects():
    parts = [simulate(40, marks={"m": s}, seed=i)[0] for i, s in enumerate(["monotone", "useless"])]
    times = [[a.times, b.times] for a, b in zip(*parts, strict=True)]
    marks = [[a.marks["m"], b.marks["m"]] for a, b in zip(*parts, strict=True)]
    data = sg.EventSequences.from_arrays(times, end=100.0, marks={"m": marks})
    model = fitted(data, support=4.0, num_types=2, marks=["m"], **FEW)[0]
    low, high = model.effects["m"]([-1.0, 1.0]).T
    np.testing.assert_allclose(high / low, [np.e, 1], rtol=0.2)
    weight = model.effects["m"](data.marks["m"])
    means = torch.stack([weight[:, data.types == source].mean(1) for source in (0, 1)], 1)
    torch.testing.assert_close(
        model.branching_matrix(), model.trigger.integral(4.0) * means, rtol=1e-4, atol=0
    )
    low, high = model.branching_matrix_interval(0.99)
    assert (low.diagonal() < 0.5).all() and (high.diagonal() > 0.5).all()


@pytest.mark.parametrize("levels", [False, True])
def test_streaming_gives_the_whole_data_answer(data, levels):
    part = data[:4].scored_from(40.0)
    streamed, whole = (
        fitted(part, {"max_passes": 3, "memory_budget": budget}, **BOTH, levels=levels)[0]
        for budget in (1e6, None)
    )
    assert distance(streamed, whole) < 1e-5


def test_a_batch_of_models_has_effects_of_its_own(data):
    batch = fitted(data[:3], **BOTH, batch_shape=(3,))[0]
    assert batch.effects["m"]([0.0, 1.0]).shape == (3, 2)
    assert batch.effects["m"](1.0).unique().numel() == 3
    average = batch.average()
    torch.testing.assert_close(average.effects["x"]("b"), batch.effects["x"]("b").mean())
    assert average.log_likelihood(data).isfinite().all()
    assert average.branching_ratio_interval()[0] < average.branching_ratio()


@settings(max_examples=3)
@given(scale=st.floats(1e-6, 1e6), shift=st.floats(-10, 10), sign=st.sampled_from([1, -1]))
def test_a_marks_unit_changes_nothing(data, model, scale, shift, sign):
    other = copy.copy(data)
    other.marks = {"m": sign * scale * (data.marks["m"] + shift)}
    found = fitted(other, **BOTH)[0].log_likelihood(other)
    torch.testing.assert_close(found, model.log_likelihood(data), rtol=0, atol=0.02)


def test_a_mark_keeps_its_trend_past_those_seen(data, model):
    effect, top = model.effects["m"], float(data.marks["m"].max())
    edge, beyond, far, absurd = effect([top, top + 2, top + 1e3, 1e300])
    assert float(beyond / edge) == pytest.approx(np.e, rel=0.3) and far == absurd
    widths = torch.div(*effect.interval([top, top + 2])[::-1])
    assert widths[1] > widths[0]


@settings(max_examples=6)
@given(
    marks=st.lists(st.sampled_from([0.0, 1.0, -3.5, 1e9, 1e-9]), min_size=1, max_size=12),
    cut=st.sampled_from([0.0, 1.0]),
)
def test_any_few_marks_give_a_finite_fit(marks, cut):
    times = 1 + 0.7 * np.arange(len(marks))
    data = sg.EventSequences.from_arrays(times, end=100.0, marks={"m": marks}).scored_from(cut)
    model, report = fitted(data, marks="m")
    assert report.converged and np.diff(report.objective).min() >= 0
    ends = [*model.effects["m"].interval(marks), *model.branching_ratio_interval()]
    assert all(end.isfinite().all() for end in (*ends, model.log_likelihood(data)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_saved_model_keeps_its_effects(data, model, tmp_path, dtype):
    model = copy.deepcopy(model).to(dtype)
    model.save(tmp_path / "model.pt")
    loaded = sg.load(tmp_path / "model.pt")
    assert list(loaded.effects) == ["x", "m"]
    for read in (
        lambda m: m.log_likelihood(data),
        lambda m: torch.stack(m.effects["x"].interval(["d", "a"])),
        lambda m: torch.stack(m.branching_ratio_interval()),
    ):
        assert torch.equal(read(loaded), read(model))


def test_a_refused_fit_leaves_the_effects(data, model):
    again = copy.deepcopy(model)
    other = simulate(1, covariates={"x": "monotone"}, marks={"m": "categorical"})[0]
    with pytest.raises(ValueError, match="max_pairs"):
        sg.fit(again, other, max_pairs=1)
    assert torch.equal(again.log_likelihood(data), model.log_likelihood(data))


def test_bad_input_names_its_cause(data, model):
    plain, swapped = simulate(1)[0], simulate(1, covariates={"x": "monotone"})[0]
    for call, message in [
        (lambda: fitted(plain, marks=["size"]), "no mark 'size'"),
        (lambda: fitted(data, covariates=["rain"]), "no covariate 'rain'.*x"),
        (lambda: fitted(plain, covariates=["weekday"]), "needs events with dates"),
        (lambda: model.log_likelihood(swapped), "x must be categories"),
        (lambda: model.effects["x"]("e"), "x must be one of 'a', 'b'.*got 'e'"),
        (lambda: model.effects["m"]([np.nan]), "finite numbers"),
        (lambda: sg.SGPHP(1.0, 1.0, marks=["m"]).effects["m"](0.0), "not fitted"),
        (lambda: sg.SGPHP(1.0, marks=["m"], covariates=["m"]), "'m' twice"),
        (lambda: sg.SGPHP(1.0, marks=[3]), "marks must be a list of names"),
        (lambda: sg.SGPHP(1.0, marks=["m"], preset="paper"), "which has no marks"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(KeyError, match="no effect of 'y'"):
        model.effects["y"]


@pytest.mark.parametrize("levels", [False, True])
@pytest.mark.parametrize("cut", [0.0, 37.5, 99.0])
def test_history_and_the_rest_add_up_to_the_whole(data, model, levels, cut):
    model = copy.deepcopy(model)
    model.levels = sg.SGPHP(1.0, levels=levels).levels
    before = model.log_likelihood(data.between(high=cut)) if cut else 0
    rest = model.log_likelihood(data.scored_from(cut))
    torch.testing.assert_close(before + rest, model.log_likelihood(data))


def test_history_excites_but_is_not_fitted():
    """A burst that the model cannot explain lies before the cut, out of reach of what follows."""
    times = [t[(t < 20) | (t > 24)] for t in simulate(10)[0].to_arrays()]
    data = sg.EventSequences.from_arrays(times, end=100.0)
    burst = [np.concatenate([np.linspace(1, 2, 50), t]) for t in times]
    burst = sg.EventSequences.from_arrays(burst, end=100.0)
    first, second, cold = (
        fitted(part, support=4.0)[1].objective[-1]
        for part in (data.scored_from(30.0), burst.scored_from(30.0), data.between(low=30.0))
    )
    assert first == pytest.approx(second, abs=1e-6) and first > cold
