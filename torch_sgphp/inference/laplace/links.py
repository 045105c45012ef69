"""The probability that each link is real, against the alternative that it is exactly zero.

With the baseline and the other links integrated out, the likelihood is quadratic in one link's node
values. A real link is a priori a bump of unknown position and width, or the fitted curve, and its
integral is exponential. Each such shape has a Bayes factor in closed form. The share of real links
is unknown too, so the links of a model inform each other: in a sparse one each needs more evidence.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus
from torch.special import log_ndtr

from torch_sgphp.inference.laplace.modes import Mode
from torch_sgphp.nn.gp.axes import LinearAxis
from torch_sgphp.nn.gp.blocks import project, split
from torch_sgphp.nn.gp.linalg import (
    cholesky,
)
from torch_sgphp.nn.likelihood.layout import TRIGGER, Layout

_MEAN_INTEGRAL = 0.5
_OWN_TYPE_ODDS = 4.0  # how much likelier it is a priori that a type excites itself
_WIDTHS = (1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32)  # as shares of the axis
_SHARES = 201  # points at which the share of real links is weighed
_CHUNK_VALUES = 1 << 20


class Evidence(NamedTuple):
    """Each is (B, source)."""

    log_factor: Tensor  # Bayes's, for a real link against none
    mean: Tensor  # of the link's integral, if it is real
    size: Tensor  # its root mean square


class LinkPosterior(NamedTuple):
    """The posterior of each link's integral, which is zero or else normal. Each is (B, source)."""

    probability: Tensor  # that it is not zero
    mean: Tensor  # if it is not
    std: Tensor  # likewise


class Screened(NamedTuple):
    """What `screening.py` found of a network's links. All are on the CPU."""

    kept: Tensor  # (K, K) those to fit
    probability: Tensor  # (K, K) of the others
    dropped: Tensor  # (K, K) as in `Links`
    log_odds: Tensor  # () of a link between two types, a priori


def weigh(layout: Layout, mode: Mode, information: Tensor) -> Evidence:
    """From a Laplace approximation, and the (B, nodes, nodes) curvature that it rests on."""
    own = slice(layout.baseline.nodes, layout.baseline.nodes + layout.lag_width)
    values, slope = (each[:, own].unflatten(1, (layout.num_sources, -1)) for each in mode[:2])
    common, log_prior = bumps(layout.trigger, values)
    log_prior = torch.cat([log_prior, log_prior.min()[None]]).log_softmax(0)
    shapes = torch.cat([common.expand(*values.shape[:2], -1, -1), values[:, :, None]], 2)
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
    return evidence(rise, curvature(slice(None)), log_prior)


def evidence(slope: Tensor, curvature: Tensor, log_prior: Tensor) -> Evidence:
    """From the likelihood's (..., n) slope and curvature in the integral of each shape, at zero."""
    rise = slope - 1 / _MEAN_INTEGRAL
    root = curvature.clamp(min=1e-30).sqrt().maximum(-rise / 30)
    # The integral n has the density exp(rise n - (root n)^2 / 2) above zero.
    z = rise / root
    log_mass = z.square() / 2 + log_ndtr(z) + math.log(2 * math.pi) / 2
    log_factors = log_prior + log_mass - (root * _MEAN_INTEGRAL).log()
    weight, mean = log_factors.softmax(-1), z + (-log_mass).exp()
    square = (weight * (1 + z * mean) / root.square()).sum(-1)
    return Evidence(log_factors.logsumexp(-1), (weight * mean / root).sum(-1), square.sqrt())


def bumps(axis: LinearAxis, like: Tensor) -> tuple[Tensor, Tensor]:
    """(n, G) shapes with an integral of 1, and their (n,) log prior.

    Each width is as likely as the next, and half of its weight is at lag zero.
    """
    bumps = [(w, i * w, 1 if i == 0 else w) for w in _WIDTHS for i in range(round(1 / w) + 1)]
    width, centre, weight = like.new_tensor(bumps).T
    z = torch.linspace(0, 1, axis.nodes, dtype=like.dtype, device=like.device)
    shapes = ((z - centre[:, None]) / width[:, None].clamp(min=1 / axis.nodes)).square().mul(-0.5)
    shapes = shapes.clamp(min=-100).exp()
    return shapes / axis.total(shapes)[:, None], (weight / weight.sum()).log()


def probabilities(
    log_factors: Tensor, counted: Tensor, own: Tensor, log_odds: Tensor | None = None
) -> Tensor:
    """(models, T, C) from log Bayes factors, with a uniform prior on the share of real links.

    Args:
        counted: (T, C) the links that tell of that share.
        own: (T, C) those from a type to itself.
        log_odds: the prior's, if the share is known.
    """
    own_log_odds = own.to(log_factors) * math.log(_OWN_TYPE_ODDS)
    if log_odds is not None:
        return (log_factors + own_log_odds + float(log_odds)).sigmoid()
    logit = torch.linspace(-10, 10, _SHARES, dtype=own_log_odds.dtype, device=own_log_odds.device)
    weight, factors = (
        logit - 2 * softplus(logit),
        log_factors.clamp(max=50) * counted.to(own_log_odds),
    )
    step = max(1, _CHUNK_VALUES // (_SHARES * factors[:, 0].numel()))
    parts = list(
        zip(factors[..., None].split(step, 1), own_log_odds[..., None].split(step), strict=True)
    )
    for part, odds in parts:
        weight = weight + (softplus(logit + odds + part) - softplus(logit + odds)).sum((1, 2))
    weight = weight.softmax(-1)[:, None, None]
    found = [((logit + odds + part).sigmoid() * weight).sum(-1) for part, odds in parts]
    return torch.cat(found, 1).clamp(max=1)
