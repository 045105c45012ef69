"""The prior of the feedback's weights, whose amplitudes are learned by their evidence.

    weight of type k = own amplitude * e_k + shared amplitude * s,        e_k, s ~ N(0, I)

So rare types borrow from common ones. Amplitudes are (models, 2, roles): own, and then shared. Each
is the root mean square of its part of a log curve.
"""

import torch
from torch import Tensor

from torch_sgphp.inference.laplace.elimination import Normal
from torch_sgphp.nn.gp.linalg import cholesky, identity_like, inverse_root, matvec, root_solve

_FIRST, _SMALLEST, _LARGEST = 0.3, 1e-3, 30.0
_MARGIN = 2.0  # a curve that is level grows only if its chi-square is 1 + this times that of noise


def first_amplitudes(models: int, types: int, role: Tensor) -> Tensor:
    found = role.new_full((models, 2, int(role.max()) + 1), _FIRST, dtype=torch.float64)
    found[:, 1] *= types > 1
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
        self.own, self.shared = own, shared = amplitudes[:, :, None, role].unbind(1)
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

    def prior(self) -> Normal:
        """That of each type's weights, given what the other types say of s."""
        root = self.shared[..., None] * inverse_root(self.precision - self.messages)
        others = self.shifts.sum(1, keepdim=True) - self.shifts
        mean = root_solve(root, others / self.shared.clamp(min=_SMALLEST))
        covariance = root @ root.mT + torch.diag_embed(self.own.square())
        return Normal(mean.flatten(0, 1), cholesky(covariance).flatten(0, 1))

    def learned(self) -> Tensor:
        """MacKay's update of the amplitudes, with a margin against noise."""
        size, freedom = self._statistics()
        change = (size / freedom / (1 + _MARGIN / (1 + freedom))).sqrt().clamp(0.3, 3)
        return (self.amplitudes * change).clamp(_SMALLEST, _LARGEST) * (self.amplitudes > 0)

    def widened(self) -> Tensor:
        """The amplitudes, each raised to what the data could just have seen, for the intervals."""
        seen = self.amplitudes / self._statistics()[1].sqrt()
        return self.amplitudes.maximum(seen.clamp(max=_FIRST))

    def _statistics(self) -> tuple[Tensor, Tensor]:
        """For each amplitude, its variables' squared means, and how many the data decides."""
        root = inverse_root(self.precision)
        s = root_solve(root, self.shifts.sum(1, keepdim=True))
        e = self.centre - matvec(self.response, s)
        variance = self.variance + (self.response @ root).square().sum(-1)
        pairs = ((e.square(), s.square()), (1 - variance, 1 - root.square().sum(-1)))
        size, freedom = (
            torch.zeros_like(self.amplitudes).index_add_(
                2, self.role, torch.stack([each.sum(1) for each in pair], 1)
            )
            for pair in pairs
        )
        return size, freedom.clamp(min=1e-12)
