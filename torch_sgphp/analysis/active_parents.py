"""The past events that still excite each simulated run, as thinning adds one at a time."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.analysis.marks import MarkTable
from torch_sgphp.analysis.places import Places
from torch_sgphp.analysis.process import Process
from torch_sgphp.analysis.random_stream import RandomStream
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.gp.axes import SLACK

_ROOM = 8  # the fewest free slots that a run is given at once


class ActiveParents:
    """Holds the parents of R runs, in D slots for each. A slot of zero weight is free.

    Args:
        first, last: (R,) each run starts after these events of the history, at its time 0.

    Attributes:
        rows: (R, D) each parent's row of the `MarkTable`.
        at: (R, D, 2) its place, or (R, D, 0) without space.
    """

    def __init__(
        self,
        process: Process,
        marks: MarkTable | None,
        places: Places | None,
        history: EventSequences,
        member: Tensor,
        first: Tensor,
        last: Tensor,
    ) -> None:
        self.process, self.marks, self.axis = process, marks, process.layout.trigger
        self.targets, self.used = process.layout.targets(member), last - first
        slot = torch.arange(int(self.used.max()), device=first.device)
        event = (first[:, None] + slot).clamp(max=history.num_events - 1)
        self.times = (history.times - history.end[history.sequence_index])[event]
        self.types = process.layout.types_of(history)[event]
        run = torch.arange(len(first), device=first.device).repeat_interleave(len(slot))
        self.rows, self.places = event + (marks.size if marks else 0), places
        self.at = (history.times[:, None][:, :0] if places is None else places.history)[event]
        weights = self._weights(run, self.rows.flatten())
        self.weights = weights.unflatten(0, event.shape) * (slot < self.used[:, None])[..., None]
        # The maximum of each trigger's node values, from each node on.
        self.ceiling = process.phi.values.flip(-1).cummax(-1).values.flip(-1)

    def triggered(self, run: Tensor, times: Tensor) -> Tensor:
        """(n, J, K) the sum of the parents' triggers, at J times in each of n runs."""
        return self._by_slot(run, times).sum(2)

    def place(self, run: Tensor, times: Tensor, types: Tensor, background: Tensor) -> Tensor:
        """Draw (n, 2) places for an event in each of n runs, given its chance of `background`."""
        assert self.places is not None
        each, submodel = torch.arange(len(run), device=run.device), self.targets[run, types]
        found = self.places.of_background(submodel)
        if not self.times.shape[1]:
            return found
        running = self._by_slot(run, times[:, None])[each, 0, :, types].cumsum(1)
        cause, which = self.places.random.uniform(found).T
        slot = (running[:, :-1] <= (which * running[:, -1])[:, None]).sum(1)
        near = self.places.of_offspring(submodel, self.at[run, slot], self.rows[run, slot])
        return found.where((cause < background)[:, None], near)

    def _by_slot(self, run: Tensor, times: Tensor) -> Tensor:
        """(n, J, D, K) the trigger of each slot."""
        lag = (times[..., None] - self.times[run, None]).clamp(min=0)
        rates = self.process.phi.rate(self._rows(run)[:, None], lag[..., None])
        return rates * self.weights[run, None]

    def bound(self, run: Tensor, now: Tensor) -> Tensor:
        """(n, K) an upper bound on `triggered` from `now` until the next event."""
        lag = (now[:, None] - self.times[run]).clamp(min=0)[..., None]
        scale = self._in_support(lag).double() * self.axis.stretch(lag) / self.axis.length
        highest = self.ceiling[self._rows(run), self.axis.locate(lag)[0]]
        return (highest * scale * self.weights[run]).sum(1)

    def add(
        self, run: Tensor, times: Tensor, types: Tensor, place: Tensor, random: RandomStream
    ) -> tuple[Tensor, Tensor]:
        """Add an event to each of n runs. Returns the rows of their marks, and (n, 1) weights."""
        row = types if self.marks is None else self.marks.draw(types, random.uniform(times))
        if (self.used[run] >= self.times.shape[1]).any():
            self._make_room(run, times)
        slot = self.used[run]
        self.times[run, slot], self.types[run, slot] = times, types
        self.rows[run, slot], self.at[run, slot] = row, place
        self.weights[run, slot] = weights = self._weights(run, row)
        self.used[run] += 1
        return row, weights.mean(1, keepdim=True)

    def _make_room(self, run: Tensor, now: Tensor) -> None:
        """Drop the parents that have left the support, and give every run some free slots."""
        slot = torch.arange(self.times.shape[1], device=run.device)
        kept = slot < self.used[:, None]
        latest = self.times.new_zeros(len(kept))
        if len(slot):
            latest = self.times.where(kept, -torch.inf).amax(1)
        kept &= self._in_support(latest.index_copy(0, run, now)[:, None] - self.times)
        self.used = kept.sum(1)
        most = int(self.used.max())
        order, room = (~kept).byte().argsort(dim=1, stable=True)[:, :most], _ROOM + most // 8
        self.times, self.types, self.rows = (
            pad(x.gather(1, order), (0, room)) for x in (self.times, self.types, self.rows)
        )
        self.weights, self.at = (
            pad(x.take_along_dim(order[..., None], 1), (0, 0, 0, room))
            for x in (self.weights * kept[..., None], self.at)
        )

    def _in_support(self, lag: Tensor) -> Tensor:
        return lag <= self.axis.length * (1 + SLACK)

    def _rows(self, run: Tensor) -> Tensor:
        """(n, D, K) the row of `process.phi` for each slot and target type."""
        return self.targets[run, None] * self.process.layout.types + self.types[run][..., None]

    def _weights(self, run: Tensor, row: Tensor) -> Tensor:
        """The marks' factor on each target type: (n, K), or (n, 1) ones without marks."""
        if self.marks is None:
            return torch.ones(len(run), 1, dtype=torch.float64, device=run.device)
        return self.marks.weight(self.targets[run], row)
