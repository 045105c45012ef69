"""One pass over one piece of the data. What it yields adds over pieces, devices and ranks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sgphp.inference.passes.plan import Prepared, Sample, Units
from torch_sgphp.inference.passes.spells import PieceSpells, Runs
from torch_sgphp.nn.latent.levels import Levels, solve_levels
from torch_sgphp.nn.likelihood.branching import Branching, in_chunks
from torch_sgphp.nn.likelihood.design import Design
from torch_sgphp.nn.likelihood.intensity import Intensity
from torch_sgphp.nn.likelihood.layout import BASELINE, Layout
from torch_sgphp.nn.likelihood.spans import Integrals

_BRANCHING = Branching()


class Query(NamedTuple):
    """What a pass needs to know of the model."""

    rates: Tensor  # (B, nodes) the event rates, as from `Layout.join`
    costs: Tensor  # likewise each `Moments.cost`; (B, 0) where no exposure moves
    concentration: Tensor  # (B,) the levels' k
    wanted: Tensor | None = None  # (B,) which groups still need their curvature; by default all
    wandering: Tensor | None = None  # (B, P) with spells, the parameters of `Chain`
    sample: int | None = None  # which of `Prepared.samples` gives the curvature, if it is wanted

    def to(self, device: torch.device | str) -> "Query":
        return self._each(lambda x: x.to(device))

    def of(self, groups: slice) -> "Query":
        return self._each(lambda x: x[groups])

    def _each(self, change: Callable[[Tensor], Tensor]) -> "Query":
        fields: list[Any] = [change(x) if isinstance(x, Tensor) else x for x in self]
        return Query(*fields)


class Sums(NamedTuple):
    """Sums over the data. The last four are used only with levels, or with spells."""

    log_intensity: Tensor  # (B,) less the levels' KL
    gradient: Tensor  # (B, nodes) by the rates; times the rates, the expected counts
    curvature: Tensor  # (B, nodes, nodes), or empty on the passes that do not measure it
    exposure: Tensor  # shaped like `Query.costs`: that of the curves whose exposure moves
    spread_slope: Tensor  # (B,)
    spread_information: Tensor  # (B,)
    wandering_slope: Tensor  # (B, P)
    wandering_information: Tensor  # (B, P, nodes + P), measured with the curvature

    @staticmethod
    def shapes(query: Query) -> list[torch.Size]:
        groups, nodes = query.rates.shape
        square = (0,) if query.sample is None else (groups, nodes, nodes)
        count = 0 if query.wandering is None else query.wandering.shape[1]
        own = ((groups,), (groups, nodes), square, query.costs.shape, (groups,), (groups,))
        return list(map(torch.Size, (*own, (groups, count), (groups, count, nodes + count))))

    @classmethod
    def within(cls, flat: Tensor, query: Query) -> "Sums":
        """Views of one vector, which goes between devices and ranks in a single message."""
        shapes = cls.shapes(query)
        return cls(*map(Tensor.view, flat.split([shape.numel() for shape in shapes]), shapes))

    @classmethod
    def zeros(cls, query: Query) -> "Sums":
        return cls(*map(query.rates.new_zeros, cls.shapes(query)))


def intensity_at(
    layout: Layout, piece: Prepared, query: Query
) -> tuple[Intensity, dict[int, Integrals], "_PieceLevels | PieceSpells | None"]:
    """The intensity at a piece's events, the integrals that move, and any levels within them."""
    intensity = Intensity(layout, piece.rows, query.rates)
    costs = layout.split(query.costs) if piece.spans else []
    integrals = {first: Integrals(layout, first, spans, costs) for first, spans in piece.spans}
    levels: _PieceLevels | PieceSpells | None = None
    if isinstance(piece.units, Units):
        levels = _PieceLevels(piece.units, intensity, integrals[BASELINE], query)
    elif isinstance(piece.units, Runs) and query.wandering is not None:
        levels = PieceSpells(piece.units, intensity, integrals[BASELINE], query.wandering)
    if levels is not None:
        intensity.scale_background(levels.at_events)
    return intensity, integrals, levels


