"""A cheap check of a fit without spells: a score test against a rate that follows a level.

With R the mean rate and F a sum over the past that fades, a wandering level would add about

    extra(t) = R(t) * (F events - F R) / (k + F R)

to the intensity. The trigger can imitate much of that, but not how it varies with R, nor its reach
past the support. So the part that other curves would give is taken out. The score of what is left,
over its standard deviation, is about standard normal if the model is right.
"""

import dataclasses
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_sgphp.data.ranges import expand
from torch_sgphp.inference.passes.plan import Plan
from torch_sgphp.inference.selection.trials import beginning
from torch_sgphp.inference.variational.solver import VariationalSolver
from torch_sgphp.nn.gp.linalg import cholesky, scaled
from torch_sgphp.nn.latent.levels import solve_levels
from torch_sgphp.nn.likelihood import spans
from torch_sgphp.nn.likelihood.branching import Branching
from torch_sgphp.nn.likelihood.intensity import Intensity, Rows
from torch_sgphp.nn.likelihood.layout import BASELINE, TRIGGER
from torch_sgphp.nn.likelihood.pieces import Piece
from torch_sgphp.nn.model import SGPHP

_LEAST_GAPS = 16  # the shortest memory of F is a support, or so many mean gaps
_MEMORIES = (8, 48)  # in blocks, over which `extra` holds still
_CONCENTRATION = 30.0  # k
_EVENTS_A_NODE = 15  # a type with fewer is left out
_SAMPLE = 20_000  # events
_SURE = 3.2  # standard deviations
_LEAST_GAIN = 5e-5  # nats an event: enough data shows any model to be slightly wrong


def spells_warning(model: SGPHP, solvers: Sequence[VariationalSolver]) -> list[str]:
    """What to say of a finished fit, if spells would explain the data better.

    A network is judged by its largest subproblem.
    """
    solver = max(solvers, key=lambda each: len(each.active))
    settings, plan = model.settings, solver.passes.plan
    rows, plan.rows = plan.rows, None
    if settings.spells or settings.batch_shape or settings.preset or settings.inference == "gibbs":
        return []
    if settings.pooling == "types":  # It can have no spells.
        return []
    if settings.space:  # Places tell a busy spell from excitation.
        return []
    most = max(_SAMPLE, 2 * _EVENTS_A_NODE * plan.layout.nodes * plan.layout.types)
    if rows is None or plan.data.num_scored > 3 * most:  # Building a small W is then the cheaper.
        sample, rows = beginning(plan.data, most), None
        plan = Plan(solver.model, sample, solver.options, plan.layout, plan.resources)
    if plan.events.max() < _EVENTS_A_NODE * plan.layout.nodes:
        return []
    rows = rows or plan.prepare(Piece(0, len(sample), 0, sample.num_events)).rows
    test = _ScoreTest(solver, plan, rows)
    score = max(test.score(memory) for memory in _MEMORIES)
    if not score > max(_SURE, math.sqrt(2 * _LEAST_GAIN * plan.data.num_scored)):
        return []
    return [
        f"the rate seems to wander (z = {score:.1f}), and busy spells pass for excitation, so the "
        'branching ratio is probably too high: try spells="auto"'
    ]


