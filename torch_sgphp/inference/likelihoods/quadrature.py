"""The likelihood with feedback, whose integral is a weighted sum over the design's instants.

    intensity_k = exp(past . a_k) * (level_k * covariates_k * mu_k + exp(clock . b_k) * W phi_k)

The effects of marks and covariates, the map and the spread are part of the design, and stay as the
first stage left them.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import hardshrink, pad

from torch_sgphp.inference.likelihoods.expansion import Expansion, Point
from torch_sgphp.inference.likelihoods.feedback_design import FeedbackDesign, FeedbackRows
from torch_sgphp.inference.likelihoods.variables import Variables
from torch_sgphp.inference.passes.levels import LevelPosterior
from torch_sgphp.inference.passes.spells import SpellPosterior
from torch_sgphp.inference.variational.state import tree_map
from torch_sgphp.nn.gp.blocks import join
from torch_sgphp.nn.latent.wandering import LevelData
from torch_sgphp.nn.likelihood.design import pack
from torch_sgphp.nn.likelihood.sparse_links import pick

_ROUNDING = 1e-6  # of the information, which is summed in float32
_BAND = 128  # rows of it that one product gives


class _Parts(NamedTuple):
    """The intensity at some rows. Each is (T, K, R)."""

    log_factor: Tensor
    clock: Tensor  # the further factor on the triggered part
    level: Tensor  # that on the baseline, with the covariates'
    background: Tensor
    triggered: Tensor

    @property
    def linear(self) -> Tensor:
        return self.background + self.triggered


class QuadratureLikelihood:
    """A `Likelihood` of the submodels of a design's layout.

    Args:
        sample: about how many of the nodes give the information, for each target type.
    """

    def __init__(self, variables: Variables, design: FeedbackDesign, sample: int) -> None:
        self.variables, self.design, self.layout = variables, design, design.layout
        self.sample, layout, allowed = sample, design.layout, design.basis.allowed.to(design.device)
        links = pick(allowed.new_ones(layout.submodels * layout.types, 1), layout.buffer_rows()[1])
        links = links.expand(-1, -1, layout.trigger.nodes).flatten(1)
        free = [
            pad(links, (layout.baseline.nodes, 0), value=True),
            allowed.repeat(layout.models, 1),
        ]
        self.free = torch.cat(free, 1)  # (B, V + weights) those that no mask holds at zero

    def expand(self, point: Point, *, information: bool = True) -> Expansion:
        host, (submodels, size), nodes = point.values.device, self.free.shape, point.values.shape[1]
        count = nodes + point.coefficients.shape[1]
        own = join([*self.variables.curves(point)[:2], point.coefficients[:, : size - nodes]])
        variables = own.to(self.free.device) * self.free
        variables = variables.float().view(self.layout.models, -1, size)
        latent = point.coefficients[:, self.variables.latent].to(self.free.device)
        levels, at_events = self._levels(variables, latent) if latent.shape[1] else (None, [])

        value, sums = latent.new_zeros(submodels), latent.new_zeros(submodels, 3 * size + 2 - nodes)
        total = latent.new_zeros(submodels, *[size * information] * 2)
        coupling = latent.new_zeros(0 if levels is None else len(levels.mean), submodels, size + 1)
        for piece, rows in enumerate(self.design):
            submodel = self.layout.targets(rows.model)
            level: Tensor | float = 1.0
            if levels is not None:
                level = levels.mean[rows.unit[:, None], submodel[..., None]].float()
                level = level.masked_scatter(rows.events > 0, at_events[piece].float())
            parts = _parts(rows, variables, level)
            value.index_add_(0, submodel.flatten(), _value(rows, parts).flatten().double())
            if information:
                each = _sums(rows, parts, self.layout.baseline.nodes)
                sums.index_add_(0, submodel.flatten(), each.flatten(0, 1).double())
                self._add_information(total, coupling, rows, parts)

        value = (value if levels is None else value + levels.correction()).to(host)
        if not information:
            empty = value.new_zeros(submodels, 0)
            return Expansion(value, empty, empty, empty, empty, empty)
        scores, exposure, offspring = sums.split([size, size, 2 + size - nodes], 1)
        total = total.tril() + total.tril(-1).mT
        total *= self.free[:, None] & self.free[..., None]
        total.diagonal(dim1=1, dim2=2).mul_(1 + _ROUNDING)
        total = pad(total, (0, count - size, 0, count - size))
        gradient = pad((scores - exposure) * self.free, (0, count - size))
        if levels is not None:
            cross = pad(coupling[..., :-1] * self.free, (0, count - size - latent.shape[1]))
            total += levels.information(cross, coupling[..., -1])
            gradient[:, -latent.shape[1] :] = levels.slope()
        scores, exposure = ((each * self.free)[:, :nodes] for each in (scores, exposure))
        offspring = pad(offspring, (0, count - size))
        found = Expansion(value, gradient, total, scores, exposure, offspring)
        return tree_map(lambda each: each.to(host), found)

    def _levels(
        self, variables: Tensor, parameters: Tensor
    ) -> tuple[LevelPosterior | SpellPosterior, list[Tensor]]:
        """The levels' posterior, from an extra pass, and the level at the events of each piece."""
        offsets, events = self.design.offsets, []
        expected = parameters.new_zeros(int(offsets[-1]), self.layout.submodels)
        for rows in self.design:
            parts, came = _parts(rows, variables, 1.0), rows.events > 0
            submodel = self.layout.targets(rows.model)[..., None].expand_as(came)
            unit = rows.unit[:, None].expand_as(came)
            mass = rows.weight * parts.background * parts.log_factor.exp()
            expected.view(-1).index_add_(
                0, (unit * self.layout.submodels + submodel).flatten(), mass.flatten().double()
            )
            events.append(
                [each[came] for each in (parts.background, parts.triggered, unit, submodel)]
            )
        seen = LevelData._make([*map(torch.cat, zip(*events, strict=True)), expected, offsets])
        kind = LevelPosterior if self.layout.spells is None else SpellPosterior
        levels = kind(seen, parameters)
        return levels, list(levels.at_events.split([len(each[0]) for each in events]))

    def _add_information(
        self, total: Tensor, coupling: Tensor, rows: FeedbackRows, parts: _Parts
    ) -> None:
        """The mean of the observed information, at the events, and Fisher's, at some of the nodes.

        That mean keeps Newton's step short wherever the two differ much. The nodes know nothing of
        what places say, so with space the events count in full.

        Args:
            coupling: (units, B, size + 1) takes the information that each unit's log level shares
                with the variables, and last its own.
        """
        expected = rows.weight * parts.linear * parts.log_factor.exp()
        chance = _chances(rows, expected, self.sample * len(rows.model) / len(self.design))
        mass = (rows.events * (1 if self.layout.spread is None else 2) + expected) / 2 / chance
        picked = chance.transpose(0, 1).flatten(1).double().cumsum(1).add(0.5).floor()
        picked = (pad(picked, (1, 0)).diff() > 0).unflatten(1, rows.unit.shape)
        for k, own in enumerate(picked):
            block, row = own.nonzero().T
            if not len(block):
                continue
            at = _Parts(*(each[block, k, row, None] for each in parts))
            cell, fraction = (each[block, 0, row, None] for each in (rows.cell, rows.fraction))
            flat = block * own.shape[1] + row  # One index is far quicker than two.
            lags = rows.lags[:, k % rows.lags.shape[1]].flatten(0, 1).index_select(0, flat)
            hats = fraction.new_zeros(len(row), self.layout.baseline.nodes)
            hats.scatter_(1, cell, 1 - fraction).scatter_(1, cell + 1, fraction)
            columns = [
                hats * (at.level / at.linear),
                lags.mul_(at.clock / at.linear),
                rows.past.flatten(0, 1).index_select(0, flat),
                rows.clock[block, row] * (at.triggered / at.linear),
                at.background / at.linear,
            ]
            scores = torch.cat(columns, 1).mul_(mass[block, k, row, None].sqrt())
            scores = hardshrink(scores, 1e-15)  # Their products would be subnormal, and slow.
            submodel = rows.model[block] * self.layout.types + k
            if len(coupling):
                index = rows.unit[block, row] * len(total) + submodel
                coupling.flatten(0, 1).index_add_(0, index, (scores * scores[:, -1:]).double())
            if self.layout.models == 1:
                _add_lower_gram(total[k], scores[:, :-1])
            else:
                submodel, packed, padding = pack(submodel, 0 * submodel, 0)
                scores = scores[packed, :-1].masked_fill_(padding[..., None], 0)
                total.index_add_(0, submodel, (scores.mT @ scores).double())


