"""Competing explanations of why events cluster, scored by their evidence on the training data.

A trigger and a background that wanders imitate each other, and so each is tried beside the other.
The score is the Laplace evidence of a pooled mean-field fit.
"""

import dataclasses
import math
from collections.abc import Callable

import torch

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.report import conclude
from torch_sgphp.inference.run import LAPLACE, Run
from torch_sgphp.inference.selection import offers
from torch_sgphp.inference.selection.lag_scale import choose_lag_floor, may_choose_axis
from torch_sgphp.inference.selection.search import Arguments, Candidate, Search, Trial
from torch_sgphp.inference.selection.support import choose_supports, trial_supports
from torch_sgphp.inference.selection.trials import quick, trial_model
from torch_sgphp.inference.subproblems import MOST_DENSE
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.nn.posterior.ratio import offspring_lags

BETTER = 3.0  # nats that an addition must gain
AS_GOOD = 5.0  # nats: no explanation is exactly true, and the nearest may be so far behind
_CRUDE_LEVEL = 2e-4  # more nats an event with spells, whose steps only approximate a real level
_HEAVY_TAIL = 6.0  # nats: a logarithmic axis gains a few even where the tail is light
_FAILED = 10.0  # nats: added spells cannot cost so much
_MOST_PASSES = 80
_LONGER, _SHORTER = 4.0, 2.2  # the steps of the support
_MOST_SHORTER, _SUPPORTS = 3, 5
_QUARTILES, _MEAN_LAGS = (0.25, 0.5), 4.2  # So many hold 98% of an exponential trigger.
_DIED_OUT = 1 / 20  # of the support: a trigger that ends within so little has no tail
_FLOOR = 1 / 32  # of the support, for a logarithmic axis where the data shows no need of a lower


