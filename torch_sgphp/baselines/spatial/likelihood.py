"""The likelihood of times and places under ETAS, and its maximum."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.special import expit
from torch import Tensor
from torch.nn.functional import logsigmoid

from torch_sgphp.baselines.gaps import Gaps
from torch_sgphp.baselines.spatial.pairs import Kernel, ParentPairs, Sample

_LOG_WIDTHS = (math.log(1e-14), math.log(1e4))  # the range of D, in square radii of the region
_LOG_RHOS = (math.log(0.05), math.log(10.0))
_DRAWS = 32  # parents of each event
_PILOT = 2000  # events in the first, rough fit
_FEWEST_TRIGGERED = 100  # among those, for that fit to be a good start
_TOLERANCE = 0.01  # nats a triggered event, gained in one round
_MOST_ROUNDS = 12


class Parameters(NamedTuple):
    """The parts of x, for C marks. alpha and gamma have shape (C,), and the rest are scalars."""

    logit_share: Tensor  # of the events that are triggered
    log_c: Tensor
    log_p: Tensor
    alpha: Tensor
    log_d: Tensor
    log_rho: Tensor
    gamma: Tensor

    @classmethod
    def of(cls, x: Tensor) -> "Parameters":
        """From (5 + 2 C,) values, in the order of the fields."""
        time, space = x.tensor_split([(len(x) + 1) // 2])
        return cls(time[0], time[1], time[2], time[3:], space[0], space[1], space[2:])

    def kernel(self, marks: Tensor, log_peak: Tensor | float) -> Kernel:
        """The kernel for (N, C) marks m. With D = d exp(gamma . m), each event adds

        exp(log_peak + alpha . m) * (1 + lag / c)^-p * rho / pi * D^rho * (r^2 + D)^-(1 + rho).
        """
        log_width, rho = (self.log_d + marks @ self.gamma).clamp(*_LOG_WIDTHS), self.log_rho.exp()
        log_scale = log_peak + marks @ self.alpha + (rho / math.pi).log() + rho * log_width
        return Kernel(log_scale, log_width.exp(), self.log_c.exp(), self.log_p.exp(), rho)


class JointLikelihood:
    """The profile likelihood of x as in `Parameters`, where s is the share that is triggered.

    As for times alone, s fixes mu and K. That leaves the sum over the scored events of

        log((1 - s) * b(place_i) / duration + s * excitation(t_i, place_i) / its integral).

    Where places repeat, this has no maximum, as it grows without end when d shrinks. So two events
    at one place count as two random points of a square as wide as the distance to the next place.

    Args:
        marks: (N, C) standardised.
        places: (N, 2) in radii of the region.
        log_background: (N,) log b at those.
    """

    def __init__(
        self, gaps: Gaps, marks: np.ndarray, places: np.ndarray, log_background: np.ndarray
    ) -> None:
        distinct = np.unique(places, axis=0)
        spacing = KDTree(distinct).query(places, k=2)[0][:, 1]
        self._pairs = ParentPairs(gaps, places, least_square=spacing**2 / 3)
        self._log_spacing = float(np.log(np.median(spacing)))
        self._scored, self._marks = np.flatnonzero(gaps.counted), marks
        self._log_background = log_background - np.log(gaps.duration)
        least, greatest = gaps.lags()
        self._exposed = greatest > least
        self._lags = np.stack([least, greatest])[:, self._exposed]

    @torch.inference_mode(False)
    def maximise(self, start: np.ndarray, bounds: Sequence[tuple[float, float]]) -> np.ndarray:
        """(5 + 2 C,) x, given a start and bounds for its first 3 + C values, those of time."""
        limits = [*bounds, _LOG_WIDTHS, _LOG_RHOS, *bounds[3:]]
        x = np.concatenate([start, [2 * self._log_spacing, math.log(0.5)], 0 * start[3:]])
        x = x.clip(*np.transpose(limits))
        if (stride := len(self._scored) // _PILOT) > 1:
            rough = self._maximise_sampled(x, self._scored[::stride], limits)
            x = rough if expit(rough[0]) * _PILOT >= _FEWEST_TRIGGERED else x
        return self._maximise_sampled(x, self._scored, limits)

    def _maximise_sampled(
        self, x: np.ndarray, children: np.ndarray, bounds: Sequence[tuple[float, float]]
    ) -> np.ndarray:
        """Monte Carlo maximum likelihood: sample parents at x, maximise, and repeat."""
        options = {"ftol": 1e-9, "gtol": 1e-6, "maxiter": 100}
        for _ in range(_MOST_ROUNDS):
            kernel = Parameters.of(torch.from_numpy(x)).kernel(torch.from_numpy(self._marks), 0.0)
            given = children, self._pairs.sample(kernel, children, _DRAWS)
            before = self._loss(x, *given)[0]
            best = minimize(self._loss, x, given, jac=True, bounds=bounds, options=options)
            x = best.x
            if before - best.fun < _TOLERANCE * max(expit(x[0]), 1 / len(children)):
                break
        return x

    def _log_mass(self, at: Parameters) -> Tensor:
        """The log of the excitation's integral over the scored time, if log_peak were 0."""
        low, high = (torch.from_numpy(self._lags) / at.log_c.exp()).log1p()
        power = 1 - at.log_p.exp()
        power = power + 1e-7 * (power.abs() < 1e-8)  # The limit at p = 1 is a logarithm.
        log_areas = power * low + ((power * (high - low)).expm1() / power).clamp(min=1e-200).log()
        log_sizes = torch.from_numpy(self._marks[self._exposed]) @ at.alpha
        return at.log_c + (log_sizes + log_areas).logsumexp(0).clamp(min=-400.0)

    def _loss(self, x: np.ndarray, children: np.ndarray, pairs: Sample) -> tuple[float, np.ndarray]:
        """Minus the mean of the terms of `children`, over sampled parents, and its gradient."""
        with torch.enable_grad():
            at = Parameters.of(leaf := torch.from_numpy(x.copy()).requires_grad_())
            log_peak = logsigmoid(at.logit_share) - self._log_mass(at)
            kernel = at.kernel(torch.from_numpy(self._marks), log_peak)
            log_rates = kernel.log_rate(pairs.parent, pairs.lag, pairs.square) + pairs.log_weight
            log_background = torch.from_numpy(self._log_background[children])
            ratios = (log_rates - log_background[pairs.row]).clamp(max=600.0).exp()
            background = (-at.logit_share).sigmoid().expand(len(children))
            loss = -background.index_add(0, pairs.row, ratios).log().mean()
            loss.backward()
        assert leaf.grad is not None
        return loss.item(), leaf.grad.numpy()
