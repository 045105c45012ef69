"""Start a fit from the curves of another model, whatever its axes and options."""

import copy
import dataclasses

import torch
from torch import Tensor

from torch_sgphp.inference.variational.state import CurveState
from torch_sgphp.nn.curves.rate import SigmoidGPRate
from torch_sgphp.nn.effects.base import Effect
from torch_sgphp.nn.gp.factors import Factors
from torch_sgphp.nn.gp.linalg import matvec, root_solve
from torch_sgphp.nn.model import SGPHP

_FLOOR = 0.05  # of a fresh start's level: a curve that starts at zero would never leave it
_HEADROOM = 2.0


def starting_model(model: SGPHP, warm_start: SGPHP | bool) -> SGPHP | None:
    """The model that `fit` was told to start from, as a copy on the model's device."""
    if not isinstance(warm_start, SGPHP | bool):
        raise TypeError(f"warm_start must be a fitted SGPHP, True or False, got {warm_start!r}")
    if warm_start is False:
        return None
    earlier = model if warm_start is True else warm_start
    if not earlier.trigger.has_posterior:
        if warm_start is True:
            return None
        raise ValueError("warm_start must be a model that is fitted, got one that is not")
    if (earlier.num_types or 1) != (model.num_types or 1):
        raise ValueError(
            f"warm_start must have the model's {model.num_types or 1} types, "
            f"got {earlier.num_types or 1}"
        )
    alike = earlier.batch_shape == model.batch_shape and not model.settings.pooling
    earlier = copy.deepcopy(earlier) if alike or not earlier.batch_shape else earlier.average()
    return earlier.to(model.device)


def carry_over(
    fitted: SigmoidGPRate,
    curve: SigmoidGPRate,
    fresh: CurveState,
    level: Tensor,
    buffer_rows: Tensor,
) -> Factors:
    """Find factors for `curve` that approximate `fitted`, which may have another axis.

    Args:
        fresh, level: how `curve` would start otherwise, and (B, C) at what height.
        buffer_rows: (B, C) those of the curves wanted, in the flattened batch of `curve`.
    """
    old, new, factors = fitted.axis, curve.axis, fresh.factors
    same = type(old) is type(new) and vars(old) == vars(new) and fitted.mean.shape[-1]
    same = same and bool(fitted.values.any(-1).all())  # A link that was left out has no factors.
    if same and fitted.batch_shape == curve.batch_shape and _alike(fitted, curve):
        return fitted.factors(places=buffer_rows)
    values = fitted.values.reshape(-1, old.nodes)[buffer_rows % fitted.batch_shape.numel()].double()
    x = new.from_unit(torch.linspace(0, 1, new.nodes, dtype=values.dtype, device=values.device))
    if curve.closed and (type(old) is not type(new) or old.length != new.length):  # another clock
        rate = (old.total(values) / old.length)[..., None].expand(-1, -1, new.nodes)
    else:
        rate = old.interpolate(values, x)
    wanted = rate * new.length / new.stretch(x) + _FLOOR * level[..., None]
    bound = _HEADROOM * wanted.amax(-1)
    precision = (wanted * fresh.exposure + 100 / new.nodes) / 4
    root = curve.gp.root(factors.basis, precision)
    shift = precision * (wanted / bound[..., None]).logit()
    mean = root_solve(root, matvec(factors.basis.features.mT, shift))
    return factors._replace(mean=mean, root=root, shape=(bound * factors.rate).clamp(min=1))


def same_effect(earlier: SGPHP, effect: Effect, buffer_rows: Tensor) -> Factors | None:
    """The factors of the same effect in `earlier`, if it has the same axis and no trend."""
    if effect.name not in earlier.effects or effect.trend_basis() is not None:
        return None
    fitted = earlier.effects[effect.name]
    same = type(fitted.axis) is type(effect.axis) and vars(fitted.axis) == vars(effect.axis)
    usable = same and fitted.batch_shape == effect.batch_shape and fitted.mean.shape[-1]
    return fitted.factors(places=buffer_rows) if usable and earlier.feedback is None else None


def _alike(*rates: SigmoidGPRate) -> bool:
    """Whether their priors fix the same things, under the same kind of covariance."""
    one, other = (
        dataclasses.asdict(rate.prior) | {"covariance": type(rate.prior.covariance)}
        for rate in rates
    )
    return one == other
