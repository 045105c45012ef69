"""With little data, average mu and phi over their hyperparameters, by the unaugmented evidence.

The ELBO charges a curve for the augmentation's information, which far exceeds the data's. On a few
hundred events it therefore flattens the trigger, or drops it. Nor do so few events single out one
lengthscale. So each pair of settings gets a mode and a Laplace approximation of its own, and the
result has the mean and the covariance of their mixture. Effects stay as they were fitted.
"""

import functools
import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.inference.laplace import modes
from torch_sgphp.inference.laplace.modes import Likelihood, Mode, Prior
from torch_sgphp.inference.passes.reader import Passes
from torch_sgphp.inference.variational.objective import Objective
from torch_sgphp.inference.variational.state import CurveState, State, choose, tree_map
from torch_sgphp.nn.curves.rate import SigmoidGPRate
from torch_sgphp.nn.gp.blocks import join, split


class Setting(NamedTuple):
    amplitude: float
    lengthscale: float  # as a share of the axis
    weight: float  # a priori
    fall: float = 0.0  # of f's prior mean, from one end of the axis to the other


# A baseline with many turns needs some evidence: it could imitate any clustering.
_BASELINE = (
    Setting(0.1, 0.4, 2.0),
    Setting(1.5, 0.5, 1.0),
    Setting(1.3, 0.25, 2.0),
    Setting(1.5, 0.16, 0.2),
    Setting(1.5, 0.08, 0.02),
)
# A trigger is zero past its support, so it more likely falls than not.
_TRIGGER = (Setting(1.2, 0.15, 2.0, 3.0), Setting(1.5, 0.08, 1.0, 4.0), Setting(3.0, 0.2, 1.0))
_OWN_WEIGHT = 0.03  # of the ELBO's setting, which has seen the data, but may alone show fine detail
_CHUNK_VALUES = 1 << 22  # of the curvatures that are held at once
_CHUNK_BYTES = 600  # of the budget, for each of them


class Choices(NamedTuple):
    """n priors for one curve."""

    features: Tensor  # (B, n, C, G, M + 1)
    means: Tensor  # (n, G)
    weights: Tensor  # (n,)


class Mixture(NamedTuple):
    """Over the nodes of the baseline and the triggers."""

    log_mass: Tensor  # (B,) evidence times prior
    mean: Tensor  # (B, nodes)
    covariance: Tensor  # (B, nodes, nodes)
    peak: Tensor  # (B,) the log mass of its likeliest part
    likeliest: Mode
    information: Tensor  # (B, nodes, nodes) the curvature there

    def __or__(self, other: "Mixture") -> "Mixture":
        share, apart = (other.log_mass - self.log_mass).sigmoid()[:, None], other.mean - self.mean
        covariance = self.covariance.lerp(other.covariance, share[..., None])
        covariance.addcmul_((share * (1 - share) * apart)[..., None], apart[:, None])
        likeliest = choose(other.peak > self.peak, other[3:], self[3:])
        log_mass = self.log_mass.logaddexp(other.log_mass)
        return Mixture(log_mass, self.mean + share * apart, covariance, *likeliest)


