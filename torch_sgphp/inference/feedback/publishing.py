"""From the mode and its Laplace approximation to the model's curves."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.inference.feedback.likelihood import Likelihood
from torch_sgphp.nn.gp.blocks import split
from torch_sgphp.nn.model import SGPHP


def publish(model: SGPHP, likelihood: Likelihood, coefficients: Tensor, root: Tensor) -> None:
    """Only the product of all curves is identified, so each is scaled to mean something.

    A feedback curve gets a mean of 1 over time. The triggers take the mean of the feedback over
    their part of the intensity, so that their integrals still count an event's children.

    Args:
        root: (K, P, P) of the covariance of the (K, P) coefficients.
    """
    design, linear = likelihood.design, likelihood.linear
    feedback, others = design.feedback, model.layout.effects
    extra = others[0].loadings.shape[-1] if others else 0  # They keep variables of their own.
    for effect in others:
        effect.loadings = pad(effect.loadings, (root.shape[-1], 0))
    # From here on, the last dimension holds a logarithm and then its loadings.
    both = torch.cat([coefficients[..., None], pad(root, (0, extra))], -1)
    factor, slope = likelihood.offspring(coefficients)
    offspring = torch.cat([factor.log()[:, None], (slope[:, None] @ both[:, linear:, 1:])[:, 0]], 1)
    scale, clock = -offspring[:, None].repeat(1, 2, 1), 0 * offspring
    blocks = both[:, linear:].split(design.widths, 1)
    for curve, shapes, usage, block in zip(
        feedback.curves, design.shapes, design.usage, blocks, strict=True
    ):
        logs = shapes.values @ block.unflatten(1, (curve.sources, -1))
        mean = _log_mean(logs, usage, jointly=curve.part.sources != "each")
        # A curve of the last event is not read before the first.
        scale[:, int(curve.part.kind == "last") :] += mean.sum(1)
        if curve is feedback.of_clock:
            clock = mean[:, 0, 0]
        values = (logs - mean)[..., 0].exp()
        _store(curve, values, values[..., None] * (logs - mean)[..., 1:])
    feedback.scale.copy_(scale[..., 0].exp())
    feedback.loadings = scale[..., 1:].to(feedback.loadings)

    rates = likelihood.rates(coefficients)
    for rate, values, jacobian, own, log in zip(
        (model.baseline, model.trigger),
        *rates,
        split(both[:, :linear], rates.jacobians),
        (offspring - clock, offspring),
        strict=True,
    ):
        factor = log[:, None, None, 0].exp()
        moves = jacobian @ own[..., 1:] + values[..., None] * log[:, None, None, 1:]
        rate.shape.copy_((own[..., -1, 0].exp() * factor[..., 0]).view_as(rate.rate) * rate.rate)
        rate.mean = rate.mean[..., :0]  # Its mean-field factors are those of another model.
        _store(rate, values * factor, moves * factor[..., None])
    model.links.clear()


def _log_mean(logs: Tensor, usage: Tensor, *, jointly: bool) -> Tensor:
    """(K, C or 1, 1, 1 + P) of (K, C, G, 1 + P) log curves, under a (C, G) usage."""
    over = (-2, -1) if jointly else (-1,)
    mass = logs[..., 0].exp() * usage / usage.sum(over, keepdim=True)
    mean = mass.sum(over, keepdim=True)
    moves = ((mass / mean)[..., None] * logs[..., 1:]).sum([d - 1 for d in over], keepdim=True)
    return torch.cat([mean.log()[..., None], moves], -1)


def _store(curve: torch.nn.Module, values: Tensor, loadings: Tensor) -> None:
    like = curve.get_buffer("values")
    curve.values = values.reshape(like.shape).to(like)
    curve.loadings = loadings.reshape(*like.shape, -1).to(like)
