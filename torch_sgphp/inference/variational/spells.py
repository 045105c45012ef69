"""How a fit learns the spells' variance and duration, which trade off against the trigger.

Their Schur complement is taken off the curvature. So the Newton step moves them together with the
curves, and the curves' intervals allow for their uncertainty.
"""

import torch
from torch import Tensor

from torch_sgphp.inference.passes.sums import Sums
from torch_sgphp.inference.variational.state import SpellState
from torch_sgphp.nn.curves.buffers import put
from torch_sgphp.nn.gp.linalg import identity_like, matvec
from torch_sgphp.nn.latent.wandering import PRIOR_MEAN, PRIOR_WIDTH, Chain
from torch_sgphp.nn.likelihood.layout import Layout
from torch_sgphp.nn.model import SGPHP


def first(
    model: SGPHP, layout: Layout, earlier: SGPHP | None, submodels: Tensor
) -> SpellState | tuple[()]:
    """The starting parameters: the prior's mean, or those of `earlier` for these (B,) submodels."""
    if model.spells is None:
        return ()
    shape = (layout.submodels, 2 if model.levels is None else 3)
    zero = torch.zeros(shape, dtype=torch.float64, device=model.device)
    mean, precision = _prior(zero)
    response = zero.new_zeros(*shape, layout.nodes)
    parameters = zero + mean
    if earlier is not None and earlier.wandering is not None:
        found = earlier.wandering.chain(model.spells, None).parameters
        parameters[:, :2] = found[submodels.to(found.device) % len(found)]
    return SpellState(parameters, zero, (zero + precision).diag_embed(), response)


def log_prior(state: SpellState) -> Tensor:
    """(B,) the log prior density of the parameters, less its peak."""
    mean, precision = _prior(state.parameters)
    return -(state.parameters - mean).square() @ precision / 2


def absorb(state: SpellState, sums: Sums, scale: Tensor) -> SpellState:
    """Store a pass's slope and information, and take their Schur complement off `sums.curvature`.

    Args:
        scale: as from `Objective.scale`.
    """
    mean, precision = _prior(state.parameters)
    state = state._replace(slope=sums.spells_slope - (state.parameters - mean) * precision)
    if not sums.curvature.numel():
        return state
    cross, own = sums.spells_information.split([scale.shape[1], len(mean)], -1)
    information = own + precision.diag()
    response = torch.linalg.solve(information, cross)
    sums.curvature.sub_(cross.mT @ response)
    return state._replace(information=information, response=response * scale[:, None])


class Step:
    """The parameters' part of a damped Newton step, in which they follow the node values.

    Args:
        damping: (B,) as for the curves. None holds the parameters still.

    Attributes:
        restored: (B, nodes, nodes) what `absorb` took off the curvature, as far as they are held.
        node_gradient: (B, nodes) what their slope adds to the gradient by the node values.
    """

    def __init__(self, state: SpellState, damping: Tensor | None) -> None:
        self.state, information = state, state.information
        self.cross = information @ state.response
        self.freedom = torch.zeros_like(information)
        if damping is not None:
            stiffness = damping[:, None, None] / 10 * identity_like(information)
            self.freedom = torch.linalg.inv(information + stiffness)
        self.restored = self.cross.mT @ (state.response - self.freedom @ self.cross)
        self.own = _bounded(matvec(self.freedom, state.slope))
        self.node_gradient = -matvec(self.cross.mT, self.own)

    def taken(self, change: Tensor) -> tuple[SpellState, Tensor]:
        """The parameters after the node values' (B, nodes) `change`, and their own (B,) gain."""
        state, own = self.state, self.own
        step = _bounded(own - matvec(self.freedom @ self.cross, change))
        gain = (own * (state.slope - matvec(state.information, own) / 2)).sum(1)
        return state._replace(parameters=state.parameters + step), gain


def publish(model: SGPHP, state: SpellState, types: Tensor) -> None:
    """Write the parameters of (B,) types into the model."""
    assert model.wandering is not None and model.spells is not None
    std = model.wandering.assign(Chain(state.parameters), model.spells, types)
    if model.levels is not None:
        put(model.levels, "concentration", types, std**-2)


def _prior(like: Tensor) -> tuple[Tensor, Tensor]:
    """The (P,) mean and precision."""
    mean, width = like.new_tensor([PRIOR_MEAN, PRIOR_WIDTH])[:, : like.shape[1]]
    return mean, width**-2


def _bounded(step: Tensor) -> Tensor:
    return step / step.abs().amax(1, keepdim=True).clamp(min=1)
