"""Under partial pooling, the first stage fits one model to all sequences."""

import copy
import dataclasses

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.settling import settle_effects
from torch_sgphp.nn.feedback.curves import Feedback
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.nn.settings import Settings

_HYPERPARAMETERS = ("log_amplitude", "log_lengthscale", "num_inducing")


def settings_of(given: Settings, spells: float | None) -> Settings:
    """The settings of one model for all sequences, with spells of this length.

    Levels stand in for the differences between partially pooled sequences, unless spells do.
    """
    levels = given.levels or (given.pooling == "partial" and spells is None)
    return dataclasses.replace(
        given, batch_shape=(), pooling=None, levels=levels, spells=spells or False
    )


def model_of(model: SGPHP, data: EventSequences) -> SGPHP:
    """One model for all sequences, on the axes that `model` has settled."""
    pooled = SGPHP(**vars(settings_of(model.settings, model.spells))).to(model.baseline.values)
    pooled.set_extra_state(model.get_extra_state())
    pooled.adopt_effects(model)
    settle_effects(pooled, data)
    return pooled


def share(pooled: SGPHP, model: SGPHP) -> None:
    """Give every model of the batch the pooled model's curves, with their uncertainty."""
    assert model.spreads is not None
    if pooled.device != model.device:
        pooled = copy.deepcopy(pooled).to(model.device)
    model.links.clear()
    if (probability := pooled.links.probability).numel():
        model.links.probability = probability.expand(*model.batch_shape, -1, -1).clone()
    if pooled.wandering is not None:
        for name, value in pooled.wandering.named_buffers():
            model.get_buffer(f"wandering.{name}").copy_(value)
    if model.settings.feedback:
        one, each = pooled.effects.feedback, model.effects.feedback
        assert isinstance(one, Feedback) and isinstance(each, Feedback)
        each.start_like(one)
        each.scale = one.scale.repeat(model.layout.models, 1)
        each.loadings = one.loadings.repeat(model.layout.models, 1, 1)
    curves = ([each.baseline, each.trigger, *each.factors] for each in (pooled, model))
    for source, target in zip(*curves, strict=True):
        for name in ("values", "loadings", "shape", "rate", *_HYPERPARAMETERS):
            value = getattr(source, name)
            setattr(target, name, value.expand(*model.batch_shape, *value.shape).clone())
        target.mean = target.mean[..., :0]  # a sequence's curve is no sigmoid GP
        target.root = target.root[..., :0, :0]
    for buffer in model.spreads.buffers():
        buffer.zero_()
    model.spreads.shared.fill_(pooled.trigger.loadings.shape[-1])
