"""The distribution of marks: that of the training events of each type."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_sgphp.data.ranges import distinct_rows
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.curves.buffers import resize_for
from torch_sgphp.nn.effects.base import TriggerEffect

_MOST_ROWS, _CHUNK_VALUES = 4096, 1 << 21


class MarkDistribution(nn.Module):
    """R rows of M marks, which simulations draw and the branching ratio averages over.

    Attributes:
        marks: (R, M) in the order of the model's trigger effects; for categories, their codes.
        probability: (K, R) of each row, for an event of each type.
    """

    marks: Tensor
    probability: Tensor

    def __init__(self, types: int) -> None:
        super().__init__()
        self.register_buffer("marks", torch.zeros(0, 0, dtype=torch.float64))
        self.register_buffer("probability", torch.zeros(types, 0, dtype=torch.float64))

    def settle(self, effects: Sequence[TriggerEffect], data: EventSequences) -> None:
        """Tabulate the marks of the scored events of `data`.

        If there are too many distinct values, close ones are merged into their mean. Rare values
        have no close neighbours, and so stay exact.
        """
        scored = data.scored
        read = [(values[scored], labels) for values, labels in (e.read(data) for e in effects)]
        types = 0 if data.types is None or len(self.probability) == 1 else data.types[scored]
        marks = torch.stack([values for values, _ in read], 1)
        positions = torch.stack([e.position(*x) for e, x in zip(effects, read, strict=True)], 1)
        numbers = marks.new_tensor([effect.categories is None for effect in effects]) > 0
        row, first = distinct_rows(marks)
        for cells in (128, 16, 4, 1):  # between two nodes
            if len(first) > _MOST_ROWS:
                row, first = distinct_rows((positions * cells).round())
        counts = torch.bincount(
            types * len(first) + row, minlength=len(self.probability) * len(first)
        )
        counts = counts.view(-1, len(first)).double()
        away = torch.zeros_like(marks[first]).index_add_(0, row, marks - marks[first][row])
        merged = marks[first] + numbers * away / counts.sum(0)[:, None]
        counts = counts.where(counts.sum(1, keepdim=True) > 0, counts.sum(0))  # a type never seen
        self.marks = merged.to(self.marks)
        self.probability = (counts / counts.sum(1, keepdim=True)).to(self.probability)

    def mean_weight(self, effects: Sequence[TriggerEffect], values: Sequence[Tensor]) -> Tensor:
        """(..., source) E prod_m k_m(mark_m), given each effect's (..., G) node values.

        The marks lie on the axes, so it is linear in the values of each effect.
        """
        lead = torch.broadcast_tensors(*(each[..., 0] for each in values))[0].shape
        if not len(self.marks):
            return values[0].new_ones(*lead, len(self.probability))
        marks, means = self.marks.double().T, []
        flat = [each.expand(*lead, -1).reshape(lead.numel(), -1) for each in values]
        nodes = [
            e.between(e.position(x, e.categories)) for e, x in zip(effects, marks, strict=True)
        ]
        size = 1 + _CHUNK_VALUES // len(self.marks)
        for part in zip(*(each.split(size) for each in flat), strict=True):
            factors = [
                each[:, cell].lerp(each[:, cell + 1], fraction.to(each))
                for each, (cell, fraction) in zip(part, nodes, strict=True)
            ]
            means.append(torch.stack(factors).prod(0) @ self.probability.T)
        return torch.cat(means).view(*lead, -1)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        resize_for(self, state_dict, prefix, ("marks", "probability"))
        super()._load_from_state_dict(state_dict, prefix, *rest)
