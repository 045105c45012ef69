"""Fit on two ranks, and record what each held and found: python ranks.py FOLDER."""

import dataclasses
import sys
from pathlib import Path

import torch
from lightning.pytorch import Callback

import torch_sgphp as sg
from torch_sgphp.analysis.cases import CASES
from torch_sgphp.runner.cli import main
from torch_sgphp.runner.lightning import EventsDataModule, SGPHPModule
from torch_sgphp.runner.training import make_trainer

COMMAND = "fit --case 2 --case-sequences 8 --holdout 3 --validation 1 --support 6 --device cpu"


def scenarios():
    """name: (model, data, options). Levels keep sequences whole, so their shards are uneven."""
    data = CASES[2].simulate(5, seed=0)
    ragged = data.between(high=torch.tensor([100.0, 10.0, 100.0, 0.001, 30.0]))
    typed = dataclasses.replace(ragged, types=(ragged.times * 1000).long() % 2)
    return {
        "streamed": (sg.SGPHP(period=100.0, support=6.0), ragged, {"memory_budget": 5e5}),
        "typed": (sg.SGPHP(100.0, 6.0, num_types=2, levels=True), typed, {}),
        "empty": (sg.SGPHP(support=6.0, baseline="constant", levels=True), data[0], {}),
        "independent": (sg.SGPHP(100.0, 6.0, inference="em", batch_shape=(3,)), data[:3], {}),
    }


class Shard(Callback):
    def on_train_start(self, trainer, module):
        self.sizes = [each.piece.hi - each.piece.lo for each in module._pieces]


if __name__ == "__main__":
    folder, found = Path(sys.argv[1]), {}
    assert main([*COMMAND.split(), "--devices", "2", "--out", str(folder / "two")]) == 0
    for name, (model, data, options) in scenarios().items():
        trainer = make_trainer([shard := Shard()], "cpu", 2, 1)
        trainer.fit(module := SGPHPModule(model, **options), datamodule=EventsDataModule(data))
        found[name] = (shard.sizes, module.report.objective[-1], model.state_dict())
    torch.save(found, folder / f"rank{trainer.global_rank}.pt")
