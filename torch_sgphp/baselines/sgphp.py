"""Our own model, behind the same protocol as the baselines."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterable
from typing import Any, Self

from torch import Tensor

from torch_sgphp.analysis.evaluation import ProcessScorer
from torch_sgphp.analysis.scores import (
    Convention,
    Predictions,
    Scores,
    check_convention,
    mean_score,
    per_event,
    under_convention,
    without_places,
)
from torch_sgphp.baselines.protocol import Report
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference import fit as fitting
from torch_sgphp.inference.selection.select import choose
from torch_sgphp.nn.base import averaged
from torch_sgphp.nn.feedback.curves import RATIO_WITH_FEEDBACK
from torch_sgphp.nn.model import SGPHP


class FittedSGPHP:
    """The protocol's scoring methods, for the SGPHP that a subclass's `fit` keeps.

    Attributes:
        settings: that model's support and branching ratio, and how its fit went.
    """

    takes_history = True

    def __init__(self, convention: Convention) -> None:
        check_convention(convention)
        self.convention = convention
        self.settings: dict[str, Any] = {}
        self._model: SGPHP | None = None

    @property
    def model(self) -> SGPHP:
        """The model that `fit` kept."""
        if self._model is None:
            raise RuntimeError(f"this {type(self).__name__} is not fitted: call fit first")
        return self._model

    @property
    def period(self) -> float | None:
        return self.model.period

    def score(self, data: EventSequences) -> Scores:
        """Log intensities and compensators at the posterior mean, on the data's device."""
        return ProcessScorer(self.model).score(data)

    def predict(self, data: EventSequences) -> Predictions:
        return ProcessScorer(self.model).predict(data)

    def sample_counts(
        self, history: EventSequences, horizon: float, *, samples: int, seed: int
    ) -> Tensor:
        return ProcessScorer(self.model).sample_counts(history, horizon, samples=samples, seed=seed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model that was kept, for `torch_sgphp.load`."""
        self.model.save(path)

    def baseline(self, t: Any) -> Tensor:
        return self.model.baseline(t)

    def trigger(self, lag: Any) -> Tensor:
        return self.model.trigger(lag)

    def _describe(self, outcome: fitting.Report) -> dict[str, Any]:
        model = self.model
        extra = {
            "spells": model.spells,
            "branching_ratio_means": model.feedback and RATIO_WITH_FEEDBACK,
        }
        return {
            "support": model.support,
            "branching_ratio": float(model.branching_ratio()),
            "converged": outcome.converged,
            "passes": outcome.passes,
        } | {key: value for key, value in extra.items() if value}


class BestSGPHP(FittedSGPHP):
    """Fits each candidate in place, and keeps the one that scores best on the validation data.

    A batch of independent models stands for its average. Models with space are chosen on times
    and places together.

    Args:
        candidates: models that differ in what is to be chosen, such as the support.
        convention: the likelihood that is fitted, and that chooses.
        options: keywords of `torch_sgphp.fit`.
    """

    def __init__(
        self, candidates: Iterable[SGPHP], *, convention: Convention = "window", **options: Any
    ) -> None:
        super().__init__(convention)
        self.candidates = list(candidates)
        if not self.candidates or not all(isinstance(one, SGPHP) for one in self.candidates):
            raise ValueError(f"candidates must be one or more SGPHP models, got {self.candidates}")
        if len({one.space is None for one in self.candidates}) > 1:
            raise ValueError("candidates must all have space or all lack it, got some of each")
        self.options = {"progress": False} | options

    def fit(
        self, train: EventSequences, validation: EventSequences, *, report: Report | None = None
    ) -> Self:
        """Learn afresh from `train`. Each candidate is one step of `report`.

        Of a candidate that is not kept, only a failure to converge is warned of.
        """
        best, kept, cautions = -math.inf, None, []
        for step, candidate in enumerate(self.candidates):
            with warnings.catch_warnings(record=True) as caught:
                outcome = fitting.fit(
                    candidate, under_convention(train, self.convention), **self.options
                )
            if not outcome.converged and len(self.candidates) > 1:
                warnings.warn(
                    f"with a support of {candidate.support:g}, the fit did not converge",
                    stacklevel=2,
                )
            self._model = averaged(candidate)
            scores = self.score(validation)
            value = mean_score(scores, validation, self.convention)
            if report is not None:
                trained = per_event(self, train, self.convention)
                validated = mean_score(without_places(scores), validation, self.convention)
                report(step, {"TrainLL": trained, "ValidationLL": validated})
            if value > best:
                best, kept, cautions = value, self.model, caught
                self.settings = self._describe(outcome)
        self._model = kept
        if kept is None:
            raise ValueError("validation must hold events that some candidate can score, got none")
        for caution in cautions:
            warnings.warn(caution.message, stacklevel=2)
        return self


class SelectedSGPHP(FittedSGPHP):
    """The model that `select` chooses.

    Args:
        fixed: the options that are given, and so not chosen.
        how: the keywords of `choose`.
    """

    def __init__(self, fixed: dict[str, Any], *, convention: Convention, **how: Any) -> None:
        super().__init__(convention)
        self.fixed, self.how = fixed, how

    def fit(
        self, train: EventSequences, validation: EventSequences, *, report: Report | None = None
    ) -> Self:
        train, validation = (
            under_convention(part, self.convention) for part in (train, validation)
        )
        found = choose(train, validation, self.fixed, progress=False, **self.how)
        self._model = averaged(found.model)
        self.settings = self._describe(found.report) | {"flags": found.flags}
        for note in found.report.warnings:
            warnings.warn(note, stacklevel=2)
        return self
