"""What every fitted model promises, whatever its terms. A new term needs a case here."""

import dataclasses
import functools

import numpy as np
import pytest
import torch

import torch_sgphp as sg
from tests import processes
from torch_sgphp import analysis
from torch_sgphp.baselines import log_likelihood

pytestmark = pytest.mark.filterwarnings("ignore")

SEQUENCES, END = 3, 40.0
OPTIONS = {
    "baseline": {"window": 2 * END, "baseline": sg.GP(nodes=9)},
    "covariate": {"covariates": ["x"]},
    "calendar": {"covariates": ["weekend"], "holidays": ["1970-01-02"]},
    "mark": {"marks": ["size"]},
    "types": {"num_types": 2},
    "links": {"num_types": 2, "links": [[True, False], [True, True]]},
    "levels": {"levels": True},
    "spells": {"spells": 8.0},
    "feedback": {"feedback": True},
    "space": {"space": True},
    "region": {"space": True, "region": [(0, 0), (1, 0), (1, 1), (0, 1)], "spells": False},
    "batch": {"batch_shape": (SEQUENCES,)},
    "partial": {"batch_shape": (SEQUENCES,), "pooling": "partial"},
}
CASES = [
    *OPTIONS,
    "feedback+levels+links",
    "spells+batch",
    "feedback+spells+partial+baseline",
    "feedback+spells+levels+types",
    "feedback+mark+covariate+batch",
    "space+links+mark+covariate+levels",
    "space+partial",
    "region+feedback+mark+batch",
    "space+feedback+spells+types",
]
NAMED = ("size", "x", "since_last", "trigger_clock")
NO_FACTORS = {"Branching", "HawkesModel", "Links", "MarkDistribution", "SGPHP", "Space"}


def cases(*words):
    """Run a test on each case that has one of these options, or on all."""
    return pytest.mark.parametrize(
        "case", [case for case in CASES if not words or set(words) & set(case.split("+"))]
    )


@functools.cache
def fitted(case):
    """The model, its report and its training data."""
    arguments = {"baseline": "constant", "support": 2.0, "trigger": sg.GP(nodes=9)}
    for option in case.split("+"):
        arguments |= OPTIONS[option]
    model = sg.SGPHP(**arguments)
    data = processes.with_every_term(SEQUENCES, end=END, typed=bool(model.num_types))
    if "calendar" in case:  # hours from the midnights of 1, 2 and 3 January 1970
        data = dataclasses.replace(data, epoch=86400 * torch.arange(3.0).double(), unit="hour")
    return model, sg.fit(model, data, progress=False), data


def subclasses(kind):
    return {kind}.union(*map(subclasses, kind.__subclasses__()))


def is_interval(low, high):
    return bool(((low >= 0) & (low <= high) & high.isfinite()).all())


def test_the_cases_cover_every_kind_of_term():
    """Each module of the package's models is a term of some case, or is known to be no factor."""
    models = [fitted(case)[0] for case in CASES]
    terms = [term for model in models for term in model.terms]
    every = {kind for kind in subclasses(torch.nn.Module) if "torch_sgphp.nn" in kind.__module__}
    every -= {kind for kind in every if ".nn.gp." in kind.__module__}  # the parts of a curve
    covered = {kind for term in terms for kind in type(term.module).__mro__}
    assert {kind.__name__ for kind in every - covered} == NO_FACTORS
    assert {term.component for term in terms} == {"background", "triggered", "outer"}
    assert {term.shared_by for term in terms} == {"all", "type", "sequence"}


@cases()
def test_it_converges_and_expects_what_it_saw(case):
    model, report, data = fitted(case)
    assert report.converged and not [note for note in report.warnings if "last stage" in note]
    assert [each["stage"] for each in model.record["stages"]] == ["variational", "Laplace"]
    assert (model.feedback is not None) == ("feedback" in case)
    expected = sg.goodness_of_fit(model, data).expected_events
    assert abs(expected - data.num_events) < data.num_events**0.5
    poisson = data.num_events * (np.log(data.num_events / SEQUENCES / END) - 1)
    assert model.log_likelihood(data).sum() > poisson - data.num_events * np.log(model.layout.types)


