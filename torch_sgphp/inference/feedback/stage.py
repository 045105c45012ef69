"""Climb the posterior of all curves from the fit without feedback, and learn the amplitudes."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.inference.feedback.design import Design
from torch_sgphp.inference.feedback.likelihood import Likelihood, Reading
from torch_sgphp.inference.feedback.prior import Prior, System
from torch_sgphp.inference.feedback.publishing import publish
from torch_sgphp.inference.passes.plan import Plan
from torch_sgphp.inference.variational.start import bound_priors
from torch_sgphp.nn.feedback.curves import Feedback
from torch_sgphp.nn.model import SGPHP

_MOST_ROUNDS, _STEPS, _UPDATES = 30, 4, 2  # the last two in each round
_SAMPLE, _FEWEST_ROWS = 30_000, 3000  # for the information: in all, and for each type
_CLOSE = 2e-4  # nats an event
_LONGEST_STEP = 4.0  # in any coefficient


class _Point(NamedTuple):
    position: Tensor
    reading: Reading
    value: float  # the log posterior
    slope: Tensor


def add_feedback(model: SGPHP, plan: Plan) -> bool:
    """Fit the feedback of a model whose other curves are fitted. Says whether it converged.

    The baseline and the triggers move with it, at the hyperparameters that they have. The effects
    of marks and covariates stay as they are.
    """
    feedback, data = model.effects.feedback, plan.data
    assert isinstance(feedback, Feedback)
    design = Design(model, feedback, data.to(model.device), plan.budget)
    if not design.shapes:
        return True
    likelihood = Likelihood(design, [model.baseline, model.trigger])
    prior = Prior(
        likelihood, bound_priors(model, plan.events, [x.to(model.device) for x in plan.exposures()])
    )
    close = 0.1 + _CLOSE * data.num_scored
    sample = max(_SAMPLE // design.layout.types, _FEWEST_ROWS)
    position, previous, converged = pad(likelihood.start, (0, 0, 0, 1)), -torch.inf, False
    for number in range(_MOST_ROUNDS):
        reading = likelihood.read(prior.coefficients(position), sample=sample)
        assert reading.information is not None
        if number:
            position = _learn(prior, position, reading)
        system = System(prior, reading.information)
        point = _climb(likelihood, prior, system, _at(prior, position, reading), close / 10)
        position, value = point.position, point.reading.value
        if converged := abs(value - previous) < close and number > 2:
            break
        previous = value
    coefficients = prior.coefficients(position)
    information = likelihood.read(coefficients, sample=3 * sample, damped=False).information
    assert information is not None
    prior.widen(System(prior, information).variance())
    publish(model, likelihood, coefficients, System(prior, information).root())
    return converged


def _at(prior: Prior, position: Tensor, reading: Reading) -> _Point:
    value, slope = prior.log_density(position)
    return _Point(position, reading, reading.value + value, prior.pull(reading.slope) + slope)


def _learn(prior: Prior, position: Tensor, reading: Reading) -> Tensor:
    """Update the amplitudes on a quadratic likelihood. The result has the same coefficients."""
    assert reading.information is not None
    # What is left of the slope would be blown up wherever the sample missed some curvature.
    slope = -(prior.log_density(position)[1] / prior.scales)[:-1]
    information, reading = reading.information, reading._replace(slope=slope)
    for _ in range(_UPDATES):
        system, before = System(prior, information), prior.scales
        step = system.solve(_at(prior, position, reading).slope)
        prior.learn(position + step, system.variance())
        position = position * (before / prior.scales).nan_to_num(0.0)
    return position


def _climb(
    likelihood: Likelihood, prior: Prior, system: System, point: _Point, close: float
) -> _Point:
    """A few steps of L-BFGS, which makes up for what `system` has wrong."""
    memory: list[tuple[Tensor, Tensor]] = []
    for _ in range(_STEPS):
        direction = _direction(system, memory, point.slope)
        if (expected := float((direction * point.slope).sum())) < 2 * close:
            break
        size = min(1.0, _LONGEST_STEP / float(prior.coefficients(direction).abs().max()))
        for _ in range(10):
            position = point.position + size * direction
            trial = _at(prior, position, likelihood.read(prior.coefficients(position)))
            if trial.value > point.value + 0.1 * size * expected:
                break
            size /= 3
        else:
            break
        moved, turned = size * direction, point.slope - trial.slope
        if (moved * turned).sum() > 0:
            memory.append((moved, turned))
        point = trial
    return point


def _direction(system: System, memory: list[tuple[Tensor, Tensor]], slope: Tensor) -> Tensor:
    if not memory:
        return system.solve(slope)
    moved, turned = memory[-1]
    share = (moved * slope).sum() / (curvature := (moved * turned).sum())
    inner = _direction(system, memory[:-1], slope - share * turned)
    return inner + (share - (turned * inner).sum() / curvature) * moved
