"""The priors of the baseline and the triggers over which the last stage averages.

The ELBO charges a curve for the augmentation's information, which far exceeds the data's, and so
chooses curves that are too smooth. Nor do few events single out one lengthscale. So beside the
first stage's hyperparameters stand rougher ones, and a fixed grid.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.inference.laplace.modes import RatePrior
from torch_sgphp.inference.variational.state import CurveState, take
from torch_sgphp.nn.curves.rate import SigmoidGPRate
from torch_sgphp.nn.gp.factors import GammaPrior
from torch_sgphp.nn.gp.linalg import matvec, root_solve


class Setting(NamedTuple):
    amplitude: float
    lengthscale: float  # as a share of the axis
    weight: float  # a priori
    fall: float = 0.0  # of f's prior mean, from one end of the axis to the other


# Multiples of the first stage's hyperparameters. Those have seen the data, and so weigh little.
FITTED = (Setting(1.0, 1.0, 0.03), Setting(1.0, 0.4, 0.03))
# A baseline with many turns needs some evidence: it could imitate any clustering.
_BASELINE = (
    Setting(0.1, 0.4, 2.0),
    Setting(1.5, 0.5, 1.0),
    Setting(1.3, 0.25, 2.0),
    Setting(1.5, 0.16, 0.2),
    Setting(1.5, 0.08, 0.02),
)
# A trigger is zero past its support, so it more likely falls than not.
_TRIGGER = (Setting(1.2, 0.15, 2.0, 3.0), Setting(1.5, 0.08, 1.0, 4.0), Setting(3.0, 0.2, 1.0))
GRIDS = (_BASELINE, _TRIGGER)
_POINTS_A_LENGTHSCALE, _POINTS_A_NODE = 1.3, 0.65
# With so many inducing points and events, the first stage sees detail that the grid cannot show.
_TOO_FINE, _SURE = 25, 10_000
_VISIBLE = 3.0  # standard deviations of the number of events


class _Choices(NamedTuple):
    """n priors for one rate. The first is the first stage's."""

    features: Tensor  # (B, n, C, M, G)
    widths: Tensor  # (B, n) how many of those M are not padding
    means: Tensor  # (n, G) of f
    log_weights: Tensor  # (n,)
    starts: Tensor  # (B, n, C, M + 1) near the first stage's fit, as in `modes.py`
    bound: GammaPrior  # (B, C)
    usage: Tensor  # (B, C, G)


class Candidates:
    """Every pair of a prior for the baseline and a prior for the triggers.

    Args:
        curves, states, bounds: the baseline's and the triggers'.
        scales: (B, 1, 1) by which each has been multiplied since the first stage.
        fitted, grids: the settings to try.

    Attributes:
        shape: how many priors each rate has. The n pairs are those of such a table, row by row.
        log_weights: (n,) the prior probability of each pair.
        num_fitted: (n,) how many of its two priors are among `fitted`.
        starts: (B, n, P) where to seek its mode from.
        rough: the pair in which each rate has the last of `fitted`.
    """

    def __init__(
        self,
        curves: Sequence[SigmoidGPRate],
        states: Sequence[CurveState],
        bounds: Sequence[GammaPrior],
        scales: Sequence[Tensor],
        fitted: Sequence[Setting] = FITTED[:1],
        grids: Sequence[Sequence[Setting]] = ((), ()),
    ) -> None:
        each = zip(curves[:2], states[:2], bounds, scales[:2], grids, strict=True)
        events = torch.add(*(state.counts.sum((1, 2)) for state in states[:2]))
        self._choices = [_choices(*own, fitted, events) for own in each]
        like = self._choices[0].means
        self.shape = tuple(len(own.means) for own in self._choices)
        counts = (torch.arange(count, device=like.device) for count in self.shape)
        self._pairs = torch.cartesian_prod(*counts).T
        pairs = list(zip(self._choices, self._pairs, strict=True))
        self.log_weights = torch.add(*(own.log_weights[index] for own, index in pairs))
        baseline, trigger = (min(len(fitted), count) - 1 for count in self.shape)
        self.rough = baseline * self.shape[1] + trigger
        self.num_fitted = (self._pairs < len(fitted)).sum(0)
        self.starts = torch.cat([own.starts[:, index].flatten(2) for own, index in pairs], -1)

    def widths(self, submodel: Tensor, pair: Tensor) -> Tensor:
        """(rows, 2) each rate's number of inducing points, for (rows,) submodels and pairs."""
        each = zip(self._choices, self._pairs[:, pair], strict=True)
        return torch.stack([own.widths[submodel, index] for own, index in each], 1)

    def priors(
        self, submodel: Tensor, pair: Tensor, widths: Sequence[int | None] = (None, None)
    ) -> tuple[RatePrior, ...]:
        """Likewise their priors, with no more than `widths` inducing points."""
        found = []
        for own, index, width in zip(self._choices, self._pairs[:, pair], widths, strict=True):
            features = own.features.flatten(0, 1)[:, :, :width]
            features = features.index_select(0, index.add(submodel, alpha=len(own.means)))
            rest = take((own.bound, own.usage), submodel)
            found.append(RatePrior(features.mT, own.means[index, None], *rest))
        return tuple(found)

    def columns(self, widths: Sequence[int]) -> Tensor:
        """The entries of a position that priors of these `widths` have."""
        used = []
        for own, width in zip(self._choices, widths, strict=True):
            count, most = own.features.shape[2:4]
            used += ([True] * width + [False] * (most - width) + [True]) * count
        columns = [column for column, is_used in enumerate(used) if is_used]
        return torch.tensor(columns, device=self.starts.device)


