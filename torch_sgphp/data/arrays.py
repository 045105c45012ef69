"""Check arrays of event times and lay them out flat."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch


def flatten_arrays(times: Any, *, start: Any, end: Any, origin: Any, types: Any) -> dict[str, Any]:
    """The tensor fields of `EventSequences`."""
    flat = len(times) > 0 and np.ndim(times[0]) == 0
    pieces = [np.asarray(t, dtype=np.float64) for t in ([times] if flat else times)]
    count = len(pieces)
    first = np.broadcast_to(np.asarray(0.0 if start is None else start, float), count).copy()
    last = np.broadcast_to(np.asarray(end, float), count).copy()
    zero = first.copy() if origin is None else np.broadcast_to(origin, count).astype(float)
    lengths = np.array([len(t) for t in pieces], dtype=np.int64)
    values = np.concatenate([np.empty(0), *pieces])
    order = np.lexsort((values, np.repeat(np.arange(count), lengths)))
    fields = {
        "times": values[order],
        "offsets": np.concatenate([[0], lengths.cumsum()]),
        "start": first,
        "end": last,
        "origin": zero,
        "phase": np.zeros(count),
        "rows": order,
    }
    if types is not None:
        fields["types"] = np.concatenate([types] if flat else types).astype(np.int64)[order]
    return {name: torch.from_numpy(value) for name, value in fields.items()}
