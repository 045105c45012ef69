"""Levenberg-Marquardt steps to the posterior modes of many candidates at once.

A row is one candidate of one submodel. Rows are taken in chunks that have about as many inducing
points, so that little of a product is padding.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sgphp.inference.laplace import modes
from torch_sgphp.inference.laplace.candidates import Candidates
from torch_sgphp.inference.laplace.modes import Quadratic, RatePrior
from torch_sgphp.inference.variational.state import cast
from torch_sgphp.nn.gp.linalg import cholesky

_MOST_STEPS = 60
_FIRST_DAMPING = 0.2


class Chunk(NamedTuple):
    rows: Tensor  # their indices among all
    columns: Tensor  # the entries of their positions that are not padding
    likelihood: Quadratic
    priors: tuple[RatePrior, ...]


class CandidateProblems:
    """The log posteriors to maximise: of `submodel`, under priors `pair` and likelihoods `source`.

    Args:
        likelihoods: their dtype is that of the chunks.
        submodel, pair, source: each is (rows,).
        size: the most rows of a chunk.
    """

    def __init__(
        self,
        candidates: Candidates,
        likelihoods: Quadratic,
        submodel: Tensor,
        pair: Tensor,
        source: Tensor,
        size: int,
    ) -> None:
        self.candidates, self.likelihoods, self.size = candidates, likelihoods, size
        self.submodel, self.pair, self.source = submodel, pair, source
        self._widths = candidates.widths(submodel, pair).cpu()
        baseline, trigger = self._widths.T
        self._order = (baseline * (trigger.max() + 1) + trigger).argsort(stable=True)

    def chunks(self, wanted: Tensor | None = None) -> Iterator[Chunk]:
        """Of all rows, or of those in a (rows,) mask on the CPU."""
        order = self._order if wanted is None else self._order[wanted[self._order]]
        for part in order.tensor_split(math.ceil(len(order) / self.size)):
            widths, index = self._widths[part].amax(0).tolist(), part.to(self.submodel.device)
            own = self.likelihoods.of(self.source[index])
            priors = self.candidates.priors(self.submodel[index], self.pair[index], widths)
            priors = cast(priors, own.centre.dtype)
            yield Chunk(index, self.candidates.columns(widths), own, priors)


class Iterates(NamedTuple):
    positions: Tensor  # (rows, P)
    values: Tensor  # (rows, V)
    evidence: Tensor  # (rows,) its logarithm, roughly; -inf before the first step
    promised: Tensor  # (rows,) the nats that the last step promised; inf before the first


def find_modes(
    problems: CandidateProblems, start: Tensor, wanted: Callable[[Iterates], Tensor]
) -> Iterates:
    """From (rows, P) `start`, step the rows in the mask that `wanted` gives, until it is empty."""
    centres = problems.likelihoods.centre
    position, values = start.to(centres, copy=True), centres.new_zeros(len(start), centres.shape[1])
    damping = centres.new_full((len(start),), _FIRST_DAMPING)
    evidence, promised = damping * -torch.inf, damping * torch.inf
    iterates = Iterates(position, values, evidence, promised)
    for _ in range(_MOST_STEPS):
        if not (going := wanted(iterates).cpu()).any():
            break
        for chunk in problems.chunks(going):
            index, at = chunk.rows, (chunk.rows[:, None], chunk.columns)
            found = step(chunk.likelihood, chunk.priors, position[at], damping[index])
            position[at], values[index], evidence[index], promised[index], damping[index] = found
    return cast(iterates, torch.float64)


def until(gain: Tensor) -> Callable[[Iterates], Tensor]:
    """For `find_modes`: each row goes on until a step promises less than its (rows,) `gain`."""
    return lambda iterates: iterates.promised > gain


def step(
    likelihood: Quadratic, priors: tuple[RatePrior, ...], position: Tensor, damping: Tensor
) -> tuple[Tensor, ...]:
    """The next position, its values and rough log evidence, the gain promised, the damping."""
    here = modes.evaluate(likelihood, priors, position)
    # Gauss-Newton omits the sigmoid's curvature, and so overshoots where a rate is pushed down.
    excess = likelihood.excess_exposure.maximum(here.slope / -2)
    stiffer = likelihood._replace(excess_exposure=excess)
    system = modes.precision(stiffer, here)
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
