"""The forward pass of a hidden Markov chain, over many chains of any lengths at once."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.data.ranges import expand, occurrence_index

SEGMENT = 512  # steps that are taken one after the other


def split_ranges(offsets: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """Split each range of `offsets` every `most` steps: new offsets, and each part's rank."""
    counts = (offsets.diff() + most - 1) // most
    owner, rank = expand(torch.zeros_like(counts), counts)
    return torch.cat([offsets[owner] + rank * most, offsets[-1:]]), rank


def shared_chains(model: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """Arrange n Markov chains in a table with a column for each model, to filter all at once.

    The c-th chains of all models share a block of rows, as long as the longest of them. Cells past
    the end of a shorter chain have no events and no exposure, and so change nothing.

    Args:
        model, sizes: (n,) the model of each chain, and its number of steps.

    Returns:
        (n,) each chain's block; and offsets, by which block c is rows offsets[c]:offsets[c + 1].
    """
    chain = occurrence_index(model)
    longest = torch.zeros_like(chain.bincount()).scatter_reduce_(0, chain, sizes, "amax")
    return chain, pad(longest.cumsum(0), (1, 0))


def table_rows(model: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """The row of `shared_chains` for every step of every chain, and the blocks' offsets."""
    chain, offsets = shared_chains(model, sizes)
    return expand(offsets[chain], offsets[chain] + sizes)[1], offsets


def lockstep_order(offsets: Tensor) -> tuple[Tensor, Tensor, list[int]]:
    """Order the steps of many chains so that all chains advance together.

    Returns:
        The chains, longest first; all their steps, in the order of the walk; and how many chains
        last to each step.
    """
    sizes, chains = offsets.diff().sort(descending=True, stable=True)
    owner, step = expand(torch.zeros_like(sizes), sizes)
    order = (offsets[chains][owner] + step)[step.argsort(stable=True)]
    return chains, order, step.bincount().tolist()


def predict(likelihood: Tensor, offsets: Tensor, start: Tensor, transition: Tensor) -> Tensor:
    """(..., n, J) p(state at step b | the steps before b in its chain).

    Chains are cut into segments, which are walked side by side. Where a chain has several, a
    log-depth scan over their products says how each begins.

    Args:
        likelihood: (..., n, J) of each step in each state, up to a factor.
        offsets: chain c is steps `offsets[c]:offsets[c + 1]`.
        start: (J,) the distribution of a chain's first state.
        transition: (..., J, J) [from, to], all above 0.
    """
    edges, rank = split_ranges(offsets, SEGMENT)
    belief = start.expand(*likelihood.shape[:-2], len(rank), -1).clone()
    if len(later := rank.nonzero()[:, 0]):
        products = _products(likelihood, edges[later - 1], rank[later] - 1, transition)
        belief[..., later, :] = start @ products
    chains, order, lasting = lockstep_order(edges)
    # The loop is long and its tensors are small, so all that can be is done outside it.
    belief, found = belief[..., chains, :].reshape(-1, len(chains), len(start)), []
    steps = likelihood.index_select(-2, order).reshape(len(belief), -1, len(start))
    moves = transition.expand(*likelihood.shape[:-2], -1, -1).reshape(-1, *transition.shape[-2:])
    for step, count in zip(steps.split(lasting, 1), lasting, strict=True):
        belief = belief if count == belief.shape[1] else belief[:, :count]
        found.append(belief := belief / belief.sum(-1, keepdim=True))
        belief = (belief * step).bmm(moves)
    ordered = torch.cat(found, 1).view(likelihood.shape)
    return torch.empty_like(likelihood).index_copy_(-2, order, ordered)


def _products(likelihood: Tensor, first: Tensor, rank: Tensor, transition: Tensor) -> Tensor:
    """(..., m, J, J) the scaled matrix product from its chain's start to each segment's end."""

    def scaled(matrix: Tensor) -> Tensor:
        return matrix.div_(matrix.sum((-2, -1), keepdim=True))

    products = torch.eye(likelihood.shape[-1], dtype=likelihood.dtype, device=likelihood.device)
    for step in range(SEGMENT):
        products = products * likelihood.index_select(-2, first + step)[..., None, :]
        products = scaled((products.flatten(-3, -2) @ transition).view_as(products))
    for bit in range(int(rank.max()).bit_length()):
        index = (rank >= 1 << bit).nonzero()[:, 0]
        earlier, own = (products.index_select(-3, at) for at in (index - (1 << bit), index))
        products.index_copy_(-3, index, scaled(earlier @ own))
    return products


def sums_before(values: Tensor, offsets: Tensor) -> Tensor:
    """(..., n) the sum of the earlier values of each step's own chain."""
    running = pad(values.cumsum(-1), (1, 0))
    return running[..., :-1] - running[..., offsets[:-1].repeat_interleave(offsets.diff())]
