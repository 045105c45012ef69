"""One pass over one piece of the data. What it yields adds over pieces, devices and ranks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sgphp.inference.passes.level_index import LevelIndex
from torch_sgphp.inference.passes.levels import LevelPosterior
from torch_sgphp.inference.passes.plan import Prepared
from torch_sgphp.inference.passes.row_samples import RowSample
from torch_sgphp.inference.passes.spells import SpellPosterior
from torch_sgphp.nn.latent.wandering import LevelData
from torch_sgphp.nn.likelihood.branching import Branching, in_chunks
from torch_sgphp.nn.likelihood.design import Design
from torch_sgphp.nn.likelihood.intensity import Intensity
from torch_sgphp.nn.likelihood.layout import BASELINE, Layout
from torch_sgphp.nn.likelihood.spans import Integrals

_BRANCHING = Branching()


class Query(NamedTuple):
    """What a pass needs to know of the model."""

    rates: Tensor  # (B, nodes) each `Moments.event_rate`, as from `Layout.join`
    integrands: Tensor  # likewise each `Moments.integrand`; (B, 0) if no exposure changes
    concentration: Tensor  # (B,) the levels' k
    wanted: Tensor | None = None  # (B,) which submodels still need their curvature; by default all
    wandering: Tensor | None = None  # (B, P) with spells, the parameters of `Chain`
    sample: int | None = None  # which of `Prepared.samples` gives the curvature, if it is wanted

    def to(self, device: torch.device | str) -> "Query":
        return self._each(lambda x: x.to(device))

    def of(self, submodels: slice) -> "Query":
        return self._each(lambda x: x[submodels])

    def _each(self, change: Callable[[Tensor], Tensor]) -> "Query":
        fields: list[Any] = [change(x) if isinstance(x, Tensor) else x for x in self]
        return Query(*fields)


class Sums(NamedTuple):
    """Sums over the data. The last four are used only with levels, or with spells."""

    log_intensity: Tensor  # (B,) less the levels' KL
    gradient: Tensor  # (B, nodes) by the rates; times the rates, the expected counts
    curvature: Tensor  # (B, nodes, nodes), or empty on the passes that do not measure it
    exposure: Tensor  # shaped like `Query.integrands`: for the `curves_with_varying_exposure`
    levels_slope: Tensor  # (B,) in the log of the levels' k
    levels_information: Tensor  # (B,)
    spells_slope: Tensor  # (B, P)
    spells_information: Tensor  # (B, P, nodes + P), measured with the curvature

    @staticmethod
    def shapes(query: Query) -> list[torch.Size]:
        submodels, nodes = query.rates.shape
        square = (0,) if query.sample is None else (submodels, nodes, nodes)
        count = 0 if query.wandering is None else query.wandering.shape[1]
        own = (
            (submodels,),
            (submodels, nodes),
            square,
            query.integrands.shape,
            (submodels,),
            (submodels,),
        )
        return list(map(torch.Size, (*own, (submodels, count), (submodels, count, nodes + count))))

    @classmethod
    def within(cls, flat: Tensor, query: Query) -> "Sums":
        """Sums that are views of one vector, which can be sent to a device or rank at once."""
        shapes = cls.shapes(query)
        return cls(*map(Tensor.view, flat.split([shape.numel() for shape in shapes]), shapes))

    @classmethod
    def zeros(cls, query: Query) -> "Sums":
        return cls(*map(query.rates.new_zeros, cls.shapes(query)))


def intensity_at(
    layout: Layout, piece: Prepared, query: Query
) -> tuple[Intensity, dict[int, Integrals], LevelPosterior | SpellPosterior | None]:
    """The intensity at a piece's events, the integrals that change, and any levels' posterior."""
    intensity = Intensity(layout, piece.rows, query.rates)
    integrands = layout.split(query.integrands) if piece.spans else []
    integrals = {i: Integrals(layout, i, spans, integrands) for i, spans in piece.spans}
    if (table := piece.level_index) is None:
        return intensity, integrals, None
    design, baseline = intensity.design, integrals[BASELINE]
    expected = query.rates.new_zeros(table.size, layout.submodels)
    cells = (table.of_spans[:, None].expand_as(baseline.submodel), baseline.submodel)
    expected.index_put_(cells, baseline.of_curve * baseline.weight, accumulate=True)
    submodel, level = design.submodel[:, None].expand_as(design.cell), torch.ones_like(design.left)
    events = (intensity.background, intensity.triggered, table.of_rows, submodel)
    levels: LevelPosterior | SpellPosterior
    if query.wandering is None:  # A row of padding has no background, and so says nothing.
        seen = LevelData._make([*(each.flatten() for each in events), expected, table.offsets])
        levels = LevelPosterior(seen, query.concentration.log()[:, None])
        level.view(-1).copy_(levels.at_events)
    else:
        real = ~design.padding
        seen = LevelData._make([*(each[real] for each in events), expected, table.offsets])
        levels = SpellPosterior(seen, query.wandering)
        level.masked_scatter_(real, levels.at_events.to(level.dtype))
    intensity.scale_background(level)
    return intensity, integrals, levels


def accumulate(layout: Layout, piece: Prepared, query: Query, total: Sums) -> None:
    """Add one piece's sums to `total`. Only `wanted` and spells synchronise with the device."""
    intensity, integrals, levels = intensity_at(layout, piece, query)
    design, rate, table = intensity.derivative(), intensity.total, piece.level_index
    shares = _BRANCHING.responsibilities(design, query.rates, rate)
    total.log_intensity.add_(shares.log_intensity)
    total.gradient.add_(shares.gradient)
    for product, integral in integrals.items():
        level: Tensor | float = 1.0
        if levels is not None and table is not None and product == BASELINE:
            level = levels.mean[table.of_spans[:, None], integral.submodel]
        for index, exposure in integral.exposures(level).items():
            layout.blocks(total.exposure)[index].add_(exposure.unflatten(1, layout.shapes[index]))
    if query.sample is not None:
        sample = piece.samples[query.sample] if query.sample < len(piece.samples) else None
        _add_curvature(sample, design, rate, query, total)
    if levels is not None and table is not None:
        _add_levels(levels, table, design, intensity, query, total)


