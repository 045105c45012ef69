"""Levenberg-Marquardt steps to the posterior modes of many candidates at once.

A row is one candidate of one group. Rows are taken in chunks that have about as many inducing
points, so that little of a product is padding.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sgphp.inference.laplace import modes
from torch_sgphp.inference.laplace.candidates import Candidates
from torch_sgphp.inference.laplace.modes import Quadratic, RatePrior
from torch_sgphp.nn.gp.linalg import cholesky

_MOST_STEPS = 60
_CLOSE = 0.05  # nats that a step may still expect to gain
HOPELESS = 8.0  # nats behind the group's best row


class Chunk(NamedTuple):
    rows: Tensor  # their places among all
    columns: Tensor  # the entries of their positions that are not padding
    likelihood: Quadratic
    priors: tuple[RatePrior, ...]


class Rows:
    """Candidates `pair` of groups `group`, on the likelihoods at `source`. Each is (rows,).

    Args:
        size: the most rows of a chunk.
    """

    def __init__(
        self,
        candidates: Candidates,
        likelihoods: Quadratic,
        group: Tensor,
        pair: Tensor,
        source: Tensor,
        size: int,
    ) -> None:
        self.candidates, self.likelihoods, self.size = candidates, likelihoods, size
        self.group, self.pair, self.source = group, pair, source
        self._widths = candidates.widths(group, pair).cpu()
        baseline, trigger = self._widths.T
        self._order = (baseline * (trigger.max() + 1) + trigger).argsort(stable=True)

    def chunks(self, wanted: Tensor | None = None) -> Iterator[Chunk]:
        """Of all rows, or of those in a (rows,) mask on the CPU."""
        order = self._order if wanted is None else self._order[wanted[self._order]]
        for part in order.tensor_split(math.ceil(len(order) / self.size)):
            widths, index = self._widths[part].amax(0).tolist(), part.to(self.group.device)
            priors = self.candidates.priors(self.group[index], self.pair[index], widths)
            own = self.likelihoods.of(self.source[index])
            yield Chunk(index, self.candidates.columns(widths), own, priors)


class Found(NamedTuple):
    positions: Tensor  # (rows, P)
    values: Tensor  # (rows, V)
    behind: Tensor  # (rows,) roughly, in log(prior weight * evidence), the best row of its group


def climb(rows: Rows, start: Tensor, *, compete: bool = True) -> Found:
    """From (rows, P) `start`, until each row is at its mode.

    Args:
        compete: a row also stops once it cannot matter to its group. The rows must then be all
            candidates of each group in turn.
    """
    candidates, position = rows.candidates, start.clone()
    values = start.new_zeros(len(start), rows.likelihoods.centre.shape[1])
    behind, evidence, hope = start.new_zeros(3, len(start))
    damping, going = torch.ones_like(hope), torch.ones_like(hope, dtype=torch.bool).cpu()
    for _ in range(_MOST_STEPS):
        for chunk in rows.chunks(going):
            index, at = chunk.rows, (chunk.rows[:, None], chunk.columns)
            found = step(chunk.likelihood, chunk.priors, position[at], damping[index])
            position[at], values[index], evidence[index], hope[index], damping[index] = found
        if compete:
            mass = evidence.view(-1, len(candidates.log_weights)) + candidates.log_weights
            gap = mass.amax(1, keepdim=True) - mass
            gap[:, candidates.rough] = 0  # It matters however unlikely it is.
            behind = gap.flatten()
        going &= ((hope > _CLOSE) & (behind < HOPELESS + 4 * hope)).cpu()
        if not going.any():
            break
    return Found(position, values, behind)


def step(
    likelihood: Quadratic, priors: tuple[RatePrior, ...], position: Tensor, damping: Tensor
) -> tuple[Tensor, ...]:
    """The next position, its values and rough log evidence, the gain hoped for, the damping."""
    here = modes.evaluate(likelihood, priors, position)
    system = modes.precision(likelihood, here)
    system.diagonal(dim1=1, dim2=2).add_(damping[:, None])
    factor = cholesky(system)
    move = torch.cholesky_solve(here.gradient[..., None], factor)[..., 0]
    expected = (move * (here.gradient + damping[:, None] * move)).sum(1) / 2
    trial = modes.evaluate(likelihood, priors, position + move, derivatives=False)
    ratio = ((trial.log_density - here.log_density) / expected).nan_to_num(-1.0)
    better = ratio > 0
    # The determinant is that of the undamped system, were all its eigenvalues 1.
    volume = factor.diagonal(dim1=1, dim2=2).square().sub(damping[:, None]).clamp(min=1).log()
    return (
        trial.position.where(better[:, None], position),
        trial.values.where(better[:, None], here.values),
        (trial.log_density.where(better, here.log_density) - volume.sum(1) / 2).nan_to_num(-1e30),
        expected * (1 + damping),
        torch.where(ratio > 0.3, damping / 4, 4 * damping + 0.5),
    )
