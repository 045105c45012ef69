"""The likelihood with places, against plain sums over pairs and numerical integrals."""

import dataclasses
import functools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_sgphp as sg
from tests import hot_spots
from torch_sgphp import analysis
from torch_sgphp.data.projection import Projection
from torch_sgphp.nn.likelihood.triggered import EventDesign, Triggered
from torch_sgphp.nn.space.kernels import Kernels
from torch_sgphp.nn.space.plane import Plane

pytestmark = pytest.mark.filterwarnings("ignore")

TRIANGLE = [(0.0, 0.0), (10.0, 0.0), (0.0, 10.0)]
ARGUMENTS = {"baseline": "constant", "support": 3.0, "space": True, "spells": False}


def events(count, seed, *, region=False):
    data = hot_spots.simulate(
        count, 0.4, seed=seed, days=-(-count // 100), wander=0, spread=0.3, growth=0.7, types=2
    )
    if not region:
        return data
    inside = (data.places > 0).all(1) & (data.places.sum(1) < 10)
    offsets = torch.tensor([0, int(inside.sum())])
    return dataclasses.replace(data, offsets=offsets, **data.events_at(inside))


@functools.cache
def fitted(region):
    more = {"region": TRIANGLE} if region else {"num_types": 2}
    model = sg.SGPHP(marks=["size"], reach=2.0, **ARGUMENTS | more)
    sg.fit(model, events(800, 0, region=region), progress=False, max_passes=5)
    return model


def cells(low, high, count):
    """The centres of a grid, and the area of each cell."""
    side = low + (np.arange(count) + 0.5) * (high - low) / count
    return np.stack(np.meshgrid(side, side), -1).reshape(-1, 2), ((high - low) / count) ** 2


def test_each_map_is_a_density_over_the_plane():
    term = fitted(False).space.map
    step = 12 / 200  # Even in asinh(x), to reach the far tail.
    u, _ = cells(-6, 6, 200)
    mass = term(5 + 3 * np.sinh(u)).numpy() @ (9 * np.cosh(u).prod(1) * step**2)
    assert mass == pytest.approx([1, 1], abs=0.01)


def test_a_map_in_a_region_has_all_its_mass_inside():
    places, area = cells(-1, 11, 150)
    density = fitted(True).space.map(places + np.array([0.01, 0.0])).numpy()
    assert density.sum() * area == pytest.approx(1, abs=0.01)
    assert not density[places.sum(1) > 10.1].any()


@pytest.mark.parametrize("region", [False, True])
def test_the_likelihood_is_a_sum_over_pairs_less_a_numerical_integral(region):
    model, data = fitted(region), events(120, 1, region=region)
    times, places, count = data.times.numpy(), data.places.numpy(), model.num_types or 1
    types = data.types.numpy() % count
    (growth,) = model.space.spread.basis.growth
    z = (data.marks["size"].numpy() - growth.axis.low) / (growth.axis.high - growth.axis.low)
    sizes = np.exp(growth.slope * z - growth.offset)
    assert np.ptp(sizes) > 0.5
    weights = model.effects["size"](data.marks["size"]).numpy().reshape(count, -1)
    rates, maps = model.baseline(0.0).view(-1).numpy(), model.space.map(places).view(count, -1)
    joint = rates[types] * maps.numpy()[types, np.arange(len(times))]
    alone, total = rates[types], rates.sum() * data.end.item()
    around, area = cells(-1, 1, 120)
    for j, size in enumerate(sizes):
        lag, there = times - times[j], places[j] + 2 * size * around
        phi = model.trigger(lag.clip(0)).numpy().reshape(count, count, -1)[:, types[j]] * (lag > 0)

        def spread(at, j=j, size=size):
            distance = np.linalg.norm(at - places[j], axis=1) / size
            return model.space.spread(distance).numpy().reshape(count, -1) / size**2

        inside = (there > 0).all(1) & (there.sum(1) < 10) | (not region)
        mass = weights[:, j] * (spread(there) @ inside) * area * 4 * size**2
        own = types, np.arange(len(times))
        joint += (weights[:, j, None] * phi * spread(places))[own]
        alone = alone + (mass[:, None] * phi)[own]
        left = model.trigger.integral(data.end.item() - times[j]).numpy().reshape(count, count)
        total += mass @ left[:, types[j]]
    scores = analysis.event_scores(model, data)
    np.testing.assert_allclose(scores.log_intensity, np.log(joint), rtol=1e-9)
    np.testing.assert_allclose(analysis.place_scores(model, data), np.log(joint / alone), atol=0.03)
    expected = np.log(joint).sum() - total
    assert model.log_likelihood(data).item() == pytest.approx(expected, abs=0.002 * len(times))


@pytest.mark.parametrize(("region", "feedback"), [(False, False), (True, False), (True, True)])
def test_simulated_events_are_as_likely_as_the_model_says(region, feedback):
    """Weighted by their chance of being background, the events must follow the map."""
    model = fitted(region)
    if feedback:
        model = sg.SGPHP(**vars(model.given) | {"feedback": ["last"]})
        sg.fit(model, events(800, 0, region=region), progress=False, warm_start=fitted(region))
    data = sg.simulate(model, sequences=100, window=10.0, seed=3)
    assert not region or ((data.places >= 0).all() and (data.places.sum(1) <= 10).all())
    expected = sg.goodness_of_fit(model, data).expected_events
    assert expected == pytest.approx(data.num_events, rel=0.06)
    chance = analysis.causes(model, data).background_probability
    own = chance * (1 if data.types is None else data.types == 0)
    places, area = cells(2, 5, 60)
    share = model.space.map(places).view(-1, len(places))[0].sum().item() * area
    within = ((data.places > 2) & (data.places < 5)).all(1)
    assert (own[within].sum() / own.sum()).item() == pytest.approx(share, abs=0.03)
    if not feedback:
        assert chance.sum().item() == pytest.approx(
            1000 * model.baseline(0.0).sum().item(), rel=0.06
        )


def test_sampled_parents_stand_for_all():
    model, data = fitted(False), hot_spots.simulate(3000, 0.4, seed=2, days=0.5, types=2)
    values = model.term_values()
    exact = Triggered(values, data).at_events()
    ratio = (EventDesign(values.layout, data).triggered(values) / exact)[exact > 0]
    assert ratio.mean() == pytest.approx(1, abs=0.005) and 0.001 < ratio.std() < 0.15


def test_a_training_event_does_not_see_those_that_follow_it():
    data = events(300, 0)
    data.places[100:105] = 50 + 0.01 * torch.randn(5, 2, generator=torch.Generator().manual_seed(0))
    kernels = Kernels.of(Plane(None, None), data, 0.0)
    later = dataclasses.replace(data, times=data.times + 1e-6)
    own, new = (kernels.at_events(each, 0 * data.rows)[100:105, :-1] for each in (data, later))
    assert own[0].max() < 1e-12 and own[-1].sum() > 1e-5 and new.sum(1).min() > 1e-5


@given(st.floats(-180, 180), st.floats(-70, 70))
def test_degrees_anywhere_give_the_same_density_from_any_projection(longitude, latitude):
    data, here = events(60, 0), Projection(longitude, latitude)
    data.projection, other = here, Projection(longitude + 1, latitude - 1)
    moved = other.to_plane(here.to_degrees(data.places))
    kernels = Kernels.of(Plane(here, None), data, 0.0)
    found = kernels.at_events(
        dataclasses.replace(data, places=moved, projection=other), 0 * data.rows
    )
    torch.testing.assert_close(found, kernels.at_events(data, 0 * data.rows))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"space": False, "reach": 1.0}, "reach needs space=True"),
        ({"reach": "3 furlongs"}, "reach must be a number, or a distance"),
        ({"reach": "500m"}, "that of plane coordinates is not known"),
        ({"region": [(0, 0), (1, 1)]}, "region must be"),
        ({"region": [(0, 0), (9, 9), (9, 0), (0, 9)]}, "no valid polygon: Self-intersection"),
        ({"region": TRIANGLE}, r"the region leaves out \d+ events"),
        ({"marks": ["map"]}, "names a term of space"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        sg.fit(sg.SGPHP(**ARGUMENTS | arguments), events(60, 0))


def test_data_that_does_not_suit_is_named():
    model, data = fitted(False), events(60, 0)
    with pytest.raises(ValueError, match="needs data with places"):
        model.log_likelihood(dataclasses.replace(data, places=None))
    with pytest.raises(ValueError, match="must be read from plane coordinates"):
        model.log_likelihood(dataclasses.replace(data, projection=Projection(0, 0)))
    with pytest.raises(ValueError, match="all are at one"):
        sg.fit(sg.SGPHP(**ARGUMENTS), dataclasses.replace(data, places=0 * data.places))
