"""Exact simulation by generations (Hawkes and Oakes): background events, their children, and on.

Each generation is a Poisson process given the one before, drawn by inverting its integral.
"""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sgphp.analysis.pairs import spans
from torch_sgphp.analysis.process import Process
from torch_sgphp.data.ranges import expand
from torch_sgphp.nn.checks import at_least
from torch_sgphp.nn.model import spectral_radius
from torch_sgphp.nn.table import RateTable

_CHUNK_EVENTS = 1 << 17
_MOST_AT_ONCE = 3e8
_EXPLOSIVE_TOTAL, _EXPLOSIVE_GROWTH = 2_000_000, 20


class Runs(NamedTuple):
    """R sequences to simulate, each from its own time 0."""

    member: Tensor  # (R,) which of the M processes
    clock: Tensor  # (R,) the baseline's clock at time 0
    length: Tensor  # (R,)
    level: Tensor  # (R, K) multiplies the baseline
    first: Tensor  # (R,) events first:last of the past still excite the run
    last: Tensor


class Points(NamedTuple):
    run: Tensor
    time: Tensor
    type: Tensor

    def pick(self, index: Tensor) -> "Points":
        return Points(self.run[index], self.time[index], self.type[index])


class Outcome(NamedTuple):
    times: Tensor  # (N,) sorted by run, and within it
    types: Tensor  # (N,)
    counts: Tensor  # (R,)
    length: Tensor  # (R,) less than was asked, where a run was stopped


class Chance:
    """Random numbers from a seed and a stream, which leave the global generators alone."""

    def __init__(self, seed: int, stream: int, device: torch.device) -> None:
        self.numpy = np.random.default_rng([at_least("seed", seed, 0), stream])
        self.torch = torch.Generator(device).manual_seed(int(self.numpy.integers(1 << 62)))

    def uniform(self, like: Tensor) -> Tensor:
        return torch.empty_like(like).uniform_(generator=self.torch)

    def gamma(self, shape: Tensor) -> Tensor:
        return torch.as_tensor(self.numpy.standard_gamma(shape.cpu().numpy()), device=shape.device)

    def scatter(
        self,
        curves: RateTable,
        row: Tensor,
        low: Tensor | None,
        high: Tensor,
        scale: Tensor | float,
    ) -> tuple[Tensor, Tensor]:
        """Poisson points of rate `scale * curves[row]` from low (or 0) to high: owner, place."""
        below = torch.zeros_like(high) if low is None else curves.integral(row, low)
        mass = (curves.integral(row, high) - below).clamp_(min=0)
        if not (expected := float((mass * scale).sum())) < _MOST_AT_ONCE:
            raise ValueError(
                f"one generation would hold {expected:.3g} events, too many to simulate: "
                "check that the rates and the window are in the same time unit"
            )
        owner = torch.repeat_interleave(torch.poisson(mass * scale, self.torch).long())
        mass = mass[owner]
        return owner, curves.invert(row[owner], below[owner] + mass * self.uniform(mass))


def unfold(
    process: Process, runs: Runs, past: Points | None, chance: Chance, max_events: int | None
) -> Outcome:
    """Simulate the runs, a few at a time.

    A run stops at its `max_events`-th event, and up to there it is exact. By default only runs of
    an explosive process have such a limit.

    Args:
        past: earlier events, at times <= 0. Their `run` is not read.
    """
    types = process.layout.types
    background = process.between(runs.member, runs.clock, runs.clock + runs.length)
    seeds = (background * runs.level).sum(1) + runs.last - runs.first
    ratio = spectral_radius(process.phi.total.view(-1, types, types))[runs.member]
    if max_events is None:
        limit = (_EXPLOSIVE_GROWTH * (seeds + 5)).clamp(min=_EXPLOSIVE_TOTAL / max(len(seeds), 1))
        limit = limit.floor().where(ratio >= 1, torch.inf)
    else:
        limit = torch.full_like(seeds, at_least("max_events", max_events, 1))
    parts = [
        _Cascade(process, Runs(*(field[span] for field in runs)), limit[span], chance).run(past)
        for span in spans(seeds + 1, _CHUNK_EVENTS)
    ]
    outcome = Outcome(*map(torch.cat, zip(*parts, strict=True)))
    _report(ratio, outcome.length < runs.length)
    return outcome


