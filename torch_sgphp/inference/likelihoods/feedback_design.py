"""The design matrix of a fit with feedback: a row for each instant, in blocks of one model."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.likelihoods.feedback_basis import FeedbackBasis
from torch_sgphp.inference.likelihoods.instants import instants_of
from torch_sgphp.inference.passes.plan import Resources
from torch_sgphp.nn.feedback.instants import Reader
from torch_sgphp.nn.latent.markov import table_rows
from torch_sgphp.nn.likelihood.design import pack
from torch_sgphp.nn.likelihood.layout import Layout
from torch_sgphp.nn.likelihood.triggered import EventDesign

_PIECE_VALUES = 1 << 22
_WORKING_BYTES = 32  # for each value of a piece, while it is built and read


class FeedbackRows(NamedTuple):
    """T blocks of R instants, in float32. A row of padding has no event and no weight."""

    model: Tensor  # (T,)
    unit: Tensor  # (T, R) the spell or the sequence whose level it has
    events: Tensor  # (T, K, R) 1 where an event of that type came
    weight: Tensor  # (T, 1, R) in the integral
    cell: Tensor  # (T, 1, R) the baseline's node to the left
    fraction: Tensor  # (T, 1, R) of the way to the next
    covariates: Tensor  # (T, K or 1, R) their effect, over the baseline's length
    lags: Tensor  # (T, K or 1, R, source * G) W's columns for the triggers
    past: Tensor  # (T, R, ...) the features that multiply the intensity
    clock: Tensor  # (T, R, ...) those that multiply the triggered part


class FeedbackDesign:
    """Yields the `FeedbackRows` of some data, piece by piece.

    Args:
        curves: the node values of each of the layout's. Only the effects' are read.
        data: on the device where pieces are built: see `building_device`.
        resources: where they are read. Those that its room cannot keep are built anew on each pass.

    Attributes:
        offsets: chain c of levels is units `offsets[c]:offsets[c + 1]`: see `shared_chains`.
    """

    def __init__(
        self,
        basis: FeedbackBasis,
        layout: Layout,
        curves: list[Tensor],
        data: EventSequences,
        resources: Resources,
    ) -> None:
        self.basis, self.layout, self.device = basis, layout, resources.device
        self.reader = Reader(layout, data, basis.feedback.memory, curves, data.scored_start)
        self.instants = instants_of(self.reader)
        self._placed = _at_places(layout, curves, data)
        units = sequence = self.instants.sequence
        model, sizes = layout.model_of(data), torch.ones_like(data.lengths)
        if layout.spells is not None:
            spells = layout.spells_in(data, data.scored_start, data.end)
            units, sizes = spells.holding(sequence, self.instants.times), spells.offsets.diff()
        rows, self.offsets = table_rows(model, sizes)
        self.units = rows[units]
        self.model, self.index, self.padding = pack(model[sequence], 0 * sequence, 0)
        width = (self.reader.lags.width + basis.width + 2 * layout.types + 8) * self.index.shape[1]
        self.offsets = self.offsets.to(self.device)
        # A quarter of the memory is for the piece in hand.
        values = min(_PIECE_VALUES, resources.budget / 4 / _WORKING_BYTES)
        self._blocks = max(1, int(values / width))
        held = _reader_bytes(layout, data) * (data.device.type == self.device.type != "cpu")
        room = 0.75 * resources.room - held
        self._most_kept, self._kept = room // (4 * width * self._blocks), list[FeedbackRows]()

    def __len__(self) -> int:
        """The number of blocks."""
        return len(self.model)

    def __iter__(self) -> Iterator[FeedbackRows]:
        yield from self._kept
        for first in range(len(self._kept) * self._blocks, len(self), self._blocks):
            built = self._rows(slice(first, first + self._blocks))
            rows = FeedbackRows(*(field.to(self.device) for field in built))
            if len(self._kept) < self._most_kept:
                self._kept.append(rows)
            yield rows

    def _rows(self, blocks: slice) -> FeedbackRows:
        layout, index, real = self.layout, self.index[blocks], ~self.padding[blocks]
        sequence, times, weight, types = (each[index.flatten()] for each in self.instants)
        past, clock, covariates, lags = self.reader.read(sequence, times)
        cell, fraction = layout.baseline.locate(clock)
        if self._placed is not None:  # The events come first among the instants.
            maps, placed = self._placed
            row = (index.flatten() < len(maps)).nonzero()[:, 0]
            covariates[row] *= maps[event := index.flatten()[row], None]
            lags[:, row] = placed[event].to(lags)

        def by_type(values: Tensor) -> Tensor:
            return values.view(*index.shape, -1).mT.contiguous()

        return FeedbackRows(
            self.model[blocks],
            self.units[index],
            by_type(one_hot(types, layout.types + 1))[:, :-1].float() * real[:, None],
            by_type(weight.float()) * real[:, None],
            by_type(cell),
            by_type(fraction.float()),
            by_type((covariates / layout.baseline.length).float()),
            lags.unflatten(1, index.shape).transpose(0, 1).float().contiguous(),
            *(each.unflatten(0, index.shape) for each in self.basis.features(past, clock)),
        )


def building_device(layout: Layout, data: EventSequences, resources: Resources) -> torch.device:
    """The passes' device, if it has room for what the feedback remembers of every event."""
    fits = _reader_bytes(layout, data) < resources.room / 2
    return resources.device if fits else torch.device("cpu")


def _reader_bytes(layout: Layout, data: EventSequences) -> int:
    """About the peak of a `Reader` and its instants, and with space of `_at_places`."""
    values = 104 + 16 * layout.types + 4 * layout.types**2
    return 8 * data.num_events * (values + layout.lag_width * layout.types * bool(layout.map))


def _at_places(
    layout: Layout, curves: list[Tensor], data: EventSequences
) -> tuple[Tensor, Tensor] | None:
    """With space: the map at each scored event, and the triggers' columns of W at its place."""
    if layout.map is None:
        return None
    every = dataclasses.replace(layout, links=None, sparse_links=None)
    lags = EventDesign(every, data).lags(curves)
    return every.map_at_events(curves, data)[data.scored], lags[data.scored]
