"""Fit on two ranks, and record what each held and found: python ranks.py FOLDER."""

import dataclasses
import os
import sys
from pathlib import Path

import torch
from lightning.pytorch import Callback

import torch_sgphp as sg
from tests import known_effects
from torch_sgphp.analysis.cases import CASES
from torch_sgphp.runner.cli import main
from torch_sgphp.runner.lightning import EventsDataModule, SGPHPModule
from torch_sgphp.runner.training import make_trainer

COMMAND = "fit --case 2 --case-sequences 8 --support 6 --holdout 3 --validation 1 --device cpu"


def scenarios():
    """name: (model, data, options). Levels keep sequences whole, so their shards are uneven."""
    data = CASES[2].simulate(5, seed=0)
    ragged = data.between(high=torch.tensor([100.0, 10.0, 100.0, 0.001, 30.0]))
    typed = dataclasses.replace(ragged, types=(ragged.times * 1000).long() % 2)
    marked, _ = known_effects.simulate(3, covariates={"x": "monotone"}, marks={"m": "magnitude"})
    marked, effects = marked.scored_from(20.0), {"covariates": ["x"], "marks": ["m"]}
    few = {"baseline": sg.GP(nodes=9), "trigger": sg.GP(nodes=9)}
    found = {
        "effects": (sg.SGPHP(100.0, 4.0, levels=True, **effects | few), marked, {}),
        "cut through": (sg.SGPHP(support=4.0, baseline="constant", **effects), marked[0], {}),
        "streamed": (sg.SGPHP(period=100.0, support=6.0), ragged, {"memory_budget": 5e5}),
        "typed": (
            sg.SGPHP(100.0, 6.0, num_types=2, levels=True, links=[[1, 0], [1, 1]], **few),
            typed,
            {},
        ),
        "spells": (sg.SGPHP(support=6.0, baseline="constant", spells=0.15), data[0], {}),
        "empty": (sg.SGPHP(support=6.0, baseline="constant", levels=True), data[0], {}),
        "independent": (
            sg.SGPHP(100.0, 6.0, inference="em", batch_shape=(3,), **few),
            data[:3],
            {},
        ),
        "rounds": (
            sg.SGPHP(100.0, 6.0, batch_shape=(5,), feedback=["last"], **few),
            ragged,
            {"memory_budget": 1e6},
        ),
        "partial": (sg.SGPHP(100.0, 6.0, batch_shape=(5,), pooling="partial", **few), ragged, {}),
        "feedback": (sg.SGPHP(100.0, 6.0, feedback=["clock"], **few), ragged, {}),
    }
    # COMMAND shows that ranks converge together. For the rest, a few steps of each stage will do.
    return {name: (*each[:2], each[2] | {"max_passes": 3}) for name, each in found.items()}


def add_in_another_order():
    """As a GPU's atomic sums would. Its products differ in the last bit, too."""
    index_add, matmul = torch.Tensor.index_add_, torch.Tensor.__matmul__

    def backwards(self, dim, index, source, **keywords):
        return index_add(self, dim, index.flip(0), source.flip(dim), **keywords)

    torch.Tensor.index_add_ = backwards
    torch.Tensor.__matmul__ = lambda a, b: matmul(a.flip(-1), b.flip(-min(b.dim(), 2)))


class Shard(Callback):
    def on_train_start(self, trainer, module):
        self.sizes = [
            each.piece.hi - each.piece.lo for each in module.run.variational[0].passes.pieces
        ]


if __name__ == "__main__":
    folder, found = Path(sys.argv[1]), {}
    if os.environ.get("LOCAL_RANK", "0") != "0":
        add_in_another_order()
    assert main([*COMMAND.split(), "--devices", "2", "--out", str(folder / "two")]) == 0
    for name, (model, data, options) in scenarios().items():
        trainer = make_trainer([shard := Shard()], "cpu", 2, 1)
        scored = model.effects or model.settings.feedback
        parts = EventsDataModule(data, validation=data if scored else None)
        trainer.fit(module := SGPHPModule(model, log_every=2, **options), datamodule=parts)
        score = trainer.callback_metrics.get("ValidationLL")
        found[name] = (shard.sizes, module.report.objective[-1], model.state_dict(), score)
    torch.save(found, folder / f"rank{trainer.global_rank}.pt")