def average(objective: Objective, state: State, passes: Passes) -> Mixture:
    """From the ELBO's optimum, with a pass for each pair of settings."""
    terms, groups = state.curves[:2], len(state.objective)
    choices = list(map(_choices, objective.curves, terms, (_BASELINE, _TRIGGER)))
    events = torch.add(*(term.counts.sum((1, 2)) for term in terms)) + 1
    halves = [(events / 2 / term.exposure.sum((1, 2)))[:, None] for term in terms]
    first = _expand(objective, state, join([term.moments.event_rate for term in terms]), passes)

    def parts(pairs: Sequence[tuple[int, ...]]) -> Iterator[Mixture]:
        """Their modes are found together: near the ELBO's optimum, and then near themselves."""
        priors = _stack([tuple(map(_prior, choices, terms, pair)) for pair in pairs])
        likelihood, levels, damping = _stack([(first, halves, events / 10)] * len(pairs))
        position = modes.climb(likelihood, priors, modes.level_start(priors, levels), damping)
        centres = modes.evaluate(likelihood, priors, position).values.split(groups)
        likelihood = _stack([_expand(objective, state, centre, passes) for centre in centres])
        position = modes.climb(likelihood, priors, position, torch.ones_like(damping))
        found = (*modes.laplace(likelihood, priors, position), likelihood.information)
        for index, pair in enumerate(pairs):
            rows = slice(index * groups, (index + 1) * groups)
            mode, evidence, information = tree_map(operator.itemgetter(rows), found)
            mass = evidence + sum(c.weights[i].log() for c, i in zip(choices, pair, strict=True))
            roots = zip(mode.jacobians, split(mode.root, mode.jacobians), strict=True)
            moves = torch.cat([(jacobian @ root).flatten(1, 2) for jacobian, root in roots], 1)
            yield Mixture(mass, mode.values, moves @ moves.mT, mass, mode, information)

    pairs = list(itertools.product(*(range(len(each.weights)) for each in choices)))
    room = min(_CHUNK_VALUES, passes.plan.budget / _CHUNK_BYTES)
    size = max(1, int(room // first.information.numel()))
    chunks = (pairs[at : at + size] for at in range(0, len(pairs), size))
    return functools.reduce(operator.or_, itertools.chain.from_iterable(map(parts, chunks)))


def _stack(trees: Sequence[Any]) -> Any:
    return tree_map(lambda *parts: torch.cat(parts), *trees)


def _prior(choices: Choices, term: CurveState, index: int) -> Prior:
    features = choices.features[:, index]
    return Prior(features, choices.means[index].expand(len(features), 1, -1), term.prior)


def _choices(curve: SigmoidGPRate, term: CurveState, settings: Sequence[Setting]) -> Choices:
    """The ELBO's own, and then `settings`. What was fixed by hand stays so."""
    prior, own = curve.prior, term.factors.basis.features
    settings = () if prior.variance and prior.lengthscale else settings
    found = [own]
    for setting in settings:
        amplitude = math.sqrt(prior.variance) if prior.variance else setting.amplitude
        length = prior.lengthscale / curve.axis.span if prior.lengthscale else setting.lengthscale
        count = prior.num_inducing or min(round(1.3 / length) + 3, curve.axis.nodes)
        first, second, third = own.new_tensor([math.log(amplitude), math.log(length), count])
        found.append(
            curve.gp.basis(first, second, third, count).features.expand(*own.shape[:-1], -1)
        )
    width = max(each.shape[-1] for each in found) + 1
    features = torch.stack([pad(each, (0, width - each.shape[-1])) for each in found], 1)
    weights, falls = own.new_tensor([(_OWN_WEIGHT, 0.0), *(each[2:] for each in settings)]).T
    z = torch.linspace(0, 1, curve.axis.nodes, dtype=own.dtype, device=own.device)
    return Choices(features, -falls[:, None] * z, weights)


def _expand(objective: Objective, state: State, centre: Tensor, passes: Passes) -> Likelihood:
    """The likelihood around (B, nodes) values of mu and phi."""
    parts, terms = centre.split([term.exposure[0].numel() for term in state.curves[:2]], 1), []
    for term, part in itertools.zip_longest(state.curves, parts):
        values = term.moments.event_rate if part is None else part.view_as(term.exposure)
        latent = term.moments.bound[..., None] - values  # which makes them the costs too
        terms.append(
            term._replace(moments=term.moments._replace(event_rate=values, latent_rate=latent))
        )
    state, information = objective.measure(state._replace(curves=tuple(terms)), passes)
    slope = join([term.gradient - term.exposure for term in state.curves[:2]])
    return Likelihood(
        centre, state.objective, slope, information[:, : slope.shape[1], : slope.shape[1]]
    )
