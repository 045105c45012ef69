"""Do events trigger each other? Fit the competing explanations, and see whether they agree."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch

from torch_sgphp.data.joining import joined
from torch_sgphp.data.rounding import deround
from torch_sgphp.data.sequences import EventSequences, require_sequences
from torch_sgphp.inference.fit import fit_quietly
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.progress import progress_bar
from torch_sgphp.inference.selection import offers
from torch_sgphp.inference.selection.arguments import sort_arguments
from torch_sgphp.inference.selection.evidence import BETTER, EvidenceSearch, has_trigger, wanders
from torch_sgphp.inference.selection.search import Arguments, Candidate, Trial, given, is_valid
from torch_sgphp.inference.selection.space import choose_space
from torch_sgphp.inference.selection.trials import POOLED, beginning
from torch_sgphp.inference.selection.verdict import (
    CANNOT_TELL,
    Excitation,
    Explanation,
    describe,
    link_rows,
)
from torch_sgphp.inference.settling import settle_effects
from torch_sgphp.nn.gp.precision import full_precision
from torch_sgphp.nn.model import SGPHP

_FIRST_GAPS = 30  # the support under which the clock is chosen, in mean gaps
_WIDE_RANGE = 0.25  # of the branching ratio
_SAME = 0.5  # nats
_NEAR = 20.0  # nats: so far behind, an explanation with no trigger gets a second chance
_TIMES_ALONE: Arguments = {"num_types": None, "links": None, "marks": ()}
_TIMES_ALONE |= {"space": False, "reach": None, "region": None}
_BACKGROUND = ("window", "period", "baseline", "covariates")
_FREE = (*POOLED, "num_types", "links")  # An explanation with no trigger has fewer links.
_NEED_SEQUENCES = ("window", "levels", "batch_shape")


def excitation(
    data: EventSequences,
    *,
    device: torch.device | str = "cpu",
    seed: int = 0,
    progress: bool = True,
    **fixed: Any,
) -> Excitation:
    """Say how much events trigger each other, under every explanation that fits about as well.

    It tries no trigger and short, long and heavy-tailed ones, on backgrounds with and without a
    rhythm and a wandering level. Neighbouring days are joined, and rounded times are spread. The
    data's types, marks, covariates and places are all used.

    Args:
        device: where to fit.
        seed: for spreading rounded times and places.
        progress: show each explanation as it is fitted.
        fixed: arguments of `SGPHP` that every explanation is to have, such as `space=False`; and
            any options of `fit`.
    """
    return explain(data, fixed, device=device, seed=seed, progress=progress)


@full_precision()
def explain(
    data: EventSequences,
    arguments: Arguments,
    *,
    device: torch.device | str,
    seed: int,
    progress: bool,
    finish: bool = True,
) -> Excitation:
    """`excitation`. Without `finish`, the best model is left as it was tried."""
    require_sequences(data)
    if not data.num_scored:
        raise ValueError("excitation cannot be judged with no events: give more data")
    fixed, options = sort_arguments("excitation", arguments, data)
    fixed.setdefault("marks", tuple(data.marks))
    data = deround(data, seed=seed)
    data = data if any(map(fixed.get, _NEED_SEQUENCES)) else joined(data)
    sample = beginning(data)
    with progress_bar("excitation", "tried", show=progress) as bar:

        def on_trial(trial: Trial) -> None:
            if trial.candidate is not None:
                bar.set_postfix_str(describe(trial.candidate.model, data.unit), refresh=False)
            bar.update()

        tried = _search(sample, fixed, options, torch.device(device), on_trial)
    rows = (_row(tried, trial, data.unit) for trial in tried.search.trials if trial.candidate)
    plausible = [each.model for each in filter(tried.fits_as_well, tried.candidates)]
    best = next(x for x in tried.candidates if not x.shared_level and is_valid(fixed | x.arguments))
    model = best.model
    if finish:
        spells = {"spells": model.spells or False}  # With space, None would ask for a search.
        model = SGPHP(**given(fixed | best.arguments | spells)).to(device)
        fit_quietly(model, data, options, seed=seed, earlier=best.model)
    found = Excitation(
        model=model,
        explanations=tuple(sorted(rows, key=lambda row: row.behind)),
        link_rows=link_rows(plausible, data.type_names),
        notes=tuple(_notes(tried, data, fixed)),
    )
    if found.verdict == CANNOT_TELL or found.high - found.low > _WIDE_RANGE:
        return dataclasses.replace(found, notes=(_remedies(data), *found.notes))
    return found


def _search(
    sample: EventSequences,
    fixed: Arguments,
    options: Options,
    device: torch.device,
    on_trial: Callable[[Trial], None],
) -> EvidenceSearch:
    is_one_record = len(sample) == 1 and sample.epoch is not None and "baseline" not in fixed
    clocks = offers.clocks(sample, fixed, None if is_one_record else offers.window(sample, []))
    automatic = [key for key in ("support", "spells", "lag_scale") if fixed.get(key) == "auto"]
    held = {key: value for key, value in fixed.items() if key not in (*_FREE, *automatic)}

    def variants(clock: Arguments, **changes: Any) -> EvidenceSearch:
        model = SGPHP(**fixed | POOLED | given(clock)).to(device)
        model.unit = sample.unit
        changes = {"feedback": model.settings.feedback} | changes
        return EvidenceSearch(model, sample, options, held, changes, device, on_trial)

    any_clock = {"window": 1.0} if clocks.choices[0] else {}
    tried = times_alone = variants(any_clock)
    if fixed.get("num_types") or fixed["marks"] or fixed.get("space") or fixed.get("feedback"):
        # Those say little of the clock, and are slow to fit.
        times_alone = variants(any_clock, feedback=(), **_TIMES_ALONE)
    left_out = _try_clocks(times_alone, clocks)
    first = times_alone.search.best
    if fixed.get("space"):
        placed = variants({k: v for k, v in first.arguments.items() if k in _BACKGROUND}).model
        settle_effects(placed, sample)
        support = choose_space(placed, sample, options, None)[1]
        tried.model.adopt_effects(placed)
    else:
        support = held.get("support") or times_alone.best_support(first)
    if tried is not times_alone:
        steady = tried.search.begin(first.arguments | tried.trigger(support))
    elif "support" in held:
        steady = first
    else:
        steady = tried.search.offer(tried.trigger(support)) or first
    if "support" not in held:
        steady = tried.try_tails(steady, first if tried is times_alone else None)
    _try_rivals(tried, steady, left_out)
    if tried.types > 1:
        _try_shared_level(tried, times_alone)
    return tried


def _try_clocks(tried: EvidenceSearch, clocks: offers.Clocks) -> tuple[str, ...]:
    """Choose the clock and the calendar's terms. Returns the terms that were left out."""
    search, sample = tried.search, tried.sample
    support = min(_FIRST_GAPS * offers.mean_gap(sample), tried.longest)
    trigger = tried.trigger(support, logarithmic=True)
    if "support" in search.fixed:
        trigger = tried.trigger(search.fixed["support"])
    own = {} if "covariates" in search.fixed else {"covariates": tuple(sample.covariates)}
    names = [name for name in offers.calendar(sample) if name != "month"]
    if len(sample) == 1 and "trend" not in sample.covariates:
        names.insert(0, "trend")  # Left out, it would pass for a difference between weekdays.
    names = names if own else []
    search.begin(clocks.choices[0] | own | trigger)
    # The calendar's terms are a weekly clock too, and one that needs far less data.
    search.offer_backgrounds(clocks._replace(week=None) if own else clocks, names)
    # A covariate that has no effect gives the explanation before it again.
    search.trials = [
        trial
        for trial in search.trials
        if set(trial.change) != {"covariates"} or trial.gain is None or abs(trial.gain) > _SAME
    ]
    return tuple(name for name in names if name not in search.best.arguments["covariates"])


