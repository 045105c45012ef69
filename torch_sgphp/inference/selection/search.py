"""A greedy search: change one option at a time, and keep it if the validation data gains."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.fit import Report, fit_quietly
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.selection import offers
from torch_sgphp.inference.selection.result import Choice, as_flags
from torch_sgphp.inference.support import candidates
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.nn.settings import Settings

Arguments = dict[str, Any]

_BETTER = 2.0  # nats on the validation data that an addition must gain; a removal, any
_BEYOND_THE_CLOCK = 0.02  # nats an event: where feedback gains more, its clock is not tried alone
_LONGER, _SHORTER = 4, 2  # the steps of the support
_QUICK: Arguments = {"tolerance": 0.05, "max_passes": 60}
_CLOCKS = {"window": None, "period": None, "baseline": None}
# A trial is one model for all sequences, by mean field.
_TRIAL: Arguments = {"batch_shape": (), "pooling": None, "inference": "mean_field", "preset": None}


def has_clock(arguments: Arguments) -> bool:
    return bool(
        arguments.get("window")
        or arguments.get("period")
        or arguments.get("baseline") == "constant"
    )


class Candidate(NamedTuple):
    arguments: Arguments  # of `SGPHP`, but for those that the user fixed
    model: SGPHP
    report: Report
    score: float  # on the validation data
    fresh: bool  # whether `fit` gives just this model from those arguments


@dataclasses.dataclass(kw_only=True)
class Search:
    """`run` tries the options in turn, and returns the best candidate.

    Attributes:
        fixed: the arguments of `SGPHP` that are not to be chosen.
        window: of a baseline that can score all held-out data, if there is one.
        tell: is told each row of the table as it comes.
    """

    train: EventSequences
    validation: EventSequences
    fixed: Arguments
    options: Options
    window: float | None
    device: torch.device
    tell: Callable[[Choice], None]
    choices: list[Choice] = dataclasses.field(default_factory=list)

    def run(self) -> Candidate:
        clocks = self._clocks()
        self._begin(clocks[0] if clocks else {})
        for clock in clocks[1:]:
            self.offer(_CLOCKS | clock, simpler="baseline" in clock)
        longest = offers.rounded(candidates(self.train, logarithmic=True)[-1])
        self.offer({"lag_scale": "log"} | ({} if "support" in self.fixed else {"support": longest}))
        for key, names in (
            ("marks", self.train.marks),
            ("covariates", offers.covariates(self.train)),
        ):
            for name in names:
                self.offer({key: (*self.best.arguments.get(key, ()), name)})
        if not self._walk_support(_LONGER):
            self._walk_support(1 / _SHORTER)

        plain = self.best.arguments
        if self.offer({"spells": "auto"}):
            self._walk_support(1 / _SHORTER)
        if len(self.train) > 1:
            self.offer({"levels": True})
        self._offer_feedback(plain)
        return self.best

    def offer(self, change: Arguments, *, simpler: bool = False) -> bool:
        """Fit the best so far with a change, from its curves, and say whether that is kept."""
        arguments = self.best.arguments | change
        if not self._allowed(arguments, change):
            return False
        earlier = self.best.model
        return self._judge(change, lambda: self._fit(arguments, earlier), simpler=simpler)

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
        label = as_flags(self.fixed | self.best.arguments)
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

    def _offer_feedback(self, plain: Arguments) -> None:
        """Add it to the best arguments that have no levels or spells. Each is a fresh fit."""

        def attempt(kind: Any, **how: bool) -> None:
            change = {"feedback": kind}
            if how.get("forced") or self._allowed(plain | change, change):
                self._judge(change, lambda: self._fit(plain | change, None), **how)

        if wanted := self.fixed.get("feedback"):
            return attempt(wanted, forced=True)
        before = self.best
        attempt(True)
        ticks = (self.fixed | plain).get("baseline") != "constant"
        if ticks and self._each(self.best.score - before.score) < _BEYOND_THE_CLOCK:
            attempt(("clock",), simpler=self.best is not before)

    def _allowed(self, arguments: Arguments, change: Arguments) -> bool:
        """Whether the change leaves alone what is fixed, and can be combined with it."""
        if any(key in self.fixed for key, value in change.items() if value is not None):
            return False
        try:
            Settings(**{k: v for k, v in (arguments | self.fixed).items() if v is not None})
        except ValueError:
            return False
        return True

    def _judge(
        self,
        change: Arguments,
        fit: Callable[[], Candidate],
        *,
        simpler: bool = False,
        forced: bool = False,
    ) -> bool:
        started, label = time.process_time(), as_flags(change)
        try:
            found = fit()
        except (ValueError, FloatingPointError) as error:
            if forced:
                raise
            self._note(Choice(label, None, None, False, 0.0, f"not possible: {error}"), started)
            return False
        gain = found.score - self.best.score
        empty = change.get("spells") and found.model.spells is None
        if kept := forced or (gain > (0 if simpler else _BETTER) and not empty):
            self.best = found
        self._note(Choice(label, self._each(found.score), self._each(gain), kept, 0.0), started)
        return kept

    def _note(self, row: Choice, started: float) -> None:
        self.choices.append(row._replace(seconds=time.process_time() - started))
        self.tell(self.choices[-1])

    def _fit(
        self, arguments: Arguments, earlier: SGPHP | None, *, quick: bool = False
    ) -> Candidate:
        """What the fit itself chooses, such as a support, is written into the arguments."""
        quick, feedback = quick or earlier is not None, {"feedback": arguments.get("feedback", ())}
        model = SGPHP(**arguments | self.fixed | _TRIAL | feedback).to(self.device)
        options = dataclasses.replace(self.options, **_QUICK) if quick else self.options
        report = fit_quietly(model, self.train, options, earlier=earlier)
        for key in ("support", "spells"):
            if key not in self.fixed and getattr(model.settings, key) == "auto":
                chosen = getattr(model, key)
                arguments = arguments | {key: chosen and offers.rounded(chosen)}
        return Candidate(arguments, model, report, self._score(model), fresh=not quick)

    def _score(self, model: SGPHP) -> float:
        score = float(model.log_likelihood(self.validation).double().sum())
        return score if math.isfinite(score) else -math.inf

    def _each(self, nats: float) -> float:
        return nats / self.validation.num_scored
