"""The exact log-likelihood (Eq. 2) of given node values."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.branching import Branching
from torch_sgphp.nn.layout import Layout
from torch_sgphp.nn.levels import integrate_levels


class Score(NamedTuple):
    log_likelihood: Tensor  # (S,)
    background_probability: Tensor  # (N,)


def intensity_parts(layout: Layout, data: EventSequences, rates: Tensor) -> tuple[Tensor, Tensor]:
    """(N,) each: mu(t_i), and the sum of phi(t_i - t_j), for each event's own type."""
    parts = rates.new_zeros(2, data.num_events)
    for piece in layout.pieces(data):
        events = layout.events(data, piece, rates.device)
        design, event = layout.design(events, layout.own_rows(events, piece), rates.dtype)
        real = ~design.padding
        index = event[real] + piece.hi - len(events.times)
        parts[:, index] = torch.stack(Branching().split(design, rates))[:, real]
    return parts[0], parts[1]


def score(
    layout: Layout,
    data: EventSequences,
    baseline: Tensor,
    trigger: Tensor,
    concentration: Tensor | None,
) -> Score:
    """Score data that lies on the device of the node values, which are float64.

    Args:
        baseline: (models, K, G).
        trigger: (models, target, source, G).
        concentration: (K,) the levels' k, or None without levels.
    """
    if not len(data):
        return Score(baseline.new_zeros(0), baseline.new_zeros(0))
    background, triggered = intensity_parts(layout, data, layout.join(baseline, trigger))
    sequence, types = data.sequence_index, layout.types_of(data)
    each = torch.arange(len(data), device=data.device)
    expected = (layout.baseline_exposure(data, each, len(data))[:, None] * baseline).sum(-1)
    unit = sequence * layout.types + types
    left = layout.trigger.exposure(data.end[sequence] - data.times, unit, expected.numel())
    offspring = (left.view(*expected.shape, -1) * trigger.sum(1)).sum((1, 2))
    if concentration is None:
        intensity = background + triggered
        total = (-expected.sum(1)).index_add(0, sequence, intensity.log())
        return Score(total - offspring, background / intensity)
    total, probability = integrate_levels(
        background, triggered, unit, expected.view(-1), concentration.repeat(len(data))
    )
    return Score(total.view_as(expected).sum(1) - offspring, probability)
