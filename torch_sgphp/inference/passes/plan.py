"""Cut the data into pieces that fit a memory budget, and build the W of each."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.passes.level_index import LevelIndex, SpellRuns
from torch_sgphp.inference.passes.memory import budget_of, pass_dtype, row_bytes
from torch_sgphp.inference.passes.row_samples import (
    STRATA,
    RowSample,
    sample_rows,
    sample_strides,
    stratum_of,
)
from torch_sgphp.inference.passes.spells import RUN
from torch_sgphp.nn.likelihood import spans
from torch_sgphp.nn.likelihood.intensity import Rows, build_rows, scored_rows
from torch_sgphp.nn.likelihood.layout import BASELINE, TRIGGER, Layout
from torch_sgphp.nn.likelihood.pieces import (
    Piece,
    cut_pieces,
    entries_per_event,
    events_in,
    most_events,
)
from torch_sgphp.nn.likelihood.spans import Spans
from torch_sgphp.nn.model import SGPHP

_WORKING_ROW_BYTES = 160  # for each row of W beside its lags, while it is built
_LEAST_ROWS = 32


class Resources(NamedTuple):
    """The device, the precision and the memory with which a plan's passes run."""

    device: torch.device
    dtype: torch.dtype
    budget: float  # bytes, of the whole fit
    room: float  # of those, for this plan's W


class Prepared(NamedTuple):
    """A piece's rows of W, and all else that a pass reads of it."""

    rows: Rows
    spans: tuple[tuple[int, Spans], ...] = ()  # by product, where the exposure varies
    level_index: LevelIndex | None = None
    samples: tuple[RowSample, ...] = ()  # of rising size; past the last, all rows are taken


class CachedPiece:
    """A piece of the data. Its W is built on first use, and kept if the budget has room."""

    def __init__(self, plan: "Plan", piece: Piece, *, keep: bool) -> None:
        self.plan, self.piece, self.keep = plan, piece, keep
        self._kept: Prepared | None = None

    def prepare(self) -> Prepared:
        prepared = self._kept or self.plan.prepare(self.piece)
        if self.keep:
            self._kept = prepared
            if self.piece.hi - self.piece.lo == self.plan.data.num_events:
                self.plan.rows = prepared.rows
        return prepared

    def release(self) -> None:
        """Free its W, and build it anew if it is asked for again."""
        self.keep, self._kept, self.plan.rows = False, None, None


def curves_with_varying_exposure(model: SGPHP) -> list[int]:
    """The indices of the curves that effects or levels multiply. Each pass finds their exposure."""
    levels = model.levels is not None or model.spells is not None
    if not levels and not model.factors:
        return []
    return [
        index
        for product in model.layout.products
        if len(product) > 1 or (levels and BASELINE in product)
        for index in product
    ]


