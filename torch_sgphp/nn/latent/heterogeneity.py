"""How much the sequences, or the groups of sequences, of a partially pooled model differ."""

import torch
from torch import Tensor, nn

NAMES = ("level", "shape", "ratio", "lengthscale")


class Heterogeneity(nn.Module):
    """The learned standard deviations, between sequences, of the three terms in

        log mu_s(t) = log mu(t) + level_s + shape_s(t)          log phi_s = log phi + ratio_s

    Attributes:
        level, shape, ratio: one for each target type. 0.1 means about 10%.
        lengthscale: likewise, that of the GP in shape_s, in the data's time unit.
        shared: how many of the curves' leading `loadings` all sequences have in common.
    """

    level: Tensor
    shape: Tensor
    ratio: Tensor
    lengthscale: Tensor
    shared: Tensor

    def __init__(self, types: tuple[int, ...]) -> None:
        super().__init__()
        for name in NAMES:
            self.register_buffer(name, torch.zeros(types, dtype=torch.float64))
        self.register_buffer("shared", torch.zeros((), dtype=torch.int64))

    def tie(self, noise: Tensor, first: Tensor) -> None:
        """Make all models of (submodels, P, D) `noise` share the `first` one's common variables."""
        shared = int(self.shared)
        noise.unflatten(0, (-1, len(first)))[:, :, :shared] = first[:, :shared].clone()