def accumulate(layout: Layout, piece: Prepared, query: Query, total: Sums) -> None:
    """Add one piece to `total`. Only `wanted` and spells make it wait for the device."""
    intensity, integrals, levels = intensity_at(layout, piece, query)
    design, rate = intensity.derivative(), intensity.total
    claims = _BRANCHING.claims(design, query.rates, rate)
    total.log_intensity.add_(claims.log_intensity)
    total.gradient.add_(claims.gradient)
    for first, integral in integrals.items():
        level = levels.at_spans if levels is not None and first == BASELINE else 1.0
        for index, exposure in integral.exposures(level).items():
            layout.blocks(total.exposure)[index].add_(exposure.unflatten(1, layout.shapes[index]))
    if query.sample is not None:
        sample = piece.samples[query.sample] if query.sample < len(piece.samples) else None
        _add_curvature(sample, design, rate, query, total)
    if isinstance(levels, PieceSpells):
        _add_spells(levels, design, intensity, query, total)
    elif levels is not None:
        levels.add(design, intensity, total)


def _add_curvature(
    sample: Sample | None, design: Design, rate: Tensor, query: Query, total: Sums
) -> None:
    weight = None
    if sample is not None:
        fields = (
            x.flatten(0, 1).index_select(0, sample.row.flatten()) for x in (*design[1:], rate)
        )
        *parts, rate = (x.unflatten(0, sample.row.shape) for x in fields)
        design, weight = Design(sample.group, *parts), sample.weight
    if query.wanted is not None:
        tiles = query.wanted[design.group].nonzero()[:, 0]
        design, rate = design.tiles(tiles), rate[tiles]
        weight = None if weight is None else weight[tiles]
    _BRANCHING.add_curvature(design, query.rates, total.curvature, weight, intensity=rate)


class _PieceLevels:
    """The optimal q(level) of each unit of a piece: see `nn/levels.py`."""

    def __init__(
        self, units: Units, intensity: Intensity, integral: Integrals, query: Query
    ) -> None:
        self.unit, first, last = units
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
        q, k = self.q, self.k
        known = _known(design, intensity, self.unit, len(k))
        slope = k * (k.log() + 1 - k.digamma() + q.geometric_mean.log() - q.mean)
        total.log_intensity.sub_(q.divergence(k).view(self.shape).sum(0))
        total.spread_slope.add_(slope.view(self.shape).sum(0))
        total.spread_information.add_(((known / (known + k)).square() / 2).view(self.shape).sum(0))
        if not total.curvature.numel():
            return
        # The levels move with the rates: take their Schur complement off the curvature.
        coupling = _coupling(design, intensity, self.query.rates, self.unit, len(k))
        coupling = (coupling * (known + k).rsqrt()[:, None]).unflatten(0, self.shape)
        total.curvature.sub_(coupling.permute(1, 2, 0) @ coupling.transpose(0, 1))


def _add_spells(
    spells: PieceSpells, design: Design, intensity: Intensity, query: Query, total: Sums
) -> None:
    total.log_intensity.add_(spells.correction())
    total.wandering_slope.add_(spells.slope())
    if not total.curvature.numel():
        return
    shape, nodes = spells.seen.expected.shape, query.rates.shape[1]
    unit = spells.runs.of_rows * shape[1] + design.group[:, None]
    coupling = _coupling(design, intensity, query.rates, unit, shape.numel())
    known = _known(design, intensity, unit, shape.numel())
    information = spells.information(coupling.unflatten(0, shape), known.view(shape))
    total.curvature.add_(information[:, :nodes, :nodes])
    total.wandering_information.add_(information[:, nodes:])


def _share(design: Design, intensity: Intensity) -> Tensor:
    """(T, R) the chance that each event is background."""
    return (intensity.background / intensity.total).masked_fill(design.padding, 0)


def _known(design: Design, intensity: Intensity, unit: Tensor, units: int) -> Tensor:
    """(units,) the information about the log level of each (T, R) `unit`."""
    each = _share(design, intensity).square().flatten().double()
    return each.new_zeros(units).index_add_(0, unit.flatten(), each)


def _coupling(
    design: Design, intensity: Intensity, rates: Tensor, unit: Tensor, units: int
) -> Tensor:
    """(units, nodes) the information that each one's log level shares with the rates."""
    share, rate, nodes = _share(design, intensity), intensity.total, rates.shape[1]
    coupling = rates.new_zeros(units, nodes)
    for part in in_chunks(design):
        rows = _BRANCHING.normalised(
            design.tiles(part), rates, share[part].square(), intensity=rate[part]
        )
        index, cells = unit[part].flatten(), (unit[part] * nodes + rows.cell).flatten()
        coupling.view(-1).index_add_(0, cells, rows.left.flatten().double())
        coupling.view(-1).index_add_(0, cells + 1, rows.right.flatten().double())
        lags = rows.lags.flatten(0, 1).double()
        coupling[:, -lags.shape[1] :].index_add_(0, index, lags)
    return coupling
