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

    total = _Sums(likelihood, candidates)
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
        mode, evidence = modes.laplace(own, modes.evaluate(own, priors, position))
        total.add(group, pair, evidence, mode, own.information.expand(len(pair), -1, -1))
    return total.mixture(positions)


class _Sums:
    """Running sums over the candidates, so that their modes need not be held together."""

    def __init__(self, likelihood: Quadratic, candidates: Candidates) -> None:
        (groups, size), count = likelihood.centre.shape, len(candidates.log_weights)
        self.candidates, like = candidates, likelihood.centre
        self.mass = like.new_full((groups, count), -torch.inf)  # log(prior weight * evidence)
        self.top = like.new_full((groups,), torch.finfo(like.dtype).min)  # the largest so far
        self.values = like.new_zeros(groups, count, size)
        self.tempered = like.new_zeros(groups, size, size)  # covariances, weighted against `top`
        self.rough = like.new_zeros(groups, size, size)
        self.likeliest: tuple[Mode, Tensor] | None = None  # with its information

    def add(
        self, group: Tensor, pair: Tensor, evidence: Tensor, mode: Mode, information: Tensor
    ) -> None:
        """Rows that are each of one of the groups and one of the candidates."""
        mass = evidence + self.candidates.log_weights[pair]
        self.mass[group, pair], self.values[group, pair] = mass, mode.values
        before, (self.top, best) = self.top, self.mass.clamp(min=self.top[:, None]).max(1)
        root = modes.loadings(mode)
        covariance, weight = root @ root.mT, (_TEMPERING * (mass - self.top[group])).exp()
        self.tempered *= (_TEMPERING * (before - self.top)).exp()[:, None, None]
        self.tempered.index_add_(0, group, weight[:, None, None] * covariance)
        self.rough.index_add_(0, group, (pair == self.candidates.rough)[:, None, None] * covariance)
        row = torch.zeros_like(self.mass, dtype=torch.int64)
        row[group, pair] = torch.arange(len(pair), device=pair.device)
        found = tree_map(lambda each: each[row.gather(1, best[:, None])[:, 0]], (mode, information))
        self.likeliest = choose(self.top > before, found, self.likeliest or found)

    def mixture(self, positions: Tensor) -> Mixture:
        assert self.likeliest is not None
        mean = (self.mass.softmax(1)[..., None] * self.values).sum(1)
        moves, weight = self.values - mean[:, None], (_TEMPERING * (self.mass.T - self.top)).exp().T
        tempered = self.tempered + (weight[..., None] * moves).mT @ moves
        apart = moves[:, self.candidates.rough, :, None]
        rough = self.rough + apart @ apart.mT
        covariance = (tempered / weight.sum(1)[:, None, None]).lerp(rough, _UNDERSMOOTHING)
        covariance.diagonal(dim1=1, dim2=2).mul_(1 + 1e-8).add_(1e-200)  # It is nearly singular.
        moments, best = (mean, cholesky(covariance)), self.mass.argmax(1)
        return Mixture(self.mass.logsumexp(1), *moments, *self.likeliest, positions, best)


def _survey(
    likelihood: Quadratic, candidates: Candidates, groups: Tensor, starts: Tensor
) -> tuple[Tensor, ...]:
    """For some groups, (groups, n, ...) each mode's position and values, and whether it matters."""
    log_weights = candidates.log_weights.expand(len(groups), -1)
    local, pair = torch.ones_like(log_weights, dtype=torch.bool).nonzero().T
    own, priors = likelihood.of(groups).of(local), candidates.priors(groups[local], pair)
    found = modes.climb(own, priors, starts[groups].flatten(0, 1), log_weights, candidates.rough)
    return tuple(each.unflatten(0, log_weights.shape) for each in found)


def _joined(trees: Sequence[Any]) -> Any:
    return tree_map(lambda *each: torch.cat(each), *trees) if trees[1:] else trees[0]
