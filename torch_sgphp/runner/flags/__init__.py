"""Every setting, each both a flag and a key of a config file.

Nothing here imports PyTorch, so `--help` and a mistyped flag are answered at once. The classes of
`config/` and `commands/` inherit these, and act on them.
"""

from torch_sgphp.runner.flags.commands import (
    COMMANDS,
    TEST_KEYS,
    Benchmark,
    Compare,
    Evaluate,
    Fit,
    Forecast,
    FromRun,
    Simulate,
    Simulating,
)
from torch_sgphp.runner.flags.events import (
    Covariates,
    Data,
    Effects,
    EventFiles,
    Reading,
    Scoring,
)
from torch_sgphp.runner.flags.model import Fitting, Modelling, Placement, Priors

__all__ = [
    "COMMANDS",
    "TEST_KEYS",
    "Benchmark",
    "Compare",
    "Covariates",
    "Data",
    "Effects",
    "Evaluate",
    "EventFiles",
    "Fit",
    "Fitting",
    "Forecast",
    "FromRun",
    "Modelling",
    "Placement",
    "Priors",
    "Reading",
    "Scoring",
    "Simulate",
    "Simulating",
]