class EvidenceSearch:
    """A `Search` over variants of `model`, fitted to `sample`.

    Args:
        fixed: as for `Search`. The model has those arguments already.
        changes: to the model's settings, in every variant.
    """

    def __init__(
        self,
        model: SGPHP,
        sample: EventSequences,
        options: Options,
        fixed: Arguments,
        changes: Arguments,
        device: torch.device,
        on_trial: Callable[[Trial], None] = lambda _: None,
    ) -> None:
        self.model, self.sample, self.changes, self.device = model, sample, changes, device
        self.options = dataclasses.replace(quick(options), max_passes=_MOST_PASSES)
        self.search = Search(fit=self._fit, fixed=fixed, margin=BETTER, on_trial=on_trial)
        self.types = changes.get("num_types", model.num_types) or 1
        # Each further link that is absent costs one lag axis about a nat more than another.
        self.slack = min(self.types, MOST_DENSE) ** 2 - 1.0
        self.shortest_spell = offers.shortest_spell(sample, self.types)
        self.longest = trial_supports(sample, logarithmic=True, types=model.num_types or 1)[-1]

    @property
    def candidates(self) -> list[Candidate]:
        """Best first."""
        found = (trial.candidate for trial in self.search.trials if trial.candidate is not None)
        return sorted(found, key=lambda each: -each.score)

    def fits_as_well(self, candidate: Candidate) -> bool:
        """A fit that did not converge is no evidence against its explanation."""
        allowed = AS_GOOD + _CRUDE_LEVEL * self.sample.num_scored * wanders(candidate)
        # To rule out any trigger is the gravest claim.
        allowed += self.slack if has_trigger(candidate) else allowed
        return self.behind(candidate) <= allowed or not candidate.report.converged

    def behind(self, candidate: Candidate) -> float:
        return self.candidates[0].score - candidate.score

    def trigger(self, support: float, *, logarithmic: bool = False) -> Arguments:
        """The arguments for a support, with the axis that `fit` would give it.

        Args:
            logarithmic: take such an axis, if the axis is free, even with no peak at zero.
        """
        found: Arguments = {} if "support" in self.search.fixed else {"support": support}
        if not may_choose_axis(self.model):
            return found
        floor = choose_lag_floor(self.model, self.sample, support)
        if logarithmic and not floor:
            floor = max(_FLOOR * support, offers.lowest_floor(self.sample))
        return found | {"lag_scale": "log" if floor else "linear", "lag_floor": floor}

    def try_no_trigger(self, onto: Candidate) -> Candidate | None:
        none = {"num_types": self.types, "links": ((False,) * self.types,) * self.types}
        short = {} if "support" in self.search.fixed else {"support": offers.mean_gap(self.sample)}
        axis = {"lag_scale": "linear", "lag_floor": None} if may_choose_axis(self.model) else {}
        return self.search.offer(none | short | axis, onto=onto)

    def best_support(self, onto: Candidate) -> float:
        """The shortest that is about the best by the ELBO, given the background of `onto`."""
        model, options = onto.model, quick(self.options)
        return choose_supports(model, self.sample, options, spells=model.spells, most=_SUPPORTS)[0]

    def try_tails(self, onto: Candidate, on_log_axis: Candidate | None = None) -> Candidate:
        """`onto`, or the same with the longest support if its trigger has a heavy tail.

        Such a tail is too faint to be seen for itself. It shows in that the lags which are seen
        span orders of magnitude, and so need a logarithmic axis.

        Args:
            on_log_axis: the same on such an axis, if it has been fitted.
        """
        if is_logarithmic(onto):
            return self._try_longest(onto)
        support, margin = support_of(onto), _HEAVY_TAIL + self.slack
        if on_log_axis is None or support_of(on_log_axis) <= support:
            if on_log_axis is not None and on_log_axis.beats(onto, 0):
                return on_log_axis
            change = self.trigger(min(_LONGER * support, self.longest), logarithmic=True)
            is_new = may_choose_axis(self.model) or support < self.longest
            on_log_axis = self.search.offer(change, onto=onto) if is_new else None
        if on_log_axis is None or not on_log_axis.beats(onto, margin):
            return onto
        needed = self._needed(on_log_axis)  # The first support may simply have been too short.
        linear = self.search.offer(needed, onto=on_log_axis) if needed else None
        if linear is not None and not on_log_axis.beats(linear, margin):
            return linear
        return self._try_longest(on_log_axis)

    def _try_longest(self, onto: Candidate) -> Candidate:
        """The same with the longest support, unless its trigger has died out or that fits worse."""
        support = support_of(onto)
        if 2 * support > self.longest or not offers.affordable(self.sample, self.longest):
            return onto
        if offspring_lags(onto.model, [0.95])[0] < _DIED_OUT * support:
            return onto
        longest = self.search.offer(self.trigger(self.longest) | _axis_of(onto), onto=onto)
        return longest if longest and longest.beats(onto, -_HEAVY_TAIL) else onto

    def try_wandering(self, onto: Candidate) -> Candidate | None:
        """`onto` with spells and the support that its trigger needs; or else, with all of it."""
        if not self.shortest_spell:
            return None
        spells, needed = {"spells": self.shortest_spell}, self._needed(onto)
        found = self.search.offer(spells | needed, onto=onto)
        if found is None or found.beats(onto, -BETTER) or not self._needed(onto, _LONGER):
            return found
        whole = self.search.offer(spells, onto=onto)
        return whole if whole and whole.beats(found, 0) else found

    def try_needed(self, onto: Candidate) -> Candidate:
        """`onto`, or the same with the support and the spells that it needs, if that is as good."""
        change, spells = self._needed(onto, least_cut=2), offers.coarsened(onto.model)
        change |= {} if spells == onto.model.spells else {"spells": spells}
        found = self.search.offer(change, onto=onto) if change else None
        return found if found and found.beats(onto, -BETTER) else onto

    def try_shorter(self, onto: Candidate) -> None:
        """Cut the support while that fits as well. If the first cut does not, try half of it."""
        last = onto
        for _ in range(_MOST_SHORTER * ("support" not in self.search.fixed)):
            found = self.search.offer(self.trigger(support_of(last) / _SHORTER), onto=last)
            if found is None or not self.fits_as_well(found):
                break
            last = found
        if last is onto and "support" not in self.search.fixed:
            self.search.offer(self.trigger(support_of(onto) / _SHORTER**0.6), onto=onto)

    def _needed(self, fitted: Candidate, least_cut: float = 1) -> Arguments:
        """A shorter support, if the longer may only have stood in for a wandering background.

        It is judged by the early lags, as if the trigger were exponential.
        """
        support, model = support_of(fitted), fitted.model
        if "support" in self.search.fixed or not model.branching_ratio() > 0:
            return {}
        shortest = trial_supports(self.sample, logarithmic=False)[0]
        lags = offspring_lags(model, list(_QUARTILES))
        needed = _MEAN_LAGS * min(
            x / -math.log1p(-p) for x, p in zip(lags, _QUARTILES, strict=True)
        )
        needed = max(needed, shortest)
        return self.trigger(needed) if least_cut * needed < support else {}

    def _fit(self, arguments: Arguments, earlier: Candidate | None) -> Candidate:
        """A fit that begins with a trigger in the place of spells tends to keep it there.

        So one that adds spells begins afresh, and only from `earlier` if it then does worse. With
        covariates it is the other way round: fresh spells would take their place.
        """
        if earlier is None or not earlier.has_clock_of(arguments):
            return self._fit_from(arguments, None)
        start = earlier.model
        if wanders(earlier) or not arguments.get("spells") or start.settings.covariates:
            return self._fit_from(arguments, start)
        fresh = self._fit_from(arguments, None)
        if fresh.beats(earlier, -_FAILED):
            return fresh
        return max(fresh, self._fit_from(arguments, start), key=lambda each: each.score)

    def _fit_from(self, arguments: Arguments, start: SGPHP | None) -> Candidate:
        settings = self.changes | arguments
        if settings.get("baseline", "") is None:
            del settings["baseline"]
        support = settings.pop("support", self.model.settings.support)
        spells = settings.pop("spells", self.model.settings.spells)
        spells = None if spells == "auto" else spells or None
        trial = trial_model(self.model, self.sample, support=support, spells=spells, **settings)
        run = Run(trial.to(self.device), self.sample, self.options, earlier=start).finish()
        evidence = run.history(LAPLACE)[-1]
        score = evidence if math.isfinite(evidence) else -math.inf
        # The last stage may circle without converging, but never far from its answer.
        converged = all(solver.converged for solver in run.variational)
        report = dataclasses.replace(conclude(run, [], check=False), converged=converged)
        return Candidate(arguments, run.result, score, report)


def wanders(candidate: Candidate) -> bool:
    return bool(candidate.model.spells) or candidate.shared_level


def has_trigger(candidate: Candidate) -> bool:
    return bool(candidate.model.allowed_links.any())


def support_of(candidate: Candidate) -> float:
    return candidate.model.layout.trigger.length


def is_logarithmic(candidate: Candidate) -> bool:
    return candidate.model.settings.lag_scale == "log"


def _axis_of(candidate: Candidate) -> Arguments:
    return {k: v for k, v in candidate.arguments.items() if k in ("lag_scale", "lag_floor")}