def _try_rivals(tried: EvidenceSearch, steady: Candidate, left_out: tuple[str, ...]) -> None:
    """Set a trigger on a `steady` background against wandering ones, shorter triggers and none."""
    search = tried.search
    poisson = tried.try_no_trigger(steady)
    if len(tried.sample) > 1:
        levels = search.offer({"levels": True}, onto=steady)
        if levels is not None and tried.fits_as_well(levels):
            tried.try_no_trigger(levels)
    wandering = tried.try_wandering(steady)
    wandering = steady if wandering is None else tried.try_needed(wandering)
    untriggered = poisson and tried.try_wandering(poisson)
    near = untriggered and not tried.fits_as_well(untriggered) and tried.behind(untriggered) < _NEAR
    if untriggered and near and left_out:  # The trigger may have hidden a rhythm.
        names = (*untriggered.arguments["covariates"], *left_out)
        search.offer({"covariates": names}, onto=untriggered)
    if all(map(has_trigger, filter(tried.fits_as_well, tried.candidates))):
        tried.try_shorter(wandering)


def _try_shared_level(tried: EvidenceSearch, merged: EvidenceSearch) -> None:
    """Add the explanation that no type triggers, and that all share one wandering level.

    Such a level leaves each event's type as likely as before. So it gains as much for the model
    with types, in which it cannot be fitted, as for the one in which the types are `merged`.
    """
    steady = merged.try_no_trigger(merged.search.best)
    wandering = steady and merged.try_wandering(steady)
    typed = next((x for x in tried.candidates if not has_trigger(x) and not wanders(x)), None)
    if steady and wandering and typed and (gain := wandering.score - steady.score) > BETTER:
        shared = typed._replace(shared_level=True, score=typed.score + gain)
        tried.search.note(Trial({}, shared, None, False, 0.0))


def _row(tried: EvidenceSearch, trial: Trial, unit: str | None) -> Explanation:
    assert trial.candidate is not None
    found, model = trial.candidate, trial.candidate.model
    text = describe(model, unit) + ", one wandering level for all" * found.shared_level
    ratio, low, high = map(float, (model.branching_ratio(), *model.branching_ratio_interval()))
    standing = (tried.behind(found), tried.fits_as_well(found), found.report.converged)
    return Explanation(text, ratio, low, high, *standing)


def _remedies(data: EventSequences) -> str:
    places = "the events' places, since offspring fall near their parents"
    causes = "covariates that explain the busy times, such as the weather"
    found = [places if data.places is None else "", "more " * bool(data.covariates) + causes]
    return f"These would help to settle it: {'; '.join(filter(None, found))}; a longer record."


def _notes(tried: EvidenceSearch, data: EventSequences, fixed: Arguments) -> list[str]:
    """What limits the answer."""
    notes = []
    if (used := tried.sample.num_scored) < data.num_scored:
        notes.append(f"The explanations were fitted to {used:,} of the {data.num_scored:,} events.")
    if "spells" in fixed and not fixed["spells"]:
        notes.append("A background that wanders was ruled out by the arguments, and not tried.")
    if tried.types > 1:
        notes.append("Busy spells that only some types share can pass for links between them.")
    failed = (str(trial.error) for trial in tried.search.trials if trial.error)
    return notes + [f"An explanation could not be fitted: {x}." for x in dict.fromkeys(failed)]
