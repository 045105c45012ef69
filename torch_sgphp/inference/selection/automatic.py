"""support="auto" and spells="auto", chosen together; and a warning if a rival fits as well."""

from typing import NamedTuple

from torch_sgphp.data.durations import spoken_length
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.selection.evidence import (
    BETTER,
    EvidenceSearch,
    has_trigger,
    support_of,
    wanders,
)
from torch_sgphp.inference.selection.lag_scale import choose_lag_floor
from torch_sgphp.inference.selection.offers import affordable
from torch_sgphp.inference.selection.search import Arguments, Candidate
from torch_sgphp.inference.selection.space import choose_space
from torch_sgphp.inference.selection.support import choose_supports
from torch_sgphp.inference.selection.trials import MOST_EVENTS, beginning
from torch_sgphp.nn.model import SGPHP

_RIVAL_EVENTS = 15_000  # are enough to warn by
_NEGLIGIBLE = 0.05  # a branching ratio, or a difference between two


class AutoSettings(NamedTuple):
    support: float
    spells: float | None
    lag_floor: float | None  # if lag_scale="auto" is to be logarithmic
    warnings: tuple[str, ...] = ()


def choose_settings(
    model: SGPHP, data: EventSequences, options: Options, earlier: SGPHP | None = None
) -> AutoSettings:
    """Each is as given, or else from the data.

    Args:
        earlier: as for `choose_space`.
    """
    given = model.settings
    spells, support = None if given.spells == "auto" else given.spells or None, given.support
    if model.space is not None:
        spells, support = choose_space(model, data, options, earlier)
        return AutoSettings(support, spells, choose_lag_floor(model, data, support))
    if support == "auto":
        short, support = choose_supports(model, data, options, spells=spells)
    else:
        short = support
    if "auto" in (given.support, given.spells) and not given.preset:
        return _against_rivals(model, data, options, short, support)
    return AutoSettings(support, spells, choose_lag_floor(model, data, support))


def _against_rivals(
    model: SGPHP, data: EventSequences, options: Options, short: float, support: float
) -> AutoSettings:
    """Set a `support` with no spells against a heavy tail, and against a wandering background.

    Args:
        short: a support with no room for a faint tail.
    """
    given, tried = model.settings, _new_search(model, data, options, support)
    chosen = first = tried.search.begin(tried.trigger(support))
    if given.support == "auto":
        chosen = _with_tail(tried, first, data)
    if given.spells == "auto":
        chosen = _with_spells(tried, chosen)
    elif _spells_would_win(tried, chosen):
        support = short  # Room for a tail would only hide that the rate wanders.
    if chosen is not first:
        support = support_of(chosen)

    floor = choose_lag_floor(model, data, support) or chosen.arguments.get("lag_floor")
    has_one_ratio = not (given.feedback or given.batch_shape)
    warnings = _rival_warning(tried, chosen, model.unit) if has_one_ratio else ()
    return AutoSettings(support, chosen.model.spells, floor, warnings)


def _new_search(
    model: SGPHP, data: EventSequences, options: Options, support: float
) -> EvidenceSearch:
    """On a sample of the data, with the model's clock."""
    given = model.settings
    wants_spells = given.spells == "auto"
    # Spells take thousands of tiny steps, one after the other, at which a CPU is the quicker.
    sample = beginning(data, MOST_EVENTS if wants_spells else _RIVAL_EVENTS).to("cpu")
    # Marks and many types make each fit slow, and say little of the lags.
    changes: Arguments = {"marks": ()}
    if given.many_types and not wants_spells:
        changes |= {"num_types": None, "links": None}
    fixed: Arguments = {name: getattr(given, name) for name in ("window", "period", "baseline")}
    fixed |= {} if given.support == "auto" else {"support": support}
    return EvidenceSearch(model, sample, options, fixed, changes, sample.device)


def _with_tail(tried: EvidenceSearch, onto: Candidate, data: EventSequences) -> Candidate:
    """`onto`, or the same with a heavy tail if it has one and all of `data` can afford it."""
    longer = tried.try_tails(onto)
    return longer if longer is not onto and affordable(data, support_of(longer)) else onto


def _with_spells(tried: EvidenceSearch, onto: Candidate) -> Candidate:
    """`onto`, or the same with spells if that is clearly better."""
    if (wandering := tried.try_wandering(onto)) is None:
        return onto
    wandering = tried.try_needed(wandering)
    if tried.model.settings.support == "auto" and wandering.model.branching_ratio() > _NEGLIGIBLE:
        tried.try_no_trigger(wandering)  # If the spells explain all of it, a warning says so.
    return wandering if wandering.beats(onto, BETTER) else onto


def _spells_would_win(tried: EvidenceSearch, onto: Candidate) -> bool:
    """Whether spells, which were not asked for, explain its trigger clearly better."""
    given = tried.model.settings
    if given.spells or given.feedback or given.batch_shape:
        return False
    wandering = tried.try_wandering(onto) if onto.model.branching_ratio() > _NEGLIGIBLE else None
    return wandering is not None and wandering.beats(onto, BETTER)


def _rival_warning(tried: EvidenceSearch, chosen: Candidate, unit: str | None) -> tuple[str, ...]:
    """Of the best rival that fits as well with another ratio, or clearly better with spells."""
    ratio = float(chosen.model.branching_ratio())
    for rival in filter(tried.fits_as_well, tried.candidates):
        model, gain = rival.model, rival.score - chosen.score
        low, high = map(float, model.branching_ratio_interval())
        adds_spells = wanders(rival) and not wanders(chosen)
        differs = not low <= ratio <= high and abs(model.branching_ratio() - ratio) > _NEGLIGIBLE
        if rival is chosen or not (differs or (adds_spells and gain > BETTER)):
            continue
        fits = f"{gain:.0f} nats better" if gain > BETTER else "about as well"
        figure = (
            f"fits {fits}, and gives a branching ratio of {model.branching_ratio():.2f} "
            f"({low:.2f} to {high:.2f})"
        )
        if not has_trigger(rival):
            return (
                f"the data does not settle whether there is a trigger: spells alone fit {fits}, "
                "with a branching ratio of 0; try excitation for a verdict",
            )
        if adds_spells:
            advice = 'spells="auto", or ' * (tried.model.settings.spells != "auto")
            return (
                f"the rate {'seems to' if gain > BETTER else 'may'} wander, and busy spells pass "
                f"for excitation: a model with spells {figure}; try {advice}excitation for a "
                "verdict",
            )
        support = spoken_length(support_of(rival), unit, 2)
        lacks = " and no spells" * (wanders(chosen) and not wanders(rival))
        return (
            f"the data does not settle the support: one of {support}{lacks} {figure}; try "
            "excitation for a range over all that fit",
        )
    return ()
