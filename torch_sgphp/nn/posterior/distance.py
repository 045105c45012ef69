"""How far offspring fall from their parents, over all types and all values of the marks."""

import math

import torch
from torch import Tensor

from torch_sgphp.nn.base import HawkesModel
from torch_sgphp.nn.curves.posterior import central
from torch_sgphp.nn.posterior.draws import noise

SHARES = (0.5, 0.9)
_DRAWS, _RADII = 400, 256
_SIZE_STEP = 0.02  # in log size, within which parents are taken as alike


def offspring_distances(model: HawkesModel, level: float | None = 0.9) -> Tensor:
    """(3, 2) the estimate, low and high of the distance that holds each of `SHARES` of offspring.

    The interval is that of the spread: its growth, and the numbers of offspring, are held fixed.
    Offspring that would fall outside a region count too.

    Args:
        model: with space, and not a batch.
        level: None gives (1, 2), the estimate alone.
    """
    assert model.space is not None
    spread, rings = model.space.spread, model.space.spread.basis
    drawn = spread.samples[: None if level else 0]
    if level and not len(drawn):
        drawn = spread.draw_from(next(noise(model, _DRAWS, 0))[1])
    values = torch.cat([spread.values[None], drawn]).double()
    sizes, offspring = _offspring_by_size(model)
    ends = math.log(rings.floor * sizes[0] / 30), math.log(rings.reach * sizes[-1])
    logs = torch.linspace(*ends, _RADII, dtype=values.dtype, device=values.device)
    nodes = torch.eye(spread.axis.nodes, dtype=values.dtype, device=values.device)
    within = rings.areas.integral(nodes, math.pi * (logs.exp() / sizes[:, None]).square())
    by_node = torch.einsum("kb,gbn->kgn", offspring, within)
    cumulative = values.flatten(1) @ by_node.flatten(0, 1)
    found = _inverse(cumulative / cumulative[:, -1:], logs).exp()
    if level is None:
        return found
    low, high = central(found[1:], level)
    return torch.stack([found[0], low.minimum(found[0]), high.maximum(found[0])])


def _offspring_by_size(model: HawkesModel) -> tuple[Tensor, Tensor]:
    """(B,) rising sizes of parents, and (K, B) their offspring of each type, up to a factor."""
    assert model.space is not None
    count, kinds = model.num_types or 1, model.space.map.basis.types
    links = model.trigger.axis.total(model.trigger.values.double()).view(count, count)
    links = links if kinds is None else links * kinds.bincount(minlength=count).to(links)
    if (marks := model.mark_distribution) is None:
        return links.new_ones(1), links.sum(1, keepdim=True)
    offspring = links @ marks.probability.double()
    columns = dict(zip(model.mark_effects, marks.marks.double().T, strict=True))
    targets = torch.arange(count, device=links.device)[:, None]
    for effect, column in columns.items():
        position = effect.position(column, effect.categories)
        offspring = offspring * effect.at(effect.values, targets, position)
    by_name = {effect.name: column for effect, column in columns.items()}
    logs = model.space.spread.basis.sizes(by_name, offspring[0]).log()
    steps, step = (logs / _SIZE_STEP).round().unique(return_inverse=True)
    merged = offspring.new_zeros(count, len(steps)).index_add_(1, step, offspring)
    return (steps * _SIZE_STEP).exp(), merged


def _inverse(cumulative: Tensor, x: Tensor) -> Tensor:
    """(D, 2) where each of (D, n) distribution functions at (n,) x reaches each of `SHARES`."""
    shares = cumulative.new_tensor(SHARES).repeat(len(cumulative), 1)
    right = torch.searchsorted(cumulative, shares).clamp(1, len(x) - 1)
    below, above = cumulative.gather(1, right - 1), cumulative.gather(1, right)
    return x[right - 1].lerp(x[right], ((shares - below) / (above - below)).clamp(0, 1))
