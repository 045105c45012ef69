"""From the fit of a pooled twin to each sequence's own curves."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.inference.passes.plan import Plan
from torch_sgphp.inference.pooled import share
from torch_sgphp.inference.pooling import blocks
from torch_sgphp.inference.pooling.deviations import Block
from torch_sgphp.inference.pooling.evidence import learn
from torch_sgphp.inference.pooling.shapes import Shapes
from torch_sgphp.nn.curves.rate import SigmoidGPRate
from torch_sgphp.nn.latent.spreads import NAMES
from torch_sgphp.nn.model import SGPHP


class _Own(NamedTuple):
    """What S sequences make of the shared curves of one target type."""

    baseline: Tensor  # (S, G) a factor
    trigger: Tensor  # (S, K * G) likewise
    baseline_moves: Tensor  # (S, G, D) the loadings of that factor's logarithm
    trigger_moves: Tensor  # (S, 1, D)
    spreads: Tensor  # (4,) of the level, the shape and the ratio, and the lengthscale
    settled: Tensor  # () bool


def individualise(twin: SGPHP, model: SGPHP, plan: Plan) -> bool:
    """Write each sequence's own curves into `model`, and say whether the spreads settled."""
    assert model.spreads is not None
    share(twin, model)
    # The pooled curves are bent, and so are the shapes drawn from them: start anew from the mean.
    first = _fit(model, plan)
    for curve, factor in ((model.baseline, first.baseline), (model.trigger, first.trigger)):
        curve.values *= factor.mean(1).view(curve.values.shape[1:])
    own = _fit(model, plan)
    _depart(model.baseline, own.baseline, own.baseline_moves)
    _depart(model.trigger, own.trigger, own.trigger_moves)
    for effect in model.effects.values():  # which all sequences share
        effect.loadings = pad(effect.loadings, (0, own.trigger_moves.shape[-1]))
    for name, value in zip(NAMES, own.spreads.T, strict=True):
        getattr(model.spreads, name).view(-1).copy_(value)
    return bool(own.settled.all())


@torch.inference_mode(False)
@torch.enable_grad()
def _fit(model: SGPHP, plan: Plan) -> _Own:
    """Around the curves that all sequences of `model` now have. Each field leads with K."""
    layout, parts = model.layout, blocks.trigger_parts(model.layout, model.device)
    rates = layout.join(*model.term_values().curves)[: layout.types]
    targets = zip(blocks.read(plan, layout, rates, parts), layout.split(rates)[0], strict=True)
    found = [_solve(each, Shapes.of(layout.baseline, mu[0]), parts) for each, mu in targets]
    return _Own(*map(torch.stack, zip(*found, strict=True)))


def _solve(each: list[Block], shapes: Shapes, parts: Tensor) -> _Own:
    population, starts, settled = learn(each, shapes)
    moments = []
    for block, start in zip(each, starts, strict=True):
        deviations = population.deviations(block, shapes)
        moments.append(deviations.moments(deviations.solve(deviations.guess(start))))
    order, scale = torch.cat([block.sequence for block in each]).argsort(), population.scale
    mean, root = (torch.cat(part)[order] for part in zip(*moments, strict=True))
    moves = shapes.values @ root[:, :-1]
    ratio = (mean[:, -1:] + root[:, -1].square().sum(-1, keepdim=True) / 2).exp()
    length = population.lengthscale[0] * shapes.axis.length * (len(shapes.frequency) > 0)
    return _Own(
        baseline=(mean[:, :-1] @ shapes.values.T + moves.square().sum(-1) / 2).exp(),
        trigger=ratio * (parts @ population.weight),
        baseline_moves=moves,
        trigger_moves=root[:, -1:],
        spreads=torch.stack([scale[0], (scale[:-1] * shapes.norms)[1:].norm(), scale[-1], length]),
        settled=mean.new_tensor(settled, dtype=torch.bool),
    )


def _depart(curve: SigmoidGPRate, factor: Tensor, moves: Tensor) -> None:
    """Multiply a curve by a (K, S, nodes) `factor`, and append its loadings to the shared ones."""
    factor, moves = (each.transpose(0, 1).to(curve.values) for each in (factor, moves))
    values = curve.values.view(factor.shape) * factor
    # What all sequences have in common corrects the shared curve, and leaves it as uncertain.
    shared = curve.loadings.view(*factor.shape, -1) * (factor / factor.mean(0))[..., None]
    loadings = torch.cat([shared, values[..., None] * moves], -1)
    curve.values = values.reshape(curve.values.shape).contiguous()
    curve.loadings = loadings.reshape(*curve.values.shape, -1)
