"""H = W^T diag(intensity^-2) W, the information about the node values, kept up cheaply.

H is estimated from a sample of the events, on a few passes only. The exact H satisfies
H @ values = gradient, and every pass gives the exact gradient, which serves to correct it.
"""

import torch
from torch import Tensor

from torch_sgphp.inference.newton.blocks import join
from torch_sgphp.inference.state import State
from torch_sgphp.nn.layout import Layout
from torch_sgphp.nn.linalg import matvec


def node_values(state: State) -> Tensor:
    return join([term.moments.event_rate for term in state.terms])


def node_gradient(state: State) -> Tensor:
    return join([term.gradient for term in state.terms])


def node_scale(layout: Layout, like: Tensor) -> Tensor:
    """(nodes,) the rate, in the data's time unit, of a node value of 1."""
    baseline = like.new_ones(layout.groups, layout.baseline.nodes)
    trigger = like.new_ones(layout.groups, layout.types, layout.trigger.nodes)
    return layout.join(baseline, trigger)[0]


def in_node_units(measured: Tensor, layout: Layout) -> Tensor:
    """A pass measures H for rates in the data's time unit; convert it, in place."""
    scale = node_scale(layout, measured)
    return measured.mul_(scale[:, None] * scale)


def mend(curvature: Tensor, state: State) -> None:
    """Make up, in place, for nodes that the sample missed: they would draw a wild step."""
    values = node_values(state)
    missing = node_gradient(state) / 2 - matvec(curvature, values)
    curvature.diagonal(dim1=1, dim2=2).add_(missing.clamp(min=0) / values.clamp(min=1e-30))


def relative(curvature: Tensor, state: State) -> Tensor:
    """H / (gradient gradient^T), in place. This hardly moves when the intensities do."""
    gradient = node_gradient(state)
    return _scaled(curvature, torch.where(gradient > 0, 1 / gradient, 0.0))


def absolute(relative_curvature: Tensor, state: State) -> Tensor:
    """H at `state`, in place, from `relative` at an earlier one."""
    return _scaled(relative_curvature, node_gradient(state))


def _scaled(matrix: Tensor, scale: Tensor) -> Tensor:
    return matrix.mul_(scale[:, None]).mul_(scale[:, :, None])
