"""The posterior probability that each link, the trigger from one type to another, exists."""

from typing import Any

import torch
from torch import Tensor, nn


class Links(nn.Module):
    """The posterior of each link's integral: zero, or else a normal variable cut off at zero.

    Attributes:
        probability: (*batch_shape, target, source) that it is not zero. Empty if not known.
        mean, spread: the normal variable's mean and SD, as multiples of the fitted integral and
            its SD. They are empty if the trigger's own posterior applies unchanged.
        dropped: for a link that the fit left out, the mean of its integral if it is real after
            all; 0 for the others. Empty if the links were not screened.
    """

    probability: Tensor
    mean: Tensor
    spread: Tensor
    dropped: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("probability", "mean", "spread", "dropped"):
            self.register_buffer(name, torch.zeros(0, dtype=torch.float64))

    def clear(self, shape: tuple[int, ...] = (0,)) -> None:
        for name in ("probability", "mean", "spread"):
            setattr(self, name, self.dropped.new_zeros(shape))
        self.dropped = self.dropped.new_zeros(0)

    def draw(self, matrix: Tensor, change: Tensor) -> Tensor:
        """(D, *matrix.shape) from the branching matrix, and D normal draws of its error."""
        if not self.mean.numel():
            return matrix + change
        generator = torch.Generator().manual_seed(0)
        like: dict[str, Any] = {"generator": generator, "device": "cpu", "dtype": torch.float32}
        real = torch.rand(change.shape, **like).to(matrix.device) < self.probability
        size = (self.mean * matrix + self.spread * change).clamp(min=0)
        if self.dropped.numel():
            size -= self.dropped * (-torch.rand(change.shape, **like)).log1p_().to(size)
        return size * real

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Version 1 of the model file has none of these, and version 2 lacks `dropped`."""
        for name, buffer in list(self.named_buffers()):
            stored = state_dict.setdefault(prefix + name, buffer.new_zeros(0))
            setattr(self, name, buffer.new_zeros(stored.shape))
        super()._load_from_state_dict(state_dict, prefix, *rest)
