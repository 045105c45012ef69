"""Covariates, marks and `scored_from`, against sums over pairs and closed forms."""

import copy
import dataclasses
import functools
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import torch_sgphp as sg
from tests import known_effects
from torch_sgphp.analysis import (
    CASES,
    causes,
    compensator,
    event_scores,
    intensity,
    plots,
    type_probability,
)

pytestmark = pytest.mark.filterwarnings("ignore:the trigger is still high")

STEP, END, SUPPORT = 5.0, known_effects.WINDOW, known_effects.SUPPORT
COVARIATES, MARKS = (
    {"heat": "monotone", "sky": "categorical"},
    {"size": "magnitude", "kind": "categorical"},
)
VARIANTS = {
    "plain": {"window": END},
    "typed levels": {"period": 30.0, "num_types": 2, "levels": True},
    "typed batch": {"window": END, "num_types": 2, "batch_shape": (3,)},
}


@functools.cache
def fitted(name):
    """A model, three sequences, and the (3, steps) values of each covariate."""
    model = sg.SGPHP(support=SUPPORT, covariates=[*COVARIATES], marks=[*MARKS], **VARIANTS[name])
    data, values = known_effects.simulate(3, covariates=COVARIATES, marks=MARKS)
    if model.num_types:  # The types differ in their marks, and so in all their curves.
        data = dataclasses.replace(data, types=(data.marks["size"] > 3.3).long())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sg.fit(model, data, progress=False, max_passes=12)
    shrink = min(1.0, 0.6 / float(model.branching_ratio().max()))  # So rough a fit may explode.
    model.trigger.values.mul_(shrink)
    model.trigger.loadings.mul_(shrink)
    if model.levels is not None:
        model.levels.concentration.fill_(3.0)
    return model, data, {name: values[name].reshape(3, -1) for name in COVARIATES}


@pytest.fixture(params=VARIANTS)
def each(request):
    return fitted(request.param)


