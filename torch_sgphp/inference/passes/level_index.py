"""Match each event and span of a piece with the latent level of its spell or its sequence."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.passes.spells import RUN
from torch_sgphp.nn.latent import markov
from torch_sgphp.nn.latent.wandering import BITS
from torch_sgphp.nn.likelihood.layout import Layout
from torch_sgphp.nn.likelihood.pieces import (
    Piece,
)
from torch_sgphp.nn.likelihood.spans import Spans

_SPELL_BYTES = 80  # of working memory, for each state of each spell


class LevelIndex(NamedTuple):
    """Which latent level, of a spell or of a sequence, applies to each event and span of a piece.

    Levels lie in a table of `size` rows, with a column for each submodel.
    """

    of_rows: Tensor  # (T, R) the table's row for each row of W
    of_spans: Tensor  # likewise for each span of the baseline
    size: int
    offsets: Tensor  # chain c is rows offsets[c]:offsets[c + 1]

    @classmethod
    def of(cls, model: Tensor, sizes: Tensor, rows: Tensor, spans: Tensor) -> "LevelIndex":
        """Index n chains of (n,) `sizes` levels. `rows` and `spans` index those, end to end."""
        position, offsets = markov.table_rows(model, sizes)
        return cls(position[rows], position[spans], int(offsets[-1]), offsets)


class SpellRuns:
    """Runs of consecutive spells, which no piece splits. With levels, a run is a sequence.

    Attributes:
        offsets, events: run r is the spells, and the events, from entry r to entry r + 1.
        sequence, model: the sequence and the model of each run.
        row_bytes: the working memory that they take, for each event.
    """

    def __init__(self, layout: Layout, data: EventSequences, spans: Spans, *, levels: bool) -> None:
        spells = layout.spells_in(data, data.scored_start, data.end)
        self.of_events = spells.holding(data.sequence_index, data.times)
        self.of_spans = spans.spell(spells)
        self.offsets = markov.split_ranges(spells.offsets, len(spells) if levels else RUN)[0]
        self.events = torch.searchsorted(self.of_events, self.offsets)
        self.sequence = torch.searchsorted(spells.offsets, self.offsets[:-1], right=True) - 1
        self.model = layout.model_of(data)[self.sequence]
        rows = int(markov.shared_chains(self.model, self.offsets.diff())[1][-1])
        each = _SPELL_BYTES * ((BITS + 1) * (9 if levels else 1) + layout.nodes)
        self.row_bytes = each * rows * layout.submodels // data.num_events

    def pieces(self, size: int, rank: int, ranks: int) -> Iterator[Piece]:
        """As `cut_pieces`, with each cut moved back to the start of its run."""
        total = len(self.of_events)
        begin, end = (total * r // ranks for r in (rank, rank + 1))
        cuts = self.events.new_tensor([*range(begin, end, size), end])
        runs = (torch.searchsorted(self.events, cuts, right=True) - 1).where(cuts > 0, 0)
        for low, high in itertools.pairwise(runs.unique().tolist()):
            yield Piece(
                int(self.sequence[low]),
                int(self.sequence[high - 1]) + 1,
                int(self.events[low]),
                int(self.events[high]),
                (int(self.offsets[low]), int(self.offsets[high])),
            )

    def spans(self, piece: Piece) -> list[int]:
        """The range of the baseline's spans that lie in a piece."""
        return torch.searchsorted(self.of_spans, self.of_spans.new_tensor(piece.spells)).tolist()

    def level_index(self, piece: Piece, event: Tensor) -> LevelIndex:
        """The spells of a piece, for rows whose events are the (T, R) `event`."""
        (low, high), offsets = piece.spells, self.offsets
        runs = ((offsets >= low) & (offsets < high)).nonzero()[:, 0]
        of_rows = self.of_events[event.to(offsets.device)].clamp(low, high - 1) - low
        of_spans = self.of_spans[slice(*self.spans(piece))] - low
        parts = (self.model[runs], offsets.diff()[runs], of_rows, of_spans)
        return LevelIndex.of(*(each.to(event.device) for each in parts))
