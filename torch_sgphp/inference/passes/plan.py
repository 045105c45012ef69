"""Cut the data into pieces that fit a memory budget, and build the W of each."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.options import Options
from torch_sgphp.nn.design import Design
from torch_sgphp.nn.layout import PIECE_VALUES, Layout, Piece
from torch_sgphp.nn.model import SGPHP

_CPU_BUDGET = 3.2e9  # bytes
_SINGLE_PRECISION_FROM = 30_000  # events times types
_SKETCH_ROWS = 16_384  # for each group, divided by the square of the number of types
_LEAST_SKETCH_ROWS = 900
_STRATA = 32
_ROW_BYTES, _WORKING_ROW_BYTES = 28, 160  # beside a row's lag weights: kept, and while building
_LEAST_ROWS = 32


class Units(NamedTuple):
    """What levels need of a piece of n whole sequences."""

    unit: Tensor  # (T, R) each row's sequence * types + type
    exposure: Tensor  # (n, G) each sequence's baseline exposure


class Prepared(NamedTuple):
    design: Design
    sketch: Design  # the rows from which the curvature is estimated
    weight: Tensor | None = None  # (T, R) how many events each of those rows stands for
    units: Units | None = None


class Batch:
    """A piece of the data. Its W is built on first use, and kept if the budget has room."""

    def __init__(self, plan: "Plan", piece: Piece, *, keep: bool) -> None:
        self.plan, self.piece, self.keep = plan, piece, keep
        self._kept: Prepared | None = None

    def prepare(self) -> Prepared:
        prepared = self._kept or self.plan.prepare(self.piece)
        if self.keep:
            self._kept = prepared
        return prepared


class Plan:
    """How one data set passes through one model. The data stays on its own device."""

    def __init__(self, model: SGPHP, data: EventSequences, options: Options) -> None:
        self.data, self.layout, self.device = data, model.layout, model.device
        self.levels = model.levels is not None
        self.truncated = model.settings.preset != "paper"
        layout = self.layout
        _check_pairs(layout, data, options.max_pairs)
        sequence = data.sequence_index
        stratum = self._stratum(
            layout.group_of(sequence, layout.types_of(data)),
            data.times - layout.zero(data)[sequence],
        )
        strata = torch.bincount(stratum, minlength=layout.groups * _STRATA).to(self.device)
        self.events = strata.view(-1, _STRATA).sum(1)
        rows = max(_SKETCH_ROWS // layout.types**2, _LEAST_SKETCH_ROWS)
        self.stride = ((strata * _STRATA + rows // 2) // rows).clamp(min=1)
        large = data.num_events * layout.types >= _SINGLE_PRECISION_FROM
        single = large or model.baseline.values.dtype != torch.float64
        self.dtype = options.pass_dtype or (torch.float32 if single else torch.float64)
        self.budget = options.memory_budget or _default_budget(self.device)
        self.row_bytes = layout.types * layout.trigger.nodes * self.dtype.itemsize + _ROW_BYTES

    def exposures(self) -> list[Tensor]:
        """(B, C, G) for the baseline, then for the triggers."""
        layout, data = self.layout, self.data
        owner = torch.arange(len(data), device=data.device) % layout.models
        per_model = (
            layout.baseline_exposure(data, owner, layout.models)[:, None],
            layout.trigger_exposure(data, truncated=self.truncated),
        )
        return [each.to(self.device).repeat_interleave(layout.types, 0) for each in per_model]

    def batches(self, *, rank: int = 0, ranks: int = 1) -> list[Batch]:
        """One rank's share of the data, in which no event or sequence is repeated."""
        working = self.row_bytes + _WORKING_ROW_BYTES
        most = int(self.budget / working)
        least = max(_LEAST_ROWS, int(self.data.lengths.max()) if self.levels else 0)
        if most < least:
            whole = " (levels keep each sequence whole)" if self.levels else ""
            raise ValueError(
                f"memory_budget={self.budget:g} bytes cannot hold {least} events{whole}: "
                f"raise it to {least * working} or more"
            )
        width = self.layout.types * self.layout.trigger.nodes
        size = max(_LEAST_ROWS, min(most // 4, PIECE_VALUES // width))
        room, batches = self.budget - size * working, []
        for piece in self.layout.pieces(
            self.data, size=size, whole=self.levels, rank=rank, ranks=ranks
        ):
            room -= (piece.hi - piece.lo) * self.row_bytes
            batches.append(Batch(self, piece, keep=room >= 0))
        return batches

    def prepare(self, piece: Piece) -> Prepared:
        layout, data = self.layout, self.data
        events = layout.events(data, piece, self.device)
        rows = layout.own_rows(events, piece)
        design, event = layout.design(events, rows, self.dtype)
        if self.levels:
            unit = (events.sequence[event] - piece.first) * layout.types + events.types[event]
            part = data[piece.first : piece.last].to(self.device)
            each = torch.arange(len(part), device=self.device)
            exposure = layout.baseline_exposure(part, each, len(part))
            return Prepared(design, design, units=Units(unit, exposure))
        if (self.stride == 1).all():
            return Prepared(design, design)
        # The choice rests on each event and its own sequence, so no split of the data changes it.
        offsets = data.offsets[piece.first : piece.last + 1].to(self.device)
        local = events.sequence[rows] - piece.first
        place = torch.arange(piece.lo, piece.hi, device=self.device) - offsets[local]
        stratum = self._stratum(events.group, events.clock)
        fine = (layout.baseline.to_unit(events.clock[rows]) * 997 + 0.3183).long()
        drawn = _scramble(_scramble(place * 7919 + offsets.diff()[local]) + fine)
        sampled = rows[drawn % self.stride[stratum[rows]] == 0]
        sketch, event = layout.design(events, sampled, self.dtype)
        return Prepared(design, sketch, self.stride[stratum[event]].to(self.dtype))

    def _stratum(self, group: Tensor, clock: Tensor) -> Tensor:
        """Quiet times are sampled apart from busy ones, since each of their events says more."""
        # The odd shift keeps the boundaries off round clock times, where rounding would decide.
        part = (self.layout.baseline.to_unit(clock) * _STRATA + 0.3183).floor_().long()
        return group * _STRATA + part % _STRATA


def _scramble(numbers: Tensor) -> Tensor:
    """A cheap integer hash."""
    mixed = (numbers & 0x7FFFFFFF) * 0x45D9F3B & 0x7FFFFFFF
    return mixed ^ (mixed >> 15)


def _default_budget(device: torch.device) -> float:
    return torch.cuda.mem_get_info(device)[0] / 2 if device.type == "cuda" else _CPU_BUDGET


def _check_pairs(layout: Layout, data: EventSequences, limit: float) -> None:
    """W is small whatever the support, but building it visits every pair of events within one."""
    if data.lengths.double().square().sum() / 2 <= limit:
        return
    pairs = 0
    for piece in layout.pieces(data):
        events = layout.events(data, piece, data.device)
        pairs += int(events.depth[layout.own_rows(events, piece)].sum())
        if pairs > limit:
            whole = pairs * data.num_events / piece.hi
            raise ValueError(
                f"support={layout.trigger.length:g} links about {whole:.1e} pairs of events, over "
                f"the budget of max_pairs={limit:.1e}: shorten the support to about "
                f"{layout.trigger.length * limit / whole / 2:.2g}, or raise max_pairs"
            )