def plain_parts(model, data, values, s, times):
    """(K, n) the background and (K, n, N) each parent's share, from the model's own curves."""
    count, one = model.num_types or 1, data[s]

    def own(curves, *shape):
        return curves.reshape(-1, count, *shape)[s if model.batch_shape else 0].numpy()

    mu = own(model.baseline(times), len(times))
    for name in COVARIATES:
        mu = mu * own(model.effects[name](values[name][s, (times // STEP).astype(int)]), len(times))
    lags = times[:, None] - one.times.numpy()
    source = one.types.numpy() if model.num_types else np.zeros(one.num_events, dtype=int)
    phi = own(model.trigger(lags), count, *lags.shape)
    phi = np.take_along_axis(phi, source[None, None, None], 1)[:, 0] * (lags > 0)
    for name in MARKS:
        phi = phi * own(model.effects[name](one.marks[name]), one.num_events)[:, None]
    return mu, phi


def with_table(data, times, **columns):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return data.with_covariates({"time": times} | columns, time="time")


@pytest.mark.parametrize("name", ["plain", "typed batch"])
def test_intensity_and_causes_are_the_sums_over_pairs(name):
    model, data, values = fitted(name)
    times, own = np.array([0.0, 3.3, 5.0, 45.0, 71.2, 99.9]), data.sequence_index == 2
    mu, phi = plain_parts(model, data, values, 2, times)
    cut = data.scored_from(50.0)
    assert intensity(model, cut, times)[2].reshape(mu.shape) == pytest.approx(mu + phi.sum(-1))
    assert intensity(model, cut, [45.0])[2].view(-1) == pytest.approx((mu + phi.sum(-1))[:, 3])
    mu, phi = plain_parts(model, data, values, 2, data.times[own].numpy())
    rates, why = mu + phi.sum(-1), causes(model, cut)
    pick = (data.types[own].numpy() if model.num_types else 0, np.arange(mu.shape[1]))
    assert why.background_probability[own] == pytest.approx((mu / rates)[pick])
    assert why.parent_probability[own] == pytest.approx((phi.max(-1) / rates)[pick])
    if model.num_types:
        assert type_probability(model, cut)[own] == pytest.approx((rates / rates.sum(0)).T)


def test_the_compensator_is_the_integral_of_the_intensity(each):
    model, data, _ = each
    data = data.between(high=12.0).scored_from(7.0)
    edges = np.unique(
        np.r_[np.linspace(0, 12, 1201), data.times, (data.times + SUPPORT).clamp(max=12)]
    )
    pieces = intensity(model, data, (edges[1:] + edges[:-1]) / 2) * torch.tensor(np.diff(edges))
    found = compensator(model, data, edges[1::100])
    assert found.numpy() == pytest.approx(pieces.cumsum(-1)[..., ::100].numpy(), rel=1e-4)


@pytest.mark.parametrize("name", VARIANTS)
@settings(max_examples=6, deadline=None, derandomize=True)
@given(cut=st.none() | st.just("first") | st.lists(st.floats(-5, END), min_size=3, max_size=3))
def test_event_scores_add_up_wherever_the_cut_is(name, cut):
    model, data, _ = fitted(name)
    part = data.scored_from(cut)
    logs, spent, tail = event_scores(model, part)
    assert not logs[~part.scored].any() and not spent[~part.scored].any()
    total = (-tail).index_add(0, part.sequence_index, logs - spent)
    assert total.numpy() == pytest.approx(model.log_likelihood(part).numpy(), abs=1e-4)


def test_only_the_scored_part_is_tested(each):
    model, data, _ = each
    part = data.scored_from(62.0)
    fit, ends = sg.goodness_of_fit(model, part), compensator(model, data, [62.0, END])
    assert fit.events == len(fit.residuals) == part.num_scored
    assert fit.expected_events == pytest.approx(float(ends.diff().sum()))
    for kind, test in enumerate(fit.by_type.values()):
        assert test.events == (part.types[part.scored] == kind).sum()
        assert test.expected_events == pytest.approx(float(ends[:, kind].diff().sum()))


def test_a_case_scores_the_later_part_given_the_earlier():
    case = CASES[2]
    data = case.simulate(2)
    later = case.log_likelihood(data) - case.log_likelihood(data.between(high=40.0))
    assert case.log_likelihood(data.scored_from(40.0)) == pytest.approx(later)
    logs, spent, tail = event_scores(case.process, data.scored_from(40.0))
    assert (logs - spent).sum() - tail.sum() == pytest.approx(float(later.sum()), abs=1e-2)


def test_covariates_need_only_be_known_where_they_are_used():
    model, data, _ = fitted("plain")
    steps = data.covariates["heat"]
    early = steps.times - steps.shift[0] < 50
    holed = data.covariates | {"heat": steps._replace(values=steps.values.where(~early, np.nan))}
    whole, part = (
        data.scored_from(50.0),
        dataclasses.replace(data, covariates=holed).scored_from(50.0),
    )
    assert event_scores(model, part).tail == pytest.approx(event_scores(model, whole).tail)
    assert sg.goodness_of_fit(model, part).events == whole.num_scored
    assert intensity(model, part, [50.0, END]) == pytest.approx(
        intensity(model, whole, [50.0, END])
    )
    sg.forecast(model, part.between(high=60.0), 5.0, samples=5)
    with pytest.raises(ValueError, match="heat has no value at time 0"):
        compensator(model, part, [60.0])
    with pytest.raises(ValueError, match="heat has no value at time 20"):
        sg.forecast(model, part.between(high=20.0), 50.0, samples=5)


def test_simulations_pass_their_own_test(each):
    model, data, _ = each
    like = data.scored_from(50.0)
    if model.batch_shape:
        runs = [sg.simulate(model, like=like, seed=seed) for seed in range(12)]
    else:
        runs = [sg.simulate(model, like=like[[0, 1, 2] * 12])]
    assert all(run.cut is None and run.mark_categories == data.mark_categories for run in runs)
    fits = [sg.goodness_of_fit(model, run) for run in runs]
    assert min(test.p_value for fit in fits for test in (fit, *fit.by_type.values())) > 0.001
    events = sum(fit.events for fit in fits)
    assert abs(events - sum(fit.expected_events for fit in fits)) < 3.5 * events**0.5


def test_marks_are_drawn_jointly_and_by_type():
    model, data, _ = fitted("typed levels")
    found = sg.simulate(model, like=data[[0, 1, 2] * 10])

    def rows(events):
        columns = [events.types, *(events.marks[name] for name in MARKS)]
        return set(zip(*(column.tolist() for column in columns), strict=True))

    assert rows(found) <= rows(data) and len(rows(found)) > 0.98 * len(rows(data))
    for kind in range(2):
        mean = float(data.marks["size"][data.types == kind].mean())
        assert found.marks["size"][found.types == kind].mean() == pytest.approx(mean, abs=0.03)


def test_forecast_means_solve_the_renewal_equation():
    """m(t) = mu s + the history's excitation + E k * (phi * m)(t), on a fine grid."""
    model, data, values = fitted("plain")
    early = data[0].between(high=85.0)
    now = float(early.times[early.marks["size"].argmax()]) + 0.01
    history, width = data[0].between(high=now).scored_from(now / 2), 0.01
    times = now + width * (np.arange(1200) + 0.5)
    mu, phi = plain_parts(model, history, values, 0, times)
    weight = np.prod([model.effects[name](data.marks[name]).numpy() for name in MARKS], 0).mean()
    kernel, rate = (
        weight * width * model.trigger(width * np.arange(1200)).numpy(),
        (mu + phi.sum(-1))[0],
    )
    for i in range(len(rate)):
        rate[i] = (rate[i] + rate[:i] @ kernel[i:0:-1]) / (1 - kernel[0] / 2)
    found = sg.forecast(model, history, 12.0, samples=6000, uncertainty=False)
    counts = found.counts_until([1.0, 12.0])[:, 0].double()
    error = counts.mean(0).numpy() - width * rate.cumsum()[[99, -1]]
    assert (np.abs(error) < 3.5 * counts.std(0).numpy() / 6000**0.5).all()
    assert found.assumptions == () and found.futures.num_scored == found.futures.num_events


def test_forecasts_draw_the_effects(each):
    model, data, _ = each
    history, sure = data.between(high=50.0), copy.deepcopy(model)
    for curve in sure.curves:
        curve.loadings.mul_(1e-9)
    unsure = copy.deepcopy(sure)
    unsure.effects["heat"].loadings.normal_(generator=torch.Generator().manual_seed(0))
    unsure.effects["heat"].loadings.mul_(unsure.effects["heat"].values[..., None] * 0.15)
    narrow, wide = (
        sg.forecast(m, history, 5.0, samples=300, max_events=500) for m in (sure, unsure)
    )
    assert wide.counts.double().var(0).sum() > 1.3 * narrow.counts.double().var(0).sum()
    assert model.log_likelihood(wide.futures[:3]).isfinite().all()


def test_a_table_that_has_ended_is_held_and_said():
    model, data, _ = fitted("plain")
    history = data[0].between(high=20.0)
    short, long = (
        with_table(history, STEP * np.arange(n), heat=[0.0] * 4 + [1.5] * (n - 4), sky=["c"] * n)
        for n in (5, 9)
    )
    with pytest.warns(UserWarning, match="is held") as caught:
        held = sg.forecast(model, short, 20.0, samples=200, uncertainty=False)
    assert held.assumptions == tuple(str(warning.message) for warning in caught)
    assert "heat ends at time 25 of sequence 0, so its last value, 1.5," in held.assumptions[0]
    assert "'c'" in held.assumptions[1]
    given = sg.forecast(model, long, 20.0, samples=200, uncertainty=False)
    assert given.assumptions == () == sg.forecast(model, short, 5.0, samples=2).assumptions
    assert held.mean == pytest.approx(given.mean, rel=0.1)
    scored = dataclasses.replace(held.futures[0], covariates=long.covariates)
    assert model.log_likelihood(held.futures[0]) == pytest.approx(model.log_likelihood(scored))


def test_with_no_covariates_their_effect_is_one():
    model, data, _ = fitted("plain")
    with pytest.warns(
        UserWarning, match="has no values without like=, so its effect is taken as 1"
    ):
        found = sg.simulate(model, sequences=60)
    expected = model.baseline.integral(END) / (1 - model.branching_ratio())
    assert found.num_events / 60 == pytest.approx(float(expected), rel=0.06)
    with pytest.warns(UserWarning, match="without a history"):
        assert len(sg.forecast(model, None, 5.0, samples=5).assumptions) == 2
    with pytest.raises(ValueError, match="no covariate 'heat'"):
        sg.simulate(model, like=dataclasses.replace(data, covariates={}))


def test_explosiveness_is_the_mean_over_marks():
    model, data, _ = copy.deepcopy(fitted("plain"))
    model.effects["size"].values.mul_(1.5 / model.branching_ratio())
    with pytest.warns(UserWarning, match=r"explosive .* up to 1\.5\)"):
        found = sg.simulate(model, like=data, max_events=300)
    assert found.lengths.tolist() == [300] * 3 and len(found.marks["size"]) == 900


def test_the_plot_shows_the_effect_and_its_band(each):
    model = each[0]
    pooled = model.average() if model.batch_shape else model
    for name in ("size", "sky"):
        ax, effect = Figure().subplots(), pooled.effects[name]
        assert plots.plot_effect(model, name, ax, level=0.8) is ax
        x, y = ax.lines[0].get_data()
        x = effect.categories or x
        assert y == pytest.approx(effect(x).reshape(-1, len(x))[0].numpy())
        top = max(path.vertices[:, 1].max() for path in ax.collections[0].get_paths())
        assert top == pytest.approx(effect.interval(x, 0.8)[1].reshape(-1, len(x))[0].max())
    assert [label.get_text() for label in ax.get_xticklabels()] == list("abcd")


def test_the_plot_takes_a_truth_and_keeps_names_as_text():
    model = copy.deepcopy(fitted("plain")[0])
    model.effects["sky"].name = name = r"$\oops{$"
    for truth in (known_effects.by_label(1, 2, 3, 4), {"d": 4, "c": 3, "b": 2, "a": 1}):
        ax = plots.plot_effect(model, name, Figure().subplots(), truth=truth)
        assert ax.lines[1].get_ydata().tolist() == [1, 2, 3, 4]
    ax.figure.draw_without_rendering()
    with pytest.raises(ValueError, match=r"one of the model's effects .*heat.* got 'rain'"):
        plots.plot_effect(model, "rain")
