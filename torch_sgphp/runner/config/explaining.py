"""The verdict of `sgphp fit`: from the settings to a search for explanations, and back."""

from typing import Any

import torch

from torch_sgphp.inference.selection import offers
from torch_sgphp.inference.selection.excitation import explain
from torch_sgphp.inference.selection.verdict import Excitation
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.runner import flags
from torch_sgphp.runner.config.modelling import Modelling
from torch_sgphp.runner.config.splitting import Split

# These describe the data. The others, such as the support, are what the explanations differ by.
_DATA_KEYS = ("num_types", "links", "holidays", "space", "reach", "region")
_MACHINE_KEYS = ("memory_budget", "max_pairs", "step_device")


def search(config: flags.FitFlags, split: Split, device: torch.device) -> Excitation:
    """Seek the verdict on the training data, with the marks and covariates that the run reads."""
    assert isinstance(config, Modelling)
    arguments = {k: v for k, v in config.arguments(split).items() if k in _DATA_KEYS}
    arguments |= {key: getattr(config, key) for key in _MACHINE_KEYS}
    return explain(
        split.train, arguments, device=device, seed=config.seed, progress=True, finish=False
    )


def leaves_model_open(config: flags.FitFlags) -> bool:
    """Whether the flags describe only the data, so that the verdict may choose the model."""
    given = config.model_fields_set & flags.ModellingFlags.model_fields.keys()
    return config.seeks_verdict and not config.case and given <= {*_DATA_KEYS, "marks"}


def settings_of(best: SGPHP) -> dict[str, Any]:
    """The settings that fit an explanation's model. Any window is left to follow the data.

    One with no trigger gives only its background, since the saved model should have a trigger.
    """
    own = best.settings
    found: dict[str, Any] = {
        "period": own.period,
        "baseline": "constant" if own.baseline == "constant" else None,
        "covariates": list(own.covariates) or None,
        "levels": own.levels,
    }
    if best.spells or own.space:
        found["spells"] = offers.rounded(best.spells) if best.spells else "none"
    if best.allowed_links.any():
        found["support"] = offers.rounded(best.layout.trigger.length)
        found["lag_scale"] = own.lag_scale
        found["lag_floor"] = own.lag_floor and offers.rounded(own.lag_floor, up=True)
    return found
