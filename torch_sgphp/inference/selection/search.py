"""A greedy search: change one option at a time, and keep it if the validation data gains."""

import dataclasses
import math
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.fit import fit_quietly
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.report import Report
from torch_sgphp.inference.selection import offers
from torch_sgphp.inference.selection.result import Choice, as_flags
from torch_sgphp.inference.selection.support import candidates
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.nn.settings import Settings

Arguments = dict[str, Any]

_BETTER = 2.0  # nats on the held-out data that an addition must gain; a removal, any
_DECISIVE = 0.02  # nats an event: where feedback gains more, nothing is tried in its place
_LONGER, _SHORTER = 4, 2  # the steps of the support
_QUICK: Arguments = {"tolerance": 0.05, "max_passes": 60}
_LATE = ("marks", "feedback")  # even if fixed, these join a trial only at their own step
_CLOCKS = {"window": None, "period": None, "baseline": None}
# A trial is one model for all sequences, by mean field.
_TRIAL: Arguments = {"batch_shape": (), "pooling": None, "inference": "mean_field", "preset": None}


def has_clock(arguments: Arguments) -> bool:
    constant = arguments.get("baseline") == "constant"
    return constant or bool(arguments.get("window") or arguments.get("period"))


class Fold(NamedTuple):
    train: EventSequences
    held_out: EventSequences


class Candidate(NamedTuple):
    arguments: Arguments  # of `SGPHP`, but for those that the user fixed
    models: list[SGPHP]  # one for each fold
    report: Report  # of the first
    score: float  # on all held-out data
    fresh: bool  # whether `fit` gives just the first model from those arguments


