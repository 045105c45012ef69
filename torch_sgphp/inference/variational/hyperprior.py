"""Weak priors on a GP's amplitude and lengthscale: log-normal, with a narrower side.

The ELBO penalises detail more than the evidence does, and so is biased towards flat curves. The
narrow sides, towards small amplitudes and long lengthscales, offset some of that.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import leaky_relu

from torch_sgphp.inference.variational.state import Trend
from torch_sgphp.nn.curves.rate import SigmoidGPRate
from torch_sgphp.nn.effects.base import Effect
from torch_sgphp.nn.space.terms import Density

WIDTH = 1.5  # in the logarithm
_STEP_AMPLITUDE = 12.0  # past this the sigmoid is a step, and the ELBO would creep up for ever


class _Prior(NamedTuple):
    amplitude: float
    width_below: float
    lengthscale: float  # as a share of the axis
    width_above: float


_BASELINE = _Prior(1.5, 0.875, 0.2, WIDTH)
_TRIGGER = _Prior(3.0, 0.625, 0.16, 0.625)  # it is zero past its support, so it should fall before
_EFFECT = _Prior(0.7, 2.5, 0.3, 1.0)  # a needless one should be free to vanish
_TREND_POWER = 1.5  # Student's t with two degrees of freedom


def log_hyperprior(rate: SigmoidGPRate, log_amplitude: Tensor, log_lengthscale: Tensor) -> Tensor:
    """The log prior density of the hyperparameters that are learned, less its peak."""
    prior = _EFFECT if isinstance(rate, Effect) else _BASELINE if rate.closed else _TRIGGER
    prior = _TRIGGER if isinstance(rate, Density) else prior  # Its values differ many times over.
    found = torch.zeros_like(log_amplitude)
    if rate.prior.variance is None:
        away = leaky_relu(log_amplitude - math.log(prior.amplitude), WIDTH / prior.width_below)
        found.addcmul_(away, away, value=-0.5 / WIDTH**2)
        found.sub_(log_amplitude.mul(4).exp_(), alpha=_STEP_AMPLITUDE**-4)
    if rate.prior.lengthscale is None:
        away = log_lengthscale - math.log(prior.lengthscale)
        away = leaky_relu(away, prior.width_above / WIDTH)
        found = found.addcmul(away, away, value=-0.5 / prior.width_above**2)
    return found


def log_trend_prior(rate: SigmoidGPRate, trend: Trend) -> Tensor | float:
    """A narrow Student's t on the slope: it shrinks one within its noise, and spares the others."""
    if rate.trend_basis() is None:
        return 0.0
    return -_TREND_POWER * (trend.slope / trend.width).square().log1p()


def trend_precision(trend: Trend) -> Tensor:
    """The precision of the normal that touches the prior from below at the present slope."""
    return 2 * _TREND_POWER / (trend.width.square() + trend.slope.square())
