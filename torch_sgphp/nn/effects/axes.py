"""The axes of effects: numbers, evenly or on a scale that tames a heavy tail, and categories."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sgphp.nn.gp.axes import LinearAxis

NODES = 33
_HEAVY_KURTOSIS = 16.0  # an exponential tail, such as that of magnitudes, has 9


class NumberAxis(LinearAxis):
    """z runs from 0 at `low` to 1 at `high`, evenly in x or in asinh((x - centre) / width).

    The latter is linear within `width` of the centre, and logarithmic beyond. A `constant` was
    `low` throughout the training data, which says nothing of other values: all read as that one.
    """

    def __init__(
        self,
        low: float,
        high: float,
        centre: float = 0.0,
        width: float | None = None,
        nodes: int = NODES,
        constant: bool = False,
    ) -> None:
        super().__init__(1.0, nodes)
        self.low, self.high, self.centre, self.width = low, high, centre, width
        self.constant = constant

    @classmethod
    def over(cls, values: Tensor) -> "NumberAxis":
        """The axis for (n,) training values. It is even unless that would crowd them."""
        ordered = values.sort().values
        low, median, high = ordered[[0, len(ordered) // 2, -1]].tolist()
        if low == high:
            return cls(low, low + max(abs(low), 1.0), constant=True)
        half = len(ordered) // 2
        crowded = (ordered[half:] - ordered[: len(ordered) - half]).min() < (high - low) / NODES
        away = (ordered - ordered.mean()) / (high - low)
        if not crowded and away.pow(4).mean() < _HEAVY_KURTOSIS * away.square().mean() ** 2:
            return cls(low, high)
        centre = low if low >= 0 and median - low < high - median else median
        distance = (ordered[ordered != centre] - centre).abs().sort().values
        near, typical = distance[[len(distance) // 100, len(distance) // 2]].tolist()
        return cls(low, high, centre, max(near, min(low, typical)) if centre == low else typical)

    def to_unit(self, x: Tensor) -> Tensor:
        if self.constant:
            return torch.zeros_like(x)
        low, high = self._warp(x.new_tensor([self.low, self.high]))
        return (self._warp(x) - low) / (high - low)

    def from_unit(self, z: Tensor) -> Tensor:
        low, high = self._warp(z.new_tensor([self.low, self.high]))
        warped = torch.lerp(low, high, z)
        return warped if self.width is None else self.centre + self.width * warped.sinh()

    def _warp(self, x: Tensor) -> Tensor:
        return x if self.width is None else ((x - self.centre) / self.width).asinh()

    def numbers(self, x: Any) -> Any:
        """Convert values as a user gives them, such as dates, to numbers."""
        return x

    def shown(self, values: np.ndarray) -> np.ndarray:
        """Values as a table shows them."""
        return values

    def spoken(self, shown: Any) -> str:
        """Format a value from `shown` as a phrase, such as "at 3.5"."""
        return f"at {shown:.4g}"

    def to_plain(self) -> dict[str, Any]:
        names = ("low", "high", "centre", "width", "nodes", "constant")
        return {name: getattr(self, name) for name in names}


class CategoryAxis(LinearAxis):
    """Node i is category i. Nothing lies between them."""

    smooth = False  # whether the prior makes neighbours alike

    def __init__(self, categories: tuple[str, ...]) -> None:
        super().__init__(1.0, max(2, len(categories)))
        self.categories = tuple(categories)

    def to_plain(self) -> dict[str, Any]:
        return {"categories": list(self.categories)}
