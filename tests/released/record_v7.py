"""Record version 7 of the model file, and its names: python -m tests.released.record_v7 FOLDER."""

import torch_sgphp as sg
from tests.released import record, record_v2, record_v4
from tests.released.record_v6 import FEW, answers, events

KINDS = {
    "gap_ratios": {"num_types": 2, "feedback": ["last"]},
    "fine_clock": {"feedback": ["clock"]},
}
RESUMED = {"fine_clock": 1}  # as in version 4
labelled = record.labelled


def new_model(kind):
    return sg.SGPHP(100.0, 6.0, **KINDS[kind], **FEW)


if __name__ == "__main__":
    record_v2.write(KINDS, [], new_model, events(), answers)
    record_v4.write_checkpoints(RESUMED, new_model, events())
