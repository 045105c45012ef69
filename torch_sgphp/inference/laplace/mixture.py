"""The average of the candidates' Laplace approximations, each weighted by its evidence.

All modes are first sought on one quadratic likelihood. That holds while the intensity at the events
changes little. Most modes change it much on a hundred events, and few on many thousands. The
likeliest of those get a new expansion, and the rest are judged on that of the best.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sgphp.inference.laplace import modes
from torch_sgphp.inference.laplace.candidates import Candidates
from torch_sgphp.inference.laplace.climbing import CandidateProblems, Iterates, find_modes, until
from torch_sgphp.inference.laplace.modes import Mode, Quadratic
from torch_sgphp.inference.passes.reader import Passes
from torch_sgphp.inference.variational.state import cast, choose, take, tree_map
from torch_sgphp.nn.gp.linalg import cholesky
from torch_sgphp.nn.likelihood.layout import TRIGGER

_FAR = 0.06  # the root mean square of the relative change in those intensities
_EXPANSIONS = 4  # for each submodel
_CLOSE = 0.025  # nats that a step may still promise, for each source type
_HOPELESS = 8.0  # nats behind the submodel's best pair
_COMPETITIVE = 5.0  # likewise
_SINGLE_PRECISION_BELOW = 20_000  # events of a submodel: with more, rounding would rival the prior
# No candidate is the truth's own prior, so the evidence is too sure of which is best. Raised to
# this power, it weights the covariance.
_TEMPERING = 0.4
# The evidence smooths away detail that the data cannot tell from noise, and that is a bias. So the
# rough candidate has this share of the covariance whatever its evidence, as in undersmoothing.
_UNDERSMOOTHING = 0.5
_VALUE_BYTES = 300  # of the memory budget, for each value of the information matrices that are held
_CPU_VALUES = 1 << 22  # of those, on a CPU
_CACHED_VALUES = 1_200_000  # of those that a chunk copies, for each of its threads

Expand = Callable[[Tensor], Quadratic]


class Mixture(NamedTuple):
    """Over the V node values of each of B submodels."""

    log_evidence: Tensor  # (B,)
    mean: Tensor  # (B, V)
    root: Tensor  # (B, V, P) of the covariance
    likeliest: Mode
    information: Tensor  # (B, V, V) on which that rests
    positions: Tensor  # (B, n, P) of each candidate's mode
    best: Tensor  # (B,) the likeliest candidate


def at_start(likelihood: Quadratic, candidates: Candidates) -> Mixture:
    """The first candidate alone, with the first stage's fit in place of its mode."""
    submodel = torch.arange(len(likelihood.centre), device=likelihood.centre.device)
    at = modes.evaluate(
        likelihood, candidates.priors(submodel, 0 * submodel), candidates.starts[:, 0]
    )
    mode, evidence = modes.laplace(likelihood, at)
    root = modes.loadings(mode)
    return Mixture(
        evidence, mode.values, root, mode, likelihood.information, candidates.starts, 0 * submodel
    )


