"""Modes of the unaugmented posterior, and their Laplace evidence, on a quadratic likelihood.

The intensity is linear in the node values v, so the log-likelihood is nearly quadratic in them,

    height + slope . (v - centre) - (v - centre)^T H (v - centre) / 2,

near a centre, even where it is far from quadratic in u and the log bound. A row is one group under
one prior.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.inference.variational.state import choose, tree_map
from torch_sgphp.nn.gp.blocks import join, project, split
from torch_sgphp.nn.gp.factors import GammaPrior
from torch_sgphp.nn.gp.linalg import cholesky, inverse_root, matvec

_MOST_STEPS = 40
_CLOSE = 0.02  # nats that a step may still expect to gain


class Likelihood(NamedTuple):
    centre: Tensor  # (rows, nodes)
    height: Tensor  # (rows,) its value there, up to a constant for each group
    slope: Tensor  # (rows, nodes)
    information: Tensor  # (rows, nodes, nodes)

    def at(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """(rows,) its value, and (rows, nodes) its slope."""
        change = values - self.centre
        response = matvec(self.information, change)
        return self.height + (change * (self.slope - response / 2)).sum(1), self.slope - response


class Prior(NamedTuple):
    """Of one curve. Its variables are u and then the log bound."""

    features: Tensor  # (rows, C, G, M + 1) with a last column of zeros
    mean: Tensor  # (rows, 1, G) of f
    bound: GammaPrior


class Mode(NamedTuple):
    """A Laplace approximation."""

    values: Tensor  # (rows, nodes)
    slope: Tensor  # (rows, nodes) of the log-likelihood there
    jacobians: tuple[Tensor, ...]  # of the values, as in `newton/blocks.py`
    root: Tensor  # (rows, P, P) of the covariance of the variables


class Point(NamedTuple):
    """The posterior at a (rows, P) position."""

    position: Tensor
    log_density: Tensor  # (rows,)
    gradient: Tensor  # (rows, P)
    values: Tensor  # (rows, nodes)
    jacobians: tuple[Tensor, ...]  # (rows, C, G, M + 1) for each curve


def evaluate(likelihood: Likelihood, priors: tuple[Prior, ...], position: Tensor) -> Point:
    values, jacobians, gradients, log_prior = [], [], [], position.new_zeros(len(position))
    for prior, part in zip(priors, split(position, [p.features for p in priors]), strict=True):
        u, log_bound, f = part[..., :-1], part[..., -1], prior.mean + matvec(prior.features, part)
        values.append(log_bound[..., None].exp() * f.sigmoid())
        jacobians.append((values[-1] * (-f).sigmoid())[..., None] * prior.features)
        jacobians[-1][..., -1] = values[-1]
        cost = prior.bound.rate * log_bound.exp()
        log_prior += (prior.bound.shape * log_bound - cost - u.square().sum(-1) / 2).sum(1)
        gradients.append(torch.cat([-u, (prior.bound.shape - cost)[..., None]], -1))
    value, slope = likelihood.at(nodes := join(values))
    gradient = join(gradients) + project(jacobians, slope[..., None])[..., 0]
    return Point(position, value + log_prior, gradient, nodes, tuple(jacobians))


def precision(likelihood: Likelihood, point: Point) -> Tensor:
    """(rows, P, P) by Gauss-Newton. At a mode, a bound's exponential prior adds 1, as u's does."""
    system = project(point.jacobians, project(point.jacobians, likelihood.information).mT)
    system.diagonal(dim1=1, dim2=2).add_(1)
    return system


def laplace(
    likelihood: Likelihood, priors: tuple[Prior, ...], position: Tensor
) -> tuple[Mode, Tensor]:
    """The approximation at a mode, and its (rows,) log evidence."""
    point = evaluate(likelihood, priors, position)
    root = inverse_root(precision(likelihood, point))
    evidence = point.log_density + root.diagonal(dim1=1, dim2=2).log().sum(1)
    mode = Mode(point.values, likelihood.at(point.values)[1], point.jacobians, root.nan_to_num(0.0))
    return mode, evidence.nan_to_num(-1e30)


def climb(
    likelihood: Likelihood, priors: tuple[Prior, ...], start: Tensor, damping: Tensor
) -> Tensor:
    """(rows, P) the modes, by Levenberg and Marquardt's steps. Each row stops in its own time."""
    found, row = start.clone(), torch.arange(len(start), device=start.device)
    best = evaluate(likelihood, priors, start)
    for _ in range(_MOST_STEPS):
        system = precision(likelihood, best)
        system.diagonal(dim1=1, dim2=2).add_(damping[:, None])
        step = torch.cholesky_solve(best.gradient[..., None], cholesky(system))[..., 0]
        expected = (step * (best.gradient + damping[:, None] * step)).sum(1) / 2
        trial = evaluate(likelihood, priors, best.position + step)
        ratio = ((trial.log_density - best.log_density) / expected).nan_to_num(-1.0)
        best = choose(ratio > 0, trial, best)
        found[row] = best.position
        going = (expected * (1 + damping) > _CLOSE).nonzero()[:, 0]
        damping = torch.where(ratio > 0.3, damping / 4, 4 * damping + 0.5)
        if not len(going):
            break
        if len(going) < len(row):
            rest = (likelihood, priors, best, damping, row)
            likelihood, priors, best, damping, row = tree_map(lambda v, i=going: v[i], rest)
    return found


def level_start(priors: tuple[Prior, ...], levels: list[Tensor]) -> Tensor:
    """(rows, P) the position of level curves, each at its (rows, 1) height, or its prior's mean."""
    bounds = [
        (2 * x).minimum(1 / prior.bound.rate) for prior, x in zip(priors, levels, strict=True)
    ]
    pairs = zip(priors, bounds, strict=True)
    return join([pad(x.log()[..., None], (prior.features.shape[-1] - 1, 0)) for prior, x in pairs])
