"""What one more event does to the intensity, through the trigger and the feedback together."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sgphp.analysis.process import Process
from torch_sgphp.data.calendar import points_in
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.curves.rate import central
from torch_sgphp.nn.feedback.instants import triggered
from torch_sgphp.nn.model import SGPHP

_INSTANTS, _DRAWS = 256, 100


class Response(NamedTuple):
    """(n,) each, or (target, source, n) with types. Below 1 is inhibition, and above excitation."""

    factor: Tensor
    low: Tensor
    high: Tensor


def response(model: SGPHP, data: EventSequences, lags: Any, *, level: float = 0.9) -> Response:
    """mean intensity(t | the history and one more event at t - lag) / mean intensity(t | history).

    The means are over times spread evenly through `data`. All other events stay as they were, so
    this is the direct effect. The added event has an average mark.

    Args:
        model: one with feedback, whose curves overlap too much to be read one by one as links.
        lags: (n,) above zero.
        level: of the credible interval.
    """
    process = Process.of(model)
    if model.feedback is None:
        raise ValueError("response needs a model with feedback: without it, see the trigger")
    data, feedback, layout = process.accept(data), model.feedback, process.layout
    lags = torch.as_tensor(
        points_in("lags", lags, model.unit), dtype=torch.float64, device=data.device
    ).reshape(-1)
    if not len(lags) or not ((lags > 0) & lags.isfinite()).all():
        raise ValueError(f"lags must be finite and above zero, got {lags.tolist()}")
    reader = process.with_feedback(data, data.scored_start).reader
    past, clock, covariates, weights = reader.read(*_spread(data))

    # The fit and its draws stand side by side, as further target types.
    pairs = zip(process.curves[:2], model.draw_curves(_DRAWS), strict=False)
    mu, phi = (torch.cat([fit, drawn.view(-1, *fit.shape[1:])]) for fit, drawn in pairs)
    table = torch.cat([feedback.table(), feedback.table(model.noise(_DRAWS, 0))])
    table, member = table.transpose(0, 1).flatten(1)[None], 0 * past.last
    background = (covariates.T * layout.baseline.interpolate(mu, clock)).flatten(0, 1).T
    offspring = torch.cat([triggered(weights, each.flatten(1)) for each in phi], 1)
    scale = feedback.log_clock(table, member, clock).exp()
    usual = (background + scale * offspring) * feedback.log_factor(table, member, past).exp()

    added = layout.trigger.interpolate(phi.flatten(0, 1), lags)
    found = torch.empty_like(added)
    for source in range(layout.types):
        for index, lag in enumerate(lags.tolist()):
            changed = feedback.memory.with_event(past, member + source, lag=lag)
            linear = background + scale * (offspring + added[:, source, index])
            total = (linear * feedback.log_factor(table, member, changed).exp()).sum(0)
            found[:, source, index] = total / usual.sum(0)
    found = found.view(1 + _DRAWS, *model.trigger.batch_shape, len(lags))
    return Response(found[0], *central(found[1:], level))


def _spread(data: EventSequences) -> tuple[Tensor, Tensor]:
    """The sequence and the time of instants that keep step with no rhythm."""
    ends = (data.end - data.scored_start).cumsum(0)
    if not len(ends) or not ends[-1] > 0:
        raise ValueError("data must hold some time to average over, got none")
    steps = torch.arange(1, _INSTANTS + 1, dtype=ends.dtype, device=ends.device)
    place = steps * (math.sqrt(5) - 1) / 2 % 1 * ends[-1]
    sequence = torch.searchsorted(ends, place)
    return sequence, data.end[sequence] - (ends[sequence] - place)
