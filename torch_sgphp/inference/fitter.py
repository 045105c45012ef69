"""The step that `fit` and the Lightning module both drive.

    fitter = Fitter(model, data)
    batches = fitter.plan.batches()
    while not fitter.done:
        for batch in batches:
            fitter.observe(batch)
        fitter.step()
    fitter.publish()

Each pass evaluates a trial state. A group keeps its trial only if the objective did not fall.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.newton import curvature
from torch_sgphp.inference.newton.hyperparameters import learns
from torch_sgphp.inference.newton.proposal import Trust, propose
from torch_sgphp.inference.newton.rehearsal import rehearse, worth_rehearsing
from torch_sgphp.inference.objective import Objective
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.passes.plan import Batch, Plan
from torch_sgphp.inference.passes.sums import Statistics, accumulate
from torch_sgphp.inference.posterior import laplace
from torch_sgphp.inference.state import State, choose, named_tensors, tree_map
from torch_sgphp.nn.model import SGPHP

STATE_VERSION = 1
_LEARN_FROM = 2  # steps
# Distant hyperparameters are tried as the gain, in nats, falls below each of these. The first try
# comes at once, before the trigger has had time to imitate a fast rhythm in the baseline.
_SCAN_BELOW = (math.inf, 3.0, 0.1)
_REFRESH_AT = (3, 10)  # steps; then at longer, even intervals
_SETBACKS = 5  # rejected steps in a row, after which a group takes a closed-form step
_MAX_PASSES, _MAX_PLAIN_PASSES = 300, 20_000


class _Stored(NamedTuple):
    best: State
    trial: State
    trust: Trust
    active: Tensor
    curvature: Tensor  # as from `curvature.relative`


class Fitter:
    """Fits `model` to `data` from a fixed starting point. Nothing in it is random.

    The first stage climbs the ELBO, and with it learns the hyperparameters. EM and the plain
    updates follow as a second stage, at those hyperparameters.
    """

    def __init__(self, model: SGPHP, data: EventSequences, options: Options | None = None) -> None:
        self.model, self.options = model, options or Options()
        self.plan = Plan(model, data, self.options)
        self.history: list[float] = []
        self.stages = self._stages()
        self.stage = 0
        self._begin(self.objective.first_state(self.plan), self.plan.events.double() / 3 + 1)
        nodes = self.plan.layout.nodes
        self.curvature = self.best.objective.new_zeros(len(self.active), nodes, nodes)

    def _stages(self) -> list[tuple[Objective, bool]]:
        """Each stage's objective, and whether it is accelerated."""
        model, paper = self.model, self.model.settings.preset == "paper"
        accelerate = not paper if self.options.accelerate is None else self.options.accelerate
        point = model.inference == "em"
        if accelerate and paper and not point:
            raise ValueError('cannot combine accelerate=True with mean field under preset="paper"')
        final = (Objective(model, point, printed=paper and not point), accelerate)
        first = (Objective(model), True)
        learning = learns(model.baseline) or learns(model.trigger) or model.levels is not None
        return [first, final] if learning and final != first else [final]

    def _begin(self, state: State, damping: Tensor) -> None:
        self.best = self.trial = state._replace(objective=torch.full_like(damping, -math.inf))
        self.trust = Trust.first(damping)
        self.active = torch.ones_like(damping, dtype=torch.bool)
        self.steps = 0
        self.converged = False
        self._statistics: Statistics | None = None

    @property
    def objective(self) -> Objective:
        return self.stages[self.stage][0]

    @property
    def accelerated(self) -> bool:
        return self.stages[self.stage][1]

    @property
    def learning(self) -> bool:
        return not self.objective.point and any(map(learns, self.objective.rates))

    @property
    def max_passes(self) -> int:
        return self.options.max_passes or (_MAX_PASSES if self.stages[-1][1] else _MAX_PLAIN_PASSES)

    @property
    def done(self) -> bool:
        return self.converged or len(self.history) >= self.max_passes

    @property
    def statistics(self) -> Statistics:
        """The sums of the pass under way."""
        if self._statistics is None:
            self._query = self.objective.query(self.trial)
            # The curvature rests on the intensities alone, which settle long before the rates.
            refresh = (
                self.steps in _REFRESH_AT or self.steps % (30 if self.accelerated else 200) == 0
            )
            if refresh and not self.active.all():
                self._query = self._query._replace(wanted=self.active)
            self._statistics = Statistics.zeros(self._query, curvature=refresh)
        return self._statistics

    def run(self, after_step: Callable[[float], None] | None = None) -> None:
        """Step until done, in one process. `after_step` is told the objective."""
        batches = self.plan.batches()
        while not self.done:
            for batch in batches:
                self.observe(batch)
            self.step()
            if after_step is not None:
                after_step(self.history[-1])

    @torch.no_grad()
    def observe(self, batch: Batch) -> None:
        """Add one batch to the pass under way."""
        total = self.statistics
        accumulate(self.model.branching, batch.prepare(), self._query, total)

    @torch.no_grad()
    def step(self, reduce: Callable[[Tensor], Tensor] | None = None) -> None:
        """End the pass and choose the next trial.

        Args:
            reduce: sums a tensor over the ranks, each of which observed its own share.
        """
        statistics, self._statistics = self.statistics, None
        if reduce is not None:
            flat = reduce(torch.cat([part.flatten() for part in statistics]))
            parts = iter(flat.split([part.numel() for part in statistics]))
            statistics = tree_map(lambda part: next(parts).view_as(part), statistics)
        trial = self.objective.evaluate(self.trial, statistics)
        gain = trial.objective - self.best.objective
        accepted = self.active & (gain >= 0 if self.accelerated else trial.objective.isfinite())
        self.active = self.active & ~self._settled(trial, gain)
        if statistics.curvature.numel():
            self._update_curvature(statistics.curvature, trial, accepted)
        self.best = choose(accepted, trial, self.best.like(trial))
        self.trust = self.trust.after(gain)
        self.steps += 1
        total, active = torch.stack([self.best.objective.sum(), self.active.sum()]).tolist()
        if not math.isfinite(total):
            raise FloatingPointError("the objective is not finite at the fit's starting point")
        self.history.append(total)
        if active and self.accelerated:
            self.trial = self._next_trial(gain)
        elif active:
            self.trial = self.objective.closed_form(self.best)
        elif self.stage + 1 == len(self.stages):
            self.converged = True
        elif not self.done:
            self.stage += 1
            state = self.objective.moved(self.best, [term.factors for term in self.best.terms])
            self._begin(state, torch.ones_like(gain))

    def _settled(self, trial: State, gain: Tensor) -> Tensor:
        """(B,) which groups have converged."""
        tolerance, trust, events = self.options.tolerance, self.trust, self.plan.events
        if not self.accelerated:
            # Plain updates gain little long before they arrive, so watch the counts themselves.
            pairs = zip(trial.terms, self.best.terms, strict=True)
            moved = sum((new.counts - old.counts).abs().sum((1, 2)) for new, old in pairs)
            return gain.isfinite() & (moved < 1e-4 * tolerance * (events + 1))
        noise = 4 * torch.finfo(self.plan.dtype).eps * events.sqrt()
        # Damping shortens a step, and its gain with it.
        small = (gain.abs() - noise) * (1 + trust.damping) < tolerance
        foreseen = trust.expected < 10 * tolerance + noise
        scanned = trust.scans >= (len(_SCAN_BELOW) if self.learning else 0)
        stuck = (trust.setbacks >= _SETBACKS) & (gain < tolerance)
        return (small & foreseen & scanned) | stuck

    def _update_curvature(self, measured: Tensor, trial: State, accepted: Tensor) -> None:
        index = accepted.nonzero()[:, 0]
        if len(index) < len(accepted):
            measured, trial = tree_map(lambda v: v.index_select(0, index), (measured, trial))
        curvature.in_node_units(measured, self.plan.layout)
        if not self.plan.levels:
            curvature.mend(measured, trial)
        self.curvature.index_copy_(0, index, curvature.relative(measured, trial))

    def _next_trial(self, gain: Tensor) -> State:
        """An accelerated step for the groups that are still active."""
        trust, learn = self.trust, self.learning and self.steps >= _LEARN_FROM
        below = gain.new_tensor([*_SCAN_BELOW, -math.inf])[trust.scans.long()]
        scan = self.active & (gain.abs() < below) & learn
        stuck = self.active & (trust.setbacks >= _SETBACKS)
        ahead = self.active & worth_rehearsing(self.plan.events, gain) & (not self.plan.levels)
        any_scan, any_stuck, any_ahead = torch.stack([scan, stuck, ahead]).any(1).tolist()
        index, state = self.active.nonzero()[:, 0], self.best
        if some := len(index) < len(self.active):
            state = tree_map(lambda values: values.index_select(0, index), state)
        information = curvature.absolute(self.curvature.index_select(0, index), state)
        scanning = (self.plan.events.clamp(min=1) * scan)[index] if any_scan else None
        trial, expected = propose(
            self.objective, state, information, trust.damping[index], learn=learn, scanning=scanning
        )
        self.trust = trust._replace(
            expected=trust.expected.index_copy(0, index, expected), scans=trust.scans + scan
        )
        if some:
            trial = tree_map(lambda a, b: a.index_copy(0, index, b), self.best.like(trial), trial)
        if any_ahead:
            further, trust = rehearse(
                self.objective, self.best, trial, self.information(), self.trust, learn=learn
            )
            trial, self.trust = choose(ahead, (further, trust), (trial.like(further), self.trust))
        if any_stuck:
            trial = choose(stuck, self.objective.closed_form(self.best).like(trial), trial)
        return trial

    def information(self) -> Tensor:
        """(B, nodes, nodes) the curvature at the best state."""
        return curvature.absolute(self.curvature.clone(), self.best)

    @torch.no_grad()
    def publish(self) -> None:
        """Write the best state so far, with its calibrated posterior, into the model."""
        objective, state = self.objective, self.best
        spreads = laplace.loadings(objective, state, self.information())
        for rate, term, loadings in zip(objective.rates, state.terms, spreads, strict=True):
            rate.assign(term.factors, point=objective.point, loadings=loadings)
        if (levels := self.model.levels) is not None:
            concentration = state.spread.log_concentration.exp()
            levels.concentration.copy_(concentration.view_as(levels.concentration))

    @property
    def _stored(self) -> _Stored:
        return _Stored(self.best, self.trial, self.trust, self.active, self.curvature)

    def state_dict(self) -> dict[str, Any]:
        """All that a fit needs to go on from the end of a step, as plain data and tensors."""
        plain = {name: getattr(self, name) for name in ("stage", "steps", "converged")}
        tensors = {name: value.to("cpu", copy=True) for name, value in named_tensors(self._stored)}
        return {"version": STATE_VERSION, "history": list(self.history), "tensors": tensors} | plain

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state["version"] != STATE_VERSION:
            raise ValueError(
                f"the checkpoint has format version {state['version']} and this release reads "
                f"version {STATE_VERSION}: upgrade torch_sgphp"
            )
        values = (state["tensors"][name] for name, _ in named_tensors(self._stored))
        loaded = tree_map(lambda _: next(values).to(self.plan.device, copy=True), self._stored)
        theirs, ours = loaded.best.terms[1].exposure, self.best.terms[1].exposure
        same = loaded.curvature.shape == self.curvature.shape and theirs.shape == ours.shape
        if not (same and torch.allclose(theirs, ours) and state["stage"] < len(self.stages)):
            raise ValueError("the checkpoint was made with other data or another model")
        self.best, self.trial, self.trust, self.active, self.curvature = loaded
        self.stage, self.steps, self.converged = state["stage"], state["steps"], state["converged"]
        self.history, self._statistics = list(state["history"]), None
