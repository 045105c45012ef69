"""Bayesian nonparametric Hawkes processes in PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_sgphp._names import *  # noqa: F403

__version__ = "0.1.0"
__all__ = [  # noqa: F405
    "GP",
    "SGPHP",
    "EventSequences",
    "backtest",
    "collate",
    "deround",
    "evaluate",
    "excitation",
    "fit",
    "forecast",
    "goodness_of_fit",
    "load",
    "read_events",
    "select",
    "simulate",
]


def __getattr__(name: str) -> Any:
    """PyTorch takes seconds to import, so it waits for the first name that needs it."""
    if name not in (*__all__, "analysis", "data", "inference", "nn"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    names = importlib.import_module("torch_sgphp._names")
    globals().update({each: getattr(names, each) for each in __all__})
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
