"""Evaluate, integrate and invert many rates at once, for simulation and scoring."""

import functools

import torch
from torch import Tensor

from torch_sgphp.nn.gp.axes import SLACK, LinearAxis


class RateTable:
    """R rates on one axis. Each method takes a `row` and points, which broadcast together.

    Args:
        values: (..., G) float64 node values. The leading dimensions flatten to the rows.
        beyond: the rate past the end of an axis that does not repeat: "zero", "hold" (its last
            value), "mean" (its average) or "repeat".
    """

    def __init__(self, axis: LinearAxis, values: Tensor, beyond: str = "zero") -> None:
        self.axis = axis
        self.values = values.reshape(-1, axis.nodes).contiguous()
        self.cumulative = axis.cumulative(self.values)
        self.total = self.cumulative[:, -1].contiguous()
        self.beyond = "repeat" if axis.repeats else beyond
        self.plateau = (self.total if beyond == "mean" else self.values[:, -1]) / axis.length

    def rate(self, row: Tensor, x: Tensor) -> Tensor:
        """The rate at x >= 0."""
        position = self._fold(x)[1]
        cell, fraction = self.axis.locate(position)
        left, right = self._ends(row * self.axis.nodes + cell)
        rate = torch.lerp(left, right, fraction) * (self.axis.stretch(position) / self.axis.length)
        if self.beyond == "repeat":
            return rate
        inside = x <= self.axis.length * (1 + SLACK)
        return rate * inside if self.beyond == "zero" else rate.where(inside, self.plateau[row])

    def integral(self, row: Tensor, x: Tensor) -> Tensor:
        """The integral of the rate from 0 to x."""
        cycles, position = self._fold(x)
        cell, fraction = self.axis.locate(position)
        node = row * self.axis.nodes + cell
        height = torch.lerp(*self._ends(node), fraction / 2)
        mass = self.cumulative.take(node) + height * fraction / (self.axis.nodes - 1)
        if self.beyond == "zero":
            return mass
        if self.beyond == "repeat":
            return mass + cycles * self.total[row]
        return mass + (x - self.axis.length).clamp(min=0) * self.plateau[row]

    def invert(self, row: Tensor, mass: Tensor) -> Tensor:
        """The x at which `integral` reaches `mass`."""
        nodes, total = self.axis.nodes, self.total[row]
        share = mass / total
        cycles = share.floor() if self.beyond == "repeat" else 0.0
        share = (share - cycles).clamp_(0, 1)
        node = torch.searchsorted(self._distributions, 2 * row + share, right=True) - 1
        node = node.minimum(row * nodes + nodes - 2)
        left, right = self._ends(node)
        rest = (share * total - self.cumulative.take(node)).clamp_(min=0) * (nodes - 1)
        # The root of left f + (right - left) f^2 / 2 = rest, in the form that does not cancel.
        reached = (left.square() + 2 * (right - left) * rest).clamp_(min=0).sqrt_()
        fraction = (2 * rest / (left + reached)).nan_to_num_(0.0).clamp_(max=1)
        x = self.axis.from_unit(cycles + (node - row * nodes + fraction) / (nodes - 1))
        if self.beyond in ("zero", "repeat"):
            return x
        return x.where(mass <= total, self.axis.length + (mass - total) / self.plateau[row])

    @functools.cached_property
    def _distributions(self) -> Tensor:
        """All rows' distribution functions as one sorted vector, with 2 r added to row r."""
        steps = 2 * torch.arange(len(self.total), device=self.total.device)
        return ((self.cumulative / self.total[:, None]).nan_to_num_(0.0) + steps[:, None]).view(-1)

    def _ends(self, node: Tensor) -> tuple[Tensor, Tensor]:
        return self.values.take(node), self.values.take(node + 1)

    def _fold(self, x: Tensor) -> tuple[Tensor | float, Tensor]:
        """Split x into a number of whole cycles and a remainder."""
        if self.beyond != "repeat":
            return 0.0, x
        cycles = (x / self.axis.length).floor()
        position = (x - cycles * self.axis.length).clamp(min=0)
        # Rounding must not leave a whole cycle, which a periodic axis would read as none.
        return cycles, position.clamp(max=self.axis.length * (1 - 1e-15))
