"""Weak priors on a GP's amplitude and lengthscale: log-normal, with a narrower side.

The ELBO charges more for detail than the evidence does, and so likes level curves too well. The
narrow sides, towards small amplitudes and long lengthscales, give some of that back.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sgphp.nn.rate import SigmoidGPRate

WIDTH = 1.5  # in the logarithm
_STEP_AMPLITUDE = 12.0  # past this the sigmoid is a step, and the ELBO would creep up for ever


class _Prior(NamedTuple):
    amplitude: float
    width_below: float
    lengthscale: float  # as a share of the axis
    width_above: float


_BASELINE = _Prior(1.5, 0.875, 0.2, WIDTH)
_TRIGGER = _Prior(3.0, 0.625, 0.16, 0.625)  # it is zero past its support, so it should fall before


def log_hyperprior(rate: SigmoidGPRate, log_amplitude: Tensor, log_lengthscale: Tensor) -> Tensor:
    """The log density of those that are learned, less its peak."""
    prior = _BASELINE if rate.closed else _TRIGGER
    cost = torch.zeros_like(log_amplitude)
    if rate.prior.variance is None:
        away = log_amplitude - math.log(prior.amplitude)
        cost = cost + (away / torch.where(away < 0, prior.width_below, WIDTH)).square() / 2
        cost = cost + (log_amplitude.exp() / _STEP_AMPLITUDE) ** 4
    if rate.prior.lengthscale is None:
        away = log_lengthscale - math.log(prior.lengthscale)
        cost = cost + (away / torch.where(away > 0, prior.width_above, WIDTH)).square() / 2
    return -cost
