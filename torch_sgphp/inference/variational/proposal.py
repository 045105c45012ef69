"""The accelerated step: new hyperparameters, then Newton's means, then closed-form variances."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sgphp.inference.variational import spells
from torch_sgphp.inference.variational.hyperparameters import learns, propose_basis, quadratic
from torch_sgphp.inference.variational.means import data_terms, linearise, newton_step
from torch_sgphp.inference.variational.objective import Objective
from torch_sgphp.inference.variational.state import CurveState, State
from torch_sgphp.nn.gp.blocks import diagonal_blocks, join


class Trust(NamedTuple):
    """The Levenberg-Marquardt state, which limits each submodel's next step. Each is (B,)."""

    damping: Tensor  # nats, for a unit move of the means
    expected: Tensor  # what the trial should gain
    rejections: Tensor  # rejected steps in a row

    @classmethod
    def first(cls, damping: Tensor) -> "Trust":
        return cls(damping, *(torch.zeros_like(damping) for _ in range(2)))

    def after(self, gain: Tensor) -> "Trust":
        """Levenberg and Marquardt's rule: damp less when the model predicted the gain."""
        accepted = gain >= 0
        ratio = (gain / self.expected.clamp(min=1e-12)).nan_to_num(1.0).clamp(max=1)
        eased = self.damping * (1 - (2 * ratio - 1) ** 3).clamp(min=0.25)
        raised = (self.damping * 4 * 2**self.rejections).clamp(1, 1e12)
        return self._replace(
            damping=torch.where(accepted, eased, raised),
            rejections=torch.where(accepted, 0, self.rejections + 1),
        )


def propose(
    objective: Objective,
    state: State,
    curvature: Tensor,
    damping: Tensor,
    *,
    learn: bool,
    scan_for: Tensor | None = None,
    exact: bool = False,
) -> tuple[State, Tensor]:
    """The next state to try, and the (B,) gain expected of it.

    Args:
        curvature: (B, nodes, nodes) the information about the node values.
        learn: move the hyperparameters too.
        scan_for: see `propose_basis`.
        exact: see `newton_step`.
    """
    parts, expected = [], torch.zeros_like(damping)
    blocks = diagonal_blocks(curvature, [q.exposure.shape[1:] for q in state.curves])
    for rate, q, block in zip(objective.curves, state.curves, blocks, strict=True):
        local, basis = data_terms(rate, q, damping), q.factors.basis
        if learn and learns(rate):
            basis, gain = propose_basis(rate, q, quadratic(q, local, block, exact=exact), scan_for)
            expected += gain
        parts.append(linearise(rate, q, local, basis))
    products, point = objective.layout.products, objective.point
    step = functools.partial(newton_step, parts, products=products, point=point, exact=exact)
    if state.spells:
        joint = spells.Step(state.spells, None if point else damping)
        curvature = curvature + joint.restored
        states, gain = step(curvature, node_gradient=joint.node_gradient)
        pairs = zip(states, state.curves, strict=True)
        change = join([new.moments.event_rate - old.moments.event_rate for new, old in pairs])
        moved, gained = joint.taken(change)
        state, gain = state._replace(spells=moved), gain + gained
    else:
        states, gain = step(curvature)
    if objective.model.levels is not None and not state.spells and not point:
        levels = state.levels
        move = (levels.slope / (levels.information + damping / 10)).clamp(-1, 1)
        expected += move * (levels.slope - levels.information * move / 2)
        state = state._replace(
            levels=levels._replace(log_concentration=levels.log_concentration + move)
        )
    return state._replace(curves=tuple(map(_learn_ridge, state.curves, states))), expected + gain


def _learn_ridge(old: CurveState, new: CurveState) -> CurveState:
    """Adapt the curvature that Gauss-Newton misses where a bound trades off against its f.

    A bound that oscillates needs more, and one that drifts on, as a vanishing link's does, less.
    """
    step = (new.moments.bound / old.moments.bound).log()
    agreement = 2 * step * old.ridge_step / (step**2 + old.ridge_step**2 + 1e-6)
    curvature = (old.ridge_curvature * (-agreement).exp()).clamp(0.25, 100)
    return new._replace(ridge_curvature=curvature, ridge_step=step)
