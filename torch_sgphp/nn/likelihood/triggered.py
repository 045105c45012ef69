"""The triggered component, sum_j prod_m k_m(mark_j) * phi(t - t_j), and its exact integral."""

import dataclasses
import functools
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.curves.table import RateTable
from torch_sgphp.nn.likelihood import spans
from torch_sgphp.nn.likelihood.intensity import Intensity, Rows, build_rows, scored_rows
from torch_sgphp.nn.likelihood.layout import BASELINE, TRIGGER, Layout
from torch_sgphp.nn.likelihood.pairs import pairs, recent
from torch_sgphp.nn.likelihood.sparse_links import SparseLinks, pick
from torch_sgphp.nn.likelihood.values import TermValues


class Triggered:
    """At any times, by a sum over the pairs of each with its possible parents."""

    def __init__(self, values: TermValues, data: EventSequences) -> None:
        self.values, self.layout, self.data = values, values.layout, data
        self.sequence, self.types = data.sequence_index, values.layout.types_of(data)

    @functools.cached_property
    def weights(self) -> Tensor | None:
        return self.values.weights(self.data)

    def by_parent(
        self, sequence: Tensor, times: Tensor, types: Tensor
    ) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Chunks of (query, parent, its part of the rate), for n times and their (n,) `types`."""
        layout, data = self.layout, self.data
        first = layout.group_of(sequence, types) * layout.types
        candidates = recent(data, sequence, times, layout.trigger.length)
        for query, parent, lag in pairs(data, times, *candidates):
            rate = self.values.phi.rate(first[query] + self.types[parent], lag)
            if self.weights is not None:
                rate = rate * self.weights[parent, types[query]]
            yield query, parent, rate

    def rate(self, sequence: Tensor, times: Tensor, types: Tensor) -> Tensor:
        """(n,) of each of `types`."""
        total = torch.zeros_like(times)
        for query, _, rate in self.by_parent(sequence, times, types):
            total.index_add_(0, query, rate)
        return total

    def integral(self, sequence: Tensor, times: Tensor, kind: int | None) -> Tensor:
        """(n,) from each window's start, of one type or summed over all."""
        data, total = self.data, torch.zeros_like(times)
        first, last = recent(data, sequence, times, self.layout.trigger.length)
        for curves, rows, weight in self._triggers(kind):
            # Events that have left the support count in full.
            whole = pad((curves.total[rows] * weight).cumsum(0), (1, 0))
            total += whole[first] - whole[data.offsets[sequence]]
            for query, parent, lag in pairs(data, times, first, last):
                total.index_add_(0, query, curves.integral(rows[parent], lag) * weight[parent])
        return total

    def _triggers(self, kind: int | None) -> Iterator[tuple[RateTable, Tensor, Tensor]]:
        """The curves by which events excite one type, or all, and each event's row and weight."""
        layout, weights, ones = self.layout, self.weights, torch.ones_like(self.data.times)
        if kind is None and weights is None:
            yield self.values.offspring, layout.group_of(self.sequence, self.types), ones
            return
        for k in range(layout.types) if kind is None else [kind]:
            target = layout.group_of(self.sequence, torch.full_like(self.types, k))
            weight = ones if weights is None else weights[:, k]
            yield self.values.phi, target * layout.types + self.types, weight


class EventDesign:
    """At the scored events, as the product of the fit's own W with the triggers.

    Args:
        keep: build W once, for data that is scored again and again.
    """

    def __init__(self, layout: Layout, data: EventSequences, *, keep: bool = False) -> None:
        effects = layout.effects_on(TRIGGER)
        self.data, self.curves = data, [BASELINE, TRIGGER, *effects]
        self.layout = dataclasses.replace(layout, effects=(*effects.values(),), spells=None)
        self.linked = without_dead_links(self.layout)
        self._kept = list(self._rows()) if keep else None

    def _rows(self) -> Iterator[Rows]:
        layout, data, scored = self.linked, self.data, self.data.scored
        readings = spans.read(layout, data)
        for piece in layout.pieces(data):
            events = layout.events(data, piece, data.device)
            rows = scored_rows(piece, events, scored)
            yield build_rows(layout, events, rows, piece, readings, torch.float64)

    def triggered(self, values: TermValues) -> Tensor:
        """(N,) of each event's own type; zero for one that is not scored."""
        rates = self.layout.join(*(values.curves[index] for index in self.curves))
        if self.linked is not self.layout:
            blocks = zip(self.layout.blocks(rates), self.linked.places(), strict=True)
            rates = torch.cat([pick(x.flatten(0, 1), at).flatten(1) for x, at in blocks], 1)
        found = torch.zeros_like(self.data.times)
        for rows in self._kept or self._rows():
            real = ~rows.design.padding
            found[rows.event[real]] = Intensity(self.linked, rows, rates).triggered[real]
        return found


def without_dead_links(layout: Layout) -> Layout:
    """The layout whose W has columns only for the triggers that are not zero."""
    if layout.links is None:
        return layout
    return dataclasses.replace(layout, sparse_links=SparseLinks.of(layout.links))
