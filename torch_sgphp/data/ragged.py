"""Lay out ragged lists, padded tensors and the tick library's nested lists as one flat array."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sgphp.data.notes import listed


@dataclasses.dataclass
class Flat:
    """Values end to end, in the order given."""

    values: np.ndarray  # (N,)
    lengths: np.ndarray  # (S,)
    precision: float = 0.0  # The machine epsilon of the coarsest float type among the values.
    positions: np.ndarray | None = None  # (N,) where each stood in a padded array.
    types: np.ndarray | None = None  # (N,) the type of each, if given in the layout of tick.
    num_types: int = 0

    def location(self, position: int) -> str:
        """Where a value stood in the input, for a message."""
        sequence = int(np.searchsorted(self.lengths.cumsum(), position, side="right"))
        before = slice(self.lengths[:sequence].sum(), position)
        if self.types is None:
            return f"at index {position - before.start} of sequence {sequence}"
        kind = self.types[position]
        return (
            f"at index {(self.types[before] == kind).sum()} of type {kind} of sequence {sequence}"
        )


def as_array(value: Any) -> np.ndarray:
    """A NumPy view of an array, a list, or a tensor on any device."""
    if isinstance(value, Tensor):
        value = value.detach().cpu()
        return (value.float() if value.dtype == torch.bfloat16 else value).numpy()
    if isinstance(value, list | tuple) and value and isinstance(value[0], Tensor):
        return np.array([as_array(item) for item in value])
    return np.asarray(value)


def flatten(name: str, value: Any, mask: Any = None) -> Flat:
    """Flatten the argument called `name`, whichever of the accepted layouts it has."""
    if hasattr(value, "columns") or not _is_list(value) or isinstance(value, Mapping):
        raise ValueError(
            f"{name} must be a list, array or tensor, got {type(value).__name__}; "
            "read_events takes files and DataFrames"
        )
    if mask is not None:
        return _unpad(name, value, mask)
    if isinstance(value, Tensor) and value.is_nested:
        value = value.unbind()
    if getattr(value, "ndim", 0) > 2:
        raise ValueError(f"{name} must have one or two dimensions, got shape {tuple(value.shape)}")
    items = value if isinstance(value, Tensor | np.ndarray) else _indexable(value)
    if len(items) == 0 or not _is_list(items[0]):
        return _join(name, [items])
    if isinstance(items, Tensor | np.ndarray) and items.ndim == 2:
        lengths = np.full(len(items), items.shape[1])
        return Flat(as_array(items).reshape(-1), lengths, float_precision(items))
    if any(isinstance(item, list | tuple) and item and _is_list(item[0]) for item in items):
        return _flatten_by_type(name, items)
    return _join(name, items)


def flatten_like(times: Flat, name: str, value: Any, mask: Any) -> np.ndarray:
    """(N,) the argument called `name`, which has one value for each of `times`."""
    given = flatten(name, value, mask)
    if not np.array_equal(given.lengths, times.lengths):
        raise ValueError(
            f"{name} must be laid out like times, with lengths {listed(times.lengths.tolist())}; "
            f"got {listed(given.lengths.tolist())}"
        )
    if times.types is not None and (given.types is None or (given.types != times.types).any()):
        raise ValueError(
            f"{name} must be laid out like times, with a list of the same length for each type"
        )
    return given.values


def _is_list(value: Any) -> bool:
    is_text = isinstance(value, str | bytes)
    return isinstance(value, Iterable) and not is_text and getattr(value, "ndim", 1) > 0


def _indexable(value: Any) -> Any:
    return np.asarray(value) if hasattr(value, "to_numpy") else list(value)


def float_precision(value: Any) -> float:
    """The machine epsilon of an array's floats, or 0 if it holds something else."""
    if isinstance(value, list | tuple) and value:
        value = value[0]
    dtype = getattr(value, "dtype", None)
    if isinstance(dtype, torch.dtype) and dtype.is_floating_point:
        return torch.finfo(dtype).eps
    return float(np.finfo(dtype).eps) if isinstance(dtype, np.dtype) and dtype.kind == "f" else 0.0


def _join(name: str, items: Any) -> Flat:
    pieces, precision = [], 0.0
    for index, item in enumerate(items):
        try:
            piece = as_array(item)
        except ValueError:
            piece = None
        if piece is None or piece.ndim != 1:
            shape = "a ragged list" if piece is None else f"shape {piece.shape}"
            raise ValueError(f"{name} needs a flat list per sequence, got {shape} at index {index}")
        pieces.append(piece)
        precision = max(precision, float_precision(item) if len(piece) else 0.0)
    filled = [piece for piece in pieces if len(piece)]
    lengths = np.array([len(piece) for piece in pieces], dtype=np.int64)
    return Flat(np.concatenate(filled) if filled else np.empty(0), lengths, precision)


def _unpad(name: str, value: Any, mask: Any) -> Flat:
    padded, keep = np.atleast_2d(as_array(value)), np.atleast_2d(as_array(mask))
    if padded.ndim != 2 or keep.shape != padded.shape:
        raise ValueError(
            f"mask and {name} must both have shape (sequences, length), "
            f"got {keep.shape} and {padded.shape}"
        )
    if keep.dtype != bool and not np.isin(keep, (0, 1)).all():
        odd = keep[~np.isin(keep, (0, 1))][0]
        raise ValueError(f"mask must be true at events and false at padding, got {odd}")
    keep = keep.astype(bool)
    return Flat(padded[keep], keep.sum(1), float_precision(value), positions=np.flatnonzero(keep))


def _flatten_by_type(name: str, realizations: Any) -> Flat:
    """Flatten tick's layout: `realizations[s][k]` holds the times of type k in sequence s."""
    sizes = sorted({len(lists) if _is_list(lists) else 0 for lists in realizations})
    if len(sizes) > 1:
        raise ValueError(
            f"nested {name} must hold one list per type in every sequence, "
            f"got sequences with {sizes[0]} and with {sizes[-1]} lists"
        )
    flat = _join(name, [times for lists in realizations for times in lists])
    types = np.repeat(np.tile(np.arange(sizes[0]), len(realizations)), flat.lengths)
    lengths = flat.lengths.reshape(-1, sizes[0]).sum(1)
    return dataclasses.replace(flat, lengths=lengths, types=types, num_types=sizes[0])
