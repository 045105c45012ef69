"""The verdict of `sgphp fit`: from the settings that were given to a search for explanations."""

import torch

from torch_sgphp.inference.selection.excitation import explain
from torch_sgphp.inference.selection.verdict import Excitation
from torch_sgphp.runner import flags
from torch_sgphp.runner.config.modelling import Modelling
from torch_sgphp.runner.config.splitting import Split

# These tell of the data. The others, such as the support, are what the explanations differ by.
_OF_THE_DATA = ("num_types", "links", "holidays", "space", "reach", "region")
_OF_THE_MACHINE = ("memory_budget", "max_pairs", "step_device")


def search(config: flags.FitFlags, split: Split, device: torch.device) -> Excitation:
    """On the training data, which holds only the marks and the covariates that the run uses."""
    assert isinstance(config, Modelling)
    arguments = {k: v for k, v in config.arguments(split).items() if k in _OF_THE_DATA}
    arguments |= {key: getattr(config, key) for key in _OF_THE_MACHINE}
    return explain(
        split.train, arguments, device=device, seed=config.seed, progress=True, finish=False
    )
