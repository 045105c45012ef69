"""The objective, and the states at which it is evaluated.

    ELBO = sum_i log (intensity at the event rates)_i - (its integral at the integrands)
           - sum over curves of KL + log hyperprior

`Moments.event_rate` and `Moments.integrand` are what the variational factors make of a curve in
those two places. With every variance at zero both are the curve, and this is EM's log posterior.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_sgphp.inference.passes.plan import curves_with_varying_exposure
from torch_sgphp.inference.passes.reader import Passes
from torch_sgphp.inference.passes.sums import Query, Sums
from torch_sgphp.inference.variational import spells
from torch_sgphp.inference.variational.hyperprior import log_hyperprior, log_trend_prior
from torch_sgphp.inference.variational.state import CurveState, State
from torch_sgphp.nn.curves.rate import SigmoidGPRate
from torch_sgphp.nn.gp.factors import Factors, penalty
from torch_sgphp.nn.gp.linalg import scaled
from torch_sgphp.nn.latent.levels import FIRST_CONCENTRATION
from torch_sgphp.nn.likelihood.layout import Layout
from torch_sgphp.nn.model import SGPHP

LEVELS_PRIOR_WIDTH = 2.5  # of the normal prior on log k


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """The ELBO of a model or, with `point`, its log posterior.

    Attributes:
        layout: of the submodels that are fitted.
        printed: share out the events by Eq. 25, whose fixed point is not the ELBO's maximum.
    """

    model: SGPHP
    layout: Layout
    point: bool = False
    printed: bool = False

    @functools.cached_property
    def curves(self) -> list[SigmoidGPRate]:
        return self.model.curves

    @functools.cached_property
    def varying(self) -> list[int]:
        return curves_with_varying_exposure(self.model)

    def moved(self, state: State, factors: Sequence[Factors]) -> State:
        """`state` with new factors and their moments. Its objective is not yet updated."""
        states = tuple(
            q._replace(factors=new, moments=curve.gp.moments(new, point=self.point))
            for curve, q, new in zip(self.curves, state.curves, factors, strict=True)
        )
        return state._replace(curves=states)

    def scale(self, state: State) -> Tensor:
        """(B, nodes) the rate, in the data's time unit, that a node value of 1 stands for."""
        pairs = zip(self.curves, state.curves, strict=True)
        return self.layout.join(
            *(torch.ones_like(t.exposure) * t.trend_factor(c) for c, t in pairs)
        )

    def query(self, state: State) -> Query:
        pairs = list(zip(self.curves, state.curves, strict=True))
        rates = self.layout.join(*(self._event_rate(c, t) * t.trend_factor(c) for c, t in pairs))
        integrands = rates[:, :0]
        if self.varying:
            integrands = self.layout.join(
                *(t.moments.integrand * t.trend_factor(c) for c, t in pairs)
            )
        wandering = state.spells.parameters if state.spells else None
        return Query(rates, integrands, state.levels.log_concentration.exp(), wandering=wandering)

    def _event_rate(self, curve: SigmoidGPRate, q: CurveState) -> Tensor:
        if self.printed:
            return curve.gp.printed_event_rate(q.factors, q.moments)
        return q.moments.event_rate

    def evaluate(self, state: State, sums: Sums) -> State:
        """`state` with its objective, gradients and exposures, after a pass at `query(state)`."""
        objective, levels, states = sums.log_intensity, state.levels, list(state.curves)
        if state.spells:
            objective = objective + spells.log_prior(state.spells)
            state = state._replace(spells=spells.absorb(state.spells, sums, self.scale(state)))
        elif self.model.levels is not None:
            away = (levels.log_concentration - math.log(FIRST_CONCENTRATION)) / LEVELS_PRIOR_WIDTH
            objective = objective - away**2 / 2
            levels = levels._replace(
                slope=sums.levels_slope - away / LEVELS_PRIOR_WIDTH,
                information=sums.levels_information + LEVELS_PRIOR_WIDTH**-2,
            )
        for index in self.varying:
            exposure = self.layout.blocks(sums.exposure)[index]
            states[index] = states[index]._replace(
                exposure=exposure * states[index].trend_factor(self.curves[index])
            )
        gradients = self.layout.blocks(sums.gradient)
        for index, (curve, q) in enumerate(zip(self.curves, states, strict=True)):
            gradient = gradients[index] * (q.trend_factor(curve) / curve.axis.length)
            if self.printed:  # so that `CurveState.counts` are those of Eq. 25
                gradient = gradient * self._event_rate(curve, q) / q.moments.event_rate
            states[index] = q._replace(gradient=gradient)
            basis = q.factors.basis
            objective = objective + (
                log_hyperprior(curve, basis.log_amplitude, basis.log_lengthscale)
                + log_trend_prior(curve, q.trend)
                - penalty(q.factors, q.prior, point=self.point)
            ).sum(1)
        for first, *_ in self.layout.products:  # Any curve of a product would give its integral.
            q = states[first]
            objective = objective - (q.exposure * q.moments.integrand).sum((1, 2))
        return state._replace(curves=tuple(states), levels=levels, objective=objective)

    @torch.inference_mode()
    def measure(self, state: State, passes: Passes) -> tuple[State, Tensor]:
        """`state` evaluated by a pass, and the (B, nodes, nodes) curvature there."""
        sums, scale = passes(self.query(state)._replace(sample=1)), self.scale(state)
        state = self.evaluate(state, sums)
        return state, scaled(sums.curvature, scale)
