"""The average of the candidates' Laplace approximations, each weighted by its evidence.

All modes are first sought on one quadratic likelihood. That holds while the intensity at the events
changes little, so a candidate whose mode changes it much gets an expansion of its own. Most do on a
hundred events, and few on many thousands.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sgphp.inference.laplace import modes
from torch_sgphp.inference.laplace.candidates import Candidates
from torch_sgphp.inference.laplace.modes import Mode, Quadratic
from torch_sgphp.inference.variational.state import choose, tree_map
from torch_sgphp.nn.gp.linalg import cholesky

_FAR = 0.06  # the root mean square of the relative change in those intensities
# No candidate is the truth's own prior, so the evidence is too sure of which is best. Raised to
# this power, it weights the covariance.
_TEMPERING = 0.4
# The evidence smooths away detail that the data cannot tell from noise, and that is a bias. So the
# rough candidate has this share of the covariance whatever its evidence, as in undersmoothing.
_UNDERSMOOTHING = 0.5
_CHUNK_VALUES = 1 << 22  # of the information matrices that are held at once
_CHUNK_BYTES = 600  # of the memory budget, for each of those values

Expand = Callable[[Tensor], Quadratic]


class Mixture(NamedTuple):
    """Over the V node values of each of B groups."""

    log_evidence: Tensor  # (B,)
    mean: Tensor  # (B, V)
    root: Tensor  # (B, V, P) of the covariance
    likeliest: Mode
    information: Tensor  # (B, V, V) on which that rests
    positions: Tensor  # (B, n, P) of each candidate's mode
    best: Tensor  # (B,) the likeliest candidate


def at_start(likelihood: Quadratic, candidates: Candidates) -> Mixture:
    """The first candidate alone, with the first stage's fit in place of its mode."""
    group = torch.arange(len(likelihood.centre), device=likelihood.centre.device)
    at = modes.evaluate(likelihood, candidates.priors(group, 0 * group), candidates.starts[:, 0])
    mode, evidence = modes.laplace(likelihood, at)
    root = modes.loadings(mode)
    return Mixture(
        evidence, mode.values, root, mode, likelihood.information, candidates.starts, 0 * group
    )


def average(
    likelihood: Quadratic,
    candidates: Candidates,
    starts: Tensor,
    events: Tensor,
    budget: float,
    expand: Expand | None,
) -> Mixture:
    """Climb to each mode from (B, n, P) `starts`, for groups with (B,) `events`.

    Args:
        expand: gives the likelihood around other (B, V) node values, if that is affordable.
    """
    room = int(min(_CHUNK_VALUES, budget / _CHUNK_BYTES)) // likelihood.information[0].numel()
    (groups, count), every = starts.shape[:2], torch.arange(len(starts), device=starts.device)
    found = [
        _survey(likelihood, candidates, some, starts) for some in every.split(room // count or 1)
    ]
    positions, centres, matters = _joined(found)
    change = centres - likelihood.centre[:, None]
    distance = (change @ likelihood.information * change).sum(-1)
    far = (distance > _FAR**2 * (events[:, None] + 1)) & matters & (expand is not None)

    def around(pair: Tensor) -> Quadratic:
        """For each group, the likelihood that its one of (B,) candidates is judged on."""
        if expand is None or not (own := far[every, pair]).any():
            return likelihood
        return choose(own, expand(centres[every, pair]), likelihood)

    parts = []
    for pairs in matters.any(0).nonzero()[:, 0].split(room // groups or 1):
        column, group = matters[:, pairs].T.nonzero().T
        pair = pairs[column]
        own, priors, position = (
            likelihood.of(group),
            candidates.priors(group, pair),
            positions[group, pair],
        )
        if far[:, pairs].any():
            own = _joined([around(each.expand(groups)) for each in pairs]).of(
                column * groups + group
            )
            again = modes.climb(own, priors, position, position.new_zeros(len(pair), 1))[0]
            position = again.where(far[group, pair, None], position)
        parts.append((group, pair, *modes.laplace(own, modes.evaluate(own, priors, position))))
    group, pair, mode, evidence = _joined(parts)
    mass = torch.full_like(distance, -torch.inf).index_put((group, pair), evidence)
    mass += candidates.log_weights
    best, row = mass.argmax(1), torch.zeros_like(far, dtype=torch.int64)
    row[group, pair] = torch.arange(len(pair), device=pair.device)
    likeliest = tree_map(lambda each: each[row[every, best]], mode)
    moments = _moments(mode, mass, group, pair, room or 1, candidates.rough)
    return Mixture(
        mass.logsumexp(1), *moments, likeliest, around(best).information, positions, best
    )


def _survey(
    likelihood: Quadratic, candidates: Candidates, groups: Tensor, starts: Tensor
) -> tuple[Tensor, ...]:
    """For some groups, (groups, n, ...) each mode's position and values, and whether it matters."""
    log_weights = candidates.log_weights.expand(len(groups), -1)
    local, pair = torch.ones_like(log_weights, dtype=torch.bool).nonzero().T
    own, priors = likelihood.of(groups).of(local), candidates.priors(groups[local], pair)
    found = modes.climb(own, priors, starts[groups].flatten(0, 1), log_weights, candidates.rough)
    return tuple(each.unflatten(0, log_weights.shape) for each in found)


def _moments(
    mode: Mode, mass: Tensor, group: Tensor, pair: Tensor, size: int, rough: int
) -> tuple[Tensor, Tensor]:
    """The mean and a root of the covariance, from the (B, n) log `mass` of the rows' candidates."""
    weight, tempered = ((power * mass).softmax(1)[group, pair, None] for power in (1, _TEMPERING))
    tempered = tempered.lerp((pair == rough)[:, None].to(mass.dtype), _UNDERSMOOTHING)
    mean = mass.new_zeros(len(mass), mode.values.shape[1]).index_add_(
        0, group, weight * mode.values
    )
    covariance = mean.new_zeros(*mean.shape, mean.shape[1])
    for rows in torch.arange(len(pair), device=pair.device).split(size):
        own = tree_map(lambda each, i=rows: each[i], mode)
        moves = torch.cat([modes.loadings(own), (own.values - mean[group[rows]])[..., None]], -1)
        covariance.index_add_(0, group[rows], tempered[rows, None] * moves @ moves.mT)
    covariance.diagonal(dim1=1, dim2=2).mul_(1 + 1e-8).add_(1e-200)  # It is nearly singular.
    return mean, cholesky(covariance)


def _joined(trees: Sequence[Any]) -> Any:
    return tree_map(lambda *each: torch.cat(each), *trees) if trees[1:] else trees[0]
