"""Poisson processes: no event has any effect on another."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from torch_sgphp.analysis.scores import Convention
from torch_sgphp.baselines.base import Classical
from torch_sgphp.baselines.gaps import Gaps, InGaps
from torch_sgphp.data.durations import Duration

_BINS = 480
# The weights tried for first and second differences, from smooth to rough.
_PENALTIES = {1: np.logspace(6, 0, 13), 2: np.logspace(9, 1, 17)}


class Poisson(Classical):
    """lambda_k(t) = mu_k: the events of each type over the time observed."""

    def _estimate(self, train: Gaps, validation: Gaps) -> None:
        self._rates = train.type_counts(self.num_types) / train.duration

    def _score(self, gaps: Gaps) -> tuple[np.ndarray, np.ndarray]:
        return np.log(self._rates[gaps.types]), self._rates.sum() * gaps.exposed

    def _intensity(self, gaps: Gaps) -> InGaps:
        return lambda gap, elapsed: np.tile(self._rates, (len(gap), 1))

    def _baseline(self, t: np.ndarray) -> np.ndarray:
        return np.outer(self._rates, np.ones_like(t))


class Profile:
    """Rates over a window or a period, constant on narrow bins and smooth across them.

    The log rates f of each type maximise

        sum_b (count_b * f_b - exposure_b * exp(f_b)) - penalty * |D f|^2 / 2,

    where D takes first or second differences. The penalty that is best on the validation data
    is kept, or constant rates if none beats them. Outside the training windows the nearest bin
    holds, and validation data there is ignored: it cannot tell how smooth the rates are inside.

    Attributes:
        rates: (K, bins).
        low, span: the stretch of the clock that the bins cover.
    """

    def __init__(self, train: Gaps, validation: Gaps, num_types: int, period: float | None) -> None:
        self.period, self.num_types = period, num_types
        self.low = 0.0 if period else float((train.elapsed + train.begin).min())
        self.span = period or float((train.elapsed + train.end).max()) - self.low

        counts, exposure = self._tally(train)
        totals = train.type_counts(num_types)[:, None]
        counts += (totals - counts.sum(1, keepdims=True)) * exposure / exposure.sum()
        constant = np.log(totals / train.duration).repeat(_BINS, axis=1)
        candidates = {(1, np.inf): constant}
        for order, penalties in _PENALTIES.items():
            log_rates, roughness = constant, self._roughness(order)
            for penalty in penalties.tolist():
                log_rates = _smooth(log_rates, counts, exposure, penalty * roughness)
                candidates[order, penalty] = log_rates

        counts, exposure = self._tally(validation)
        fit = {key: (counts * f - exposure * np.exp(f)).sum() for key, f in candidates.items()}
        if exposure.sum() < self.span / _BINS:  # say, one event on the edge of the window
            fit[1, np.inf] = np.inf
        self.order, self.penalty = max(fit, key=fit.__getitem__)
        self.rates = np.exp(candidates[self.order, self.penalty])

    def offset(self, gaps: Gaps) -> np.ndarray:
        """(S,) what the clock reads at the start of each window."""
        return gaps.phase % self.period if self.period else gaps.elapsed

    def position(self, clock: np.ndarray) -> np.ndarray:
        """How far through the window or period the clock is, from 0 to 1."""
        fraction = (clock - self.low) / self.span
        return fraction % 1.0 if self.period else fraction.clip(0.0, 1.0)

    def bin(self, clock: np.ndarray) -> np.ndarray:
        return np.minimum((self.position(clock) * _BINS).astype(np.int64), _BINS - 1)

    def at_events(self, gaps: Gaps) -> np.ndarray:
        """(K, N) the rates at each event."""
        return self.rates[:, self.bin(self.offset(gaps)[gaps.owner] + gaps.times)]

    def over(
        self, gaps: Gaps, gap: np.ndarray | slice, low: np.ndarray, high: np.ndarray
    ) -> np.ndarray:
        """(n,) the integral of the total rate from `low` to `high`, which are times in n gaps."""
        total, width = self.rates.sum(0), self.span / _BINS
        area = np.concatenate([[0.0], total.cumsum() * width])
        clock = self.offset(gaps)[gaps.sequence[gap]] + np.stack([low, high])
        periods = np.floor((clock - self.low) / self.span) if self.period else 0.0
        index = self.bin(clock)
        into_bin = clock - self.low - periods * self.span - index * width
        left, right = periods * area[-1] + area[index] + into_bin * total[index]
        return np.maximum(right - left, 0.0)

    def _tally(self, gaps: Gaps) -> tuple[np.ndarray, np.ndarray]:
        """(K, bins) the events, and (bins,) the time observed, in each bin."""
        offset = self.offset(gaps)
        counts = np.zeros((self.num_types, _BINS))
        clock = offset[gaps.owner] + gaps.times
        inside = bool(self.period) | ((clock >= self.low) & (clock - self.low <= self.span))
        np.add.at(counts, (gaps.types, self.bin(clock)), gaps.counted & inside)
        edges = np.linspace(0.0, self.span, _BINS + 1)
        ends = offset + np.stack([gaps.begin, gaps.end]) - self.low
        periods = np.zeros_like(ends)
        if self.period:
            periods, ends = np.divmod(ends, self.period)
        begin, end = ends[..., None].clip(edges[:-1], edges[1:])
        return counts, (end - begin).sum(0) + (periods[1] - periods[0]).sum() * self.span / _BINS

    def _roughness(self, order: int) -> sparse.csc_array:
        """D^T D, where D wraps round if the rates are periodic."""
        identity = np.eye(_BINS)
        rows = np.concatenate([identity, identity[:order]]) if self.period else identity
        difference = sparse.csc_array(np.diff(rows, order, axis=0))
        return difference.T @ difference


def _smooth(
    log_rates: np.ndarray, counts: np.ndarray, exposure: np.ndarray, roughness: sparse.csc_array
) -> np.ndarray:
    """Newton's method for the penalised log rates of each type, with steps of at most 1."""
    log_rates, curvature = log_rates.copy(), roughness.tocsc(copy=True)
    diagonal = roughness.diagonal()
    for f, count in zip(log_rates, counts, strict=True):
        for _ in range(20):
            expected = exposure * np.exp(f)
            curvature.setdiag(diagonal + (expected + 1e-6))
            step = spsolve(curvature, count - expected - roughness @ f)
            size = np.abs(step).max()
            f += step / max(size, 1.0)
            if size < 1e-2:
                break
    return log_rates


