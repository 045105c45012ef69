"""Set the parts of a model that come straight from the training data: groups, clock and axes."""

import dataclasses
import math

import torch
from torch.nn.functional import pad

from torch_sgphp.data.clock import window_clock
from torch_sgphp.data.covariates import stretches
from torch_sgphp.data.notes import listed
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.combinations import ONE_EACH, require_compatible
from torch_sgphp.nn.curves.observed import Observed, observed_in
from torch_sgphp.nn.effects.base import BaselineEffect, TriggerEffect
from torch_sgphp.nn.effects.distribution import MarkDistribution
from torch_sgphp.nn.model import SGPHP


def settle_groups(model: SGPHP, data: EventSequences) -> None:
    """Give each model of a batch one group of the training sequences, if they have groups."""
    names = data.group_names if model.batch_shape else None
    if names is not None and len(names) != model.batch_shape[0]:
        raise ValueError(
            f"a batch has one model for each group, so the data's {listed(names)} need "
            f"batch_shape=({len(names)},), got {tuple(model.batch_shape)}"
        )
    if model.batch_shape and len(data) == model.batch_shape[0]:
        require_compatible({ONE_EACH, *model.settings.chosen()})
    model.labels.group_names = names


def settle_clock(model: SGPHP, data: EventSequences) -> None:
    """Record which times on the baseline's clock the training data covers.

    That follows the wall clock, unless some of the data would then leave the window.
    """
    window = model.window or math.inf
    ends = window_clock(data, window, data.end).until(data.end)
    leaves = (ends > window * (1 + 1e-9)) & (data.end - data.origin <= window * (1 + 1e-9))
    model.wall_clock, model.labels.observed = not leaves.any(), Observed()
    if model.settings.baseline != "constant":
        model.labels.observed = observed_in(
            data, model.period or window, repeats=bool(model.period)
        )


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
    if model.mark_effects:
        with torch.device(model.device):
            marks = MarkDistribution(model.num_types or 1).to(model.baseline.values)
        marks.settle(model.mark_effects, data)
        model.mark_distribution = marks
