"""The prior of the feedback's weights, whose amplitudes are learned by their evidence.

    weight of type k = amplitude_k * e_k + shared amplitude * s,        e_k, s ~ N(0, I)

So rare types borrow from common ones. Amplitudes are (models, K + 1, roles), with the shared one
last. Each is the root mean square of its part of a log curve.
"""

import torch
from torch import Tensor

from torch_sgphp.inference.laplace.elimination import Normal
from torch_sgphp.nn.gp.linalg import cholesky, identity_like, inverse_root, matvec, root_solve

_FIRST, _SMALLEST, _LARGEST = 0.3, 1e-3, 30.0
_MARGIN = 2.0  # a curve that is level grows only if its chi-square is 1 + this times that of noise
_PRIOR_FREEDOM = 1.0  # the weight of the types' pooled amplitude in that of each one


def first_amplitudes(models: int, types: int, role: Tensor) -> Tensor:
    found = role.new_full((models, types + 1, int(role.max()) + 1), _FIRST, dtype=torch.float64)
    found[:, -1] *= types > 1
    return found


class Hierarchy:
    """The posterior of e and s, where the log-likelihood is shift . w - w^T information w / 2.

    Args:
        role: (W,) which amplitude each weight has.
        shift, information: (B, W) and (B, W, W).
    """

    def __init__(
        self, amplitudes: Tensor, role: Tensor, shift: Tensor, information: Tensor
    ) -> None:
        self.amplitudes, self.role = amplitudes, role
        self.own, self.shared = own, shared = amplitudes[..., role].tensor_split([-1], 1)
        shift, information = (each.unflatten(0, (len(own), -1)) for each in (shift, information))
        identity, ratio = identity_like(information), shared / own
        precision = (own[..., None] * information).mul_(own[..., None, :]).add_(identity)
        # Given s, e has this covariance, and a mean of `centre - response s`.
        covariance = torch.cholesky_inverse(cholesky(precision))
        self.variance = covariance.diagonal(dim1=-2, dim2=-1)
        self.centre = matvec(covariance, own * shift)
        self.response = (identity - covariance).mul_(ratio[..., None, :])
        # What each type says of s, with its own e integrated out.
        self.messages, self.shifts = ratio[..., None] * self.response, ratio * self.centre
        self.precision = self.messages.sum(1, keepdim=True) + identity

    @property
    def freedom(self) -> Tensor:
        """(B,) the effective degrees of freedom of each type's e, given s."""
        return (1 - self.variance).sum(-1).flatten()

    def prior(self) -> Normal:
        """The prior of each type's weights, given what the other types say of s."""
        root = self.shared[..., None] * inverse_root(self.precision - self.messages)
        others = self.shifts.sum(1, keepdim=True) - self.shifts
        mean = root_solve(root, others / self.shared.clamp(min=_SMALLEST))
        covariance = root @ root.mT + torch.diag_embed(self.own.square())
        return Normal(mean.flatten(0, 1), cholesky(covariance).flatten(0, 1))

    def learned(self) -> Tensor:
        """MacKay's update, with a margin against noise. The types' are shrunk to their mean."""
        size, freedom = self._statistics()
        squares = size * self.amplitudes.square()
        pooled, weight = _over_types(freedom), _PRIOR_FREEDOM
        variance = (squares + weight * _over_types(squares) / pooled) / (freedom + weight)
        found = (variance / (1 + _MARGIN / (1 + pooled))).sqrt()
        found = found.clamp(0.3 * self.amplitudes, 3 * self.amplitudes)
        return found.clamp(_SMALLEST, _LARGEST) * (self.amplitudes > 0)

    def widened(self) -> Tensor:
        """The amplitudes, each raised to what the data could just have seen, for the intervals."""
        seen = self.amplitudes / _over_types(self._statistics()[1]).sqrt()
        return self.amplitudes.maximum(seen.clamp(max=_FIRST))

    def _statistics(self) -> tuple[Tensor, Tensor]:
        """For each amplitude, its variables' squared means, and how many the data decides."""
        root = inverse_root(self.precision)
        s = root_solve(root, self.shifts.sum(1, keepdim=True))
        e = self.centre - matvec(self.response, s)
        variance = self.variance + (self.response @ root).square().sum(-1)
        pairs = ((e.square(), s.square()), (1 - variance, 1 - root.square().sum(-1)))
        size, freedom = (
            torch.zeros_like(self.amplitudes).index_add_(2, self.role, torch.cat(pair, 1))
            for pair in pairs
        )
        return size, freedom.clamp(min=1e-12)


def _over_types(values: Tensor) -> Tensor:
    """(models, K + 1, roles) with their sum in place of each type's value."""
    own, shared = values.tensor_split([-1], 1)
    return torch.cat([own.sum(1, keepdim=True).expand_as(own), shared], 1)
