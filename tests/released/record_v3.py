"""Record version 3 of the formats, and its names: python -m tests.released.record_v3 FOLDER."""

import dataclasses

import torch_sgphp as sg
from tests.released import record, record_v2

KINDS = {
    "durations": {"window": "100min", "support": "360s"},
    "masked": {"num_types": 13, "links": [[i == j for i in range(13)] for j in range(13)]},
    "network": {"num_types": 13},
}
RESUMED = ["durations", "network"]
answers = record_v2.answers


def new_model(kind):
    few = {"baseline": sg.GP(nodes=5), "trigger": sg.GP(nodes=5)}
    return sg.SGPHP(**{"window": 100.0, "support": 6.0} | KINDS[kind] | few)


def events():
    return labelled(record.events(record_v2.FIRST))


def labelled(data):
    return dataclasses.replace(data, types=(data.times // 2).long() % 13, unit="minute")


if __name__ == "__main__":
    record_v2.write(KINDS, RESUMED, new_model, events())
