"""A curve as columns, for a DataFrame or a file."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torch_sgphp.data.frames import Columns, named, on_host

if TYPE_CHECKING:
    from torch_sgphp.nn.curves.rate import SigmoidGPRate

_TYPES = {0: [], 1: ["type"], 2: ["target", "source"]}


def curve_columns(curve: SigmoidGPRate, x: Any, level: float) -> Columns:
    """A row for each of (n,) points of each curve of the batch, but for links that were dropped."""
    shape, labels = curve.batch_shape, curve.labels
    values = torch.stack([curve(x), *curve.interval(x, level)]).view(3, shape.numel(), -1)
    rows = on_host(curve.kept.flatten().nonzero()[:, 0]) if curve.kept.numel() else None
    rows, count = np.arange(shape.numel()) if rows is None else rows, values.shape[-1]
    rest = len(shape) - labels.batched
    keys = ["sequence"] * labels.batched + _TYPES.get(rest, [f"index_{i}" for i in range(rest)])
    places = np.unravel_index(rows.repeat(count), shape) if shape else ()
    columns: Columns = {
        key: place if key == "sequence" else named(labels.type_names, place)
        for key, place in zip(keys, places, strict=True)
    }
    columns[curve.reads] = np.tile(np.ravel(on_host(x)), len(rows))
    mean, low, high = on_host(values)[:, rows].reshape(3, -1)
    return columns | {"mean": mean, "low": low, "high": high}
