"""Posterior modes of sigmoid-GP rates, and their Laplace evidence, on a quadratic likelihood.

The intensity is linear in the node values v, so the log-likelihood is nearly quadratic in them even
where it is far from quadratic in u and the bound. A row is one submodel under one prior.
Its position holds, for each rate, u and then the log of the rate's mean:

    v = exp(level) * sigmoid(f) / (usage . sigmoid(f)),        f = prior mean + features @ u.

Unlike the bound, that mean is all but independent of u a posteriori.

Levels and other factors that were integrated out can make up for a rate's mean, but not for its
shape. A quadratic in v would let a rate shrink to nothing, and so take any shape at no cost. So it
is read at v / m + g * centre, where they absorb the factor m of the rate's growth, and g is log m
or, below 1, m - 1.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.inference.variational.state import take
from torch_sgphp.nn.gp.blocks import diagonal_blocks, join, project, split
from torch_sgphp.nn.gp.factors import GammaPrior
from torch_sgphp.nn.gp.linalg import gram, inverse_root, matvec


class Quadratic(NamedTuple):
    """height + slope . (v - centre) - (v - centre)^T information (v - centre) / 2, for each row.

    A leading dimension of 1 serves all rows.
    """

    centre: Tensor  # (rows, V)
    height: Tensor  # (rows,)
    slope: Tensor  # (rows, V)
    information: Tensor  # (rows, V, V)
    excess_exposure: Tensor  # (rows, V) see `expansion.excess_exposure`
    absorbed: Tensor  # (rows, curves) the power to which a rate's growth is raised, to give m

    def of(self, rows: Tensor) -> "Quadratic":
        return self if len(self.centre) == 1 else take(self, rows)

    def at(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Its (rows,) value and its (rows, V) slope."""
        change = values - self.centre
        response = _times(change[:, None], self.information)[:, 0]
        return self.height + (change * (self.slope - response / 2)).sum(1), self.slope - response


class RatePrior(NamedTuple):
    """The prior of the C baselines or triggers of each row."""

    features: Tensor  # (rows, C, G, M)
    mean: Tensor  # (rows, 1, G) of f
    bound: GammaPrior  # (rows, C)
    usage: Tensor  # (rows, C, G) weights that sum to 1


class Evaluation(NamedTuple):
    """The posterior at a (rows, P) position."""

    position: Tensor
    log_density: Tensor  # (rows,)
    gradient: Tensor  # (rows, P)
    values: Tensor  # (rows, V)
    slope: Tensor  # (rows, V) of the log-likelihood there
    jacobians: tuple[Tensor, ...]  # (rows, C, G, M + 1) of the values as it reads them, by rate
    bounds: tuple[Tensor, ...]  # (rows, C, M + 1) the gradient of the log bound, likewise


class Mode(NamedTuple):
    """A Laplace approximation."""

    values: Tensor  # (rows, V)
    slope: Tensor  # (rows, V) of the log-likelihood there
    jacobians: tuple[Tensor, ...]
    root: Tensor  # (rows, P, P) of the covariance of the position


