"""The branching structure: who may have caused each event (Eq. 15 and 25), without the pairs."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag

from torch_sgphp.nn.likelihood.design import Design

_CHUNK_VALUES, _MOST_CHUNKS_GPU = 1 << 20, 4


class Responsibilities(NamedTuple):
    """An E step's result, for B submodels over all G nodes of the baseline and the triggers."""

    log_intensity: Tensor  # (B,) summed over the submodel's events
    gradient: Tensor  # (B, G) W^T (1 / intensity); times the rates, the expected counts


class Branching(nn.Module):
    """A whole E step as two products:

        intensity = W @ rates          counts = rates * (W.T @ (1 / intensity))

    `rates` is (B, G): for each submodel, the baseline's nodes and then each source's trigger nodes,
    all in float64. Products run in the design's dtype; sums over blocks run in float64.
    """

    def forward(self, design: Design, rates: Tensor) -> Responsibilities:
        background, triggered = self.split(design, rates)
        return self.responsibilities(design, rates, background + triggered)

    def split(self, design: Design, rates: Tensor) -> tuple[Tensor, Tensor]:
        """(T, R) each: the baseline's and the triggers' part of the intensity at each event."""
        own = rates.to(design.lags.dtype).index_select(0, design.submodel)
        background = own.gather(1, design.cell).mul_(design.left)
        background.addcmul_(own[:, 1:].gather(1, design.cell), design.right)
        trigger = own[:, None, -design.lags.shape[-1] :].contiguous()
        return background, torch.bmm(trigger, design.lags.mT)[:, 0]

    def responsibilities(
        self, design: Design, rates: Tensor, intensity: Tensor
    ) -> Responsibilities:
        """The E step's sums, given each event's (T, R) intensity."""
        intensity = intensity.masked_fill(design.padding, 1)
        gradient = self.weighted(design, rates, intensity.reciprocal())
        logs = intensity.log_().sum(1, dtype=rates.dtype)
        # Casting the rates to float32 biases every event alike, so correct that to first order.
        rounding = (gradient * (rates - rates.to(design.lags.dtype))).sum(1)
        return Responsibilities(rounding.index_add_(0, design.submodel, logs), gradient)

    def weighted(self, design: Design, rates: Tensor, weight: Tensor) -> Tensor:
        """W^T weight, shaped like `rates`, for a (T, R) weight."""
        width = design.lags.shape[-1]
        baseline = weight.new_zeros(len(weight), rates.shape[-1] - width)
        baseline.scatter_add_(1, design.cell, weight * design.left)
        baseline[:, 1:].scatter_add_(1, design.cell, weight * design.right)
        blocks = torch.cat([baseline, _weighted_rows(design.lags, weight)], 1)
        return torch.zeros_like(rates).index_add_(0, design.submodel, blocks.to(rates.dtype))

    def normalised(
        self,
        design: Design,
        rates: Tensor,
        weight: Tensor | None = None,
        *,
        intensity: Tensor | None = None,
    ) -> Design:
        """W with each row divided by its intensity, and multiplied by the root of its `weight`.

        Args:
            intensity: (T, R), where it is known or is not W @ rates.
        """
        if intensity is None:
            intensity = torch.add(*self.split(design, rates))
        scale = intensity.masked_fill(design.padding, 1).reciprocal_()
        if weight is not None:
            scale.mul_(weight.sqrt())
        lags = design.lags * scale[..., None]
        return design._replace(left=design.left * scale, right=design.right * scale, lags=lags)

    def add_curvature(
        self,
        design: Design,
        rates: Tensor,
        total: Tensor,
        weight: Tensor | None = None,
        *,
        intensity: Tensor | None = None,
    ) -> None:
        """Add the information, W^T diag(weight / intensity^2) W, to the (B, G, G) `total`.

        Only the triggers' block takes a product: the baseline has two weights a row.
        """
        nodes = total.shape[-1] - design.lags.shape[-1]
        top_left = total[:, :nodes, :nodes]
        for part in in_chunks(design):
            chunk = design.blocks(part)
            submodel, cell, left, right, lags, _ = self.normalised(
                chunk,
                rates,
                None if weight is None else weight[part],
                intensity=None if intensity is None else intensity[part],
            )
            index = (cell + nodes * torch.arange(len(submodel), device=cell.device)[:, None]).view(
                -1
            )
            cross = lags.new_zeros(len(submodel) * nodes, lags.shape[-1])
            cross.index_add_(0, index, (lags * left[..., None]).flatten(0, 1))
            cross[1:].index_add_(0, index, (lags * right[..., None]).flatten(0, 1))
            columns = torch.cat([cross.unflatten(0, (-1, nodes)), lags.mT @ lags], 1).to(
                total.dtype
            )
            total[:, :, nodes:].index_add_(0, submodel, columns)
            bands = left.new_zeros(2, len(submodel), nodes)
            bands[0].scatter_add_(1, cell, left * left)[:, 1:].scatter_add_(1, cell, right * right)
            bands[1].scatter_add_(1, cell, left * right)
            summed = total.new_zeros(2, len(total), nodes).index_add_(
                1, submodel, bands.to(total.dtype)
            )
            top_left.diagonal(0, 1, 2).add_(summed[0])
            top_left.diagonal(1, 1, 2).add_(summed[1, :, :-1])
            top_left.diagonal(-1, 1, 2).add_(summed[1, :, :-1])
        total[:, nodes:, :nodes].copy_(total[:, :nodes, nodes:].mT)


def _weighted_rows(lags: Tensor, weight: Tensor) -> Tensor:
    """(T, G) the sum of each block's rows, under (T, R) weights."""
    if lags.device.type != "cpu" or lags.dtype != torch.float32:
        return torch.bmm(weight[:, None], lags)[:, 0]
    # On a CPU this kernel runs at the speed of memory, which a product with one row does not.
    rows = torch.arange(weight.numel(), dtype=torch.int32, device=lags.device).view_as(weight)
    return embedding_bag(rows, lags.flatten(0, 1), per_sample_weights=weight, mode="sum")


def in_chunks(design: Design) -> list[slice]:
    """Split the blocks into slices whose rows and Gram matrices take bounded memory."""
    blocks, rows, width = design.lags.shape
    step = max(2, _CHUNK_VALUES // (width * max(rows, 3 * width)))
    if design.lags.device.type != "cpu":  # On a GPU, few large kernels are quicker.
        step = max(step, math.ceil(blocks / _MOST_CHUNKS_GPU))
    return [slice(first, first + step) for first in range(0, blocks, step)]