class TimeVaryingPoisson(Classical):
    """lambda_k(t) = mu_k(t - origin), with the smoothness of mu chosen on validation data.

    Args:
        period: read mu at `(t + phase) % period` instead.
    """

    def __init__(
        self, *, period: Duration | None = None, convention: Convention = "window"
    ) -> None:
        super().__init__(convention=convention)
        self.period = self._length("period", period)

    def _estimate(self, train: Gaps, validation: Gaps) -> None:
        self._profile = Profile(train, validation, self.num_types, self.period)
        self.settings = {"order": self._profile.order, "penalty": self._profile.penalty}

    def _score(self, gaps: Gaps) -> tuple[np.ndarray, np.ndarray]:
        rates = self._profile.at_events(gaps)[gaps.types, np.arange(len(gaps.types))]
        low = gaps.begin[gaps.sequence].clip(gaps.left, gaps.right)
        return np.log(rates), self._profile.over(gaps, slice(None), low, gaps.right)

    def _intensity(self, gaps: Gaps) -> InGaps:
        clock = self._profile.offset(gaps)[gaps.sequence] + gaps.left
        return lambda gap, elapsed: self._baseline(clock[gap] + elapsed).T

    def _baseline(self, t: np.ndarray) -> np.ndarray:
        return self._profile.rates[:, self._profile.bin(t)]
