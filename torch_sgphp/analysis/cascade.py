"""Exact simulation by generations (Hawkes and Oakes): background events, their children, and on.

Each generation is a Poisson process given the one before, drawn by inverting its integral.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_sgphp.analysis.limits import EXPLOSIVE_GROWTH, EXPLOSIVE_TOTAL
from torch_sgphp.analysis.marks import MarkTable
from torch_sgphp.analysis.process import Process
from torch_sgphp.analysis.random_stream import RandomStream
from torch_sgphp.analysis.runs import Outcome, Runs, draw_levels
from torch_sgphp.data.ranges import expand
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.curves.table import RateTable
from torch_sgphp.nn.likelihood.background import Background
from torch_sgphp.nn.likelihood.layout import TRIGGER
from torch_sgphp.nn.likelihood.pairs import recent, spans
from torch_sgphp.nn.posterior.ratio import spectral_radius

_CHUNK_EVENTS = 1 << 17


class Points(NamedTuple):
    run: Tensor
    time: Tensor
    type: Tensor
    mark: Tensor | None  # a row of the `MarkTable`, if there is one

    def pick(self, index: Tensor) -> "Points":
        mark = None if self.mark is None else self.mark[index]
        return Points(self.run[index], self.time[index], self.type[index], mark)


def cascade(
    process: Process,
    background: Background,
    history: EventSequences,
    runs: Runs,
    random: RandomStream,
    max_events: int | None,
) -> tuple[Outcome, list[str]]:
    """`unfold`, a few runs at a time, and what to warn of.

    By default only runs of an explosive process have a limit.
    """
    layout = process.layout
    marks = MarkTable(process, history) if layout.effects_on(TRIGGER) else None
    owner, each = history.sequence_index, torch.arange(len(history), device=history.device)
    rows = None if marks is None else marks.size + torch.arange(len(owner), device=owner.device)
    past = Points(owner, history.times - history.end[owner], layout.types_of(history), rows)
    first = recent(history, each, history.end, layout.trigger.length)[0][runs.sequence]
    last = history.offsets[1:][runs.sequence]  # An event at the very end excites the future too.

    seeds = (background.totals(runs.sequence, runs.member) * runs.level).sum(1) + last - first
    matrix = process.phi.total.view(-1, layout.types, layout.types)
    ratio = spectral_radius(matrix if marks is None else matrix * marks.mean_weight())[runs.member]
    if max_events is None:
        limit = (EXPLOSIVE_GROWTH * (seeds + 5)).clamp(min=EXPLOSIVE_TOTAL / max(len(seeds), 1))
        limit = limit.floor().where(ratio >= 1, torch.inf)
    else:
        limit = torch.full_like(seeds, max_events)
    parts = []
    for span in spans(seeds + background.sizes(runs.sequence), _CHUNK_EVENTS):
        run, index = expand(first[span], last[span])
        chunk = _Cascade(background, marks, runs.part(span), limit[span], random)
        points, kept = chunk.run(past.pick(index)._replace(run=run))
        parts.append((points.time, points.type, points.mark, kept, chunk.end))
    times, types, drawn, counts, ends = zip(*parts, strict=True)
    length, fields = torch.cat(ends), {} if marks is None else marks.fields(torch.cat(drawn))
    stopped = length < background.length[runs.sequence]
    notes = []
    if (share := float((ratio >= 1).double().mean())) >= 0.05:
        notes.append(
            f"the process is explosive in {share:.0%} of the simulated sequences "
            f"(branching ratio up to {ratio.max():.3g}), so counts grow without bound"
        )
    joined = (torch.cat(times), torch.cat(types), torch.cat(counts))
    return Outcome(*joined, length, stopped, fields), notes


class _Cascade:
    """One chunk of runs."""

    def __init__(
        self,
        background: Background,
        marks: MarkTable | None,
        runs: Runs,
        limit: Tensor,
        random: RandomStream,
    ) -> None:
        self.background, self.marks, self.process = background, marks, background.values
        self.runs, self.limit, self.random = runs, limit, random
        self.types, self.end = self.process.layout.types, background.length[runs.sequence]

    def run(self, history: Points) -> tuple[Points, Tensor]:
        """All that follows some events at times <= 0, as from `settle`."""
        generation = self.immigrants()
        if len(history.run):
            generation = _join([generation, self.children(history, -history.time)])
        born, counts = [generation], torch.zeros_like(self.end)
        while len(generation.run):
            counts += torch.bincount(generation.run, minlength=len(counts))
            if (counts > 2 * self.limit).any():
                everyone, kept = self.settle(born)
                born, counts = [everyone], kept.double()
                generation = generation.pick(generation.time < self.end[generation.run])
            generation = self.children(generation, None)
            born.append(generation)
        return self.settle(born)

    def immigrants(self) -> Points:
        """The background events."""
        runs = self.runs
        run, row, low, high, factor = segments = self.background.segments(*runs[:2])
        factor = factor * draw_levels(self.process, runs, segments, self.random)
        owner, x, kind = self.each_type(self.process.mu, row, low, high, factor)
        run = run[owner]
        return self.marked(run, x - self.background.clock[runs.sequence][run], kind)

    def children(self, parents: Points, after: Tensor | None) -> Points:
        """Their children at lags above `after`."""
        member, left = self.runs.member[parents.run], self.end[parents.run] - parents.time
        if self.marks is None or parents.mark is None:
            owner, lag, kind = self.all_types(member, parents, after, left)
        else:
            targets = self.process.layout.targets(member)
            rows = targets * self.types + parents.type[:, None]
            weight = self.marks.weight(targets, parents.mark)
            owner, lag, kind = self.each_type(self.process.phi, rows, after, left, weight)
        return self.marked(parents.run[owner], parents.time[owner] + lag, kind)

    def each_type(
        self, curves: RateTable, rows: Tensor, low: Tensor | None, high: Tensor, scale: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`scatter` for (n, K) rows and scales over n ranges: owner, place and type."""
        low = None if low is None else low.repeat_interleave(self.types)
        high = high.repeat_interleave(self.types)
        unit, x = self.random.scatter(curves, rows.view(-1), low, high, scale.view(-1))
        return unit // self.types, x, unit % self.types

    def all_types(
        self, member: Tensor, parents: Points, after: Tensor | None, left: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The same for children, quicker where no mark weighs the types: lags, and then types."""
        first = member * self.types
        owner, lag = self.random.scatter(
            self.process.offspring, first + parents.type, after, left, 1.0
        )
        kind = torch.zeros_like(owner)
        if self.types > 1:
            targets = first[owner, None] + torch.arange(self.types, device=lag.device)
            rows = targets * self.types + parents.type[owner, None]
            cumulative = self.process.phi.rate(rows, lag[:, None]).cumsum(1)
            kind = (
                cumulative[:, :-1] <= (cumulative[:, -1] * self.random.uniform(lag))[:, None]
            ).sum(1)
        return owner, lag, kind

    def marked(self, run: Tensor, time: Tensor, kind: Tensor) -> Points:
        """Draw their marks, and undo any rounding that left a point outside its run."""
        mark = None if self.marks is None else self.marks.draw(kind, self.random.uniform(time))
        return Points(run, time.clamp_(min=0).abs_().minimum(self.end[run]), kind, mark)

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
    run, time, kind, mark = zip(*parts, strict=True)
    rows = None if mark[0] is None else torch.cat(mark)
    return Points(torch.cat(run), torch.cat(time), torch.cat(kind), rows)
