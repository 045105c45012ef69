"""Run the Lightning module as `sgphp fit` does: into a run folder, with figures and checkpoints."""

import contextlib
import logging
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from tqdm.auto import tqdm

from torch_sgphp.runner.folder import RunFolder


class Pacer:
    """Spaces out a side job so that it takes about one part in `ratio` of the time."""

    def __init__(self, ratio: float) -> None:
        self.ratio, self.next = ratio, 0.0

    @property
    def due(self) -> bool:
        return time.monotonic() >= self.next

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        start = time.monotonic()
        yield
        self.next = start + self.ratio * (time.monotonic() - start)


class Recorder(Callback):
    """Shows progress and keeps a checkpoint.

    Args:
        open_folder: called on the first rank once all input has passed its checks, so that bad
            input neither leaves a folder nor costs an earlier run.
    """

    def __init__(self, open_folder: Callable[[], RunFolder]) -> None:
        self.open_folder = open_folder
        self.folder: RunFolder | None = None
        self.pacer = Pacer(10)

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        passes = len(module.fitter.history)
        if trainer.is_global_zero:
            self.folder = self.open_folder()
            # What a killed run logged after its last checkpoint is hidden, and logged anew.
            trainer.logger = TensorBoardLogger(
                self.folder.tensorboard,
                name="",
                version="",
                default_hp_metric=False,
                purge_step=passes + 1 if passes else None,
            )
        hidden = None if trainer.is_global_zero else True
        self.bar = tqdm(desc="fit", unit=" passes", initial=passes, disable=hidden, leave=False)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        self.bar.set_postfix(objective=f"{module.fitter.history[-1]:.2f}", refresh=False)
        self.bar.update()
        if trainer.strategy.broadcast(self.pacer.due) or module.fitter.done:
            with self.pacer.running():
                self._checkpoint(trainer)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self.bar.close()

    def _checkpoint(self, trainer: Trainer) -> None:
        """Every rank takes part, and the first one writes."""
        if self.folder is None:
            trainer.save_checkpoint("", weights_only=False)
            return
        trainer.logger.experiment.flush()  # type: ignore[union-attr]
        # Lightning's own write is not atomic where the temporary folder is on another disk.
        partial = self.folder.path / ".checkpoint.partial"
        trainer.save_checkpoint(partial, weights_only=False)
        partial.replace(self.folder.checkpoint)


@contextlib.contextmanager
def quiet_lightning() -> Iterator[None]:
    """Silence Lightning's banners, and its advice on data loaders and logging intervals."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def make_trainer(callbacks: list[Callback], device: str, devices: int, num_nodes: int) -> Trainer:
    return Trainer(
        accelerator=device,
        devices=devices,
        num_nodes=num_nodes,
        strategy="ddp" if devices * num_nodes > 1 else "auto",
        callbacks=callbacks,
        max_epochs=-1,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
        num_sanity_val_steps=0,
    )
