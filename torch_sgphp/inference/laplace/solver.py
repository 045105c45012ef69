"""The last stage of a fit: the average over priors, partial pooling and the feedback."""

from typing import Any

from torch_sgphp.inference.feedback.stage import add_feedback
from torch_sgphp.inference.laplace import publishing
from torch_sgphp.inference.laplace.links import Screened
from torch_sgphp.inference.pooling.stage import individualise
from torch_sgphp.inference.variational.solver import VariationalSolver
from torch_sgphp.nn.model import SGPHP


class LaplaceSolver:
    """A `Solver` of a single step, which stands in front of the three separate last stages.

    For now its step only takes the curvature, and repeats the first stage's objective. Those
    stages still run in `publish`.
    """

    objective_name = "LogEvidence"

    def __init__(self, first: VariationalSolver, result: SGPHP, screened: Screened | None) -> None:
        self.first, self.result, self.screened = first, result, screened
        self.history, self.notes = list[float](), list[str]()

    @property
    def done(self) -> bool:
        return bool(self.history)

    @property
    def converged(self) -> bool:
        return self.done and not self.notes

    def step(self) -> None:
        if self.first.converged:
            self.first.measure()
        self.history.append(self.first.history[-1])

    def publish(self) -> None:
        model, plan, result = self.first.model, self.first.passes.plan, self.result
        publishing.publish(self.first, little=model.has_little_data, screened=self.screened)
        if result.spreads is not None and not individualise(model, result, plan):
            self.notes = ["the spreads between sequences did not converge"]
        if result.settings.feedback and not add_feedback(model, plan):
            self.notes = ["the feedback did not converge"]

    def state_dict(self) -> dict[str, Any]:
        return {"history": list(self.history)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.history = list(state["history"])
