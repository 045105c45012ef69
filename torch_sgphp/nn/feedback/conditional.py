"""The intensity of a model with feedback, and its integrals.

intensity_k(t) = F_k(t) * (background_k(t) + clock_k(t) * triggered_k(t))
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.curves.table import RateTable
from torch_sgphp.nn.feedback.curves import Feedback
from torch_sgphp.nn.feedback.instants import Reader, gaps_of, triggered
from torch_sgphp.nn.feedback.quadrature import integrate
from torch_sgphp.nn.likelihood.layout import Layout
from torch_sgphp.nn.likelihood.score import Score

_VALUES = 1 << 21


class WithFeedback:
    """A model together with the sequences that it is conditioned on, from (S,) `start` on.

    Args:
        curves: the float64 node values of the baseline, the trigger and the layout's effects.
    """

    def __init__(
        self,
        layout: Layout,
        curves: list[Tensor],
        feedback: Feedback,
        data: EventSequences,
        start: Tensor,
    ) -> None:
        self.layout, self.feedback, self.data, self.start = layout, feedback, data, start
        self.baseline = RateTable(layout.baseline, curves[0])
        self.trigger = curves[1].reshape(layout.models, layout.types, -1)
        self.reader = Reader(layout, data, feedback.memory, curves, start)
        self.table = feedback.table()

    def parts(self, sequence: Tensor, times: Tensor) -> Tensor:
        """(2, n, K) the background and the triggered intensity, each times its feedback."""
        found = times.new_zeros(2, len(times), self.layout.types)
        size = max(1, _VALUES // (self.reader.width + 32 * self.layout.types))
        for first in range(0, len(times), size):
            some = slice(first, first + size)
            past, clock, covariates, lags = self.reader.read(sequence[some], times[some])
            member = sequence[some] % self.layout.models
            found[0, some] = covariates * self.baseline.rate(
                self.layout.targets(member), clock[:, None]
            )
            found[1, some] = (
                triggered(lags, self.trigger[0])
                if len(self.trigger) == 1
                else (lags.transpose(0, 1) * self.trigger[member]).sum(-1)
            )
            found[1, some] *= self.feedback.log_clock(self.table, member, clock).exp()
            found[:, some] *= self.feedback.log_factor(self.table, member, past).exp()
        return found

    def at_events(self) -> Tensor:
        """(2, n) `parts` for each scored event, of its own type."""
        data, scored = self.data, self.data.scored
        found = self.parts(data.sequence_index[scored], data.times[scored])
        return found.gather(2, self.reader.types[scored, None].expand(2, -1, -1))[..., 0]

    def integral(self, sequence: Tensor, times: Tensor) -> Tensor:
        """(n, K) of the intensity, from each sequence's `start` to `times`."""
        data, stretches = self.data, self.reader.stretches
        # The intensity jumps at events, and where a covariate changes.
        owner = torch.cat([sequence, data.sequence_index, stretches.sequence])
        cuts = torch.cat([times, data.times, stretches.start])
        order = cuts.argsort()
        order = order[owner[order].argsort(stable=True)]
        gaps = gaps_of(data, cuts[order], owner[order], self.start)
        needed = self.start.scatter_reduce(0, sequence, times, "amax")[gaps.sequence]

        def intensity(gap: Tensor, x: Tensor) -> Tensor:
            return self.parts(gaps.sequence[gap], x).sum(0)

        each = integrate(intensity, gaps.left, gaps.right.minimum(needed), self.layout.types)
        before = pad(each.cumsum(0), (0, 0, 1, 0))
        opening = torch.searchsorted(gaps.sequence, sequence)
        return before[order.argsort()[: len(times)] + sequence + 1] - before[opening]

    def score(self) -> Score:
        data, scored = self.data, self.data.scored
        background, offspring = self.at_events()
        each = torch.arange(len(data), device=data.device)
        total = -self.integral(each, data.end).sum(1)
        total.index_add_(0, data.sequence_index[scored], (background + offspring).log())
        share = torch.full_like(data.times, torch.nan)
        return Score(total, share.masked_scatter(scored, background / (background + offspring)))
