"""The ways in which one sequence may differ from the shared curves, and their prior.

    log mu_s = log mu + functions . a_s        log phi_s = log phi + r_s

(a_s, r_s) are independent normal variables. The prior's six parameters are the log SDs of the
level, the phase, the amplitude, the harmonics and the ratio r, and the harmonics' log lengthscale.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torch_sgphp.nn.gp.axes import ConstantAxis, LinearAxis
from torch_sgphp.nn.gp.linalg import matvec

_HARMONICS = 12
_FLOOR = 0.03  # of the baseline's mean: it keeps relative changes finite where the baseline is 0
_TYPICAL_STD = 0.25  # the mean of its exponential prior
_TYPICAL_LENGTHSCALE = 0.15  # as a share of the axis
# Of its log-normal prior. Were it wide, high harmonics in each baseline would pass for the trigger.
_WIDTH = 0.4
FIRST_PARAMETERS = (*[math.log(_TYPICAL_STD)] * 5, math.log(_TYPICAL_LENGTHSCALE))


class DeviationBasis:
    """The baseline's level, phase, amplitude and Fourier harmonics; and a level for the triggers.

    The phase moves the shared rhythm earlier or later, and the amplitude flattens it. The harmonics
    add up to a smooth GP, for whatever else. Like counting noise, it is relatively larger where the
    baseline is low. A constant baseline has only its level.

    Args:
        values: (B, V) the shared node values. The baseline's weight every mean and size.

    Attributes:
        functions: (B, V, D) at the nodes. All but the constants have a mean of 0.
    """

    def __init__(self, axis: LinearAxis, values: Tensor) -> None:
        self.axis, baseline = axis, values[:, : axis.nodes]
        own = torch.ones_like(baseline)[..., None]
        order = torch.arange(1, 1 + _HARMONICS, dtype=own.dtype, device=own.device)
        # On a circle only whole cycles fit, and each comes as a sine and as a cosine.
        odd = order % 2 * axis.repeats
        self.frequency, stds = math.pi * (order + odd), [0, 4]
        height = baseline / baseline.mean(1, keepdim=True) + _FLOOR
        self.rhythm = height.std(1)  # A level baseline has none to move or to flatten.
        if not isinstance(axis, ConstantAxis):
            z = (own.cumsum(1) - 1) / (axis.nodes - 1)
            harmonics = (z * self.frequency - math.pi / 2 * odd).cos()
            slope = torch.gradient(height, dim=1)[0]
            if axis.repeats:
                slope[:, 0] = slope[:, -1] = (slope[:, 0] + slope[:, -1]) / 2
            rhythm = torch.stack([slope / height, 1 / height], -1)
            rest = torch.cat([rhythm, harmonics / height.sqrt()[..., None]], -1)
            weight = (height / height.sum(1, keepdim=True))[:, None]
            rest = rest - weight @ rest
            rest = rest / (weight @ rest.square()).sqrt().clamp(min=1e-6)
            rest[..., :2] *= self.rhythm[:, None, None]
            own, stds = torch.cat([own, rest], -1), [0, 1, 2, *[3] * _HARMONICS, 4]
        self.functions = pad(own, (0, 1, 0, values.shape[1] - axis.nodes))
        self.functions[:, axis.nodes :, -1] = 1
        self._stds = one_hot(torch.tensor(stds, device=own.device), 5).to(own)

    def scales(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """The (B, D) prior standard deviations, and the (B, D, 6) Jacobian of their logarithms."""
        logs = matvec(self._stds, parameters[:, :-1])
        slope = torch.zeros_like(logs)
        if logs.shape[1] > 2:  # The spectrum of a squared exponential covariance.
            exponent = (self.frequency * parameters[:, -1:].exp()).square()
            power = (-exponent / 2).log_softmax(-1)
            logs[:, 3:-1] += power / 2
            slope[:, 3:-1] = ((power.exp() * exponent).sum(1, keepdim=True) - exponent) / 2
        jacobian = torch.cat([self._stds.expand(len(logs), -1, -1), slope[..., None]], -1)
        return logs.clamp(min=-30).exp(), jacobian

    def summary(self, parameters: Tensor) -> tuple[Tensor, ...]:
        """(B,) each: the SDs of the level, the shape and the ratio, and the lengthscale."""
        level, phase, amplitude, harmonics, ratio, length = parameters.exp().T
        shaped = not isinstance(self.axis, ConstantAxis)
        shape = (self.rhythm**2 * (phase**2 + amplitude**2) + harmonics**2).sqrt()
        return level, shape * shaped, ratio, length * self.axis.length * shaped


def hyperprior(parameters: Tensor) -> tuple[Tensor, Tensor]:
    """The (B, 6) gradient of the parameters' log prior, and its curvature.

    An SD's mode is taken in its logarithm. So none is ever 0: where the data shows no
    difference, an SD is about as large as one that it could have missed.
    """
    stds = parameters[:, :-1].exp() / _TYPICAL_STD
    away = (math.log(_TYPICAL_LENGTHSCALE) - parameters[:, -1:]) / _WIDTH**2
    return torch.cat([1 - stds, away], 1), pad(stds, (0, 1), value=_WIDTH**-2)
