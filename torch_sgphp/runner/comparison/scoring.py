"""Fit and score the models of a comparison one by one, each with a TensorBoard run."""

import copy
import dataclasses
import numbers
import os
import re
import time
import traceback
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch.utils.tensorboard import SummaryWriter

from torch_sgphp.analysis.evaluation import metrics
from torch_sgphp.analysis.goodness import GoodnessOfFit, ks_test
from torch_sgphp.analysis.scores import (
    Convention,
    Scores,
    mean_score,
    per_event,
    score,
    scored_events,
    scored_parts,
    under_convention,
    without_places,
)
from torch_sgphp.baselines.base import Baseline, Classical
from torch_sgphp.baselines.protocol import Model, to_learn_from
from torch_sgphp.baselines.sgphp import FittedSGPHP
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.progress import progress_bar
from torch_sgphp.runner.config.splitting import Split
from torch_sgphp.runner.output import board, console
from torch_sgphp.runner.output.folder import RunFolder
from torch_sgphp.runner.training import Throttle

_TAGS = ("TestLL", "ValidationLL", "KS")


@dataclasses.dataclass(kw_only=True)
class ModelTrial:
    """The outcome of one fit. It has either an `error`, or `scores`, `goodness` and `metrics`.

    Attributes:
        seed: that of `--seeds`, if the model is fitted once for each.
        scores: on the test data, with zeros for the history and what the convention leaves out.
        seconds, cpu_seconds: of the fit, with its search for settings and without logging.
        file: where the run folder keeps the model, if it does.
    """

    label: str
    model: Model
    seed: int | None = None
    file: str | None = None
    metrics: dict[str, float] = dataclasses.field(default_factory=dict)
    scores: Scores | None = None
    goodness: GoodnessOfFit | None = None
    seconds: float | None = None
    cpu_seconds: float | None = None
    warnings: list[str] = dataclasses.field(default_factory=list)
    error: str | None = None

    @property
    def settings(self) -> dict[str, Any]:
        """What the model says that it chose, as values that JSON can hold."""

        def plain(value: Any) -> Any:
            if isinstance(value, bool | int | None):
                return value
            return float(value) if isinstance(value, numbers.Real) else str(value)

        chosen = getattr(self.model, "settings", None)
        return {str(k): plain(v) for k, v in chosen.items()} if isinstance(chosen, dict) else {}

    @property
    def has_places(self) -> bool:
        """Whether it scored the test events' places."""
        return self.scores is not None and self.scores.log_place is not None

    @property
    def has_curves(self) -> bool:
        """Whether the model is one of ours that has a baseline and a trigger."""
        return isinstance(self.model, Classical | FittedSGPHP)


@dataclasses.dataclass(frozen=True, kw_only=True)
class TrialRunner:
    """Runs trials on one split. `horizon` and `seed` are those of the count forecasts."""

    split: Split
    convention: Convention
    horizon: float | None
    seed: int
    folder: RunFolder

    def run_all(
        self, models: Mapping[str, Mapping[int | None, Model]]
    ) -> Iterator[list[ModelTrial]]:
        """Each model's trials, one for each seed. An error costs only the trial that raised it."""
        bar = progress_bar("compare", "begun", each=True, total=sum(map(len, models.values())))
        for number, (label, by_seed) in enumerate(models.items(), 1):
            trials = [
                ModelTrial(label=label, seed=seed, model=model) for seed, model in by_seed.items()
            ]
            for trial in trials:
                seed = "" if trial.seed is None else f" seed={trial.seed}"
                bar.set_postfix_str(label + seed, refresh=False)
                bar.update()
                stem = re.sub(r"[^\w=]+", "-", f"{number:02} {label}"[:100] + seed)
                self._try(trial, label + seed, stem)
            yield trials
        bar.close()

    def _try(self, trial: ModelTrial, name: str, stem: str) -> None:
        run = str(self.folder.tensorboard / stem)
        with SummaryWriter(run) as writer, warnings.catch_warnings(record=True) as caught:
            try:
                _run(trial, _Log(writer, trial.model, self.split, self.convention))
                self._save(trial, f"models/{stem}.pt")
                self._measure(trial)
            except Exception as error:
                trial.error = " ".join(f"{type(error).__name__}: {error}".split())
                trial.scores = trial.goodness = None
                if os.environ.get("SGPHP_TRACEBACK"):
                    traceback.print_exc()
            trial.warnings = list(dict.fromkeys(str(warning.message) for warning in caught))
            board.add_lines(writer, "warnings", filter(None, [trial.error, *trial.warnings]), 0)
            board.add_hyperparameters(writer, {"model": name} | trial.settings, _TAGS)
        for text in trial.warnings:
            console.warn(f"{name}: {text}")
        if trial.error:
            console.warn(f"{name} failed: {trial.error}")

    def _save(self, trial: ModelTrial, file: str) -> None:
        """Save a model of ours. A user's class could not be read back without its code."""
        model = trial.model
        is_ours = type(model).__module__.startswith("torch_sgphp.")
        if is_ours and isinstance(model, Baseline | FittedSGPHP):
            (path := self.folder.path / file).parent.mkdir(exist_ok=True)
            model.save(path)
            trial.file = file

    def _measure(self, trial: ModelTrial) -> None:
        assert self.split.test is not None and trial.scores is not None
        test = under_convention(copy.deepcopy(self.split.test), self.convention)
        trial.metrics = metrics(trial.model, test, trial.scores, self.horizon, self.seed)


