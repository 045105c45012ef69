"""The training data as rows: one for each event, and a few in each gap for the integral.

The nodes of a gap are evenly spaced in sqrt(time), from a start that differs from gap to gap. So
their sum is unbiased for every curve, and none can gain by dipping where the nodes lie.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_sgphp.data.ranges import expand
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.feedback.shapes import Shapes, axis_over, shapes_of
from torch_sgphp.nn.effects.axes import NumberAxis
from torch_sgphp.nn.feedback.curves import Feedback, FeedbackEffect
from torch_sgphp.nn.feedback.instants import Reader, gaps_of
from torch_sgphp.nn.feedback.parts import parts_for
from torch_sgphp.nn.feedback.past import Past
from torch_sgphp.nn.gp.axes import ConstantAxis
from torch_sgphp.nn.model import SGPHP

_NODES = 2  # in a gap, and one more for each mean gap of its length
# Few gaps average out little noise, so they get more nodes: those of little data, or a rare type.
_FEWEST_NODES, _MOST_MORE = 80_000, 10
_GOLDEN = (math.sqrt(5) - 1) / 2
_PIECE_VALUES = 1 << 22
_SAMPLE = 100_000  # rows from which the axes are chosen


class Rows(NamedTuple):
    """n instants, in float32."""

    events: Tensor  # (n, K) 1 where an event of that type came
    weight: Tensor  # (n, 1) in the integral
    cell: Tensor  # (n,) the baseline's node to the left
    fraction: Tensor  # (n, 1) of the way to the next
    covariates: Tensor  # (n, K or 1) over the baseline's length
    lags: Tensor  # as in `Instants`
    past: Tensor  # (n, P) the shapes of the curves of the past
    clock: Tensor  # (n, R) those of the clock's


class Design:
    """Settles the model's feedback on the data, and yields its `Rows` piece by piece.

    Args:
        budget: pieces are kept up to so many bytes, and the rest are built anew on each pass.
    """

    def __init__(
        self, model: SGPHP, feedback: Feedback, data: EventSequences, budget: float
    ) -> None:
        self.layout = layout = model.layout
        self.feedback, scored, types = feedback, data.scored, layout.types_of(data)
        time = float((data.end - data.scored_start).sum())
        feedback.rates.copy_(types[scored].bincount(minlength=layout.types) / time)
        curves = [curve.values.double() for curve in model.curves]
        self.reader = Reader(layout, data, feedback.memory, curves, data.scored_start)

        sequence, times, weight = _nodes(data, self.reader.openings.last, layout.types)
        self.sequence = torch.cat([data.sequence_index[scored], sequence])
        self.times = torch.cat([data.times[scored], times])
        self.weight = torch.cat([0 * data.times[scored], weight])
        self.types = torch.cat([types[scored], torch.full_like(sequence, layout.types)])

        ticks, marks = not isinstance(layout.baseline, ConstantAxis), bool(model.mark_effects)
        kinds, events = model.settings.feedback, data.sequence_index[scored].bincount()
        feedback.start(parts_for(kinds, events, types=layout.types, marks=marks, clock=ticks))
        self.shapes = self._settle()
        pairs = list(zip(feedback.curves, self.shapes, strict=True))
        self.widths = [curve.sources * len(shapes.role) for curve, shapes in pairs]
        width = self.reader.width + sum(self.widths) + 2 * layout.types + 4
        self._size = max(1, _PIECE_VALUES // width)
        self._most_kept, self._kept = budget // (4 * width * self._size), list[Rows]()

    def __len__(self) -> int:
        return len(self.times)

    def __iter__(self) -> Iterator[Rows]:
        yield from self._kept
        for first in range(len(self._kept) * self._size, len(self), self._size):
            rows = self._rows(slice(first, first + self._size))
            if len(self._kept) < self._most_kept:
                self._kept.append(rows)
            yield rows

    def _settle(self) -> list[Shapes]:
        """Give each curve its axis and its usage, and keep each source's share of that."""
        some = slice(None, None, len(self) // _SAMPLE + 1)
        sequence, times, weight = self.sequence[some], self.times[some], self.weight[some]
        past, clock = self.reader.past(sequence, times), self.reader.clock(sequence, times)
        gaps, axis = past.lags[(weight == 0) & (past.number > 0), 0], self.layout.baseline
        found, self.usage = [], []
        for curve in self.feedback.curves:
            part, x = curve.part, self._read(curve, past, clock)
            whole = NumberAxis(0.0, axis.length, nodes=part.nodes)
            read = x[used] if (used := part.applies(past)).any() else x
            curve.place(whole if curve is self.feedback.of_clock else axis_over(part, read, gaps))
            found.append(
                shapes_of(part, times, periodic=curve is self.feedback.of_clock and axis.repeats)
            )
            source = part.source(past)[:, None] + torch.arange(x.shape[1], device=x.device)
            mass = (weight * used + 1e-300)[:, None].expand_as(x)
            self.usage.append(curve.tally(source, curve.position(x), mass, curve.sources))
            curve.usage.copy_(self.usage[-1].sum(0) / self.usage[-1].sum())
        return found

    def _read(self, curve: FeedbackEffect, past: Past, clock: Tensor) -> Tensor:
        """(n, 1 or K)."""
        x = clock if curve is self.feedback.of_clock else curve.part.read(past, self.reader.memory)
        return x.view(len(clock), -1)

    def _rows(self, some: slice) -> Rows:
        layout = self.layout
        past, clock, covariates, lags = self.reader.read(self.sequence[some], self.times[some])
        blocks = [clock.new_zeros(len(clock), 0, dtype=torch.float32)]
        for curve, shapes in zip(self.feedback.curves, self.shapes, strict=True):
            cell, fraction = curve.locate(self._read(curve, past, clock))
            values = shapes.values.float()
            block = torch.lerp(values[cell], values[cell + 1], fraction.float()[..., None])
            if curve.part.sources == "last":
                block = block * one_hot(curve.part.source(past), layout.types)[..., None]
            blocks.append(block.flatten(1) * curve.part.applies(past)[:, None])
        own = blocks[0] if self.feedback.of_clock is None else blocks.pop()
        cell, fraction = layout.baseline.locate(clock)
        return Rows(
            events=one_hot(self.types[some], layout.types + 1)[:, :-1].float(),
            weight=self.weight[some, None].float(),
            cell=cell,
            fraction=fraction[:, None].float(),
            covariates=(covariates / layout.baseline.length).float(),
            lags=lags.float(),
            past=torch.cat(blocks, 1),
            clock=own,
        )


def _nodes(data: EventSequences, last: Tensor, types: int) -> tuple[Tensor, Tensor, Tensor]:
    """The sequence, the time and the weight of each, given the type that opens each gap."""
    gaps = gaps_of(data, data.times, data.sequence_index, data.scored_start)
    width = gaps.right - gaps.left
    alike = torch.zeros_like(last[:1]).repeat(types + 1).index_add(0, last + 1, (width > 0).long())
    more = (_FEWEST_NODES / (_NODES + 1) / types / alike[last + 1]).clamp(1, _MOST_MORE)
    count = (more * (_NODES + width * data.num_scored / width.sum())).long() * (width > 0)
    gap, rank = expand(0 * count, count)
    v = (rank + (0.5 + gap.double() * _GOLDEN) % 1) / count[gap]
    return gaps.sequence[gap], gaps.left[gap] + width[gap] * v**2, 2 * v * width[gap] / count[gap]
