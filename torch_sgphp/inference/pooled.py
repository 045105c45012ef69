"""With `pooling`, the solvers start from one simpler model, whose fit is then copied to all parts.

Under "partial" that model serves all sequences, and the Laplace stage adds their deviations.
Under "types" it has no types, and

    intensity of type k = share_k * its intensity

The likelihood then factors into that of the times and that of the types given the times. So the
shares have a posterior of their own, which under Jeffreys' prior is Dirichlet(counts + 1 / 2).
"""

import copy
import dataclasses

import torch
from torch.nn.functional import pad

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.settling import settle_effects
from torch_sgphp.nn.curves.rate import SigmoidGPRate
from torch_sgphp.nn.feedback.curves import Feedback
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.nn.settings import Settings

_COPIED = (
    "values",
    "loadings",
    "shape",
    "rate",
    "log_amplitude",
    "log_lengthscale",
    "num_inducing",
)


def settings_of(given: Settings, spells: float | None) -> Settings:
    """The settings of one model for all sequences, with spells of this length.

    Levels stand in for the differences between partially pooled sequences, unless spells do.
    """
    levels = given.levels or (given.pooling == "partial" and spells is None)
    return dataclasses.replace(
        given, batch_shape=(), pooling=None, levels=levels, spells=spells or False
    )


def model_of(model: SGPHP, data: EventSequences) -> SGPHP:
    """The simpler model, on the axes of `model`. Without pooling it is `model` itself."""
    if model.settings.pooling is None:
        return model
    if model.settings.pooling == "types":
        given = dataclasses.replace(model.given, num_types=None, pooling=None)
        changes = {"type_names": None}
    else:
        given, changes = settings_of(model.settings, model.spells), {}
    pooled = SGPHP(**vars(given)).to(model.baseline.values)
    pooled.set_extra_state(model.get_extra_state() | changes)
    pooled.adopt_effects(model)
    settle_effects(pooled, data)
    return pooled


def summed_over_types(earlier: SGPHP) -> SGPHP:
    """A copy in which every type has the total rates, as a warm start for a model without types."""
    total = copy.deepcopy(earlier)
    if earlier.num_types:
        total.baseline.values[:] = earlier.baseline.values.sum(0)
        total.trigger.values[:] = earlier.trigger.values.sum(0).mean(0)
    return total


def share(pooled: SGPHP, model: SGPHP) -> None:
    """Give every model of a partially pooled batch the pooled curves, with their uncertainty."""
    assert model.spreads is not None
    _copy(pooled, model, model.layout.models)
    if pooled.wandering is not None:
        for name, value in pooled.wandering.named_buffers():
            model.get_buffer(f"wandering.{name}").copy_(value)
    for buffer in model.spreads.buffers():
        buffer.zero_()
    model.spreads.shared.fill_(pooled.trigger.loadings.shape[-1])


def share_among_types(pooled: SGPHP, model: SGPHP, data: EventSequences) -> None:
    """Give each type of `model` its share of the pooled rates, and the same effects.

    All types load on the same normal variables: those of `pooled`, and then one for each share.
    """
    types = model.layout.types
    _copy(pooled, model, types)
    counts = model.layout.types_of(data)[data.scored].bincount(minlength=types)
    counts = counts.to(model.baseline.values) + 0.5
    shares = counts / counts.sum()
    # (K, K) the loadings of the log shares
    loadings = (torch.diag(shares.rsqrt()) - shares.sqrt()) / (counts.sum() + 1).sqrt()
    if isinstance(feedback := getattr(model.effects, "feedback", None), Feedback):
        feedback.rates = feedback.rates * shares
        feedback.loadings = pad(feedback.loadings, (0, types))
    for effect in model.factors:
        effect.loadings = pad(effect.loadings, (0, types * bool(effect.loadings.shape[-1])))
    for rate in (model.baseline, model.trigger):
        scale = shares.view(-1, *[1] * len(rate.batch_shape))
        rate.rate, rate.values = rate.rate / scale[..., 0], scale * rate.values
        if rate.loadings.shape[-1]:
            of_shares = rate.values[..., None] * loadings.view(*scale.shape, -1)
            rate.loadings = torch.cat([scale[..., None] * rate.loadings, of_shares], -1)
        if draws := len(rate.samples):
            generator = torch.Generator().manual_seed(0)
            noise = torch.randn(draws, types, generator=generator, device="cpu").to(loadings)
            factors = (noise @ loadings.T - loadings.square().sum(1) / 2).exp()
            rate.samples = scale * factors.view(-1, *scale.shape) * rate.samples


def _copy(pooled: SGPHP, model: SGPHP, copies: int) -> None:
    """Repeat the posterior of the curves, feedback and links for each model or type of `model`."""
    if pooled.device != model.device:
        pooled = copy.deepcopy(pooled).to(model.device)
    model.links.clear()
    if (probability := pooled.links.probability).numel():
        types = model.layout.types
        model.links.probability = probability.expand(*model.batch_shape, types, types).clone()
    if model.settings.feedback:
        one, each = pooled.effects.feedback, model.effects.feedback
        assert isinstance(one, Feedback) and isinstance(each, Feedback)
        each.start_like(one)
        each.scale, each.loadings = one.scale.repeat(copies, 1), one.loadings.repeat(copies, 1, 1)
    curves = ([each.baseline, each.trigger, *each.factors] for each in (pooled, model))
    for source, target in zip(*curves, strict=True):
        _copy_curve(source, target)


def _copy_curve(source: SigmoidGPRate, target: SigmoidGPRate) -> None:
    """Broadcast a curve's posterior to the batch shape of `target`, but not its q(u)."""
    target.clear()
    for name in _COPIED:
        value = getattr(source, name)
        shape = (*target.batch_shape, *value.shape[len(source.batch_shape) :])
        setattr(target, name, value.expand(shape).clone())
    if len(source.samples):
        target.samples = torch.stack([each.expand_as(target.values) for each in source.samples])
