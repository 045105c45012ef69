"""What the events so far say about a sequence's level.

After events i <= n and a time in which the baseline integrates to m, a level nu has the weight

    Gamma(nu; k, k) exp(-nu m) prod_i (nu background_i + triggered_i),

whose integral is Z. A "unit" is one type of one sequence, as in `nn.levels`.
"""

import abc
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from torch_sgphp.analysis.background import Background
from torch_sgphp.analysis.process import Process
from torch_sgphp.data.ranges import search
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.likelihood.score import intensity_parts

_REACH = 4.5  # sqrt(rate * nu) of a Gamma variable has a deviation of 1/2, so this is nine
_STEP = 1 / 3
CHUNK_VALUES = 1 << 18


class Belief(NamedTuple):
    log_evidence: Tensor  # log Z
    mean: Tensor
    variance: Tensor

    @staticmethod
    def gather(moments: Tensor, term: Tensor, log_level: Tensor) -> None:
        """Add some levels, of (J, n) log weight `term`, to the logs of their (3, n) moments."""
        for moment in moments:
            torch.logaddexp(moment, term.logsumexp(0), out=moment)
            term += log_level

    @classmethod
    def of(cls, moments: Tensor) -> "Belief":
        mean, square = (moments[1:] - moments[0]).exp()
        return cls(moments[0], mean, square - mean.square())


class Filter(abc.ABC):
    """A level's posterior at any moment. Every event informs it, whether scored or not."""

    def __init__(self, process: Process, data: EventSequences) -> None:
        layout, data = process.layout, data.scored_from(None)
        self.baseline = Background.since(process, data, data.start)
        sequence, types = data.sequence_index, layout.types_of(data)
        unit, self.order = (sequence * layout.types + types).sort(stable=True)
        rates = layout.join(*process.curves)
        rate, spent = self.baseline.at(sequence, types, data.times)
        self.unit, self.times = unit, data.times[self.order]
        self.background, self.spent = rate[self.order], spent[self.order]
        self.triggered = intensity_parts(layout, data, rates)[1][self.order]
        self.offsets = pad(
            torch.bincount(unit, minlength=len(data) * layout.types).cumsum(0), (1, 0)
        )
        self.index = torch.arange(len(unit), device=unit.device)

    def log_intensity(self) -> Tensor:
        """(N,) in the order of the data. Tied events inform the level one after the other."""
        level = self._believe(self.unit, self.index, self.spent, self.times).mean
        logs = (level * self.background + self.triggered).log()
        return torch.empty_like(logs).index_copy_(0, self.order, logs)

    def before(self, unit: Tensor, times: Tensor, spent: Tensor) -> tuple[Tensor, Tensor]:
        """The level's mean given strictly earlier events, and the integral of mean * baseline.

        Between events, log Z falls at the rate mean * baseline. At one, it gains its log intensity.
        """
        first = self.offsets[unit]
        seen = search(self.times, first, self.offsets[unit + 1], times)
        pairs = (self.unit, unit), (self.index, seen), (self.spent, spent), (self.times, times)
        belief = self._believe(*map(torch.cat, pairs))
        count = len(self.unit)
        gained = running_log(belief.mean[:count] * self.background + self.triggered)
        return belief.mean[count:], gained[seen] - gained[first] - belief.log_evidence[count:]

    @abc.abstractmethod
    def _believe(self, unit: Tensor, seen: Tensor, spent: Tensor, times: Tensor) -> Belief:
        """At `times`, given the unit's events before index `seen`, and m = `spent`."""


class LevelFilter(Filter):
    """For a Gamma level, by the trapezoid rule on one grid for each unit.

    Attributes:
        expected: (U,) m at the end of each unit's window.
    """

    def __init__(self, process: Process, data: EventSequences, concentration: Tensor) -> None:
        super().__init__(process, data)
        self.expected = self.baseline.total().view(-1)
        self.concentration = concentration.repeat(len(data))

    def at_end(self) -> Belief:
        """(U,) given each unit's whole window."""
        units = torch.arange(len(self.expected), device=self.unit.device)
        return self._believe(units, self.offsets[1:], self.expected)

    def _believe(
        self, unit: Tensor, seen: Tensor, spent: Tensor, times: Tensor | None = None
    ) -> Belief:
        moments = spent.new_full((3, len(spent)), -torch.inf)
        if not len(spent):
            return Belief(*moments)
        first, rows = self.offsets[unit], max(1, CHUNK_VALUES // (len(unit) + len(self.unit)))
        for log_level, log_weight in zip(*(part.split(rows) for part in self._grid()), strict=True):
            level = log_level.exp()
            running = running_log(level[:, self.unit] * self.background + self.triggered)
            term = log_weight[:, unit] - level[:, unit] * spent
            term += running[:, seen] - running[:, first]
            Belief.gather(moments, term, log_level[:, unit])
        return Belief.of(moments)

    def _grid(self) -> tuple[Tensor, Tensor]:
        """(J, U) each: log nu, and the log of its weight under the prior.

        sqrt(nu) = scale * softplus(u) for even steps of u. The posterior is about as wide in
        sqrt(nu) wherever it lies, and towards 0 the steps turn geometric to follow nu^k.
        """
        k = self.concentration
        scale = 1.2 * (k + self.expected).rsqrt()
        count = self.index - self.offsets[self.unit] + 1
        reached = ((k[self.unit] + count).sqrt() + _REACH) / (k[self.unit] + self.spent).sqrt()
        high = (1 + _REACH / k.sqrt()).scatter_reduce(0, self.unit, reached, "amax") / scale
        low = (k.sqrt() - _REACH) / 1.2
        low = low.where(low > 2, -2 - 10 / k)
        steps = int((high - low).max() / _STEP) + 1
        step = (high - low) / steps
        u = low + step * torch.arange(steps + 1, device=k.device)[:, None]
        log_root = softplus(u, threshold=40).log().where(u > -40, u)
        log_level = 2 * (log_root + scale.log())
        prior = k * (k.log() + log_level - log_level.exp()) - k.lgamma()
        return log_level, prior + (2 * step).log() - softplus(-u, threshold=40) - log_root


def running_log(intensity: Tensor) -> Tensor:
    """(..., n + 1) the sums of the first 0, ..., n logarithms."""
    return pad(intensity.clamp(min=1e-300).log_().cumsum(-1), (1, 0))
