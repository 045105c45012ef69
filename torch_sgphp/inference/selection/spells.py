"""spells="auto" and support="auto", chosen together: a long trigger can pass for spells."""

import functools
import math
from collections.abc import Callable

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.run import Run
from torch_sgphp.inference.selection.spell_check import spells_warning
from torch_sgphp.inference.selection.support import choose_supports
from torch_sgphp.inference.selection.trials import beginning, quick, trial_fit
from torch_sgphp.nn.model import SGPHP

_GAPS = 4  # in the shortest spell: what wanders within a spell is left to the trigger
_PER_DURATION = 16  # spells, which are enough to follow a slow level
BETTER = 3.0  # nats


def spells_and_support(
    model: SGPHP, data: EventSequences, options: Options
) -> tuple[float | None, float]:
    """The length of the spells or None, and the support: as given, or else from the data."""
    given, options = model.settings, quick(options)
    spells = None if given.spells == "auto" else given.spells or None
    if given.support == "auto":
        short, roomy = choose_supports(model, data, options, spells=spells)
    else:
        short = roomy = float(given.support)
    plain_fit = functools.cache(lambda: trial_fit(model, beginning(data), options, short, None))
    if given.spells == "auto" and (found := _choose_spells(model, data, options, short, plain_fit)):
        return found
    if spells is None and roomy > short:
        plain = plain_fit()
        if spells_warning(plain.result, plain.variational):
            return None, short  # More room would hide that the rate wanders, and raise the ratio.
    return spells, roomy


def shortest_spell(data: EventSequences, types: int) -> float:
    return _GAPS * types * float((data.end - data.scored_start).sum()) / data.num_scored


def _choose_spells(
    model: SGPHP,
    data: EventSequences,
    options: Options,
    support: float,
    plain_fit: Callable[[], Run],
) -> tuple[float, float] | None:
    """Their length and the support that goes with it, if they beat `plain_fit` at `support`.

    Spells must raise both the ELBO and the likelihood of a trial fit. The ELBO alone would favour
    any model that does without a trigger, for which it charges too much.
    """
    sample = beginning(data)
    if not (length := shortest_spell(sample, model.num_types or 1)):
        return None

    def outcome(run: Run) -> tuple[SGPHP, float]:
        return run.result, run.objective[1]

    plain, plain_elbo = outcome(plain_fit())
    trial, elbo = outcome(trial_fit(model, sample, options, support, length))
    if model.settings.support == "auto" and elbo > plain_elbo:  # It may be long only to fit them.
        _, shorter = choose_supports(model, sample, options, spells=length, longest=support)
        trial, elbo = outcome(trial_fit(model, sample, options, shorter, length))
    gain = float((trial.log_likelihood(sample) - plain.log_likelihood(sample)).sum())
    if min(gain, elbo - plain_elbo) < BETTER:
        return None
    return coarsened(length, trial), trial.layout.trigger.length


def coarsened(length: float, fitted: SGPHP) -> float:
    """That of the spells, doubled for as long as they still follow the fitted level."""
    assert fitted.wandering is not None
    spare = float(fitted.wandering.duration.min()) / _PER_DURATION / length
    return length * 2 ** max(0, math.floor(math.log2(spare)))
