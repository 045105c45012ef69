"""Read a data set at any instants: all that the intensity there needs, and no fit changes."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.data.ranges import search
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.feedback.past import Memory, Past
from torch_sgphp.nn.likelihood.lags import Lags
from torch_sgphp.nn.likelihood.layout import BASELINE, TRIGGER, Layout


class InterEventGaps(NamedTuple):
    """The N + S times between the events of each sequence, and to its ends, in order."""

    sequence: Tensor
    left: Tensor
    right: Tensor


def gaps_of(data: EventSequences, times: Tensor, sequence: Tensor, start: Tensor) -> InterEventGaps:
    """Cut each window, from (S,) `start`, at some sorted times. Earlier gaps have no length."""
    each = torch.arange(len(data), device=data.device)
    owner, order = torch.cat([sequence, each]).sort(stable=True)
    right = torch.cat([times, data.end])[order].maximum(start[owner])
    opens = pad(owner.diff() > 0, (1, 0), value=True)
    return InterEventGaps(owner, start[owner].where(opens, right.roll(1)), right)


class Instants(NamedTuple):
    """The background at n instants is `covariates * mu(clock)`, and the triggered part W phi."""

    past: Past
    clock: Tensor  # (n,)
    covariates: Tensor  # (n, K or 1)
    lags: Tensor  # (K or 1, n, source * G) W, which marks make each target's own


class Reader:
    """Gives the `Instants` at any times in the data's sequences.

    Args:
        curves: the node values of each of the layout's. Only the effects' are read.
        start: (S,) no instant comes before this.
    """

    def __init__(
        self,
        layout: Layout,
        data: EventSequences,
        memory: Memory,
        curves: list[Tensor],
        start: Tensor,
    ) -> None:
        self.layout, self.data, self.memory = layout, data, memory
        self.types, self._clock = layout.types_of(data), layout.clock(data)
        self.stretches, positions = layout.stretches(data, start, data.end)
        model = layout.model_of(data)
        self.covariates = self._factor(BASELINE, curves, model[self.stretches.sequence], positions)
        marks = layout.parent_positions(data)
        weights = self._factor(TRIGGER, curves, model[data.sequence_index], marks)
        self.openings = memory.openings(data, self.types, weights)
        inside = layout.share_inside(curves, data)
        self.lags = Lags(layout, data, weights if inside is None else weights * inside)

    def past(self, sequence: Tensor, times: Tensor, known: Tensor | None = None) -> Past:
        """Of the events before each time, and before the index `known` if that is given."""
        data = self.data
        known = data.offsets[sequence + 1] if known is None else known
        last = search(data.times, data.offsets[sequence], known, times)
        opening = self.openings.pick(last + sequence)
        return self.memory.later(opening, (times - data.start[sequence] - opening.age).clamp(min=0))

    def clock(self, sequence: Tensor, times: Tensor) -> Tensor:
        """The baseline's, within its cycle if it has one."""
        clock, axis = self._clock.read(sequence, times), self.layout.baseline
        return clock % axis.length if axis.repeats else clock

    def read(self, sequence: Tensor, times: Tensor) -> Instants:
        covariates = self.covariates[self.stretches.holding(sequence, times)]
        clock, lags = self.clock(sequence, times), self.lags(sequence, times)
        return Instants(self.past(sequence, times), clock, covariates, lags)

    def _factor(
        self, product: int, curves: list[Tensor], model: Tensor, positions: Tensor
    ) -> Tensor:
        """(n, K) the product of some effects at (E, n) positions, or (n, 1) if there are none."""
        if not len(positions):
            return positions.new_ones(positions.shape[1], 1)
        submodel = self.layout.targets(model)
        return self.layout.factor(product, curves, submodel, positions[..., None])
