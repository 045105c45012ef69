"""The fit as a LightningModule and a LightningDataModule, for any `Trainer`."""

import contextlib
import dataclasses
import functools
import os
import time
import warnings
from collections.abc import Iterator
from typing import Any, Self

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torch_sgphp.data.checks import at_least
from torch_sgphp.data.sequences import EventSequences, scored_sequences
from torch_sgphp.data.writing import require_intact
from torch_sgphp.inference.checkpoint import has_older_feedback
from torch_sgphp.inference.fit import apply_options, restored_on_error
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.passes.loader import Loader
from torch_sgphp.inference.passes.ranks import Ranks, on_cpu
from torch_sgphp.inference.preparation import prepare
from torch_sgphp.inference.report import Report, conclude
from torch_sgphp.inference.run import VARIATIONAL, Run
from torch_sgphp.inference.variational.warm_start import starting_model
from torch_sgphp.nn.gp.precision import full_precision
from torch_sgphp.nn.model import SGPHP, mean_model, scoring_model
from torch_sgphp.nn.settings import Settings
from torch_sgphp.runner import held_out, monitors
from torch_sgphp.runner.datamodule import Data, EventsDataModule, Pass, take_over_loaders
from torch_sgphp.runner.output import effects, metrics, space

__all__ = ["EventsDataModule", "SGPHPModule"]

CHECKPOINT_VERSION = 1
_PLAIN_LOG_EVERY = 100
_LARGE_BATCH = 100  # models
_LATE, _LATE_LOG_EVERY = 10, 5  # steps: after so many, most of its models have converged
_INTERVALS_EVERY = 50  # steps of a batch's first stage


class StrategyRanks(Ranks):
    """The ranks of a Lightning strategy."""

    def __init__(self, strategy: Any, rank: int, count: int) -> None:
        self.strategy, self.rank, self.count = strategy, rank, count

    def sum(self, values: Tensor) -> Tensor:
        return self.strategy.reduce(values, reduce_op="sum")

    def broadcast(self, message: Any) -> Any:
        return self.strategy.broadcast(message)

    def gather(self, message: Any) -> list[Any]:
        each = [message] * self.count
        if self.count > 1:
            torch.distributed.all_gather_object(each, message)
        return each


