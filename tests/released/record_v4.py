"""Record version 4 of the formats, and its names: python -m tests.released.record_v4 FOLDER."""

import sys
from pathlib import Path

import torch

import torch_sgphp as sg
from tests.released import record, record_v2
from torch_sgphp.runner.lightning import SGPHPModule

LINKS = {"num_types": 2, "links": [[True, False], [True, True]]}
KINDS = {
    "effects": {"marks": ["size"], "covariates": ["sky"], "levels": True},
    "feedback": {"feedback": ["last", "clock"], "spells": 25.0},
    "masked": {"feedback": ["last"], "window": None, "baseline": "constant"} | LINKS,
    "partial": {"batch_shape": (4,), "pooling": "partial", "spells": 25.0},
    "space": {"space": True, "marks": ["size"], "num_types": 2, "spells": False},
    "region": {"space": True, "region": [(0, 0), (1, 0), (1, 1), (0, 1)], "reach": 0.3},
}
# Each checkpoint is from so many steps after the variational stage's last, or before it.
RESUMED = {"effects": -3, "feedback": 2, "partial": 1, "space": -3}


def events():
    return labelled(record.events(record_v2.FIRST))


def labelled(data):
    data = record_v2.labelled(data)
    data.places = (data.times[:, None] * data.times.new_tensor([0.37, 0.59])) % 1
    return data


def answers(model, data):
    found = record_v2.answers(model, data)
    if model.space is not None:
        found["map"] = torch.stack(model.space.map.interval(data.places[:5]))
        found["spread"] = torch.stack(model.space.spread.interval([0.01, 0.1]))
    return found


def new_model(kind):
    few = {"baseline": sg.GP(nodes=9), "trigger": sg.GP(nodes=5)}
    return sg.SGPHP(**{"window": 100.0, "support": 6.0} | few | KINDS[kind])


def write_checkpoints(resumed, new_model, data):
    for kind, later in resumed.items():
        path = Path(sys.argv[1]) / kind
        steps = sg.load(path.with_suffix(".pt")).record["passes"] + later
        trainer = record.train(SGPHPModule(new_model(kind)), data, steps)
        trainer.save_checkpoint(path.with_suffix(".ckpt"))


if __name__ == "__main__":
    record_v2.write(KINDS, [], new_model, events(), answers)
    write_checkpoints(RESUMED, new_model, events())
