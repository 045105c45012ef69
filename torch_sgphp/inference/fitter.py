"""The step that `fit` and the Lightning module both drive.

    fitter = Fitter(model, data)
    pieces = fitter.plan.pieces()
    while not fitter.done:
        for piece in pieces:
            fitter.observe(piece)
        fitter.step()
    fitter.publish()

A pass is the paper's E step at a trial state. `step` keeps that trial, for each group, if the
objective did not fall, and asks a stepper for the next: the M step, plain or accelerated.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference import checkpoint
from torch_sgphp.inference.feedback.stage import add_feedback
from torch_sgphp.inference.newton.curvature import Curvature
from torch_sgphp.inference.newton.hyperparameters import learns
from torch_sgphp.inference.newton.proposal import Trust
from torch_sgphp.inference.newton.stepper import NewtonStepper
from torch_sgphp.inference.objective import Objective
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.passes.plan import CachedPiece, Plan
from torch_sgphp.inference.passes.sums import Sums, accumulate
from torch_sgphp.inference.plain import PlainStepper
from torch_sgphp.inference.pooling.stage import individualise, share, twin_of
from torch_sgphp.inference.posterior.publishing import publish
from torch_sgphp.inference.start import first_state
from torch_sgphp.inference.state import State, choose
from torch_sgphp.nn.model import SGPHP

_MAX_PASSES, _MAX_PLAIN_PASSES = 300, 20_000
# The feedback's stage moves the curves again, so they need not have settled before it.
_BEFORE_FEEDBACK, _ROUGH_TOLERANCE = 60, 0.1  # passes, nats


class Fitter:
    """Fits `model` to `data` from level curves, or an `earlier` model's. Nothing is random.

    The first stage climbs the ELBO, and with it learns the hyperparameters. EM and the plain
    updates follow as a second stage, at those hyperparameters.

    Under partial pooling, `self.model` is a pooled twin of the model that was given, `result`.
    """

    objective: Objective
    stepper: NewtonStepper | PlainStepper
    best: State
    trial: State
    active: Tensor  # (B,) the groups that have not converged
    _sums: Sums | None

    def __init__(
        self,
        model: SGPHP,
        data: EventSequences,
        options: Options | None = None,
        earlier: SGPHP | None = None,
    ) -> None:
        self.result, self._concluded = model, False
        self.unsettled: str | None = None  # what a last stage left unconverged
        model = model if model.spreads is None else twin_of(model, data)
        self.model, self.options = model, options or Options()
        if model.settings.feedback and self.options.tolerance < _ROUGH_TOLERANCE:
            self.options = dataclasses.replace(self.options, tolerance=_ROUGH_TOLERANCE)
        self.plan = Plan(model, data, self.options)
        self.curvature = Curvature(self.plan)
        self.history: list[float] = []
        self.stages = _stages(model, self.options)
        state = first_state(self.stages[0][0], self.plan, earlier)
        self._begin(
            0, state, damping=self.plan.events.double() / (3 if earlier is None else 300) + 1
        )

    def run(self, after_step: Callable[[float], None] | None = None) -> None:
        """Step until done, in one process. `after_step` is told the objective."""
        pieces = self.plan.pieces()
        while not self.done:
            for piece in pieces:
                self.observe(piece)
            self.step()
            if after_step is not None:
                after_step(self.history[-1])

    @torch.no_grad()
    def observe(self, piece: CachedPiece) -> None:
        """Add one piece to the pass under way."""
        sums = self._pass()
        accumulate(self.plan.layout, piece.prepare(), self._query, sums)

    @torch.no_grad()
    def step(self, reduce: Callable[[Tensor], Tensor] | None = None) -> None:
        """End the pass and choose the next trial.

        Args:
            reduce: sums a tensor over the ranks, each of which observed its own share.
        """
        sums, self._sums = self._pass().reduced(reduce), None
        trial = self.objective.evaluate(self.trial, sums)
        keep, converged = self.stepper.judge(self.best, trial, self.steps)
        keep, self.active = self.active & keep, self.active & ~converged
        if sums.curvature.numel():
            self.curvature.update(sums.curvature, self.objective, trial, keep)
        self.best = choose(keep, trial, self.best.like(trial))
        self.steps += 1

        total, active = torch.stack([self.best.objective.sum(), self.active.sum()]).tolist()
        if not math.isfinite(total):
            raise FloatingPointError("the objective is not finite at the fit's starting point")
        self.history.append(total)
        if active and not (self.model.settings.feedback and self.steps >= _BEFORE_FEEDBACK):
            self.trial = self.stepper.propose(self.best, self.active, self.steps)
        elif self.stage + 1 == len(self.stages):
            self.converged = True
        elif not self.done:
            self._begin(self.stage + 1, self.best, damping=torch.ones_like(self.best.objective))

    @torch.no_grad()
    def publish(self, *, final: bool = False) -> None:
        """Write the best state so far, with its calibrated posterior, into the model.

        The last stages, for little data, partial pooling and feedback, run once: when the fit is
        done, or this is `final`.
        """
        if self._concluded:
            return
        self._concluded = final = final or self.done
        # So little data is quickly read, so each rank reads all of it.
        little = final and self.corrects and self.model.has_little_data
        pieces = self.plan.pieces() if little and not self.options.minibatch else None
        information = self.curvature.at(self.best)
        # That of a type with few events is singular, and rounding can leave it just negative.
        information.diagonal(dim1=1, dim2=2).mul_(1 + 16 * torch.finfo(self.plan.dtype).eps)
        publish(self.objective, self.best, information, correct=self.corrects, pieces=pieces)
        if self.result is not self.model:
            links = self.model.links.probability
            self.result.links.probability = links.expand(*self.result.batch_shape, -1, -1).clone()
            if not final:
                share(self.model, self.result)
            elif not individualise(self.model, self.result, self.plan):
                self.unsettled = "the spreads between sequences"
        elif final and self.model.settings.feedback:
            self.unsettled = None if add_feedback(self.model, self.plan) else "the feedback"

    @property
    def corrects(self) -> bool:
        """Whether the result is corrected by the unaugmented likelihood, as the default is.

        EM, plain updates and hyperparameters that are all fixed ask for the paper's own estimate.
        """
        default = self.model.inference == "mean_field" and self.stages[-1][1]
        return default and any(map(learns, self.objective.curves))

    @property
    def max_passes(self) -> int:
        return self.options.max_passes or (_MAX_PASSES if self.stages[-1][1] else _MAX_PLAIN_PASSES)

    @property
    def done(self) -> bool:
        return self.converged or len(self.history) >= self.max_passes

    def _begin(self, stage: int, state: State, damping: Tensor) -> None:
        self.stage, self.steps, self.converged = stage, 0, False
        self.objective, self.accelerated = self.stages[stage]
        self.stepper = (
            NewtonStepper(self.objective, self.plan, self.curvature, self.options, damping)
            if self.accelerated
            else PlainStepper(self.objective, self.plan, self.options)
        )
        state = self.objective.moved(state, [term.factors for term in state.terms])
        self.best = self.trial = state._replace(objective=torch.full_like(damping, -math.inf))
        self.active = torch.ones_like(damping, dtype=torch.bool)
        self._sums = None

    def _pass(self) -> Sums:
        """The sums of the pass under way."""
        if self._sums is None:
            self._query = self.objective.query(self.trial)
            measure = self.curvature.is_due(self.steps, accelerated=self.accelerated)
            if measure and not self.active.all():
                self._query = self._query._replace(wanted=self.active)
            self._sums = Sums.zeros(self._query, curvature=measure)
        return self._sums

    def _stored(self) -> checkpoint.Stored:
        trust = getattr(self.stepper, "trust", None) or Trust.first(self.best.objective * 0)
        return checkpoint.Stored(self.best, self.trial, trust, self.active, self.curvature.relative)

    def state_dict(self) -> dict[str, Any]:
        """All that a fit needs to go on from the end of a step, as plain data and tensors."""
        plain = {name: getattr(self, name) for name in ("stage", "steps", "converged")}
        return checkpoint.pack(self._stored()) | plain | {"history": list(self.history)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        loaded = checkpoint.unpack(state, self._stored(), self.plan, len(self.stages))
        self._begin(state["stage"], loaded.best, loaded.trust.damping)
        self.best, self.trial, trust, self.active, self.curvature.relative = loaded
        if isinstance(self.stepper, NewtonStepper):
            self.stepper.trust = trust
        self.steps, self.converged = state["steps"], state["converged"]
        self.history = list(state["history"])


def _stages(model: SGPHP, options: Options) -> list[tuple[Objective, bool]]:
    """Each stage's objective, and whether it is accelerated."""
    paper, point = model.settings.preset == "paper", model.inference == "em"
    accelerate = not paper if options.accelerate is None else options.accelerate
    if accelerate and paper and not point:
        raise ValueError('cannot combine accelerate=True with mean field under preset="paper"')
    first = (Objective(model), True)
    final = (Objective(model, point, printed=paper and not point), accelerate)
    learning = any(map(learns, model.curves)) or bool(model.levels or model.spells)
    return [first, final] if learning and final != first else [final]
