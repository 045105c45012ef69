"""Give a model's effects what they take from the training data."""

import dataclasses

import torch
from torch.nn.functional import pad

from torch_sgphp.data.covariates import stretches
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.effects.base import BaselineEffect, TriggerEffect
from torch_sgphp.nn.model import SGPHP


def settle_effects(
    model: SGPHP, data: EventSequences, windows: EventSequences | None = None
) -> None:
    """Give each effect its axis, and the marks their distribution, from the training data.

    Args:
        windows: if `data` is a sample, all the sequences, with the events of extreme marks.
    """
    windows = data if windows is None else windows
    for effect in model.curves[2:]:
        if isinstance(effect, BaselineEffect):
            low, high, effect.settled = windows.scored_start, windows.end, False
            steps = {effect.name: effect.read(windows, low, high)}
            found = stretches(dataclasses.replace(windows, covariates=steps), [*steps], low, high)
            weight = found.end - found.start
            values = found.values[effect.name][weight > 0]
            axis = effect.axis_for(windows, values)
            effect.settle(values, weight[weight > 0], found.categories[effect.name], axis)
        elif isinstance(effect, TriggerEffect):
            (values, categories), weight = effect.read(data), data.scored.double()
            if windows is not data and categories is None:  # The axis must span the unsampled too.
                ends = torch.stack(effect.read(windows)[0].aminmax())
                ends = ends[(ends < values.min()) | (ends > values.max())]
                values, weight = torch.cat([values, ends]), pad(weight, (0, len(ends)))
            effect.settle(values, weight, categories)
    model.settle_marks(data)
