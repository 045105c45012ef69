"""Stochastic natural-gradient steps, for data where a full pass is too dear.

The first minibatch is fitted to convergence. Each later one is read once, at the current rates.
Its gradient, exposure and Fisher information enter running averages with a share of 2 / (t + 1),
which forgets what was measured far from the answer, and one Newton step follows. The averages are
scaled to the number of sequences read, so the intervals do not claim data that was never seen.
"""

from collections.abc import Callable

import torch

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.passes.plan import Plan
from torch_sgphp.inference.passes.reader import Passes
from torch_sgphp.inference.variational import curvature
from torch_sgphp.inference.variational.fitter import Fitter
from torch_sgphp.inference.variational.objective import Objective
from torch_sgphp.inference.variational.proposal import propose
from torch_sgphp.inference.variational.state import State
from torch_sgphp.nn.gp.linalg import matvec
from torch_sgphp.nn.model import SGPHP

_DAMPING = 30.0  # no pass checks these steps, so they stay short where the data says little


def minibatches(
    model: SGPHP, data: EventSequences, options: Options, seed: int
) -> list[torch.Tensor]:
    """The positions of each step's sequences."""
    refused = {
        "batch_shape": model.batch_shape,
        "levels=True": model.levels,
        "spells": model.settings.spells,
        "feedback": model.settings.feedback,
        'preset="paper"': model.settings.preset,
        'inference="gibbs"': model.inference == "gibbs",
        "accelerate=False": options.accelerate is False,
    }
    for name, applies in refused.items():
        if applies:
            raise ValueError(f"cannot combine minibatch with {name}; memory_budget streams exactly")
    order = torch.randperm(len(data), generator=torch.Generator().manual_seed(seed), device="cpu")
    return list(order.to(data.device).split(options.minibatch or len(data)))[: options.steps]


@torch.no_grad()
def absorb(
    fitter: Fitter,
    data: EventSequences,
    parts: list[torch.Tensor],
    after_step: Callable[[float], None],
) -> None:
    """Take one step for each of `parts`, on from a `fitter` that has finished its own data."""
    objective, model, state = fitter.objective, fitter.model, fitter.best
    first = fitter.passes.plan
    read, information = len(first.data), fitter.curvature.at(state)
    learn = not objective.point  # Those fixed by hand stay.
    for part in parts:
        passes = Passes(
            Plan(model, data[part], fitter.options, first.layout, first.place), model.device
        )
        pairs = zip(state.terms, passes.exposures(), strict=False)  # The pass gives the effects'.
        terms = [term._replace(exposure=exposure) for term, exposure in pairs]
        alone = state._replace(terms=(*terms, *state.terms[len(terms) :]))
        alone, measured = objective.measure(alone, passes)
        share = 2 * len(part) / (read + 2 * len(part))
        old, new = (1 - share) * (1 + len(part) / read), share * (1 + read / len(part))
        read += len(part)
        information.mul_(old).add_(measured, alpha=new)
        state = state._replace(
            terms=tuple(
                a._replace(
                    exposure=old * a.exposure + new * b.exposure,
                    gradient=old * a.gradient + new * b.gradient,
                )
                for a, b in zip(state.terms, alone.terms, strict=True)
            )
        )
        damping = torch.full_like(state.objective, _DAMPING)
        trial, gain = propose(objective, state, information, damping, learn=learn)
        if not gain.isfinite().all():
            raise FloatingPointError("a stochastic step failed: raise minibatch")
        state = _carry_gradient(objective, state, trial, information)
        fitter.history.append(float(alone.objective.sum()))
        after_step(fitter.history[-1])
    fitter.best, fitter.curvature.relative = state, curvature.relative_to(information, state)


def _carry_gradient(
    objective: Objective, old: State, new: State, information: torch.Tensor
) -> State:
    """`new` with the gradient that the sequences read so far would have there.

    `information` is carried there too, in place.
    gradient / (1 + H change / gradient) is right to first order, and exact for a common factor.
    """
    gradient, tilt = curvature.node_gradient(old), objective.scale(new) / objective.scale(old)
    change = matvec(information, tilt * curvature.node_values(new) - curvature.node_values(old))
    moved = tilt * gradient / (1 + change / gradient.clamp(min=1e-30)).clamp(min=0.1)
    parts = zip(new.terms, *map(objective.layout.blocks, (moved, tilt)), strict=True)
    terms = (term._replace(gradient=g, exposure=term.exposure * t) for term, g, t in parts)
    curvature.scaled(curvature.relative_to(information, old), moved)
    return new._replace(terms=tuple(terms))
