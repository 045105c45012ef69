"""Calibrated uncertainty: a Laplace approximation on the unaugmented likelihood."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.inference.newton import add_blocks, localise, log_jacobian, project
from torch_sgphp.inference.objective import Objective
from torch_sgphp.inference.state import State
from torch_sgphp.nn.linalg import inverse_root


def loadings(objective: Objective, state: State, curvature: Tensor) -> list[Tensor]:
    """For each term, (B, C, G, P): how its log values move with P shared normal variables."""
    logs, jacobians, blocks = [], [], []
    for rate, term in zip(objective.rates, state.terms, strict=True):
        local = localise(rate, term)
        logs.append(log_jacobian(local, term.factors.basis))
        jacobians.append(term.moments.event_rate[..., None] * logs[-1])
        rho = (local.rho_precision + local.surplus.sum(-1)).clamp(min=0.1)
        blocks.append(
            torch.diag_embed(torch.cat([torch.ones_like(term.factors.mean), rho[..., None]], -1))
        )
    root = inverse_root(add_blocks(project(jacobians, project(jacobians, curvature).mT), blocks))
    parts = root.split([j.shape[1] * j.shape[3] for j in logs], 1)
    return [j @ part.unflatten(1, (j.shape[1], -1)) for j, part in zip(logs, parts, strict=True)]
