"""What a caller of `select` or `excitation` has fixed."""

import dataclasses
from typing import Any

from torch_sgphp.data.checks import names
from torch_sgphp.data.sequences import EventSequences, count_types
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.selection.offers import has_clock
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.nn.settings import Settings, feedback_kinds, with_numbers


def sort_arguments(
    caller: str, given: dict[str, Any], train: EventSequences
) -> tuple[dict[str, Any], Options]:
    """The arguments of the model, with the data's number of types; and the options of the fit."""
    of_model, of_fit = ([f.name for f in dataclasses.fields(kind)] for kind in (Settings, Options))
    if unknown := sorted(given.keys() - {*of_model, *of_fit}):
        raise TypeError(f"{caller} has no option {unknown[0]}; it takes those of SGPHP and of fit")
    fixed = {key: value for key, value in given.items() if key in of_model}
    fixed |= {key: names(key, fixed[key]) for key in ("marks", "covariates") if key in fixed}
    if "feedback" in fixed:
        fixed["feedback"] = feedback_kinds(fixed["feedback"])
    if fixed.get("lag_floor") is not None:
        fixed.setdefault("lag_scale", "log")
    if (count := count_types(train)) > 1:
        fixed.setdefault("num_types", count)
    if fixed.get("batch_shape") and train.groups is None:
        fixed.setdefault("levels", False)  # They need several sequences for each model.
    if train.places is not None and not fixed.get("preset"):
        fixed.setdefault("space", True)
    if fixed.get("space") and ("spells" in fixed or fixed.get("inference") == "gibbs"):
        fixed["spells"] = fixed.get("spells") or False  # Here None is a choice, not the default.
    clock: dict[str, Any] = {} if has_clock(fixed) else {"window": 1.0}
    SGPHP(**fixed | clock)  # A bad argument is refused before anything is fitted.
    fixed = with_numbers(fixed, train.unit)
    return fixed, Options(**{key: value for key, value in given.items() if key in of_fit})
