"""What a model with space takes from the training data, before its curves are fitted.

A map must follow the background events alone, and only a fit can say which those are. So a pilot
model is fitted twice, and each time the map's kernels are weighted anew (stochastic declustering,
as in Zhuang, Ogata and Vere-Jones 2002). The pilot has one type and room for any trigger. It has
spells too, since a wide trigger would otherwise stand in for a level that wanders. The causes that
it finds also give the spread's growth, the reach and the support.
"""

import dataclasses
from typing import Any

from torch_sgphp.data.distances import distance_in
from torch_sgphp.data.place_rounding import place_resolution
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.selection.evidence import BETTER
from torch_sgphp.inference.selection.offers import coarsened, level_gain, shortest_spell
from torch_sgphp.inference.selection.offspring import Offspring
from torch_sgphp.inference.selection.support import trial_supports
from torch_sgphp.inference.selection.trials import beginning, quick, trial_fit
from torch_sgphp.nn.effects.axes import NumberAxis
from torch_sgphp.nn.effects.mark import Mark
from torch_sgphp.nn.gp.prior import GP
from torch_sgphp.nn.likelihood.conditional import ConditionalIntensity
from torch_sgphp.nn.likelihood.triggered import EventDesign
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.nn.space.kernels import Kernels
from torch_sgphp.nn.space.plane import Plane
from torch_sgphp.nn.space.rings import Growth, Rings

_ROUNDS, _PASSES, _TOLERANCE = 2, 16, 1.0
_MOST_EVENTS = 20_000  # that the pilot fits; all are weighed
_WIDEST = 4.0  # the longest reach, in radii of the data
_SHORTEST = 16.0  # the shortest reach in finest bandwidths, and the longest support in shortest
_ROOM = 2.0  # a reach or a support, over what the data shows to be needed
_LONGER_SPELLS = 3  # than without places, which leave less to tell from the trigger


def choose_space(
    model: SGPHP, data: EventSequences, options: Options, earlier: SGPHP | None
) -> tuple[float | None, float]:
    """Give the map and the spread their bases. Returns the spells' length and the support.

    Args:
        earlier: a fitted model. If it has seen just these events, its choices stand.
    """
    space, given = model.space, model.settings
    assert space is not None
    plane = Plane(data.projection, given.region)
    plane.check(data)
    kernels = Kernels.of(plane, data, place_resolution(data))
    if earlier is not None and earlier.space is not None and _is_alike(earlier, model, kernels):
        space.adopt(earlier.space)
        return _unless_given(model, earlier.spells, earlier.layout.trigger.length)

    sample, rings, pilot = beginning(data, _MOST_EVENTS), _widest(model, kernels), None
    longest = _unless_given(model, None, trial_supports(sample, logarithmic=True)[-1])[1]
    length = _LONGER_SPELLS * shortest_spell(sample, 1) or None
    data, passes = data.to("cpu"), min(options.max_passes or _PASSES, _PASSES)
    options = dataclasses.replace(quick(options), max_passes=passes, tolerance=_TOLERANCE)
    for _ in range(_ROUNDS):
        space.map.set_basis(kernels)
        space.spread.set_basis(rings)
        changes = _pilot_settings(model, longest)
        pilot = trial_fit(model, sample, options, longest, length, pilot, **changes).result
        # All events are weighed at once, and so on the CPU, where the map's kernels are too.
        values, every = pilot.to("cpu").term_values(), data.scored_from(None)
        found = ConditionalIntensity(values, every, design=EventDesign(values.layout, every))
        background = found.background_probability().clamp(min=1e-6)
        kernels = kernels.weighted(background)
        offspring = Offspring(values, data, background)
        rings = offspring.rings()
        if given.reach is None:
            reach = min(_ROOM * offspring.needed_reach(), _WIDEST * kernels.radius)
            rings = dataclasses.replace(rings, reach=max(reach, _SHORTEST * kernels.finest))
    types = None if (model.num_types or 1) == 1 or data.types is None else data.types
    space.map.set_basis(dataclasses.replace(kernels, types=types))
    space.spread.set_basis(rings)
    support = min(max(_ROOM * offspring.needed_support(), longest / _SHORTEST), longest)
    assert pilot is not None
    return _unless_given(model, _spells(pilot, found, model.num_types or 1), support)


def _unless_given(model: SGPHP, spells: float | None, support: float) -> tuple[float | None, float]:
    given = model.settings
    spells = spells if given.spells == "auto" else given.spells or None
    return spells, support if given.support == "auto" else given.support


def _is_alike(earlier: SGPHP, model: SGPHP, kernels: Kernels) -> bool:
    assert earlier.space is not None
    names = ("reach", "region", "marks", "num_types")
    same = all(getattr(earlier.settings, x) == getattr(model.settings, x) for x in names)
    return same and earlier.space.map.basis.keys.equal(kernels.keys)


def _widest(model: SGPHP, kernels: Kernels) -> Rings:
    """With the reach that was given, or else the longest, and as yet no growth."""
    plane, growth = kernels.plane, []
    for effect in model.mark_effects:
        if isinstance(effect, Mark) and isinstance(effect.axis, NumberAxis):
            growth.append(Growth(effect.name, effect.axis))
    reach = distance_in("reach", model.settings.reach or _WIDEST * kernels.radius, plane.unit)
    floor = min(kernels.finest, reach / 2)
    typical = (floor * reach) ** 0.5
    return Rings(plane=plane, floor=floor, reach=reach, typical=typical, growth=(*growth,))


def _pilot_settings(model: SGPHP, support: float) -> dict[str, Any]:
    given = model.settings
    floor = given.lag_floor if given.lag_scale == "log" else support / 1000
    plain = {"num_types": None, "links": None, "levels": False, "covariates": ()}
    return plain | {"trigger": GP(), "lag_scale": "log", "lag_floor": floor}


def _spells(pilot: SGPHP, found: ConditionalIntensity, types: int) -> float | None:
    """Their length for so many types, if the pilot would be less likely with a level of 1."""
    if pilot.spells is None or level_gain(found) < BETTER:
        return None
    return coarsened(pilot, pilot.spells * max(1, types / _LONGER_SPELLS))
