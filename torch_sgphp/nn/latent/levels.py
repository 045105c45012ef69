"""Busy and quiet sequences: a level nu ~ Gamma(k, k) multiplies each sequence's baseline.

With several types each type of each sequence has its own level. Such a pair is a "unit" below.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_sgphp.nn.gp.factors import GammaPrior, gamma_divergence

FIRST_CONCENTRATION = 30.0
_NEWTON_STEPS = 6


class Levels(NamedTuple):
    """q(nu) = Gamma(shape, rate) for each of U units."""

    shape: Tensor
    rate: Tensor

    @property
    def mean(self) -> Tensor:
        return self.shape / self.rate

    @property
    def geometric_mean(self) -> Tensor:
        return self.shape.digamma().exp() / self.rate

    def divergence(self, concentration: Tensor) -> Tensor:
        return gamma_divergence(self.shape, self.rate, GammaPrior(concentration, concentration))


class GammaLevels(nn.Module):
    """Holds k for each type of each model. The levels themselves are inferred for each data set."""

    concentration: Tensor

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__()
        first = torch.full(shape, FIRST_CONCENTRATION, dtype=torch.float64)
        self.register_buffer("concentration", first)

    @property
    def spread(self) -> Tensor:
        """The standard deviation of the level, 1 / sqrt(k)."""
        return self.concentration.rsqrt()


def solve_levels(
    background: Tensor, triggered: Tensor, unit: Tensor, expected: Tensor, concentration: Tensor
) -> Levels:
    """The optimal q(nu): shape = k + background events, rate = k + expected.

    The number of background events depends on the level, so Newton's method finds the shape.

    Args:
        background, triggered: (n,) the two parts of each event's intensity at nu = 1.
        unit: (n,) each event's unit.
        expected: (U,) the integral of the baseline over each unit's window.
        concentration: (U,) k.
    """

    def per_unit(values: Tensor) -> Tensor:
        return torch.zeros_like(expected).index_add_(0, unit, values.to(expected.dtype))

    levels = Levels(concentration + per_unit(background > 0), concentration + expected)
    for _ in range(_NEWTON_STEPS):
        scaled = background * levels.geometric_mean.to(background.dtype)[unit]
        share = (scaled / (scaled + triggered)).nan_to_num_(0.0)
        slope = per_unit(share * (1 - share)) * levels.shape.polygamma(1)
        step = (concentration + per_unit(share) - levels.shape) / (1 - slope).clamp(min=0.02)
        levels = levels._replace(shape=(levels.shape + step).maximum(concentration))
    return levels


def integrate_levels(
    background: Tensor, triggered: Tensor, unit: Tensor, expected: Tensor, concentration: Tensor
) -> tuple[Tensor, Tensor]:
    """Integrate the level out, by the trapezoid rule around the mode. See `solve_levels`.

    Returns:
        (U,) log E[exp(-nu expected) prod_i (nu background_i + triggered_i)] under the prior, and
        (n,) each event's posterior probability of being background.
    """
    with torch.no_grad():  # The integral does not depend on where its nodes lie.
        levels = solve_levels(background, triggered, unit, expected, concentration)
        share = 1 / (1 + triggered / (background * levels.mean[unit]))
        width = concentration.index_add(0, unit, share**2).rsqrt()
    rate = concentration + expected
    # In x, with log nu = log mode + width sinh(x), the tails fall doubly exponentially.
    grid = torch.linspace(-6, 4, 101, dtype=expected.dtype, device=expected.device)
    normaliser = concentration * concentration.log() - concentration.lgamma()
    total, probability = torch.full_like(expected, -torch.inf), torch.zeros_like(background)
    for x in grid:
        log_level = (levels.mean.log() + width * x.sinh()).clamp(-700, 100)
        scaled = background * log_level.exp()[unit]
        term = normaliser + concentration * log_level - rate * log_level.exp()
        term = term.index_add(0, unit, (scaled + triggered).log())
        term += (width * x.cosh() * (grid[1] - grid[0])).log()
        total = torch.logaddexp(total, term)
        with torch.no_grad():
            weight = (term - total).exp().nan_to_num_(0.0)[unit]
            probability.lerp_((scaled / (scaled + triggered)).nan_to_num_(1.0), weight)
    return total, probability
