"""lag_scale="auto": even nodes, unless the trigger has a peak at zero that they cannot resolve.

Over a few nodes, a trigger that they resolve is nearly straight, and so is the density of the lags
between all pairs of events. Of its four quarters, the outer two then hold as many pairs as the
inner two. A peak at zero makes the density convex, and gives the outer two more.
"""

import torch
from torch import Tensor

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.selection.trials import beginning
from torch_sgphp.nn.model import SGPHP

# Shares of the support, from four of the usual cells down.
_SPANS = [2.0**-power for power in range(4, 16)]
_SAMPLE = 10_000  # events
_SURE = 5.5  # nats: 3.3 standard deviations
_WORTH = 0.001  # nats an event
_TICKED = 0.05  # the share of the gaps that have the commonest length


def may_choose_axis(model: SGPHP) -> bool:
    """What was fixed by hand for the trigger was meant for a linear axis."""
    given, trigger = model.given, model.given.trigger
    by_hand = given.preset or trigger.lengthscale or trigger.num_inducing or trigger.nodes
    return given.lag_scale == "auto" and not by_hand


def choose_lag_floor(model: SGPHP, data: EventSequences, support: float) -> float | None:
    """The floor of a logarithmic axis that resolves the peak, or None to leave the axis alone."""
    if not may_choose_axis(model):
        return None
    sample = beginning(data, _SAMPLE).to("cpu")
    starts = (sample.end - sample.start + support).cumsum(0) - sample.end
    times = sample.times + starts[sample.sequence_index]  # No pair spans two sequences.
    spans = (share * support for share in reversed(_SPANS))
    peaked = (span for span in spans if _is_convex(times, span) and not _has_ticks(times, span))
    return next((span / 2 for span in peaked), None)


def _is_convex(times: Tensor, span: float) -> bool:
    """A score test on the lags in (0, span], which counts the pairs of one event as one draw."""
    near = times[:-1][times.diff() <= span]  # No other event has such a lag after it.
    zero, one, three, four = (
        torch.searchsorted(times, near + share * span, right=True) for share in (0, 0.25, 0.75, 1)
    )
    excess = ((one - zero) - (three - one) + (four - three)).double()
    gain = excess.sum().clamp(min=0) ** 2 / (2 * excess.square().sum().clamp(min=1))
    return bool(gain > max(_SURE, _WORTH * len(times)))


def _has_ticks(times: Tensor, span: float) -> bool:
    """Whether the short gaps repeat, as on a coarse clock. A finer axis would fit its ticks."""
    gaps = times.diff()
    gaps = gaps[gaps <= span]
    common = (gaps * (1e6 / span)).round().unique(return_counts=True)[1].max()
    return bool(common > max(3, _TICKED * len(gaps)))
