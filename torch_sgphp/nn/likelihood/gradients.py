"""Check the tensors that a caller passes in place of a model's terms, keeping their gradients."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from torch_sgphp.nn.curves.rate import SigmoidGPRate
from torch_sgphp.nn.effects.base import Effect
from torch_sgphp.nn.feedback.curves import FeedbackEffect
from torch_sgphp.nn.likelihood.layout import Layout


def node_values(
    layout: Layout, rates: Mapping[str, tuple[SigmoidGPRate, Tensor]]
) -> dict[nn.Module, Tensor]:
    """Check rates given at a curve's `grid`, by argument name, and turn them into node values."""
    found: dict[nn.Module, Tensor] = {}
    for name, (curve, given) in rates.items():
        values = _checked(name, given, {tuple(curve.values.shape)}, curve.values.device)
        if isinstance(curve, FeedbackEffect) and not values.all():
            raise ValueError(f"{name} must be above 0, as its logarithm is interpolated; got 0")
        if not isinstance(curve, Effect):
            values = values * (curve.axis.length / curve.axis.stretch(curve.grid))
        if name == "trigger" and layout.links is not None:
            values = values * layout.links[..., None].to(values.device)
        found[curve] = values
    return found


def sequence_scale(layout: Layout, scale: Tensor, count: int, device: torch.device) -> Tensor:
    """(S, K) from the (S,) or (S, K) factors of `count` sequences' baselines."""
    scale = _checked("scale", scale, {(count,), (count, layout.types)}, device)
    return (scale if scale.dim() == 2 else scale[:, None]).expand(-1, layout.types)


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
