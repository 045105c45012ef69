"""Choose a model and fit it, in one call."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import torch

from torch_sgphp.data.checks import names
from torch_sgphp.data.sequences import EventSequences, count_types
from torch_sgphp.inference.fit import fit_quietly
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.progress import progress_bar
from torch_sgphp.inference.selection import offers
from torch_sgphp.inference.selection.result import Choice, Selection
from torch_sgphp.inference.selection.search import Fold, Search, has_clock
from torch_sgphp.nn.base import require_sequences
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.nn.settings import Settings, feedback_kinds, with_numbers

_HELD_OUT, _ALSO_HELD_OUT = 1 / 5, 1 / 3
_ENOUGH = 5000  # validation events; with fewer, candidates are also scored within the training data
_FEWEST_SEQUENCES = 5  # with fewer, the end of each is held out


def select(
    train: EventSequences,
    validation: EventSequences | None = None,
    *,
    device: torch.device | str = "cpu",
    seed: int = 0,
    progress: bool = True,
    **fixed: Any,
) -> Selection:
    """Choose the options that the data allows by their score on `validation`, and fit the winner.

    It chooses the baseline's clock, the lag axis, the support, marks, covariates, spells, levels
    and feedback, one at a time.

    Args:
        validation: never fitted. By default the last fifth of `train` stands in for it, and the
            winner is then fitted to all of `train`.
        device: where to fit.
        seed, progress: as for `fit`.
        fixed: arguments of `SGPHP` that are not to be chosen, such as `support=60` or
            `feedback=False`; and any options of `fit`.
    """
    found = choose(train, validation, fixed, device=device, seed=seed, progress=progress)
    for note in found.report.warnings:
        warnings.warn(note, stacklevel=2)
    return found


def choose(
    train: EventSequences,
    validation: EventSequences | None,
    given: dict[str, Any],
    *,
    device: torch.device | str,
    seed: int,
    progress: bool,
    to_hold: Sequence[EventSequences] = (),
    finish: bool = True,
) -> Selection:
    """`select` with no warnings.

    Args:
        to_hold: more parts that a window must be long enough for. Their events are not read.
        finish: False leaves the winner as it was tried, for a caller that fits it anew.
    """
    require_sequences(train)
    part, held = _split(train, _HELD_OUT) if validation is None else (train, validation)
    require_sequences(held)
    for name, data in (("training", part), ("validation", held)):
        if not data.num_scored:
            raise ValueError(f"a model cannot be chosen with no {name} events: give more data")
    fixed, options = _sorted(given, train)
    folds = [Fold(part, held)]
    if held.num_scored < _ENOUGH:
        more = _split(part, _ALSO_HELD_OUT)
        folds += [more] if all(data.num_scored for data in more) else []
    window = offers.window(part, [held, *to_hold])
    with progress_bar("select", "tried", show=progress, each=True) as bar:

        def tell(row: Choice) -> None:
            bar.set_postfix_str(f"{row.choice}: {'kept' if row.kept else 'dropped'}", refresh=False)
            bar.update()

        search = Search(
            folds=folds,
            fixed=fixed,
            options=options,
            window=window,
            device=torch.device(device),
            tell=tell,
        )
        best = search.run()
        settings = {k: v for k, v in (best.arguments | fixed).items() if v is not None}
        model, report = SGPHP(**settings).to(device), best.report
        same = part is train and model.given.to_plain() == best.models[0].given.to_plain()
        if not finish or (same and best.fresh):
            model = best.models[0]
        else:
            report = fit_quietly(model, train, options, seed=seed)
    return Selection(model=model, report=report, settings=settings, choices=tuple(search.choices))


def _sorted(given: dict[str, Any], train: EventSequences) -> tuple[dict[str, Any], Options]:
    """The arguments of the model, with the data's number of types; and the options of the fit."""
    of_model, of_fit = ([f.name for f in dataclasses.fields(kind)] for kind in (Settings, Options))
    if unknown := sorted(given.keys() - {*of_model, *of_fit}):
        raise TypeError(f"select has no option {unknown[0]}; it takes those of SGPHP and of fit")
    fixed = {key: value for key, value in given.items() if key in of_model}
    fixed |= {key: names(key, fixed[key]) for key in ("marks", "covariates") if key in fixed}
    if "feedback" in fixed:
        fixed["feedback"] = feedback_kinds(fixed["feedback"])
    if fixed.get("lag_floor") is not None:
        fixed.setdefault("lag_scale", "log")
    if (count := count_types(train)) > 1:
        fixed.setdefault("num_types", count)
    if train.places is not None and not fixed.get("preset"):
        fixed.setdefault("space", True)
    if fixed.get("space") and ("spells" in fixed or fixed.get("inference") == "gibbs"):
        fixed["spells"] = fixed.get("spells") or False  # Here None is a choice, not the default.
    clock: dict[str, Any] = {} if has_clock(fixed) else {"window": 1.0}
    SGPHP(**fixed | clock)  # A bad argument is refused before anything is fitted.
    fixed = with_numbers(fixed, train.unit)
    return fixed, Options(**{key: value for key, value in given.items() if key in of_fit})


def _split(data: EventSequences, share: float) -> Fold:
    """What comes before the last `share` of the sequences, or of the time; and that share."""
    if len(data) >= _FEWEST_SEQUENCES:
        count = round(share * len(data))
        return Fold(data[:-count], data[-count:])
    cut = data.end - share * (data.end - data.scored_start)
    return Fold(data.between(high=cut), dataclasses.replace(data, cut=cut))
