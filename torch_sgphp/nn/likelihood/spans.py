"""The integral of the intensity, and the exposure that it gives each curve.

The intensity is a sum of two products: the baseline times its effects, and the trigger times its
own. A *span* is a range of that first curve's axis over which the effects are constant, so

    integral = sum over spans of (the first curve's integral over the span) * prod of effects.

A map and a spread enter by their masses. This is linear in each curve's node values.
Its gradient in them is that curve's *exposure*.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sgphp.data.covariates import Stretches
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.curves.table import RateTable
from torch_sgphp.nn.latent.spells import Spells
from torch_sgphp.nn.likelihood.layout import TRIGGER, Layout
from torch_sgphp.nn.likelihood.neighbours import Locations
from torch_sgphp.nn.likelihood.sparse_links import pick


class Spans(NamedTuple):
    """n spans of one product, in the order of their sequences."""

    sequence: Tensor  # (n,)
    model: Tensor  # (n,) that sequence's
    source: Tensor  # (n,) the parent's type; 0 for the baseline
    low: Tensor | None  # (n,) None stands for 0
    high: Tensor  # (n,)
    positions: Tensor  # (E, n) on the axis of each effect of the product
    masses: Tensor | None = None  # (G, n) of each node of the spread, within a region
    jumped: Tensor | None = None  # (n,) how far the baseline's clock has been set forward

    def part(self, which: slice | Tensor, device: torch.device) -> "Spans":
        fields = (None if field is None else field[..., which].to(device) for field in self)
        return Spans(*fields)  # type: ignore[arg-type]

    def spell(self, spells: Spells) -> Tensor:
        """(n,) the spell that holds each span of the baseline."""
        assert self.low is not None and self.jumped is not None
        return spells.on_clock(self.sequence, (self.low + self.high) / 2 - self.jumped)


class Readings(NamedTuple):
    """What the curves need from some sequences, apart from the lags between events."""

    spans: tuple[Spans, Spans]  # the baseline's; and the trigger's, one for each event
    positions: Tensor  # (E, N) of each event, on the axis of each effect of the baseline
    maps: Tensor | None = None  # (N, G) the map's slope in its node values, at each event
    locations: Locations | None = None  # what the spread reads


def of_baseline(layout: Layout, data: EventSequences) -> tuple[Spans, Stretches]:
    """The baseline's spans of the time that is scored, and the same as stretches of time."""
    found, positions = layout.stretches(data, data.scored_start, data.end)
    clock, sequence = layout.clock(data), found.sequence
    jumped = clock.jumped(sequence, (found.start + found.end) / 2)
    low, high = (times - clock.zero[sequence] + jumped for times in (found.start, found.end))
    model, source = layout.model_of(data)[sequence], torch.zeros_like(sequence)
    return Spans(sequence, model, source, low, high, positions, jumped=jumped), found


def read(layout: Layout, data: EventSequences, *, truncated: bool = True) -> Readings:
    """Read the spans of the time that is scored, and each event's covariates, marks and place.

    Without `truncated`, every event's trigger is integrated to the end of its support (Eq. 3).
    """
    (baseline, found), sequence = of_baseline(layout, data), data.sequence_index
    positions = baseline.positions
    high = data.end[sequence] - data.times
    if not truncated:
        high = torch.full_like(high, layout.trigger.length)
    low = None if data.cut is None else (data.scored_start[sequence] - data.times).clamp(min=0)
    model, source = layout.model_of_events(data), layout.types_of(data)
    trigger = Spans(sequence, model, source, low, high, layout.parent_positions(data))
    at_events = positions.new_zeros(0, data.num_events)
    if len(positions):
        at_events = positions[:, found.holding(sequence, data.times)]
    maps, locations = layout.map.at_events(data, trigger.source) if layout.map else None, None
    if (spread := layout.spread) is not None:
        locations = Locations(spread.basis.plane.places(data), spread.sizes(data))
        masses = spread.masses(data)
        trigger = trigger._replace(masses=None if masses is None else masses.T)
    return Readings((baseline, trigger), at_events, maps, locations)


