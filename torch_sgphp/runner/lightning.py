"""The fit as a LightningModule and a LightningDataModule, for any `Trainer`."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from lightning.pytorch import LightningDataModule, LightningModule
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from torch import Tensor, nn
from tqdm.auto import tqdm

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.fit import Report, conclude, prepare
from torch_sgphp.inference.fitter import Fitter
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.passes.plan import CachedPiece
from torch_sgphp.inference.posterior import gibbs
from torch_sgphp.nn.checks import at_least
from torch_sgphp.nn.model import SGPHP, require_sequences
from torch_sgphp.nn.settings import Settings
from torch_sgphp.runner import held_out
from torch_sgphp.runner.output import effects, metrics

__all__ = ["EventsDataModule", "SGPHPModule"]

CHECKPOINT_VERSION = 1
_PLAIN_LOG_EVERY = 100


class Pass:
    """A loader whose only batch is a whole data set.

    The module takes its own rank's share and streams it within the memory budget. So every rank
    has one batch an epoch however uneven the shares are, and no sampler repeats a sequence.
    """

    def __init__(self, data: EventSequences) -> None:
        self.data = data

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator["Pass"]:
        yield self


class EventsDataModule(LightningDataModule):
    """The sequences to fit and to score. Under DDP, give every rank the same ones.

    Args:
        train: what the model is fitted to.
        validation: scored as `ValidationLL`, which callbacks may monitor.
        test: scored as `TestLL`, which during a fit only the loggers see.
    """

    def __init__(
        self,
        train: EventSequences,
        *,
        validation: EventSequences | None = None,
        test: EventSequences | None = None,
    ) -> None:
        super().__init__()
        for name, part in {"train": train, "validation": validation, "test": test}.items():
            if part is not None or name == "train":
                require_sequences(part)
                at_least(f"the number of {name} sequences", len(part), 1)  # type: ignore[arg-type]
        self.train, self.validation, self.test = train, validation, test

    def train_dataloader(self) -> Pass:
        return Pass(self.train)

    def val_dataloader(self) -> Pass | list[Pass]:
        return [] if self.validation is None else Pass(self.validation)

    def test_dataloader(self) -> Pass | list[Pass]:
        return [] if self.test is None else Pass(self.test)


class SGPHPModule(LightningModule):
    """Fits `model` in place by the steps of `fit`, and stops the trainer once it has converged.

    One epoch is one pass over the data and one step.

    Args:
        model: an `SGPHP`, or its settings as a checkpoint stores them.
        seed: for Gibbs sampling.
        log_every: update `model` and log once in this many steps. By default at each step, or at
            each 100th of the plain updates, which take thousands.
        options: the keywords of `fit`, such as `memory_budget`.

    Attributes:
        published: whether the last step was written into `model`.
        report: what `fit` would have returned, once the trainer has stopped.
    """

    def __init__(
        self,
        model: SGPHP | dict[str, Any],
        *,
        seed: int = 0,
        log_every: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        self.model = SGPHP(**vars(Settings.from_plain(model))) if isinstance(model, dict) else model
        self.options, self.seed = Options(**options), seed
        if self.options.minibatch:
            raise ValueError("cannot combine minibatch with a Trainer: use fit, or memory_budget")
        self.log_every = log_every and at_least("log_every", log_every, 1)
        stored = {"seed": seed, "log_every": log_every, **dataclasses.asdict(self.options)}
        # A NumPy scalar would be saved, and then refused on loading.
        stored = {key: v.item() if hasattr(v, "item") else v for key, v in stored.items()}
        self.save_hyperparameters({"model": self.model.settings.to_plain(), **stored}, logger=False)
        self.automatic_optimization = False
        # DDP wants a parameter, and `global_step` counts optimiser steps. This one never moves.
        self.anchor = nn.Parameter(torch.zeros(()))
        self.report: Report | None = None
        self.fitter: Fitter | None = None
        self.published = False
        self._pieces: list[CachedPiece] = []
        self._shares: dict[EventSequences, held_out.Share] = {}
        self._notes: list[str] = []
        self._restored: dict[str, Any] | None = None

    def forward(self, data: EventSequences) -> Tensor:
        """(S,) log-likelihoods. Independent models score by their average."""
        return metrics.pooled(self.model).log_likelihood(data)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self.anchor], lr=0.0)

    @property
    def data(self) -> EventsDataModule:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, EventsDataModule):
            raise TypeError("call trainer.fit(module, datamodule=EventsDataModule(train))")
        return data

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
        if self.model.inference == "gibbs" and trainer.world_size > 1 and stage == "fit":
            raise ValueError('cannot combine inference="gibbs" with DDP: use one device')
        if stage == "fit" and trainer.ckpt_path is None:
            self._restored = None
        self._shares = {}

    def on_fit_start(self) -> None:
        model, data = self.model, self.data
        self._notes = prepare(model, data.train, self.options)
        named = {"validation": data.validation, "test": data.test}
        parts = {name: part for name, part in named.items() if part is not None}
        for name, part in parts.items():
            held_out.check(model, part, name)
        self.fitter = fitter = Fitter(model, data.train, self.options)
        if self._restored is not None:
            fitter.load_state_dict(self._restored)
        plan, rank, ranks = fitter.plan, self.global_rank, self.trainer.world_size
        self._pieces = plan.pieces(rank=rank, ranks=ranks)
        # The training data comes first, and half of what it leaves is for working in.
        room = (plan.budget - data.train.num_events / ranks * plan.row_bytes) / 2
        for part in parts.values():
            self._shares[part] = share = held_out.Share(model, part, rank, ranks, room)
            room -= share.kept
        self.report, self._restored, self.published = None, None, False

    def training_step(self, batch: Pass) -> None:
        fitter = self.fitter
        assert fitter is not None
        # EM first learns its hyperparameters on the ELBO, in a stage of its own.
        tag = "LogPosterior" if fitter.objective.point else "ELBO"
        if not fitter.done:
            for part in self._pieces:
                fitter.observe(part)
            fitter.step(self._sum if self.trainer.world_size > 1 else None)
        self.optimizers().step()  # type: ignore[union-attr]
        if fitter.done:
            self.trainer.should_stop = True
        every = self.log_every or (1 if fitter.accelerated else _PLAIN_LOG_EVERY)
        last = fitter.done or self.current_epoch + 1 == self.trainer.max_epochs
        self.published = last or len(fitter.history) % every == 0 or fitter.steps == 1
        values = {tag: fitter.history[-1]}
        if self.published:
            fitter.publish(final=last)
            model = metrics.pooled(self.model)
            values |= metrics.branching(model) | metrics.hyperparameters(self.model)
            values |= effects.scalars(model)
            if self.data.test is not None:
                self._record({"TestLL": self._score(model, self.data.test)}, monitored=False)
        self._record(values)

    def validation_step(self, batch: Pass) -> None:
        if self.published or self.trainer.state.fn != "fit":
            self._record({"ValidationLL": self._score(metrics.pooled(self.model), batch.data)})

    def test_step(self, batch: Pass) -> None:
        score = self._score(metrics.pooled(self.model), batch.data)
        self.log("TestLL", score, batch_size=1, sync_dist=True)

    def on_train_end(self) -> None:
        assert self.fitter is not None
        self._pieces, self._shares = [], {}
        self.report = conclude(self.fitter, self._notes, self._sample)
        if self.trainer.is_global_zero:
            for note in self.report.warnings:
                warnings.warn(note, stacklevel=1)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = self._restored if self.fitter is None else self.fitter.state_dict()
        checkpoint["torch_sgphp"] = {"version": CHECKPOINT_VERSION, "fitter": state}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint.get("torch_sgphp", {})
        if stored.get("version") != CHECKPOINT_VERSION:
            raise ValueError(
                f"the checkpoint has format version {stored.get('version')!r} and this release "
                f"reads version {CHECKPOINT_VERSION}: upgrade torch_sgphp"
            )
        theirs, ours = checkpoint["hyper_parameters"]["model"], self.model.settings.to_plain()
        for key, value in theirs.items():
            if ours.get(key) != value:
                raise ValueError(f"the checkpoint has {key}={value}, the model {ours.get(key)}")
        self._restored = stored["fitter"]

    def _sample(self) -> gibbs.Mixing:
        """Gibbs sampling, which starts from the mean-field fit."""
        model, options, data = self.model, self.options, self.data
        assert self.fitter is not None
        sweeps = options.warmup + options.draws
        with tqdm(desc="sample", total=sweeps, disable=None, leave=False) as bar:
            mixing = gibbs.sample(self.fitter, seed=self.seed, after_sweep=bar.update)
        values = {"RHat": mixing.r_hat, "EffectiveSampleSize": mixing.effective_sample_size}
        values |= metrics.branching(average := metrics.pooled(model))
        if data.test is not None:
            values["TestLL"] = self._score(average, data.test)
        self._record({f"Gibbs/{tag}": value for tag, value in values.items()}, monitored=False)
        return mixing

    def _sum(self, values: Tensor) -> Tensor:
        return self.trainer.strategy.reduce(values, reduce_op="sum")

    def _score(self, model: SGPHP, data: EventSequences) -> float:
        """The mean log-likelihood of a sequence. Each rank scores its own share."""
        rank, ranks = self.global_rank, self.trainer.world_size
        total = (self._shares.get(data) or held_out.Share(model, data, rank, ranks)).total(model)
        return float(self._sum(total)) / int(metrics.scored_sequences(data).sum())

    def _record(self, values: dict[str, float], *, monitored: bool = True) -> None:
        """Log against the number of passes, whatever the trainer's logging interval."""
        for logger in self.loggers:
            logger.log_metrics(values, step=len(self.fitter.history) if self.fitter else 0)
        if monitored:
            self.log_dict(values, logger=False, batch_size=1, sync_dist=not self.training)
