"""H = W^T diag(intensity^-2) W, the information about the node values, kept up cheaply.

H is estimated from a sample of the events, on a few passes only. The exact H satisfies
H @ values = gradient, and every pass gives the exact gradient, which serves to correct it.
"""

import torch
from torch import Tensor

from torch_sgphp.inference.blocks import join
from torch_sgphp.inference.state import State
from torch_sgphp.nn.layout import Layout
from torch_sgphp.nn.linalg import matvec


def node_values(state: State) -> Tensor:
    return join([term.moments.event_rate for term in state.terms])


def node_gradient(state: State) -> Tensor:
    return join([term.gradient for term in state.terms])


def in_node_units(measured: Tensor, layout: Layout) -> Tensor:
    """A pass measures H for rates in the data's time unit; convert it, in place."""
    baseline = measured.new_ones(layout.groups, layout.baseline.nodes)
    trigger = measured.new_ones(layout.groups, layout.types, layout.trigger.nodes)
    scale = layout.join(baseline, trigger)[0]
    return measured.mul_(scale[:, None] * scale)


def mend(curvature: Tensor, state: State) -> None:
    """Make up, in place, for nodes that the sample missed: they would draw a wild step."""
    values = node_values(state)
    missing = node_gradient(state) / 2 - matvec(curvature, values)
    curvature.diagonal(dim1=1, dim2=2).add_(missing.clamp(min=0) / values.clamp(min=1e-30))


def carry(curvature: Tensor, old: State, new: State, moved: Tensor) -> None:
    """Rescale H in place, for the (B,) groups that `moved`, as their intensities have changed."""
    before, after = node_gradient(old), node_gradient(new)
    ratio = torch.where(moved[:, None] & (before > 0), after / before, 1.0)
    curvature.mul_(ratio[:, None]).mul_(ratio[:, :, None])
