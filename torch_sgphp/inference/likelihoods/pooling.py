"""The likelihood of the shared curves under partial pooling, with the deviations integrated out.

A pass evaluates a batch with a model for each sequence, at an antithetic pair of draws from that
sequence's normal posterior. Their mean estimates the expected log-likelihood, and with it a lower
bound on the evidence. At the posterior mean alone, the deviations would take over the trigger's
events at no cost.

With groups of sequences, read "group of sequences" for "sequence" throughout.

The information is the expected one: the sum over all sequences, shared out by the events that each
expects at each node. The observed information would be 0 in a sequence with no events.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.inference.likelihoods.deviations import (
    FIRST_PARAMETERS,
    DeviationBasis,
    hyperprior,
)
from torch_sgphp.inference.likelihoods.expansion import (
    Deviations,
    Expansion,
    Likelihood,
    Point,
    excess_exposure,
)
from torch_sgphp.inference.variational.state import tree_map
from torch_sgphp.nn.gp.axes import LinearAxis
from torch_sgphp.nn.gp.linalg import gram, identity_like, inverse_root, matvec, root_solve, scaled

_NEAR = 0.25  # the root mean square of a move in a sequence's log rates
_MOST_INNER_STEPS = 20
_SCORING_STEPS = 4
_LONGEST_STEP = 0.5  # in a parameter of the prior


class PooledLikelihood:
    """A `Likelihood` of K submodels.

    Args:
        axis: the baseline's.
        batches: each with the range of the sequences that it has a model for.
        point: the shared curves to start from. They fix the deviations' basis.

    Attributes:
        start: that point, with no sequence deviating yet.
    """

    def __init__(
        self, axis: LinearAxis, batches: Sequence[tuple[slice, Likelihood]], point: Point
    ) -> None:
        self.axis, self.batches, self.basis = axis, batches, DeviationBasis(axis, point.values)
        like = self.basis.functions
        mean = like.new_zeros(len(like), batches[-1][0].stop, like.shape[-1])
        parameters = like.new_tensor(FIRST_PARAMETERS).expand(len(like), -1)
        self.start = point._replace(deviations=Deviations(mean, torch.diag_embed(mean), parameters))
        # Walsh functions of the sequence's number: their products cancel over the sequences. The
        # Rudin-Shapiro signs keep the harmonics of one sequence from adding up to a spike.
        sequence, column = (torch.arange(n, device=like.device) for n in mean.shape[1:])
        bits = (sequence[:, None] & column) ^ (column & column >> 1)
        ones = sum(bits >> k & 1 for k in range(len(column).bit_length()))
        self.signs = (-1) ** ones * torch.ones_like(mean)

    def expand(self, point: Point, *, information: bool = True) -> Expansion:
        """The expansion with the deviations integrated out, which always takes the information.

        It holds only near their posterior. So they first approach it within a trust region,
        which is halved for each sequence that turns back.
        """
        assert point.deviations
        now = point.deviations
        last, radius = 0 * now.mean, torch.full_like(now.mean[..., :1], 2 * _NEAR)
        for _ in range(_MOST_INNER_STEPS):
            found, events = self._around(point._replace(deviations=now))
            assert found.deviations
            move = found.deviations.mean - now.mean
            logs = matvec(self.basis.functions[:, None], move)
            size = ((events * logs.square()).sum(-1) / (1 + events.sum(-1))).sqrt()[..., None]
            if size.max() < _NEAR:
                break
            back = (move * last).sum(-1, keepdim=True) < 0
            radius = torch.where(back, radius / 2, (1.5 * radius).clamp(max=2 * _NEAR))
            last = move * (radius / size).clamp(max=1)
            now = found.deviations._replace(mean=now.mean + last)
        return found

    def _around(self, point: Point) -> tuple[Expansion, Tensor]:
        """The expansion at the point's deviations, and the (K, S, V) events seen or expected."""
        assert point.deviations
        basis, size = self.basis, point.values.shape[1]
        centre, noise = point.deviations.mean, matvec(point.deviations.root, self.signs)
        # Derivatives are by the log of each node value, until the end.
        pair = [
            self._each(point, matvec(basis.functions[:, None], x))
            for x in (centre + noise, centre - noise)
        ]
        each = tree_map(lambda one, other: (one + other) / 2, *pair)
        functions = pad(basis.functions, (0, 0, 0, point.coefficients.shape[1]))[:, None]
        share = self._shares(each, each.gradient.shape[-1])
        own = share[..., None] * functions
        cross = torch.einsum("ksnd,knm->ksdm", own, each.information)
        known, cross = cross @ own, cross * share[:, :, None]
        nodes = slice(self.axis.nodes)  # A wide posterior's draws can fill a trough with events.
        empty = excess_exposure(each.scores[..., nodes], each.exposure[..., nodes])
        known += gram(functions[:, :, nodes], empty)
        slope = matvec(functions.mT, each.gradient)
        found, divergence = _deviations(basis, point.deviations, slope, known)

        whitened = found.root.mT @ cross
        move = found.mean - point.deviations.mean
        gradient = each.gradient.sum(1) - torch.einsum("ksd,ksdn->kn", move, cross)
        total = each.information * (share.mT @ share)
        total -= whitened.flatten(1, 2).mT @ whitened.flatten(1, 2)
        inverse = pad(1 / point.values, (0, point.coefficients.shape[1]), value=1.0)
        scores, exposure = (x.sum(1) * inverse[:, :size] for x in (each.scores, each.exposure))
        rise = (move * (slope - matvec(known, move) / 2)).sum((1, 2))
        widening = found.root @ found.root.mT - point.deviations.root @ point.deviations.root.mT
        rise -= (known * widening).sum((1, 2, 3)) / 2
        expansion = Expansion(
            each.value + rise - divergence,
            gradient * inverse,
            scaled(total, inverse),
            scores,
            exposure,
            each.offspring,
            found,
            response=-found.root @ whitened * inverse[:, None, None],
        )
        return expansion, each.scores.maximum(each.exposure)

    def _each(self, point: Point, logs: Tensor) -> Expansion:
        """One pass, with (K, S, V) log factors on the node values. Its vectors are (K, S, ...)."""
        scale = pad(point.values[:, None] * logs.exp(), (0, point.coefficients.shape[1]), value=1.0)
        size, vectors = point.values.shape[1], []
        sums: list[Tensor] = []
        for part, batch in self.batches:
            own = scale[:, part].transpose(0, 1).flatten(0, 1)
            coefficients = point.coefficients.repeat(len(own) // len(scale), 1)
            found = batch.expand(Point(own[:, :size], coefficients))
            each = (found.value, scaled(found.information, own), found.offspring)
            totals = [x.unflatten(0, (-1, len(scale))).sum(0) for x in each]
            sums = list(map(torch.add, sums, totals)) if sums else totals
            each = (found.gradient, found.scores, found.exposure)
            vectors.append(
                [(x * own[:, : x.shape[1]]).unflatten(0, (-1, len(scale))) for x in each]
            )
        gradient, scores, exposure = (
            torch.cat(x).transpose(0, 1) for x in zip(*vectors, strict=True)
        )
        return Expansion(sums[0], gradient, sums[1], scores, exposure, sums[2])

    def _shares(self, each: Expansion, size: int) -> Tensor:
        """(K, S, N) the root of each sequence's share of the information on each variable."""
        parts = []
        for nodes in (slice(self.axis.nodes), slice(self.axis.nodes, None)):
            expected = each.exposure[..., nodes]
            seen = each.scores[..., nodes].sum(-1, keepdim=True)
            # Newton's step would overshoot for a sequence that has far more events than it expects.
            total = expected.sum(-1, keepdim=True) + 1e-300
            parts.append(expected * ((seen - 2 * seen.sqrt()) / total).clamp(min=1))
        events = torch.cat(parts, -1)
        rest = events.sum(-1, keepdim=True).expand(-1, -1, size - events.shape[-1])
        events = torch.cat([events, rest], -1) + 1e-300
        return (events / events.sum(1, keepdim=True)).sqrt()


def mean_factors(basis: DeviationBasis, deviations: Deviations) -> Tensor:
    """(B, S, V) the posterior mean of each sequence's node values, over the shared ones."""
    functions = basis.functions[:, None]
    variance = (functions @ deviations.root).square().sum(-1)
    return (matvec(functions, deviations.mean) + variance / 2).exp()


def _deviations(
    basis: DeviationBasis, before: Deviations, slope: Tensor, information: Tensor
) -> tuple[Deviations, Tensor]:
    """Update the prior by Fisher scoring. Returns the deviations' posterior, and its (B,) KL.

    Args:
        slope, information: (B, S, D) and (B, S, D, D) of each sequence's likelihood, at `before`.
    """
    shift, parameters = slope + matvec(information, before.mean), before.parameters
    identity = identity_like(information)
    for left in reversed(range(_SCORING_STEPS + 1)):
        scale, jacobian = basis.scales(parameters)
        scale = scale[:, None]
        root = inverse_root(scale[..., None] * information * scale[:, :, None] + identity)
        mean, decided = root_solve(root, scale * shift), identity - root @ root.mT
        surplus = mean.square() - decided.diagonal(dim1=2, dim2=3)
        if left:
            gradient, curvature = hyperprior(parameters)
            gradient = gradient + matvec(jacobian.mT, surplus.sum(1))
            fisher = 2 * jacobian.mT @ decided.square().sum(1) @ jacobian
            step = root_solve(inverse_root(fisher + torch.diag_embed(curvature + 1)), gradient)
            parameters = parameters + step.clamp(-_LONGEST_STEP, _LONGEST_STEP)
    divergence = (surplus / 2 - root.diagonal(dim1=2, dim2=3).log()).sum((1, 2))
    return Deviations(scale * mean, scale[..., None] * root, parameters), divergence
