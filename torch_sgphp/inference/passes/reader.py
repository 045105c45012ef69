"""A whole pass. The query goes to the device of W, and the sums come back to that of the steps."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from torch_sgphp.inference.passes.plan import CachedPiece, Plan
from torch_sgphp.inference.passes.ranks import Ranks, Result
from torch_sgphp.inference.passes.sums import Query, Sums, accumulate
from torch_sgphp.nn.gp.linalg import scaled


class Passes:
    """Reads this rank's share of a plan, and adds up what all ranks found.

    Attributes:
        events: (B,) how many scored events each submodel has, on the device of the steps.
    """

    def __init__(self, plan: Plan, host: torch.device, ranks: Ranks | None = None) -> None:
        self.plan, self.ranks, self.layout = plan, ranks or Ranks(), plan.layout
        self.pieces = plan.pieces(rank=self.ranks.rank, ranks=self.ranks.count)
        self.events, self.dtype, self.varying = plan.events.to(host), plan.dtype, plan.varying

    def exposures(self) -> list[Tensor]:
        return [each.to(self.events.device) for each in self.plan.exposures()]

    def __call__(self, query: Query) -> Sums:
        query = query.to(self.plan.device)
        flat = query.rates.new_zeros(sum(shape.numel() for shape in Sums.shapes(query)))
        sums = Sums.within(flat, query)
        for piece in self._pieces_for(query):
            accumulate(self.layout, piece.prepare(), query, sums)
        return Sums.within(self.ranks.sum(flat).to(self.events.device), query)

    def _pieces_for(self, query: Query) -> Iterable[CachedPiece]:
        return self.pieces

    def lead(self, work: Callable[[], Result]) -> Result:
        """Do `work` on the first rank. The others wait, and join in its calls of `together`."""
        if self.ranks.count == 1:
            return work()

        def then_dismiss() -> Result:
            try:
                return work()
            finally:
                self.ranks.broadcast(None)

        while self.ranks.rank and (query := self.ranks.broadcast(None)) is not None:
            self(query)
        return self.ranks.decide(then_dismiss)

    def together(self, query: Query) -> Sums:
        """Broadcast the first rank's query, and make the pass on all ranks."""
        return self(query if self.ranks.count == 1 else self.ranks.broadcast(query.to("cpu")))


class SideBySide(Passes):
    """Batches the passes of models that differ only in the lengths of their axes.

    Node values do not depend on the time unit, so the models can take their steps together, for
    little more than the cost of one.
    """

    def __init__(self, each: Sequence[Passes]) -> None:
        vars(self).update(vars(each[0]))
        self.each, self.events = each, torch.cat([one.events for one in each])
        self.layout = dataclasses.replace(self.layout, models=len(each))
        ones = [
            self.events.new_ones(1, *shape, dtype=torch.float64) for shape in self.layout.shapes
        ]
        scales = [
            one.layout.join(*(x.expand(one.layout.submodels, -1, -1) for x in ones)) for one in each
        ]
        self.scales = [scale / scales[0] for scale in scales]

    def exposures(self) -> list[Tensor]:
        return list(map(torch.cat, zip(*(one.exposures() for one in self.each), strict=True)))

    def __call__(self, query: Query) -> Sums:
        found = []
        for index, (one, scale) in enumerate(zip(self.each, self.scales, strict=True)):
            own = query.of(slice(index * len(scale), (index + 1) * len(scale)))
            integrands = own.integrands * scale[:, : own.integrands.shape[1]]
            own = own._replace(rates=own.rates * scale, integrands=integrands)
            sums = one(own) if own.wanted is None or own.wanted.any() else Sums.zeros(own)
            sums.gradient.mul_(scale)
            sums.spells_information[..., : scale.shape[1]].mul_(scale[:, None])
            if sums.curvature.numel():
                scaled(sums.curvature, scale)
            found.append(sums)
        return Sums(*map(torch.cat, zip(*found, strict=True)))
