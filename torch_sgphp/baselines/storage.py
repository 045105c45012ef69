"""The file of a fitted baseline: its attributes as plain data and tensors, which run no code."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from torch_sgphp.data.writing import atomic_write, require_intact

FORMAT, VERSION = "torch_sgphp.baseline", 1


def write(path: str | os.PathLike[str], model: object) -> None:
    with atomic_write(path) as partial, partial.open("wb") as file:
        torch.save({"format": FORMAT, "version": VERSION, "model": _plain(model)}, file)


def read(path: str | os.PathLike[str], classes: Iterable[type]) -> Any:
    """Rebuild what `write` was given. It may be made of these classes, and no others."""
    require_intact(path)
    with open(path, "rb") as file:
        try:
            content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # the unpickler's errors on foreign bytes have no common type
            raise ValueError(f"{path} is damaged, or holds more than plain data") from error
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{path} is not a saved baseline; torch_sgphp.load opens an SGPHP")
    if content.get("version") != VERSION:
        raise ValueError(
            f"{path} has format version {content.get('version')!r} and this release reads "
            f"version {VERSION}: upgrade torch_sgphp"
        )
    try:
        return _rebuilt(content["model"], {kind.__name__: kind for kind in classes})
    except (KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged, or holds a class of your own: {error}") from error


def _plain(value: Any) -> Any:
    """Convert to plain data and tensors. Any dict in the result has a "kind" and a "content"."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, torch.Tensor):
        return value.detach().cpu()
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    if isinstance(value, np.ndarray):
        return {"kind": "ndarray", "content": torch.from_numpy(value.copy())}
    if isinstance(value, dict):
        kind, fields = "dict", value
    else:
        kind = type(value).__name__
        fields = value._asdict() if hasattr(value, "_asdict") else value.__getstate__()
    return {"kind": kind, "content": {key: _plain(each) for key, each in fields.items()}}


def _rebuilt(value: Any, classes: dict[str, Any]) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_rebuilt(each, classes) for each in value)
    if not isinstance(value, dict):
        return value
    if value["kind"] == "ndarray":
        return value["content"].numpy()
    fields = {key: _rebuilt(each, classes) for key, each in value["content"].items()}
    if value["kind"] == "dict":
        return fields
    if issubclass(kind := classes[value["kind"]], tuple):
        return kind(**fields)
    found = kind.__new__(kind)
    getattr(found, "__setstate__", vars(found).update)(fields)
    return found
