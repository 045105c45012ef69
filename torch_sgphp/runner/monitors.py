"""Reset a Trainer's early stopping and best checkpoint when a fit changes its objective.

The variational stage of a model with feedback levels off before the feedback has been added, and
the ELBO stands still once its stage is over. Neither plateau is a reason to stop, and a checkpoint
from before them is not the model that was asked for. So a callback starts afresh at each such step.
"""

import math
from collections.abc import Callable, Sequence

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from torch_sgphp.inference.gibbs.solver import GibbsSolver
from torch_sgphp.inference.laplace.solver import LaplaceSolver
from torch_sgphp.inference.run import GIBBS, VARIATIONAL, Run

TagTest = Callable[[str], bool]


def objectives(run: Run) -> dict[str, float]:
    """The objective of every stage, as a callback fails if the value it monitors is missing.

    For a stage that has not begun the present objective stands in. Loggers never see that.
    """
    names = ["ELBO", LaplaceSolver.objective_name]
    names += ["LogPosterior"] * (run.result.inference == "em")
    names += [GibbsSolver.objective_name] * (run.last_stage == GIBBS)
    found = dict.fromkeys(names, run.objective[1]) | run.objectives
    if "LogPosterior" in run.objectives:  # EM has left the ELBO, which stays as it last was.
        found["ELBO"] = sum(solver.last_elbo for solver in run.snapshots[VARIATIONAL])
    return found


def expose(trainer: Trainer, values: dict[str, float]) -> None:
    """Give callbacks values that all ranks agree on. Lightning's `log` takes as long as a step."""
    trainer.callback_metrics.update({k: torch.tensor(v, device="cpu") for k, v in values.items()})


def comparable(run: Run) -> TagTest:
    """A test of whether a tag's latest value is current, and describes the whole model."""
    if not run.steps:
        return lambda _: False
    whole, others = run.has_whole_model, objectives(run).keys() - {run.objective[0]}
    return lambda tag: whole and tag not in others


def reset_callbacks(trainer: Trainer, *, unless: Sequence[TagTest]) -> None:
    """Reset each callback's best score, unless all the tests accept the tag that it monitors."""

    def worst(mode: str) -> torch.Tensor:
        return torch.tensor(math.inf if mode == "min" else -math.inf, device="cpu")

    for stop in trainer.early_stopping_callbacks:
        if not all(accepts(stop.monitor) for accepts in unless):
            stop.wait_count, stop.best_score = 0, worst(stop.mode)
    for save in trainer.checkpoint_callbacks:
        if not isinstance(save, ModelCheckpoint) or save.monitor is None:
            continue
        if not all(accepts(save.monitor) for accepts in unless):  # The next files replace these.
            save.best_k_models = dict.fromkeys(save.best_k_models, worst(save.mode))
            save.kth_value = worst(save.mode)
