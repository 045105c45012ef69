"""Write some rows of a module's buffer, and resize buffers to load a stored state."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn
from torch.nn.functional import pad


def put(module: nn.Module, name: str, rows: Tensor, values: Tensor) -> None:
    """Store (*rows.shape, ...) `values`. Trailing dimensions that differ are padded with zeros.

    Args:
        rows: rows of the buffer, once its leading dimensions are flattened. -1 is skipped.
    """
    buffer, trailing = getattr(module, name), values.dim() - rows.dim()
    if trailing:
        sizes = list(map(max, buffer.shape[-trailing:], values.shape[-trailing:]))
        buffer, values = _padded(buffer, sizes), _padded(values, sizes)
    shape, buffer = values.shape[rows.dim() :], buffer.contiguous()
    rows, values = rows.flatten(), values.reshape(rows.numel(), *shape)
    if not (used := rows >= 0).all():
        rows, values = rows[used], values[used.to(values.device)]
    flat = buffer.view(buffer.shape[: buffer.dim() - trailing].numel(), *shape)
    flat.index_copy_(0, rows.to(flat.device), values.to(flat))
    setattr(module, name, buffer)


def resize_for(module: nn.Module, state: dict[str, Any], prefix: str, names: Iterable[str]) -> None:
    """Give the named buffers their shapes in `state`, so that a new module loads a fitted one."""
    for name in names:
        if prefix + name in state:
            setattr(module, name, getattr(module, name).new_zeros(state[prefix + name].shape))


def _padded(values: Tensor, sizes: list[int]) -> Tensor:
    extra = [size - has for size, has in zip(sizes[::-1], values.shape[::-1], strict=False)]
    return pad(values, [end for each in extra for end in (0, each)]) if any(extra) else values
