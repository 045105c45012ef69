"""Partial pooling: against known days, against quadrature, and with the other options."""

import dataclasses
import math

import pytest
import torch

import torch_sgphp as sg
from tests import known_effects
from tests.known_days import DIFFERENCES, SUPPORT, WINDOW, Days
from tests.support import run_of
from torch_sgphp.analysis import CASES

pytestmark = pytest.mark.filterwarnings("ignore")


def fitted(data, window=WINDOW, support=SUPPORT, *, options=(), **settings):
    model = sg.SGPHP(window, support, batch_shape=(len(data),), pooling="partial", **settings)
    report = sg.fit(model, data, progress=False, **dict(options))
    assert report.converged
    assert report.objective == sorted(report.objective)
    return model


@pytest.fixture(scope="module")
def days():
    return Days(20, **DIFFERENCES["all four"], seed=7)


@pytest.fixture(scope="module")
def model(days):
    return fitted(days.simulate())


@pytest.fixture(scope="module")
def few():
    return Days(5, level=0.5, seed=3).simulate().between(high=torch.tensor([60, 40, 60, 1e-3, 20]))


def test_days_that_differ_are_fitted_better_than_by_pooling(days, model):
    sg.fit(pooled := sg.SGPHP(WINDOW, SUPPORT), days.simulate(), progress=False)
    for ours, theirs in zip(days.errors(model), days.errors(pooled), strict=True):
        assert ours < 0.6 * theirs
    fresh = days.simulate(1)
    assert days.nats_lost(model, fresh) < 0.8 * days.nats_lost(pooled, fresh)
    assert days.covered(model) >= 0.75
    assert float(model.spreads.level) == pytest.approx(float(days.mu.mean(1).log().std()), abs=0.1)
    assert float(model.spreads.ratio) == pytest.approx(float(days.ratio.log().std()), abs=0.1)


def test_like_days_beat_the_paper_and_keep_the_shared_uncertainty():
    data = CASES[2].simulate(20, seed=5)
    model = fitted(data)
    error = CASES[2].est_err(average := model.average())
    assert error.mu < 0.099
    assert error.phi < 0.0011
    assert max(model.spreads.level, model.spreads.ratio) < 0.15
    sg.fit(pooled := sg.SGPHP(WINDOW, SUPPORT), data, progress=False)
    ours, theirs = (torch.sub(*each.branching_ratio_interval()) for each in (average, pooled))
    assert 0.8 < ours / theirs < 1.4


def test_a_few_events_a_sequence_are_not_taken_for_differences():
    sparse = dataclasses.replace(CASES[2], mu=lambda t: CASES[2].mu(t) / 50)
    model = fitted(sparse.simulate(200, seed=3))
    assert model.branching_ratio().mean() == pytest.approx(float(sparse.branching_matrix), abs=0.1)


def test_each_sequences_level_and_ratio_match_their_posterior_by_quadrature():
    data = Days(8, level=0.4, ratio=0.3, seed=2).simulate()
    model = fitted(data, None, baseline="constant")
    run = run_of(model, data)
    run.finish()
    mu, phi = run.model.baseline(0.0), run.model.trigger
    u = torch.cartesian_prod(*[torch.linspace(-5, 5, 61, dtype=torch.float64)] * 2)
    level, ratio = (u * torch.stack([model.spreads.level, model.spreads.ratio])).exp().T
    for s, times in enumerate(map(torch.as_tensor, data.to_arrays())):
        lags = times[:, None] - times
        triggered = (phi(lags) * (lags > 0)).sum(1)
        joint = (level[:, None] * mu + ratio[:, None] * triggered).log().sum(1)
        joint -= level * mu * WINDOW + ratio * phi.integral(WINDOW - times).sum()
        weight = (joint - u.square().sum(1) / 2).softmax(0)
        for curve, exact in ((model.baseline, level * mu), (model.trigger, ratio * phi(0.0))):
            mean = weight @ exact
            spread = (weight @ (exact - mean).square()).sqrt()
            assert abs(curve(0.0)[s] - mean) < 0.2 * spread


def test_the_average_is_as_uncertain_as_the_mean_of_joint_draws(model):
    drawn, average = model.draw(1000), model.average()
    for draws, curve in zip(drawn, average.curves, strict=True):
        ours, theirs = curve.axis.total(curve.loadings.T).norm(), curve.axis.total(draws.mean(1))
        assert float(ours) == pytest.approx(float(theirs.std()), rel=0.1)


