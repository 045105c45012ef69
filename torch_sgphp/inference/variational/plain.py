"""The paper's own M step: each curve's closed-form update."""

import torch
from torch import Tensor

from torch_sgphp.inference.options import Options
from torch_sgphp.inference.passes.reader import Passes
from torch_sgphp.inference.variational.objective import Objective
from torch_sgphp.inference.variational.state import State


def closed_form(objective: Objective, state: State, turn: int) -> State:
    """Eq. 23 and 24, which cannot lower the objective.

    Curves that multiply each other set each other's exposure, so they take turns.
    """
    factors = [q.factors for q in state.curves]
    for product in objective.layout.products:
        index = product[turn % len(product)]
        curve, q = objective.curves[index], state.curves[index]
        sites = q.sites(curve)
        factors[index] = curve.gp.update(q.factors.basis, sites, q.exposure, q.prior)
    return objective.moved(state, factors)


class PlainStepper:
    """Takes the closed-form updates, with the interface of `NewtonStepper`."""

    def __init__(self, objective: Objective, passes: Passes, options: Options) -> None:
        self.objective = objective
        self.least_move = 1e-4 * options.tolerance * (passes.events + 1)
        self.turns = max(map(len, passes.layout.products))
        self.still = torch.zeros_like(passes.events)  # steps in a row that moved less

    def judge(self, best: State, trial: State, steps: int) -> tuple[Tensor, Tensor]:
        """(B,) each: which submodels keep their trial, and which have converged.

        The objective levels off long before these updates converge, so the counts are compared.
        """
        pairs = zip(trial.curves, best.curves, strict=True)
        moved = sum((new.counts - old.counts).abs().sum((1, 2)) for new, old in pairs)
        compared = (trial.objective - best.objective).isfinite()
        self.still = (self.still + 1) * (compared & (moved < self.least_move))
        return trial.objective.isfinite(), self.still >= self.turns

    def propose(self, best: State, active: Tensor, steps: int) -> State:
        return closed_form(self.objective, best, steps - 1)
