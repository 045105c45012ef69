"""Passes over the data for all chains at once.

Row c * B + b is submodel b of chain c: to a pass, the chains are further independent models.
"""

import dataclasses
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_sgphp.inference.passes.plan import Prepared
from torch_sgphp.inference.passes.reader import Passes
from torch_sgphp.inference.passes.sums import Query, Sums, accumulate
from torch_sgphp.inference.variational.state import State, tree_map
from torch_sgphp.nn.likelihood.design import Design
from torch_sgphp.nn.likelihood.intensity import Intensity, Rows
from torch_sgphp.nn.likelihood.layout import Layout

_CHUNK_VALUES = 1 << 19  # shares of events held at once: they stay in a CPU's cache


class ChainPasses:
    """Node values, counts and exposures are lists, with a (chains, B, C, G) for each curve."""

    def __init__(self, state: State, passes: Passes, count: int) -> None:
        layout, pieces = passes.layout, [piece.prepare() for piece in passes.pieces]
        self.layout = dataclasses.replace(layout, models=layout.models * count)
        self.count, self.varying = count, passes.varying
        self.device, self.host = passes.plan.device, passes.events.device
        self.fixed = [q.exposure for q in state.curves]
        # Effects enter W, so that each chain needs its own. Otherwise all share one.
        self.copies = [_for_each_chain(piece, layout, count) for piece in pieces if self.varying]
        self.shared = [piece.rows.design for piece in pieces if not self.varying]

    def _blocks(self, nodes: Tensor) -> list[Tensor]:
        """Split (chains * B, nodes) values by curve, on the device of the steps."""
        return [x.unflatten(0, (self.count, -1)) for x in self.layout.blocks(nodes.to(self.host))]

    def expect(self, values: Sequence[Tensor]) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """The (chains, B) summed log intensities, the expected counts, and the exposures."""
        rates, exposures = self.layout.join(*values).to(self.device), list(self.fixed)
        if self.varying:
            query = Query(rates, rates, rates[:, 0])
            sums = Sums.zeros(query)
            for piece in self.copies:
                accumulate(self.layout, piece, query, sums)
            for index in self.varying:
                exposures[index] = self._blocks(sums.exposure)[index]
            return (
                sums.log_intensity.view(self.count, -1).to(self.host),
                self._blocks(rates * sums.gradient),
                exposures,
            )
        by_submodel = rates.view(self.count, -1, rates.shape[1]).transpose(0, 1)
        logs, gradient = by_submodel.new_zeros(by_submodel.shape[:2]), torch.zeros_like(by_submodel)
        for design in self.shared:
            _add_shared(design, by_submodel, logs, gradient)
        return (
            logs.T.to(self.host),
            self._blocks(rates * gradient.transpose(0, 1).flatten(0, 1)),
            exposures,
        )

    def assign(self, values: Sequence[Tensor], random: Callable[..., Tensor]) -> list[Tensor]:
        """Draw each event's cause with the uniform generator `random`, and count them by node."""
        rates = self.layout.join(*values).to(self.device)
        counts, first = torch.zeros_like(rates), self.layout.baseline.nodes
        for piece in self.copies:
            design = Intensity(self.layout, piece.rows, rates).design
            _add_causes(design, rates[None], counts[None], random, first)
        for design in self.shared:
            size = max(1, _CHUNK_VALUES // max(design.lags.numel(), 1))
            parts = (x.view(self.count, -1, x.shape[1]).split(size) for x in (rates, counts))
            for some, tally in zip(*parts, strict=True):
                _add_causes(design, some, tally, random, first)
        return self._blocks(counts)


def _add_causes(
    design: Design, rates: Tensor, counts: Tensor, random: Callable[..., Tensor], first: int
) -> None:
    """Add 1 to the (n, B, nodes) `counts` for each event, at a node drawn as its cause.

    The triggers' nodes start at `first`.
    """
    by_block = rates.to(design.lags.dtype)[:, design.submodel]
    cell = design.cell.expand(len(rates), -1, -1)
    left = design.left * by_block.gather(2, cell)
    background = left + design.right * by_block.gather(2, cell + 1)
    running = (design.lags * by_block[..., None, first : first + design.lags.shape[-1]]).cumsum_(-1)
    drawn = random(size=left.shape).to(left) * (background + running[..., -1])
    lag = torch.searchsorted(running, (drawn - background).minimum(running[..., -1])[..., None])
    node = torch.where(drawn > background, first + lag[..., 0], cell + (drawn > left))
    index = (design.submodel[:, None] * rates.shape[2] + node).flatten(1)
    counts.flatten(1).scatter_add_(1, index, (~design.padding).flatten().double().expand_as(index))


def _add_shared(design: Design, rates: Tensor, logs: Tensor, gradient: Tensor) -> None:
    """`Branching` for (B, chains, nodes) rates that share one W, which is read only once.

    The results go into (B, chains) `logs` and `gradient`.
    """
    by_block = rates.to(design.lags.dtype).index_select(0, design.submodel)
    first = rates.shape[-1] - design.lags.shape[-1]
    cell = design.cell[:, None].expand(-1, rates.shape[1], -1)
    left, right, padding = design.left[:, None], design.right[:, None], design.padding[:, None]
    intensity = torch.bmm(by_block[..., first:].contiguous(), design.lags.mT).add_(padding)
    intensity.addcmul_(by_block.gather(2, cell), left)
    intensity.addcmul_(by_block[..., 1:].gather(2, cell), right)
    weight, sums = intensity.reciprocal(), torch.zeros_like(by_block)
    sums.scatter_add_(2, cell, weight * left)[..., 1:].scatter_add_(2, cell, weight * right)
    sums[..., first:] = torch.bmm(weight, design.lags)
    gradient.index_add_(0, design.submodel, sums.to(rates.dtype))
    logs.index_add_(0, design.submodel, intensity.log_().sum(2, dtype=rates.dtype))


def _repeat(values: Tensor, count: int, step: int = 0) -> Tensor:
    """`count` copies along the first dimension, each `step` above the one before."""
    copies = [values + chain * step if step else values for chain in range(count)]
    return torch.cat(copies)


def _for_each_chain(piece: Prepared, layout: Layout, count: int) -> Prepared:
    """The piece once for each chain, with that chain's submodels."""
    design, event, positions, parents, maps = piece.rows
    if parents is not None:
        parents = parents.repeated(count, design.left.numel() * layout.lag_width, layout.submodels)
    submodel = _repeat(design.submodel, count, layout.submodels)
    design = tree_map(lambda values: _repeat(values, count), design)._replace(submodel=submodel)
    maps = None if maps is None else _repeat(maps, count)
    rows = Rows(design, _repeat(event, count), positions.repeat(1, count, 1), parents, maps)
    spans = []
    for first, each in piece.spans:
        again = torch.arange(len(each.high), device=submodel.device).repeat(count)
        copied = each.part(again, submodel.device)
        spans.append((first, copied._replace(model=_repeat(each.model, count, layout.models))))
    return Prepared(rows, tuple(spans))
