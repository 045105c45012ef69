"""Choose a model and fit it, in one call."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import torch

from torch_sgphp.data.sequences import EventSequences, require_sequences
from torch_sgphp.inference.fit import fit_quietly
from torch_sgphp.inference.progress import progress_bar
from torch_sgphp.inference.selection import offers
from torch_sgphp.inference.selection.arguments import sort_arguments
from torch_sgphp.inference.selection.prediction import LATE, Fold, GivenUpError, HeldOutSearch
from torch_sgphp.inference.selection.result import Choice, Selection, as_flags
from torch_sgphp.inference.selection.search import Trial, given
from torch_sgphp.nn.model import SGPHP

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

    It chooses whether to pool the types, the baseline's clock, the lag axis, the support, marks,
    covariates, spells, levels and feedback, one at a time.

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
    arguments: dict[str, Any],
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
    fixed, options = sort_arguments("select", arguments, train)
    folds = [Fold(part, held)]
    if held.num_scored < _ENOUGH:
        more = _split(part, _ALSO_HELD_OUT)
        folds += [more] if all(data.num_scored for data in more) else []
    clocks = offers.clocks(part, fixed, offers.window(part, [held, *to_hold]))
    choices = list[Choice]()
    with progress_bar("select", "tried", show=progress, each=True) as bar:

        def on_trial(trial: Trial) -> None:
            first = None if choices else fixed | dict.fromkeys(LATE)
            choices.append(row := _choice(trial, first, search.events))
            bar.set_postfix_str(f"{row.choice}: {'kept' if row.kept else 'dropped'}", refresh=False)
            bar.update()

        search = HeldOutSearch(folds, fixed, options, torch.device(device), on_trial)
        best = search.run(clocks)
        settings = given(best.arguments | fixed)
        model, report = SGPHP(**settings).to(device), best.report
        same = part is train and model.given.to_plain() == best.model.given.to_plain()
        if not finish or (same and best.model in search.fresh):
            model = best.model
        else:
            report = fit_quietly(model, train, options, seed=seed)
    return Selection(model=model, report=report, settings=settings, choices=tuple(choices))


def _choice(trial: Trial, fixed: dict[str, Any] | None, events: int) -> Choice:
    """Its row of the table. That of the first trial also shows what is `fixed`."""
    if (found := trial.candidate) is None:
        fate = "given up" if isinstance(trial.error, GivenUpError) else "not possible"
        note = f"{fate}: {trial.error}"
        return Choice(as_flags(trial.change), None, None, False, trial.seconds, note)
    label = as_flags(trial.change if fixed is None else fixed | found.arguments)
    gain = None if trial.gain is None else trial.gain / events
    return Choice(label, found.score / events, gain, trial.kept, trial.seconds)


def _split(data: EventSequences, share: float) -> Fold:
    """What comes before the last `share` of the sequences, or of the time; and that share."""
    if len(data) >= _FEWEST_SEQUENCES:
        count = round(share * len(data))
        return Fold(data[:-count], data[-count:])
    cut = data.end - share * (data.end - data.scored_start)
    return Fold(data.between(high=cut), dataclasses.replace(data, cut=cut))
