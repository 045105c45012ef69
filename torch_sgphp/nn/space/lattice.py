"""Sums of weighted kernels at many places, in time that hardly grows with the number of centres.

Each centre moves to the nearest point of a square lattice. The kernel is the quadratic B-spline in
each coordinate, so a place meets only nine such points. Lengths are in steps of the lattice.
"""

import functools
import math

import torch
from torch import Tensor

from torch_sgphp.data.ranges import prefix_sums

EXTENT = 1 << 24  # steps, on each side of the origin
_CHUNK_PLACES = 1 << 12


class CellSums:
    """The sums of (C, G) `weights` over the centres that share each of (C,) `codes`."""

    def __init__(self, codes: Tensor, weights: Tensor) -> None:
        codes, self.order = codes.sort(stable=True)
        self.codes, self.number = codes.unique_consecutive(return_inverse=True)
        self.weights = weights[self.order]
        self.totals = weights.new_zeros(len(self.codes), weights.shape[1])
        self.totals.index_add_(0, self.number, self.weights)

    def at(self, codes: Tensor, left_out: Tensor | None) -> tuple[Tensor, Tensor]:
        """Which of n codes any centre has, and their (m, J, G) sums without each of J runs.

        Args:
            left_out: (n / r, J + 1) run j is the centres from column j to column j + 1. It repeats
                r times along the codes. None leaves out nothing, and J is then 1.
        """
        number = torch.searchsorted(self.codes, codes.contiguous()).clamp_(max=len(self.codes) - 1)
        held = (self.codes[number] == codes).nonzero()[:, 0]
        whole = self.totals[number := number[held], None]
        if left_out is None:
            return held, whole
        line, running = self._running
        cuts = number[:, None] * (len(line) + 1) + left_out[held % len(left_out)]
        return held, (whole - running[torch.searchsorted(line, cuts)].diff(dim=1)).clamp_(min=0)

    @functools.cached_property
    def _running(self) -> tuple[Tensor, Tensor]:
        line = self.number * (len(self.order) + 1) + self.order
        return line, prefix_sums(self.weights)


def kernel_sums(cells: CellSums, places: Tensor, kinds: Tensor, left_out: Tensor | None) -> Tensor:
    """(n, J, G) at (n, 2) places, over the centres of their (n,) kinds. See `CellSums.at`."""
    runs = 1 if left_out is None else left_out.shape[1] - 1
    found = places.new_zeros(len(places), runs, cells.totals.shape[1])
    steps = torch.cartesian_prod(*[torch.arange(-1, 2, device=places.device)] * 2)
    # In the lattice's order, each search ends near where the last one did.
    for part in code(places.round(), kinds).argsort().split(_CHUNK_PLACES):
        near = places[part].round() + steps[:, None]
        own = None if left_out is None else left_out[part]
        pair, sums = cells.at(code(near, kinds[part]).flatten(), own)
        row = part[pair % len(part)]
        height = _spline(places[row] - near.flatten(0, 1)[pair]).prod(1)
        found.index_add_(0, row, sums.mul_(height[:, None, None]))
    return found


def code(points: Tensor, kind: Tensor | int) -> Tensor:
    """One integer for each of (..., 2) points of a lattice, and its kind."""
    x, y = (points.clamp(-EXTENT, EXTENT).long() + EXTENT).unbind(-1)
    return (kind * 4 * EXTENT + x) * 4 * EXTENT + y


def spline_quantile(share: Tensor) -> Tensor:
    """The x below which the quadratic B-spline has this share of its mass."""
    tail = share.minimum(1 - share)
    middle = math.sqrt(3) * (((0.5 - tail) * 4 / math.sqrt(3)).clamp(max=1).asin() / 3).sin()
    return torch.where(tail < 1 / 6, 1.5 - (6 * tail) ** (1 / 3), middle) * (share - 0.5).sign()


def _spline(x: Tensor) -> Tensor:
    x = x.abs()
    return torch.where(x < 0.5, 0.75 - x.square(), (1.5 - x).clamp(min=0).square() / 2)
