"""The marks of simulated events: how they are drawn, and how much each one excites."""

from typing import Any

import torch
from torch import Tensor

from torch_sgphp.analysis.process import Process
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.effects.base import TriggerEffect
from torch_sgphp.nn.likelihood.layout import TRIGGER


class MarkTable:
    """The R rows of a model's `mark_distribution`, and then one for each event of a history.

    A simulation knows an event's marks by their row.
    """

    def __init__(self, process: Process, history: EventSequences) -> None:
        assert process.model is not None and process.model.mark_distribution is not None
        self.process, self.distribution = process, process.model.mark_distribution
        self.effects = [e for e in process.layout.effects if isinstance(e, TriggerEffect)]
        own = process.layout.parent_positions(history)
        self.values = self.distribution.marks.double().T
        drawn = [
            e.position(x, e.categories) for e, x in zip(self.effects, self.values, strict=True)
        ]
        self.positions = torch.cat([torch.stack(drawn), own], 1)
        self.size = self.values.shape[1]
        # Every type's distribution function, raised by twice the type: one sorted line.
        shares = self.distribution.probability.double().cumsum(1)
        steps = 2 * torch.arange(len(shares), device=shares.device)
        self._distributions = (shares / shares[:, -1:] + steps[:, None]).view(-1)

    def draw(self, types: Tensor, uniform: Tensor) -> Tensor:
        """(n,) a row for an event of each of `types`, given uniform numbers."""
        found = torch.searchsorted(self._distributions, 2 * types + uniform, right=True)
        return (found - types * self.size).clamp_(max=self.size - 1)

    def weight(self, submodel: Tensor, row: Tensor) -> Tensor:
        """(n, K) prod_m k_m(mark_m) of n rows, on each of their (n, K) target submodels."""
        return self.process.factor(TRIGGER, submodel, self.positions[:, row, None])

    def mean_weight(self) -> Tensor:
        """(M, target, source) the mean of `weight` under the distribution of the marks."""
        curves, like = self.process.curves, self.distribution.probability
        values = [curves[i].to(like) for i in self.process.layout.effects_on(TRIGGER)]
        return self.distribution.mean_weight(self.effects, values).double()

    def fields(self, row: Tensor) -> dict[str, Any]:
        """The fields of `EventSequences` for events with these rows."""
        return {
            "marks": {e.name: x[row] for e, x in zip(self.effects, self.values, strict=True)},
            "mark_categories": {e.name: e.categories for e in self.effects if e.categories},
        }
