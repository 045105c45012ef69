"""The normal prior of the coefficients, with the feedback's amplitudes learned from the data."""

import torch
from torch import Tensor

from torch_sgphp.inference.laplace.amplitudes import Hierarchy, first_amplitudes
from torch_sgphp.inference.laplace.approximation import Approximation, Posterior
from torch_sgphp.inference.laplace.elimination import Normal
from torch_sgphp.inference.likelihoods.expansion import Expansion, Point
from torch_sgphp.inference.likelihoods.feedback_basis import FeedbackBasis
from torch_sgphp.inference.likelihoods.variables import Variables
from torch_sgphp.nn.gp.linalg import cholesky, matvec

_UPDATES = 2  # of the amplitudes, in each step. More prune curves before the fit has settled.


class CoefficientPrior:
    """The normal prior of the coefficients of `approximation`.

    Attributes:
        first: the amplitudes to start from. Without feedback there are none.
    """

    def __init__(self, approximation: Approximation, basis: FeedbackBasis | None) -> None:
        self.approximation, self.basis, self.rest = approximation, basis, approximation.prior
        self.first = self.rest.mean[:0]
        if basis is None:
            return
        solver, effects = approximation.first, approximation.variables.effects
        layout, self.role = solver.passes.layout, basis.role.to(self.first.device)
        self.first = first_amplitudes(layout.models, layout.types, self.role)
        if count := effects.stop - effects.start:
            # The likelihood holds the effects still, so they keep the first stage's posterior.
            plain = Variables(solver.objective, solver.best)
            joint = Approximation(solver, plain).of_first_stage().joint
            mean, root = (each[:, plain.start.values.shape[1] :][:, :count] for each in joint)
            latent = Normal(self.rest.mean[:, count:], self.rest.root[:, count:, count:])
            self.rest = Normal(mean, cholesky(root @ root.mT)).beside(latent)

    def learned(
        self, point: Point, expansion: Expansion, before: Posterior | None, amplitudes: Tensor
    ) -> tuple[Normal, Tensor, Tensor | float]:
        """Update the amplitudes under an expansion.

        Returns:
            The prior, its amplitudes, and the (B,) degrees of freedom of the feedback.
        """
        if self.basis is None:
            return self.rest, amplitudes, 0.0
        given = self._likelihood(point, expansion, before)
        for _ in range(_UPDATES):
            amplitudes = Hierarchy(amplitudes, *given).learned()
        found = Hierarchy(amplitudes, *given)
        return found.prior().beside(self.rest), amplitudes, found.freedom

    def widened(
        self, point: Point, expansion: Expansion, before: Posterior, amplitudes: Tensor
    ) -> Normal:
        """The prior for the intervals: an amplitude that fell to zero would leave none."""
        given = self._likelihood(point, expansion, before)
        return Hierarchy(Hierarchy(amplitudes, *given).widened(), *given).prior().beside(self.rest)

    def _likelihood(
        self, point: Point, expansion: Expansion, before: Posterior | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The likelihood of the feedback's weights, as `Hierarchy` takes it."""
        positions = self.approximation.candidates.starts if before is None else before.positions
        pair = torch.zeros_like(positions[:, 0, 0]).long() if before is None else before.best
        gradient, information = self.approximation.of_coefficients(
            point, expansion, positions, pair
        )
        own = slice(len(self.role))
        information = information[:, own, own]
        shift = gradient[:, own] + matvec(information, point.coefficients[:, own])
        return self.role, shift, information
