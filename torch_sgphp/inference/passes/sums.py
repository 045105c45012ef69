"""One pass over one piece of the data. What it yields adds over pieces, devices and ranks."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_sgphp.inference.passes.plan import Prepared
from torch_sgphp.nn.branching import Branching, in_chunks
from torch_sgphp.nn.levels import solve_levels


class Query(NamedTuple):
    """What a pass needs to know of the model."""

    rates: Tensor  # (B, nodes) in the data's time unit
    baseline_cost: Tensor  # (B, G) see `Moments.cost`
    concentration: Tensor  # (B,) the levels' k
    wanted: Tensor | None = None  # (B,) which groups still need their curvature; by default all


class Statistics(NamedTuple):
    """Sums over the data. The last three are used only with levels."""

    log_intensity: Tensor  # (B,) less the levels' KL
    gradient: Tensor  # (B, nodes) by the rates; times the rates, the expected counts
    curvature: Tensor  # (B, nodes, nodes), or empty on the passes that do not refresh it
    exposure: Tensor  # (B, G) the baseline's, weighted by the levels
    spread_slope: Tensor  # (B,)
    spread_information: Tensor  # (B,)

    @classmethod
    def zeros(cls, query: Query, *, curvature: bool) -> "Statistics":
        (groups, nodes), zeros = query.rates.shape, query.rates.new_zeros
        square = (groups, nodes, nodes) if curvature else (0,)
        shapes = ((groups,), (groups, nodes), square, query.baseline_cost.shape, groups, groups)
        return cls(*(zeros(shape) for shape in shapes))


def accumulate(branching: Branching, piece: Prepared, query: Query, total: Statistics) -> None:
    """Add one piece to `total`. Nothing here waits for the device, but to find `wanted`."""
    if piece.units is not None:
        return _accumulate_with_levels(branching, piece, query, total)
    claims = branching(piece.design, query.rates)
    total.log_intensity.add_(claims.log_intensity)
    total.gradient.add_(claims.gradient)
    if total.curvature.numel():
        sketch, weight = piece.sketch, piece.weight
        if query.wanted is not None:
            tiles = query.wanted[sketch.group].nonzero()[:, 0]
            sketch, weight = sketch.tiles(tiles), None if weight is None else weight[tiles]
        branching.add_curvature(sketch, query.rates, total.curvature, weight)


def _accumulate_with_levels(
    branching: Branching, piece: Prepared, query: Query, total: Statistics
) -> None:
    """Solve the piece's levels first. They scale the baseline's weights in W and its exposure."""
    assert piece.units is not None
    design, (unit, exposure) = piece.design, piece.units
    k = query.concentration.expand(len(exposure), -1).flatten()
    expected = (exposure @ query.baseline_cost.mT).flatten()
    background, triggered = branching.split(design, query.rates)
    levels = solve_levels(background.flatten(), triggered.flatten(), unit.flatten(), expected, k)
    scale = levels.geometric_mean.to(background.dtype)[unit]
    design = design._replace(left=design.left * scale, right=design.right * scale)
    background = background * scale
    claims = branching.claims(design, query.rates, background + triggered)
    share = (background / (background + triggered)).masked_fill(design.padding, 0)
    known = torch.zeros_like(k).index_add_(0, unit.flatten(), share.square().flatten().double())

    def per_type(values: Tensor) -> Tensor:
        return values.view(len(exposure), -1).sum(0)

    total.log_intensity.add_(claims.log_intensity - per_type(levels.divergence(k)))
    total.gradient.add_(claims.gradient)
    total.exposure.add_(levels.mean.view(len(exposure), -1).mT @ exposure)
    slope = k.log() + 1 - k.digamma() + levels.geometric_mean.log() - levels.mean
    total.spread_slope.add_(per_type(k * slope))
    total.spread_information.add_(per_type((known / (known + k)).square() / 2))
    if total.curvature.numel():
        # The levels move with the rates: take their Schur complement off the curvature.
        branching.add_curvature(design, query.rates, total.curvature)
        nodes = query.rates.shape[-1]
        coupling = k.new_zeros(len(k), nodes)
        for part in in_chunks(design):
            rows = branching.normalised(design.tiles(part), query.rates, share[part].square())
            index, cells = unit[part].flatten(), (unit[part] * nodes + rows.cell).flatten()
            coupling.view(-1).index_add_(0, cells, rows.left.flatten().double())
            coupling.view(-1).index_add_(0, cells + 1, rows.right.flatten().double())
            lags = rows.lags.flatten(0, 1).double()
            coupling[:, -lags.shape[1] :].index_add_(0, index, lags)
        coupling = (coupling * (known + k).rsqrt()[:, None]).view(len(exposure), -1, nodes)
        total.curvature.sub_(coupling.permute(1, 2, 0) @ coupling.transpose(0, 1))
