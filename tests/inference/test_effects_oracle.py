"""The fast path with a covariate, a mark and unscored history, against pair-by-pair equations."""

import numpy as np
import pytest
import torch

import torch_sgphp as sg
from tests import known_effects
from tests.oracle_effects import ProductOracle
from tests.support import run_of
from torch_sgphp.inference.variational.hyperprior import log_hyperprior, log_trend_prior
from torch_sgphp.inference.variational.plain import closed_form

both = pytest.mark.parametrize("inference", ["em", "mean_field"])


def start(inference):
    data, values = known_effects.simulate(3, covariates={"x": "monotone"}, marks={"m": "monotone"})
    gp = {"num_inducing": 8, "nodes": 257}
    model = sg.SGPHP(
        100.0,
        4.0,
        inference=inference,
        covariates=["x"],
        marks=["m"],
        baseline=sg.GP(variance=2.0, lengthscale=20.0, **gp),
        trigger=sg.GP(variance=3.0, lengthscale=0.9, **gp),
    )
    return run_of(model, data.scored_from(12.0), tolerance=1e-6).variational[0], values[
        "x"
    ].reshape(3, -1)


def oracle_at(state, fitter, covariate):
    data, effect = fitter.passes.plan.data, fitter.model.effects["m"]
    marks, seen = data.marks["m"].numpy(), covariate[:, 2:]
    marks = np.split((marks - marks.min()) / np.ptp(marks), data.offsets[1:-1])
    covariate = (covariate - seen.min()) / np.ptp(seen)
    line = float(state.curves[3].trend.slope) * effect.trend_basis().numpy()
    return ProductOracle(
        state.curves,
        list(zip(data.to_arrays(), marks, covariate, strict=True)),
        **{"end": 100.0, "cut": 12.0, "support": 4.0, "step": 5.0},
        trend=lambda z: line[0] + z * (line[-1] - line[0]),
        point=fitter.model.inference == "em",
    )


def largest_error(state, fitter, oracle):
    """Relative to each curve's maximum."""
    errors = []
    for curve, term, own in zip(fitter.model.curves, state.curves, oracle.curves, strict=True):
        x = np.linspace(0, curve.axis.length, curve.axis.nodes)
        found = curve.gp.posterior_mean(term.moments)[0, 0].numpy() / curve.axis.length
        expected = own.curve(x, oracle.point)
        errors.append(np.abs(found - expected).max() / expected.max())
    return max(errors)


@both
def test_thirty_plain_updates_match(inference):
    fitter, covariate = start(inference)
    objective, (*terms, mark) = fitter.phases[-1][0], fitter.best.curves
    mark = mark._replace(trend=mark.trend._replace(slope=mark.trend.slope + 0.2))
    state = fitter.best._replace(curves=(*terms, mark))
    state = objective.moved(state, [term.factors for term in state.curves])
    oracle, values = oracle_at(state, fitter, covariate), []
    assert largest_error(state, fitter, oracle) < 1e-6
    for turn in range(30):
        values.append(float((state := objective.measure(state, fitter.passes)[0]).objective))
        state = closed_form(objective, state, turn)
    assert largest_error(state, fitter, oracle) > 0.1
    oracle.iterate(30)
    assert largest_error(state, fitter, oracle) < 5e-3
    assert np.diff(values).min() > 0


@both
def test_newton_steps_end_where_the_oracles_updates_stay(inference):
    fitter, covariate = start(inference)
    fitter.run()
    state, oracle = fitter.best, oracle_at(fitter.best, fitter, covariate)
    assert fitter.converged
    if inference == "mean_field":
        priors = sum(
            log_hyperprior(curve, *term.factors.basis[:2]) + log_trend_prior(curve, term.trend)
            for curve, term in zip(fitter.model.curves, state.curves, strict=True)
        )
        assert float(state.objective - priors) == pytest.approx(oracle.elbo(), abs=0.1)
    oracle.iterate(100)
    assert largest_error(state, fitter, oracle) < 5e-3


@pytest.mark.parametrize("support", [0.5, 60.0], ids=["entries apart", "entries merged"])
@pytest.mark.parametrize("marks", [["m"], ["m", "kind"]], ids=str)
def test_the_likelihood_matches_a_sum_over_pairs(support, marks):
    """With types, and with held-out values past those seen."""
    shapes = {"covariates": {"x": "monotone"}, "marks": {"m": "magnitude", "kind": "categorical"}}
    train, _ = known_effects.simulate(2, **shapes, rate=0.7)
    test, values = known_effects.simulate(1, **shapes, seed=1)
    test.marks["m"][::20] += 3
    for data in (train, test):
        data.types = (data.times * 1e3).long() % 2
    model = sg.SGPHP(100.0, support, num_types=2, covariates=["x"], marks=marks)
    with pytest.warns(UserWarning):
        sg.fit(model, train, max_passes=3, progress=False)

    times, types, each = test.times, test.types, torch.arange(test.num_events)
    weight = torch.stack([model.effects[name](test.marks[name]) for name in marks]).prod(0)
    level = model.effects["x"](values["x"])
    lags = times[:, None] - times
    phi = model.trigger(lags)[types[:, None], types, each[:, None], each] * (lags > 0)
    rate = (model.baseline(times) * level[:, (times // 5).long()])[types, each]
    rate = rate + (phi * weight[types]).sum(1)
    edges = torch.arange(0, 101, 5.0).clamp(min=32.0)
    spent = (model.baseline.integral(edges).diff() * level).sum()
    left = model.trigger.integral(100 - times) - model.trigger.integral((32 - times).clamp(min=0))
    spent = spent + (left[:, types, each] * weight).sum()
    expected = float(rate[times >= 32].log().sum() - spent)
    assert float(model.log_likelihood(test.scored_from(32.0))) == pytest.approx(expected, abs=1e-8)