def test_it_is_an_ordinary_batch(days, model, tmp_path):
    data, t = days.simulate(), torch.linspace(0, WINDOW, 9)
    low, high = model.baseline.interval(t)
    assert ((low < model.baseline(t)) & (model.baseline(t) < high)).all()
    model.save(tmp_path / "model.pt")
    loaded = sg.load(tmp_path / "model.pt")
    torch.testing.assert_close(loaded.log_likelihood(data), model.log_likelihood(data))
    torch.testing.assert_close(loaded.draw(3), model.draw(3))
    assert torch.corrcoef(torch.stack([sg.simulate(model).lengths, data.lengths]))[0, 1] > 0.6
    assert sg.forecast(model, data.between(high=50.0), 5.0, samples=4).counts.shape == (4, 20)
    with pytest.raises(ValueError, match="model with pooling"):
        model.baseline.mean_field_interval(t)


def test_neither_the_unit_nor_the_memory_budget_matters(few):
    model = fitted(few)
    low, high = model.baseline.interval(10.0)
    assert few.lengths[3] == 0
    assert (high / model.baseline(10.0)).argmax() == 3
    assert (low < high).all()
    slow = sg.EventSequences.from_arrays([60 * t for t in few.to_arrays()], end=60 * few.end)
    with torch.inference_mode():
        other = fitted(slow, 60 * WINDOW, 60 * SUPPORT, options={"memory_budget": 3e5})
    for ours, theirs in zip(model.curves, other.curves, strict=True):
        torch.testing.assert_close(ours.values, theirs.values, rtol=5e-3, atol=1e-3)


@pytest.mark.parametrize(
    "settings", [{"period": 50.0, "inference": "em"}, {"baseline": "constant", "num_types": 2}]
)
def test_each_sequence_gets_its_own_count(few, settings):
    typed = dataclasses.replace(few, types=(few.times * 1000).long() % 2)
    model = fitted(typed, None, **settings)
    expected = sg.simulate(model, like=few, seed=1).lengths.sum()
    assert 0.6 < expected / few.num_events < 1.6
    assert model.spreads.level.shape == model.baseline.batch_shape[1:]
    assert (model.spreads.shape == 0).all() == ("baseline" in settings)
    assert torch.stack(model.average().branching_matrix_interval()).isfinite().all()
    if model.period:
        torch.testing.assert_close(model.baseline.values[:, 0], model.baseline.values[:, -1])


def test_effects_are_shared_and_history_is_not_fitted():
    data, _ = known_effects.simulate(6, covariates={"x": "monotone"}, marks={"m": "magnitude"})
    data = data.scored_from(30.0)
    model = fitted(data, support=known_effects.SUPPORT, covariates=["x"], marks=["m"])
    drawn = model.draw_curves(2)[2]
    torch.testing.assert_close(drawn[:, 0], drawn[:, 1])
    # At the optimum, scaling every intensity gains nothing: the integral equals the count.
    before = model.log_likelihood(data).sum()
    for curve in (model.baseline, model.trigger):
        curve.values = 2 * curve.values
    integral = before + data.num_scored * math.log(2) - model.log_likelihood(data).sum()
    assert float(integral) == pytest.approx(data.num_scored, rel=0.01)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pooling": "full"}, "pooling must be"),
        ({"batch_shape": ()}, "needs batch_shape"),
        ({"levels": True}, "a level already"),
        ({"inference": "gibbs"}, 'partial" with inference="gibbs"'),
        ({"preset": "paper"}, 'partial" with preset="paper"'),
    ],
)
def test_what_cannot_work_is_refused_by_name(settings, message):
    with pytest.raises(ValueError, match=message):
        sg.SGPHP(WINDOW, SUPPORT, **{"batch_shape": (2,), "pooling": "partial"} | settings)


@pytest.mark.parametrize("levels", [(4.7, 0.75, 0.11, 1.8, 0.34, 0.25, 1.5, 2.3), (0.6, 4, 25)])
def test_a_few_sequences_of_very_different_levels_keep_their_rhythm(levels):
    """Their levels could make up for a baseline that has shrunk to nothing, and lost its shape."""
    case = CASES[2]
    truths = [dataclasses.replace(case, mu=lambda t, x=x: x * case.mu(t)) for x in levels]
    data, fresh = (
        sg.EventSequences.from_arrays(
            [truth.simulate(1, seed=first + i).times for i, truth in enumerate(truths)], end=WINDOW
        )
        for first in (0, 50)
    )
    best = sum(truth.log_likelihood(fresh[i]).sum() for i, truth in enumerate(truths))
    for terms in ({"levels": True}, {"batch_shape": (len(data),), "pooling": "partial"}):
        report = sg.fit(
            model := sg.SGPHP(WINDOW, SUPPORT, **terms), data, progress=False, tolerance=0.05
        )
        assert not any("last stage" in warning for warning in report.warnings)
        assert model.log_likelihood(fresh).sum() > best - 30
        assert (model.branching_ratio() - case.branching_matrix).abs().mean() < 0.15
