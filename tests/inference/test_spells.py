"""Spells keep a wandering rate from passing for excitation, and are found where there are some."""

import dataclasses

import pytest
import torch

import torch_sgphp as sg
from tests import known_effects
from tests.support import FEW, distance, fitted, network, run_of
from tests.wandering import DAY, SUPPORT, wandering_days
from torch_sgphp.analysis import CASES, event_scores
from torch_sgphp.baselines import log_likelihood
from torch_sgphp.inference.laplace import publishing
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.run import Run
from torch_sgphp.inference.selection.automatic import choose_settings
from torch_sgphp.inference.selection.support import choose_supports

DAYS = {"window": DAY, "support": SUPPORT} | FEW


def warned(report):
    return any('spells="auto"' in note for note in report.warnings)


def test_auto_finds_spells_and_the_ratio(tmp_path):
    data = wandering_days(20, 0.3, spread=0.35, seed=2)
    model, report = fitted(data, spells="auto", **DAYS)
    low, high = model.branching_ratio_interval()
    assert report.converged
    assert report.spells == model.spells < SUPPORT
    assert low < 0.3 < high < low + 0.2
    assert model.wandering.spread == pytest.approx(0.35, abs=0.06)
    assert model.wandering.duration == pytest.approx(120, rel=0.4)
    model.save(tmp_path / "model.pt")
    loaded = sg.load(tmp_path / "model.pt")
    assert loaded.spells == model.spells
    assert torch.equal(loaded.log_likelihood(data[:2]), model.log_likelihood(data[:2]))
    sg.fit(loaded, wandering_days(5, 0.3, spread=0), progress=False)
    assert loaded.spells is loaded.wandering is None


def test_auto_finds_none_in_the_papers_case():
    data = CASES[2].simulate(5)
    model, report = fitted(data, spells="auto", **FEW)
    assert model.spells is report.spells is None
    assert distance(model, fitted(data, **FEW)[0]) == 0


def test_a_chosen_support_does_not_grow_to_hide_a_rate_that_wanders():
    data = wandering_days(20, 0.3, seed=101)
    short, roomy = choose_supports(sg.SGPHP(DAY), data, Options(), spells=None)
    with pytest.warns(UserWarning, match="seems to wander"):
        report = sg.fit(sg.SGPHP(DAY), data, progress=False)
    assert report.support == short < roomy


def test_auto_is_the_same_in_any_time_unit():
    data = wandering_days(3, 0.0, spread=0.8)
    hours = dataclasses.replace(data, times=data.times / 60, end=data.end / 60)
    minutes = choose_settings(sg.SGPHP(DAY, SUPPORT, spells="auto", **FEW), data, Options()).spells
    other = choose_settings(sg.SGPHP(24.0, 1.0, spells="auto", **FEW), hours, Options()).spells
    assert other * 60 == pytest.approx(minutes)


@pytest.mark.parametrize("levels", [False, True])
def test_a_plain_fit_warns_of_spells_only_where_there_are_some(levels):
    wandering, steady = (wandering_days(20, 0.0, spread=spread) for spread in (0.4, 0.0))
    assert warned(fitted(wandering, levels=levels, **DAYS)[1])
    assert not warned(fitted(steady, levels=levels, **DAYS)[1])


def test_a_streamed_fit_warns_too():
    data, arguments = wandering_days(20, 0.0, joined=True), {"window": None, "period": DAY}
    assert warned(fitted(data, {"memory_budget": 2e6}, **DAYS | arguments)[1])


def test_the_collisions_are_warned_of(shared):
    path = shared("data/nyc_collisions_2013_01.csv")
    with pytest.warns(UserWarning, match="rounded"):
        days = sg.read_events(path, time=["DATE", "TIME"], sequence="day", weekdays=True)
    assert warned(fitted(days, **DAYS)[1])


def test_the_objective_is_the_likelihood_and_its_slopes_are_exact():
    data = network(3)
    model = sg.SGPHP(100.0, 6.0, num_types=3, spells=7.0, levels=True, inference="em")
    (fitter,) = run_of(model, data).variational
    objective, passes = fitter.phases[-1][0], fitter.passes
    state = objective.moved(fitter.trial, [term.factors for term in fitter.trial.curves])

    def at(change):
        wander = state.spells._replace(parameters=state.spells.parameters + change)
        return objective.measure(state._replace(spells=wander), passes)[0]

    for nudge, slope in zip(1e-4 * torch.eye(3).double(), at(0.3).spells.slope.T, strict=True):
        found = (at(0.3 + nudge).objective - at(0.3 - nudge).objective) / 2e-4
        torch.testing.assert_close(found, slope, rtol=1e-5, atol=1e-5)

    def likelihood(change):
        fitter.objective, fitter.best = objective, at(change)
        publishing.clear(model, None)
        fitter.publish()
        return model.log_likelihood(data).sum()

    prior = 3 * 0.3**2 / 2 * (1.5**-2 + 2 * 1.25**-2)
    gain = (at(0.3).objective - at(0.0).objective).sum() + prior
    assert likelihood(0.3) - likelihood(0.0) == pytest.approx(float(gain), abs=1e-6)


def test_one_long_sequence_streams_and_resumes():
    data = wandering_days(12, 0.3, joined=True).scored_from(100.0)
    arguments = {"window": None, "period": DAY, "support": SUPPORT, "spells": 15.0} | FEW
    whole = fitted(data, {"max_passes": 5}, **arguments)[0]
    streamed = fitted(data, {"max_passes": 5, "memory_budget": 2e7}, **arguments)[0]
    assert distance(streamed, whole) < 1e-6
    with pytest.raises(ValueError, match="spells are kept together"):
        fitted(data, {"memory_budget": 1e5}, **arguments)
    first = run_of(whole, data, max_passes=3).finish()
    Run(whole, data, Options(max_passes=5), restored=first.state_dict()).finish()
    assert distance(streamed, whole) < 1e-6


def test_spells_go_with_effects_and_em():
    kinds = {"covariates": {"x": "monotone"}, "marks": {"m": "monotone"}}
    data = known_effects.simulate(12, **kinds, seed=0)[0]
    arguments = {"window": known_effects.WINDOW, "support": known_effects.SUPPORT}
    arguments |= {"covariates": ["x"], "marks": ["m"], "inference": "em"} | FEW
    model, report = fitted(data, spells=12.0, **arguments)
    assert report.converged
    assert model.wandering.spread < 0.2
    assert distance(model, fitted(data, **arguments)[0]) < 0.15
    total = log_likelihood(event_scores(model, data), data)
    torch.testing.assert_close(total, model.log_likelihood(data))
