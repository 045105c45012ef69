"""The model file: a versioned dict of plain data and tensors, written atomically."""

import os
from pathlib import Path
from typing import Any

import torch

from torch_sgphp.data.writing import atomic_write, require_intact

FORMAT, VERSION = "torch_sgphp.model", 7  # The modules migrate earlier ones as they load.


def write(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    with atomic_write(path) as partial, partial.open("wb") as file:
        torch.save({"format": FORMAT, "version": VERSION, **content}, file)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    require_intact(path)
    with Path(path).open("rb") as file:
        try:
            content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # the unpickler's errors on foreign bytes have no common type
            raise ValueError(
                f"{path} is not a torch_sgphp model: it is damaged, or holds more than plain data"
            ) from error
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{path} is not a torch_sgphp model: it was not written by model.save")
    if content.get("version") not in range(1, VERSION + 1):
        raise ValueError(
            f"{path} has format version {content.get('version')!r} and this release reads "
            f"versions up to {VERSION}: upgrade torch_sgphp"
        )
    return content
