"""Record version 5 of the model file, and its names: python -m tests.released.record_v5 FOLDER."""

import dataclasses

import torch

import torch_sgphp as sg
from tests.released import record, record_v2

FIRST_MIDNIGHT = 1698447600.0  # of Saturday 28 October 2023 in London, a day before the change
KINDS = {
    "calendar": {"covariates": ["weekend", "season", "trend"], "holidays": ["2023-10-30"]},
    "week": {"period": None, "window": "7d"},
}
RESUMED = []


def events():
    return labelled(record.events(record_v2.FIRST))


def labelled(data):
    """In hours, each from the same Saturday."""
    epoch, phase = (torch.full_like(data.start, x) for x in (FIRST_MIDNIGHT, 5 * 24))
    dates = {"epoch": epoch, "phase": phase, "unit": "hour", "timezone": "Europe/London"}
    return dataclasses.replace(record.labelled(data), **dates)


def answers(model, data):
    effects = {name: torch.stack(e.interval(e.grid)) for name, e in model.effects.items()}
    return effects | {"score": model.log_likelihood(data), "ratio": model.branching_ratio()}


def new_model(kind):
    few = {"baseline": sg.GP(nodes=9), "trigger": sg.GP(nodes=5)}
    return sg.SGPHP(**{"period": "1d", "support": 6.0} | few | KINDS[kind])


if __name__ == "__main__":
    record_v2.write(KINDS, RESUMED, new_model, events(), answers)
