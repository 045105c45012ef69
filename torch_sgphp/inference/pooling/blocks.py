"""All that the deviations need of the data, read in one pass under the shared curves."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_sgphp.inference.passes.plan import Plan
from torch_sgphp.inference.pooling.deviations import Block
from torch_sgphp.nn.likelihood.intensity import Intensity
from torch_sgphp.nn.likelihood.layout import BASELINE, TRIGGER, Layout
from torch_sgphp.nn.likelihood.spans import Integrals

_BLOCK_EVENTS = 1 << 15
_PARTS = 6  # of the trigger of one target type, over all its sources


def trigger_parts(layout: Layout, device: torch.device) -> Tensor:
    """(K * G, J) broad hat functions of the lag for each source, which add up to 1."""
    count = max(2, _PARTS // layout.types)
    place = torch.linspace(0, count - 1, layout.trigger.nodes, dtype=torch.float64, device=device)
    hats = (1 - (place[:, None] - torch.arange(count, device=device)).abs()).clamp(min=0)
    return torch.block_diag(*[hats] * layout.types)


def read(plan: Plan, batch: Layout, rates: Tensor, parts: Tensor) -> Iterator[list[Block]]:
    """The blocks of each target type in turn.

    Args:
        plan: of the pooled fit.
        batch: the layout with a model for each sequence.
        rates: (K, nodes) the shared curves, as from `Layout.join`.
        parts: as from `trigger_parts`.
    """
    data, device = plan.data, plan.device
    events = _events(plan, rates, parts)
    values, integrals = batch.split(rates.repeat(batch.models, 1)), []
    for product in (BASELINE, TRIGGER):
        spans = plan.readings.spans[product].part(slice(None), device)
        exposure = Integrals(batch, product, spans, values).exposures()[product]
        integrals.append((exposure * values[product].flatten(1)).unflatten(0, (len(data), -1)))
    expected, offspring = integrals[BASELINE], integrals[TRIGGER] @ parts
    for target in range(batch.types):
        chosen = (data.scored & (batch.types_of(data) == target)).nonzero()[:, 0]
        counts = data.sequence_index[chosen].bincount(minlength=len(data)).to(device)
        # A last row of zeros pads the shorter sequences.
        own = torch.cat([events[chosen.to(device)], events.new_zeros(1, events.shape[1])])
        starts, blocks = counts.cumsum(0) - counts, []
        for sequence in _of_like_length(counts, batch.baseline.nodes):
            step = torch.arange(int(counts[sequence[0]]), device=device)
            rows = own[(starts[sequence, None] + step).where(step < counts[sequence, None], -1)]
            totals = expected[sequence, target], offspring[sequence, target]
            blocks.append(Block(sequence, rows[..., 0], rows[..., 1], rows[..., 2:], *totals))
        yield blocks


def _events(plan: Plan, rates: Tensor, parts: Tensor) -> Tensor:
    """(N, 2 + J) each scored event's clock, and the shares of its intensity."""
    layout, data = plan.layout, plan.data
    found = rates.new_zeros(data.num_events, 2 + parts.shape[1])
    found[:, 0] = data.times - layout.zero(data)[data.sequence_index]
    weights = layout.blocks(rates)[TRIGGER].flatten(1)[..., None] * parts
    for each in plan.pieces():
        rows = plan.prepare(each.piece).rows
        intensity, real = Intensity(layout, rows, rates), ~rows.design.padding
        lags = intensity.design.lags
        triggered = lags @ weights.to(lags)[rows.design.group]
        shares = torch.cat([intensity.background[..., None], triggered], -1)[real].double()
        found[rows.event[real], 1:] = shares / shares.sum(1, keepdim=True).clamp(min=1e-300)
    return found


def _of_like_length(counts: Tensor, nodes: int) -> Iterator[Tensor]:
    """Sets of sequences, the longest first, each of which pads to a bounded size."""
    order = counts.argsort(descending=True, stable=True)
    while len(order):
        longest = max(int(counts[order[0]]), nodes // 4, 1)
        alike = int((4 * counts[order].clamp(min=nodes) >= longest).sum())
        size = max(1, min(alike, _BLOCK_EVENTS // longest))
        yield order[:size]
        order = order[size:]