def _parts(rows: FeedbackRows, variables: Tensor, level: Tensor | float) -> _Parts:
    """For (models, K, size) `variables`, and a (T, K, R) level."""
    sizes = [each.shape[-1] for each in (rows.lags, rows.past, rows.clock)]
    own = variables[rows.model].split([variables.shape[-1] - sum(sizes), *sizes], -1)
    baseline, trigger, past, clock = own
    cell = rows.cell.expand_as(rows.events)
    mu = torch.lerp(baseline.gather(2, cell), baseline.gather(2, cell + 1), rows.fraction)
    level, clock = (rows.covariates * level).expand_as(mu), (clock @ rows.clock.mT).exp()
    triggered = trigger.unflatten(1, (rows.lags.shape[1], -1)) @ rows.lags.mT
    log_factor = (past @ rows.past.mT).clamp(-25, 25)
    return _Parts(log_factor, clock, level, mu * level, triggered.flatten(1, 2) * clock)


def _value(rows: FeedbackRows, parts: _Parts) -> Tensor:
    """(T, K) the log-likelihood."""
    logs = parts.log_factor + parts.linear.log()
    return (rows.events * logs - rows.weight * logs.exp()).sum(-1)


def _sums(rows: FeedbackRows, parts: _Parts, nodes: int) -> Tensor:
    """(T, K, ...) the gradients of the log-likelihood's two terms, and `Expansion.offspring`."""
    linear, time = parts.linear, rows.weight * parts.log_factor.exp()

    def gradient(weight: Tensor) -> list[Tensor]:
        """The gradient of the sum of weight * intensity / F, with the weight held still."""
        cell, each = rows.cell.expand_as(weight), weight * parts.level
        baseline = each.new_zeros(*each.shape[:2], nodes)
        baseline.scatter_add_(2, cell, each * (1 - rows.fraction))
        baseline.scatter_add_(2, cell + 1, each * rows.fraction)
        trigger = (weight * parts.clock).unflatten(1, (rows.lags.shape[1], -1)) @ rows.lags
        weights = [(weight * linear) @ rows.past, (weight * parts.triggered) @ rows.clock]
        return [baseline, trigger.flatten(1, 2), *weights]

    children, exposure = time * parts.triggered, gradient(time)
    totals = (rows.weight * parts.triggered / parts.clock, children)
    plain, scaled = (each.sum(-1, keepdim=True) for each in totals)
    offspring = [plain, scaled, children @ rows.past, exposure[-1]]
    return torch.cat([*gradient(rows.events / linear), *exposure, *offspring], -1)


def _add_lower_gram(total: Tensor, scores: Tensor) -> None:
    """Add scores^T scores to the lower triangle of `total`, and to little of the rest."""
    for low in range(0, len(total), _BAND):
        high = low + _BAND
        total[low:high, :high] += scores[:, low:high].T @ scores[:, :high]


def _chances(rows: FeedbackRows, expected: Tensor, count: float) -> Tensor:
    """(T, K, R) sampling probabilities: 1 for an event, and about `count` over a type's nodes.

    A node is picked by its weight, and by how rare its features are.
    """
    squares = rows.past.square()
    rarity = 1 / ((expected @ squares).sum(0) + 0.1)
    leverage = expected * (rarity @ squares.mT + 1e-9)
    merit = sum(
        each / each.sum((0, 2), keepdim=True).clamp(min=1e-30)
        for each in (leverage, expected.sqrt())
    )
    return (rows.events + merit * count / 2).clamp(max=1)
