"""The time of a batch of independent models, by `fit`, under a Trainer, and on two ranks.

python experiments/batches.py [--models 200 2000] [--threads 2] [--ways fit trainer] [--ranks 2]

It uses public names alone. To measure another checkout, put that on PYTHONPATH. Each model is
fitted to one sequence of the paper's case 2. lost: its nats below the truth on a new sequence.
"""

import argparse
import logging
import tempfile
import time
import warnings

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger

import torch_sgphp as sg
from torch_sgphp.analysis import CASES
from torch_sgphp.runner.lightning import EventsDataModule, SGPHPModule

CASE, HELD_OUT = CASES[2], 50
WAYS = ("fit", "trainer", "checkpoints")  # The last saves one at each step, as Lightning would.


def fitted(data: sg.EventSequences, way: str, ranks: int) -> tuple[sg.SGPHP, float, bool]:
    """The batch, its seconds, and whether this is the first rank."""
    model = sg.SGPHP(CASE.window, CASE.support, batch_shape=(len(data),))
    held_out = (CASE.simulate(HELD_OUT, seed=seed) for seed in (1, 2))
    events = EventsDataModule(data, validation=next(held_out), test=next(held_out))
    began = time.perf_counter()
    if way == "fit":
        sg.fit(model, data, progress=False)
        return model, time.perf_counter() - began, True
    with tempfile.TemporaryDirectory() as folder:
        trainer = Trainer(
            accelerator="cpu",
            devices=ranks,
            strategy="ddp" if ranks > 1 else "auto",
            max_epochs=-1,
            logger=TensorBoardLogger(folder),
            enable_checkpointing=way == "checkpoints",
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(SGPHPModule(model), datamodule=events)
    return model, time.perf_counter() - began, trainer.is_global_zero


def quality(model: sg.SGPHP, count: int) -> str:
    new, truth = CASE.simulate(count, seed=3), float(CASE.branching_matrix)
    lost = (CASE.log_likelihood(new) - model.log_likelihood(new)).mean()
    low, high = model.branching_ratio_interval()
    covered = ((low <= truth) & (truth <= high)).double().mean()
    return f"{lost:.4f} | {covered:.1%} | {(high - low).mean():.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, nargs="+", default=[200, 2000])
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=WAYS[:2])
    parser.add_argument("--threads", type=int, default=2, help="of each rank")
    parser.add_argument("--ranks", type=int, default=1, help="of the Trainer")
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    # The first fit loads code, and starts the other ranks.
    if fitted(CASE.simulate(4), arguments.ways[-1], arguments.ranks)[2]:
        print("| models | by | seconds | lost | ratio covered | its width |")
    for count in arguments.models:
        for way in arguments.ways:
            model, seconds, is_first = fitted(CASE.simulate(count), way, arguments.ranks)
            if is_first:
                print(f"| {count} | {way} | {seconds:.1f} | {quality(model, count)} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    main()
