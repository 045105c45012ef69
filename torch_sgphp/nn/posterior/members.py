"""Read and write the part of a batch's state that belongs to some of its models."""

from collections.abc import Collection, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torch_sgphp.nn.base import HawkesModel
from torch_sgphp.nn.curves.buffers import put
from torch_sgphp.nn.curves.posterior import PosteriorCurve
from torch_sgphp.nn.feedback.curves import Feedback
from torch_sgphp.nn.latent.levels import GammaLevels
from torch_sgphp.nn.latent.wandering import Wandering
from torch_sgphp.nn.posterior.links import Links

_NOT_BY_MODEL = ("usage", "rates", "samples")  # buffers whose first dimension is something else
_OF_THE_CLOCK = ("clock", "cut")  # the entries of a batch's record that hold for each model


def state_of(batch: HawkesModel, index: int) -> dict[str, Any]:
    """The `state_dict` of one model of a batch."""
    state = {k: v for k, v in batch.state_dict().items() if not k.startswith("spreads.")}
    for key, module, _ in _buffers(batch):
        own = state[key].unflatten(0, (*batch.batch_shape, -1))[index]
        state[key] = own if isinstance(module, Feedback) else own[0]
    state |= {key: value[:, index] for key, value in state.items() if key.endswith(".samples")}
    state["_extra_state"]["record"] = {k: v for k, v in batch.record.items() if k in _OF_THE_CLOCK}
    return state


def read(batch: HawkesModel, models: slice, without: Collection[str] = ()) -> dict[str, Tensor]:
    """The rows of some models, on the CPU, from all buffers but those named in `without`."""
    return {
        key: getattr(module, name)[_rows(batch, module, name, models)].to("cpu", copy=True)
        for key, module, name in _buffers(batch)
        if name not in without
    }


def write(batch: HawkesModel, models: slice, found: dict[str, Tensor]) -> None:
    """Store what `read` gave for a batch like this one."""
    for key, module, name in _buffers(batch):
        if key in found:
            rows = _rows(batch, module, name, models)
            put(module, name, torch.arange(rows.start, rows.stop, device="cpu"), found[key])
    for curve in batch.curves:
        curve.fill_padding()


def _buffers(batch: HawkesModel) -> Iterator[tuple[str, nn.Module, str]]:
    """The key, module and name of each buffer whose rows are those of each model in turn."""
    for prefix, module in batch.named_modules():
        if isinstance(module, PosteriorCurve | Feedback | GammaLevels | Wandering | Links):
            for name, buffer in list(module.named_buffers(recurse=False)):
                if len(buffer) and name not in _NOT_BY_MODEL:
                    yield f"{prefix}.{name}", module, name


def _rows(batch: HawkesModel, module: nn.Module, name: str, models: slice) -> slice:
    each = len(getattr(module, name)) // batch.batch_shape[0]
    return slice(models.start * each, models.stop * each)
