"""Undo a cut into days or weeks, so that events can excite across midnight."""

import dataclasses

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.data.ranges import expand
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.data.step_function import Steps
from torch_sgphp.data.units import SECONDS

_SLACK = 1e-3  # seconds


def joined(data: EventSequences) -> EventSequences:
    """One sequence for each run of dated sequences that end where the next begins.

    Each run has the name and the clock of its first sequence. Sequences that overlap in time are
    different records, such as one for each customer. They stay as they are, as do undated ones.
    """
    if data.epoch is None or data.unit is None or data.skips_first or len(data) < 2:
        return data
    unit = SECONDS[data.unit]
    ordered = data[(data.epoch + data.start * unit).argsort(stable=True)]
    assert ordered.epoch is not None
    gaps = ordered.epoch.diff() + (ordered.start[1:] - ordered.end[:-1]) * unit
    is_history = ordered.scored_start >= ordered.end
    stays_scored = is_history[:-1] | (ordered.scored_start == ordered.start)[1:]
    continues = pad((gaps.abs() <= _SLACK) & stays_scored, (1, 0))
    if (gaps < -_SLACK).any() or not continues.any():
        return data

    run, firsts = (~continues).cumsum(0) - 1, (~continues).nonzero()[:, 0]
    edges = pad(firsts, (0, 1), value=len(data))
    shift = (ordered.epoch - ordered.epoch[firsts][run]) / unit
    end, cut = (ordered.end + shift)[edges[1:] - 1], None
    if ordered.cut is not None:
        begins = (ordered.scored_start + shift).masked_fill(is_history, torch.inf)
        cut = end.scatter_reduce(0, run, begins, "amin")
    events = ordered.events_at(slice(None))
    events["times"] = ordered.times + shift[ordered.sequence_index]
    return dataclasses.replace(
        ordered[firsts],
        **events,
        offsets=ordered.offsets[edges],
        end=end,
        cut=cut,
        covariates={
            name: _joined_steps(steps, ordered, shift, edges)
            for name, steps in ordered.covariates.items()
        },
    )


def _joined_steps(steps: Steps, data: EventSequences, shift: Tensor, edges: Tensor) -> Steps:
    """The rows of each sequence's own window; and for the last of a run, all later ones too.

    Args:
        shift: (S,) from each sequence's time to that of its run.
        edges: run r is sequences `edges[r]:edges[r + 1]`.
    """
    each, slack = torch.arange(len(data), device=data.device), steps.slack(data.start, data.end)
    first = (steps.after(each, data.start + slack) - 1).maximum(steps.first)
    last = steps.after(each, data.end - slack).maximum(first + 1)
    last[edges[1:] - 1] = steps.last[edges[1:] - 1]
    owner, row = expand(first, last)
    times = (steps.times[row] - steps.shift[owner]).maximum(data.start[owner]) + shift[owner]
    bounds = pad((last - first).cumsum(0), (1, 0))[edges]
    zero = shift.new_zeros(len(edges) - 1)
    return Steps(times, steps.values[row], bounds[:-1], bounds[1:], zero, steps.categories)