def _clocks() -> torch.Tensor:
    return torch.tensor(
        [time.perf_counter(), time.process_time()], dtype=torch.float64, device="cpu"
    )


class _Log:
    """The `report` given to a model. It logs likelihoods per sequence, as `sgphp fit` does.

    They leave out places, so that the curves of all models can share a chart.
    """

    def __init__(
        self, writer: SummaryWriter, model: Model, split: Split, convention: Convention
    ) -> None:
        assert split.validation is not None and split.test is not None
        self.writer, self.model, self.convention = writer, model, convention
        self.parts = {
            "TrainLL": split.train,
            "ValidationLL": split.validation,
            "TestLL": split.test,
        }
        self.step, self.throttle, self.spent = -1, Throttle(10), 0 * _clocks()

    def __call__(self, step: int, values: Mapping[str, float]) -> None:
        started, self.step = _clocks(), step
        # A user's model may not be able to score yet, and must not see the test data as it learns.
        if isinstance(self.model, Baseline | FittedSGPHP) and self.throttle.due:
            with self.throttle.running():
                values = {**values, "TestLL": self.score("TestLL")}
        self.write(step, values)
        self.spent += _clocks() - started

    def score(self, tag: str) -> float:
        part = copy.deepcopy(self.parts[tag])
        if isinstance(self.model, Baseline):  # Times score the same without places, and sooner.
            part = dataclasses.replace(part, places=None, projection=None)
        return per_event(self.model, part, self.convention)

    def write(self, step: int, values: Mapping[str, float]) -> None:
        for tag, value in values.items():
            if (part := self.parts.get(tag)) is not None:
                events = scored_events(part, convention=self.convention)
                value = value * float(events.double().mean())
            self.writer.add_scalar(tag, value, step)


def _run(trial: ModelTrial, log: _Log) -> None:
    # Each model gets a copy, so that none can change what the next one sees.
    train, validation, test = copy.deepcopy(list(log.parts.values()))
    train, validation = (to_learn_from(trial.model, x) for x in (train, validation))
    started = _clocks()
    trial.model.fit(train, validation, report=log)
    trial.seconds, trial.cpu_seconds = (_clocks() - started - log.spent).tolist()

    given, test = score(trial.model, test), log.parts["TestLL"]
    parts = scored_parts(given, test, log.convention)
    fields = {name: part.detach() for name, part in vars(parts).items() if part is not None}
    scores = Scores(**fields)
    for name, part in fields.items():
        if not part.isfinite().all():
            raise ValueError(f"scores.{name} must be finite, got {part[~part.isfinite()][0]}")
    goodness = _goodness(scores, test, log.convention)
    timed = mean_score(without_places(scores), test, log.convention)
    final = {tag: log.score(tag) for tag in ("TrainLL", "ValidationLL")}
    final |= {"TestLL": timed, "KS": goodness.statistic}
    if scores.log_place is not None:
        place = float(scores.log_place.sum())
        final["TestPlaceLL"] = place / len(test)
        final["TestTotalLL"] = (timed * goodness.events + place) / len(test)
    log.write(log.step + 1, final)
    trial.scores, trial.goodness = scores, goodness


def _goodness(scores: Scores, test: EventSequences, convention: Convention) -> GoodnessOfFit:
    gaps = scores.compensator[under_convention(test, convention).scored]
    return ks_test(gaps, scores.tail, scored_events(test, convention=convention))
