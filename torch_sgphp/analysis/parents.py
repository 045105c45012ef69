"""What caused each event: the background, or one of the events before it."""

import dataclasses
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_sgphp.analysis.process import Process
from torch_sgphp.data.frames import event_columns, frame
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.likelihood.conditional import ConditionalIntensity, covering
from torch_sgphp.nn.likelihood.triggered import Triggered
from torch_sgphp.nn.model import SGPHP

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Causes:
    """The probable causes of N events. Each tensor is (N,), in the order of `data.times`.

    Attributes:
        background_probability: the chance that nothing triggered the event.
        parent: the likeliest of the events that may have triggered it, as a position in
            `data.times`, or -1 if there is none. The background may be likelier still.
        parent_probability: the chance that this one did.
        row, parent_row: where the event and that parent (or -1) stood in the input.
        data: the events.
    """

    background_probability: Tensor
    parent: Tensor
    parent_probability: Tensor
    row: Tensor
    parent_row: Tensor
    data: EventSequences | None = dataclasses.field(default=None, repr=False)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each event, with its cause. `parent` is the index of another row, or -1."""
        own = {key: value for key, value in vars(self).items() if key != "data"}
        return frame(own if self.data is None else event_columns(self.data) | own)


def causes(model: SGPHP | Process, data: EventSequences) -> Causes:
    """Event j triggered event i with probability phi(t_i - t_j) / intensity(t_i) (Eq. 15).

    With marks, phi is scaled by those of event j, and with space by the spread at their distance.
    Every event has a cause, scored or not. Feedback is never a cause: but for its curve of the
    clock, it scales all causes alike.
    """
    process = Process.of(model)
    data = process.accept(data).scored_from(None)
    events, triggered = (data.sequence_index, data.times), Triggered(process, data)
    total, best = data.times.new_zeros(2, data.num_events)
    likeliest = torch.full_like(data.rows, -1)
    for child, parent, rate in triggered.by_event():
        total.index_add_(0, child, rate)
        best.scatter_reduce_(0, child, rate, "amax")
        wins = (rate == best[child]) & (rate > 0)
        likeliest.scatter_reduce_(0, child[wins], parent[wins], "amax")
    background = ConditionalIntensity(
        process, data, covering(data, *events)
    ).background_probability()
    found = likeliest >= 0
    return Causes(
        background_probability=background,
        parent=likeliest,
        parent_probability=((1 - background) * best / total).where(found, 0.0),
        row=data.rows,
        parent_row=data.rows[likeliest].where(found, -1),
        data=data,
    )