def evaluate(
    likelihood: Quadratic,
    priors: tuple[RatePrior, ...],
    position: Tensor,
    *,
    derivatives: bool = True,
) -> Evaluation:
    """Without `derivatives`, the gradient, the Jacobians and the bounds are empty."""
    values, read, jacobians, bounds, gradients = [], [], [], [], []
    log_prior = position.new_zeros(len(position))
    shapes = [(prior.features.shape[1], prior.features.shape[3] + 1) for prior in priors]
    parts = position.split([math.prod(shape) for shape in shapes], 1)
    centres = likelihood.centre.split([prior.usage.shape[1:].numel() for prior in priors], 1)
    powers = likelihood.absorbed[..., None].split([count for count, _ in shapes], 1)
    for prior, part, shape, flat, power in zip(priors, parts, shapes, centres, powers, strict=True):
        part = part.view(-1, *shape)
        u, mean = part[..., :-1], part[..., -1:].exp()
        sigmoid = (prior.mean + matvec(prior.features, u)).clamp_(min=-50).sigmoid_()
        bound = mean / (sigmoid * prior.usage).sum(-1, keepdim=True)
        own, centre = bound * sigmoid, flat.view(-1, *sigmoid.shape[1:])
        m = (mean / (centre * prior.usage).sum(-1, keepdim=True)) ** power
        left, shrunk = own / m, m.clamp(max=1)
        grown = (m / shrunk).log() * centre
        values.append(grown.addcmul(left, shrunk))  # A step from the centre, which stays positive.
        read.append(left.addcmul(shrunk - 1, centre) + grown)
        cost = prior.bound.rate * bound[..., 0]
        log_prior += (prior.bound.shape * cost.log() - cost - u.square().sum(-1) / 2).sum(1)
        if not derivatives:
            continue
        tangent = (1 - sigmoid)[:, :, None] * prior.features.mT
        moves = matvec(tangent, own * prior.usage / -mean)
        by_level = left.addcmul(power, shrunk * centre - left)[:, :, None]
        by_u = tangent.add_(moves[..., None]).mul_(left[:, :, None])
        jacobians.append(torch.cat([by_u, by_level], 2).mT)
        bounds.append(pad(moves, (0, 1), value=1.0))
        gradients.append((prior.bound.shape - cost)[..., None] * bounds[-1] - pad(u, (0, 1)))
    value, slope = likelihood.at(join(read))
    gradient = position[:, :0]
    if derivatives:
        gradient = join(gradients) + project(jacobians, slope[..., None])[..., 0]
    each = (*jacobians,), (*bounds,)
    return Evaluation(position, value + log_prior, gradient, join(values), slope, *each)


def precision(likelihood: Quadratic, at: Evaluation) -> Tensor:
    """(rows, P, P) by Gauss-Newton. At a mode, a bound's exponential prior adds 1, as u's does."""
    sizes = [each.shape[1] * each.shape[2] for each in at.jacobians]
    half = [
        _times(jacobian.mT, block.unflatten(1, jacobian.shape[1:3]))
        for jacobian, block in zip(
            at.jacobians, likelihood.information.split(sizes, 1), strict=True
        )
    ]
    system = project(at.jacobians, torch.cat([each.flatten(1, 2) for each in half], 1).mT)
    blocks = diagonal_blocks(system, [each.shape[1:] for each in at.bounds])
    weights = (likelihood.excess_exposure / at.values).split(sizes, 1)
    for block, jacobian, weight, moves in zip(
        blocks, at.jacobians, weights, at.bounds, strict=True
    ):
        block += gram(jacobian, weight.view(jacobian.shape[:-1]))
        block += moves[..., None] * moves[..., None, :]
        block.diagonal(dim1=2, dim2=3)[..., :-1] += 1
    return system


def laplace(likelihood: Quadratic, at: Evaluation) -> tuple[Mode, Tensor]:
    """The approximation around a mode, and its (rows,) log evidence."""
    root = inverse_root(precision(likelihood, at))
    evidence = at.log_density + root.diagonal(dim1=1, dim2=2).log().sum(1)
    evidence += sum(each.shape[1] for each in at.bounds) * math.log(2 * math.pi) / 2
    mode = Mode(at.values, at.slope, at.jacobians, root.nan_to_num(0.0))
    return mode, evidence.nan_to_num(-1e30)


def loadings(mode: Mode) -> Tensor:
    """(rows, V, P) a root of the covariance of the node values."""
    pairs = zip(mode.jacobians, split(mode.root, mode.jacobians), strict=True)
    return torch.cat([(jacobian @ root).flatten(1, 2) for jacobian, root in pairs], 1)


def _times(left: Tensor, right: Tensor) -> Tensor:
    """left @ right, without copying a `right` whose leading dimension of 1 serves all rows."""
    if len(right) == len(left):
        return left @ right
    return torch.einsum("r...pg,...gv->r...pv", left, right[0])
