"""The intensity at the events of one piece, with the effects multiplied in.

    intensity_i = prod_c s_c(x_c(t_i)) * mu(t_i) + sum over parents of prod_m k_m(mark) * phi(lag)

Given the effects, this is W @ rates for a W of the usual form. It is linear in each effect's node
values too, so the effects are further columns of W wherever a derivative is wanted. The map and the
spread are one more factor on each side.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sgphp.nn.gp.axes import LogAxis
from torch_sgphp.nn.likelihood import design as designs
from torch_sgphp.nn.likelihood.branching import Branching
from torch_sgphp.nn.likelihood.design import Design, Events, LagWeights
from torch_sgphp.nn.likelihood.layout import BASELINE, TRIGGER, Layout
from torch_sgphp.nn.likelihood.neighbours import Locations, neighbours
from torch_sgphp.nn.likelihood.parents import (
    DenseParents,
    SparseParents,
    dense,
    is_dense,
    sparse,
    vertices,
)
from torch_sgphp.nn.likelihood.pieces import Piece
from torch_sgphp.nn.likelihood.spans import Readings


class Rows(NamedTuple):
    """T blocks of R events, with the parts of their intensity that stay fixed during a fit."""

    design: Design  # where the trigger has effects, with no columns for it
    event: Tensor  # (T, R) the index of each in `data.times`
    positions: Tensor  # (E, T, R) on the axis of each effect of the baseline
    parents: SparseParents | DenseParents | None
    maps: Tensor | None  # (T, R, G) as in `Readings`


def build_rows(
    layout: Layout,
    events: Events,
    rows: Tensor,
    piece: Piece,
    readings: Readings,
    dtype: torch.dtype,
    *,
    exact: bool = True,
) -> Rows:
    """Build W for `events[rows]`, where `events` are those of `piece` and their possible parents.

    Args:
        exact: merge far parents only where that changes nothing: see `running_sums.py`.
    """
    part, device = slice(piece.hi - len(events.times), piece.hi), events.times.device
    design, event = designs.baseline_design(events, rows, layout.baseline, dtype)
    width, effects = layout.lag_width, layout.effects_on(TRIGGER).values()
    merge = not (exact and isinstance(layout.trigger, LogAxis))
    arguments = (events, event, design.padding, layout.trigger, layout.types, dtype)
    pairs = functools.partial(designs.pairs, *arguments, sparse_links=layout.sparse_links)
    parents: SparseParents | DenseParents | None = None
    if layout.effects_on(TRIGGER, with_space=True):
        marks = readings.spans[TRIGGER].positions[:, part].to(device)
        found = vertices(marks, [effect.axis.nodes for effect in effects], dtype)
        if layout.spread is not None and (locations := readings.locations) is not None:
            near = spatial_pairs(layout, events, event, design, locations.part(part, device))
            parents = sparse(found, near, design, width, layout.spread.axis.nodes)
        elif is_dense(found, events.num_parents[rows], width):
            parents = dense(found, pairs(merge=merge, shares=found.table()), design, width)
        else:
            parents = sparse(found, pairs(), design, width)
    else:
        design = designs.with_lags(design, pairs(merge=merge), width)
    maps = None if readings.maps is None else readings.maps[part].to(device, dtype)[event]
    positions = readings.positions[:, part].to(device)[:, event]
    return Rows(design, event + part.start, positions, parents, maps)


def spatial_pairs(
    layout: Layout, events: Events, event: Tensor, design: Design, locations: Locations
) -> Iterator[LagWeights]:
    """`design.pairs` for the sampled `neighbours`, weighted by the spread at node values of 1."""
    assert layout.spread is not None
    flat, rings, linked = event.view(-1), layout.spread.basis, layout.sparse_links
    num_parents = events.num_parents[event].masked_fill(design.padding, 0).view(-1)
    for found in neighbours(events, locations, flat, num_parents, layout.trigger, rings):
        rows, parent = found[:2]
        ring, density = rings.locate(found.square, locations.sizes[parent])
        slot, count = events.types[parent], found.weight * density
        if linked is not None:
            target = events.submodel[flat[rows], None] % layout.num_targets
            slot = linked.slot.to(flat.device)[target, slot]
            slot, count = slot.clamp(min=0), count * (slot >= 0)
        arguments = (layout.trigger, layout.types, design.left.dtype, rows, parent, found.lag)
        yield designs.lag_weights(*arguments, slot, count)._replace(ring=ring)


def scored_rows(piece: Piece, events: Events, scored: Tensor) -> Tensor:
    """Which of `events` belong to the piece itself and are among the (N,) `scored`."""
    own = scored[piece.lo : piece.hi].nonzero()[:, 0].to(events.times.device)
    return own + len(events.times) - (piece.hi - piece.lo)


class Intensity:
    """The intensity at some rows, for (B, nodes) `rates` as from `Layout.join`.

    Attributes:
        background, triggered: (T, R) its two parts.
    """

    parents: SparseParents | DenseParents  # where the trigger has effects, weighted by them

    def __init__(self, layout: Layout, rows: Rows, rates: Tensor) -> None:
        self.layout, self.rows, design = layout, rows, rows.design
        width = layout.lag_width
        self.rates = rates[:, : layout.baseline.nodes + width]
        self.values = layout.split(rates.to(design.left.dtype)) if layout.effects else []
        self.factors = {
            index: effect.at(self.values[index], design.submodel[:, None], position)
            for (index, effect), position in zip(
                layout.effects_on(BASELINE).items(), rows.positions, strict=True
            )
        }
        if layout.map is not None and rows.maps is not None:
            own = self.values[index := layout.index(layout.map)].index_select(0, design.submodel)
            self.factors[index] = (rows.maps @ own.mT)[..., 0]
        for factor in self.factors.values():
            design = design._replace(left=design.left * factor, right=design.right * factor)
        if (parents := rows.parents) is not None:
            submodel = torch.arange(layout.submodels, device=rates.device)[:, None]
            factors = layout.effects_on(TRIGGER, with_space=True)
            effects = zip(factors.items(), parents.positions, strict=True)
            weight = torch.stack([e.at(self.values[i], submodel, x) for (i, e), x in effects]).prod(
                0
            )
            self.parents, lags = parents.weighted(weight, design, width)
            design = design._replace(lags=lags)
        self.design = design
        self.background, self.triggered = Branching().split(design, self.rates)

    @property
    def total(self) -> Tensor:
        return self.background + self.triggered

    def scale_background(self, level: Tensor) -> None:
        """Multiply the baseline at each event by a (T, R) level."""
        design = self.design
        self.design = design._replace(left=design.left * level, right=design.right * level)
        self.background = self.background * level

    def derivative(self) -> Design:
        """W with a column for every node of every curve: the intensity's Jacobian in the rates."""
        layout, design, columns = self.layout, self.design, {}
        if not layout.effects:
            return design
        count = design.left.numel()
        row = torch.arange(count, device=design.left.device).view_as(design.left)
        for (index, effect), position in zip(
            layout.effects_on(BASELINE).items(), self.rows.positions, strict=True
        ):
            others = self.background / self.factors[index]
            columns[index] = effect.tally(row, position, others, count).unflatten(0, row.shape)
        if layout.map is not None and (maps := self.rows.maps) is not None:
            others = self.background / self.factors[index := layout.index(layout.map)]
            columns[index] = others.masked_fill(design.padding, 0)[..., None] * maps
        if effects := layout.effects_on(TRIGGER, with_space=True):
            trigger = self.rates[:, -layout.lag_width :].to(design.lags.dtype)
            parts = self.parents.by_node(trigger, design, [e.axis.nodes for e in effects.values()])
            for index, part in zip(effects, parts, strict=True):
                columns[index] = part / self.values[index].index_select(0, design.submodel)
        return design._replace(
            lags=torch.cat([design.lags, *(columns[i] for i in sorted(columns))], -1)
        )
