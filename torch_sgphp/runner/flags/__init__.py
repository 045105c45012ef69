"""Every setting, each both a flag and a key of a config file.

Nothing here imports PyTorch, so `--help` and a mistyped flag are answered at once. The classes of
`config/` and `commands/` inherit these, and act on them.
"""

from torch_sgphp.runner.flags.commands import (
    COMMANDS,
    TEST_KEYS,
    BacktestFlags,
    BenchmarkFlags,
    CompareFlags,
    EvaluateFlags,
    FitFlags,
    ForecastFlags,
    FromRunFlags,
    SimulateFlags,
    SimulatingFlags,
    UpdateFlags,
)
from torch_sgphp.runner.flags.events import (
    CovariateFlags,
    DataFlags,
    EffectFlags,
    EventFileFlags,
    ReadingFlags,
    ScoringFlags,
)
from torch_sgphp.runner.flags.model import FittingFlags, ModellingFlags, PlacementFlags, PriorFlags

__all__ = [
    "COMMANDS",
    "TEST_KEYS",
    "BacktestFlags",
    "BenchmarkFlags",
    "CompareFlags",
    "CovariateFlags",
    "DataFlags",
    "EffectFlags",
    "EvaluateFlags",
    "EventFileFlags",
    "FitFlags",
    "FittingFlags",
    "ForecastFlags",
    "FromRunFlags",
    "ModellingFlags",
    "PlacementFlags",
    "PriorFlags",
    "ReadingFlags",
    "ScoringFlags",
    "SimulateFlags",
    "SimulatingFlags",
    "UpdateFlags",
]
