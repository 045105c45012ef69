"""The accelerated M step: when to trust Newton's proposal, and when to stop."""

import torch
from torch import Tensor

from torch_sgphp.inference.options import Options
from torch_sgphp.inference.passes.reader import Passes
from torch_sgphp.inference.variational.curvature import Curvature
from torch_sgphp.inference.variational.hyperparameters import learns
from torch_sgphp.inference.variational.objective import Objective
from torch_sgphp.inference.variational.plain import closed_form
from torch_sgphp.inference.variational.proposal import Trust, propose
from torch_sgphp.inference.variational.state import State, choose, take, tree_map
from torch_sgphp.inference.variational.surrogate import surrogate_pays, surrogate_steps

# The step from which hyperparameters move. Distant ones are scanned at once, before the trigger has
# had time to imitate a fast rhythm in the baseline.
_LEARN_FROM = 2
_NEAR = 8  # the step from which curves that began flat are near the data
_MOST_REJECTIONS = 5  # in a row, after which a submodel takes a plain step, which cannot fail


class NewtonStepper:
    """Proposes damped Newton steps, and accepts or rejects each by its gain."""

    def __init__(
        self,
        objective: Objective,
        passes: Passes,
        curvature: Curvature,
        options: Options,
        damping: Tensor,
        *,
        warm: bool,
    ) -> None:
        self.objective, self.passes, self.curvature = objective, passes, curvature
        self.tolerance, self.trust = options.tolerance, Trust.first(damping)
        self.rough, self.near = options.is_rough, _LEARN_FROM if warm else _NEAR
        self.learning = not objective.point and any(map(learns, objective.curves))

    def judge(self, best: State, trial: State, steps: int) -> tuple[Tensor, Tensor]:
        """(B,) each: which submodels keep their trial, and which have converged."""
        self.gain = gain = trial.objective - best.objective
        trust, self.trust = self.trust, self.trust.after(gain)
        noise = 4 * torch.finfo(self.passes.dtype).eps * self.passes.events.sqrt()
        # Damping shortens a step, and its gain with it.
        small = (gain.abs() - noise) * (1 + trust.damping) < self.tolerance
        expected_small = trust.expected < 10 * self.tolerance + noise
        learned = self._learns_at(steps) or not self.learning
        stuck = (trust.rejections >= _MOST_REJECTIONS) & (gain < self.tolerance)
        return gain >= 0, (small & expected_small & learned) | stuck

    def propose(self, best: State, active: Tensor, steps: int) -> State:
        """A Newton step; several where a pass is costly; or a plain one where they keep failing."""
        learn = self._learns_at(steps)
        costly = active & surrogate_pays(self.passes, self.gain)
        stuck = active & (self.trust.rejections >= _MOST_REJECTIONS)
        any_costly, any_stuck = torch.stack([costly, stuck]).any(1).tolist()
        trial = self._newton(best, active, steps, learn=learn)
        if any_costly:
            information = self.curvature.at(best)
            further = surrogate_steps(
                self.objective, best, trial, information, self.trust, learn=learn
            )
            trial, self.trust = choose(costly, further, (trial.like(further[0]), self.trust))
        if any_stuck:
            trial = choose(stuck, closed_form(self.objective, best, steps).like(trial), trial)
        return trial

    def _learns_at(self, steps: int) -> bool:
        """Whether this step moves the hyperparameters, which doubles its time."""
        due = steps % 2 == 0 or (steps >= self.near and not self.rough)
        return self.learning and steps >= _LEARN_FROM and due

    def _newton(self, best: State, active: Tensor, steps: int, *, learn: bool) -> State:
        """One step for the active submodels alone. The others stay at their best."""
        index, trust = active.nonzero()[:, 0], self.trust
        some = len(index) < len(active)
        state = take(best, index) if some else best
        information, damping = self.curvature.at(state, index), trust.damping[index]
        scan_for = self.passes.events[index].clamp(min=1) if steps == _LEARN_FROM else None
        trial, expected = propose(
            self.objective,
            state,
            information,
            damping,
            learn=learn,
            scan_for=scan_for,
            exact=steps >= self.near,
        )
        self.trust = trust._replace(expected=trust.expected.index_copy(0, index, expected))
        if some:
            return tree_map(lambda old, new: old.index_copy(0, index, new), best.like(trial), trial)
        return trial
