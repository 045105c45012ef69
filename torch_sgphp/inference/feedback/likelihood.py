"""One pass over the rows: the log-likelihood, its slope and its curvature.

Each target type has P coefficients: u and the log bound of its baseline, the same for each of its
triggers, and the weights of the feedback's shapes. The logarithm of every curve is linear in them:
log sigmoid(f) is replaced by its tangent at the first fit, which spares the climb a curved ridge.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from torch_sgphp.inference.feedback.design import Design, Rows
from torch_sgphp.nn.curves.rate import SigmoidGPRate
from torch_sgphp.nn.feedback.instants import triggered
from torch_sgphp.nn.gp.blocks import diagonal_blocks, join, project, split
from torch_sgphp.nn.gp.linalg import gram, matvec


class Rates(NamedTuple):
    """The baseline's and the triggers'."""

    values: list[Tensor]  # (K, C, G)
    jacobians: list[Tensor]  # (K, C, G, M + 1)


class Reading(NamedTuple):
    value: float
    slope: Tensor  # (K, P)
    information: Tensor | None  # (K, P, P)


class _Intensity(NamedTuple):
    """(n, K) each."""

    log_factor: Tensor
    clock: Tensor
    triggered: Tensor  # with the clock's factor
    linear: Tensor  # that and the background


class Likelihood:
    """The likelihood of the training data, around the fitted baseline and triggers in `rates`.

    Attributes:
        start: (K, P) their coefficients, with no feedback.
        linear: how many of the P are theirs.
    """

    def __init__(self, design: Design, rates: list[SigmoidGPRate]) -> None:
        self.design, types = design, design.layout.types
        self.features, self._logs, own = [], [], []
        for rate, count in zip(rates, (1, types), strict=True):
            factors = rate.factors((types, count))
            f, bound = matvec(factors.basis.features, factors.mean), factors.shape / factors.rate
            slopes = (-f).sigmoid()[..., None] * factors.basis.features
            self.features.append(pad(slopes, (0, 1), value=1.0))
            self._logs.append(bound.log()[..., None] + logsigmoid(f))
            own.append(torch.cat([factors.mean, bound.log()[..., None]], -1))
        self.linear = join(own).shape[1]
        self.start = pad(join(own), (0, sum(design.widths)))

    def rates(self, coefficients: Tensor) -> Rates:
        parts = split((coefficients - self.start)[:, : self.linear], self.features)
        each = zip(self._logs, self.features, parts, strict=True)
        values = [(log + matvec(slopes, part)).clamp(min=-25).exp() for log, slopes, part in each]
        return Rates(values, [v[..., None] * x for v, x in zip(values, self.features, strict=True)])

    def read(self, coefficients: Tensor, *, sample: int = 0, damped: bool = True) -> Reading:
        """With `sample`, the information too, from about so many nodes for each type.

        Args:
            damped: add to it each node's surplus of events. A curve that bears a small share of the
                intensity has little information, and Newton's step would move it much too far.
        """
        rates, weights = self.rates(coefficients), coefficients[:, self.linear :].float()
        values = [each.flatten(1).float() for each in rates.values]
        value, slopes = coefficients.new_zeros(()), [0 * each for each in (*values, weights)]
        slopes = [each.double() for each in slopes]
        size = coefficients.shape[1] if sample else 0
        information = coefficients.new_zeros(len(coefficients), size, size)
        jacobians = [each.float() for each in rates.jacobians]
        for rows in self.design:
            parts = _split(rows, values, weights)
            expected = rows.weight * parts.linear * parts.log_factor.exp()
            logs = rows.events * (parts.log_factor + parts.linear.log())
            value += (logs - expected).sum(dtype=value.dtype)
            for total, slope in zip(slopes, _slopes(rows, parts, expected, values), strict=True):
                total += slope
            if sample:
                count = sample * len(expected) / len(self.design)
                _add_information(information, rows, parts, expected, jacobians, count)
        if sample and damped:
            blocks = diagonal_blocks(information, [x.shape[1::2] for x in self.features])
            for block, x, v, slope in zip(
                blocks, self.features, rates.values, slopes, strict=False
            ):
                block += gram(x, (v * slope.view_as(v)).abs())
        slope = project(rates.jacobians, torch.cat(slopes[:2], 1)[..., None])[..., 0]
        found = float(value.nan_to_num(-torch.inf, -torch.inf, -torch.inf))
        return Reading(found, torch.cat([slope, slopes[2]], 1), information if sample else None)

    def offspring(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """How the feedback scales the integral of the triggered part.

        Returns:
            (K,) the factor, and the (K, shapes) slope of its logarithm in their weights.
        """
        weights = coefficients[:, self.linear :].float()
        values = [each.flatten(1).float() for each in self.rates(coefficients).values]
        plain, scaled = coefficients.new_full((2, len(weights)), 1e-300)
        slope = torch.zeros_like(coefficients[:, self.linear :])
        for rows in self.design:
            parts = _split(rows, values, weights)
            mass = rows.weight * parts.triggered * parts.log_factor.exp()
            plain += (rows.weight * parts.triggered / parts.clock).sum(0)
            scaled += mass.sum(0)
            slope += mass.T @ torch.cat([rows.past, rows.clock], 1)
        return scaled / plain, slope / scaled[:, None]


def _split(rows: Rows, values: list[Tensor], weights: Tensor) -> _Intensity:
    (baseline, trigger), count = values, rows.past.shape[1]
    background = torch.lerp(baseline.T[rows.cell], baseline.T[rows.cell + 1], rows.fraction)
    clock = (weights[:, count:] @ rows.clock.T).T.exp()
    offspring = triggered(rows.lags, trigger) * clock
    log_factor = (weights[:, :count] @ rows.past.T).T.clamp(min=-25)
    return _Intensity(log_factor, clock, offspring, background * rows.covariates + offspring)


def _slopes(rows: Rows, parts: _Intensity, expected: Tensor, values: list[Tensor]) -> list[Tensor]:
    """(K, ...) in the baseline's node values, in the triggers', and in the shapes' weights."""
    surplus = rows.events - expected
    relative = surplus / parts.linear
    upper = (each := relative * rows.covariates) * rows.fraction
    baseline = each.new_zeros(values[0].T.shape).index_add_(0, rows.cell, each - upper)
    baseline.index_add_(0, rows.cell + 1, upper)
    each = (relative * parts.clock).T
    trigger = each @ rows.lags[0] if len(rows.lags) == 1 else (each[:, None] @ rows.lags)[:, 0]
    shapes = [surplus.T @ rows.past, (relative * parts.triggered).T @ rows.clock]
    return [baseline.T, trigger, torch.cat(shapes, 1)]


