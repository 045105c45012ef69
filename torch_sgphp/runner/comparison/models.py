"""From the names in `--models` to models that are ready to fit."""

from __future__ import annotations

import importlib
import importlib.util
import inspect
import json
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from torch_sgphp import baselines
from torch_sgphp.baselines.protocol import Model
from torch_sgphp.baselines.sgphp import SelectedSGPHP
from torch_sgphp.runner.config import choosing
from torch_sgphp.runner.config.comparison import Comparison
from torch_sgphp.runner.config.modelling import Modelling
from torch_sgphp.runner.config.splitting import Split
from torch_sgphp.runner.flags import FittingFlags
from torch_sgphp.runner.flags.schema import suggestion
from torch_sgphp.runner.output import console

_OURS = "sgphp"
BASELINES: dict[str, Any] = {
    "poisson": baselines.Poisson,
    "varying_poisson": baselines.TimeVaryingPoisson,
    "exponential": baselines.ExponentialHawkes,
    "etas": baselines.ETAS,
    "wiener_hopf": baselines.WienerHopf,
    "mmel": baselines.MMEL,
    "lstm": baselines.NeuralHawkes,
    "transformer": baselines.TransformerHawkes,
    "lognormal": baselines.LogNormalMixture,
}


def build_all(config: Comparison, split: Split) -> dict[str, Model]:
    """Build each model, under its text in `--models`. A bad one is refused before any is fitted."""
    models: dict[str, Model] = {}
    for text in config.models or _all_that_apply(config, split):
        name, *pairs = text.split() or [""]
        if (label := " ".join([name, *pairs])) in models:
            raise ValueError(f"models must differ, got {label!r} twice")
        try:
            models[label] = _build(name, _options(pairs), config, split)
        except (ValueError, TypeError) as error:
            raise ValueError(f"in the model {label!r}: {error}") from error
    return models


def with_seeds(
    models: dict[str, Model], config: Comparison, split: Split
) -> dict[str, dict[int | None, Model]]:
    """A copy of each model for each of `--seeds`; or itself, if none of those would change it."""
    found: dict[str, dict[int | None, Model]] = {}
    for label, model in models.items():
        name, *pairs = label.split()
        options = _options(pairs)
        if name == _OURS:
            is_random = config.varied(options).inference == "gibbs"
        else:
            is_random = "seed" in inspect.signature(type(model)).parameters
        found[label] = {None: model}
        if config.seeds and is_random and "seed" not in options:
            found[label] = {
                seed: _build(name, options | {"seed": seed}, config, split)
                for seed in config.each_seed
            }
    return found


def _all_that_apply(config: Comparison, split: Split) -> list[str]:
    types = split.train.types
    typed = types is not None and (len(split.train.type_names or ()) > 1 or bool(types.any()))
    wants_etas = config.marks or config.has_space(split.train)
    names = [name for name in BASELINES if name != "etas" or wants_etas]
    if unable := [name for name in names if typed and not BASELINES[name].takes_types]:
        which = f"{', '.join(unable[:-1])} and {unable[-1]}"
        console.note(f"{which} are left out, as they cannot take event types")
    return [_OURS, *(name for name in names if name not in unable)]


def _options(pairs: list[str]) -> dict[str, Any]:
    """{key: value} from KEY=VALUE. Numbers, true, false and null are read as in JSON."""
    options = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if not equals or (key := key.replace("-", "_")) in options:
            raise ValueError(
                f"options must be KEY=VALUE, each key once, got {pair!r}; commas part the models"
            )
        try:
            options[key] = json.loads(text)
        except ValueError:
            options[key] = text
    return options


def _check_keys(options: dict[str, Any], known: list[str]) -> None:
    for key in options:
        if key not in known:
            hint = suggestion(key, known) or f"; it takes {', '.join(known) or 'none'}"
            raise ValueError(f"unknown option {key!r}{hint}")


def _ours(options: dict[str, Any], config: Comparison, split: Split) -> Model:
    # All models must have the same types, or their likelihoods could not be compared.
    known = (*Modelling.model_fields, *FittingFlags.model_fields, "seed")
    _check_keys(options, [key for key in known if key != "num_types"])
    own = config.varied(options)
    if own.auto:
        if own.supports:
            raise ValueError("cannot combine auto with supports: give one support, or none")
        how: dict[str, Any] = {
            "device": own.device_type,
            "seed": own.seed,
            "to_hold": split.held_out,
        }
        return SelectedSGPHP(choosing.fixed(own, split), convention=own.convention, **how)
    own = own.resolved(split)
    supports: list[Any] = own.supports or [own.support]
    candidates = [
        own.model_copy(update={"support": support}).build(split).to(own.device_type)
        for support in supports
    ]
    return baselines.BestSGPHP(
        candidates, convention=own.convention, seed=own.seed, **own.values_of(FittingFlags)
    )


def _build(name: str, options: dict[str, Any], config: Comparison, split: Split) -> Model:
    """Build one model. A baseline or a user's class gets the shared settings that it takes."""
    if name == _OURS:
        return _ours(options, config, split)
    kind = _find(name)
    parameters = inspect.signature(kind).parameters
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        _check_keys(options, list(parameters))
    shared = {
        "convention": config.convention,
        "period": config.in_unit(split.train.unit).period,
        "seed": config.seed,
        "device": config.device_type,
        "search": config.auto or None,
        "marks": config.marks,
        "space": config.has_space(split.train) or None,
        "covariates": config.covariates,
    }
    return kind(**{k: v for k, v in shared.items() if k in parameters and v is not None} | options)


def _find(name: str) -> type:
    if name in BASELINES:
        return BASELINES[name]
    where, _, attribute = name.rpartition(":")
    if not where:
        known = [_OURS, *BASELINES]
        hint = suggestion(name, known) or f"; choose from {', '.join(known)} and FILE.py:CLASS"
        raise ValueError(f"no model has this name{hint}")
    try:
        module = _load(Path(where)) if where.endswith(".py") else importlib.import_module(where)
    except Exception as error:  # the user's own code runs here
        raise ValueError(f"cannot import {where}: {type(error).__name__}: {error}") from error
    kind = getattr(module, attribute, None)
    if not (isinstance(kind, type) and issubclass(kind, Model)):
        raise ValueError(f"{where} must have a class {attribute} with the methods fit and score")
    return kind


def _load(path: Path) -> ModuleType:
    """Run a file as a module, which finds its neighbours as a script does."""
    path = path.expanduser().resolve()
    spec = importlib.util.spec_from_file_location(f"_sgphp_model_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    spec.loader.exec_module(module)
    return module
