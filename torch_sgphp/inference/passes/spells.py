"""The E step for spells: their levels are summed out exactly, given the curves."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.nn.latent import markov
from torch_sgphp.nn.latent.wandering import Chain, Forward, LevelData

# A fit starts the chain afresh after so many spells, so that a long sequence can be shared out.
RUN = markov.SEGMENT
_NUDGE = 1e-4


class SpellPosterior:
    """The posterior of the levels in n spells, for (K, P) `parameters` as in `Chain`.

    Attributes:
        at_events: (N,) the level that gives each event's causes their expectations.
        mean: (n, K) that of each spell, which gives the exposure its expectation.
    """

    def __init__(self, seen: LevelData, parameters: Tensor) -> None:
        self.chain, self.dtype = Chain(parameters), seen.background.dtype
        self.seen = seen._replace(
            background=seen.background.double(), triggered=seen.triggered.double()
        )
        self.forward = Forward(self.chain, self.seen, both_ways=True)
        self.smoothed = self.forward.smoothed()
        self.at_events, self.counts = self.forward.at_events(self.smoothed)
        self.mean = torch.einsum("kunj,kuj->nk", self.smoothed, self.chain.level)

    def correction(self) -> Tensor:
        """(K,) the log-likelihood with the levels summed out, less that at their expectations."""
        seen = self.seen
        logs = (self.at_events * seen.background + seen.triggered).log()
        total = self.forward.log_evidence.sum(1) + (self.mean * seen.expected).sum(0)
        return total.index_add_(0, seen.type, logs, alpha=-1)

    def slope(self) -> Tensor:
        """(K, P) the slope of that log-likelihood in the parameters, by Fisher's identity."""
        chain, forward = self.chain, self.forward
        arrived = (self.smoothed / forward.predicted).index_fill_(2, self.seen.offsets[:-1], 0)
        moves = (forward.filtered()[:, :, :-1].mT @ arrived[:, :, 1:]).sum(1)
        exposure = torch.einsum("kunj,nk->kuj", self.smoothed, self.seen.expected)
        surplus = self.counts - chain.level * exposure
        slopes = [
            (moves * chain.transition_slope).sum((1, 2)),
            (surplus.sum(1) * chain.slopes[0]).sum(1),
            (surplus.sum(2) * chain.slopes[1]).sum(1),
        ]
        return torch.stack(slopes[: chain.parameters.shape[1]], 1)

    def information(self, coupling: Tensor, known: Tensor) -> Tensor:
        """(K, nodes + P, nodes + P) the change in curvature from summing out the levels.

        A spell measures its log level with precision `known`, and a change of the rates shifts that
        measurement by `coupling / known`. A Kalman filter puts part of the shift down to the level.
        What is left, like a parameter's change of the filter's prediction, is information.

        Args:
            coupling: (n, K, nodes) the curvature between each spell's log level and the rates.
            known: (n, K) that in the log level itself.
        """
        coupling, known, parameters = coupling.transpose(0, 1), known.T, self.chain.parameters
        mean, covariances = _prediction(self.forward)
        variance = covariances.sum(-1)
        weight = 1 / (1 + variance * known)
        shifts, widths = [], []
        for nudge in _NUDGE * parameters.new_ones(parameters.shape[1]).diag():
            moved, wider = _prediction(Forward(Chain(parameters + nudge), self.seen))
            shifts.append((mean - moved) / _NUDGE)
            widths.append((wider.sum(-1) - variance) / _NUDGE * known * weight)
        explained = self._explained(coupling, known, covariances * weight[..., None])
        explained = torch.cat([explained, torch.stack(shifts, -1)], -1)
        coupling, width = pad(coupling, (0, len(shifts))), torch.stack(widths, -1)
        explained, coupling = explained.to(self.dtype), coupling.to(self.dtype)
        known, weight, variance = (x[..., None].to(self.dtype) for x in (known, weight, variance))
        left = (known / 2 * explained).sub_(coupling).mT @ (weight * explained)
        total = (left + left.mT - coupling.mT @ (variance * weight * coupling)).double()
        total[:, -len(shifts) :, -len(shifts) :] += width.mT @ width / 2
        return total

    def _explained(self, coupling: Tensor, known: Tensor, gain: Tensor) -> Tensor:
        """(K, n, nodes) the filter's prediction of each spell's shift, from those before it."""
        _, order, lasting = markov.lockstep_order(markov.split_ranges(self.seen.offsets, RUN)[0])
        state, found = coupling.new_zeros(len(coupling), lasting[0], 2, coupling.shape[-1]), []
        decay = pad(self.chain.correlation[:, None], (0, 1), value=1.0)[:, None, :, None]
        walked = (coupling[:, :, None], known[..., None, None], gain[..., None])
        steps = (each.index_select(1, order).split(lasting, 1) for each in walked)
        for shift, precision, share in zip(*steps, strict=True):
            state = state[:, : shift.shape[1]]
            found.append(predicted := state.sum(2, keepdim=True))
            state = state.addcmul(share, shift.addcmul(precision, predicted, value=-1)).mul_(decay)
        return torch.empty_like(coupling).index_copy_(1, order, torch.cat(found, 1)[:, :, 0])


def _prediction(forward: Forward) -> tuple[Tensor, Tensor]:
    """The (K, n) predicted log level, and its (K, n, 2) covariance with each of its two parts."""
    chance = forward.log_prior().transpose(1, 2)
    chance = chance.flatten(2).softmax(-1).view(chance.shape)
    wandering, own = forward.chain.parts[0][:, None, None], forward.chain.parts[1][:, None, :, None]
    mean = (chance * (wandering + own)).sum((2, 3))
    away = chance * (wandering + own - mean[..., None, None])
    return mean, torch.stack([(away * part).sum((2, 3)) for part in (wandering, own)], -1)
