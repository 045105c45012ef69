"""The accelerated M step: when to trust Newton's proposal, and when to stop."""

import torch
from torch import Tensor

from torch_sgphp.inference.newton.curvature import Curvature
from torch_sgphp.inference.newton.hyperparameters import learns
from torch_sgphp.inference.newton.proposal import Trust, propose
from torch_sgphp.inference.newton.rehearsal import rehearse, worth_rehearsing
from torch_sgphp.inference.objective import Objective
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.passes.plan import Plan
from torch_sgphp.inference.state import State, choose, tree_map

# The step from which hyperparameters move. Distant ones are scanned at once, before the trigger has
# had time to imitate a fast rhythm in the baseline.
_LEARN_FROM = 2


class NewtonStepper:
    def __init__(
        self,
        objective: Objective,
        plan: Plan,
        curvature: Curvature,
        options: Options,
        damping: Tensor,
    ) -> None:
        self.objective, self.plan, self.curvature = objective, plan, curvature
        self.tolerance, self.trust = options.tolerance, Trust.first(damping)
        self.learning = not objective.point and any(map(learns, objective.curves))

    def judge(self, best: State, trial: State, steps: int) -> tuple[Tensor, Tensor]:
        """(B,) each: which groups keep their trial, and which have converged."""
        self.gain = gain = trial.objective - best.objective
        trust, self.trust = self.trust, self.trust.after(gain)
        noise = 4 * torch.finfo(self.plan.dtype).eps * self.plan.events.sqrt()
        # Damping shortens a step, and its gain with it.
        small = (gain.abs() - noise) * (1 + trust.damping) < self.tolerance
        foreseen = trust.expected < 10 * self.tolerance + noise
        return gain >= 0, small & foreseen & (steps >= _LEARN_FROM or not self.learning)

    def propose(self, best: State, active: Tensor, steps: int) -> State:
        """A Newton step for the active groups, or several where a pass is dear."""
        learn, index = self.learning and steps >= _LEARN_FROM, active.nonzero()[:, 0]
        some = len(index) < len(active)
        state = tree_map(lambda values: values.index_select(0, index), best) if some else best
        trial, expected = propose(
            self.objective,
            state,
            self.curvature.at(state, index),
            self.trust.damping[index],
            learn=learn,
            scan_for=self.plan.events[index].clamp(min=1) if steps == _LEARN_FROM else None,
        )
        self.trust = self.trust._replace(
            expected=self.trust.expected.index_copy(0, index, expected)
        )
        if some:
            trial = tree_map(
                lambda old, new: old.index_copy(0, index, new), best.like(trial), trial
            )
        if (dear := active & worth_rehearsing(self.plan, self.gain)).any():
            information = self.curvature.at(best)
            further = rehearse(self.objective, best, trial, information, self.trust, learn=learn)
            trial, self.trust = choose(dear, further, (trial.like(further[0]), self.trust))
        return trial