@cases()
def test_its_scores_add_up(case):
    model, _, data = fitted(case)
    total, close = model.log_likelihood(data), {"atol": 0.02 if model.feedback else 1e-7, "rtol": 0}
    torch.testing.assert_close(log_likelihood(analysis.event_scores(model, data), data), total)
    parts = (model.log_likelihood(x) for x in (data.between(high=13.1), data.scored_from(13.1)))
    torch.testing.assert_close(sum(parts), total, **close)
    spent = analysis.compensator(model, data, data.end[:, None]).sum().item()
    assert sg.goodness_of_fit(model, data).expected_events == pytest.approx(spent, abs=0.02)
    torch.testing.assert_close(
        analysis.causes(model, data).background_probability, model.background_probability(data)
    )


@cases()
def test_its_intervals_and_draws_are_finite(case):
    model = fitted(case)[0]
    for curve in (model.baseline, model.trigger, *model.factors):
        assert is_interval(*curve.interval(curve.grid))
    assert is_interval(*model.branching_matrix_interval())
    low, high = model.branching_ratio_interval()
    assert is_interval(low, high) and (low < high).all() and (model.branching_ratio() < high).all()
    assert all(is_interval(each, each) for each in model.draw_curves(20))
    assert "branching ratio" in (text := str(model.summary())) and "nan" not in text.split()


@cases()
def test_it_simulates_forecasts_and_survives_saving(case, tmp_path):
    model, _, data = fitted(case)
    model.save(tmp_path / "model.pt")
    history, loaded = data.between(high=15.0), sg.load(tmp_path / "model.pt")
    rate = data.num_events / END
    assert 0.4 < sg.simulate(loaded, like=data.between(low=32.0)).num_events / (8 * rate) < 2.5

    def answers(model):
        ahead = sg.forecast(model, history, 1.0, samples=20)
        assert not ahead.stopped.any() and 0.4 < ahead.mean.sum() / rate < 2.5
        assert (ahead.futures.places is None) == (model.space is None)
        return ahead.futures.times, model.log_likelihood(history), model.branching_ratio_interval()

    torch.testing.assert_close(answers(loaded), answers(model), rtol=0, atol=0)
    assert str(loaded.summary()) == str(model.summary())


@cases("links")
def test_a_forbidden_link_stays_zero(case):
    model = fitted(case)[0]
    assert model.branching_matrix()[1, 0] > 0
    assert model.branching_matrix_interval()[1][0, 1] == model.draw(5).trigger[:, 0, 1].max() == 0
    by_type = [effect for name, effect in model.effects.items() if name.endswith("by_type")]
    assert bool(by_type) == ("feedback" in case)
    for effect in by_type:
        assert (torch.stack(effect.interval(effect.grid))[:, 0, 1] == 1).all()


@cases("feedback", "spells")
def test_its_gradient_matches_a_difference(case):
    model, _, data = fitted(case)
    data, names = data.between(high=10.0), [name for name in NAMED if name in model.effects]
    curves = [model.baseline, model.trigger, *(model.effects[name] for name in names)]

    def score(x):
        baseline, trigger, *effects = (
            curve(curve.grid) * (x * torch.linspace(1, 2, len(curve.grid)).double()).exp()
            for curve in curves
        )
        effects = dict(zip(names, effects, strict=True))
        given = {"baseline": baseline, "trigger": trigger, "scale": (1 + x).expand(SEQUENCES)}
        return model.log_likelihood(data, effects=effects, **given).sum()

    x = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    torch.testing.assert_close(score(0 * x), model.log_likelihood(data).sum())
    (slope,) = torch.autograd.grad(score(x), x)
    assert slope == pytest.approx((score(x + 1e-6) - score(x - 1e-6)).item() / 2e-6, rel=1e-4)
