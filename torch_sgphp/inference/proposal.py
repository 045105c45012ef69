"""The accelerated step: new hyperparameters, then Newton's means, then closed-form variances."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sgphp.inference.hyperparameters import learns, propose_basis, quadratic
from torch_sgphp.inference.newton import join, localise, newton_step
from torch_sgphp.inference.objective import Objective
from torch_sgphp.inference.state import State, Term
from torch_sgphp.nn.linalg import matvec

_WIDEST_RADIUS = 0.7


class Trust(NamedTuple):
    """How bold each group's next step may be. Each is (B,)."""

    damping: Tensor  # nats, for a unit move of the means
    radius: Tensor  # for the log hyperparameters
    setbacks: Tensor  # rejected steps in a row

    @classmethod
    def first(cls, damping: Tensor) -> "Trust":
        return cls(damping, torch.full_like(damping, _WIDEST_RADIUS), torch.zeros_like(damping))

    def after(self, accepted: Tensor) -> "Trust":
        return Trust(
            torch.where(accepted, self.damping / 5, (self.damping * 10).clamp(1, 1e12)),
            (self.radius * torch.where(accepted, 1.5, 0.3)).clamp(max=_WIDEST_RADIUS),
            torch.where(accepted, 0, self.setbacks + 1),
        )


def propose(
    objective: Objective,
    state: State,
    curvature: Tensor,
    trust: Trust,
    events: Tensor,
    *,
    learn: bool,
    scan: bool,
) -> State:
    """The next state to try.

    Args:
        curvature: (B, nodes, nodes) the information about the node values.
        events: (B,) each group's number of events.
        learn: move the hyperparameters too.
        scan: see `propose_basis`.
    """
    rates, terms = objective.rates, state.terms
    locals_ = [localise(rate, term) for rate, term in zip(rates, terms, strict=True)]
    bases = [
        propose_basis(rate, term, quadratic(term, local, block), trust.radius, events, scan=scan)
        if learn and learns(rate)
        else term.factors.basis
        for rate, term, local, block in zip(
            rates, terms, locals_, _diagonal_blocks(curvature, terms), strict=True
        )
    ]
    factors = newton_step(
        rates, terms, locals_, bases, curvature, trust.damping, point=objective.point
    )
    if objective.model.levels is not None:
        spread = state.spread
        step = (spread.slope / spread.information).clamp(-trust.radius, trust.radius)
        state = state._replace(
            spread=spread._replace(log_concentration=spread.log_concentration + step)
        )
    return objective.moved(state, factors)


def mend_sketch(curvature: Tensor, state: State) -> None:
    """Make up, in place, for nodes that a sample of the events has missed.

    The exact curvature H satisfies H @ rates = gradient. A node that falls short of half of that
    would otherwise look flat, and draw a wild step.
    """
    values = join([term.moments.event_rate for term in state.terms])
    missing = join([term.gradient for term in state.terms]) / 2 - matvec(curvature, values)
    curvature.diagonal(dim1=1, dim2=2).add_(missing.clamp(min=0) / values.clamp(min=1e-30))


def _diagonal_blocks(curvature: Tensor, terms: Sequence[Term]) -> Iterator[Tensor]:
    first = 0
    for term in terms:
        part = slice(first, first := first + term.exposure[0].numel())
        shape = term.exposure.shape[1:]
        square = curvature[:, part, part].unflatten(2, shape).unflatten(1, shape)
        yield square.diagonal(dim1=1, dim2=3).movedim(-1, 1)
