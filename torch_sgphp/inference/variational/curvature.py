"""H = W^T diag(intensity^-2) W, the information about the node values, updated cheaply.

H is measured on a few passes only, and often from a sample of the events. In between it follows
the gradient, which every pass gives exactly: H / (gradient gradient^T) hardly moves.
"""

import torch
from torch import Tensor

from torch_sgphp.inference.passes.reader import Passes
from torch_sgphp.inference.variational.objective import Objective
from torch_sgphp.inference.variational.state import State, take
from torch_sgphp.nn.gp.blocks import join
from torch_sgphp.nn.gp.linalg import matvec, scaled

_MEASURE_AT = (3, 9)  # steps; and at even intervals from the first
_INTERVAL, _EFFECTS_INTERVAL, _PLAIN_INTERVAL = 22, 5, 200


class Curvature:
    """Holds `relative`, the (B, nodes, nodes) H / (gradient gradient^T)."""

    def __init__(self, passes: Passes) -> None:
        self.passes, shape = passes, (len(passes.events), *[passes.layout.nodes] * 2)
        self.relative = passes.events.new_zeros(shape, dtype=torch.float64)

    def due(self, steps: int, *, accelerated: bool, rough: bool) -> int | None:
        """The index of the row sample to measure H from at this step, or None to skip it.

        Without effects H rests on the intensities, which settle long before the curves.
        """
        layout = self.passes.layout
        interval = _EFFECTS_INTERVAL if layout.effects or layout.spells else _INTERVAL
        if steps in _MEASURE_AT or steps % (interval if accelerated else _PLAIN_INTERVAL) == 0:
            return 2 if steps >= _INTERVAL and not rough else 0
        return None

    def update(self, measured: Tensor, objective: Objective, state: State, which: Tensor) -> None:
        """Store the curvature that a pass measured at `state`, for the submodels in a (B,) mask."""
        index = which.nonzero()[:, 0]
        measured = scaled(measured, objective.scale(state))
        if len(index) < len(which):
            measured, state = take((measured, state), index)
        if not self.passes.varying:
            fill_unsampled(measured, node_values(state), node_gradient(state))
        self.relative.index_copy_(0, index, relative_to(measured, state))

    def at(self, state: State, index: Tensor | None = None) -> Tensor:
        """(B, nodes, nodes) H at `state`, which holds all submodels or those at `index`."""
        relative = self.relative.clone() if index is None else self.relative.index_select(0, index)
        return scaled(relative, node_gradient(state))


def node_values(state: State) -> Tensor:
    return join([q.moments.event_rate for q in state.curves])


def node_gradient(state: State) -> Tensor:
    return join([q.gradient for q in state.curves])


def relative_to(curvature: Tensor, state: State) -> Tensor:
    """H / (gradient gradient^T), in place."""
    gradient = node_gradient(state)
    return scaled(curvature, torch.where(gradient > 1e-100, 1 / gradient, 0.0))


def fill_unsampled(curvature: Tensor, values: Tensor, gradient: Tensor) -> None:
    """Raise the diagonal, in place, at nodes that the row sample missed.

    Their intervals would be far too wide. The exact H @ values equals the gradient, which shows how
    much is missing.
    """
    missing = gradient / 2 - matvec(curvature, values)
    curvature.diagonal(dim1=1, dim2=2).add_(missing.clamp(min=0) / values.clamp(min=1e-30))