def _add_curvature(
    sample: RowSample | None, design: Design, rate: Tensor, query: Query, total: Sums
) -> None:
    weight = None
    if sample is not None:
        fields = (
            x.flatten(0, 1).index_select(0, sample.row.flatten()) for x in (*design[1:], rate)
        )
        *parts, rate = (x.unflatten(0, sample.row.shape) for x in fields)
        design, weight = Design(sample.submodel, *parts), sample.weight
    if query.wanted is not None:
        blocks = query.wanted[design.submodel].nonzero()[:, 0]
        design, rate = design.blocks(blocks), rate[blocks]
        weight = None if weight is None else weight[blocks]
    _BRANCHING.add_curvature(design, query.rates, total.curvature, weight, intensity=rate)


def _add_levels(
    levels: LevelPosterior | SpellPosterior,
    table: LevelIndex,
    design: Design,
    intensity: Intensity,
    query: Query,
    total: Sums,
) -> None:
    """Add the levels' part of the likelihood, its slope in their parameters, and its curvature."""
    shape, nodes, spells = levels.mean.shape, query.rates.shape[1], query.wandering is not None
    total.log_intensity.add_(levels.correction())
    (total.spells_slope if spells else total.levels_slope[:, None]).add_(levels.slope())
    if spells and query.sample is None:
        return
    unit = table.of_rows * shape[1] + design.submodel[:, None]
    precision = _precision(design, intensity, unit, shape.numel())
    coupling = precision.new_zeros(len(precision), 0)
    if query.sample is not None:
        coupling = _coupling(design, intensity, query.rates, unit, len(precision))
    information = levels.information(coupling.unflatten(0, shape), precision.view(shape))
    if query.sample is not None:
        total.curvature.add_(information[:, :nodes, :nodes])
    if spells:
        total.spells_information.add_(information[:, nodes:])
    else:
        total.levels_information.add_(information[:, -1, -1])


def _share(design: Design, intensity: Intensity) -> Tensor:
    """(T, R) the chance that each event is background."""
    return (intensity.background / intensity.total).masked_fill(design.padding, 0)


def _precision(design: Design, intensity: Intensity, unit: Tensor, units: int) -> Tensor:
    """(units,) the information about the log level of each (T, R) `unit`."""
    each = _share(design, intensity).square().flatten().double()
    return each.new_zeros(units).index_add_(0, unit.flatten(), each)


def _coupling(
    design: Design, intensity: Intensity, rates: Tensor, unit: Tensor, units: int
) -> Tensor:
    """(units, nodes) the cross information between each log level and the rates."""
    share, rate, nodes = _share(design, intensity), intensity.total, rates.shape[1]
    coupling = rates.new_zeros(units, nodes)
    for part in in_chunks(design):
        rows = _BRANCHING.normalised(
            design.blocks(part), rates, share[part].square(), intensity=rate[part]
        )
        index, cells = unit[part].flatten(), (unit[part] * nodes + rows.cell).flatten()
        coupling.view(-1).index_add_(0, cells, rows.left.flatten().double())
        coupling.view(-1).index_add_(0, cells + 1, rows.right.flatten().double())
        lags = rows.lags.flatten(0, 1).double()
        coupling[:, -lags.shape[1] :].index_add_(0, index, lags)
    return coupling
