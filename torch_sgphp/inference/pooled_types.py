"""Under pooling="types", the solvers fit one model to the events of all types together.

    intensity of type k = share_k * that model's intensity

The likelihood is that of the times, by that of the types given the times. So the shares have a
posterior of their own, which under Jeffreys' prior is Dirichlet(counts + 1 / 2).
"""

import copy
import dataclasses

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.settling import settle_effects
from torch_sgphp.nn.curves.rate import SigmoidGPRate
from torch_sgphp.nn.feedback.curves import Feedback
from torch_sgphp.nn.model import SGPHP


def merged(model: SGPHP, data: EventSequences) -> SGPHP:
    """The model with no types that stands for `model`, on the axes that it has settled."""
    given = dataclasses.replace(model.given, num_types=None, pooling=None)
    one = SGPHP(**vars(given)).to(model.baseline.values)
    one.set_extra_state(model.get_extra_state() | {"type_names": None})
    one.adopt_effects(model)
    settle_effects(one, data)
    return one


def summed(earlier: SGPHP) -> SGPHP:
    """A copy in which every type has the rates of all types together, for `merged` to start at."""
    total = copy.deepcopy(earlier)
    if earlier.num_types:
        total.baseline.values[:] = earlier.baseline.values.sum(0)
        total.trigger.values[:] = earlier.trigger.values.sum(0).mean(0)
    return total


def share_out(one: SGPHP, model: SGPHP, data: EventSequences) -> None:
    """Give each type of `model` its share of the rates of `one`, and the same effects.

    All types read the same normal variables: those of `one`, and then one for each share.
    """
    types = model.layout.types
    if one.device != model.device:
        one = copy.deepcopy(one).to(model.device)
    counts = model.layout.types_of(data)[data.scored].bincount(minlength=types)
    counts = counts.to(model.baseline.values) + 0.5
    shares = counts / counts.sum()
    # (K, K) how the log of each share moves with those variables
    moves = (torch.diag(shares.rsqrt()) - shares.sqrt()) / (counts.sum() + 1).sqrt()

    if model.settings.feedback:
        source, target = one.effects.feedback, model.effects.feedback
        assert isinstance(source, Feedback) and isinstance(target, Feedback)
        target.start_like(source)
        target.rates, target.scale = source.rates * shares, source.scale.repeat(types, 1)
        target.loadings = pad(source.loadings, (0, types)).repeat(types, 1, 1)
    for source_rate, rate in ((one.baseline, model.baseline), (one.trigger, model.trigger)):
        _repeat(source_rate, rate, shares, moves)
    for source_effect, effect in zip(one.factors, model.factors, strict=True):
        _repeat(source_effect, effect, torch.ones_like(shares), torch.zeros_like(moves))
    model.links.clear()
    if (probability := one.links.probability).numel():
        model.links.probability = probability.expand(types, types).clone()


def _repeat(source: SigmoidGPRate, target: SigmoidGPRate, scale: Tensor, moves: Tensor) -> None:
    """Give `target` a curve times (K,) `scale`, whose logarithm has the (K, K) loadings `moves`."""
    shape, draws = target.batch_shape, len(source.samples)
    scale = scale.view(-1, *[1] * len(shape))
    target.clear()
    for name in ("shape", "rate", "log_amplitude", "log_lengthscale", "num_inducing"):
        setattr(target, name, getattr(source, name).expand(shape).clone())
    target.rate /= scale[..., 0]
    target.values = (scale * source.values).expand(*shape, -1).clone()
    if source.loadings.shape[-1]:
        own = (scale[..., None] * source.loadings).expand(*shape, -1, -1)
        of_shares = target.values[..., None] * moves.view(*scale.shape, -1)
        target.loadings = torch.cat([own, of_shares], -1)
    if draws:
        generator = torch.Generator().manual_seed(0)
        noise = torch.randn(draws, len(moves), generator=generator, device="cpu").to(moves)
        drawn = scale * (noise @ moves.T - moves.square().sum(1) / 2).exp().view(-1, *scale.shape)
        each = source.samples.view(draws, *[1] * len(shape), -1)
        target.samples = (drawn * each).expand(draws, *shape, -1).clone()