def _add_information(
    total: Tensor,
    rows: Rows,
    parts: _Intensity,
    expected: Tensor,
    jacobians: list[Tensor],
    count: float,
) -> None:
    """Fisher's, from the events and from about `count` nodes for each type.

    Events and expected events each estimate it. Their mean also keeps Newton's step short
    wherever the two differ much. A node is picked by its weight, and by how rare its features are.
    """
    mass, squares = (rows.events + expected) / 2, rows.past.square()
    leverage = expected * ((1 / (expected.T @ squares + 0.1)) @ squares.T + 1e-9).T
    merit = sum(each / each.sum(0).clamp(min=1e-30) for each in (leverage, expected.sqrt()))
    chance = (rows.events + merit * count / 2).clamp(max=1)
    picked = pad(chance.double().cumsum(0), (0, 0, 1, 0)).add(0.5).floor().diff(dim=0) > 0
    for k, own in enumerate(total):
        row, (baseline, trigger) = picked[:, k].nonzero()[:, 0], (j[k] for j in jacobians)
        cell, linear = rows.cell[row], parts.linear[row, k, None]
        background = torch.lerp(baseline[0, cell], baseline[0, cell + 1], rows.fraction[row])
        lags = rows.lags[k % len(rows.lags), row].unflatten(1, trigger.shape[:2]).transpose(0, 1)
        columns = [
            background * (rows.covariates[row, k % rows.covariates.shape[1], None] / linear),
            (lags @ trigger).transpose(0, 1).flatten(1) * (parts.clock[row, k, None] / linear),
            rows.past[row],
            rows.clock[row] * (parts.triggered[row, k, None] / linear),
        ]
        scores = torch.cat(columns, 1) * (mass[row, k] / chance[row, k]).sqrt()[:, None]
        scores.masked_fill_(scores.abs() < 1e-12, 0)  # Their products would be subnormal, and slow.
        own += scores.T @ scores
