"""Mix the posterior of each link with zero, by the probability that it is absent."""

import torch
from torch import Tensor

from torch_sgphp.inference.laplace import modes
from torch_sgphp.inference.laplace.links import (
    Evidence,
    LinkPosterior,
    Screened,
    probabilities,
    weigh,
)
from torch_sgphp.inference.laplace.modes import Mode
from torch_sgphp.nn.gp.blocks import join
from torch_sgphp.nn.gp.linalg import gram, identity_like, inverse_root, matvec, root_solve
from torch_sgphp.nn.likelihood.layout import BASELINE, TRIGGER, Layout

_SWEEPS = 5  # of expectation propagation


def propagate(
    layout: Layout, mode: Mode, information: Tensor, screened: Screened | None
) -> tuple[Evidence, Tensor]:
    """Each link's evidence while the others are in doubt too, and its (B, source) probability.

    Of links that stand in for each other, none is needed while all the others are there. So as in
    expectation propagation, each is weighed again with the others shrunk by their probabilities.
    """
    buffer_rows = layout.buffer_rows()[TRIGGER][: layout.num_targets]
    used, own = buffer_rows >= 0, buffer_rows // layout.types == buffer_rows % layout.types

    def judged(at: Mode) -> tuple[Evidence, Tensor]:
        found = weigh(layout, at, information)
        factors = found.log_factor.unflatten(0, (layout.models, -1))
        real = probabilities(factors, used, own, screened.log_odds if screened else None)
        return found, real.where(used.to(real.device), 1.0).flatten(0, 1)  # 1 for an idle slot

    found, real = judged(mode)
    if layout.num_sources == 1:
        return found, real
    root = modes.loadings(mode)
    for sweep in range(_SWEEPS):
        values, narrower = _shrunk(layout, mode.values, root, real.clamp(min=1e-3))
        slope = mode.slope - matvec(information, values - mode.values)
        found, new = judged(Mode(values, slope, mode.jacobians, mode.root @ narrower))
        real = real.lerp(new, 2 / (3 + sweep))  # Undamped, all would come and go together.
    return found, real


def _shrunk(layout: Layout, values: Tensor, root: Tensor, real: Tensor) -> tuple[Tensor, Tensor]:
    """Give each link the normal prior that would scale it by its probability, if it were alone.

    Args:
        values, root: (B, V) and (B, V, P) the mean of the node values, and their loadings.

    Returns:
        The new mean, with each link's shape kept, and the (B, P, P) factor on the loadings.
    """
    size = layout.baseline.nodes
    trigger, own = (x[:, size:].unflatten(1, (layout.num_sources, -1)) for x in (values, root))
    total, along = layout.trigger.total(trigger), layout.trigger.total(own.mT)
    precision = (1 - real) / (real + 1e-6) / along.square().sum(-1).clamp(min=1e-200)
    system = gram(along, precision)
    narrower = inverse_root(system + identity_like(system))
    move = root_solve(narrower, -matvec(along.mT, precision * total))
    share = (1 + matvec(along, move) / total).nan_to_num(1.0).maximum(real / 2)
    baseline = values[:, :size] + matvec(root[:, :size], move).maximum(values[:, :size] / -2)
    return join([baseline, trigger * share[..., None]]), narrower


def mix_with_zero(
    layout: Layout,
    found: Evidence,
    real: Tensor,
    values: list[Tensor],
    loadings: list[Tensor],
) -> tuple[Tensor, Tensor, LinkPosterior]:
    """Allow for each link's absence, in which case the other rates have its events.

    Args:
        values, loadings: (B, C, G) and (B, C, G, P), of the baseline and of the triggers.

    Returns:
        The mixture's (B, V) mean, a (B, V, P + sources) root of its covariance, and the links'.
    """
    axis = layout.trigger
    total, along = axis.total(values[TRIGGER]), axis.total(loadings[TRIGGER].mT)
    std, switch = along.norm(dim=-1), (real * (1 - real)).sqrt()
    # Where no event follows a link's source, the curvature is blind to what the slope rules out.
    capped = std.minimum(found.size)
    # (B, 1, G, source) how the baseline rises, given that one link is zero.
    rise = loadings[BASELINE] @ (along * (-total / std.square())[..., None]).mT[:, None]
    rise = rise.maximum(values[BASELINE][..., None] / (-2 * real.shape[1]))
    baseline = torch.cat([loadings[BASELINE], rise * -switch[:, None, None]], -1)
    trigger = [
        loadings[TRIGGER] * (real.sqrt() * capped / std)[..., None, None],
        values[TRIGGER][..., None] * torch.diag_embed(switch)[:, :, None],
    ]
    mean = _shrunk(layout, join(values), torch.cat([x.flatten(1, 2) for x in loadings], 1), real)[0]
    root = torch.cat([each.flatten(1, 2) for each in (baseline, torch.cat(trigger, -1))], 1)
    # A doubtful link's fitted size says little, as the fit may have pruned it.
    return mean, root, LinkPosterior(real, torch.lerp(found.mean, total, real), capped)
