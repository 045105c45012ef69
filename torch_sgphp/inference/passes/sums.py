"""One pass over one piece of the data. What it yields adds over pieces, devices and ranks."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sgphp.inference.passes.plan import Prepared
from torch_sgphp.nn.branching import Branching, in_chunks
from torch_sgphp.nn.design import Design
from torch_sgphp.nn.intensity import Intensity
from torch_sgphp.nn.layout import BASELINE, Layout
from torch_sgphp.nn.levels import Levels, solve_levels
from torch_sgphp.nn.spans import Integrals

_BRANCHING = Branching()


class Query(NamedTuple):
    """What a pass needs to know of the model."""

    rates: Tensor  # (B, nodes) the event rates, as from `Layout.join`
    costs: Tensor  # likewise each `Moments.cost`; (B, 0) where no exposure moves
    concentration: Tensor  # (B,) the levels' k
    wanted: Tensor | None = None  # (B,) which groups still need their curvature; by default all


class Sums(NamedTuple):
    """Sums over the data. The last two are used only with levels."""

    log_intensity: Tensor  # (B,) less the levels' KL
    gradient: Tensor  # (B, nodes) by the rates; times the rates, the expected counts
    curvature: Tensor  # (B, nodes, nodes), or empty on the passes that do not measure it
    exposure: Tensor  # shaped like `Query.costs`: that of the curves whose exposure moves
    spread_slope: Tensor  # (B,)
    spread_information: Tensor  # (B,)

    @classmethod
    def zeros(cls, query: Query, *, curvature: bool) -> "Sums":
        (groups, nodes), zeros = query.rates.shape, query.rates.new_zeros
        square = (groups, nodes, nodes) if curvature else (0,)
        shapes = ((groups,), (groups, nodes), square, query.costs.shape, groups, groups)
        return cls(*(zeros(shape) for shape in shapes))

    def reduced(self, reduce: Callable[[Tensor], Tensor] | None) -> "Sums":
        """Those of all ranks, in one message."""
        if reduce is None:
            return self
        flat = reduce(torch.cat([part.flatten() for part in self]))
        parts = flat.split([part.numel() for part in self])
        return Sums(*(new.view_as(old) for new, old in zip(parts, self, strict=True)))


def accumulate(layout: Layout, piece: Prepared, query: Query, total: Sums) -> None:
    """Add one piece to `total`. Nothing here waits for the device, but to find `wanted`."""
    intensity = Intensity(layout, piece.rows, query.rates)
    costs = layout.split(query.costs) if piece.spans else []
    integrals = {first: Integrals(layout, first, spans, costs) for first, spans in piece.spans}
    levels = None
    if piece.units is not None:
        levels = _PieceLevels(piece, intensity, integrals[BASELINE], query)
        intensity.scale_background(levels.at_events)

    design, rate = intensity.derivative(), intensity.total
    claims = _BRANCHING.claims(design, query.rates, rate)
    total.log_intensity.add_(claims.log_intensity)
    total.gradient.add_(claims.gradient)
    for first, integral in integrals.items():
        level = levels.at_spans if levels is not None and first == BASELINE else 1.0
        for index, exposure in integral.exposures(level).items():
            layout.blocks(total.exposure)[index].add_(exposure.unflatten(1, layout.shapes[index]))
    if total.curvature.numel():
        _add_curvature(piece, design, rate, query, total)
    if levels is not None:
        levels.add(design, intensity, total)


def _add_curvature(
    piece: Prepared, design: Design, rate: Tensor, query: Query, total: Sums
) -> None:
    weight = None
    if piece.sample is not None:
        design, weight = piece.sample
        rate = torch.add(*_BRANCHING.split(design, query.rates))
    if query.wanted is not None:
        tiles = query.wanted[design.group].nonzero()[:, 0]
        design, rate = design.tiles(tiles), rate[tiles]
        weight = None if weight is None else weight[tiles]
    _BRANCHING.add_curvature(design, query.rates, total.curvature, weight, intensity=rate)


class _PieceLevels:
    """The optimal q(level) of each unit of a piece: see `nn/levels.py`."""

    def __init__(
        self, piece: Prepared, intensity: Intensity, integral: Integrals, query: Query
    ) -> None:
        assert piece.units is not None
        self.unit, first, last = piece.units
        self.query, self.shape = query, (last - first, len(query.concentration))
        self.k = query.concentration.expand(self.shape).flatten()
        parts = (intensity.background, intensity.triggered, self.unit)
        expected = integral.per_sequence(first, last).flatten()
        self.q: Levels = solve_levels(*(part.flatten() for part in parts), expected, self.k)  # type: ignore[call-arg]
        self.at_events = self.q.geometric_mean.to(intensity.background.dtype)[self.unit]
        self.at_spans = self.q.mean.view(self.shape).index_select(
            0, integral.spans.sequence - first
        )

    def add(self, design: Design, intensity: Intensity, total: Sums) -> None:
        """Their KL, what they say of k, and how they lower the curvature."""
        q, k, unit, rate = self.q, self.k, self.unit, intensity.total
        share = (intensity.background / rate).masked_fill(design.padding, 0)
        known = torch.zeros_like(k).index_add_(0, unit.flatten(), share.square().flatten().double())
        slope = k * (k.log() + 1 - k.digamma() + q.geometric_mean.log() - q.mean)
        total.log_intensity.sub_(q.divergence(k).view(self.shape).sum(0))
        total.spread_slope.add_(slope.view(self.shape).sum(0))
        total.spread_information.add_(((known / (known + k)).square() / 2).view(self.shape).sum(0))
        if not total.curvature.numel():
            return
        # The levels move with the rates: take their Schur complement off the curvature.
        nodes = total.curvature.shape[-1]
        coupling = k.new_zeros(len(k), nodes)
        for part in in_chunks(design):
            rows = _BRANCHING.normalised(
                design.tiles(part), self.query.rates, share[part].square(), intensity=rate[part]
            )
            index, cells = unit[part].flatten(), (unit[part] * nodes + rows.cell).flatten()
            coupling.view(-1).index_add_(0, cells, rows.left.flatten().double())
            coupling.view(-1).index_add_(0, cells + 1, rows.right.flatten().double())
            lags = rows.lags.flatten(0, 1).double()
            coupling[:, -lags.shape[1] :].index_add_(0, index, lags)
        coupling = (coupling * (known + k).rsqrt()[:, None]).view(*self.shape, nodes)
        total.curvature.sub_(coupling.permute(1, 2, 0) @ coupling.transpose(0, 1))
