"""How much the sequences of a partially pooled model differ."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_sgphp.nn.curves.rate import SigmoidGPRate

NAMES = ("level", "shape", "ratio", "lengthscale")


class Spreads(nn.Module):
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
        """Give (groups, P, D) `noise` the shared curves' draw of the (K, P, D) `first` model."""
        shared = int(self.shared)
        noise.unflatten(0, (-1, len(first)))[:, :, :shared] = first[:, :shared].clone()

    def average(self, batch: Sequence[SigmoidGPRate], merged: Sequence[SigmoidGPRate]) -> None:
        """Make each of `merged` the mean of that curve of `batch`, whose own parts average away."""
        shared, types = int(self.shared), self.level.numel()
        own = [curve.loadings[..., shared:] for curve in batch]
        rows = [each.flatten(1, -2).unflatten(1, (types, -1)) / len(each) for each in own]
        # The sequences' variables, side by side, have the covariance R^T R.
        root = torch.linalg.qr(torch.cat(rows, 2).permute(1, 0, 3, 2).flatten(1, 2), mode="r").R
        parts = root.mT.split([each.shape[2] for each in rows], 1)
        for source, target, part in zip(batch, merged, parts, strict=True):
            target.assign_average(source, source.values.mean(0, keepdim=True))
            common = source.loadings[..., :shared].mean(0)
            target.loadings = torch.cat(
                [common, part.reshape(*common.shape[:-1], len(root[0]))], -1
            )
            target.samples = target.samples[:0]