class Plan:
    """Cuts a data set into pieces, and builds their W. The data stays on its own device.

    Args:
        layout: of the submodels that are wanted; by default all of the model's.
        resources: by default, on the model's device and with the whole budget.

    Attributes:
        model_of: (S,) as `Layout.model_of`.
        events: (B,) how many scored events each submodel has.
        strata: the same for each stratum of each submodel, flattened.
        rows: W, once it is built, if one piece holds all of it.
    """

    def __init__(
        self,
        model: SGPHP,
        data: EventSequences,
        options: Options,
        layout: Layout | None = None,
        resources: Resources | None = None,
    ) -> None:
        if resources is None:
            device, budget = model.device, budget_of(options, model.device)
            resources = Resources(device, pass_dtype(model, data, options, device), budget, budget)
        self.model, self.data, self.options, self.resources = model, data, options, resources
        self.layout = layout = layout or model.layout
        self.device, self.dtype, self.budget, self.room = resources
        self.levels, self.varying = model.levels is not None, curves_with_varying_exposure(model)
        self.scored = layout.explains(data)
        _check_pairs(layout, data, self.scored, options.max_pairs)
        self.readings = spans.read(layout, data, truncated=model.settings.preset != "paper")
        sequence, self.model_of = data.sequence_index, layout.model_of(data)
        stratum = stratum_of(
            layout,
            layout.submodel_of(self.model_of[sequence], layout.types_of(data)),
            layout.clock(data).read(sequence, data.times),
        )
        if data.cut is not None or layout.sparse_links is not None:
            stratum = stratum[self.scored]
        self.strata = torch.bincount(stratum, minlength=layout.submodels * STRATA).to(self.device)
        self.events = self.strata.view(-1, STRATA).sum(1)
        self.strides = sample_strides(layout, self.strata)
        self.entries = entries_per_event(layout, data)
        self.row_bytes = row_bytes(layout, self.entries, self.dtype)
        self.rows: Rows | None = None
        self.spells: SpellRuns | None = None
        if layout.spells is not None:
            self.spells = SpellRuns(layout, data, self.readings.spans[BASELINE], levels=self.levels)

    def exposures(self) -> list[Tensor]:
        """(B, C, G) the baseline's exposure and the triggers', with all effects and levels at 1."""
        return [spans.plain_exposure(self.layout, *each) for each in enumerate(self.readings.spans)]

    def pieces(self, *, rank: int = 0, ranks: int = 1) -> list[CachedPiece]:
        """Cut this rank's share of the data into pieces. Those that fit the budget keep their W."""
        working = self.row_bytes * (3 if self.layout.effects else 1) + _WORKING_ROW_BYTES
        longest = int(self.data.lengths.max()) if self.levels else 0
        whole = " (levels keep each sequence whole)" if self.levels else ""
        if self.spells is not None:
            working += self.spells.row_bytes
            longest = int(self.spells.events.diff().max())
            whole = whole or f" (spells are kept together, {RUN} at a time)"
        most, least = int(self.budget / working), max(_LEAST_ROWS, longest)
        if most < least:
            raise ValueError(
                f"memory_budget={self.budget:g} bytes cannot hold {least} events{whole}: "
                f"raise it to {least * working} or more"
            )
        most = int(max(self.room, self.budget / 4) / working) // 4
        if self.options.minibatch:
            most = min(most, self.options.minibatch * self.data.num_events // len(self.data))
        size = max(_LEAST_ROWS, min(most, most_events(self.layout, self.entries)))
        own = float(self.events.sum()) / max(self.data.num_events, 1)
        room, pieces = self.room - min(size, self.data.num_events) * own * working, []
        share = cut_pieces(
            self.layout, self.data, size=size, whole=self.levels, rank=rank, ranks=ranks
        )
        for piece in share if self.spells is None else self.spells.pieces(size, rank, ranks):
            room -= int(self.scored[piece.lo : piece.hi].sum()) * self.row_bytes
            pieces.append(CachedPiece(self, piece, keep=room >= 0))
        return pieces

    def prepare(self, piece: Piece) -> Prepared:
        """Build a piece's W, with its spans, levels and samples where those are needed."""
        layout = self.layout
        events = events_in(layout, self.data, piece, self.device)
        own = scored_rows(piece, events, self.scored)
        rows = build_rows(layout, events, own, piece, self.readings, self.dtype, exact=False)
        if not self.varying:
            samples = sample_rows(layout, self.data, piece, events, rows, self.strides)
            return Prepared(rows, samples=samples)
        shares = tuple((i, self._spans(i, piece)) for i in (BASELINE, TRIGGER) if i in self.varying)
        if self.spells is not None:
            return Prepared(rows, shares, self.spells.level_index(piece, rows.event))
        if not self.levels:
            return Prepared(rows, shares)
        event = rows.event - (piece.hi - len(events.times))
        sequence = (events.sequence[event] - piece.first).masked_fill(rows.design.padding, 0)
        model = self.model_of[piece.first : piece.last].to(self.device)
        of_spans = shares[BASELINE][1].sequence - piece.first
        return Prepared(
            rows, shares, LevelIndex.of(model, torch.ones_like(model), sequence, of_spans)
        )

    def _spans(self, product: int, piece: Piece) -> Spans:
        """The spans that this piece integrates. With levels, they are those of its sequences."""
        every = self.readings.spans[product]
        ends = [len(every.high) * at // self.data.num_events for at in (piece.lo, piece.hi)]
        if self.spells is not None:
            ends = self.spells.spans(piece) if product == BASELINE else ends
        elif self.levels:
            ends = torch.searchsorted(every.sequence, every.sequence.new_tensor(piece[:2])).tolist()
        return every.part(slice(*ends), self.device)


def _check_pairs(layout: Layout, data: EventSequences, scored: Tensor, limit: float) -> None:
    """Refuse a support that links too many pairs: exact scores and causes visit every one."""
    if data.lengths.double().square().sum() / 2 <= limit:
        return
    pairs = 0
    for piece in cut_pieces(layout, data):
        events = events_in(layout, data, piece, data.device)
        pairs += int(events.num_parents[scored_rows(piece, events, scored)].sum())
        if pairs > limit:
            whole = pairs * data.num_events / piece.hi
            raise ValueError(
                f"support={layout.trigger.length:g} links about {whole:.1e} pairs of events, over "
                f"the budget of max_pairs={limit:.1e}: shorten the support to about "
                f"{layout.trigger.length * limit / whole / 2:.2g}, or raise max_pairs"
            )
