"""The log-likelihood as a function of tensors that the caller owns, for autograd."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.curves.rate import SigmoidGPRate
from torch_sgphp.nn.effects.base import Effect
from torch_sgphp.nn.likelihood.layout import TRIGGER
from torch_sgphp.nn.likelihood.score import Scorer

if TYPE_CHECKING:
    from torch_sgphp.nn.model import SGPHP


def log_likelihood(
    model: SGPHP,
    data: EventSequences,
    baseline: Tensor | None,
    trigger: Tensor | None,
    effects: Mapping[str, Tensor],
    scale: Tensor | None,
) -> Tensor:
    """(S,) for the intensity scale_s * mu(t) + the sum of phi(t - t_j), with any effects."""
    if model.spells or model.settings.feedback:
        raise ValueError("gradients are not offered with spells or feedback: fit without them")
    given = {model.baseline: ("baseline", baseline), model.trigger: ("trigger", trigger)}
    given |= {model.effects[name]: (f"effects[{name!r}]", own) for name, own in effects.items()}
    if baseline is None or trigger is None:
        (model.baseline if baseline is None else model.trigger).warn_if_unfitted()
    values = [_node_values(curve, *given.get(curve, ("", None))) for curve in model.curves]
    layout = model.layout
    if layout.links is not None:
        values[TRIGGER] = values[TRIGGER] * layout.links[..., None].to(model.device)
    if scale is not None:
        shapes = {(len(data),), (len(data), layout.types)}
        scale = _checked("scale", scale, shapes, model.device).view(len(data), -1)
    scorer = Scorer(layout, data.to(model.device), levels=bool(model.levels))
    found = scorer.score(layout.join(*values), model.for_scoring()[1], scale)
    return found.log_likelihood.to(model.baseline.values.dtype)


def _node_values(curve: SigmoidGPRate, name: str, rates: Tensor | None) -> Tensor:
    if rates is None:
        return curve.values.double()
    rates = _checked(name, rates, {tuple(curve.values.shape)}, curve.values.device)
    if isinstance(curve, Effect):
        return rates
    return rates * (curve.axis.length / curve.axis.stretch(curve.grid))


def _checked(
    name: str, given: Tensor, shapes: set[tuple[int, ...]], device: torch.device
) -> Tensor:
    values = torch.as_tensor(given, dtype=torch.float64, device=device)
    if values.shape not in shapes:
        wanted = " or ".join(map(str, sorted(shapes)))
        raise ValueError(f"{name} must have the shape {wanted}, got {tuple(values.shape)}")
    if (bad := ~values.isfinite() | (values < 0)).any():
        raise ValueError(
            f"{name} must be finite and not negative, got {values[bad][0]:g}: "
            "learn its logarithm, or pass it through softplus"
        )
    return values
