"""Exact simulation by generations (Hawkes and Oakes): background events, their children, and on.

Each generation is a Poisson process given the one before, drawn by inverting its integral.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sgphp.analysis.limits import EXPLOSIVE_GROWTH, explosive_limit
from torch_sgphp.analysis.marks import MarkTable
from torch_sgphp.analysis.places import Places
from torch_sgphp.analysis.process import Process
from torch_sgphp.analysis.random_stream import RandomStream
from torch_sgphp.analysis.runs import Outcome, Runs, draw_levels
from torch_sgphp.data.ranges import expand
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.curves.table import RateTable
from torch_sgphp.nn.likelihood.background import Background
from torch_sgphp.nn.likelihood.layout import TRIGGER
from torch_sgphp.nn.likelihood.pairs import recent, split_by_cost
from torch_sgphp.nn.posterior.ratio import spectral_radius

_CHUNK_EVENTS = 1 << 17


class Points(NamedTuple):
    run: Tensor
    time: Tensor
    type: Tensor
    mark: Tensor | None  # a row of the `MarkTable`, if there is one
    place: Tensor | None  # with space

    def pick(self, index: Tensor) -> "Points":
        return Points._make(None if field is None else field[index] for field in self)


def cascade(
    process: Process,
    background: Background,
    history: EventSequences,
    runs: Runs,
    random: RandomStream,
    max_events: int | None,
    on_progress: Callable[[float], None],
) -> tuple[Outcome, list[str]]:
    """Simulate the runs of a process without feedback, in chunks. Also returns any warnings.

    By default only runs of an explosive process have a limit.
    """
    layout = process.layout
    marks = MarkTable(process, history) if layout.effects_on(TRIGGER) else None
    owner, each = history.sequence_index, torch.arange(len(history), device=history.device)
    rows = None if marks is None else marks.size + torch.arange(len(owner), device=owner.device)
    places = Places(process, history, marks, random) if layout.map else None
    ago, kinds = history.times - history.end[owner], layout.types_of(history)
    past = Points(owner, ago, kinds, rows, places.history if places else None)
    first = recent(history, each, history.end, layout.trigger.length)[0][runs.sequence]
    last = history.offsets[1:][runs.sequence]  # An event at the very end excites the future too.

    initial = (background.totals(runs.sequence, runs.member) * runs.level).sum(1) + last - first
    matrix = process.phi.total.view(-1, layout.types, layout.types)
    ratio = spectral_radius(matrix if marks is None else matrix * marks.mean_weight())[runs.member]
    if max_events is None:
        limit = explosive_limit(initial, max(len(initial), 1)).floor().where(ratio >= 1, torch.inf)
    else:
        limit = torch.full_like(initial, max_events)
    parts = []
    for span in split_by_cost(initial + background.sizes(runs.sequence), _CHUNK_EVENTS):
        run, index = expand(first[span], last[span])
        chunk = _Cascade(background, marks, places, runs.part(span), limit[span], random)
        points, kept = chunk.run(past.pick(index)._replace(run=run), by_default=max_events is None)
        parts.append((*points[1:], kept, chunk.end))
        on_progress(span.stop / len(initial))
    times, types, drawn, placed, counts, ends = zip(*parts, strict=True)
    length, fields = torch.cat(ends), {} if marks is None else marks.fields(torch.cat(drawn))
    fields |= {} if places is None else places.fields(torch.cat(placed))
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
    """Simulates one chunk of runs."""

    def __init__(
        self,
        background: Background,
        marks: MarkTable | None,
        places: Places | None,
        runs: Runs,
        limit: Tensor,
        random: RandomStream,
    ) -> None:
        self.background, self.marks, self.process = background, marks, background.values
        self.places, self.runs, self.limit, self.random = places, runs, limit, random
        self.types, self.end = self.process.layout.types, background.length[runs.sequence]

    def run(self, history: Points, *, by_default: bool) -> tuple[Points, Tensor]:
        """Simulate all that follows a history at times <= 0: the sorted events, and their counts.

        A limit that was set `by_default` grows with the history's own offspring.
        """
        generation = self.immigrants()
        if len(history.run):
            offspring = self.children(history, -history.time)
            generation = _join([generation, offspring])
            if by_default:
                number = offspring.run.bincount(minlength=len(self.end))
                self.limit = self.limit + EXPLOSIVE_GROWTH * number
        born, counts = [generation], torch.zeros_like(self.end)
        while len(generation.run):
            counts += torch.bincount(generation.run, minlength=len(counts))
            if (counts > 2 * self.limit).any():
                points, kept = self.sort_and_truncate(born)
                born, counts = [points], kept.double()
                generation = generation.pick(generation.time < self.end[generation.run])
            generation = self.children(generation, None)
            born.append(generation)
        return self.sort_and_truncate(born)

    def immigrants(self) -> Points:
        """Draw the background events."""
        runs = self.runs
        run, row, low, high, factor, jumped = segments = self.background.segments(*runs[:2])
        factor = factor * draw_levels(self.process, runs, segments, self.random)
        owner, x, kind = self.draw_by_type(self.process.mu, row, low, high, factor)
        run = run[owner]
        found = self.with_marks(
            run, x - jumped[owner] - self.background.clock[runs.sequence][run], kind
        )
        if self.places is None:
            return found
        return found._replace(place=self.places.of_background(self.submodels(found)))

    def children(self, parents: Points, after: Tensor | None) -> Points:
        """Draw the direct offspring of `parents`, at lags above `after`."""
        member, left = self.runs.member[parents.run], self.end[parents.run] - parents.time
        if self.marks is None or parents.mark is None:
            owner, lag, kind = self.draw_unmarked(member, parents, after, left)
        else:
            targets = self.process.layout.targets(member)
            rows = targets * self.types + parents.type[:, None]
            weight = self.marks.weight(targets, parents.mark)
            owner, lag, kind = self.draw_by_type(self.process.phi, rows, after, left, weight)
        found = self.with_marks(parents.run[owner], parents.time[owner] + lag, kind)
        if self.places is None or (own := parents.pick(owner)).place is None:
            return found
        place = self.places.of_offspring(self.submodels(found), own.place, own.mark)
        return found._replace(place=place).pick(self.places.inside(place))

    def submodels(self, points: Points) -> Tensor:
        return self.runs.member[points.run] * self.types + points.type

    def draw_by_type(
        self, curves: RateTable, rows: Tensor, low: Tensor | None, high: Tensor, scale: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Draw Poisson points of K types on n ranges: the range, position and type of each."""
        low = None if low is None else low.repeat_interleave(self.types)
        high = high.repeat_interleave(self.types)
        unit, x = self.random.poisson_points(curves, rows.view(-1), low, high, scale.view(-1))
        return unit // self.types, x, unit % self.types

    def draw_unmarked(
        self, member: Tensor, parents: Points, after: Tensor | None, left: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Draw offspring's lags, then their types: quicker than `draw_by_type`, without marks."""
        first = member * self.types
        owner, lag = self.random.poisson_points(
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

    def with_marks(self, run: Tensor, time: Tensor, kind: Tensor) -> Points:
        """Draw the marks of new points, and clamp times that rounding left outside their run."""
        mark = None if self.marks is None else self.marks.draw(kind, self.random.uniform(time))
        return Points(run, time.clamp_(min=0).abs_().minimum(self.end[run]), kind, mark, None)

    def sort_and_truncate(self, born: list[Points]) -> tuple[Points, Tensor]:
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
    fields = zip(*parts, strict=True)
    return Points._make(None if each[0] is None else torch.cat(each) for each in fields)
