"""The search that `select` makes: which options predict held-out data best."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import torch

from torch_sgphp.data.cuts import cut_length
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.fit import as_fitted, fit_quietly
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.report import Report
from torch_sgphp.inference.selection import offers
from torch_sgphp.inference.selection.evidence import AS_GOOD, BETTER
from torch_sgphp.inference.selection.search import Arguments, Candidate, FoldFit, Search, Trial
from torch_sgphp.inference.selection.support import choose_supports, trial_supports
from torch_sgphp.inference.selection.trials import POOLED
from torch_sgphp.nn.likelihood.conditional import ConditionalIntensity
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.nn.settings import LAG_FLOOR

LATE = ("marks", "feedback")  # even if fixed, these join a trial only at their own step
_BETTER, _CLEAR = 2.0, 10.0  # nats on the held-out data
_DECISIVE = 0.02  # nats an event: where feedback gains more, nothing is tried in its place
_LONGER, _SHORTER = 4, 2  # the steps of the support
_EFFECTS = ("covariates", "marks", "levels")
_UNMOVED = 0.7  # the standard error of their gain, in nats, below which they cannot gain enough
_LASTING = 2  # spells
_QUICK: Arguments = {"tolerance": 0.05, "max_passes": 60}


class GivenUpError(ValueError):
    """A candidate that cannot be kept, and so is not fitted to the end."""


class Fold(NamedTuple):
    train: EventSequences
    held_out: EventSequences


class HeldOutSearch:
    """`run` tries the options in turn, and returns the best candidate.

    Args:
        folds: the first is the training and the validation data. A second lies within the former.
        fixed, on_trial: as for `Search`.

    Attributes:
        fresh: the models that `fit` would repeat from their arguments.
    """

    def __init__(
        self,
        folds: list[Fold],
        fixed: Arguments,
        options: Options,
        device: torch.device,
        on_trial: Callable[[Trial], None],
    ) -> None:
        self.folds, self.fixed, self.options, self.device = folds, fixed, options, device
        self.train, self.fresh = folds[0].train, list[SGPHP]()
        self.events = sum(fold.held_out.num_scored for fold in folds)
        self.search = Search(fit=self._fit, fixed=fixed, margin=_BETTER, on_trial=on_trial)

    def run(self, clocks: offers.Clocks) -> Candidate:
        search, fixed, train = self.search, self.fixed, self.train
        search.begin(clocks.choices[0] | self._first_support(clocks.choices[0]))
        # Where types are alike, pooling them also makes every later fit cheap.
        pooled = search.keeps({"pooling": "types"}, margin=0)
        search.offer_backgrounds(clocks, [*train.covariates, *offers.calendar(train)])
        search.offer(self._logarithmic())
        if not self._walk_support(_LONGER):
            self._walk_support(1 / _SHORTER)
        if pooled:  # Their differences may only show on the clock and the lags chosen since.
            search.offer(search.best.arguments | {"pooling": None})
        # Marks make each fit slower, so they come late even where they are fixed.
        if marks := fixed.get("marks"):
            search.offer({"marks": marks}, forced=True)
        search.offer_effects("marks", train.marks)

        if wanted := fixed.get("feedback"):
            self._offer_levels(search.best)
            search.offer({"feedback": wanted}, forced=True)
        else:
            self._offer_feedback_and_levels(search.best)
        return search.best

    def _offer_feedback_and_levels(self, plain: Candidate) -> None:
        """Each alone, and then both. Fits with feedback cost the most, so few are tried."""
        search, train = self.search, self.train
        whole = search.offer({"feedback": True})
        if search.best.score - plain.score > _DECISIVE * self.events:
            return
        if whole and not whole.beats(plain, _CLEAR) and offers.has_fine_clock(whole.model):
            # The curves of the past may have lost by overfitting what those of the clock gained.
            # The training data has shown the detail, so here it need only gain.
            search.offer({"feedback": ("clock",)}, onto=plain, margin=0)
        with_feedback = search.best
        found = self._offer_levels(plain)
        if found is plain or with_feedback is plain:
            return
        change = {"feedback": with_feedback.arguments["feedback"]}
        if search.best is not with_feedback:
            if _gain_beside(with_feedback, found, plain) > 0:
                search.offer(change, onto=found)
        # In one record or over dates, a level that gains little here still serves the forecasts.
        elif len(train) == 1 or offers.calendar(train) or found.beats(plain, _BETTER):
            search.offer(change, onto=found, margin=-_BETTER)

    def _first_support(self, clock: Arguments) -> Arguments:
        """With space, the first fit chooses it."""
        if "support" in self.fixed or self.fixed.get("space"):
            return {}
        model = self._model(clock)
        model.unit = self.train.unit
        spells = None if model.settings.spells == "auto" else model.spells
        support = choose_supports(model, self.train, self.options, spells=spells)[1]
        return {"support": offers.rounded(support)}

    def _logarithmic(self) -> Arguments:
        """The longest support, on an axis that does not resolve the ticks of the clock."""
        longest = offers.rounded(trial_supports(self.train, logarithmic=True)[-1])
        change: Arguments = {"lag_scale": "log"}
        change |= {} if "support" in self.fixed else {"support": longest}
        if (floor := offers.lowest_floor(self.train)) > LAG_FLOOR * longest:
            change["lag_floor"] = offers.rounded(floor, up=True)
        return change

    def _offer_levels(self, plain: Candidate) -> Candidate:
        """The best of `plain`, which has no feedback, with spells, levels or a trend.

        A level that wanders matters more to long forecasts than to the next event. So spells that
        the training data shows are kept, unless the held-out data is clearly against them.
        """
        search, found, cut = self.search, plain, cut_length(self.train)

        def add(change: Arguments, onto: Candidate, margin: float) -> Candidate:
            new = search.offer(change, onto=onto, margin=margin)
            return new if new and new.beats(found, margin) else found

        if not self.fixed.get("space"):  # With space, the first fit has chosen them.
            found = add({"spells": "auto"}, plain, -AS_GOOD)
        if found is not plain and found is search.best:
            self._walk_support(1 / _SHORTER)  # A long support may have stood in for them.
            found = search.best
        if len(self.train) > 1:
            # Beside spells they are slow to fit, so each must first gain alone.
            alone = search.offer({"levels": True}, onto=plain)
            if alone and alone.beats(plain, _BETTER):
                if found.beats(plain, _BETTER):
                    found = add({"levels": True}, found, _BETTER)
                found = found if found is not plain and found.beats(alone, -AS_GOOD) else alone
        if not offers.calendar(self.train):
            return found
        if cut:  # a level that carries over from one day to the next
            clock = {"window": None, "period": cut} if plain.model.window else {}
            found = add({"spells": cut} | clock, plain, -AS_GOOD if found is plain else 0)
        if found is plain and "trend" not in self.train.covariates:
            names = (*plain.arguments.get("covariates", ()), "trend")
            found = add({"covariates": names}, plain, _BETTER)
        return found

    def _walk_support(self, factor: float) -> bool:
        """Go on by `factor` while that gains, and say whether it did at all."""
        search, longest = self.search, float((self.train.end - self.train.start).max())
        first = search.best
        while now := search.best.arguments.get("support"):
            support = offers.rounded(min(now * factor, longest))
            if support == now or not offers.affordable(self.train, support):
                break
            if not search.keeps({"support": support}, margin=0 if factor < 1 else None):
                break
        return search.best is not first

    def _model(self, arguments: Arguments) -> SGPHP:
        chosen = arguments | self.fixed
        late = {key: arguments.get(key, ()) for key in LATE}
        types: Arguments = {"pooling": "types"} if chosen.get("pooling") == "types" else {}
        return SGPHP(**chosen | POOLED | types | late).to(self.device)

    def _fit(self, arguments: Arguments, earlier: Candidate | None) -> Candidate:
        """One fold after the other, unless the first settles that the change is not kept."""
        fresh = earlier is not None and earlier.arguments.get("feedback") != arguments.get(
            "feedback"
        )
        first, report = self._fit_fold(0, arguments, None if fresh else earlier, quick=not fresh)
        model = first.model
        if earlier is not None and arguments.get("spells") == "auto" and model.spells is None:
            raise GivenUpError("the training data shows none")
        found = Candidate(self._settled(arguments, model), model, first.score, report, (first,))
        self.fresh += [model] * fresh
        if not self.folds[1:]:
            return found
        if earlier is not None and not self._is_forced(arguments, earlier):
            before = earlier._replace(score=earlier.folds[0].score, folds=earlier.folds[:1])
            if not found.beats(before, 0 if fresh else -AS_GOOD):
                loss = (before.score - found.score) / self.folds[0].held_out.num_scored
                raise GivenUpError(f"it loses {loss:.4f} on the validation data")
            added = any(arguments.get(key) != earlier.arguments.get(key) for key in _EFFECTS)
            if added and found.moves_from(before).norm() < _UNMOVED:
                raise GivenUpError("it hardly changes the fit")
        second = self._fit_fold(1, found.arguments, earlier, quick=True)[0]
        return found._replace(score=first.score + second.score, folds=(first, second))

    def _fit_fold(
        self, index: int, arguments: Arguments, earlier: Candidate | None, *, quick: bool
    ) -> tuple[FoldFit, Report]:
        (train, held), model = self.folds[index], self._model(arguments)
        options = dataclasses.replace(self.options, **_QUICK) if quick else self.options
        # A trigger that stood in for a missing rhythm would go on doing so.
        start = earlier.folds[index].model if earlier and earlier.has_clock_of(arguments) else None
        report = fit_quietly(model, train, options, earlier=start)
        _require_lasting_level(model, train)
        model.check(held_out := as_fitted(model, held))
        scored = ConditionalIntensity(model.term_values(), held_out.to(model.device))
        score = float(scored.log_likelihood().sum())
        score = score if math.isfinite(score) else -math.inf
        return FoldFit(model, score, scored.log_intensity()), report

    def _settled(self, arguments: Arguments, model: SGPHP) -> Arguments:
        """With what the fit itself has chosen, such as the spells."""
        none = False if model.space else None  # With space, None would ask for them again.
        free = (key for key in ("support", "spells") if key not in self.fixed)
        chosen = {
            key: getattr(model, key) for key in free if getattr(model.settings, key) == "auto"
        }
        return arguments | {k: offers.rounded(x) if x else none for k, x in chosen.items()}

    def _is_forced(self, arguments: Arguments, earlier: Candidate) -> bool:
        changed = (key for key in LATE if arguments.get(key) != earlier.arguments.get(key))
        return any(key in self.fixed for key in changed)


def _gain_beside(one: Candidate, other: Candidate, plain: Candidate) -> float:
    """The nats that `other` would gain from the change that `one` makes to `plain`.

    If they move the events' log intensities by a and b, that is to second order the gain of `one`
    less a . b. So it is negative where the two explain the same thing.
    """
    a, b = (each.moves_from(plain) for each in (one, other))
    return one.score - plain.score - float(a @ b)


def _require_lasting_level(model: SGPHP, train: EventSequences) -> None:
    """Joined days are scored with more history, so they are joined only for the level's sake."""
    if (record := as_fitted(model, train)) is train:
        return
    assert model.wandering is not None and model.spells is not None
    lasts = model.wandering.duration.max() >= _LASTING * model.spells
    fitted = ConditionalIntensity(model.term_values(), record.to(model.device))
    if not lasts or offers.level_gain(fitted) < BETTER:
        raise ValueError("no level lasts from one sequence to the next")
