"""Record version 2 of the formats, and its names: python -m tests.released.record_v2 FOLDER."""

import sys
import warnings
from pathlib import Path

import torch

import torch_sgphp as sg
from tests.released import record
from torch_sgphp.runner.lightning import SGPHPModule

FIRST = Path(__file__).parent / "v1"
EFFECTS = {"marks": ["size"], "covariates": ["sky"]}
KINDS = {
    "effects": EFFECTS,
    "spells": {"spells": 10.0},
    "partial": {"batch_shape": (4,), "pooling": "partial"},
    "feedback": {"feedback": True, "marks": ["size"]},
    "typed_feedback": {"feedback": ["recent"], "num_types": 2},
}
RESUMED = ["effects", "spells"]


def new_model(kind):
    return sg.SGPHP(100.0, 6.0, **KINDS[kind] | record.FEW)


def events():
    return labelled(record.events(FIRST))


def labelled(data):
    data = record.labelled(data)
    data.marks = {"size": (data.times * 1e2) % 1}
    return data.with_covariates({"time": [0, 30, 45], "sky": ["dry", "wet", "dry"]})


def answers(model, data):
    effects = {name: torch.stack(e.interval(e.grid)) for name, e in model.effects.items()}
    return record.answers(model, data) | effects


def write(kinds, resumed, new_model, data, answers=answers):
    warnings.simplefilter("ignore")
    (folder := Path(sys.argv[1])).mkdir()
    record.write_surface(folder)
    found = {}
    for kind in kinds:
        sg.fit(model := new_model(kind), data, progress=False)
        model.save(folder / f"{kind}.pt")
        found[kind] = answers(model, data)
    torch.save(found, folder / "answers.pt")
    for kind in resumed:
        record.train(SGPHPModule(new_model(kind)), data, 6).save_checkpoint(folder / f"{kind}.ckpt")


if __name__ == "__main__":
    write(KINDS, RESUMED, new_model, events())
