"""The step that `fit` and the Lightning module both drive.

    fitter = Fitter(model, data)
    batches = fitter.plan.batches()
    while not fitter.done:
        for batch in batches:
            fitter.observe(batch)
        fitter.step()
    fitter.publish()

Each pass evaluates a trial state. A group keeps its trial only if the objective rose.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference import laplace
from torch_sgphp.inference.batches import Batch, Plan
from torch_sgphp.inference.hyperparameters import learns
from torch_sgphp.inference.objective import Objective
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.proposal import Trust, mend_sketch, propose
from torch_sgphp.inference.state import State, choose, named_tensors, per_group, tree_map
from torch_sgphp.inference.statistics import Statistics, accumulate
from torch_sgphp.nn.model import SGPHP

STATE_VERSION = 1
_LEARN_FROM, _SCAN_AT = 3, (4, 8)  # steps
_SETBACKS = 3  # rejected steps in a row, after which a group takes a closed-form step
_MAX_PASSES, _MAX_PLAIN_PASSES = 300, 20_000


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
        self._begin(self.objective.first_state(self.plan), self.plan.events.double() / 30 + 1)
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
            early = self.steps in (0, 1, 3) or self.steps % (7 if self.accelerated else 50) == 0
            self._statistics = Statistics.zeros(self._query, curvature=early)
        return self._statistics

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
        self.best = choose(accepted, trial, self.best.like(trial))
        self.trust = self.trust.after(accepted)
        if statistics.curvature.numel():
            self._refresh_curvature(statistics.curvature, trial, accepted)
        self.steps += 1
        total, active = torch.stack([self.best.objective.sum(), self.active.sum()]).tolist()
        if not math.isfinite(total):
            raise FloatingPointError("the objective is not finite at the fit's starting point")
        self.history.append(total)
        if active:
            self.trial = self._next_trial(int(active))
        elif self.stage + 1 < len(self.stages) and not self.done:
            self.stage += 1
            state = self.objective.moved(self.best, [term.factors for term in self.best.terms])
            self._begin(state, torch.ones_like(gain))
        else:
            self.converged = self.stage + 1 == len(self.stages)

    def _settled(self, trial: State, gain: Tensor) -> Tensor:
        """(B,) which groups have converged."""
        tolerance = self.options.tolerance
        if not self.accelerated:
            # Plain updates gain little long before they arrive, so watch the rates themselves.
            moves = [
                (new.counts - old.counts).abs().sum((1, 2))
                for new, old in zip(trial.terms, self.best.terms, strict=True)
            ]
            still = (moves[0] + moves[1]) < 1e-4 * tolerance * (self.plan.events + 1)
            return (still & gain.isfinite()) | ~trial.objective.isfinite()
        if self._learning and self.steps <= _SCAN_AT[-1]:
            return torch.zeros_like(self.active)
        rounding = 4 * torch.finfo(self.plan.dtype).eps * self.plan.events.sqrt()
        undamped = gain.abs() * (1 + self.trust.damping) < tolerance + rounding
        return undamped | ((self.trust.setbacks >= _SETBACKS) & ~(gain > tolerance * 1e-2))

    @property
    def _learning(self) -> bool:
        return not self.objective.point and any(map(learns, self.objective.rates))

    def _refresh_curvature(self, curvature: Tensor, trial: State, accepted: Tensor) -> None:
        terms = zip(self.objective.rates, trial.terms, strict=True)
        scale = torch.cat(
            [torch.full_like(t.exposure[0].flatten(), 1 / rate.axis.length) for rate, t in terms]
        )
        curvature.mul_(scale[:, None] * scale).mul_(per_group(self.plan.stride, curvature))
        if not self.plan.levels:
            mend_sketch(curvature, trial)
        self.curvature = torch.where(per_group(accepted, curvature), curvature, self.curvature)

    def _next_trial(self, active: int) -> State:
        if not self.accelerated:
            return self.objective.closed_form(self.best)
        inputs = (self.best, self.curvature, self.trust, self.plan.events)
        index = self.active.nonzero()[:, 0] if active < len(self.active) else None
        if index is not None:
            inputs = tree_map(lambda values: values.index_select(0, index), inputs)
        state, _, trust, _ = inputs
        learn = self._learning and self.steps >= _LEARN_FROM
        trial = propose(self.objective, *inputs, learn=learn, scan=self.steps in _SCAN_AT)
        if (stuck := trust.setbacks >= _SETBACKS).any():
            trial = choose(stuck, self.objective.closed_form(state).like(trial), trial)
        if index is None:
            return trial
        return tree_map(lambda a, b: a.index_copy(0, index, b), self.best.like(trial), trial)

    @torch.no_grad()
    def publish(self) -> None:
        """Write the best state so far, with its calibrated posterior, into the model."""
        objective, state = self.objective, self.best
        spreads = laplace.loadings(objective, state, self.curvature)
        for rate, term, loadings in zip(objective.rates, state.terms, spreads, strict=True):
            rate.assign(term.factors, point=objective.point, loadings=loadings)
        if (levels := self.model.levels) is not None:
            concentration = state.spread.log_concentration.exp()
            levels.concentration.copy_(concentration.view_as(levels.concentration))

    def state_dict(self) -> dict[str, Any]:
        """All that a fit needs to go on from the end of a step, as plain data and tensors."""
        plain = {name: getattr(self, name) for name in ("stage", "steps", "converged")}
        tensors = {name: value.to("cpu", copy=True) for name, value in named_tensors(self._tensors)}
        return {"version": STATE_VERSION, "history": list(self.history), "tensors": tensors} | plain

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        if stored["version"] != STATE_VERSION:
            raise ValueError(
                f"the checkpoint has format version {stored['version']} and this release reads "
                f"version {STATE_VERSION}: upgrade torch_sgphp"
            )
        tensors = {name: value.to(self.plan.device) for name, value in stored["tensors"].items()}
        values = (tensors[name] for name, _ in named_tensors(self._tensors))
        loaded = tree_map(lambda _: next(values), self._tensors)
        theirs, ours = loaded.best.terms[1].exposure, self.best.terms[1].exposure
        if theirs.shape != ours.shape or not torch.allclose(theirs, ours):
            raise ValueError("the checkpoint was made with other data or another model")
        self.best, self.trial, self.trust, self.active, self.curvature = loaded
        self.stage, self.steps, self.converged = (
            stored[k] for k in ("stage", "steps", "converged")
        )
        self.history, self._statistics = list(stored["history"]), None

    @property
    def _tensors(self) -> "_Tensors":
        return _Tensors(self.best, self.trial, self.trust, self.active, self.curvature)


from typing import NamedTuple


class _Tensors(NamedTuple):
    best: State
    trial: State
    trust: Trust
    active: Tensor
    curvature: Tensor
