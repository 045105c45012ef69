"""What one more event does to the intensity, through the trigger and the feedback together."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sgphp.analysis.process import Process
from torch_sgphp.data.calendar import points_in
from torch_sgphp.data.ranges import GOLDEN
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.curves.posterior import central
from torch_sgphp.nn.likelihood.components import FeedbackComponents
from torch_sgphp.nn.likelihood.conditional import ConditionalIntensity
from torch_sgphp.nn.likelihood.lags import triggered
from torch_sgphp.nn.model import SGPHP

_INSTANTS, _DRAWS = 256, 100


class Response(NamedTuple):
    """(*batch_shape, n) each, or (*batch_shape, target, source, n). Below 1 is inhibition."""

    factor: Tensor
    low: Tensor
    high: Tensor


def response(model: SGPHP, data: EventSequences, lags: Any, *, level: float = 0.9) -> Response:
    """mean intensity(t | the history and one more event at t - lag) / mean intensity(t | history).

    The means are over times spread evenly through `data`. All other events stay as they were, so
    this is the direct effect. The added event has an average mark, and moves no latent level.
    Each model of a batch averages over its own sequences.

    Args:
        model: one with feedback, whose curves overlap too much to be read one by one as links.
        lags: (n,) above zero.
        level: of the credible interval.
    """
    process = Process.of(model)
    if model.feedback is None:
        raise ValueError("response needs a model with feedback: without it, see the trigger")
    data, feedback = process.accept(data), model.feedback
    lags = torch.as_tensor(
        points_in("lags", lags, model.unit), dtype=torch.float64, device=data.device
    ).reshape(-1)
    if not len(lags) or not ((lags > 0) & lags.isfinite()).all():
        raise ValueError(f"lags must be finite and above zero, got {lags.tolist()}")
    conditional = ConditionalIntensity(process, data)
    pairs = zip(process.curves[:2], model.draw_curves(_DRAWS), strict=False)
    mu, phi = (torch.cat([fit[None], drawn.view(-1, *fit.shape)]) for fit, drawn in pairs)
    fit, drawn = feedback.table(), feedback.table(model.noise(_DRAWS, 0))
    tables = torch.cat([fit[None], drawn.view(-1, *fit.shape)])
    member = process.layout.model_of(data)
    each = [
        _factors(conditional, _sample_times(data, member == m), *curves, lags)
        for m, curves in enumerate(zip(mu.unbind(1), phi.unbind(1), tables.unbind(1), strict=True))
    ]
    found = torch.stack(each, 1).view(1 + _DRAWS, *model.trigger.batch_shape, len(lags))
    return Response(found[0], *central(found[1:], level))


def _factors(
    conditional: ConditionalIntensity,
    instants: tuple[Tensor, Tensor],
    mu: Tensor,
    phi: Tensor,
    tables: Tensor,
    lags: Tensor,
) -> Tensor:
    """(D, target, source, n) for D draws of one model's curves, treated as D K target types."""
    components, layout = conditional.components, conditional.values.layout
    assert isinstance(components, FeedbackComponents)
    feedback, table = components.feedback, tables.transpose(0, 1).flatten(1)[None]
    past, clock, covariates, weights = components.reader.read(*instants)
    factor, member = covariates * conditional.level(*instants), 0 * past.last
    background = (factor.T * layout.baseline.interpolate(mu, clock)).flatten(0, 1).T
    offspring = torch.cat([triggered(weights, each.flatten(1)) for each in phi], 1)
    usual = feedback.multiply(table, member, past, clock, background, offspring).sum((0, 1))
    added = layout.trigger.interpolate(phi.flatten(0, 1), lags)
    found = torch.empty_like(added)
    for source in range(layout.types):
        for index, lag in enumerate(lags.tolist()):
            changed = feedback.memory.with_event(past, member + source, lag=lag)
            more = offspring + added[:, source, index]
            rates = feedback.multiply(table, member, changed, clock, background, more)
            found[:, source, index] = rates.sum((0, 1)) / usual
    return found.unflatten(0, (len(mu), -1))


def _sample_times(data: EventSequences, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """Spread quasi-random times over the (S,) `chosen` sequences: their sequence and time."""
    ends = ((data.end - data.scored_start) * chosen).cumsum(0)
    if not len(ends) or not ends[-1] > 0:
        raise ValueError("data must hold some scored time for each model to average over, got none")
    steps = torch.arange(1, _INSTANTS + 1, dtype=ends.dtype, device=ends.device)
    position = steps * GOLDEN % 1 * ends[-1]
    sequence = torch.searchsorted(ends, position)
    return sequence, data.end[sequence] - (ends[sequence] - position)
