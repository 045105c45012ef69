"""The first stage of every fit: the paper's variational EM, on the submodels of one subproblem.

A pass is the paper's E step at a trial state. `step` keeps that trial, for each submodel, if the
objective did not fall, and asks a stepper for the next: the M step, plain or accelerated.
"""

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


class VariationalSolver:
    """Maximises the ELBO from flat curves, or from an `earlier` model's. Nothing is random.

    The first phase climbs the ELBO, and with it learns the hyperparameters. EM and the plain
    updates follow as a second phase, at those hyperparameters. Only the first rank's state moves.

    Args:
        model: gives the priors, and is not changed. The steps run on its device.
        first: the index in its batch of the first model that `passes` is for.
        write: writes this solver's posterior into `model`. A trial fit may need none.
    """

    objective: Objective
    stepper: NewtonStepper | PlainStepper
    best: State
    trial: State
    active: Tensor  # (B,) the submodels that have not converged

    def __init__(
        self,
        model: SGPHP,
        passes: Passes,
        options: Options,
        earlier: SGPHP | None = None,
        first: int = 0,
        write: Callable[["VariationalSolver"], None] = lambda _: None,
    ) -> None:
        self.model, self.passes, self.options = model, passes, options
        self._warm, self._write = earlier is not None, write
        self.buffer_rows = passes.layout.buffer_rows(first)
        self.curvature = Curvature(passes)
        self.history: list[float] = []
        self.phases = _phases(model, passes.layout, options)
        state = first_state(self.phases[0][0], passes, earlier, self.buffer_rows)
        self._begin(0, state, damping=passes.events.double() / (3 if earlier is None else 300) + 1)

    def run(self) -> "VariationalSolver":
        while not self.done:
            self.step()
        return self

    @torch.inference_mode()
    def step(self) -> None:
        """One pass, and the choice of the next trial."""
        total, self.phase, self.steps, self.converged = self._read(self._query, self._advance)
        self.history.append(total)
        self.objective, self.accelerated = self.phases[self.phase]

    def publish(self) -> None:
        self._write(self)

    @torch.inference_mode()
    def measure(self) -> None:
        """Measure the curvature again at the best state, for the intervals."""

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

        EM, the preset and hyperparameters that are all fixed ask for the paper's own estimate.
        """
        papers = self.model.inference == "em" or self.model.settings.preset
        return not papers and any(map(learns, self.objective.curves))

    @property
    def objective_name(self) -> str:
        """The objective of the last step, which may have ended the phase before this one."""
        phase = self.phase - 1 if self.phase and not self.steps else self.phase
        return "LogPosterior" if self.phases[phase][0].point else "ELBO"

    @property
    def last_elbo(self) -> float:
        """The last ELBO: under EM, that of the first phase, or without one the log posterior."""
        return self.history[-1 - self.steps if self.phase else -1]

    @property
    def notes(self) -> list[str]:
        found = []
        if self.done and not self.converged:
            found.append(f"the fit did not converge in {self.max_passes} passes: raise max_passes")
        if self.model.inference == "em" and not self.objective.point:
            found.append(
                "EM was still learning its hyperparameters, so the curves are mean field's"
            )
        return found

    @property
    def max_passes(self) -> int:
        return self.options.max_passes or (_MAX_PASSES if self.phases[-1][1] else _MAX_PLAIN_PASSES)

    @property
    def done(self) -> bool:
        return self.converged or len(self.history) >= self.max_passes

    def _read(self, ask: Callable[[], Query], use: Callable[[Sums], Result]) -> Result:
        """Make a pass on all ranks. The first rank alone builds the query and uses the sums."""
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
        """Judge the trial and propose the next. Returns the objective and the fit's progress."""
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
        if active:
            self.trial = self.stepper.propose(self.best, self.active, self.steps)
        elif self.phase + 1 == len(self.phases):
            self.converged = True
        elif len(self.history) + 1 < self.max_passes:
            self._begin(self.phase + 1, self.best, damping=torch.ones_like(objective))
        return total, self.phase, self.steps, self.converged

    def _begin(self, phase: int, state: State, damping: Tensor) -> None:
        self.phase, self.steps, self.converged = phase, 0, False
        self.objective, self.accelerated = self.phases[phase]
        self.stepper = (
            NewtonStepper(
                self.objective, self.passes, self.curvature, self.options, damping, warm=self._warm
            )
            if self.accelerated
            else PlainStepper(self.objective, self.passes, self.options)
        )
        state = self.objective.moved(state, [q.factors for q in state.curves])
        self.best = self.trial = state._replace(objective=torch.full_like(damping, -math.inf))
        self.active = torch.ones_like(damping, dtype=torch.bool)

    def _stored(self) -> checkpoint.Stored:
        trust = getattr(self.stepper, "trust", None) or Trust.first(self.best.objective * 0)
        return checkpoint.Stored(self.best, self.trial, trust, self.active, self.curvature.relative)

    def state_dict(self) -> dict[str, Any]:
        """All that a fit needs to go on from the end of a step, as plain data and tensors."""
        plain = {"stage": self.phase, "steps": self.steps, "converged": self.converged}
        return checkpoint.pack(self._stored()) | plain | {"history": list(self.history)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        loaded = checkpoint.unpack(state, self._stored(), self.passes.varying, len(self.phases))
        self._begin(state["stage"], loaded.best, loaded.trust.damping)
        self.best, self.trial, trust, self.active, self.curvature.relative = loaded
        if isinstance(self.stepper, NewtonStepper):
            self.stepper.trust = trust
        self.steps, self.converged = state["steps"], state["converged"]
        self.history = list(state["history"])


def is_printed(model: SGPHP) -> bool:
    """Whether the E step is the paper's Eq. 25 as printed, which needs the plain updates."""
    return model.settings.preset == "paper" and model.inference != "em"


def _phases(model: SGPHP, layout: Layout, options: Options) -> list[tuple[Objective, bool]]:
    """Each phase's objective, and whether it is accelerated.

    What has no closed-form update is learned by Newton steps on the ELBO, whatever the options.
    """
    point, printed = model.inference == "em", is_printed(model)
    accelerate = not model.settings.preset if options.accelerate is None else options.accelerate
    final = (Objective(model, layout, point, printed), accelerate and not printed)
    trends = any(curve.trend_basis() is not None for curve in model.curves)
    learning = any(map(learns, model.curves)) or trends or bool(model.levels or model.spells)
    first = (Objective(model, layout), True)
    return [first, final] if learning and (point or not final[1]) else [final]
