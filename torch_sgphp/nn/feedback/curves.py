"""The feedback as a module: a product of effects that read the past."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag

from torch_sgphp.data.calendar import points_in
from torch_sgphp.nn.curves.labels import Labels
from torch_sgphp.nn.curves.posterior import shifts
from torch_sgphp.nn.effects.base import Effect, Effects
from torch_sgphp.nn.feedback.parts import PARTS, TRIGGER_CLOCK, Part
from torch_sgphp.nn.feedback.past import Memory, Past
from torch_sgphp.nn.gp.axes import LinearAxis

RATIO_WITH_FEEDBACK = (
    "an event's children through the trigger alone; it leaves out the feedback's own excitation "
    "and inhibition, and does not say whether the process is stable"
)


class FeedbackEffect(Effect):
    """exp(g(x)) for a Gaussian process g, which is linear between nodes and level past them.

    Its batch shape ends in (target, source) if it reads types. `usage` is the share of the time.
    """

    def __init__(self, part: Part, batch_shape: tuple[int, ...], types: tuple[int, ...]) -> None:
        super().__init__(part.name, (*batch_shape, *types * (2 if part.sources else 1)))
        self.part = part
        self.component = "triggered" if part.name == TRIGGER_CLOCK.name else "outer"
        self.mean = self.mean[..., :0]  # It has no mean-field factors.

    @property
    def description(self) -> str:
        return self.part.label

    @property
    def sources(self) -> int:
        return self.batch_shape[-1] if self.part.sources else 1

    def place(self, axis: LinearAxis) -> None:
        self._move_to(axis)
        self.values.fill_(1)

    def at(self, values: Tensor, row: Tensor, position: Tensor, *, drawn: bool = False) -> Tensor:
        return super().at(values.log(), row, position).exp()

    def _plain(self, x: Any) -> Any:
        return points_in(self.name, x, self.labels.unit) if self.part.is_time else x

    def _at_points(self, values: Tensor, x: Any) -> Tensor:
        return super()._at_points(values, self._plain(x))

    def locate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The node to the left of each x, and the fraction of the way to the next."""
        return self.between(self.position(x))

    def interpolation(self, x: Tensor, past: Past, memory: Memory) -> tuple[Tensor, Tensor]:
        """(n, J) indices into its sources * G log values, and their weights in log F.

        Args:
            x: (n,) or (n, K) what it reads.
        """
        part = self.part
        cell, fraction = self.locate(x := x.view(len(past.age), -1))
        cell += self.axis.nodes * part.source(past, x.shape[1])
        weight = torch.cat([1 - fraction, fraction], 1) * part.weight(past, memory)[:, None]
        return torch.cat([cell, cell + 1], 1), weight


