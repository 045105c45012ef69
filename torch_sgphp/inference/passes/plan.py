"""Cut the data into pieces that fit a memory budget, and build the W of each."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.passes.memory import budget_of
from torch_sgphp.inference.passes.spells import RUN
from torch_sgphp.nn.gp.precision import rounds_products
from torch_sgphp.nn.latent import markov
from torch_sgphp.nn.latent.wandering import BITS
from torch_sgphp.nn.likelihood import spans
from torch_sgphp.nn.likelihood.design import Events, pack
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

_SINGLE_PRECISION_FROM = 15_000  # events times types
# The curvature's samples, for the steps, the intervals and a slow fit's steps. Each has so many
# rows for each submodel, over this power of the number of its sources.
_SAMPLES = ((2048, 2), (16_384, 2), (16_384, 1))
_LEAST_SAMPLE_ROWS = 900
_STRATA = 32
_ROW_BYTES, _WORKING_ROW_BYTES = 36, 160  # beside a row's lag weights: kept, and while building
_EFFECT_ROW_BYTES = 180
_SPELL_BYTES = 80  # while working, for each state of each spell
_LEAST_ROWS = 32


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
        """For n runs of (n,) `sizes` levels. `rows` and `spans` count through all their levels."""
        position, offsets = markov.table_rows(model, sizes)
        return cls(position[rows], position[spans], int(offsets[-1]), offsets)


class Sample(NamedTuple):
    """A weighted sample of W's rows, packed into blocks, from which the curvature is estimated."""

    submodel: Tensor  # (T,)
    row: Tensor  # (T, R) in the flattened W
    weight: Tensor  # (T, R) for how many each stands; 0 for padding


class Resources(NamedTuple):
    """The device, the precision and the memory with which a plan's passes run."""

    device: torch.device
    dtype: torch.dtype
    budget: float  # bytes, of the whole fit
    room: float  # of those, for this plan's W


class Prepared(NamedTuple):
    """All that a pass reads of one piece."""

    rows: Rows
    spans: tuple[tuple[int, Spans], ...] = ()  # its share, of each product whose exposure moves
    level_index: LevelIndex | None = None
    samples: tuple[Sample, ...] = ()  # of rising size; past the last, all rows are taken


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


