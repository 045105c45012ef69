"""The exact log-likelihood (Eq. 2) of given rates."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.curves.table import RateTable
from torch_sgphp.nn.latent.levels import integrate_levels
from torch_sgphp.nn.latent.wandering import Chain, Forward, Observed
from torch_sgphp.nn.likelihood import spans
from torch_sgphp.nn.likelihood.intensity import Intensity, Rows, build_rows, scored_rows
from torch_sgphp.nn.likelihood.layout import BASELINE, TRIGGER, Layout
from torch_sgphp.nn.likelihood.wiring import Wiring, pick


class Score(NamedTuple):
    log_likelihood: Tensor  # (S,)
    background_probability: Tensor  # (N,) NaN, without levels, for an event that is not scored


class Scorer:
    """Scores data that lies on the device of the rates, which are as from `Layout.join`.

    Args:
        levels: the model has levels, of which history tells too, as it does of spells.
        keep: build W once, for data that is scored again and again.
    """

    def __init__(
        self, layout: Layout, data: EventSequences, *, levels: bool = False, keep: bool = False
    ) -> None:
        self.layout, self.data, self.wired = layout, data, without_dead_links(layout)
        self.seen = data.scored_from(None) if levels or layout.spells else data
        self.readings = spans.read(layout, data)
        self._seen = self.readings if self.seen.cut is data.cut else spans.read(layout, self.seen)
        self._kept = list(self._rows()) if keep else None

    def _rows(self) -> Iterator[Rows]:
        layout, scored = self.wired, self.seen.scored
        for piece in layout.pieces(self.data):
            events = layout.events(self.data, piece, self.data.device)
            rows = scored_rows(piece, events, scored)
            yield build_rows(layout, events, rows, piece, self._seen, torch.float64)

    def parts(self, rates: Tensor) -> tuple[Tensor, Tensor]:
        """(N,) each: the background and the triggered intensity of each event's own type.

        Without levels, both are zero for events that are not scored.
        """
        parts = rates.new_zeros(2, self.data.num_events)
        if self.wired is not self.layout:
            pairs = zip(self.layout.blocks(rates), self.wired.places(), strict=True)
            rates = torch.cat([pick(x.flatten(0, 1), at).flatten(1) for x, at in pairs], 1)
        pieces: Iterable[Rows] = self._kept or self._rows()
        for rows in pieces:
            found, real = Intensity(self.wired, rows, rates), ~rows.design.padding
            parts[:, rows.event[real]] = torch.stack([found.background, found.triggered])[:, real]
        return parts[0], parts[1]

    def score(
        self, rates: Tensor, levels: Tensor | Chain | None = None, scale: Tensor | None = None
    ) -> Score:
        """With `levels`, their (K,) k or the spells' law, it is p(all) / p(history).

        Args:
            scale: (S, K or 1) multiplies each sequence's baseline, where there are no spells.
        """
        layout, data, values = self.layout, self.data, self.layout.split(rates)
        if not len(data):
            return Score(rates.new_zeros(0), rates.new_zeros(0))

        def integral(readings: spans.Readings) -> Tensor:
            found = spans.Integrals(layout, BASELINE, readings.spans[BASELINE], values)
            return found.per_sequence(0, len(data)) * (1.0 if scale is None else scale)

        background, triggered = self.parts(rates)
        offspring = self._offspring(values)
        if isinstance(levels, Chain):
            total, probability = self._over_spells(levels, values, background, triggered)
            return Score(total - offspring, probability)
        expected = integral(self.readings)
        sequence, scored = data.sequence_index, data.scored
        if scale is not None:
            background = background * scale.expand_as(expected)[sequence, layout.types_of(data)]
        if levels is None:
            intensity = background + triggered
            total = (-expected.sum(1)).index_add(0, sequence, intensity.where(scored, 1.0).log())
            return Score(total - offspring, background / intensity)
        unit, k = sequence * layout.types + layout.types_of(data), levels.repeat(len(data))
        whole = integral(self._seen).view(-1)
        total, probability = integrate_levels(background, triggered, unit, whole, k)
        if data.cut is not None:
            history = (part[~scored] for part in (background, triggered, unit))
            before = (whole - expected.view(-1)).clamp(min=0)
            total = total - integrate_levels(*history, before, k)[0]  # type: ignore[call-arg]
        return Score(total.view_as(expected).sum(1) - offspring, probability)

    def _offspring(self, values: list[Tensor]) -> Tensor:
        """(S,) the integral of the triggers."""
        layout, own, count = self.layout, self.readings.spans[TRIGGER], len(self.data)
        if layout.effects_on(TRIGGER):
            return spans.Integrals(layout, TRIGGER, own, values).per_sequence(0, count).sum(1)
        table = RateTable(layout.trigger, values[TRIGGER].unflatten(0, (layout.models, -1)).sum(1))
        row = own.sequence % layout.models * layout.types + own.source
        each = table.integral(row, own.high)
        if own.low is not None:
            each = (each - table.integral(row, own.low)).clamp(min=0)
        return each.new_zeros(count).index_add(0, own.sequence, each)

    def _over_spells(
        self, chain: Chain, values: list[Tensor], background: Tensor, triggered: Tensor
    ) -> Score:
        """The score, but for the triggers' integral."""
        layout, data = self.layout, self.data
        spells = layout.spells_in(data, data.start, data.end)

        def expected(readings: spans.Readings) -> Tensor:
            own = readings.spans[BASELINE]
            found = spans.Integrals(layout, BASELINE, own, values)
            return found.per_part(own.spell(spells), len(spells))

        spell = spells.holding(data.sequence_index, data.times)
        events, whole = (background, triggered, spell, layout.types_of(data)), expected(self._seen)
        forward = Forward(chain, Observed(*events, whole, spells.offsets))
        total = forward.log_evidence
        if data.cut is not None:
            before = (whole - expected(self.readings)).clamp(min=0)
            history = Observed._make([*(e[~data.scored] for e in events), before, spells.offsets])
            total = total - Forward(chain, history).log_evidence
        scaled = background * forward.at_events(forward.smoothed())[0]
        return Score(total.sum(0), scaled / (scaled + triggered))


def without_dead_links(layout: Layout) -> Layout:
    """The layout whose W has columns only for the triggers that are not zero."""
    if layout.links is None:
        return layout
    return dataclasses.replace(layout, wiring=Wiring.of(layout.links))


def intensity_parts(layout: Layout, data: EventSequences, rates: Tensor) -> tuple[Tensor, Tensor]:
    """`Scorer.parts`, for data that is scored once."""
    return Scorer(layout, data).parts(rates)
