"""The one search: fit candidates that differ by an option at a time, and keep the best.

It is given a score. `evidence.py` scores on the training data, for the automatic settings and for
`excitation`; `prediction.py` scores on held-out data, for `select`.
"""

import dataclasses
import math
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sgphp.inference.report import Report
from torch_sgphp.inference.selection.offers import WEEKLY, Clocks
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.nn.settings import Settings

Arguments = dict[str, Any]  # of `SGPHP`. None stands for the default.

_NO_CLOCK: Arguments = {"window": None, "period": None, "baseline": None}
# A term must gain a standard error too. Another clock or lag axis adds none, and only has to win.
_TERMS = {"covariates", "marks", "levels", "spells", "feedback"}


class FoldFit(NamedTuple):
    """A fit to one part of the data, and its score on another."""

    model: SGPHP
    score: float  # in nats
    log_intensity: Tensor  # (N,) at the events that are held out


class Candidate(NamedTuple):
    arguments: Arguments  # but for those that are fixed
    model: SGPHP
    score: float  # in nats
    report: Report
    folds: tuple[FoldFit, ...] = ()  # the parts of a held-out score; the first has `model`
    shared_level: bool = False  # the score counts a wandering level of all types, which it lacks

    def beats(self, other: "Candidate", margin: float) -> bool:
        """Whether it gains more than `margin` nats or, if that is negative, loses less.

        A margin is widened to the standard error of a difference between held-out scores.
        """
        if margin and self.folds:
            error = float(self.moves_from(other).norm())
            margin = math.copysign(max(abs(margin), error), margin)
        return self.score - other.score > margin

    def has_clock_of(self, arguments: Arguments) -> bool:
        return all(self.arguments.get(key) == arguments.get(key) for key in ("window", "period"))

    def moves_from(self, other: "Candidate") -> Tensor:
        """(N,) its log intensity at each held-out event, less that of `other`."""
        pairs = zip(self.folds, other.folds, strict=True)
        apart = torch.cat([ours.log_intensity - theirs.log_intensity for ours, theirs in pairs])
        return apart.nan_to_num(0.0, 0.0, 0.0)


class Trial(NamedTuple):
    """What came of one change."""

    change: Arguments
    candidate: Candidate | None
    gain: float | None  # over the best candidate before it
    kept: bool
    seconds: float
    error: Exception | None = None  # why there is no candidate


@dataclasses.dataclass(kw_only=True)
class Search:
    """Call `begin`, and then `offer` changes.

    Attributes:
        fit: fits and scores a candidate, given an earlier one to start from.
        fixed: the arguments that are not to be changed.
        margin: the nats that an addition must gain. A simplification must only gain.
        on_trial: is told of each trial as it ends.
    """

    fit: Callable[[Arguments, Candidate | None], Candidate]
    fixed: Arguments
    margin: float
    on_trial: Callable[[Trial], None] = lambda _: None
    trials: list[Trial] = dataclasses.field(default_factory=list)
    best: Candidate = dataclasses.field(init=False)

    def begin(self, arguments: Arguments) -> Candidate:
        started = time.process_time()
        self.best = self.fit(arguments, None)
        self.note(Trial(arguments, self.best, None, True, time.process_time() - started))
        return self.best

    def offer(
        self,
        change: Arguments,
        *,
        onto: Candidate | None = None,
        margin: float | None = None,
        forced: bool = False,
    ) -> Candidate | None:
        """Fit the best so far, or `onto`, with a change. Returns the result, if it is possible.

        Args:
            margin: in place of the search's own.
            forced: keep it whatever its score, even if it changes what is fixed.
        """
        onto, started = onto or self.best, time.process_time()
        arguments = onto.arguments | change
        if not forced and not self._allows(arguments, change):
            return None
        try:
            found = self.fit(arguments, onto)
        except (ValueError, FloatingPointError) as error:
            if forced:
                raise
            self.note(Trial(change, None, None, False, time.process_time() - started, error))
            return None
        gain = found.score - self.best.score
        margin = self.margin if margin is None else margin
        wins = found.beats(self.best, margin) if change.keys() & _TERMS else gain > margin
        if kept := forced or wins:
            self.best = found
        self.note(Trial(change, found, gain, kept, time.process_time() - started))
        return found

    def keeps(self, change: Arguments, **how: Any) -> bool:
        """`offer` it, and say whether it is the best now."""
        return self.offer(change, **how) is self.best

    def offer_backgrounds(self, clocks: Clocks, covariates: Iterable[str]) -> None:
        """The other clocks, then each covariate; and a weekly clock, if weekends differ."""
        for clock in clocks.choices[1:]:
            self.offer(_NO_CLOCK | clock, margin=0 if "baseline" in clock else None)
        self.offer_effects("covariates", covariates)
        names = self.best.arguments.get("covariates", ())
        if clocks.week is not None and ("weekend" in names or "covariates" in self.fixed):
            rest = {"covariates": tuple(x for x in names if x not in WEEKLY)} if names else {}
            self.offer(_NO_CLOCK | {"period": clocks.week} | rest)

    def offer_effects(self, key: str, names: Iterable[str]) -> None:
        """Add each name in turn to the "covariates" or the "marks"."""
        for name in names:
            self.offer({key: (*self.best.arguments.get(key, ()), name)})

    def note(self, trial: Trial) -> None:
        self.trials.append(trial)
        self.on_trial(trial)

    def _allows(self, arguments: Arguments, change: Arguments) -> bool:
        changed = (key for key, value in change.items() if value is not None)
        return not any(key in self.fixed for key in changed) and is_valid(arguments | self.fixed)


def is_valid(arguments: Arguments) -> bool:
    """Whether they can be combined."""
    try:
        Settings(**given(arguments))
    except ValueError:
        return False
    return True


def given(arguments: Arguments) -> Arguments:
    return {key: value for key, value in arguments.items() if value is not None}
