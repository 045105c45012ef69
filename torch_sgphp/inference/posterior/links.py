"""The probability that each link is real, against the alternative that it is exactly zero.

With the baseline and the other links integrated out, the likelihood is quadratic in one link's node
values. A real link is a priori a bump of unknown place and width, or the fitted curve, and its
integral is exponential. Each such shape has a Bayes factor in closed form. The share of real links
is unknown too, so the links of a model inform each other: in a sparse one each needs more evidence.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus
from torch.special import log_ndtr

from torch_sgphp.inference.newton.blocks import project, split
from torch_sgphp.inference.posterior.modes import Mode
from torch_sgphp.nn.layout import TRIGGER, Layout
from torch_sgphp.nn.linalg import cholesky

_MEAN_INTEGRAL = 0.5
_OWN_TYPE_ODDS = 4.0  # how much likelier it is a priori that a type excites itself
_WIDTHS = (1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32)  # as shares of the axis
_SHARES = 201  # points at which the share of real links is weighed


class Evidence(NamedTuple):
    """Each is (B, source)."""

    probability: Tensor
    mean: Tensor  # of the link's integral, if it is real
    size: Tensor  # its root mean square


def weigh(layout: Layout, mode: Mode, information: Tensor) -> Evidence:
    """From a Laplace approximation, and the (B, nodes, nodes) curvature that it rests on."""
    own = slice(layout.baseline.nodes, layout.baseline.nodes + layout.types * layout.trigger.nodes)
    values, slope = (each[:, own].unflatten(1, (layout.types, -1)) for each in mode[:2])
    bumps, log_prior = _bumps(layout.trigger.nodes, values)
    shapes = torch.cat([bumps.expand(*values.shape[:2], -1, -1), values[:, :, None]], 2)
    shapes = shapes / layout.trigger.total(shapes)[..., None].clamp(min=1e-300)

    # The link's own block of the curvature, less what the other curves can absorb.
    block = information[:, own, own].unflatten(2, values.shape[1:]).unflatten(1, values.shape[1:])
    direct = shapes @ block.diagonal(dim1=1, dim2=3).movedim(-1, 1)
    coupled = project(mode.jacobians, information[:, : own.stop, own]).mT @ mode.root
    coupled = shapes @ coupled.unflatten(1, values.shape[1:])
    rows = split(mode.root, mode.jacobians)[TRIGGER]
    basis = torch.linalg.solve_triangular(cholesky(rows @ rows.mT), rows, upper=False)
    absorbed = coupled - coupled @ basis.mT @ basis

    def curvature(other: slice) -> Tensor:
        return (direct * shapes[:, :, other]).sum(-1) - (absorbed * absorbed[:, :, other]).sum(-1)

    total = layout.trigger.total(values)[..., None]
    rise = (shapes * slope[:, :, None]).sum(-1) + curvature(slice(-1, None)) * total
    rise = rise - 1 / _MEAN_INTEGRAL
    root = curvature(slice(None)).clamp(min=1e-30).sqrt().maximum(-rise / 30)
    # The integral n has the density exp(rise n - (root n)^2 / 2) above zero.
    z = rise / root
    log_mass = z.square() / 2 + log_ndtr(z) + math.log(2 * math.pi) / 2
    log_factors = log_prior + log_mass - (root * _MEAN_INTEGRAL).log()
    weight, mean = log_factors.softmax(-1), z + (-log_mass).exp()
    square = (weight * (1 + z * mean) / root.square()).sum(-1)
    leaning = torch.eye(layout.types, dtype=z.dtype, device=z.device) * math.log(_OWN_TYPE_ODDS)
    probability = _probability(log_factors.logsumexp(-1).view(layout.models, -1), leaning.view(-1))
    return Evidence(probability.view_as(square), (weight * mean / root).sum(-1), square.sqrt())


def _bumps(nodes: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """(n, G) shapes, and the (n + 1,) log prior of these and of the fitted curve.

    Each width is as likely as the next, and half of its weight is at lag zero.
    """
    places = [(w, i * w, 1 if i == 0 else w) for w in _WIDTHS for i in range(round(1 / w) + 1)]
    width, centre, weight = like.new_tensor(places).T
    z = torch.linspace(0, 1, nodes, dtype=like.dtype, device=like.device)
    bumps = ((z - centre[:, None]) / width[:, None].clamp(min=1 / nodes)).square().mul(-0.5)
    weight = torch.cat([weight, weight.min()[None]])
    return bumps.clamp(min=-100).exp(), (weight / weight.sum()).log()


def _probability(log_factors: Tensor, leaning: Tensor) -> Tensor:
    """(models, links) from log Bayes factors, with a uniform prior on the share of real links.

    Args:
        leaning: (links,) is added to each link's prior log odds.
    """
    logit = torch.linspace(-10, 10, _SHARES, dtype=leaning.dtype, device=leaning.device)
    prior = logit + leaning[:, None]
    odds = prior + log_factors.clamp(max=50)[..., None]
    weight = (softplus(odds) - softplus(prior)).sum(1) + logit - 2 * softplus(logit)
    return (odds.sigmoid() * weight.softmax(-1)[:, None]).sum(-1).clamp(max=1)
