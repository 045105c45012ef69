"""Rates given as Python functions: call them however they were written, and put them on nodes."""

import warnings
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sgphp.nn.gp.axes import LinearAxis

Function = Callable[[Any], Any] | float

_FIRST_CELLS, _MOST_VALUES = 1 << 12, 1 << 22
_WANTED_ERROR, _BEARABLE_ERROR = 1e-5, 2e-3  # of the rate's integral
_PROBE = (3 - 3**0.5) / 6  # where in a cell the error of a chord equals its mean error


def evaluate(name: str, function: Function, x: Tensor) -> Tensor:
    """(..., n) float64 values at the (n,) points x, on their device.

    The function may be written for NumPy, for torch or for one number at a time. What does not
    depend on x may be returned, or given in place of the function, as a constant.
    """
    if not (callable(function) or isinstance(function, Real | list | tuple | np.ndarray | Tensor)):
        raise ValueError(f"{name} must be a function or a number, got {function!r}")
    values = _call(name, function, x) if callable(function) else _as_tensor(function)
    values = values.to(x.device)
    if values.shape[-1:] not in (x.shape, (1,)):
        values = values[..., None]
    values = values.expand(*values.shape[:-1], len(x))
    if (bad := ~values.isfinite() | (values < 0)).any():
        index = tuple(bad.nonzero()[0])
        raise ValueError(
            f"{name} must be finite and not negative, got {values[index]:g} at {x[index[-1]]:g}"
        )
    return values


def tabulate(
    name: str, function: Function, make_axis: Callable[[int], LinearAxis], device: torch.device
) -> tuple[LinearAxis, Tensor]:
    """An axis with enough nodes to follow the function, and its (..., G) node values."""
    cells = _FIRST_CELLS
    while True:
        axis = make_axis(cells + 1)
        steps = torch.arange(cells + 1, dtype=torch.float64, device=device)
        values = _density(name, function, axis, steps / cells)
        between = _density(name, function, axis, (steps[:-1] + _PROBE) / cells)
        missed = (torch.lerp(values[..., :-1], values[..., 1:], _PROBE) - between).abs().sum()
        error = float((missed / between.sum()).nan_to_num(0.0))
        if error <= _WANTED_ERROR or 4 * cells * values[..., 0].numel() > _MOST_VALUES:
            break
        cells *= 4
    if error > _BEARABLE_ERROR:
        warnings.warn(
            f"{name} varies too fast for {cells:,} nodes: {error:.1%} of its mass is misplaced",
            stacklevel=2,
        )
    return axis, values


def _density(name: str, function: Function, axis: LinearAxis, z: Tensor) -> Tensor:
    """Events per unit of z. The ends are read just inside, as a function may be open there."""
    x = axis.from_unit(z.clamp(1e-9, 1 - 1e-12))
    return evaluate(name, function, x) * axis.length / axis.stretch(x)


def _call(name: str, function: Callable[[Any], Any], x: Tensor) -> Tensor:
    attempts = (
        lambda: _as_tensor(function(x.cpu().numpy().copy())),
        lambda: _as_tensor(function(x.clone())),
        lambda: _as_tensor(np.array([function(point) for point in x.tolist()])).movedim(0, -1),
    )
    errors = []
    for attempt in attempts:
        try:
            return attempt()
        except Exception as error:  # Any of them may only mean that it wants another input.
            errors.append(error)
    raise ValueError(
        f"{name} must take times as an array, a tensor or a number, and return rates; "
        f"on an array it raised {errors[0]!r}"
    ) from errors[0]


def _as_tensor(value: Any) -> Tensor:
    """Also stacks nested lists, in which constants may stand beside arrays."""
    if isinstance(value, Tensor):
        return value.detach().double()
    if isinstance(value, list | tuple):
        parts = [_as_tensor(part) for part in value]
        if len({part.dim() for part in parts}) > 1:  # A row of constants beside rows of arrays.
            depth = max(part.dim() for part in parts)
            parts = [part if part.dim() == depth else part[..., None] for part in parts]
        return torch.stack(torch.broadcast_tensors(*(part.cpu() for part in parts)))
    return torch.tensor(np.array(value, dtype=np.float64), device="cpu")
