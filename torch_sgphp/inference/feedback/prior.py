"""The prior of the coefficients, Newton's system under it, and how its amplitudes are learned.

A shape's weight for one target type is amplitude * own + shared amplitude * shared, so rare types
borrow from common ones. A *position* is (K + 1, P): each type's own standard normal variables, with
its log bounds among them, and last the shared ones.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.inference.feedback.likelihood import Likelihood
from torch_sgphp.nn.gp.blocks import join
from torch_sgphp.nn.gp.factors import GammaPrior
from torch_sgphp.nn.gp.linalg import cholesky, identity_like, matvec

_FIRST, _SMALLEST, _LARGEST = 0.3, 1e-3, 30.0  # amplitudes: the root mean square of a log curve
_DOUBT = 2.0  # a curve that is level grows only if its chi-square is 1 + this times that of noise
_ROUNDING = 1e-6  # of the information, which is summed in float32


class Prior:
    """Normal for every u and weight, and Gamma for the bounds.

    Attributes:
        amplitudes: (2, H) own and shared, for each role of each curve.
    """

    def __init__(self, likelihood: Likelihood, bounds: list[GammaPrior]) -> None:
        design, like, self.linear = likelihood.design, likelihood.start, likelihood.linear
        pairs = enumerate(zip(design.feedback.curves, design.shapes, strict=True))
        roles = [3 * i + shapes.role.repeat(curve.sources) for i, (curve, shapes) in pairs]
        found, self.role = torch.cat(roles).unique(return_inverse=True)
        self.amplitudes = like.new_full((2, len(found)), _FIRST)
        self.amplitudes[1] *= len(like) > 1

        def at_bounds(values: list[Tensor]) -> Tensor:
            pairs = zip(values, likelihood.features, strict=True)
            each = [pad(x[..., None], (features.shape[-1] - 1, 0)) for x, features in pairs]
            return pad(join(each), (0, len(self.role), 0, 1))

        self.shape, self.rate = (at_bounds(list(field)) for field in zip(*bounds, strict=True))

    @property
    def scales(self) -> Tensor:
        """(K + 1, P) how far each variable moves its coefficient."""
        own, shared = self.amplitudes[:, self.role]
        own = pad(own, (self.linear, 0), value=1.0).expand(len(self.shape) - 1, -1)
        return torch.cat([own, pad(shared, (self.linear, 0))[None]])

    def coefficients(self, position: Tensor) -> Tensor:
        scaled = position * self.scales
        return scaled[:-1] + scaled[-1]

    def pull(self, slope: Tensor) -> Tensor:
        """A (K, P) slope in the coefficients, as one in the position."""
        return torch.cat([slope, slope.sum(0, keepdim=True)]) * self.scales

    def log_density(self, position: Tensor) -> tuple[float, Tensor]:
        """With its slope."""
        bound = self.shape > 0
        cost = (self.rate * position.exp()).where(bound, 0.0)
        value = (self.shape * position - cost).where(bound, -position.square() / 2)
        return float(value.sum()), (self.shape - cost).where(bound, -position)

    def by_role(self, values: Tensor) -> Tensor:
        """(2, H) sums of (K + 1, P) values, own and shared."""
        both = torch.stack([values[:-1].sum(0), values[-1]])[:, self.linear :]
        return torch.zeros_like(self.amplitudes).index_add_(1, self.role, both)

    def learn(self, position: Tensor, variance: Tensor) -> None:
        """MacKay's update of the amplitudes towards the most evidence, with some doubt.

        Args:
            position, variance: the posterior's.
        """
        size, freedom = self.by_role(position.square()), self._freedom(variance)
        change = (size / freedom / (1 + _DOUBT / (1 + freedom))).sqrt().clamp(0.3, 3)
        moved = (self.amplitudes * change).clamp(_SMALLEST, _LARGEST)
        self.amplitudes = moved * (self.amplitudes > 0)

    def widen(self, variance: Tensor) -> None:
        """Raise each amplitude to what the data could just have seen, for honest intervals."""
        seen = self.amplitudes / self._freedom(variance).sqrt()
        self.amplitudes = self.amplitudes.maximum(seen.clamp(max=_FIRST))

    def _freedom(self, variance: Tensor) -> Tensor:
        """(2, H) how many variables the data decides."""
        return self.by_role(1 - variance).clamp(min=1e-12)


class System:
    """The posterior's precision: a block for each type, which only the shared variables join."""

    def __init__(self, prior: Prior, information: Tensor) -> None:
        self.scales, self.linear = prior.scales, prior.linear
        own, shared = self.scales[0], self.scales[-1, self.linear :]
        information = information + torch.diag_embed(_ROUNDING * information.diagonal(0, 1, 2))
        self.factor = cholesky(own[:, None] * information * own + identity_like(information))
        # With the own variables whitened, the precision is [[I, joint], [joint^T, ...]].
        joint = own[:, None] * information[..., self.linear :] * shared
        self.joint = torch.linalg.solve_triangular(self.factor, joint, upper=False)
        rest = shared[:, None] * information[:, self.linear :, self.linear :].sum(0) * shared
        flat = self.joint.flatten(0, 1)
        self.shared = cholesky(rest + identity_like(rest) - flat.T @ flat)

    def solve(self, slope: Tensor) -> Tensor:
        """(K + 1, P) Newton's step."""
        own = torch.linalg.solve_triangular(self.factor, slope[:-1, :, None], upper=False)[..., 0]
        rest = slope[-1, self.linear :] - matvec(self.joint.mT, own).sum(0)
        shared = torch.cholesky_solve(rest[:, None], self.shared)[:, 0]
        own = (own - self.joint @ shared)[..., None]
        own = torch.linalg.solve_triangular(self.factor.mT, own, upper=True)[..., 0]
        return torch.cat([own, pad(shared, (self.linear, 0))[None]])

    def _roots(self) -> tuple[Tensor, Tensor, Tensor]:
        """Of the covariance: own variables alone and through the shared ones, and the shared."""
        alone, shared = (
            torch.linalg.solve_triangular(factor.mT, identity_like(factor), upper=True)
            for factor in (self.factor, self.shared)
        )
        return alone, -alone @ (self.joint @ shared), shared

    def variance(self) -> Tensor:
        """(K + 1, P) of each variable."""
        alone, through, shared = (root.square().sum(-1) for root in self._roots())
        return torch.cat([alone + through, pad(shared, (self.linear, 0), value=1.0)[None]])

    def root(self) -> Tensor:
        """(K, P, P) of the covariance of each type's coefficients."""
        (alone, through, shared), scales = self._roots(), self.scales[..., None]
        through = scales[0] * through + scales[-1] * pad(shared, (0, 0, self.linear, 0))
        return torch.linalg.qr(torch.cat([scales[0] * alone, through], -1).mT, mode="r").R.mT
