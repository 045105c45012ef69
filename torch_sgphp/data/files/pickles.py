"""Load pickles of plain data, without running or importing anything that they name."""

from __future__ import annotations

import io
import pickle
import pickletools
import re
from typing import Any

import numpy as np

from torch_sgphp.data.files import limits


def load_plain(name: str, content: bytes) -> Any:
    """Load lists, tuples, dicts, text and numbers. NumPy's scalars come back as Python's."""
    try:
        _check_depth(content)
        return _PlainUnpickler(io.BytesIO(content), encoding="latin-1").load()
    except Exception as error:  # A damaged pickle can raise nearly anything.
        raise ValueError(f"{name} is not a pickle of plain data: {error}") from None


class _NumberType:
    """Stands in for `numpy.dtype`, for numbers only."""

    def __init__(self, code: str, *flags: Any) -> None:
        if not re.fullmatch(r"[fiub][1248]", code):
            raise pickle.UnpicklingError(f"it holds NumPy values of type {code!r}")
        self.code, self.order = code, "<"

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.order = ">" if state[1] == ">" else "<"


class _PlainUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        """A fresh stand-in each time, since a pickle can set attributes on what it is given."""

        def to_bytes(value: str | bytes, encoding: str = "latin-1") -> bytes:
            return value.encode("latin-1") if isinstance(value, str) else value

        def scalar(kind: _NumberType, value: str | bytes) -> Any:
            return np.frombuffer(to_bytes(value), kind.order + kind.code).item()

        stand_ins = {
            "numpy.dtype": lambda *args: _NumberType(*args),
            "numpy.core.multiarray.scalar": scalar,
            "numpy._core.multiarray.scalar": scalar,
            "_codecs.encode": to_bytes,
        }
        if f"{module}.{name}" not in stand_ins:
            raise pickle.UnpicklingError(f"it calls for {f'{module}.{name}'[:80]!r}")
        return stand_ins[f"{module}.{name}"]


def _check_depth(content: bytes) -> None:
    """Refuse a pickle that nests too deeply, by following its stack before anything is built."""
    stack: list[int] = []
    marks: list[int] = []
    memo: dict[Any, int] = {}
    for op, argument, _ in pickletools.genops(content):
        if op.name == "MARK":
            marks.append(len(stack))
        elif op.name == "MEMOIZE":
            memo[len(memo)] = stack[-1]
        elif op.name.endswith("PUT"):
            limits.check_limit("it", "stored values", int(argument or 0), len(content) + 256)
            memo[argument] = stack[-1]
        elif op.name.endswith("GET"):
            stack.append(memo[argument])
        elif not op.stack_before:
            stack += [0] * len(op.stack_after)
        else:
            fills = op.name.startswith(("APPEND", "SETITEM", "ADDITEMS", "BUILD"))
            marked = pickletools.markobject in op.stack_before
            first = marks.pop() if marked else len(stack) - len(op.stack_before) + fills
            depth = max(stack[first:], default=0) + 1
            del stack[first:]
            depth = max(depth, stack.pop()) if fills else depth
            limits.check_limit("it", "levels of nesting", depth, limits.MAX_DEPTH)
            stack += [depth] * len(op.stack_after)
