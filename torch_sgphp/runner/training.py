"""Run the Lightning module as `sgphp fit` does: into a run folder, with figures and checkpoints."""

import contextlib
import datetime
import logging
import signal
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from lightning.fabric import Fabric
from lightning.fabric.strategies import DDPStrategy
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import SIGTERMException

from torch_sgphp.analysis.cases import Case
from torch_sgphp.data.notes import silenced
from torch_sgphp.data.writing import atomic_write
from torch_sgphp.inference.passes.ranks import Ranks
from torch_sgphp.inference.progress import progress_bar
from torch_sgphp.runner.lightning import StrategyRanks
from torch_sgphp.runner.output import board, console, figures
from torch_sgphp.runner.output.folder import RunFolder

_FIRST_FIGURES = 5.0  # seconds


class Throttle:
    """Spaces out a side job, such as saving, so that it takes about 1 / `ratio` of the time.

    Args:
        wait: seconds until it is first due.
    """

    def __init__(self, ratio: float, wait: float = 0.0) -> None:
        self.ratio, self.next = ratio, time.monotonic() + wait

    @property
    def due(self) -> bool:
        return time.monotonic() >= self.next

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        start = time.monotonic()
        yield
        self.next = start + self.ratio * (time.monotonic() - start)


class Recorder(Callback):
    """Shows progress, keeps a checkpoint and, if the fit is long, logs figures on the way.

    Args:
        open_folder: called on the first rank once all input has passed its checks, so that bad
            input neither leaves a folder nor deletes an earlier run.
        truth: the process to draw beside the fit, if it is known.

    Attributes:
        folder, logger: on the first rank. A fit that ends leaves the logger open, for its results.
    """

    logger: TensorBoardLogger

    def __init__(self, open_folder: Callable[[], RunFolder], truth: Case | None) -> None:
        self.open_folder, self.truth = open_folder, truth
        self.folder: RunFolder | None = None
        self.saving, self.drawing = Throttle(10), Throttle(20, _FIRST_FIGURES)

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        steps = module.run.steps
        if trainer.is_global_zero:
            self.folder = self.open_folder()
            board.wait_for_next_second(self.folder.tensorboard)
            # What a killed run logged after its last checkpoint is hidden, and logged anew.
            trainer.logger = self.logger = TensorBoardLogger(
                self.folder.tensorboard,
                name="",
                version="",
                default_hp_metric=False,
                purge_step=steps + 1 if steps else None,
            )
        self.bar = progress_bar("fit", "steps", show=trainer.is_global_zero, initial=steps)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        self.bar.set_postfix_str("{}={:.2f}".format(*module.run.objective), refresh=False)
        self.bar.update()
        done = module.run.done
        if self.folder is not None and module.published and self.drawing.due and not done:
            with self.drawing.running():
                drawn = figures.curves(module.model, self.truth, grid=False)
                pictures = {name: figures.png(figure) for name, figure in drawn.items()}
                board.add_figures(self.logger.experiment, pictures, module.run.steps)
        if trainer.strategy.broadcast(self.saving.due or done):
            with self.saving.running():
                self._checkpoint(trainer)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self.bar.close()

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        trainer.logger = None  # The trainer would close it.

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        # Lightning raises this between two steps. Several ranks keep their last checkpoint.
        if isinstance(exception, SIGTERMException) and trainer.world_size == 1:
            self._checkpoint(trainer)
        if self.folder is not None and isinstance(exception, KeyboardInterrupt | SystemExit):
            console.note(f"stopped; go on with: sgphp fit --resume --out {self.folder.path}")

    def _checkpoint(self, trainer: Trainer) -> None:
        """Save a checkpoint. Every rank takes part, and the first one writes."""
        if self.folder is None:
            trainer.save_checkpoint("", weights_only=False)
            return
        self.logger.experiment.flush()
        # Lightning's own write is not atomic where the temporary folder is on another disk.
        with atomic_write(self.folder.checkpoint) as partial:
            trainer.save_checkpoint(partial, weights_only=False)


@contextlib.contextmanager
def quiet_lightning() -> Iterator[None]:
    """Silence Lightning's banners, and its advice on data loaders and logging intervals.

    A signal ends the command with its usual status, and not with Lightning's.
    """
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        with silenced("lightning", logging.WARNING):
            warnings.simplefilter("ignore", PossibleUserWarning)
            yield
    except SIGTERMException:  # It would exit with status 0, as if the run had finished.
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, on_interrupt)  # Lightning has set it to be ignored.
        raise KeyboardInterrupt from None


def launch(device: str, devices: int, num_nodes: int) -> Ranks:
    """Start the processes now, for long work that precedes their trainer."""
    if devices * num_nodes == 1:
        return Ranks()
    strategy = DDPStrategy(timeout=datetime.timedelta(days=1))
    fabric = Fabric(accelerator=device, devices=devices, num_nodes=num_nodes, strategy=strategy)
    with quiet_lightning():
        fabric.launch()
    return StrategyRanks(fabric.strategy, fabric.global_rank, fabric.world_size)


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
