"""The E step for the sequences' levels: their optimal Gamma posterior, given the curves."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.nn.latent.levels import solve_levels
from torch_sgphp.nn.latent.wandering import LevelData


class LevelPosterior:
    """q(level) of each of n sequences and B submodels, for (B, 1) `parameters`, the log of k.

    It has the members of `SpellPosterior`, with a sequence in place of a spell.
    """

    def __init__(self, seen: LevelData, parameters: Tensor) -> None:
        self.shape = seen.expected.shape
        self.k = parameters[:, 0].exp().expand(self.shape).flatten()
        unit, expected = seen.spell * self.shape[1] + seen.type, seen.expected.flatten()
        self.q = solve_levels(seen.background, seen.triggered, unit, expected, self.k)
        self.at_events, self.mean = self.q.geometric_mean[unit], self.q.mean.view(self.shape)

    def correction(self) -> Tensor:
        """(B,) minus the levels' Kullback-Leibler divergence from their prior."""
        return -self.q.divergence(self.k).view(self.shape).sum(0)

    def slope(self) -> Tensor:
        """(B, 1) the gradient of the ELBO in log k."""
        q, k = self.q, self.k
        each = k * (k.log() + 1 - k.digamma() + q.geometric_mean.log() - q.mean)
        return each.view(self.shape).sum(0)[:, None]

    def information(self, coupling: Tensor, known: Tensor) -> Tensor:
        """As in `SpellPosterior`: the Schur complement of integrating out the levels."""
        precision = known + self.k.view(self.shape)
        coupling = coupling * precision.rsqrt()[..., None]
        own, nodes = torch.square(known / precision).sum(0) / 2, coupling.shape[-1]
        rates = pad(-coupling.permute(1, 2, 0) @ coupling.transpose(0, 1), (0, 1, 0, 1))
        return rates + pad(own[:, None, None], (nodes, 0, nodes, 0))
