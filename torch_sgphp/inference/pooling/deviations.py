"""Each sequence's departure from the shared curves, for one target type.

    intensity_s(t) = background(t) * exp(shapes(t) . a_s) + triggered(t) * exp(r_s)

x_s = (a_s, r_s) is mean + scale * u_s, with u_s ~ N(0, I) a priori. The first shape is 1, and gives
the level. Nothing is augmented: this is the likelihood of Eq. 2, and q(u) is a full Gaussian.
Laplace's evidence is no bound, and runs away where sequences have few events.
"""

import copy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.inference.pooling.shapes import Shapes
from torch_sgphp.inference.variational.state import choose, tree_map
from torch_sgphp.nn.gp.linalg import gram, identity_like, inverse_root, matvec, root_solve

_MOST_STEPS, _MOST_HALVINGS = 50, 20
_SETTLED = 1e-6  # nats that a step gains
_HERMITE = np.array(np.polynomial.hermite_e.hermegauss(5)) / [[1], [np.sqrt(2 * np.pi)]]


class Block(NamedTuple):
    """s sequences under the shared curves, padded with zeros to n events.

    The trigger comes in J parts that add up to it, so that its shape can be corrected.
    """

    sequence: Tensor  # (s,)
    clock: Tensor  # (s, n) where the baseline is read
    background: Tensor  # (s, n) as a share of the event's intensity
    triggered: Tensor  # (s, n, J) likewise
    expected: Tensor  # (s, G) each node's part of the baseline's integral
    offspring: Tensor  # (s, J) the trigger's integral


class Belief(NamedTuple):
    """q(u) = N(mean, precision^-1), for each of s sequences."""

    mean: Tensor  # (s, D)
    precision: Tensor  # (s, D, D)


class Quadratic(NamedTuple):
    """The expected log likelihood of each sequence, to second order in x."""

    centre: Tensor  # (s, D)
    slope: Tensor  # (s, D)
    information: Tensor  # (s, D, D)


class Bound(NamedTuple):
    """E log likelihood - KL(q(u)), up to a constant, and what its slopes are made of."""

    value: Tensor  # (s,)
    share: Tensor  # (s, n) the probability that each event is background
    doubt: Tensor  # (s, n) the mean of p (1 - p), for that probability p at a given u
    expected: Tensor  # (s, G + 1) the integral: at each of the baseline's nodes, then the trigger's


class Deviations:
    """The Gaussian posterior of u in each sequence of a block. D = M + 2.

    Args:
        mean, scale: (s, D) the prior of x.
        weight: (s, J) multiplies each part of the trigger.
    """

    def __init__(
        self, block: Block, shapes: Shapes, mean: Tensor, scale: Tensor, weight: Tensor
    ) -> None:
        self.background, self.mean, self.scale = block.background, mean, scale
        triggered = matvec(block.triggered, weight)
        real = block.background + triggered > 0
        self.triggered, self.count = triggered.where(real, 1.0), real.sum(1)
        # The slope in x of log(background / triggered), at each event.
        self.contrast = pad(shapes.at(block.clock), (0, 1), value=-1.0)
        self.nodes = torch.block_diag(shapes.values, mean.new_ones(1, 1))
        self.squares = (self.nodes[:, :, None] * self.nodes[:, None]).flatten(1)
        offspring = (block.offspring * weight).sum(1, keepdim=True)
        self.expected = torch.cat([block.expected, offspring], 1)
        self.points, self.weights = mean.new_tensor(_HERMITE)

    def moments(self, belief: Belief) -> tuple[Tensor, Tensor]:
        """The (s, D) mean of x, and the (s, D, D) root of its covariance."""
        root = inverse_root(belief.precision)
        return self.mean + self.scale * belief.mean, self.scale[..., None] * root

    def bound(self, belief: Belief) -> Bound:
        """An event's log intensity is r plus a function of one normal variable: `contrast` . x."""
        x, root = self.moments(belief)
        width = (self.contrast @ root).norm(dim=-1)
        logs = matvec(self.contrast, x) + width * self.points[:, None, None]
        background = self.background * logs.exp()
        total = background + self.triggered
        variance = (root @ root.mT).flatten(1) @ self.squares.T
        expected = self.expected * (x @ self.nodes.T + variance / 2).exp()
        likelihood = total.log().sum(-1).T @ self.weights + self.count * x[:, -1] - expected.sum(1)
        white = root / self.scale[..., None]
        size = belief.mean.square().sum(1) + white.square().sum((1, 2)) - x.shape[1]
        value = likelihood - size / 2 + white.diagonal(dim1=1, dim2=2).log().sum(1)
        rule = torch.stack([self.weights, self.weights * self.points])
        share, slope = torch.tensordot(rule, (background / total).detach(), 1)
        return Bound(value, share, slope / width.detach(), expected)

    @torch.no_grad()
    def solve(self, belief: Belief, steps: int = _MOST_STEPS) -> Belief:
        """Climb the bound from `belief` by natural-gradient steps, each halved until it gains."""
        now = self.bound(belief)
        for left in reversed(range(steps)):
            quadratic = self.expand(belief, now)
            gradient = self.scale * quadratic.slope - belief.mean
            change = self._precision(quadratic) - belief.precision
            size = torch.ones_like(now.value)[:, None]
            for _ in range(_MOST_HALVINGS):
                precision = belief.precision + size[..., None] * change
                step = root_solve(inverse_root(precision), gradient)
                trial = Belief(belief.mean + size * step, precision)
                then = self.bound(trial)
                if (better := then.value > now.value - _SETTLED).all():
                    break
                size = size.where(better[:, None], size / 2)
            gain = (then.value - now.value).where(better, 0.0)
            belief, now = choose(better, trial, belief), choose(better, then, now)
            if 2 * len(moving := (gain > _SETTLED).nonzero()[:, 0]) <= len(gain):
                return self._solve_only(moving, belief, left) if len(moving) else belief
        return belief

    def _solve_only(self, index: Tensor, belief: Belief, steps: int) -> Belief:
        """A few sequences take most of the steps, and the others need not wait on them."""
        few = copy.copy(self)
        for name in ("background", "triggered", "count", "contrast", "expected", "mean", "scale"):
            setattr(few, name, getattr(self, name)[index])
        solved = few.solve(tree_map(lambda each: each[index], belief), steps)
        return tree_map(lambda old, new: old.index_copy(0, index, new), belief, solved)

    @torch.no_grad()
    def expand(self, belief: Belief, bound: Bound) -> Quadratic:
        """Around `belief`, of which `bound` is the bound."""
        slope = matvec(self.contrast.mT, bound.share) - bound.expected @ self.nodes
        slope[:, -1] += self.count
        known = (bound.expected @ self.squares).view_as(belief.precision)  # were all causes known
        centre = self.mean + self.scale * belief.mean
        return Quadratic(centre, slope, known - gram(self.contrast, bound.doubt))

    @torch.no_grad()
    def guess(self, earlier: Quadratic | None = None) -> Belief:
        """Where to start: the prior, updated by what the data said under another one."""
        prior = Belief(torch.zeros_like(self.mean), torch.diag_embed(torch.ones_like(self.mean)))
        if earlier is None:
            return prior
        precision = self._precision(earlier)
        slope = earlier.slope + matvec(earlier.information, earlier.centre - self.mean)
        mean = root_solve(inverse_root(precision), self.scale * slope)
        return choose(mean.isfinite().all(1), Belief(mean, precision), prior)

    def _precision(self, quadratic: Quadratic) -> Tensor:
        information = self.scale[:, None] * quadratic.information * self.scale[..., None]
        return information + identity_like(information)
