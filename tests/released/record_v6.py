"""Record version 6 of the model file, and its names: python -m tests.released.record_v6 FOLDER."""

import torch

import torch_sgphp as sg
from tests.released import record, record_v2

FEW = {"baseline": sg.GP(nodes=9), "trigger": sg.GP(nodes=5)}
KINDS = {
    "groups": {"batch_shape": (3,), "levels": True},  # with the nodes of a few hundred events
    "pooled_types": {"num_types": 2, "pooling": "types"} | FEW,
    "interactions": {"num_types": 2, "feedback": ["last", "start"]} | FEW,
}
RESUMED = []


def events():
    """In quarters, as some curves of the feedback need sixteen sequences."""
    whole = record.events(record_v2.FIRST)
    quarters = [whole.between(low, low + 25.0) for low in (0.0, 25.0, 50.0, 75.0)]
    return sg.collate(quarters).with_groups(["north", "south", "east", "north"] * 4)


def answers(model, data):
    effects = {name: torch.stack(e.interval(e.grid)) for name, e in model.effects.items()}
    interval = torch.stack(model.branching_ratio_interval())
    return effects | {"score": model.log_likelihood(data), "interval": interval}


def new_model(kind):
    return sg.SGPHP(100.0, 6.0, **KINDS[kind])


if __name__ == "__main__":
    record_v2.write(KINDS, RESUMED, new_model, events(), answers)
