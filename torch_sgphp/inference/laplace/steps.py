"""How far to go from a point towards the posterior mean, and whether the result is sound."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_sgphp.inference.likelihoods.expansion import Expansion, Likelihood, Point
from torch_sgphp.inference.variational.state import per_submodel, tree_map
from torch_sgphp.nn.gp.blocks import join
from torch_sgphp.nn.gp.linalg import matvec

_MOST_HALVINGS = 8
_LONGEST_LOG_STEP = 2.0  # beyond it a node value grows linearly, as one near zero must
_DEVIATIONS = 3.0  # standard deviations by which a sound fit may miss


class Direction(NamedTuple):
    """The way from a point to a target, along which the expansion is a parabola."""

    target: Point
    slope: Tensor  # (B,) at the point
    curvature: Tensor  # (B,)
    length: Tensor  # (B,) its square in the metric of the information, with the deviations' moves

    @classmethod
    def of(cls, point: Point, expansion: Expansion, mean: Tensor) -> "Direction":
        """Towards the (B, V + W) `mean`, and the deviations' posterior given that."""
        change = mean - join(point[:2])
        values, coefficients = mean.tensor_split([point.values.shape[1]], 1)
        target = Point(values, coefficients)
        length = curvature = (change * matvec(expansion.information, change)).sum(1).clamp(min=0)
        if point.deviations and (given := expansion.deviations):
            assert isinstance(expansion.response, Tensor)
            moved = given.mean + matvec(expansion.response, change[:, None])
            target = target._replace(deviations=given._replace(mean=moved))
            apart = (moved - point.deviations.mean)[..., None]
            apart = torch.linalg.solve_triangular(given.root, apart, upper=True)
            length = length + apart.square().sum((1, 2, 3))
        return cls(target, (expansion.gradient * change).sum(1), curvature, length)


def backtrack(
    likelihood: Likelihood,
    point: Point,
    value: Tensor,
    direction: Direction,
    size: Tensor,
    slack: Tensor,
) -> tuple[Point, Expansion, Tensor]:
    """Halve each (B,) `size` until the log-likelihood is nearly as high as the expansion says.

    It may fall short by half of what a Newton step would gain, and by a (B,) `slack`. Each size is
    tried on a curved path, and then on a straight one.

    Returns:
        The point reached, the expansion there, perhaps with no information, and the sizes.
    """
    straight = torch.zeros_like(size, dtype=torch.bool)
    for left in reversed(range(2 * _MOST_HALVINGS + 1)):
        trial = _along(point, direction.target, size, straight)
        found = likelihood.expand(trial, information=False)
        expected = value + size * (direction.slope - size * direction.curvature / 2)
        kept = (found.value > expected - size * direction.length / 4 - slack) | (size == 0)
        if kept.all():
            break
        size = size.where(kept, size / (1 + straight) * (left > 1))
        straight = straight ^ ~kept
    return trial, found, size


def _along(point: Point, target: Point, size: Tensor, straight: Tensor) -> Point:
    """A (B,) share of the way.

    Rates trade against each other on straight lines. Against log-linear terms they trade on curves,
    which they follow by taking the same first-order step in their logarithm.
    """
    found = tree_map(lambda a, b: a.lerp(b, per_submodel(size, a)), point, target)
    relative = found.values / point.values - 1
    bounded = relative.clamp(max=_LONGEST_LOG_STEP)
    curved = point.values * (bounded.exp() + relative - bounded)
    return found._replace(values=found.values.where(straight[:, None], curved))


def is_sound(
    point: Point, found: Expansion, freedom: Tensor, before: Tensor, events: Tensor
) -> Tensor:
    """(B,) whether it expects about as many events as were seen, and is about as likely as before.

    Shrinkage may cost the training data a nat and an event for each degree of `freedom`.

    Args:
        before: the first stage's log-likelihood.
    """
    missed = ((point.values * found.exposure).sum(1) - events).abs()
    counts = missed < freedom + _DEVIATIONS * (events + 1).sqrt()
    return counts & (found.value > before - freedom - _DEVIATIONS * (freedom / 2).sqrt())
