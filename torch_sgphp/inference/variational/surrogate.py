"""Take several steps on a quadratic surrogate, where a pass costs far more than a step.

Late in a fit the steps follow the ridge between a bound and its f, along which the rates hardly
change. The quadratic model of the data is then as good as a pass, so steps are tried on it first.
"""

from torch import Tensor

from torch_sgphp.inference.passes.reader import Passes
from torch_sgphp.inference.passes.sums import Sums
from torch_sgphp.inference.variational.curvature import node_gradient, node_values
from torch_sgphp.inference.variational.objective import Objective
from torch_sgphp.inference.variational.proposal import Trust, propose
from torch_sgphp.inference.variational.state import State, choose
from torch_sgphp.nn.gp.linalg import matvec

_LEAST_EVENTS = 1_500_000
_LATE = 1e-4  # nats an event that the last step gained
_STEPS = 6


def surrogate_pays(passes: Passes, gain: Tensor) -> Tensor:
    """(B,) which submodels are large, have fixed exposures, and made only a small last `gain`."""
    late = (gain >= 0) & (gain < _LATE * passes.events)
    return (passes.events >= _LEAST_EVENTS) & late & (not passes.varying)


def surrogate_steps(
    objective: Objective,
    start: State,
    trial: State,
    curvature: Tensor,
    trust: Trust,
    *,
    learn: bool,
) -> tuple[State, Trust]:
    """The best state that steps from `start` reach on the model, beginning with `trial`."""
    values, gradient = node_values(start), node_gradient(start)
    empty = Sums.zeros(objective.query(start))

    def evaluate(state: State) -> State:
        change = node_values(state) - values
        response = matvec(curvature, change)
        modelled = empty._replace(
            log_intensity=(change * (gradient - response / 2)).sum(1),
            gradient=(gradient - response).clamp(min=0) / objective.scale(start),
        )
        return objective.evaluate(state, modelled)

    first, origin = trial, evaluate(start)
    best, inner = origin, trust
    for step in range(_STEPS):
        if step:
            trial, expected = propose(
                objective, best, curvature, inner.damping, learn=learn, exact=True
            )
            inner = inner._replace(expected=expected)
        trial = evaluate(trial)
        gain = trial.objective - best.objective
        best, inner = choose(gain >= 0, trial, best.like(trial)), inner.after(gain)
    gain = best.objective - origin.objective
    reached = trust._replace(damping=inner.damping, expected=gain)
    return choose(gain > 0, best, first.like(best)), choose(gain > 0, reached, trust)