@dataclasses.dataclass(kw_only=True)
class Search:
    """`run` tries the options in turn, and returns the best candidate.

    Attributes:
        folds: the first is the training and the validation data. Any others lie within the former.
        fixed: the arguments of `SGPHP` that are not to be chosen.
        window: of a baseline that can score all held-out data, if there is one.
        tell: is told each row of the table as it comes.
    """

    folds: list[Fold]
    fixed: Arguments
    options: Options
    window: float | None
    device: torch.device
    tell: Callable[[Choice], None]
    choices: list[Choice] = dataclasses.field(default_factory=list)
    best: Candidate = dataclasses.field(init=False)

    @property
    def train(self) -> EventSequences:
        return self.folds[0].train

    def run(self) -> Candidate:
        clocks = self._clocks()
        self._begin(clocks[0] if clocks else {})
        for clock in clocks[1:]:
            self.offer(_CLOCKS | clock, simpler="baseline" in clock)
        self._offer_effects("covariates", offers.covariates(self.train))
        longest = offers.rounded(candidates(self.train, logarithmic=True)[-1])
        self.offer({"lag_scale": "log"} | ({} if "support" in self.fixed else {"support": longest}))
        if not self._walk_support(_LONGER):
            self._walk_support(1 / _SHORTER)
        # Marks make each fit dearer, so they come late even where they are fixed.
        if marks := self.fixed.get("marks"):
            self.offer({"marks": marks}, forced=True)
        self._offer_effects("marks", self.train.marks)

        plain = self.best
        if wanted := self.fixed.get("feedback"):
            self._offer_levels(plain)
            self.offer({"feedback": wanted}, forced=True)
            return self.best
        self.offer({"feedback": True})
        if self._each(self.best.score - plain.score) > _DECISIVE:
            return self.best
        if (self.fixed | plain.arguments).get("baseline") != "constant":
            self.offer({"feedback": ("clock",)}, onto=plain, simpler=self.best is not plain)
        kinds = self.best.arguments.get("feedback")
        # Beside feedback they are dear to fit, so they must first do as well in its place.
        if self._offer_levels(plain) and kinds:
            self.offer({"feedback": kinds})
        return self.best

    def offer(
        self,
        change: Arguments,
        *,
        onto: Candidate | None = None,
        simpler: bool = False,
        forced: bool = False,
    ) -> bool:
        """Fit the best so far, or `onto`, with a change, and say whether that is the best now."""
        onto, started, label = onto or self.best, time.process_time(), as_flags(change)
        if not forced and not self._allowed(onto.arguments | change, change):
            return False
        try:
            found = self._fit(onto.arguments | change, None if "feedback" in change else onto)
        except (ValueError, FloatingPointError) as error:
            if forced:
                raise
            self._note(Choice(label, None, None, False, 0.0, f"not possible: {error}"), started)
            return False
        gain = found.score - self.best.score
        empty = change.get("spells") and found.models[0].spells is None
        if kept := forced or (gain > (0 if simpler else _BETTER) and not empty):
            self.best = found
        self._note(Choice(label, self._each(found.score), self._each(gain), kept, 0.0), started)
        return kept

    def _offer_levels(self, plain: Candidate) -> bool:
        """Add spells and levels to `plain`, which has no feedback. Returns whether any was kept."""
        before = self.best
        spells = not self.fixed.get("space")  # With space, the first fit has chosen them.
        if spells and self.offer({"spells": "auto"}, onto=plain, simpler=before is not plain):
            self._walk_support(1 / _SHORTER)  # A long support may have stood in for them.
        if len(self.train) > 1:
            self.offer({"levels": True}, onto=plain if self.best is before else None)
        return self.best is not before

    def _offer_effects(self, key: str, names: Iterable[str]) -> None:
        for name in names:
            self.offer({key: (*self.best.arguments.get(key, ()), name)})

    def _clocks(self) -> list[Arguments]:
        if has_clock(self.fixed):
            return []
        found: list[Arguments] = [] if self.window is None else [{"window": self.window}]
        found += [{"baseline": "constant"}] if "baseline" not in self.fixed else []
        found += [{"period": period} for period in offers.periods(self.train)]
        if not found:
            raise ValueError("a baseline's GP needs a window or a period for such data: give one")
        return found

    def _begin(self, clock: Arguments) -> None:
        started = time.process_time()
        self.best = self._fit(clock, None, quick=True)
        label = as_flags(self.fixed | self.best.arguments | dict.fromkeys(_LATE))
        self._note(Choice(label, self._each(self.best.score), None, True, 0.0), started)

    def _walk_support(self, factor: float) -> bool:
        """Go on by `factor` while that gains, and say whether it did at all."""
        first, longest = self.best, float((self.train.end - self.train.start).max())
        while now := self.best.arguments.get("support"):
            support = offers.rounded(min(now * factor, longest))
            if support == now or not offers.affordable(self.train, support):
                break
            if not self.offer({"support": support}, simpler=factor < 1):
                break
        return self.best is not first

    def _allowed(self, arguments: Arguments, change: Arguments) -> bool:
        """Whether the change leaves alone what is fixed, and can be combined with it."""
        if any(key in self.fixed for key, value in change.items() if value is not None):
            return False
        try:
            Settings(**{k: v for k, v in (arguments | self.fixed).items() if v is not None})
        except ValueError:
            return False
        return True

    def _note(self, row: Choice, started: float) -> None:
        self.choices.append(row._replace(seconds=time.process_time() - started))
        self.tell(self.choices[-1])

    def _fit(
        self, arguments: Arguments, earlier: Candidate | None, *, quick: bool = False
    ) -> Candidate:
        """What the first fit itself chooses, such as a support, is written into the arguments."""
        quick, late = quick or earlier is not None, {key: arguments.get(key, ()) for key in _LATE}
        options = dataclasses.replace(self.options, **_QUICK) if quick else self.options
        models, reports, score = [], [], 0.0
        for index, (train, held_out) in enumerate(self.folds):
            model = SGPHP(**arguments | self.fixed | _TRIAL | late).to(self.device)
            start = None if earlier is None else earlier.models[index]
            reports.append(fit_quietly(model, train, options, earlier=start))
            models.append(model)
            score += float(model.log_likelihood(held_out).double().sum())
            none = False if model.space else None  # With space, None would ask for them again.
            for key in ("support", "spells"):
                if key not in self.fixed and getattr(model.settings, key) == "auto":
                    chosen = getattr(model, key)
                    arguments = arguments | {key: offers.rounded(chosen) if chosen else none}
        score = score if math.isfinite(score) else -math.inf
        return Candidate(arguments, models, reports[0], score, fresh=not quick)

    def _each(self, nats: float) -> float:
        return nats / sum(fold.held_out.num_scored for fold in self.folds)
