"""Fits with places: what they recover, and what must not change their answer."""

import dataclasses
import functools

import pytest
import torch

import torch_sgphp as sg
from tests import hot_spots

pytestmark = pytest.mark.filterwarnings("ignore")

DATA = hot_spots.simulate(800, 0.3, days=8, wander=0, seed=1)


def fit(data=DATA, options=None, **arguments):
    model = sg.SGPHP(**{"baseline": "constant", "space": True, "spells": False} | arguments)
    sg.fit(model, data, progress=False, **options or {})
    return model


@functools.cache
def usual():
    return fit()


def test_a_wandering_level_does_not_pass_for_excitation():
    model = fit(hot_spots.simulate(1500, 0.0, days=5, wander=0.5), spells=None)
    assert model.spells and model.branching_ratio() < 0.03


def test_the_ratio_and_the_spread_are_recovered():
    model = usual()
    assert model.branching_ratio().item() == pytest.approx(0.3, abs=0.05)
    normal = torch.tensor([14.05, 9.65, 2.15], dtype=torch.float64)
    torch.testing.assert_close(model.space.spread([0.05, 0.1, 0.2]), normal, rtol=0.3, atol=0)
    assert 0.3 < model.space.reach < 1.5


def test_the_units_and_the_memory_budget_change_nothing():
    times = {key: getattr(DATA, key) * 60 for key in ("times", "end")}
    metres = dataclasses.replace(DATA, places=DATA.places * 1000 + 5e6, unit="minute", **times)
    model = fit(metres, {"memory_budget": 1e7})
    assert model.space.reach / 1000 == pytest.approx(usual().space.reach, rel=0.01)
    assert model.branching_ratio() == pytest.approx(usual().branching_ratio().item(), abs=0.002)


def test_gibbs_sampling_agrees():
    model = fit(options={"chains": 1, "warmup": 2, "draws": 8}, inference="gibbs", spells=None)
    assert model.branching_ratio() == pytest.approx(usual().branching_ratio().item(), abs=0.03)
    assert model.log_likelihood(DATA) > usual().log_likelihood(DATA) - 10


def test_repeated_places_are_warned_of_and_not_resolved():
    data = dataclasses.replace(DATA, places=(DATA.places * 4).round() / 4)
    model = fit(data, {"max_passes": 5}, support=3.0)
    assert any("deround" in note for note in model.summary().warnings)
    assert model.space.spread.basis.floor >= 0.2


@pytest.mark.parametrize("count", [2, 9])
def test_a_handful_of_events_gives_a_finite_fit(count):
    data = DATA.between(high=DATA.times[count])
    model = fit(data, spells=None)
    assert model.log_likelihood(data).isfinite() and "nan" not in str(model.summary()).split()
    assert sg.forecast(model, None, 1.0, samples=5).futures.places.isfinite().all()
