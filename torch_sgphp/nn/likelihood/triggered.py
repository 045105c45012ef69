"""The triggered component, sum_j prod_m k_m(mark_j) * phi(t - t_j), and its exact integral."""

import dataclasses
import functools
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.curves.table import RateTable
from torch_sgphp.nn.gp.axes import LogAxis
from torch_sgphp.nn.likelihood import log_lags, spans
from torch_sgphp.nn.likelihood.intensity import Intensity, Rows, build_rows, scored_rows
from torch_sgphp.nn.likelihood.layout import BASELINE, TRIGGER, Layout
from torch_sgphp.nn.likelihood.pairs import pairs, recent
from torch_sgphp.nn.likelihood.pieces import cut_pieces, events_in
from torch_sgphp.nn.likelihood.sparse_links import SparseLinks, pick
from torch_sgphp.nn.likelihood.values import TermValues


class Triggered:
    """The triggered rate, pair by pair: at an event's own place, or at a time over all places."""

    def __init__(self, values: TermValues, data: EventSequences) -> None:
        self.values, self.layout, self.data = values, values.layout, data
        self.sequence, self.types = data.sequence_index, values.layout.types_of(data)
        self.members = self.layout.model_of(data)
        self.model = self.members[self.sequence]

    @functools.cached_property
    def weights(self) -> Tensor | None:
        return self.values.offspring_weights(self.data)

    def by_parent(
        self, sequence: Tensor, times: Tensor, types: Tensor
    ) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Chunks of (query, parent, its part of the rate), for n times and their (n,) `types`."""
        layout, data = self.layout, self.data
        submodel = layout.submodel_of(self.members[sequence], types)
        candidates = recent(data, sequence, times, layout.trigger.length)
        for query, parent, lag in pairs(data, times, *candidates):
            yield query, parent, self.of_pairs(submodel[query], parent, lag, self.weights)

    def by_event(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Chunks of (child, parent, its part of the rate), for the events that are scored."""
        layout, data, scored = self.layout, self.data, self.data.scored.nonzero()[:, 0]
        sequence, times, types = self.sequence[scored], data.times[scored], self.types[scored]
        if layout.spread is None:
            for query, parent, rate in self.by_parent(sequence, times, types):
                yield scored[query], parent, rate
            return
        rings, weights = layout.spread.basis, self.values.weights(data)
        (x, y), sizes = rings.plane.places(data).T.contiguous(), layout.spread.sizes(data)
        submodel, limit = (
            layout.submodel_of(self.model, self.types),
            (1.01 * rings.reach * sizes) ** 2,
        )
        candidates = recent(data, sequence, times, layout.trigger.length)
        for query, parent, lag in pairs(data, times, *candidates):
            child = scored.take(query)
            square = (x.take(child) - x.take(parent)).square_()
            square += (y.take(child) - y.take(parent)).square_()
            near = (square <= limit.take(parent)).nonzero()[:, 0]
            child, parent, lag, square = (each.take(near) for each in (child, parent, lag, square))
            rate = self.of_pairs(own := submodel.take(child), parent, lag, weights)
            yield child, parent, rate * self.values.spread_at(own, square, sizes.take(parent))

    def at_events(self) -> Tensor:
        """(N,) the rate at each event, for its own type; zero for one that is not scored."""
        total = torch.zeros_like(self.data.times)
        for child, _, rate in self.by_event():
            total.index_add_(0, child, rate)
        return total

    def of_pairs(
        self, submodel: Tensor, parent: Tensor, lag: Tensor, weights: Tensor | None
    ) -> Tensor:
        """Each parent's trigger on a submodel, times that parent's entry of (N, K) `weights`."""
        count = self.layout.types
        rate = self.values.phi.rate(submodel * count + self.types.take(parent), lag)
        return rate if weights is None else rate * weights.take(parent * count + submodel % count)

    def rate(self, sequence: Tensor, times: Tensor, types: Tensor) -> Tensor:
        """(n,) the rate at n times, each for one of `types`."""
        total = torch.zeros_like(times)
        for query, _, rate in self.by_parent(sequence, times, types):
            total.index_add_(0, query, rate)
        return total

    def total_rate(self, times: Tensor, first: Tensor, last: Tensor) -> Tensor:
        """(n,) the rate summed over types, from the parents first:last of each time."""
        total = torch.zeros_like(times)
        for query, parent, lag in pairs(self.data, times, first, last):
            for curves, rows, weight in self._to_all_types:
                total.index_add_(0, query, curves.rate(rows[parent], lag) * weight[parent])
        return total

    @functools.cached_property
    def _to_all_types(self) -> list[tuple[RateTable, Tensor, Tensor]]:
        return list(self._triggers(None))

    def integral(self, sequence: Tensor, times: Tensor, kind: int | None) -> Tensor:
        """(n,) the integral from each window's start, of one type or summed over all."""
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
        """Yield the triggers of one target type or all, with each event's row and weight."""
        layout, weights, ones = self.layout, self.weights, torch.ones_like(self.data.times)
        if kind is None and weights is None:
            yield self.values.offspring, layout.submodel_of(self.model, self.types), ones
            return
        for k in range(layout.types) if kind is None else [kind]:
            target = layout.submodel_of(self.model, torch.full_like(self.types, k))
            weight = ones if weights is None else weights[:, k]
            yield self.values.phi, target * layout.types + self.types, weight


