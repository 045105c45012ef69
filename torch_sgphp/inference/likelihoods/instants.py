"""Where a fit with feedback reads the intensity: at each event, and a few times in each gap.

The nodes of a gap are evenly spaced in sqrt(time), from a start that differs from gap to gap. So
their sum is unbiased for every curve, and none can gain by dipping where the nodes lie. Every
other node is mirrored in its cell, so that the errors of a trend cancel in pairs.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_sgphp.data.ranges import GOLDEN, expand
from torch_sgphp.nn.feedback.instants import Reader, gaps_of

_NODES = 2  # in a gap, and one more for each mean gap of its length
# Few gaps average out little noise, so they get more nodes: those of little data, or a rare type.
_FEWEST_NODES, _MOST_MORE = 40_000, 10


class Quadrature(NamedTuple):
    """n instants: the scored events, and then the nodes."""

    sequence: Tensor
    times: Tensor
    weight: Tensor  # in the integral; 0 for an event
    types: Tensor  # K for a node


def instants_of(reader: Reader) -> Quadrature:
    data, types, last = reader.data, reader.layout.types, reader.openings.last
    gaps = gaps_of(data, data.times, data.sequence_index, data.scored_start)
    width, scored = gaps.right - gaps.left, data.scored
    alike = torch.zeros_like(last[:1]).repeat(types + 1).index_add(0, last + 1, (width > 0).long())
    more = (_FEWEST_NODES / (_NODES + 1) / types / alike[last + 1]).clamp(1, _MOST_MORE)
    count = (more * (_NODES + width * data.num_scored / width.sum())).long() * (width > 0)
    gap, rank = expand(0 * count, count)
    shift = (0.5 + gap.double() * GOLDEN) % 1
    v = (rank + shift.where(rank % 2 == 0, 1 - shift)) / count[gap]
    return Quadrature(
        torch.cat([data.sequence_index[scored], gaps.sequence[gap]]),
        torch.cat([data.times[scored], gaps.left[gap] + width[gap] * v**2]),
        torch.cat([0 * data.times[scored], 2 * v * width[gap] / count[gap]]),
        torch.cat([reader.types[scored], torch.full_like(gap, types)]),
    )
