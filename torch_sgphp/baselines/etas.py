"""The epidemic-type aftershock sequence model (Ogata, 1988), by maximum likelihood."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import expit, gammaln

from torch_sgphp.analysis.scores import Convention
from torch_sgphp.baselines.base import Classical
from torch_sgphp.baselines.gaps import Gaps, InGaps
from torch_sgphp.baselines.inputs import Coding, check_names, read_mark
from torch_sgphp.baselines.spatial.likelihood import JointLikelihood, Parameters
from torch_sgphp.baselines.spatial.pairs import ParentPairs
from torch_sgphp.baselines.spatial.region import Region
from torch_sgphp.data.projection import reprojected

_STEP = 0.4  # between the log decays of the exponentials
_POWERS = (0.1, 10.0)  # the range of p
_LEAST_C = 1e-6  # in mean gaps between events
_MOST_ALPHA = 10.0  # per standard deviation of a mark


class ETAS(Classical):
    """lambda(t) = mu + sum_{t_j < t} K * exp(alpha . (m_j - m0)) * (t - t_j + c)^-p.

    The power law is held as a sum of some 100 exponentials, so no pairs of events are listed and
    the whole history excites. `trigger` is that of an average training event.

    With `space`, mu is spread evenly over the convex hull of the training places, and each event's
    term over the whole plane, with a density at distance r of

        rho / pi * D^rho * (r^2 + D)^-(1 + rho),  where D = d * exp(gamma . (m_j - m0)).

    Args:
        marks: the names of the marks m. Each category of a text mark has an alpha of its own.
            With none, this is the plain Omori-Utsu law.
        space: fit times and places together. Scores then have a `log_place`, if the data has
            places. Its cost grows with the pairs of events.

    Attributes:
        settings: mu, K, c, p, and each mark's alpha and m0, its least value in training. With
            `space`, also the hull's area, d, rho and each mark's gamma.
    """

    takes_types = False

    def __init__(
        self, *, marks: Sequence[str] = (), space: bool = False, convention: Convention = "window"
    ) -> None:
        super().__init__(convention=convention)
        if not isinstance(space, bool):
            raise TypeError(f"space must be true or false, got {space!r}")
        self.marks, self.space = check_names("marks", marks), space

    def _estimate(self, train: Gaps, validation: Gaps) -> None:
        self._codings = {name: Coding(read_mark(train.data, name)) for name in self.marks}
        marks = self._columns(train)
        self._m0, spread = marks.min(0), marks.std(0)
        spread[np.ptp(marks, axis=0) == 0] = 1.0
        self._spread, likelihood = spread, _Likelihood(train, (marks - self._m0) / spread)

        flat = np.zeros(marks.shape[1])
        least_c, most_c = likelihood.log_c_range
        # mu stays at about half an event or more, so that no held-out event is impossible.
        bounds = [(-20.0, np.log(2 * train.count)), (least_c, most_c), tuple(np.log(_POWERS))]
        bounds += [(-_MOST_ALPHA, _MOST_ALPHA)] * len(flat)
        if self.space:
            x = self._maximise_with_places(train, likelihood.marks, bounds)
        else:
            starts = [np.array([0.0, c, 0.2, *flat]) for c in np.linspace(least_c, most_c, 8)[1:-1]]
            start = min(starts, key=lambda x: likelihood.loss(x)[0])
            options = {"ftol": 1e-11, "gtol": 1e-6, "maxiter": 200}
            x = minimize(likelihood.loss, start, jac=True, bounds=bounds, options=options).x

        share, (self._c, self._p), self._alpha = expit(x[0]), np.exp(x[1:3]), x[3:] / spread
        self._mu = (1 - share) * train.count / train.duration
        self._log_peak = np.log(share * train.count) - likelihood.log_mass(x)  # of K c^-p
        self._mean_peak = self._peaks(marks).mean()
        found = {"mu": self._mu, "K": np.exp(self._log_peak + self._p * np.log(self._c))}
        found |= {"c": self._c, "p": self._p}
        names = self._column_names()
        for name, alpha, m0 in zip(names, self._alpha, self._m0, strict=True):
            found |= {f"alpha_{name}": alpha} | ({f"m0_{name}": m0} if name in self.marks else {})
        if self.space:
            joint, region = self._joint, self._region
            found |= {"area": region.area, "d": joint.log_d.exp() * region.radius**2}
            found |= {"rho": joint.log_rho.exp()}
            found |= zip((f"gamma_{x}" for x in names), joint.gamma.numpy() / spread, strict=True)
        self.settings = {key: float(value) for key, value in found.items()}

    def _maximise_with_places(
        self, train: Gaps, marks: np.ndarray, bounds: Sequence[tuple[float, float]]
    ) -> np.ndarray:
        """(3 + C,) the parameters of time, as `_Likelihood` has them, at the joint maximum."""
        if train.data.places is None:
            raise ValueError(
                "train must have places for space=True, got none: name their columns with place"
            )
        places, self._projection = train.data.places.numpy(), train.data.projection
        self._region = region = Region(places)
        places = region.standardised(places)
        likelihood = JointLikelihood(train, marks, places, region.log_density(places))
        log_c = np.log(0.1 * train.duration / train.count)
        x = likelihood.maximise(np.array([0.0, log_c, 0.2, *np.zeros(marks.shape[1])]), bounds)
        self._joint = Parameters.of(torch.from_numpy(x))
        return x[: len(bounds)]

    def _column_names(self) -> list[str]:
        """The name of each mark that is a number, and name=label for each category."""
        return [
            column
            for name, coding in self._codings.items()
            for column in [f"{name}={label}" for label in coding.labels or ()] or [name]
        ]

    def _columns(self, gaps: Gaps) -> np.ndarray:
        """(N, C) the marks m, with categories one-hot."""
        columns = [c.plain(read_mark(gaps.data, name)) for name, c in self._codings.items()]
        return np.hstack([np.zeros((len(gaps.times), 0)), *columns])

    def _peaks(self, marks: np.ndarray) -> np.ndarray:
        """(N,) each event's trigger at a lag of zero."""
        return np.exp(self._log_peak + (marks - self._m0) @ self._alpha)

    def _productivity(self, count: int, random: np.random.Generator) -> np.ndarray:
        columns = [c.plain(c.draw(count, random)) for c in self._codings.values()]
        return self._peaks(np.hstack([np.zeros((count, 0)), *columns])) / self._mean_peak

    def _exponentials(self, gaps: Gaps) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(D,) the decays and weights of the power law, and (M, 1) the peak that opens each gap."""
        decays = _decays(self._c, gaps.end.max() + self._c)
        peaks = gaps.opened_by(self._peaks(self._columns(gaps))[:, None])
        return decays, _weights(decays * self._c, self._p), peaks

    def _intensity(self, gaps: Gaps) -> InGaps:
        decays, weights, peaks = self._exponentials(gaps)
        opening = gaps.decayed_at_start(decays, peaks)

        def rates(gap: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
            factor = np.exp(-np.outer(elapsed, decays).clip(max=200))  # Subnormals are slow.
            return self._mu + (opening[gap] * factor) @ weights[:, None]

        return rates

    def _score(self, gaps: Gaps) -> tuple[np.ndarray, np.ndarray]:
        decays, weights, peaks = self._exponentials(gaps)
        at_end, decrease = gaps.decayed_sums(decays, peaks)
        intensity = self._mu + (at_end @ weights)[gaps.source]
        return np.log(intensity), self._mu * gaps.exposed + decrease @ (weights / decays)

    def _score_places(self, gaps: Gaps, log_intensity: np.ndarray) -> np.ndarray | None:
        if not self.space or gaps.data.places is None:
            return None
        region, scored = self._region, np.flatnonzero(gaps.counted)
        places = reprojected(gaps.data.places, gaps.data.projection, self._projection).numpy()
        places = region.standardised(places)
        marks = torch.from_numpy((self._columns(gaps) - self._m0) / self._spread)
        triggered = ParentPairs(gaps, places).log_sums(
            self._joint.kernel(marks, self._log_peak), scored
        )
        joint = np.logaddexp(np.log(self._mu) + region.log_density(places[scored]), triggered)
        log_place = np.zeros(len(places))
        log_place[scored] = joint - 2 * np.log(region.radius) - log_intensity[scored]
        return log_place

    def _baseline(self, t: np.ndarray) -> np.ndarray:
        return np.full((1, len(t)), self._mu)

    def _trigger(self, lag: np.ndarray) -> np.ndarray:
        return (self._mean_peak * (1 + np.abs(lag) / self._c) ** -self._p * (lag >= 0))[None, None]


def _decays(least_c: float, longest: float) -> np.ndarray:
    """(D,) rising decays b, evenly spaced in log, that serve any lag + c between these two.

    They are counted down from the fastest, so that a longer window only adds slower ones.
    """
    return np.exp(np.arange(np.log(60 / least_c), np.log(1e-6 / longest), -_STEP)[::-1])


def _weights(z: np.ndarray, p: float) -> np.ndarray:
    """(D,) w such that (1 + lag / c)^-p = sum of w * exp(-b * lag), given z = b * c.

    It is the trapezoid rule for the integral of z^p exp(-z) exp(-b * lag) / Gamma(p) over log z.
    The slowest decay stands in for all slower ones, whose weights form a geometric series.
    """
    weights = _STEP * np.exp(p * np.log(z) - z - gammaln(p))
    weights[0] /= -np.expm1(-p * _STEP)
    return weights


class _Likelihood:
    """The profile likelihood of x = (logit s, log c, log p, alpha); s is the share triggered.

    At a maximum, as many events are expected as were scored. That fixes mu and K given s, and
    leaves the sum over the scored events of

        log((1 - s) / duration + s * excitation(t_i) / integral of the excitation).
    """

    def __init__(self, gaps: Gaps, marks: np.ndarray) -> None:
        self.gaps, self.marks, self.source = gaps, marks, gaps.source[gaps.counted]
        least_c, longest = _LEAST_C * gaps.duration / gaps.count, gaps.end.max()
        self.log_c_range = np.log(least_c), np.log(longest)
        self.decays = decays = _decays(least_c, 2 * longest)
        self.factor = np.exp(-np.outer(decays, gaps.width)).T
        least, greatest = gaps.lags()
        # (N, D) the integral of each exponential over the scored time after each event.
        self.areas = np.exp(-np.outer(least, decays)) / decays
        self.areas *= -np.expm1(-np.outer(greatest - least, decays))

    def _parts(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, float]:
        """(D,) the weights; (N,) the productivities over the largest; its log; the integral."""
        weights = _weights(self.decays * np.exp(x[1]), np.exp(x[2]))
        log_sizes = self.marks @ x[3:]
        sizes = np.exp(log_sizes - log_sizes.max())
        return weights, sizes, log_sizes.max(), max(sizes @ self.areas @ weights, 1e-200)

    def log_mass(self, x: np.ndarray) -> float:
        """The log of the integral of the excitation, if K c^-p were 1."""
        _, _, log_largest, mass = self._parts(x)
        return log_largest + np.log(mass)

    def loss(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log-likelihood per event, relative to a Poisson process's, and its gradient."""
        gaps, share, (c, p) = self.gaps, expit(x[0]), np.exp(x[1:3])
        weights, sizes, _, mass = self._parts(x)
        sums = gaps.accumulate(self.factor, self.factor * gaps.opened_by(sizes[:, None]))
        scale = share * gaps.duration / mass
        triggered = scale * (sums @ weights)[self.source]
        intensity = 1 - share + triggered
        children = (triggered / intensity).sum()

        by_sum = np.bincount(self.source, scale / intensity, len(gaps))
        by_log_weight = weights * (by_sum @ sums - children / mass * (sizes @ self.areas))
        by_c = by_log_weight @ (p - self.decays * c)
        by_p = by_log_weight @ np.log(self.decays * c)
        by_p -= by_log_weight[0] * _STEP / np.expm1(p * _STEP)
        later = gaps.accumulate(self.factor, by_sum[:, None], back=True)
        by_size = ((self.factor * later) @ weights)[gaps.before + 1]
        by_size -= children / mass * (self.areas @ weights)
        gradient = [children - share * gaps.count, by_c, p * by_p, *(by_size * sizes) @ self.marks]
        return -np.log(intensity).mean(), -np.array(gradient) / gaps.count