def _report(ratio: Tensor, stopped: Tensor) -> None:
    notes = []
    if (share := float((ratio >= 1).double().mean())) >= 0.05:
        notes.append(
            f"the process is explosive in {share:.0%} of the simulated sequences "
            f"(branching ratio up to {ratio.max():.3g}), so counts grow without bound"
        )
    if stopped.any():
        notes.append(
            f"{int(stopped.sum()):,} of {len(stopped):,} simulated sequences reached max_events "
            "and end early; raise max_events to go further"
        )
    if notes:
        warnings.warn("; ".join(notes), stacklevel=4)


class _Cascade:
    """One chunk of runs."""

    def __init__(self, process: Process, runs: Runs, limit: Tensor, chance: Chance) -> None:
        self.process, self.runs, self.limit, self.chance = process, runs, limit, chance
        self.types = process.layout.types
        self.end = runs.length.clone()

    def run(self, past: Points | None) -> Outcome:
        young = self.background()
        if past is not None:
            run, index = expand(self.runs.first, self.runs.last)
            elders = Points(run, past.time[index], past.type[index])
            young = _join([young, self.children(elders, -elders.time)])
        born, counts = [young], torch.zeros_like(self.end)
        while len(young.run):
            counts += torch.bincount(young.run, minlength=len(counts))
            if (counts > 2 * self.limit).any():
                everyone, kept = self.settle(born)
                born, counts = [everyone], kept.double()
                young = young.pick(young.time < self.end[young.run])
            young = self.children(young, None)
            born.append(young)
        everyone, kept = self.settle(born)
        return Outcome(everyone.time, everyone.type, kept, self.end)

    def background(self) -> Points:
        runs = self.runs
        unit = torch.arange(runs.level.numel(), device=self.end.device)
        run, kind = unit // self.types, unit % self.types
        clock, row = runs.clock[run], runs.member[run] * self.types + kind
        owner, x = self.chance.scatter(
            self.process.mu, row, clock, clock + runs.length[run], runs.level.reshape(-1)
        )
        return self.inside(run[owner], x - clock[owner], kind[owner])

    def children(self, parents: Points, after: Tensor | None) -> Points:
        """Their children at lags above `after`: first the lags, and then a type for each."""
        first = self.runs.member[parents.run] * self.types
        left = self.end[parents.run] - parents.time
        owner, lag = self.chance.scatter(
            self.process.offspring, first + parents.type, after, left, 1.0
        )
        kind = torch.zeros_like(owner)
        if self.types > 1:
            targets = first[owner, None] + torch.arange(self.types, device=lag.device)
            rows = targets * self.types + parents.type[owner, None]
            ladder = self.process.phi.rate(rows, lag[:, None]).cumsum(1)
            kind = (ladder[:, :-1] <= (ladder[:, -1] * self.chance.uniform(lag))[:, None]).sum(1)
        return self.inside(parents.run[owner], parents.time[owner] + lag, kind)

    def inside(self, run: Tensor, time: Tensor, kind: Tensor) -> Points:
        """Undo any rounding that left a point outside its run."""
        return Points(run, time.clamp_(min=0).abs_().minimum(self.end[run]), kind)

    def settle(self, born: list[Points]) -> tuple[Points, Tensor]:
        """Sort and count the points, and end each run that is over its limit at that event.

        Every ancestor of an event comes before it, so nothing before the new end is lost.
        """
        points = _join(born)
        # Floats that are not negative sort as their bits do, and integers sort faster.
        order = points.time.view(torch.int64).argsort()
        points = points.pick(order[points.run[order].argsort(stable=True)])
        counts = torch.bincount(points.run, minlength=len(self.end))
        if (over := counts > self.limit).any():
            first, counts = counts.cumsum(0) - counts, counts.minimum(self.limit).long()
            self.end[over] = points.time[(first + counts - 1)[over]]
            points = points.pick(expand(first, first + counts)[1])
        return points, counts


def _join(parts: list[Points]) -> Points:
    return Points(*map(torch.cat, zip(*parts, strict=True)))