def _choices(
    curve: SigmoidGPRate,
    state: CurveState,
    bound: GammaPrior,
    scale: Tensor,
    grid: Sequence[Setting],
    fitted: Sequence[Setting],
    events: Tensor,
) -> _Choices:
    """What was fixed by hand stays so."""
    fixed, own = curve.prior, state.factors.basis
    if fixed.variance and fixed.lengthscale:
        fitted, grid = fitted[:1], ()
    if own.num_inducing.min() > _TOO_FINE and events.min() > _SURE and not fixed.num_inducing:
        grid = ()
    settings = own.features.new_tensor([*fitted, *grid])
    relative = (torch.arange(len(settings), device=settings.device) < len(fitted))[:, None]

    def hyperparameter(column: int, learned: Tensor, *, free: bool) -> Tensor:
        """(B, n, C) its logarithm."""
        logs = settings[:, column, None].log()
        return logs + learned[:, None] * relative if free else learned[:, None] + 0 * logs

    amplitude = hyperparameter(0, own.log_amplitude, free=not fixed.variance)
    length = hyperparameter(1, own.log_lengthscale, free=not fixed.lengthscale)
    count = (_POINTS_A_LENGTHSCALE * (-length).exp()).round().add(3)
    count = count.clamp(max=math.ceil(_POINTS_A_NODE * curve.axis.nodes))
    count = torch.full_like(count, fixed.num_inducing) if fixed.num_inducing else count
    count = count.maximum(own.num_inducing[:, None] * relative)
    count[:, 0] = own.num_inducing
    basis = curve.gp.basis(amplitude, length, count, int(count.max()))
    z = torch.linspace(0, 1, curve.axis.nodes, dtype=count.dtype, device=count.device)
    means = -settings[:, 3, None] * z

    # Each starts from a regression on the first stage's f, weighted as by its events.
    f = state.moments.mean[:, None]
    precision = state.counts[:, None] * (-f).sigmoid().square() + 1 / curve.axis.nodes
    shift = matvec(basis.features.mT, precision * (f - means[:, None]))
    u = root_solve(curve.gp.root(basis, precision), shift)
    u[:, 0] = pad(state.factors.mean, (0, u.shape[-1] - state.factors.mean.shape[-1]))
    usage = state.exposure + 1e-6 * (1 + state.exposure.amax(-1, keepdim=True))
    usage = usage / usage.sum(-1, keepdim=True)
    level = (curve.gp.posterior_mean(state.moments) * scale * usage).sum(-1, keepdim=True).log()
    # A rate that the first stage has dropped is a local mode, which the grid must start beyond.
    exposure = state.exposure.sum((1, 2))  # It is 0 where no link is allowed.
    visible = _VISIBLE * (events + 1).sqrt() / (1 + exposure) * (exposure > 0)
    level = level[:, None].maximum((visible[:, None, None, None] * ~relative[..., None]).log())
    starts = torch.cat([u, level], -1)
    features, widths = basis.features.mT.contiguous(), count.amax(-1).long()
    log_weights = settings[:, 2].log().log_softmax(0)
    return _Choices(features, widths, means, log_weights, starts, bound, usage)
