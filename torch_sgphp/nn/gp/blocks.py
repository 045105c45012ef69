"""Algebra on the joint Newton system of several curves, whose Jacobian is block diagonal.

A Jacobian is a list with a (B, C, G, p) tensor for each term: C rates of G nodes and p variables.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor


def join(parts: Sequence[Tensor]) -> Tensor:
    """One (B, C, n) for each term, laid end to end."""
    return torch.cat([part.flatten(1) for part in parts], 1)


def split(vector: Tensor, jacobians: Sequence[Tensor]) -> list[Tensor]:
    """(B, P, ...) as one (B, C, p, ...) for each term."""
    parts = vector.split([j.shape[1] * j.shape[3] for j in jacobians], 1)
    return [p.unflatten(1, (j.shape[1], -1)) for p, j in zip(parts, jacobians, strict=True)]


def project(jacobians: Sequence[Tensor], matrix: Tensor) -> Tensor:
    """J^T matrix: (B, nodes, n) gives (B, P, n)."""
    blocks = matrix.split([j.shape[1] * j.shape[2] for j in jacobians], 1)
    products = [
        (j.mT @ block.unflatten(1, j.shape[1:3])).flatten(1, 2)
        for j, block in zip(jacobians, blocks, strict=True)
    ]
    return torch.cat(products, 1)


def diagonal_blocks(matrix: Tensor, shapes: Sequence[Sequence[int]]) -> Iterator[Tensor]:
    """For each (C, n) in `shapes`, a (B, C, n, n) view of the next C blocks on the diagonal."""
    first = 0
    for count, size in shapes:
        part = slice(first, first + count * size)
        square = matrix[:, part, part].unflatten(2, (count, size)).unflatten(1, (count, size))
        yield square.diagonal(dim1=1, dim2=3).movedim(-1, 1)
        first = part.stop
