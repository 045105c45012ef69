"""The latent marked Poisson process that linearises exp(-integral of the rate) (Eq. 6, 13, 22)."""

from typing import NamedTuple

from torch import Tensor, nn

from torch_sgphp.nn.gp.polya_gamma import Augmented


class Sites(NamedTuple):
    """The augmented likelihood of one rate: exp(-A f^2 / 2 + B f) bound^points."""

    precision: Tensor  # A, (..., G)
    shift: Tensor  # B, (..., G)
    points: Tensor  # observed and latent, (...)


class MarkedPoissonQuadrature(nn.Module):
    """Integrates the latent process over its marks, exactly, and over the axis, at the nodes."""

    def rate(self, log_bound: Tensor, mean: Tensor, augmented: Augmented) -> Tensor:
        """(..., G) Eq. 22 without its marks: exp(E log bound) sigmoid(-c) exp((c - mean) / 2).

        Args:
            log_bound: (...) E log bound.
            mean: (..., G) E f.
            augmented: `PolyaGamma`'s answer for f.
        """
        return (log_bound[..., None] + augmented.log_sigmoid - mean).exp()

    def forward(self, rate: Tensor, omega: Tensor, counts: Tensor, exposure: Tensor) -> Sites:
        """A = E omega (counts + latent) and B = (counts - latent) / 2, as in Eq. 16 and 24.

        Args:
            rate: (..., G) the latent rate; latent = exposure * rate.
            omega: (..., G) the mean mark.
            counts: (..., G) the expected number of observed events at each node.
            exposure: (..., G) each node's quadrature weight, summed over all that observe it.
        """
        latent = exposure * rate
        points = counts + latent
        return Sites(omega * points, (counts - latent) / 2, points.sum(-1))
