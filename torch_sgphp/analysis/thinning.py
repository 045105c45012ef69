"""Exact simulation with feedback, by thinning (Ogata), of many runs at once.

Each step bounds the intensity on a geometric grid of times ahead, draws the first few points of a
Poisson process at that bound, and keeps each with the chance intensity / bound. The first one kept
is the next event. A run that keeps none goes on from its last point. With space, an event that is
kept draws its cause and then its place, and is dropped after all if that lies outside the region.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.analysis.active_parents import ActiveParents
from torch_sgphp.analysis.marks import MarkTable
from torch_sgphp.analysis.places import Places
from torch_sgphp.analysis.process import Process
from torch_sgphp.analysis.random_stream import RandomStream
from torch_sgphp.analysis.runs import Outcome, Runs, draw_levels
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.feedback.past import Past
from torch_sgphp.nn.likelihood.background import Background
from torch_sgphp.nn.likelihood.layout import BASELINE, TRIGGER
from torch_sgphp.nn.likelihood.pairs import recent, split_by_cost

_GRID = (0.0, 1 / 1024, 1 / 128, 1 / 32, 1 / 8, 1 / 4, 1 / 2, 1.0)  # shares of the look-ahead
_CANDIDATES = 4
_CHUNK_VALUES = 1 << 21
# The default limit: _GROWTH times the counts at the usual and the present rate, plus _SPARE.
_GROWTH, _SPARE = 10, 1000
_MOST_FOR_THE_PRESENT = 20_000  # Just after an event, the intensity may be all but infinite.


def thin(
    process: Process,
    background: Background,
    history: EventSequences,
    runs: Runs,
    random: RandomStream,
    max_events: int | None,
    on_progress: Callable[[float], None],
) -> tuple[Outcome, list[str]]:
    """Simulate the runs of a process with feedback. Each has a limit, as any may explode."""
    layout = process.layout
    assert process.feedback is not None
    feedback, each = process.feedback[0], torch.arange(len(history), device=history.device)
    marks = MarkTable(process, history) if layout.effects_on(TRIGGER) else None
    places = Places(process, history, marks, random) if layout.map else None
    past = feedback.memory.openings(history, layout.types_of(history), process.weights(history))
    past = past.pick(history.offsets[1:] + each)
    # A simulation's own empty windows stand in for a history of no length.
    seen = (background.clock + background.zero - history.start - past.age).clamp(min=0)
    past = feedback.memory.later(past, seen)
    first = recent(history, each, history.end, layout.trigger.length)[0][runs.sequence]
    last, length = history.offsets[1:][runs.sequence], background.length[runs.sequence]
    usual = float(feedback.rates.sum())
    ordinary = _GROWTH * usual * length * runs.level.amax(1).clamp(min=1) + _SPARE
    parts, done = [], 0.0

    def advance(more: float) -> None:
        nonlocal done
        on_progress((done := done + more) / len(length))

    depth = last - first + usual * length.clamp(max=layout.trigger.length) + 32
    if process.chain is not None:
        depth += background.sizes(runs.sequence)
    for span in split_by_cost(depth * layout.types * _CANDIDATES, _CHUNK_VALUES):
        sequence, member = runs.sequence[span], runs.member[span]
        parents = ActiveParents(process, marks, places, history, member, first[span], last[span])
        thinning = _Thinning(background, parents, runs.part(span), random)
        present = thinning.first_intensity(past.pick(sequence)) * length[span]
        limit = (ordinary[span] + (_GROWTH * present).clamp(max=_MOST_FOR_THE_PRESENT)).long()
        if max_events is not None:
            limit.fill_(max_events)
        parts.append(thinning.run(past.pick(sequence), limit, advance))
    times, types, drawn, placed, counts, ends = map(torch.cat, zip(*parts, strict=True))
    fields = {} if marks is None else marks.fields(drawn)
    fields |= {} if places is None else places.fields(placed)
    return Outcome(times, types, counts, ends, ends < length, fields), []


class _Thinning:
    """Simulates one chunk of runs. In the methods, `run` picks those that are still going."""

    def __init__(
        self,
        background: Background,
        parents: ActiveParents,
        runs: Runs,
        random: RandomStream,
    ) -> None:
        self.background, self.process, self.parents = background, background.values, parents
        self.sequence, self.random = runs.sequence, random
        self.member = member = runs.member
        assert self.process.feedback is not None
        self.feedback, self.table = self.process.feedback
        self.memory, self.rows = self.feedback.memory, self.process.layout.targets(member)
        self.with_variation = torch.cat([self.table, self.feedback.variation(self.table)], 2)

        # (R, K) each: upper bounds on the background, and on the triggered part's factor.
        layout, curves = self.process.layout, self.process.curves
        tops = [curves[i].amax(-1)[member] for i in (BASELINE, *layout.effects_on(BASELINE))]
        self.top = torch.stack(tops).prod(0) / layout.baseline.length
        self.level, self.first_level, highest = runs.level, None, runs.level
        if self.process.chain is not None:  # No event moves the spells' levels, so they come first.
            segments = background.segments(runs.sequence, member)
            self.level = draw_levels(self.process, runs, segments, random)
            sizes, owner = background.sizes(runs.sequence), segments.owner[:, None]
            self.first_level = sizes.cumsum(0) - sizes - background.stretches.offsets[runs.sequence]
            highest = (0 * highest).scatter_reduce(
                0, owner.expand_as(self.level), self.level, "amax"
            )
        of_background, self.top_clock = self.feedback.highest_of_clock(self.table)[:, member]
        self.top = self.top * highest * of_background

    def first_intensity(self, past: Past) -> Tensor:
        """(R,) the intensity, summed over types, as each run starts."""
        run, now = torch.arange(len(past.age), device=past.age.device), 0 * past.age
        return self.components(run, past, now, now[:, None]).sum((0, 2, 3))

    def run(
        self, past: Past, limit: Tensor, advance: Callable[[float], None]
    ) -> tuple[Tensor, ...]:
        """Simulate. Returns the events' times, types, marks and places; each run's count and end.

        Args:
            advance: is told of each step's progress, in runs.
        """
        end = self.background.length[self.sequence].clone()
        run, counts, now = torch.arange(len(end), device=end.device), 0 * limit, 0 * end
        ahead, found = now + 4 / self.feedback.rates.sum(), []
        while len(run):
            wait, kind, share = self.step(run, past, now, ahead.minimum(end[run] - now))
            ended = (kind < 0) & (wait >= end[run] - now)
            advance(float((wait / end[run]).nansum()))
            now, hit = now + wait, (kind >= 0).nonzero()[:, 0]
            place = now.new_zeros(len(hit), 0)
            if (places := self.parents.places) is not None:
                place = self.parents.place(run[hit], now[hit], kind[hit], share[hit])
                hit, place = hit[inside := places.inside(place)], place[inside]
            past, ahead = self.memory.later(past, wait), (6 * wait).clamp(ahead / 2, ahead * 4)
            mark, weight = self.parents.add(run[hit], now[hit], kind[hit], place, self.random)
            after = self.memory.with_event(past.pick(hit), kind[hit], weight)
            past = Past(
                *(old.index_copy(0, hit, new) for old, new in zip(past, after, strict=True))
            )
            found.append((run[hit], now[hit].minimum(end[run[hit]]), kind[hit], mark, place))
            counts[run[hit]] += 1
            full = counts[run] >= limit[run]
            end[run[full]] = now[full].minimum(end[run[full]])
            going = (~(ended | full)).nonzero()[:, 0]
            run, past, now, ahead = run[going], past.pick(going), now[going], ahead[going]
        owner, *fields = map(torch.cat, zip(*found, strict=True))
        order = owner.argsort(stable=True)
        return (*(field[order] for field in fields), counts, end)

    def step(
        self, run: Tensor, past: Past, now: Tensor, ahead: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """(n,) each: how far each run moves on, the type of the event there or -1, and the chance
        that such an event is background."""
        edges = ahead[:, None] * ahead.new_tensor(_GRID)
        each, later = self._after(run, past, edges)
        logs = self.feedback.log_factor(self.with_variation, self.member[each], later)
        logs, variation = logs.unflatten(0, edges.shape).chunk(2, -1)
        # Between two points, a curve stays below their mean plus half its total variation.
        factor = ((logs[:, 1:] + logs[:, :-1] + variation.diff(dim=1)) / 2).exp()
        linear = self.top[run] + self.top_clock[run] * self.parents.bound(run, now)
        bound = (factor * linear[:, None]).sum(-1)
        mass = pad((bound * edges.diff()).cumsum(1), (1, 0))

        uniform = self.random.uniform(mass[:, :1].repeat(1, 2 * _CANDIDATES))
        drawn = -(-uniform[:, :_CANDIDATES]).log1p().cumsum(1)
        cell = (torch.searchsorted(mass, drawn, right=True) - 1).clamp(max=bound.shape[1] - 1)
        height = bound.gather(1, cell)
        wait = edges.gather(1, cell) + (drawn - mass.gather(1, cell)) / height
        inside = drawn < mass[:, -1:]
        wait = wait.minimum(ahead[:, None]).where(inside, ahead[:, None])
        components = self.components(run, past, now, wait)
        cumulative = (total := components.sum(0)).cumsum(-1)
        kind = (cumulative <= (height * uniform[:, _CANDIDATES:])[..., None]).sum(-1)
        kept = inside & (kind < cumulative.shape[-1])
        first = (kept.cumsum(1) == 0).sum(1, keepdim=True).clamp(max=_CANDIDATES - 1)
        share = (components[0] / total).gather(2, (kind * kept)[..., None])[..., 0]
        wait, kind, share = (x.gather(1, first)[:, 0] for x in (wait, kind.where(kept, -1), share))
        return wait, kind, share

    def components(self, run: Tensor, past: Past, now: Tensor, wait: Tensor) -> Tensor:
        """(2, n, J, K) the background and the triggered intensity after (n, J) waits."""
        background, axis = self.background, self.process.layout.baseline
        (each, later), elapsed = self._after(run, past, wait), now[:, None] + wait
        sequence = self.sequence[each]
        times = background.clock[sequence] + elapsed.flatten() + background.zero[sequence]
        stretch = background.stretches.holding(sequence, times)
        clock = background.reading(stretch, times)
        level = each if self.first_level is None else self.first_level[each] + stretch
        components = self.feedback.multiply(
            self.table,
            self.member[each],
            later,
            clock % axis.length if self.process.mu.beyond == "repeat" else clock,
            self.level[level] * background.rate(sequence, times, self.rows[each]),
            self.parents.triggered(run, elapsed).flatten(0, 1),
        )
        return components.unflatten(1, wait.shape)

    def _after(self, run: Tensor, past: Past, wait: Tensor) -> tuple[Tensor, Past]:
        """The run and the past of each of (n, J) waits with no event, flattened."""
        each = torch.arange(len(run), device=run.device).repeat_interleave(wait.shape[1])
        return run[each], self.memory.later(past.pick(each), wait.flatten())
