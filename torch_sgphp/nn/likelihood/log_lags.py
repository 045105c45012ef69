"""The exact triggered rate on a logarithmic lag axis, where running sums only come close.

Between two nodes the trigger is (a + b log x) / x, with x = 1 + lag / floor. That is summed over
every pair, in place, for many times with about as many parents each.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.gp.axes import LogAxis
from torch_sgphp.nn.likelihood.design import chunks, windows_at
from torch_sgphp.nn.likelihood.pairs import recent
from torch_sgphp.nn.likelihood.values import TermValues


def triggered_at_events(values: TermValues, data: EventSequences) -> Tensor:
    """(N,) the rate at each scored event, for its own type, or zero. It has no gradient."""
    layout, axis, child = values.layout, values.layout.trigger, data.scored.nonzero()[:, 0]
    assert isinstance(axis, LogAxis)
    first, last = recent(data, data.sequence_index[child], data.times[child], axis.length)
    num_parents, order = (last - first).sort(stable=True)
    child, last, types = child[order], last[order], layout.types_of(data)
    submodel = layout.submodel_of(layout.model_of_events(data), types)[child]
    step = axis.span / (axis.nodes - 1)
    lines, weights = _lines(values.trigger, step) / (axis.span * axis.floor), values.weights(data)
    most, total = int(num_parents[-1]) if len(num_parents) else 0, torch.zeros_like(data.times)
    times, sources = (pad(x, (most, 0)) for x in (data.times, types * (axis.nodes + 1)))
    if weights is not None:
        weights = pad(weights.T, (most, 0)).flatten()
    for rows, most_parents in chunks(num_parents):
        start, back = (
            last[rows] + most - most_parents,
            torch.arange(most_parents, 0, -1, device=data.device),
        )
        x = windows_at(times, start, most_parents).sub_(data.times[child[rows], None])
        x.mul_(-1 / axis.floor).add_(1)
        x.masked_fill_(back > num_parents[rows, None], math.exp(axis.span + 1.5 * step))
        log = x.log()
        cell = (log / step).long()
        if layout.types > 1:
            cell += windows_at(sources, start, most_parents)
        a, b = (each[submodel[rows]].gather(1, cell) for each in lines)
        rate = a.addcmul_(b, log).div_(x)
        if weights is not None:
            rate *= windows_at(weights, start + types[child[rows]] * len(times), most_parents)
        total[child[rows]] = rate.sum(1).clamp_(min=0)
    return total


def _lines(trigger: Tensor, step: float) -> Tensor:
    """(2, submodels, source * (G + 1)) a and b from each node on, and zeros past the last."""
    slope = pad(trigger.diff() / step, (0, 1))
    nodes = torch.arange(trigger.shape[-1], dtype=trigger.dtype, device=trigger.device) * step
    return pad(torch.stack([trigger - slope * nodes, slope]), (0, 1)).flatten(1, 2).flatten(2)