class EventDesign:
    """The triggered rate at the scored events, as the product of W with the triggers' nodes.

    It is exact, but for events that have more parents within reach than `neighbours.py` keeps.

    Args:
        keep: build W once, for data that is scored again and again.

    Attributes:
        maps: `Map.at_events`, if there is a map and W is kept.
    """

    def __init__(self, layout: Layout, data: EventSequences, *, keep: bool = False) -> None:
        effects = layout.effects_on(TRIGGER, with_space=True)
        self.data, self.curves = data, [BASELINE, TRIGGER, *effects]
        self.layout = dataclasses.replace(layout, effects=(*effects.values(),), spells=None)
        self.linked = without_zero_links(self.layout)
        self._kept = list(self._rows()) if keep else None
        self.maps = (
            layout.map.at_events(data, layout.types_of(data)) if keep and layout.map else None
        )

    def _rows(self) -> Iterator[Rows]:
        layout, data, scored = self.linked, self.data, self.data.scored
        readings = spans.read(layout, data)
        for piece in cut_pieces(layout, data):
            events = events_in(layout, data, piece, data.device)
            rows = scored_rows(piece, events, scored)
            yield build_rows(layout, events, rows, piece, readings, torch.float64)

    def triggered(self, values: TermValues) -> Tensor:
        """(N,) the rate at each event, for its own type; zero for one that is not scored."""
        layout, found = self.linked, torch.zeros_like(self.data.times)
        once = self._kept is None and not any(each.requires_grad for each in values.curves)
        plain = layout.spread is None and layout.sparse_links is None
        if once and plain and isinstance(layout.trigger, LogAxis):  # W would visit every pair too.
            return log_lags.triggered_at_events(values, self.data)
        for rows, intensity in self._intensities(values.curves):
            real = ~rows.design.padding
            found[rows.event[real]] = intensity.triggered[real]
        return found

    def lags(self, curves: list[Tensor]) -> Tensor:
        """(N, source * G) in float32, the rate's slope in the triggers' nodes, for all links."""
        found = self.data.times.new_zeros(self.data.num_events, self.layout.lag_width).float()
        for rows, intensity in self._intensities(curves):
            real = ~rows.design.padding
            found[rows.event[real]] = intensity.design.lags[real].float()
        return found.div_(self.layout.trigger.length)

    def _intensities(self, curves: list[Tensor]) -> Iterator[tuple[Rows, Intensity]]:
        rates = self.layout.join(*(curves[index] for index in self.curves))
        if self.linked is not self.layout:
            blocks = zip(self.layout.blocks(rates), self.linked.buffer_rows(), strict=True)
            rates = torch.cat([pick(x.flatten(0, 1), at).flatten(1) for x, at in blocks], 1)
        for rows in self._kept or self._rows():
            yield rows, Intensity(self.linked, rows, rates)


def without_zero_links(layout: Layout) -> Layout:
    """The layout whose W has columns only for the triggers that are not zero."""
    if layout.links is None:
        return layout
    return dataclasses.replace(layout, sparse_links=SparseLinks.of(layout.links))
