"""Covariates: step functions of time, and the stretches over which they are all constant."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.data.calendar import moment
from torch_sgphp.data.calendar_steps import RULES, trend_steps
from torch_sgphp.data.flat import FlatSequences
from torch_sgphp.data.notes import listed
from torch_sgphp.data.ranges import expand, search
from torch_sgphp.data.step_function import Steps

SMOOTH = ("weekend", "season", "trend")
CALENDAR = ("weekday", "month", *SMOOTH)


class Stretches(NamedTuple):
    """Q stretches of time in S sequences, in order. No covariate changes within one."""

    offsets: Tensor  # (S + 1,) each sequence has one or more
    sequence: Tensor  # (Q,)
    start: Tensor  # (Q,)
    end: Tensor  # (Q,)
    values: dict[str, Tensor]  # (Q,) each, as in `Steps`
    categories: dict[str, tuple[str, ...] | None]

    def holding(self, sequence: Tensor, times: Tensor) -> Tensor:
        """The stretch that contains each time in a sequence. At a change, it is the later one."""
        first, last = self.offsets[sequence], self.offsets[sequence + 1]
        # Shifting a row's time rounds it, which must not move it past an event at that instant.
        times = times + 1e-11 * (self.end[last - 1] - self.start[first])
        return search(self.start, first + 1, last, times.nextafter(times.abs() * 2 + 1)) - 1


def stretches(data: FlatSequences, names: Sequence[str], low: Tensor, high: Tensor) -> Stretches:
    """Cut each sequence, from (S,) `low` to `high`, wherever one of the covariates has a row.

    A value that is not known there is an error.
    """
    found = {name: steps_of(data, name, low, high) for name in names}
    each = torch.arange(len(data), device=data.device)
    if not found:
        return Stretches(pad(each + 1, (1, 0)), each, low, high, {}, {})
    sequence, start = each, low
    for steps in found.values():
        slack = steps.slack(low, high)
        first = steps.after(each, low + slack)
        owner, row = expand(first, steps.after(each, high - slack).maximum(first))
        sequence = torch.cat([sequence, owner])
        start = torch.cat([start, steps.times[row] - steps.shift[owner]])
    order = start.argsort(stable=True)
    order = order[sequence[order].argsort(stable=True)]
    sequence, start = sequence[order], start[order]
    fresh = pad((sequence.diff() != 0) | (start.diff() != 0), (1, 0), value=True)[: len(start)]
    sequence, start = sequence[fresh], start[fresh]
    offsets = pad(torch.bincount(sequence, minlength=len(data)).cumsum(0), (1, 0))
    end = start.roll(-1).index_copy(0, offsets[1:] - 1, high)
    values = {}
    for name, steps in found.items():
        value = steps.just_before(sequence, (start + end) / 2)
        if (unknown := value.isnan() & (end > start)).any():
            at = int(unknown.nonzero()[0])
            raise ValueError(
                f"the covariate {name} has no value {moment(data, int(sequence[at]), start[at])}: "
                'mend its table, or say how to fill it, as in fill="hold" or fill=0'
            )
        values[name] = value.nan_to_num(0.0)
    categories = {name: steps.categories for name, steps in found.items()}
    return Stretches(offsets, sequence, start, end, values, categories)


def steps_of(data: FlatSequences, name: str, low: Tensor, high: Tensor) -> Steps:
    """The data's own covariate of that name or else, from `low` to `high`, the calendar's."""
    if name in data.covariates:
        return data.covariates[name]
    if name not in CALENDAR:
        raise missing_covariate(data, name)
    if name == "trend":
        return trend_steps(data, low, high)
    return RULES[name].steps(name, data, low, high)


def missing_covariate(data: FlatSequences, name: str) -> ValueError:
    has = f"its covariates are {listed(list(data.covariates), 40)}" if data.covariates else ""
    calendar = "" if name in CALENDAR else f"; {', '.join(CALENDAR)} come from the calendar"
    return ValueError(
        f"the data has no covariate {name!r}: {has or 'add a table with with_covariates'}{calendar}"
    )