def plain_exposure(layout: Layout, product: int, spans: Spans) -> Tensor:
    """(B, C, G) the first curve's exposure where all its effects are 1."""
    count = layout.types if product == TRIGGER else 1
    row = spans.model * count + spans.source
    exposure = _exposure(layout, product, spans, row, layout.models * count, None)
    rows = layout.buffer_rows()[product]
    model = rows // (layout.types * count)
    return pick(exposure, (model * count + rows % count).where(rows >= 0, -1))


class Integrals:
    """The integral of one product over each of n spans, for each of K target types.

    Args:
        product: `BASELINE` or `TRIGGER`.
        values: (B, C, G) node values of every curve of the layout.

    Attributes:
        of_curve: (n, K) the integral of the baseline or the trigger alone.
        of_effects, weight: (n, K) the product of the effects; and that times any density's mass.
    """

    def __init__(
        self, layout: Layout, product: int, spans: Spans, values: Sequence[Tensor]
    ) -> None:
        self.layout, self.product, self.spans = layout, product, spans
        self.submodel = layout.targets(spans.model)
        slot, linked = spans.source[:, None], None if product != TRIGGER else layout.sparse_links
        if linked is not None:
            slot = linked.slot.T.to(slot.device)[spans.source]
        self.row = self.submodel * layout.shapes[product][0] + slot.clamp(min=0)
        table = RateTable(layout.axes[product], values[product])
        self.of_curve = table.integral(self.row, spans.high[:, None])
        if spans.low is not None:
            self.of_curve = (self.of_curve - table.integral(self.row, spans.low[:, None])).clamp(
                min=0
            )
        self.effects = list(zip(layout.effects_on(product).items(), spans.positions, strict=True))
        self.factors = [e.at(values[i], self.submodel, x[:, None]) for (i, e), x in self.effects]
        is_linked = (slot >= 0).expand_as(self.of_curve).to(self.of_curve.dtype)
        self.weight = self.of_effects = math.prod(self.factors, start=is_linked)
        self.density = layout.spread if product == TRIGGER else layout.map
        self.masses = None if spans.masses is None else spans.masses.T
        if self.density is not None:
            own = values[layout.index(self.density)]
            self.weight = self.weight * self.density.mass(own, self.submodel, self.masses)

    def per_sequence(self, first: int, last: int) -> Tensor:
        """(last - first, K) the integral in each of these sequences, which hold all the spans."""
        return self.per_part(self.spans.sequence - first, last - first)

    def per_part(self, part: Tensor, parts: int) -> Tensor:
        """(parts, K) the integral over the spans of each (n,) `part`."""
        total = self.of_curve.new_zeros(parts, self.layout.num_targets)
        return total.index_add_(0, part, self.of_curve * self.weight)

    def exposures(self, level: Tensor | float = 1.0) -> dict[int, Tensor]:
        """(B, C * G) for each curve of the product, by its index, at each span's (n, K) level."""
        layout, weight = self.layout, self.weight * level
        rows = layout.submodels * layout.shapes[self.product][0]
        first = _exposure(layout, self.product, self.spans, self.row, rows, weight)
        found = {self.product: first.view(layout.submodels, -1)}
        for ((index, effect), position), factor in zip(self.effects, self.factors, strict=True):
            others = self.of_curve * weight / factor
            found[index] = effect.tally(self.submodel, position[:, None], others, layout.submodels)
        if self.density is not None:
            others, index = self.of_curve * self.of_effects * level, layout.index(self.density)
            found[index] = self.density.exposure(
                others, self.submodel, self.masses, layout.submodels
            )
        return found


def _exposure(
    layout: Layout, product: int, spans: Spans, row: Tensor, rows: int, weight: Tensor | None
) -> Tensor:
    """(rows, G) the integral of each hat function over the spans of each (n,) or (n, K) `row`."""

    def until(x: Tensor) -> Tensor:
        each = x if weight is None else x.repeat_interleave(layout.num_targets)
        share = None if weight is None else weight.flatten()
        return layout.axes[product].exposure(each, row.flatten(), rows, share)

    if spans.low is None:
        return until(spans.high)
    return (until(spans.high) - until(spans.low)).clamp(min=0)
