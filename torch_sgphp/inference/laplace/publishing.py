"""Write a posterior into the model's curves."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.inference import pooled
from torch_sgphp.inference.laplace.approximation import Approximation
from torch_sgphp.inference.laplace.links import LinkPosterior, Screened
from torch_sgphp.inference.likelihoods.deviations import DeviationBasis
from torch_sgphp.inference.likelihoods.expansion import Expansion, Point
from torch_sgphp.inference.likelihoods.feedback_basis import FeedbackBasis
from torch_sgphp.inference.likelihoods.pooling import mean_factors
from torch_sgphp.inference.likelihoods.variables import Variables
from torch_sgphp.inference.variational.solver import VariationalSolver
from torch_sgphp.nn.curves.buffers import put
from torch_sgphp.nn.feedback.curves import Feedback
from torch_sgphp.nn.latent.heterogeneity import NAMES
from torch_sgphp.nn.latent.wandering import Chain
from torch_sgphp.nn.likelihood.layout import BASELINE, TRIGGER
from torch_sgphp.nn.model import SGPHP


def clear(model: SGPHP, screened: Screened | None) -> None:
    """Reset the model's posterior, before each subproblem writes its own part."""
    for curve in model.curves:
        curve.clear()
    if model.feedback is not None:
        model.feedback.start([])
    model.links.clear((*model.batch_shape, *model.allowed_links.shape))
    if screened is not None:
        model.trigger.clear(screened.kept)
        model.trigger.values = torch.zeros_like(model.trigger.values)
        model.links.probability.copy_(screened.probability)
        model.links.dropped = screened.dropped.to(model.links.dropped)


def publish_first_stage(first: VariationalSolver, *, screened: Screened | None) -> None:
    """Write the variational means, with the uncertainty of a Laplace approximation there."""
    variables = Variables(first.objective, first.best)
    found = Approximation(first, variables, screened).of_first_stage()
    publish(first, variables, variables.start, found.joint.root, found.links)


def publish_means(first: VariationalSolver) -> None:
    """Write the variational means, and keep the uncertainty of an earlier step."""
    for curve in first.model.curves:
        curve.values = curve.values.clone()  # It is written in place, and others may hold it.
    variables = Variables(first.objective, first.best)
    _publish_point(first, variables, variables.start, [None] * len(first.buffer_rows))


def publish(
    first: VariationalSolver,
    variables: Variables,
    point: Point,
    root: Tensor,
    links: LinkPosterior | None,
) -> None:
    """All but the feedback and the deviations. The curves keep the first stage's factors too.

    Args:
        root: (B, V + W, P) of the covariance around `point`.
    """
    model, size, buffer_rows = first.model, point.values.shape[1], first.buffer_rows
    values, loadings = variables.rates(point.values), variables.rates(root[:, :size])
    factors = variables.factors(point)
    rows = root[:, size:][:, variables.effects].split([x.shape[-1] for _, x in factors], 1)
    for (own, jacobian), moves in zip(factors, rows, strict=True):
        loadings.append((own[..., None] * _log_normal(jacobian @ moves))[:, None])
    _publish_point(first, variables, point, loadings)
    if links:
        total, along = (model.trigger.axis.total(x) for x in (values[1], loadings[1].mT))
        put(model.links, "probability", buffer_rows[TRIGGER], links.probability)
        put(model.links, "mean", buffer_rows[TRIGGER], links.mean / total)
        put(model.links, "spread", buffer_rows[TRIGGER], links.std / along.norm(dim=-1))
    else:
        model.links.clear()


def _publish_point(
    first: VariationalSolver, variables: Variables, point: Point, loadings: Sequence[Tensor | None]
) -> None:
    model, buffer_rows = first.model, first.buffer_rows
    values = variables.rates(point.values) + [own[:, None] for own, _ in variables.factors(point)]
    for curve, state, scale, own, moves, at in zip(
        model.curves,
        first.best.curves,
        variables.scales,
        values,
        loadings,
        buffer_rows,
        strict=True,
    ):
        fitted = state.factors._replace(rate=state.factors.rate / scale[..., 0])
        curve.assign(fitted, values=own, loadings=moves, places=at)
    latent, submodels = point.coefficients[:, variables.latent], buffer_rows[BASELINE][:, 0]
    if model.wandering is not None and model.spells is not None:
        std = model.wandering.assign(Chain(latent), model.spells, submodels)
        latent = -2 * std.log()[:, None]
    if model.levels is not None and latent.shape[1]:
        put(model.levels, "concentration", submodels, latent[:, 0].exp())