class Feedback(Effects):
    """F_k(t) = scale_k * the product of the curves, each at what it reads of the past at t.

    It has no curves until a fit gives it some. A *table* is (M, rows, K): for each of M sets of
    values, the log scales and then the log of every curve at every node, for each target type.

    Args:
        links: (K, K) the [target, source] pairs whose curves by type may differ from 1.

    Attributes:
        rates: (K,) of each type in the training data. A batch shares them, and the curves' axes.
        scale: (submodels, 2) before a window's first event, and after it. It makes F average 1 over
            the triggered part of the training data's intensity.
        loadings: (submodels, 2, P) of its logarithm.
    """

    rates: Tensor
    scale: Tensor
    loadings: Tensor

    def __init__(
        self,
        batch_shape: tuple[int, ...],
        types: tuple[int, ...],
        labels: Labels,
        links: Tensor | None = None,
    ) -> None:
        super().__init__(labels)
        self.batch_shape, self.types, self.links = batch_shape, types, links
        submodels, ones = (
            math.prod(batch_shape + types),
            torch.ones(types or (1,), dtype=torch.float64),
        )
        self.register_buffer("rates", ones)
        self.register_buffer("scale", ones.new_ones(submodels, 2))
        self.register_buffer("loadings", ones.new_zeros(submodels, 2, 0))

    def start(self, parts: list[Part]) -> None:
        """Drop any curves, and take on level ones for these parts."""
        self._modules.clear()
        self.scale, self.loadings = torch.ones_like(self.scale), self.loadings[..., :0]
        with torch.device(self.scale.device):
            for part in parts:
                self.add(FeedbackEffect(part, self.batch_shape, self.types).to(self.scale))

    def start_like(self, other: "Feedback") -> None:
        """Take on level curves with the parts, the axes, the usage and the rates of `other`."""
        self.start([curve.part for curve in other.curves])
        self.rates = other.rates.to(self.rates, copy=True)
        for own, curve in zip(self.curves, other.curves, strict=True):
            own.place(curve.axis)
            own.usage.copy_(curve.usage)

    def start_as_average(self, batch: "Feedback") -> None:
        """Take on the parts and the rates of a batch's feedback, and the mean of its log scales."""
        self.start([curve.part for curve in batch.curves])
        self.rates = batch.rates.clone()
        self.scale = batch.scale.log().view(-1, *self.scale.shape).mean(0).exp()

    @property
    def curves(self) -> list[FeedbackEffect]:
        """The curves of the past, and then those of the clock."""
        return [curve for curve in self.children() if isinstance(curve, FeedbackEffect)]

    @property
    def memory(self) -> Memory:
        return Memory(self.rates.double())

    def table(
        self, noise: Tensor | None = None, given: Mapping[nn.Module, Tensor] | None = None
    ) -> Tensor:
        """The table of each model or, from (submodels, P, D) standard `noise`, of D draws of all.

        Args:
            given: node values to use in place of some curves' own.
        """
        count = len(self.scale)
        values = [(given or {}).get(curve, curve.values) for curve in self.curves]
        table = torch.cat([self.scale.log(), *(x.log().reshape(count, -1) for x in values)], 1)[
            None
        ]
        if noise is not None:
            moves = [self.loadings, *(c.log_loadings() for c in self.curves)]
            each = [move.reshape(count, -1, noise.shape[1]) for move in moves]
            table = table + shifts(torch.cat(each, 1), noise)
        table = table.reshape(-1, len(self.rates), table.shape[-1]).mT.double().contiguous()
        if self.links is None:
            return table
        allowed = torch.ones_like(table[:1], dtype=torch.bool)
        for curve, block in zip(self.curves, self.blocks(allowed), strict=True):
            if curve.part.sources:
                block.copy_(self.links.T[:, None])
        return table.where(allowed, 0.0)

    def blocks(self, table: Tensor) -> list[Tensor]:
        """(M, sources, G, K) views of a table, one for each curve."""
        parts = table[:, 2:].split([c.sources * c.axis.nodes for c in self.curves], 1)
        return [p.unflatten(1, (c.sources, -1)) for p, c in zip(parts, self.curves, strict=True)]

    def variation(self, table: Tensor) -> Tensor:
        """A table whose `log_factor` grows, within a gap, by the curves' total variation."""
        found = torch.zeros_like(table)
        each = zip(self.curves, self.blocks(table), self.blocks(found), strict=True)
        for curve, logs, variation in each:
            if curve.part.time_varying:  # What it reads holds still, and its weight rises.
                variation.copy_(logs.abs())
            else:
                sign = -1 if curve.part.falls else 1
                variation[:, :, 1:] = sign * logs.diff(dim=2).abs().cumsum(2)
        return found

    def log_factor(self, table: Tensor, member: Tensor, past: Past) -> Tensor:
        """(n, columns) log F but for the clock's curves, under the (n,) `member` of a table."""
        memory, first = self.memory, 2
        rows, weights = [(past.number > 0).long()[:, None]], [torch.ones_like(past.age)[:, None]]
        for curve in self.curves:
            if (read := curve.part.read) is None:
                break
            index, weight = curve.interpolation(read(past, memory), past, memory)
            rows.append(first + index)
            weights.append(weight)
            first += curve.sources * curve.axis.nodes
        index = torch.cat(rows, 1) + (member * table.shape[1])[:, None]
        weight = torch.cat(weights, 1)
        return embedding_bag(index, table.flatten(0, 1), mode="sum", per_sample_weights=weight)

    def log_clock(self, table: Tensor, member: Tensor, clock: Tensor) -> Tensor:
        """(2, n, K) the logs of the further factors on the background and the triggered part."""
        found = table.new_zeros(2, len(clock), table.shape[2])
        for curve, logs, scaled in self._of_clock(table):
            cell, fraction = curve.locate(clock)
            found[scaled] += logs[member, cell].lerp(logs[member, cell + 1], fraction[:, None])
        return found

    def highest_of_clock(self, table: Tensor) -> Tensor:
        """(2, M, K) upper bounds on those two factors, at any time."""
        found = table.new_zeros(2, len(table), table.shape[2])
        for _, logs, scaled in self._of_clock(table):
            found[scaled] += logs.amax(1)
        return found.exp()

    def _of_clock(self, table: Tensor) -> list[tuple[FeedbackEffect, Tensor, slice]]:
        """Each curve of the clock, its (M, G, K) logs, and the components it scales."""
        return [
            (curve, logs[:, 0], slice(int(curve.component == "triggered"), 2))
            for curve, logs in zip(self.curves, self.blocks(table), strict=True)
            if curve.part.read is None
        ]

    def multiply(
        self,
        table: Tensor,
        member: Tensor,
        past: Past,
        clock: Tensor,
        background: Tensor,
        triggered: Tensor,
    ) -> Tensor:
        """(2, n, K) F * background and F * trigger_clock * triggered, from those (n, K) two."""
        logs = self.log_clock(table, member, clock) + self.log_factor(table, member, past)
        return torch.stack([background, triggered]) * logs.exp()

    def get_extra_state(self) -> dict[str, Any]:
        return {"curves": self.keys()}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Loading has made the curves already."""

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        if (state := state_dict.get(f"{prefix}_extra_state")) is not None:
            self.start([PARTS[name] for name in state["curves"]])
            self.loadings = self.loadings.new_zeros(state_dict[f"{prefix}loadings"].shape)
        super()._load_from_state_dict(state_dict, prefix, *rest)
