"""Small batched linear algebra that never waits for the device."""

import torch
from torch import Tensor


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """(..., m, n) and (..., n) give (..., m)."""
    return (vector[..., None, :] @ matrix.mT)[..., 0, :]


def gram(features: Tensor, weights: Tensor) -> Tensor:
    """features^T diag(weights) features."""
    return features.mT @ (weights[..., None] * features)


def scaled(matrix: Tensor, scale: Tensor) -> Tensor:
    """diag(scale) matrix diag(scale), in place."""
    return matrix.mul_(scale[:, None]).mul_(scale[:, :, None])


def identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor; NaN for a member of the batch that is not positive definite."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return factor.masked_fill_(failed[..., None, None] > 0, torch.nan)


def solve_lower(factor: Tensor, vector: Tensor) -> Tensor:
    """factor^-1 vector."""
    return torch.linalg.solve_triangular(factor, vector[..., None], upper=False)[..., 0]


def inverse_root(precision: Tensor) -> Tensor:
    """The upper triangular R with R R^T = precision^-1."""
    factor = cholesky(precision)
    return torch.linalg.solve_triangular(factor.mT, identity_like(factor), upper=True)


def root_solve(root: Tensor, vector: Tensor) -> Tensor:
    """R R^T vector, for an R from `inverse_root`."""
    return matvec(root, matvec(root.mT, vector))
