"""The objective, and the states at which it is evaluated.

ELBO = sum_i log (W @ event rates)_i - sum over rates of (exposure . cost + KL) + log hyperprior

With every variance at zero the same expression is EM's log posterior.
"""

import dataclasses
import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torch_sgphp.inference.hyperprior import log_hyperprior
from torch_sgphp.inference.newton.curvature import in_node_units
from torch_sgphp.inference.passes.plan import Plan, Prepared
from torch_sgphp.inference.passes.sums import Query, Statistics, accumulate
from torch_sgphp.inference.state import Spread, State, Term, per_term
from torch_sgphp.nn.axes import ConstantAxis
from torch_sgphp.nn.factors import Factors, GammaPrior, penalty
from torch_sgphp.nn.levels import FIRST_CONCENTRATION
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.nn.rate import SigmoidGPRate

_HEADROOM = (4.0, 10.0)  # each first bound over its first rate: saturation is slow to undo
_FIRST_RATIO = 0.4
_PRIOR_BOUND = 20.0  # the prior mean of a bound, in multiples of its natural scale
_SPREAD_WIDTH = 2.5  # of the normal prior on log k


@dataclasses.dataclass(frozen=True)
class Objective:
    """The ELBO of a model or, with `point`, its log posterior.

    Attributes:
        printed: share out the events by Eq. 25, whose fixed point is not the ELBO's maximum.
    """

    model: SGPHP
    point: bool = False
    printed: bool = False

    @property
    def rates(self) -> tuple[SigmoidGPRate, SigmoidGPRate]:
        return self.model.baseline, self.model.trigger

    def first_state(self, plan: Plan) -> State:
        """Level rates that together account for the events seen."""
        paper = self.model.settings.preset == "paper"
        events = plan.events.double()[:, None].clamp(min=1)
        terms = []
        for rate, exposure, room in zip(self.rates, plan.exposures(), _HEADROOM, strict=True):
            observed = exposure.sum(-1)
            if rate is self.model.baseline:
                scale = events / observed
                level = (1 - _FIRST_RATIO) * scale
            else:
                # A source that has hardly occurred is presumed to trigger little.
                scale = 1 / (1 + 2 * _PRIOR_BOUND * plan.layout.types / (1 + observed))
                level = _FIRST_RATIO * events / observed.sum(-1, keepdim=True).maximum(events / 2)
            strength = torch.full_like(observed, 0.0 if paper else 1.0)
            prior = GammaPrior(strength, strength / (_PRIOR_BOUND * scale))
            weight = (prior.rate + observed).clamp(min=1e-9)
            room = 2.0 if isinstance(rate.axis, ConstantAxis) else room
            factors = rate.first_factors(
                (room * level).maximum(1 / weight), weight, -math.log(room - 1)
            )
            moments = rate.gp.moments(factors, point=self.point)
            gradient, drag = torch.zeros_like(exposure), torch.ones_like(observed)
            terms.append(Term(factors, moments, prior, exposure, gradient, drag, 0 * drag))
        zero = torch.zeros_like(events[:, 0])
        spread = Spread(zero + math.log(FIRST_CONCENTRATION), zero, zero)
        return State(tuple(terms), spread, zero - math.inf)

    def moved(self, state: State, factors: Sequence[Factors]) -> State:
        """`state` with other factors, not yet evaluated."""
        terms = tuple(
            term._replace(factors=new, moments=rate.gp.moments(new, point=self.point))
            for rate, term, new in zip(self.rates, state.terms, factors, strict=True)
        )
        return state._replace(terms=terms)

    def query(self, state: State) -> Query:
        values = [self._event_rate(*pair) for pair in zip(self.rates, state.terms, strict=True)]
        return Query(
            self.model.layout.join(*values),
            state.terms[0].moments.cost[:, 0],
            state.spread.log_concentration.exp(),
        )

    def _event_rate(self, rate: SigmoidGPRate, term: Term) -> Tensor:
        if self.printed:
            return rate.gp.printed_event_rate(term.factors, term.moments)
        return term.moments.event_rate

    def evaluate(self, state: State, statistics: Statistics) -> State:
        """`state` with its objective and its gradients, after a whole pass at `query(state)`."""
        objective, spread, terms = statistics.log_intensity, state.spread, list(state.terms)
        if self.model.levels is not None:
            terms[0] = terms[0]._replace(exposure=statistics.exposure[:, None])
            away = (spread.log_concentration - math.log(FIRST_CONCENTRATION)) / _SPREAD_WIDTH
            objective = objective - away**2 / 2
            spread = spread._replace(
                slope=statistics.spread_slope - away / _SPREAD_WIDTH,
                information=statistics.spread_information + _SPREAD_WIDTH**-2,
            )
        gradients = per_term(statistics.gradient, terms)
        for index, (rate, term) in enumerate(zip(self.rates, terms, strict=True)):
            gradient = gradients[index] / rate.axis.length
            if self.printed:  # so that `Term.counts` are those of Eq. 25
                gradient = gradient * self._event_rate(rate, term) / term.moments.event_rate
            terms[index] = term._replace(gradient=gradient)
            basis = term.factors.basis
            objective = objective + (
                log_hyperprior(rate, basis.log_amplitude, basis.log_lengthscale)
                - (term.exposure * term.moments.cost).sum(-1)
                - penalty(term.factors, term.prior, point=self.point)
            ).sum(1)
        return State(tuple(terms), spread, objective)

    def measure(self, state: State, pieces: Iterable[Prepared]) -> tuple[State, Tensor]:
        """`state` evaluated by a pass over `pieces`, and the (B, nodes, nodes) curvature there."""
        query = self.query(state)
        statistics = Statistics.zeros(query, curvature=True)
        for piece in pieces:
            accumulate(self.model.branching, piece, query, statistics)
        information = in_node_units(statistics.curvature, self.model.layout)
        return self.evaluate(state, statistics), information

    def closed_form(self, state: State) -> State:
        """One round of the paper's updates. It cannot lower the objective."""
        factors = [
            rate.gp.update(term.factors.basis, term.sites(rate), term.exposure, term.prior)
            for rate, term in zip(self.rates, state.terms, strict=True)
        ]
        return self.moved(state, factors)