def average(
    likelihood: Quadratic,
    candidates: Candidates,
    starts: Tensor,
    passes: Passes,
    expand: Expand | None,
) -> Mixture:
    """Climb to each mode from (B, n, P) `starts`, for the submodels of `passes`.

    Args:
        expand: gives the likelihood around other (B, V) node values, if that is affordable.
    """
    dtype = passes.dtype if passes.events.max() < _SINGLE_PRECISION_BELOW else torch.float64

    def relative(other: Quadratic) -> Quadratic:
        """Without the height that all share, which single precision would round."""
        return cast(other._replace(height=other.height - likelihood.height), dtype)

    (held, size), common = _room(likelihood, passes.plan.budget), relative(likelihood)
    sources = (passes.layout.buffer_rows()[TRIGGER] >= 0).sum(1, keepdim=True).clamp(min=1)
    submodels, close = len(starts), _CLOSE * sources.to(starts)
    submodel, pair = torch.ones_like(starts[..., 0], dtype=torch.bool).nonzero().T
    found = find_modes(
        CandidateProblems(candidates, common, submodel, pair, submodel, size),
        starts.flatten(0, 1),
        functools.partial(_undecided, candidates, close),
    )
    positions, centres = (each.unflatten(0, starts.shape[:2]) for each in found[:2])
    behind = _behind(candidates, found)
    behind[:, candidates.rough] = 0  # It matters however unlikely it is.
    change, left = centres - likelihood.centre[:, None], behind < _HOPELESS
    distance = (change @ likelihood.information * change).sum(-1)
    far = (distance > _FAR**2 * (passes.events[:, None] + 1)) & left & (expand is not None)
    total = _Sums(candidates, common, positions)
    leaders, served = _leaders(candidates, behind, far)
    columns = torch.arange(leaders.shape[1], device=leaders.device)
    for part in columns.split(held // submodels or 1) if len(columns) else ():
        assert expand is not None
        own = centres.take_along_dim(leaders[:, part, None], 1)
        own = own.where(served[:, part].any(2, keepdim=True), likelihood.centre[:, None])
        expansions = _joined([relative(expand(each)) for each in own.unbind(1)])
        submodel, column, pair = served[:, part].nonzero().T
        rows = CandidateProblems(
            candidates, expansions, submodel, pair, column * submodels + submodel, size
        )
        least = (close * (behind / 2).exp())[submodel, pair]
        total.add(rows, find_modes(rows, positions[submodel, pair], until(least)).positions)
        left[submodel, pair] = False
    for judge, which in ((total.likeliest, far), (common, ~far)):
        submodel, pair = (left & which).nonzero().T
        if len(submodel):
            rows = CandidateProblems(candidates, judge, submodel, pair, submodel, size)
            total.add(rows, positions[submodel, pair])
    return total.mixture(positions, likelihood.height)


def _leaders(candidates: Candidates, behind: Tensor, far: Tensor) -> tuple[Tensor, Tensor]:
    """The (B, E) pairs to expand around, and (B, E, n) the `far` pairs that each one serves.

    The baseline's prior decides where a mode lies, so the pairs that have the same share one.
    """
    triggers = candidates.shape[1]
    lead, trigger = behind.where(far, torch.inf).unflatten(1, candidates.shape).min(2)
    count = min(_EXPANSIONS, int(lead.isfinite().sum(1).max()))
    baselines = lead.argsort(dim=1, stable=True)[:, :count]
    of_pairs = torch.arange(far.shape[1], device=far.device) // triggers
    served = (of_pairs == baselines[..., None]) & far[:, None]
    return baselines * triggers + trigger.gather(1, baselines), served


def _behind(candidates: Candidates, iterates: Iterates) -> Tensor:
    """(B, n) how far each pair is behind its submodel's best, in log(prior weight * evidence)."""
    mass = iterates.evidence.view(-1, len(candidates.log_weights)) + candidates.log_weights
    return (mass.amax(1, keepdim=True) - mass).nan_to_num(0.0, torch.inf)


def _undecided(candidates: Candidates, close: Tensor, iterates: Iterates) -> Tensor:
    """(B * n,) the pairs that need another step. The less one may weigh, the sooner it stops.

    One of the first stage's priors is paired with the grid only if they do well together.

    Args:
        close: (B, 1) the nats that a step of the best pair may still promise.
    """
    behind, promised = (
        _behind(candidates, iterates),
        iterates.promised.view(-1, len(candidates.log_weights)),
    )
    fitted = behind[:, candidates.num_fitted == 2].amin(1, keepdim=True)
    waits = (
        (candidates.num_fitted == 1)
        & ((fitted > _COMPETITIVE) | promised[:, :1].isinf())
        & promised.isinf()
    )
    behind[:, candidates.rough] = 0
    # Further steps gain a few times what the last one promised, at the most.
    at_best = (behind - 4 * promised).nan_to_num(0.0).clamp(min=0)
    going = (promised > close * at_best.exp()) & (at_best < _HOPELESS)
    return (going & ~waits).flatten()


def _room(likelihood: Quadratic, budget: float) -> tuple[int, int]:
    """How many information matrices may be held at once, and how many rows make a chunk."""
    values, each = budget / _VALUE_BYTES, likelihood.information[0].numel()
    if likelihood.centre.device.type != "cpu":
        return (max(1, int(values // each)),) * 2
    held = max(1, int(min(values, _CPU_VALUES) // each))
    cached = _CACHED_VALUES * torch.get_num_threads() // each + 1
    return held, held if len(likelihood.centre) == 1 else min(held, cached)


class _Sums:
    """Running sums over the candidates, so that their modes need not be held together."""

    def __init__(self, candidates: Candidates, likelihood: Quadratic, like: Tensor) -> None:
        (submodels, size), count = likelihood.centre.shape, len(candidates.log_weights)
        self.candidates, self.positions = candidates, torch.zeros_like(like)
        self.mass = like.new_full((submodels, count), -torch.inf)  # log(prior weight * evidence)
        self.top = like.new_full((submodels,), torch.finfo(like.dtype).min)  # the largest so far
        self.values = like.new_zeros(submodels, count, size)
        self.tempered = like.new_zeros(submodels, size, size)  # covariances, weighted against `top`
        self.rough = like.new_zeros(submodels, size, size)
        self.likeliest = (
            likelihood  # that on which each submodel's best candidate so far was judged
        )

    def add(self, rows: CandidateProblems, positions: Tensor) -> None:
        """The Laplace approximations of some rows, around their (rows, P) modes."""
        self.positions[rows.submodel, rows.pair], before = positions, self.top
        for index, columns, likelihood, priors in rows.chunks():
            at = modes.evaluate(
                likelihood, priors, positions[index[:, None], columns].to(likelihood.centre)
            )
            self._add(rows.submodel[index], rows.pair[index], *modes.laplace(likelihood, at))
        source = torch.zeros_like(self.mass, dtype=torch.int64)
        source[rows.submodel, rows.pair] = rows.source
        found = take(rows.likelihoods, source.gather(1, self.mass.argmax(1, keepdim=True))[:, 0])
        self.likeliest = choose(self.top > before, found, self.likeliest)

    def _add(self, submodel: Tensor, pair: Tensor, mode: Mode, evidence: Tensor) -> None:
        mass = evidence + self.candidates.log_weights[pair]
        self.mass[submodel, pair], self.values[submodel, pair] = mass, mode.values.double()
        before, self.top = self.top, self.mass.amax(1).maximum(self.top)
        risen = (self.top > before).nonzero()[:, 0]
        self.tempered[risen] *= (_TEMPERING * (before - self.top)[risen, None, None]).exp()
        root, weight = (
            modes.loadings(mode).double(),
            (_TEMPERING * (mass - self.top[submodel])).exp(),
        )
        self.tempered.index_add_(0, submodel, (weight[:, None, None] * root) @ root.mT)
        rough = (pair == self.candidates.rough).nonzero()[:, 0]
        self.rough.index_add_(0, submodel[rough], root[rough] @ root[rough].mT)

    def mixture(self, positions: Tensor, height: Tensor) -> Mixture:
        mean = (self.mass.softmax(1)[..., None] * self.values).sum(1)
        moves, weight = self.values - mean[:, None], (_TEMPERING * (self.mass.T - self.top)).exp().T
        tempered = self.tempered + (weight[..., None] * moves).mT @ moves
        apart = moves[:, self.candidates.rough, :, None]
        rough = self.rough + apart @ apart.mT
        covariance = (tempered / weight.sum(1)[:, None, None]).lerp(rough, _UNDERSMOOTHING)
        covariance.diagonal(dim1=1, dim2=2).mul_(1 + 1e-8).add_(1e-200)  # It is nearly singular.
        moments, best = (mean, cholesky(covariance)), self.mass.argmax(1)
        every = torch.arange(len(best), device=best.device)
        priors = self.candidates.priors(every, best)
        self.likeliest = cast(self.likeliest, torch.float64)
        at = modes.evaluate(self.likeliest, priors, self.positions[every, best])
        likeliest = modes.laplace(self.likeliest, at)[0], self.likeliest.information
        return Mixture(height + self.mass.logsumexp(1), *moments, *likeliest, positions, best)


def _joined(trees: Sequence[Any]) -> Any:
    return tree_map(lambda *each: torch.cat(each), *trees) if trees[1:] else trees[0]
