"""The step that every fit takes, on the groups of one cohort.

A pass is the paper's E step at a trial state. `step` keeps that trial, for each group, if the
objective did not fall, and asks a stepper for the next: the M step, plain or accelerated.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_sgphp.inference import checkpoint
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.passes.ranks import Result
from torch_sgphp.inference.passes.reader import Passes
from torch_sgphp.inference.passes.sums import Query, Sums
from torch_sgphp.inference.variational.curvature import Curvature
from torch_sgphp.inference.variational.hyperparameters import learns
from torch_sgphp.inference.variational.objective import Objective
from torch_sgphp.inference.variational.plain import PlainStepper
from torch_sgphp.inference.variational.proposal import Trust
from torch_sgphp.inference.variational.start import first_state
from torch_sgphp.inference.variational.state import State, choose
from torch_sgphp.inference.variational.stepper import NewtonStepper
from torch_sgphp.nn.likelihood.layout import Layout
from torch_sgphp.nn.model import SGPHP

_CLOSE = 1e-3  # nats an event
_MAX_PASSES, _MAX_PLAIN_PASSES = 300, 20_000
# The feedback's stage moves the curves again, so they need not have settled before it.
_BEFORE_FEEDBACK, _ROUGH_TOLERANCE = 60, 0.1  # passes, nats


class Fitter:
    """Climbs from level curves, or from an `earlier` model's. Nothing is random.

    The first stage climbs the ELBO, and with it learns the hyperparameters. EM and the plain
    updates follow as a second stage, at those hyperparameters. Only the first rank's state moves.

    Args:
        model: gives the priors, and is not changed. The steps run on its device.
        first: the place in its batch of the first model that `passes` is for.
    """

    objective: Objective
    stepper: NewtonStepper | PlainStepper
    best: State
    trial: State
    active: Tensor  # (B,) the groups that have not converged

    def __init__(
        self,
        model: SGPHP,
        passes: Passes,
        options: Options,
        earlier: SGPHP | None = None,
        first: int = 0,
    ) -> None:
        self.model, self.passes, self.options = model, passes, options
        if model.settings.feedback and options.tolerance < _ROUGH_TOLERANCE:
            self.options = dataclasses.replace(options, tolerance=_ROUGH_TOLERANCE)
        self._warm = earlier is not None
        self.places = passes.layout.places(first)
        self.curvature = Curvature(passes)
        self.history: list[float] = []
        self.stages = _stages(model, passes.layout, options)
        state = first_state(self.stages[0][0], passes, earlier, self.places)
        self._begin(0, state, damping=passes.events.double() / (3 if earlier is None else 300) + 1)

    def run(self) -> "Fitter":
        while not self.done:
            self.step()
        return self

    @torch.inference_mode()
    def step(self) -> None:
        """One pass, and the choice of the next trial."""
        total, self.stage, self.steps, self.converged = self._read(self._query, self._advance)
        self.history.append(total)
        self.objective, self.accelerated = self.stages[self.stage]

    @torch.inference_mode()
    def measure(self) -> None:
        """Take the curvature anew at the best state, since the intervals rest on it."""

        def query() -> Query:
            return self.objective.query(self.best)._replace(sample=1)

        def update(sums: Sums) -> None:
            state = self.objective.evaluate(self.best, sums)
            every = torch.ones_like(self.active)
            self.curvature.update(sums.curvature, self.objective, state, every)

        self._read(query, update)

    def information(self) -> Tensor:
        """(B, nodes, nodes) the curvature at the best state."""
        found = self.curvature.at(self.best)
        # That of a type with few events is singular, and rounding can leave it just negative.
        found.diagonal(dim1=1, dim2=2).mul_(1 + 16 * torch.finfo(self.passes.dtype).eps)
        return found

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

    def _read(self, ask: Callable[[], Query], use: Callable[[Sums], Result]) -> Result:
        """A pass by all ranks, for a query that the first one makes and whose sums it uses."""
        ranks = self.passes.ranks
        sums = self.passes(ranks.decide(lambda: ask().to("cpu") if ranks.count > 1 else ask()))
        return ranks.decide(lambda: use(sums))

    def _query(self) -> Query:
        sample = self.curvature.due(
            self.steps, accelerated=self.accelerated, rough=self.options.is_rough
        )
        wanted = None if self.active.all() else self.active
        return self.objective.query(self.trial)._replace(sample=sample, wanted=wanted)

    def _advance(self, sums: Sums) -> tuple[float, int, int, bool]:
        """The objective, and where the fit then stands."""
        trial = self.objective.evaluate(self.trial, sums)
        keep, converged = self.stepper.judge(self.best, trial, self.steps)
        if sums.curvature.numel():  # A trial that only just fails shows the curvature as well.
            close = trial.objective > self.best.objective - 1 - _CLOSE * self.passes.events
            self.curvature.update(sums.curvature, self.objective, trial, self.active & close)
        keep, self.active = self.active & keep, self.active & ~converged
        self.steps += 1

        objective = trial.objective.where(keep, self.best.objective)
        found = torch.stack([objective.sum(), self.active.sum(), keep.sum()])
        total, active, kept = found.tolist()
        if not math.isfinite(total):
            raise FloatingPointError("the objective is not finite at the fit's starting point")
        self.best = trial if kept == len(keep) else choose(keep, trial, self.best.like(trial))
        if active and not (self.model.settings.feedback and self.steps >= _BEFORE_FEEDBACK):
            self.trial = self.stepper.propose(self.best, self.active, self.steps)
        elif self.stage + 1 == len(self.stages):
            self.converged = True
        elif len(self.history) + 1 < self.max_passes:
            self._begin(self.stage + 1, self.best, damping=torch.ones_like(objective))
        return total, self.stage, self.steps, self.converged

    def _begin(self, stage: int, state: State, damping: Tensor) -> None:
        self.stage, self.steps, self.converged = stage, 0, False
        self.objective, self.accelerated = self.stages[stage]
        self.stepper = (
            NewtonStepper(
                self.objective, self.passes, self.curvature, self.options, damping, warm=self._warm
            )
            if self.accelerated
            else PlainStepper(self.objective, self.passes, self.options)
        )
        state = self.objective.moved(state, [term.factors for term in state.terms])
        self.best = self.trial = state._replace(objective=torch.full_like(damping, -math.inf))
        self.active = torch.ones_like(damping, dtype=torch.bool)

    def _stored(self) -> checkpoint.Stored:
        trust = getattr(self.stepper, "trust", None) or Trust.first(self.best.objective * 0)
        return checkpoint.Stored(self.best, self.trial, trust, self.active, self.curvature.relative)

    def state_dict(self) -> dict[str, Any]:
        """All that a fit needs to go on from the end of a step, as plain data and tensors."""
        plain = {name: getattr(self, name) for name in ("stage", "steps", "converged")}
        return checkpoint.pack(self._stored()) | plain | {"history": list(self.history)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        loaded = checkpoint.unpack(state, self._stored(), self.passes.moving, len(self.stages))
        self._begin(state["stage"], loaded.best, loaded.trust.damping)
        self.best, self.trial, trust, self.active, self.curvature.relative = loaded
        if isinstance(self.stepper, NewtonStepper):
            self.stepper.trust = trust
        self.steps, self.converged = state["steps"], state["converged"]
        self.history = list(state["history"])


def _stages(model: SGPHP, layout: Layout, options: Options) -> list[tuple[Objective, bool]]:
    """Each stage's objective, and whether it is accelerated."""
    paper, point = model.settings.preset == "paper", model.inference == "em"
    accelerate = not paper if options.accelerate is None else options.accelerate
    if accelerate and paper and not point:
        raise ValueError('cannot combine accelerate=True with mean field under preset="paper"')
    first = (Objective(model, layout), True)
    final = (Objective(model, layout, point, printed=paper and not point), accelerate)
    learning = any(map(learns, model.curves)) or bool(model.levels or model.spells)
    return [first, final] if learning and (point or not accelerate) else [final]
