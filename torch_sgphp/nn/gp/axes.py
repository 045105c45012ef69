"""The domain of a rate, and the hat functions that carry node values onto it.

An axis maps time x to z in [0, 1] and puts G evenly spaced nodes on z. Node values v are events
per unit of z, so they do not depend on the time unit, and the rate is

    rate(x) = dz/dx * sum_g v_g hat_g(z(x)).
"""

import math

import torch
from torch import Tensor

from torch_sgphp.data.checks import at_least, positive

SLACK = 1e-9  # relative rounding error forgiven at the end of an axis


class LinearAxis:
    """z = x / length on [0, length]."""

    repeats = False

    def __init__(self, length: float, nodes: int) -> None:
        self.length = positive("length", length)
        self.nodes = at_least("nodes", nodes, 2)

    def to_unit(self, x: Tensor) -> Tensor:
        """z(x). On an axis that repeats it counts whole cycles too."""
        return x / self.length

    def from_unit(self, z: Tensor) -> Tensor:
        return z * self.length

    def stretch(self, x: Tensor) -> Tensor | float:
        """length * dz/dx."""
        return 1.0

    @property
    def span(self) -> float:
        """The extent of the axis in the unit in which a lengthscale is given."""
        return self.length

    def covariance_points(self, like: Tensor) -> Tensor:
        """(G,) the z at which the covariance sees each node."""
        return torch.linspace(0, 1, self.nodes, dtype=like.dtype, device=like.device)

    def distance(self, difference: Tensor) -> Tensor:
        """What the covariance sees of a difference in z."""
        return difference.abs()

    def inducing_spacing(self, count: Tensor) -> Tensor:
        """The step in z between `count` inducing points."""
        return 1 / (count - 1)

    def locate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The node to the left of each x, and the fraction of the way to the next."""
        position = self._split(x)[1] * (self.nodes - 1)
        cell = position.long().clamp_(max=self.nodes - 2)
        return cell, position - cell

    def _split(self, x: Tensor) -> tuple[Tensor | float, Tensor]:
        """Whole cycles before x, and its position in [0, 1]."""
        z = self.to_unit(x)
        if not self.repeats:
            return 0.0, z.clamp(0, 1)
        cycles = z.floor()
        return cycles, z - cycles

    def interpolate(self, values: Tensor, x: Tensor) -> Tensor:
        """rate(x): values (..., G) and x of any shape give (..., *x.shape). Zero off the axis."""
        cell, fraction = self.locate(x := x.to(values.device))
        left, right = values[..., cell], values[..., cell + 1]
        rate = torch.lerp(left, right, fraction.to(values.dtype)) / self.length
        if self.repeats:
            return rate
        inside = (x >= 0) & (x <= self.length * (1 + SLACK))
        return (rate * self.stretch(x.clamp(min=0)) * inside).to(values.dtype)

    def cumulative(self, values: Tensor) -> Tensor:
        """(..., G) the integral of the rate from 0 to each node."""
        cells = (values[..., 1:] + values[..., :-1]) / (2 * (self.nodes - 1))
        return torch.nn.functional.pad(cells.cumsum(-1), (1, 0))

    def total(self, values: Tensor) -> Tensor:
        """(...) the integral of the rate over the axis."""
        return self.cumulative(values)[..., -1]

    def integral(self, values: Tensor, x: Tensor) -> Tensor:
        """The integral of the rate from 0 to x, shaped as in `interpolate`."""
        cell, fraction = self.locate(x := x.to(values.device))
        cumulative = self.cumulative(values)
        left, right = values[..., cell], values[..., cell + 1]
        partial = fraction * (left + (right - left) * fraction / 2) / (self.nodes - 1)
        whole = cumulative[..., -1].reshape(values.shape[:-1] + (1,) * x.dim())
        return self._split(x)[0] * whole + cumulative[..., cell] + partial

    def exposure(
        self, x: Tensor, group: Tensor, groups: int, weight: Tensor | None = None
    ) -> Tensor:
        """(groups, G) the weighted sum, over each group's x, of the integral of hat_g from 0 to x.

        `exposure @ values` is therefore the weighted sum of `integral(values, x)`.
        """
        cell, fraction = self.locate(x)
        index = group * self.nodes + cell

        def tally(amount: Tensor) -> Tensor:
            amount = amount if weight is None else amount * weight
            return x.new_zeros(groups * self.nodes).index_add_(0, index, amount).view(groups, -1)

        ended = tally(torch.ones_like(x))
        crossed = ended.flip(-1).cumsum(-1).flip(-1) - ended
        if self.repeats:
            crossed[:, :-1].add_(tally(self.to_unit(x).floor()).sum(-1, keepdim=True))
        to_right = tally(fraction**2 / 2)
        to_left = tally(fraction) - to_right
        return (crossed / 2 + to_left + (crossed / 2 + to_right).roll(1, -1)) / (self.nodes - 1)


class RepeatingAxis(LinearAxis):
    """A rate on it repeats, and may jump from the last node to the first."""

    repeats = True


class PeriodicAxis(RepeatingAxis):
    """z = x / length on a circle: the first and the last node are the same point."""

    def distance(self, difference: Tensor) -> Tensor:
        """The chord, on which every covariance of the plane stays positive definite."""
        return (math.pi * difference).sin().abs() / math.pi

    def inducing_spacing(self, count: Tensor) -> Tensor:
        return 1 / count


class ConstantAxis(PeriodicAxis):
    """A circle with a single point, which makes the rate constant. `length` is only a scale."""

    def __init__(self, length: float) -> None:
        super().__init__(length, 2)


class LogAxis(LinearAxis):
    """z = log(1 + x / floor) / log(1 + length / floor): linear below `floor`, logarithmic above.

    Level node values make a rate that falls as 1 / (x + floor), which is Omori's law.
    """

    def __init__(self, length: float, nodes: int, floor: float) -> None:
        super().__init__(length, nodes)
        self.floor = positive("lag_floor", floor)

    @property
    def span(self) -> float:
        return math.log1p(self.length / self.floor)

    def to_unit(self, x: Tensor) -> Tensor:
        return (x.clamp(min=0) / self.floor).log1p() / self.span

    def from_unit(self, z: Tensor) -> Tensor:
        return (z * self.span).expm1() * self.floor

    def stretch(self, x: Tensor) -> Tensor:
        return self.length / self.span / (x + self.floor)