def moving_curves(model: SGPHP) -> list[int]:
    """The indices of the curves whose exposure changes, as effects or levels multiply them."""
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
        self.levels, self.moving = model.levels is not None, moving_curves(model)
        self.scored = layout.explains(data)
        _check_pairs(layout, data, self.scored, options.max_pairs)
        self.readings = spans.read(layout, data, truncated=model.settings.preset != "paper")
        sequence, self.model_of = data.sequence_index, layout.model_of(data)
        stratum = self._stratum(
            layout.submodel_of(self.model_of[sequence], layout.types_of(data)),
            layout.clock(data).read(sequence, data.times),
        )
        if data.cut is not None or layout.sparse_links is not None:
            stratum = stratum[self.scored]
        self.strata = torch.bincount(stratum, minlength=layout.submodels * _STRATA).to(self.device)
        self.events = self.strata.view(-1, _STRATA).sum(1)
        self.strides = sample_strides(layout, self.strata)
        self.entries = entries_per_event(layout, data)
        self.row_bytes = row_bytes(layout, self.entries, self.dtype)
        self.rows: Rows | None = None
        self.spells = None if layout.spells is None else _Spells(self)

    def exposures(self) -> list[Tensor]:
        """(B, C, G) the baseline's exposure and the triggers', with all effects and levels at 1."""
        return [spans.plain_exposure(self.layout, *each) for each in enumerate(self.readings.spans)]

    def pieces(self, *, rank: int = 0, ranks: int = 1) -> list[CachedPiece]:
        """One rank's share of the data, in which no event or sequence is repeated."""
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
        layout = self.layout
        events = events_in(layout, self.data, piece, self.device)
        own = scored_rows(piece, events, self.scored)
        rows = build_rows(layout, events, own, piece, self.readings, self.dtype, exact=False)
        if not self.moving:
            return Prepared(rows, samples=self._samples(piece, events, rows))
        shares = tuple((i, self._spans(i, piece)) for i in (BASELINE, TRIGGER) if i in self.moving)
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
        """The piece's share of the spans: that of its events or, with levels, its sequences'."""
        every = self.readings.spans[product]
        ends = [len(every.high) * at // self.data.num_events for at in (piece.lo, piece.hi)]
        if self.spells is not None:
            ends = self.spells.spans(piece) if product == BASELINE else ends
        elif self.levels:
            ends = torch.searchsorted(every.sequence, every.sequence.new_tensor(piece[:2])).tolist()
        return every.part(slice(*ends), self.device)

    def _samples(self, piece: Piece, events: Events, rows: Rows) -> tuple[Sample, ...]:
        """Sample rows by a hash of each event and its sequence, however the data is cut."""
        if not self.strides:
            return ()
        row = (~rows.design.padding).flatten().nonzero()[:, 0]
        position = rows.event.flatten()[row]
        event = position - (piece.hi - len(events.times))
        data, submodel, clock = self.data, events.submodel[event], events.clock[event]
        span, local = slice(piece.first, piece.last), events.sequence[event] - piece.first
        offsets = data.offsets[piece.first : piece.last + 1]
        # The clock of its sequence's last event tells apart those that all start one at time 0.
        last = data.times[offsets[1:] - 1] - self.layout.zero(data)[span]
        offsets, clocks = offsets.to(self.device), torch.stack([clock, last.to(clock)[local]])
        fine = (self.layout.baseline.to_unit(clocks) * 997 + 0.3183).long()
        drawn = _scramble((position - offsets[local]) * 7919 + offsets.diff()[local])
        drawn = _scramble(_scramble(drawn + fine[1]) + fine[0])
        stratum = self._stratum(submodel, clock)

        def sample(stride: Tensor) -> Sample:
            chosen = (drawn % (stride := stride[stratum]) == 0).nonzero()[:, 0]
            blocks, packed, padding = pack(submodel[chosen], 0 * chosen, 0)
            weight = stride[chosen][packed].masked_fill(padding, 0).to(self.dtype)
            return Sample(blocks, row[chosen][packed], weight)

        return tuple(map(sample, self.strides))

    def _stratum(self, submodel: Tensor, clock: Tensor) -> Tensor:
        """Stratify by submodel and by the baseline's clock, as events at quiet times say more."""
        # The odd shift keeps the boundaries off round clock times, where rounding would decide.
        part = (self.layout.baseline.to_unit(clock) * _STRATA + 0.3183).floor_().long()
        return submodel * _STRATA + part % _STRATA


class _Spells:
    """The spells of the scored time, in runs that no piece cuts.

    With levels, a run is a sequence.

    Attributes:
        offsets, events: run r is the spells, and the events, from entry r to entry r + 1.
        sequence, model: those of each run.
        row_bytes: the working memory that they take, for each event.
    """

    def __init__(self, plan: Plan) -> None:
        data, self.device = plan.data, plan.device
        spells = plan.layout.spells_in(data, data.scored_start, data.end)
        self.of_events = spells.holding(data.sequence_index, data.times)
        self.of_spans = plan.readings.spans[BASELINE].spell(spells)
        self.offsets = markov.sections(spells.offsets, len(spells) if plan.levels else RUN)[0]
        self.events = torch.searchsorted(self.of_events, self.offsets)
        self.sequence = torch.searchsorted(spells.offsets, self.offsets[:-1], right=True) - 1
        self.model = plan.model_of[self.sequence]
        rows = int(markov.shared_chains(self.model, self.offsets.diff())[1][-1])
        each = _SPELL_BYTES * ((BITS + 1) * (9 if plan.levels else 1) + plan.layout.nodes)
        self.row_bytes = each * rows * plan.layout.submodels // data.num_events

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
        return LevelIndex.of(*(each.to(self.device) for each in parts))


def sample_strides(layout: Layout, strata: Tensor) -> list[Tensor]:
    """For each sample of the curvature, how many events of each stratum a row stands for."""
    sizes = [max(n // layout.num_sources**power, _LEAST_SAMPLE_ROWS) for n, power in _SAMPLES]
    strides = (((strata * _STRATA + n // 2) // n).clamp(min=1) for n in sizes)
    return [stride for stride in strides if (stride > 1).any()]


def _scramble(numbers: Tensor) -> Tensor:
    """A cheap integer hash."""
    mixed = (numbers & 0x7FFFFFFF) * 0x45D9F3B & 0x7FFFFFFF
    return mixed ^ (mixed >> 15)


def row_bytes(layout: Layout, entries: int, dtype: torch.dtype) -> int:
    """The bytes of W for an event that has so many `entries_per_event`."""
    dense = 0 if entries else layout.lag_width
    effects = _EFFECT_ROW_BYTES * len(layout.effects)
    return dense * dtype.itemsize + entries * (8 + dtype.itemsize) + effects + _ROW_BYTES


def pass_dtype(
    model: SGPHP, data: EventSequences, options: Options, device: torch.device
) -> torch.dtype:
    large = data.num_scored * (model.num_types or 1) >= _SINGLE_PRECISION_FROM
    automatic = options.precision == "auto" and (
        large or model.baseline.values.dtype != torch.float64
    )
    single = automatic or options.precision == "float32"
    return torch.float32 if single and not rounds_products(device) else torch.float64


def _check_pairs(layout: Layout, data: EventSequences, scored: Tensor, limit: float) -> None:
    """Refuse a support that links too many pairs: exact scores and causes visit every one."""
    if data.lengths.double().square().sum() / 2 <= limit:
        return
    pairs = 0
    for piece in cut_pieces(layout, data):
        events = events_in(layout, data, piece, data.device)
        pairs += int(events.depth[scored_rows(piece, events, scored)].sum())
        if pairs > limit:
            whole = pairs * data.num_events / piece.hi
            raise ValueError(
                f"support={layout.trigger.length:g} links about {whole:.1e} pairs of events, over "
                f"the budget of max_pairs={limit:.1e}: shorten the support to about "
                f"{layout.trigger.length * limit / whole / 2:.2g}, or raise max_pairs"
            )