class _ScoreTest:
    """The fit at the `rows` of all of `plan`'s data, whose time is cut into n blocks.

    Attributes:
        counts, mean: (n, K) the events in each block, and the integral of R.
        length, rank: (n,) each block's, and how many come before it in its sequence.
        rate, share: (T, R) each event's intensity, and the background's share of it.
        exposure: (K, nodes) of the baseline and the triggers.
    """

    def __init__(self, solver: VariationalSolver, plan: Plan, rows: Rows) -> None:
        layout, query = plan.layout, solver.objective.query(solver.best).to(plan.device)
        data, values = plan.data.to(plan.device), layout.split(query.rates)
        gap = float((data.end - data.scored_start).sum()) / data.num_scored
        length = max(layout.trigger.length, _LEAST_GAPS * gap) / _MEMORIES[0]
        cut = dataclasses.replace(layout, spells=length)
        blocks, own = (
            cut.spells_in(data, data.scored_start, data.end),
            spans.of_baseline(cut, data)[0],
        )
        baseline, within = spans.Integrals(layout, BASELINE, own, values), own.spell(blocks)
        self.mean = baseline.per_part(within, len(blocks))
        self.mean *= plan.events / self.mean.sum(0)
        self.length = _tally(within, own.high - own.low, len(blocks))  # type: ignore[operator]
        owner, self.rank = expand(0 * blocks.first, blocks.offsets.diff())
        block, real = (
            blocks.holding(data.sequence_index, data.times)[rows.event],
            ~rows.design.padding,
        )
        self.submodel = rows.design.submodel
        self.cell = block * layout.submodels + self.submodel[:, None]
        self.counts = _tally(self.cell, real, self.mean.numel()).view_as(self.mean)

        self.intensity = intensity = Intensity(layout, rows, query.rates)
        self.unit, level = None, self.mean.new_ones(len(data), layout.submodels)
        k = query.concentration.repeat(len(data))
        if plan.levels:
            self.unit = owner[block] * layout.submodels + self.submodel[:, None]
            parts = (intensity.background, intensity.triggered, self.unit)
            whole = baseline.per_sequence(0, len(data)).view(-1)
            level = solve_levels(*(part.flatten() for part in parts), whole, k).mean  # type: ignore[call-arg]
            intensity.scale_background(level.to(plan.dtype)[self.unit])
        self.rate = intensity.total.where(real, torch.inf)
        self.share = intensity.background / self.rate
        self.known = k if self.unit is None else k + _tally(self.unit, self.share.square(), len(k))

        parents = plan.readings.spans[TRIGGER].part(slice(None), plan.device)
        of_baseline = baseline.exposures(level.view(len(data), -1)[own.sequence])[BASELINE]
        if layout.effects_on(TRIGGER):
            of_trigger = spans.Integrals(layout, TRIGGER, parents, values).exposures()[TRIGGER]
        else:
            of_trigger = spans.plain_exposure(layout, TRIGGER, parents).flatten(1)
        self.exposure = torch.cat(
            [of_baseline * layout.baseline.length, of_trigger * layout.trigger.length], 1
        )
        self.crowding = self.exposure.shape[1] / plan.events.double().clamp(min=1)
        self.factor = cholesky(self._curvature(solver, plan.events.to(solver.active.device))).to(
            plan.device
        )

    def _curvature(self, solver: VariationalSolver, events: Tensor) -> Tensor:
        """(K, nodes, nodes) the fit's own, for so many events. Any would do for a valid test."""
        nodes, state = self.exposure.shape[1], solver.best
        curvature, baseline = solver.curvature.at(state), state.curves[BASELINE]
        # Where the baseline gets under half of its events, their absence is information too.
        missing = (baseline.exposure - 2 * baseline.gradient).clamp(min=0)
        missing = missing / baseline.moments.event_rate
        curvature.diagonal(0, 1, 2)[:, : missing.shape[-1]] += missing[:, 0]
        curvature = scaled(curvature, 1 / solver.objective.scale(state))[:, :nodes, :nodes]
        curvature *= (events / solver.passes.events.clamp(min=1))[:, None, None]
        # About one typical event more for each node keeps those that have none from going wild.
        for part in curvature.diagonal(0, 1, 2).tensor_split([missing.shape[-1]], 1):
            part += part.mean(1, keepdim=True) * nodes / events[:, None].clamp(min=1) + 1e-30
        return curvature

    def score(self, memory: int) -> float:
        """For an F that fades over so many blocks."""
        events, mean = _fading(torch.stack([self.counts, self.mean]), self.rank, memory)
        extra = self.mean * (events - mean) / (_CONCENTRATION + mean)
        rate = (extra / self.length[:, None].clamp(min=1e-300)).to(self.rate.dtype)
        slope = rate.view(-1)[self.cell] / self.rate
        design, branching = self.intensity.design, Branching()
        shared = branching.weighted(design, self.exposure, self._beyond_levels(slope) / self.rate)
        imitation = torch.cholesky_solve(shared[..., None], self.factor)[..., 0]
        slope -= torch.add(*branching.split(design, imitation)) / self.rate
        score, variance = (
            _tally(self.submodel, each.sum(1), len(shared))
            for each in (slope, slope * self._beyond_levels(slope))
        )
        score -= extra.sum(0) - (imitation * self.exposure).sum(1)
        # What was taken out was fitted to these same events.
        variance *= (1 + self.crowding) / (1 - self.crowding)
        enough = self.crowding <= 1 / _EVENTS_A_NODE
        return float(score[enough].sum() / variance[enough].sum().sqrt())

    def _beyond_levels(self, slope: Tensor) -> Tensor:
        """(T, R) what is left of each event's slope once its sequence's level has adapted."""
        if self.unit is None:
            return slope
        moved = _tally(self.unit, slope * self.share, len(self.known)) / self.known
        return slope - self.share * moved.to(slope.dtype)[self.unit]


def _tally(index: Tensor, values: Tensor, size: int) -> Tensor:
    values = values.flatten().double()
    return values.new_zeros(size).index_add_(0, index.flatten(), values)


def _fading(values: Tensor, rank: Tensor, memory: int) -> Tensor:
    """(..., n, K) the sum of exp(-lag / memory) * values over each sequence's earlier blocks."""
    total = values.roll(1, -2) * (rank > 0)[:, None]
    for bit in range((4 * memory).bit_length()):
        weight = (rank >= 1 << bit)[:, None] * math.exp(-(1 << bit) / memory)
        total = total.addcmul(total.roll(1 << bit, -2), weight)
    return total
