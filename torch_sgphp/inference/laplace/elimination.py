"""Integrate out the coefficients, whose prior is normal, in closed form."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.inference.likelihoods.expansion import Expansion, Point
from torch_sgphp.nn.gp.linalg import identity_like, inverse_root, matvec


class Normal(NamedTuple):
    mean: Tensor  # (B, n)
    root: Tensor  # (B, n, P) of the covariance

    def beside(self, other: "Normal") -> "Normal":
        """The joint distribution, if they are independent."""
        rows = [
            pad(self.root, (0, other.root.shape[-1])),
            pad(other.root, (self.root.shape[-1], 0)),
        ]
        return Normal(torch.cat([self.mean, other.mean], 1), torch.cat(rows, 1))


class Elimination:
    """The Schur complement of the coefficients in an expansion.

    Attributes:
        marginal: the value, gradient and information of the likelihood of the node values alone.
    """

    def __init__(self, point: Point, expansion: Expansion, prior: Normal) -> None:
        size, information, self.prior = point.values.shape[1], expansion.information, prior
        away, own = prior.mean - point.coefficients, information[:, size:, size:]
        gradient = expansion.gradient - matvec(information[..., size:], away)
        whitened = inverse_root(prior.root.mT @ own @ prior.root + identity_like(own))
        self.root = prior.root @ whitened
        self.cross = self.root.mT @ information[:, size:, :size]
        self.shift = matvec(self.root.mT, gradient[:, size:])
        rise = away * (expansion.gradient + gradient)[:, size:] + self.shift.square()
        self.centre = point.values
        self.marginal = (
            expansion.value + (rise / 2 + whitened.diagonal(dim1=1, dim2=2).log()).sum(1),
            gradient[:, :size] - matvec(self.cross.mT, self.shift),
            information[:, :size, :size].baddbmm(self.cross.mT, self.cross, alpha=-1),
        )

    def joint(self, values: Normal) -> Normal:
        """The posterior of the node values and the coefficients, from that of the former."""
        shift = self.shift - matvec(self.cross, values.mean - self.centre)
        found = values.beside(Normal(self.prior.mean + matvec(self.root, shift), self.root))
        size, width = values.root.shape[1:]
        found.root[:, size:, :width] = -self.root @ (self.cross @ values.root)
        return found