class SGPHPModule(LightningModule):
    """Fits `model` in place by the steps of `fit`, and stops the trainer once it has converged.

    One epoch is one step of the present stage: a pass over the data, or a block of Gibbs sweeps.

    Args:
        model: an `SGPHP`, or its settings as a checkpoint stores them.
        seed: for Gibbs sampling and for `steps`.
        log_every: update `model` and log once in this many steps. By default at each step, but at
            each 100th of the plain updates, which take thousands, and at each fifth once most of
            a large batch has converged. A batch then also renews its intervals less often.
        warm_start: as in `fit`. A checkpoint does not keep it, and has no need to.
        options: the keywords of `fit`, such as `memory_budget`.

    Attributes:
        published: whether the last step was written into `model`.
        report: what `fit` would have returned, once the trainer has stopped.
        seconds: the time that the fit has taken so far, without scores, logs and checkpoints.
    """

    def __init__(
        self,
        model: SGPHP | dict[str, Any],
        *,
        seed: int = 0,
        log_every: int | None = None,
        warm_start: SGPHP | bool = False,
        **options: Any,
    ) -> None:
        super().__init__()
        self.model = SGPHP(**vars(Settings.from_plain(model))) if isinstance(model, dict) else model
        self.options, self.seed = Options(**options), int(seed)
        # These tuples keep other models from becoming submodules, which a checkpoint would store.
        self._warm_start = (warm_start,)
        self._scoring = (self.model,)  # as last published; the average, for a batch
        self.log_every = log_every and at_least("log_every", log_every, 1)
        stored = {"seed": seed, "log_every": log_every, **dataclasses.asdict(self.options)}
        # A NumPy scalar would be saved, and then refused on loading.
        stored = {key: v.item() if hasattr(v, "item") else v for key, v in stored.items()}
        self.save_hyperparameters({"model": self.model.given.to_plain(), **stored}, logger=False)
        self.automatic_optimization = False
        # DDP wants a parameter, and `global_step` counts optimiser steps. This one never moves.
        self.anchor = nn.Parameter(torch.zeros(()))
        self.report: Report | None = None
        self.run: Run | None = None
        self.published, self.seconds = False, 0.0
        self._before: dict[str, Any] = {}
        self._scorers: dict[EventSequences, held_out.Scorer] = {}
        self._loaders: dict[DataLoader[Any], Loader] = {}
        self._data: EventsDataModule | None = None
        self._room = 0.0  # bytes, for the held-out data's W
        self._notes: list[str] = []
        self._phase: tuple[int, int, str] | None = None  # of the last step
        self._restored: dict[str, Any] | None = None

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **keywords: Any) -> Self:  # type: ignore[override]
        """As in Lightning, after verifying the file's checksums."""
        _check_local(checkpoint_path)
        return super().load_from_checkpoint(checkpoint_path, *args, **keywords)

    def forward(self, data: EventSequences) -> Tensor:
        """(S,) log-likelihoods. A batch that has no groups scores by its average."""
        return scoring_model(self.model).log_likelihood(data)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self.anchor], lr=0.0)

    @property
    def data(self) -> EventsDataModule:
        if self._data is None:
            raise TypeError(
                "call trainer.fit(module, datamodule=EventsDataModule(train)), or give a DataLoader"
            )
        return self._data

    def setup(self, stage: str) -> None:
        trainer = self.trainer
        if trainer.strategy.root_device.type == "mps":
            raise ValueError('MPS has no float64, which the fit needs: use accelerator="cpu"')
        if trainer.precision not in ("32-true", "64-true"):
            raise ValueError(
                f"the trainer's precision must be 32-true or 64-true, got {trainer.precision}; "
                'SGPHPModule(precision="float32") sets that of the pass'
            )
        if not isinstance(trainer.strategy, SingleDeviceStrategy | DDPStrategy):
            raise ValueError(f"strategy must be DDP or one device, got {trainer.strategy}")
        if stage == "fit" and trainer.ckpt_path is None:
            self._restored = None
        self._data = take_over_loaders(trainer, stage)
        self._scorers, self._loaders, self._room = {}, {}, 0.0

    def on_fit_start(self) -> None:
        model, data, ranks, restored = self.model, self.data, self._ranks, self._restored
        self._before = on_cpu(model)
        self.run, self.report, self._restored, self.published = None, None, None, False
        self.seconds, self._phase = 0.0, None
        with self._fitting(), self._timed():
            train, notes = apply_options(model, data.train, self.options, self.seed, ranks)
            earlier = None if restored else starting_model(model, *self._warm_start)
            if restored and model.settings.feedback and has_older_feedback(restored):
                notes.append("the checkpoint's feedback has other curves, so it was a warm start")
                earlier, restored = starting_model(model, warm_start=True), None
            settle = functools.partial(prepare, resumed=restored is not None, earlier=earlier)
            self._notes = notes + ranks.change(model, lambda: settle(model, train, self.options))
            named = {"validation": data.validation, "test": data.test}
            parts = {name: part for name, part in named.items() if part is not None}
            for name, part in parts.items():
                loader = self._loader(part) if isinstance(part, DataLoader) else None
                for block in [part] if loader is None else loader.blocks(model.type_names):
                    held_out.check(model, block, name)  # type: ignore[arg-type]
            self.run = run = Run(
                model,
                train,
                self.options,
                seed=self.seed,
                ranks=ranks,
                restored=restored,
                earlier=earlier,
            )
        # The training data comes first, and half of what it leaves is for working in.
        plan, held = run.variational[0].passes.plan, run.problem.data.num_events
        self._room = (run.problem.room - held / ranks.count * plan.row_bytes) / 2

    def training_step(self, batch: Pass) -> None:
        run = self.run
        assert run is not None
        with self._fitting():
            was_comparable = monitors.comparable(run)
            if not run.done:
                with self._timed():
                    run.step()
            self.optimizers().step()  # type: ignore[union-attr]
            self.trainer.should_stop |= run.done
            monitors.reset_callbacks(
                self.trainer, unless=(was_comparable, monitors.comparable(run))
            )
            limits = (self.trainer.max_epochs, self.trainer.max_steps)
            # Ranks hear of a signal at different times, and must make the same calls.
            ended = self.trainer.received_sigterm and self.trainer.world_size == 1
            last = run.done or ended or self.current_epoch + 1 in limits
            name, objective = run.objective
            every = self.log_every or _usual_interval(run)
            before, self._phase = self._phase, (run.round, run.stage, name)
            new_phase_or_last = last or self._phase != before
            self.published = new_phase_or_last or run.steps % every == 0
            monitors.expose(self.trainer, monitors.objectives(run))
            self._log_values({name: objective})
            if self.published:
                whole = new_phase_or_last or self.log_every or run.steps % _INTERVALS_EVERY == 0
                with self._timed() if last else contextlib.nullcontext():
                    (run.publish if whole else run.publish_means)()
                self._log_model(self._conclude() if last else None)

    def validation_step(self, batch: Pass) -> None:
        if self.trainer.state.fn != "fit":
            self._return_score("ValidationLL", batch.data)
        elif self.published:
            self._log_values({"ValidationLL": self._score(self._scoring[0], batch.data)})

    def test_step(self, batch: Pass) -> None:
        self._return_score("TestLL", batch.data)

    def predict_step(self, batch: Pass | EventSequences) -> Tensor:
        """(S,) as `forward`. Every rank scores all sequences."""
        return self(batch.data if isinstance(batch, Pass) else batch)

    def on_train_end(self) -> None:
        with self._fitting():
            report = self._conclude()
        self._scorers, self._loaders, self._before = {}, {}, {}
        if self.trainer.is_global_zero:
            for note in report.warnings:
                warnings.warn(note, stacklevel=1)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.run is not None and self.run.steps and self.report is None:
            with full_precision():
                conclude(self.run, self._notes)  # The model says that its fit is not finished.
            checkpoint["state_dict"] = self.state_dict()
        state = self._restored if self.run is None else self.run.state_dict()
        checkpoint["torch_sgphp"] = {"version": CHECKPOINT_VERSION, "fitter": state}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint.get("torch_sgphp", {})
        if stored.get("version") != CHECKPOINT_VERSION:
            raise ValueError(
                f"the checkpoint has format version {stored.get('version')!r} and this release "
                f"reads version {CHECKPOINT_VERSION}: upgrade torch_sgphp"
            )
        if self._trainer is not None:
            _check_local(self.trainer.ckpt_path)
        theirs, ours = checkpoint["hyper_parameters"]["model"], self.model.given.to_plain()
        for key, value in theirs.items():
            was_default = (key, value, ours.get(key)) == ("lag_scale", "linear", "auto")
            if ours.get(key) != value and not was_default:
                raise ValueError(f"the checkpoint has {key}={value}, the model {ours.get(key)}")
        self._restored = stored["fitter"]

    @property
    def _ranks(self) -> Ranks:
        return StrategyRanks(self.trainer.strategy, self.global_rank, self.trainer.world_size)

    @contextlib.contextmanager
    def _fitting(self) -> Iterator[None]:
        with restored_on_error(Exception, self.model, self._before), full_precision():
            yield

    @contextlib.contextmanager
    def _timed(self) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.seconds += time.perf_counter() - started

    def _conclude(self) -> Report:
        assert self.run is not None
        if self.report is None:
            with self._timed():
                self.report = conclude(self.run, self._notes)
        return self.report

    def _log_model(self, report: Report | None) -> None:
        """Log the published model's scalars. A last step's `report` adds any Gibbs diagnostics."""
        model, test = mean_model(self.model), self.data.test
        self._scoring = (self.model if self.model.group_names else model,)
        scores = {} if test is None else {"TestLL": self._score(self._scoring[0], test)}
        ratios = metrics.branching(model)
        terms = effects.scalars(model) | space.scalars(model)
        self._log_values(ratios | metrics.hyperparameters(self.model) | terms)
        self._log_values(scores, monitored=False)
        if report and report.r_hat is not None and report.effective_sample_size is not None:
            mixing = {"RHat": report.r_hat, "EffectiveSampleSize": report.effective_sample_size}
            values = {f"Gibbs/{tag}": value for tag, value in (mixing | ratios | scores).items()}
            self._log_values(values, monitored=False)

    def _score(self, model: SGPHP, data: Data) -> float:
        """The mean log-likelihood of a sequence. Each rank scores its own share."""
        ranks = self._ranks
        if isinstance(data, DataLoader):
            return held_out.mean_score(model, self._loader(data))
        if data not in self._scorers:
            self._scorers[data] = held_out.Scorer(model, data, ranks.rank, ranks.count, self._room)
            self._room -= self._scorers[data].kept
        total = ranks.sum(self._scorers[data].total(model))
        return float(total) / int(scored_sequences(data).sum())

    def _loader(self, data: DataLoader[Any]) -> Loader:
        """This rank's share of a held-out part."""
        if data not in self._loaders:
            self._loaders[data] = Loader(data, self._ranks)
            for note in self._loaders[data].notes * self.trainer.is_global_zero:
                warnings.warn(note, stacklevel=1)
        return self._loaders[data]

    def _return_score(self, tag: str, data: Data) -> None:
        """Log a score for `trainer.validate` or `trainer.test` to return."""
        self.log(tag, self._score(scoring_model(self.model), data), batch_size=1, sync_dist=True)

    def _log_values(self, values: dict[str, float], *, monitored: bool = True) -> None:
        """Log against the number of steps, whatever the trainer's logging interval."""
        for logger in self.loggers if values else ():
            logger.log_metrics(values, step=self.run.steps if self.run else 0)
        if monitored:
            monitors.expose(self.trainer, values)


def _usual_interval(run: Run) -> int:
    """The default number of steps between logs. It is larger where steps are small and cheap."""
    if run.stage != VARIATIONAL:
        return 1
    if not run.snapshots[-1][0].accelerated:
        return _PLAIN_LOG_EVERY
    late = len(run.snapshots[-1][0].history) > _LATE
    return _LATE_LOG_EVERY if late and run.model.batch_shape.numel() >= _LARGE_BATCH else 1


def _check_local(path: Any) -> None:
    if isinstance(path, str | os.PathLike) and os.path.isfile(path):
        require_intact(path)
