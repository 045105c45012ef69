"""The variables of the Laplace stage, and the log-likelihood's expansion around them.

A submodel has V node values, of its baseline and then its triggers, and W coefficients, in which
all its other terms are log-linear. N = V + W. Every tensor leads with B, the number of submodels.
"""

from typing import NamedTuple, Protocol

from torch import Tensor
from torch.nn.functional import avg_pool1d

_NEIGHBOURS = 0.1  # of an axis, on each side of a node: one node alone is often empty by chance


class Deviations(NamedTuple):
    """Under partial pooling, a normal posterior for the D deviations of each of S sequences."""

    mean: Tensor  # (B, S, D)
    root: Tensor  # (B, S, D, D) of its covariance, upper triangular
    parameters: Tensor  # (B, 6) of their prior: see `deviations.py`


class Point(NamedTuple):
    values: Tensor  # (B, V)
    coefficients: Tensor  # (B, W)
    deviations: Deviations | tuple[()] = ()


class Expansion(NamedTuple):
    """value + gradient . step - step^T information step / 2, around a `Point`.

    Levels, spells and deviations, which a sequence owns, are integrated out.
    """

    value: Tensor  # (B,)
    gradient: Tensor  # (B, N)
    information: Tensor  # (B, N, N)
    scores: Tensor  # (B, V) the gradient of the summed log intensities alone
    exposure: Tensor  # (B, V) that of the intensity's integral
    # (B, 2 + W) with feedback: the triggered part's integral without it and with it, and the
    # gradient of the latter in the coefficients.
    offspring: Tensor
    deviations: Deviations | tuple[()] = ()  # their posterior, given the point's other variables
    response: Tensor | tuple[()] = ()  # (B, S, D, N) the derivative of its mean by those


class Likelihood(Protocol):
    def expand(self, point: Point, *, information: bool = True) -> Expansion:
        """One pass over the data. Without `information`, quadrature gives only the value."""


def excess_exposure(scores: Tensor, exposure: Tensor) -> Tensor:
    """(B, C, G) the exposure of nodes around which a curve predicts over twice the events seen.

    The events carry no information there, and yet the empty time rules out a higher rate. In the
    logarithm of a node value v, the curvature that it adds is v times this.
    """
    reach = int(scores.shape[-1] * _NEIGHBOURS)
    seen, expected = (avg_pool1d(x, 2 * reach + 1, 1, reach) for x in (scores, exposure))
    return exposure * (1 - 2 * seen / expected.clamp(min=1e-300)).clamp(min=0)