def publish_feedback(
    first: VariationalSolver, basis: FeedbackBasis, point: Point, root: Tensor, offspring: Tensor
) -> tuple[Point, Tensor]:
    """Only the product of all curves is identified, so each is scaled to mean something.

    A feedback curve gets a mean of 1 over time. The triggers take the mean of the feedback over
    their part of the intensity, so that their integrals still count an event's children.

    Args:
        offspring: as in `Expansion`.

    Returns:
        `point` and `root`, with the rates scaled so.
    """
    feedback, submodels = first.model.effects.feedback, first.buffer_rows[BASELINE]
    assert isinstance(feedback, Feedback)
    if not feedback.curves:
        feedback.start_like(basis.feedback)
    # From here on, the last dimension holds a logarithm and then its loadings.
    size, allowed = point.values.shape[1], basis.allowed.to(root)
    both = torch.cat([point.coefficients[..., None], root[:, size:]], -1)[:, : basis.width]
    both = both * allowed.repeat(len(both) // len(allowed), 1)[..., None]
    plain, scaled = (offspring[:, :2, None] + 1e-300).unbind(1)
    moves = (offspring[:, None, 2 : 2 + basis.width] @ both[..., 1:])[:, 0] / scaled
    trigger = baseline = torch.cat([(scaled / plain).log(), moves], 1)
    scale = -trigger[:, None].repeat(1, 2, 1)
    for curve, functions, usage, block in zip(
        feedback.curves, basis.functions, basis.usage, both.split(basis.widths, 1), strict=True
    ):
        logs = (functions.to(block) @ block).unflatten(1, (curve.sources, -1))
        mean = _log_mean(logs, usage.to(block), jointly=curve.part.sources != "each")
        # The mean of a time-varying curve is no constant factor, so it stays in the curve.
        mean = mean * (not curve.part.time_varying)
        if curve.part.sources == "last" and feedback.links is not None:
            # A forbidden source holds its curve at 1, and with it the level of the target's others.
            mean = mean * feedback.links.all(1).to(mean)[submodels[:, 0] % curve.sources].view(
                -1, 1, 1, 1
            )
        # A curve of the last event is not read before the first.
        scale[:, int(curve.part.needs_event) :] += mean.sum(1)
        if curve.component == "triggered":
            baseline = trigger - mean[:, 0, 0]
        logs, at = (
            logs - mean,
            submodels * curve.sources + torch.arange(curve.sources, device="cpu"),
        )
        put(curve, "values", at, values := logs[..., 0].exp())
        put(curve, "loadings", at, values[..., None] * _log_normal(logs[..., 1:]))
    put(feedback, "scale", submodels[:, 0], scale[..., 0].exp())
    put(feedback, "loadings", submodels[:, 0], scale[..., 1:])

    nodes = first.model.baseline.axis.nodes
    pairs = ((baseline, nodes), (trigger, size - nodes))
    logs = torch.cat([each[:, None].expand(-1, count, -1) for each, count in pairs], 1)
    rates = (root[:, :size] + point.values[..., None] * logs[..., 1:]) * logs[..., :1].exp()
    point = point._replace(values=point.values * logs[..., 0].exp())
    return point, torch.cat([rates, root[:, size:]], 1)


def publish_deviations(
    shared: SGPHP, model: SGPHP, start: Point, point: Point, root: Tensor, expansion: Expansion
) -> None:
    """Give each sequence of `model` its own curves, around those that `shared` has from `point`."""
    assert model.spreads is not None and point.deviations and expansion.deviations
    assert isinstance(expansion.response, Tensor)
    pooled.share(shared, model)
    basis = DeviationBasis(shared.baseline.axis, start.values)
    # A deviation has variables of its own, and also makes up for errors in the shared curves.
    moves = torch.cat([expansion.response @ root[:, None], expansion.deviations.root], -1)
    own, nodes = expansion.deviations.root.shape[-1], shared.baseline.axis.nodes
    parts = (mean_factors(basis, point.deviations), basis.functions[:, None] @ moves)
    for curve, part in ((model.baseline, slice(nodes)), (model.trigger, slice(nodes, None))):
        factor, logs = (each[:, :, part].transpose(0, 1).to(curve.values) for each in parts)
        values = curve.values.view(factor.shape) * factor
        loadings = pad(curve.loadings.view(*factor.shape, -1) * factor[..., None], (0, own))
        curve.values = values.reshape(curve.values.shape).contiguous()
        curve.loadings = loadings.addcmul_(values[..., None], logs).reshape(*curve.values.shape, -1)
    shared_terms: list[Any] = [*model.factors, model.feedback]
    for term in shared_terms[: None if model.feedback else -1]:
        term.loadings = pad(term.loadings, (0, own))
    for name, value in zip(NAMES, basis.summary(point.deviations.parameters), strict=True):
        getattr(model.spreads, name).view(-1).copy_(value)


def _log_normal(loadings: Tensor) -> Tensor:
    """The loadings of the log-normal whose relative standard deviation is the norm of `loadings`.

    The tangent of a logarithm knows no bound where a factor is near zero, but its value does.
    """
    variance = loadings.square().sum(-1, keepdim=True).clamp(min=1e-300)
    return loadings * (variance.log1p() / variance).sqrt()


def _log_mean(logs: Tensor, usage: Tensor, *, jointly: bool) -> Tensor:
    """(B, C or 1, 1, 1 + P) of (B, C, G, 1 + P) log curves, under a (C, G) usage."""
    over = (-2, -1) if jointly else (-1,)
    mass = logs[..., 0].exp() * usage / usage.sum(over, keepdim=True)
    mean = mass.sum(over, keepdim=True)
    moves = ((mass / mean)[..., None] * logs[..., 1:]).sum([d - 1 for d in over], keepdim=True)
    return torch.cat([mean.log()[..., None], moves], -1)
