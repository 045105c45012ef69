"""The branching structure: who may have caused each event (Eq. 15 and 25), without the pairs."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_sgphp.nn.design import Design

_CHUNK_VALUES = 1 << 22


class Claims(NamedTuple):
    """The result of a pass, for B groups over all G nodes of the baseline and the triggers."""

    log_intensity: Tensor  # (B,) summed over the group's events
    gradient: Tensor  # (B, G) W^T (1 / intensity); times the rates, the expected counts


class Branching(nn.Module):
    """A whole E step as two products:

        intensity = W @ rates          counts = rates * (W.T @ (1 / intensity))

    `rates` is (B, G): for each group, the baseline's nodes and then each source's trigger nodes,
    all in float64. Products run in the design's dtype; sums over tiles run in float64.
    """

    def forward(self, design: Design, rates: Tensor) -> Claims:
        background, triggered = self.split(design, rates)
        return self.claims(design, rates, background + triggered)

    def split(self, design: Design, rates: Tensor) -> tuple[Tensor, Tensor]:
        """(T, R) each: the baseline's and the triggers' part of the intensity at each event."""
        tiled = rates.to(design.lags.dtype).index_select(0, design.group)
        background = tiled.gather(1, design.cell).mul_(design.left)
        background.addcmul_(tiled[:, 1:].gather(1, design.cell), design.right)
        trigger = tiled[:, None, -design.lags.shape[-1] :].contiguous()
        return background, torch.bmm(trigger, design.lags.mT)[:, 0]

    def claims(self, design: Design, rates: Tensor, intensity: Tensor) -> Claims:
        """Share each event among the nodes, given its (T, R) intensity."""
        intensity = intensity.masked_fill(design.padding, 1)
        weight = intensity.reciprocal()
        width = design.lags.shape[-1]
        baseline = weight.new_zeros(len(weight), rates.shape[-1] - width)
        baseline.scatter_add_(1, design.cell, weight * design.left)
        baseline[:, 1:].scatter_add_(1, design.cell, weight * design.right)
        tiles = torch.cat([baseline, torch.bmm(weight[:, None], design.lags)[:, 0]], 1)
        gradient = torch.zeros_like(rates).index_add_(0, design.group, tiles.to(rates.dtype))
        logs = intensity.log_().sum(1, dtype=rates.dtype)
        # Rounding the rates errs alike at every event, so it would not average out: undo it.
        rounding = (gradient * (rates - rates.to(design.lags.dtype))).sum(1)
        return Claims(rounding.index_add_(0, design.group, logs), gradient)

    def scores(self, design: Design, rates: Tensor) -> Tensor:
        """(T, R, G) the rows of W, each divided by its intensity."""
        background, triggered = self.split(design, rates)
        weight = (background + triggered).masked_fill_(design.padding, 1).reciprocal_()[..., None]
        width = design.lags.shape[-1]
        scores = weight.new_zeros(*design.cell.shape, rates.shape[-1])
        scores.scatter_(2, design.cell[..., None], weight * design.left[..., None])
        scores[..., 1:].scatter_(2, design.cell[..., None], weight * design.right[..., None])
        torch.mul(design.lags, weight, out=scores[..., -width:])
        return scores

    def add_curvature(
        self, design: Design, rates: Tensor, total: Tensor, weight: Tensor | None = None
    ) -> None:
        """Add the information, W^T diag(weight / intensity^2) W, to the (B, G, G) `total`."""
        for part in in_chunks(design, rates.shape[-1]):
            chunk = Design(*(field[part] for field in design))
            scores = self.scores(chunk, rates)
            if weight is not None:
                scores.mul_(weight[part, :, None].sqrt())
            total.index_add_(0, chunk.group, (scores.mT @ scores).to(total.dtype))


def in_chunks(design: Design, nodes: int) -> list[slice]:
    """Runs of tiles whose dense rows, and whose Gram matrices, take bounded memory."""
    tiles, rows = design.cell.shape
    step = max(1, _CHUNK_VALUES // (nodes * max(rows, nodes)))
    return [slice(first, first + step) for first in range(0, tiles, step)]
