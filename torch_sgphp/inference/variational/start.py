"""The priors of the bounds, and the state from which a fit starts."""

import math

import torch
from torch import Tensor

from torch_sgphp.data.units import SECONDS
from torch_sgphp.inference.passes.reader import Passes
from torch_sgphp.inference.variational import spells
from torch_sgphp.inference.variational.objective import Objective
from torch_sgphp.inference.variational.state import CurveState, LevelState, State, Trend
from torch_sgphp.inference.variational.warm_start import carry_over, same_effect
from torch_sgphp.nn.curves.rate import SigmoidGPRate
from torch_sgphp.nn.effects.calendar_axes import WeekendAxis
from torch_sgphp.nn.gp.axes import ConstantAxis
from torch_sgphp.nn.gp.factors import GammaPrior
from torch_sgphp.nn.latent.levels import FIRST_CONCENTRATION
from torch_sgphp.nn.model import SGPHP

_HEADROOM = (4.0, 10.0)  # initial bound / initial rate, as saturation is slow to undo
_FIRST_RATIO = 0.4
# A trigger that starts so high can take over a sharp rush before a week's hours are learned.
_FIRST_RATIO_WITH_WEEKS = 0.003
_PRIOR_BOUND = 20.0  # the prior mean of a bound, in multiples of its natural scale
_EFFECT_SHAPE = 10.0  # the shape of the prior that holds an effect's bound near 2
_TREND_ERRORS = 2.0  # the scale of a trend's prior, in standard errors were all causes known


def bound_priors(
    model: SGPHP, events: Tensor, exposures: list[Tensor], *, proper: bool = False
) -> list[GammaPrior]:
    """The (B, C) priors of the baseline's and the triggers' bounds, given `Plan.exposures`.

    The preset's are the paper's improper ones, unless `proper`.
    """
    events = events.double()[:, None].clamp(min=1)
    time, parents = (exposure.sum(-1) for exposure in exposures)
    # A source that has hardly occurred is presumed to trigger little.
    scales = (events / time, 1 / (1 + 2 * _PRIOR_BOUND * model.layout.types / (1 + parents)))
    strength = 0.0 if model.settings.preset == "paper" and not proper else 1.0
    return [GammaPrior(strength + 0 * x, strength / (_PRIOR_BOUND * x)) for x in scales]


def first_state(
    objective: Objective, passes: Passes, earlier: SGPHP | None, buffer_rows: list[Tensor]
) -> State:
    """Flat rates that together account for the events seen, and effects of 1.

    Args:
        earlier: a fitted model, whose curves stand in for those.
        buffer_rows: where its curves are, as from `Layout.buffer_rows`.
    """
    model, events = objective.model, passes.events.double()[:, None].clamp(min=1)
    exposures = passes.exposures()
    time, parents = (exposure.sum(-1) for exposure in exposures)
    ratio = _FIRST_RATIO_WITH_WEEKS if _follows_weeks(model) else _FIRST_RATIO
    heights = (
        (1 - ratio) * events / time,
        ratio * events / parents.sum(-1, keepdim=True).maximum(events / 2),
    )

    def constant(
        curve: SigmoidGPRate, exposure: Tensor, prior: GammaPrior, level: Tensor, room: float
    ) -> CurveState:
        weight = (prior.rate + exposure.sum(-1)).clamp(min=1e-9)
        room = 2.0 if isinstance(curve.axis, ConstantAxis) else room
        bound = (room * level).maximum(1 / weight)
        factors = curve.first_factors(bound, weight, -math.log(room - 1))
        zero = torch.zeros_like(weight)
        trend = Trend(zero, zero + _TREND_ERRORS / events.sqrt())
        moments = curve.gp.moments(factors, point=objective.point)
        return CurveState(factors, moments, prior, exposure, 0 * exposure, trend, zero + 1, zero)

    priors = bound_priors(model, passes.events, exposures)
    states = list(map(constant, objective.curves, exposures, priors, heights, _HEADROOM))
    if earlier is not None:
        for index, curve in enumerate(objective.curves[:2]):
            fitted = earlier.curves[index]
            factors = carry_over(fitted, curve, states[index], heights[index], buffer_rows[index])
            moments = curve.gp.moments(factors, point=objective.point)
            states[index] = states[index]._replace(factors=factors, moments=moments)
    one = torch.ones_like(events)
    for effect in passes.layout.effects:
        exposure = events[..., None] / 2 * effect.usage.double()
        state = constant(
            effect, exposure, GammaPrior(_EFFECT_SHAPE * one, _EFFECT_SHAPE / 2 * one), one, 2.0
        )
        if earlier is not None and (carried := same_effect(earlier, effect, buffer_rows[0])):
            moments = effect.gp.moments(carried, point=objective.point)
            state = state._replace(factors=carried, moments=moments)
        states.append(state)
    zero = torch.zeros_like(events[:, 0])
    levels = LevelState(zero + math.log(FIRST_CONCENTRATION), zero, zero)
    wandering = spells.first(model, passes.layout, earlier, buffer_rows[0].view(-1))
    return State(tuple(states), levels, zero - math.inf, wandering)


def _follows_weeks(model: SGPHP) -> bool:
    """Whether the background can have other hours on some days of the week."""
    clock = model.period or model.window or 0.0
    days = clock * SECONDS[model.unit] / SECONDS["day"] if model.unit else 0.0
    return round(days) == 7 or any(isinstance(axis, WeekendAxis) for axis in model.layout.axes)
