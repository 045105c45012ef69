"""Give a model's effects what they take from the training data."""

import dataclasses

from torch_sgphp.data.covariates import stretches
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.effects.base import BaselineEffect, TriggerEffect
from torch_sgphp.nn.model import SGPHP


def settle_effects(model: SGPHP, data: EventSequences) -> None:
    """Give each effect its axis, and the marks their distribution, from the training data."""
    for effect in model.curves[2:]:
        if isinstance(effect, BaselineEffect):
            low, high, effect.settled = data.scored_start, data.end, False
            read = dataclasses.replace(data, covariates={effect.name: effect.read(data, low, high)})
            found = stretches(read, [effect.name], low, high)
            weight = found.end - found.start
            values = found.values[effect.name][weight > 0]
            axis = effect.axis_for(data, values)
            effect.settle(values, weight[weight > 0], found.categories[effect.name], axis)
        elif isinstance(effect, TriggerEffect):
            values, categories = effect.read(data)
            effect.settle(values, data.scored.double(), categories)
    model.settle_marks(data)
