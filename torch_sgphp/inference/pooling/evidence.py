"""Learn what the deviations of all sequences have in common, by a bound on their evidence.

That is their spreads, and a mean. The mean takes out the bias of the pooled fit, which has booked
the differences between sequences as excitation, and mostly at long lags.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from torch_sgphp.inference.pooling.deviations import Block, Deviations, Quadratic
from torch_sgphp.inference.pooling.shapes import Shapes
from torch_sgphp.nn.gp.linalg import identity_like, inverse_root

_SPREADS = 5
_BIAS = (1.0, 0.1, 0.1, 0.1)  # how far off the pooled baseline may be, as for `Shapes.sizes`
_TYPICAL_SPREAD = 0.25  # the mean of its exponential prior
_FIRST_SPREAD = 0.15
_TYPICAL_LENGTHSCALE = 0.15  # as a share of the axis
# Of its log-normal prior. Were it wide, fast waves in each baseline would pass for the trigger.
_WIDTH = 0.4
_MOST_STEPS = 200


class Population(NamedTuple):
    """The prior of every sequence, from (..., Q) free numbers. All but 5 are N(0, 1) a priori."""

    spreads: Tensor  # (..., 5) those of `Shapes.sizes`, then the ratio's
    lengthscale: Tensor  # (..., 1)
    mean: Tensor  # (..., D)
    scale: Tensor  # (..., D)
    weight: Tensor  # (..., J)

    @classmethod
    def of(cls, free: Tensor, shapes: Shapes) -> "Population":
        count = shapes.values.shape[1]
        sizes = [_SPREADS, 1, count, 1, free.shape[-1] - count - _SPREADS - 2]
        logs, length, baseline, ratio, parts = free.split(sizes, -1)
        spreads, lengthscale = (
            _FIRST_SPREAD * logs.exp(),
            _TYPICAL_LENGTHSCALE * (_WIDTH * length).exp(),
        )
        scale = torch.cat([shapes.sizes(spreads[..., :-1], lengthscale), spreads[..., -1:]], -1)
        bias = shapes.sizes(free.new_tensor(_BIAS), free.new_tensor(_TYPICAL_LENGTHSCALE))
        return cls(
            spreads, lengthscale, torch.cat([bias * baseline, ratio], -1), scale, parts.exp()
        )

    def deviations(self, block: Block, shapes: Shapes) -> Deviations:
        prior = (self.mean, self.scale, self.weight)
        return Deviations(block, shapes, *(v.expand(len(block.sequence), -1) for v in prior))


def learn(blocks: list[Block], shapes: Shapes) -> tuple[Population, list[Quadratic | None], bool]:
    """The most probable population, where to start each block, and whether it settled.

    The spreads' mode is taken in their logarithm. So none is ever 0: where the data shows no
    difference, a spread is about as large as one that it could have missed.
    """
    width, like = shapes.values.shape[1] + 1, blocks[0].expected
    starts: list[Quadratic | None] = [None] * len(blocks)

    def evidence(free: Tensor) -> tuple[Tensor, Tensor]:
        """Its logarithm, and the (S, Q) gradient of each sequence's part."""
        total, scores = free.new_zeros(()), []
        for index, block in enumerate(blocks):
            own = free.repeat(len(block.sequence), 1).requires_grad_()
            deviations = Population.of(own, shapes).deviations(block, shapes)
            belief = deviations.solve(deviations.guess(starts[index]))
            bound = deviations.bound(belief)
            starts[index], value = deviations.expand(belief, bound), bound.value.sum()
            scores.append(torch.autograd.grad(value, own)[0])
            total += value.detach()
        return total, torch.cat(scores)

    first, scores = evidence(like.new_zeros(_SPREADS + 1 + width + blocks[0].offspring.shape[1]))
    # How the sequences' gradients scatter tells the curvature: the search runs in its units.
    scatter = scores.T @ scores
    root = inverse_root(scatter + identity_like(scatter))

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        free = root @ root.new_tensor(point)
        value, scores = evidence(free)
        spreads = free[:_SPREADS].exp() * (_FIRST_SPREAD / _TYPICAL_SPREAD)
        value += (free[:_SPREADS] - spreads).sum() - free[_SPREADS:].square().sum() / 2
        gradient = scores.sum(0) + torch.cat([1 - spreads, -free[_SPREADS:]])
        return float(first - value), -(root.T @ gradient).cpu().numpy()

    options = {"maxiter": _MOST_STEPS, "maxcor": 30, "gtol": 2e-2, "ftol": 0.0}
    found = minimize(loss, np.zeros(len(root)), jac=True, method="L-BFGS-B", options=options)
    settled = bool(np.abs(found.jac).max() < 0.3)
    return Population.of(root @ root.new_tensor(found.x), shapes), starts, settled
