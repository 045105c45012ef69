"""The posterior of the latent level that multiplies the background: a sequence's, or a spell's.

After events i <= n and an exposure m, the integral of the background so far, a level nu has weight

    prior(nu) exp(-nu m) prod_i (nu background_i + triggered_i),

whose integral is the evidence Z. A "unit" is one event type of one sequence: it has its own level.
"""

import abc
import functools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from torch_sgphp.data.ranges import search
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.latent import markov
from torch_sgphp.nn.latent.levels import integrate_levels
from torch_sgphp.nn.latent.spells import spell_number
from torch_sgphp.nn.latent.wandering import Chain, Forward, LevelData
from torch_sgphp.nn.likelihood.components import Components

_REACH = 4.5  # sqrt(rate * nu) of a Gamma variable has a deviation of 1/2, so this is nine
_STEP = 1 / 3
_CHUNK_VALUES = 1 << 18


class LevelMoments(NamedTuple):
    log_evidence: Tensor  # log Z
    mean: Tensor
    variance: Tensor

    @staticmethod
    def gather(moments: Tensor, term: Tensor, log_level: Tensor) -> None:
        """Accumulate J states, of (J, n) log weight `term`, into the (3, n) log `moments`."""
        for moment in moments:
            torch.logaddexp(moment, term.logsumexp(0), out=moment)
            term += log_level

    @classmethod
    def of(cls, moments: Tensor) -> "LevelMoments":
        mean, square = (moments[1:] - moments[0]).exp()
        return cls(moments[0], mean, square - mean.square())


class Filter(abc.ABC):
    """A level's posterior at any moment. Every event informs it, whether scored or not.

    Attributes:
        unit, times, background, triggered: (N,) of the events, sorted by unit.
        targets: (S, K) the submodel of each unit.
    """

    def __init__(self, components: Components) -> None:
        self.components, self.layout, data = components, components.layout, components.data
        self.num_types = count = self.layout.types
        self.targets = self.layout.targets(components.members)
        self.unit, self.order = (data.sequence_index * count + components.types).sort(stable=True)
        self.times = data.times[self.order]
        self.background, self.triggered = components.at_events()[:, self.order]
        self.offsets = pad(self.unit.bincount(minlength=len(data) * count).cumsum(0), (1, 0))
        self.index = torch.arange(len(self.unit), device=data.device)

    @functools.cached_property
    def exposure(self) -> Tensor:
        """(N,) m at each event."""
        sequence, types = self.unit // self.num_types, self.unit % self.num_types
        return self.components.background_integral(sequence, self.times, types)

    def log_evidence(self, data: EventSequences) -> Tensor:
        """(S,) log Z at each window's end, less that where `data` begins to be scored."""
        total = self._log_evidence(slice(None), None)
        if data.cut is not None:
            each = torch.arange(len(data), device=data.device)
            exposure = self.components.integrals(each, data.scored_start)[0]
            total = total - self._log_evidence(~data.scored[self.order], exposure.clamp(min=0))
        return total.reshape(len(data), -1).sum(1)

    def log_intensity(self) -> Tensor:
        """(N,) the log intensity at each event, in the order of the data."""
        return self._unsorted((self._level * self.background + self.triggered).log())

    def level_at_events(self) -> Tensor:
        """(N,) the level's mean just before each event, in the order of the data."""
        return self._unsorted(self._level)

    @functools.cached_property
    def _level(self) -> Tensor:
        return self._posterior(self.unit, self.index, self.exposure, self.times).mean

    def background_probability(self) -> Tensor:
        """(N,) each event's chance of being background given its whole sequence, in data order."""
        return self._unsorted(self._background_probability())

    def before(
        self, sequence: Tensor, times: Tensor, types: Tensor, exposure: Tensor
    ) -> tuple[Tensor, Tensor]:
        """(n,) each: the level's mean given earlier events, and the integral of mean * background.

        Between events, log Z falls at that rate. At an event, it gains the log intensity.
        """
        unit = sequence * self.num_types + types
        first, count = self.offsets[unit], len(self.unit)
        seen = search(self.times, first, self.offsets[unit + 1], times)
        at_events = (self.unit, self.index, self.exposure, self.times)
        both = zip(at_events, (unit, seen, exposure, times), strict=True)
        posterior = self._posterior(*map(torch.cat, both))
        gained = _running_log(posterior.mean[:count] * self.background + self.triggered)
        return posterior.mean[count:], gained[seen] - gained[first] - posterior.log_evidence[count:]

    def by_type(self, sequence: Tensor, times: Tensor, exposure: Tensor) -> Tensor:
        """(2, n, K) `before` for every type, from the (n, K) `exposure`."""
        count, types = self.num_types, self.components.all_types.expand_as(exposure)
        queries = (each.repeat_interleave(count) for each in (sequence, times))
        found = self.before(*queries, types.flatten(), exposure.flatten())  # type: ignore[call-arg]
        return torch.stack(found).view(2, -1, count)

    def states(self, sequence: Tensor, times: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
        """(n, K, states) each state's probability and level, given events before (n,) `known`."""
        count = self.num_types
        types = self.components.all_types.expand(len(times), -1).flatten()
        sequence, times, known = (x.repeat_interleave(count) for x in (sequence, times, known))
        unit = sequence * count + types
        seen = search(self.order, self.offsets[unit], self.offsets[unit + 1], known)
        exposure = self.components.background_integral(sequence, times, types)
        terms, levels = zip(*self._terms(unit, seen, exposure, times), strict=True)
        chance, level = torch.cat(terms).softmax(0), torch.cat(levels).exp()
        return chance.T.unflatten(0, (-1, count)), level.T.unflatten(0, (-1, count))

    def _posterior(
        self, unit: Tensor, seen: Tensor, exposure: Tensor, times: Tensor | None = None
    ) -> LevelMoments:
        """The level's moments at `times`, given events before index `seen` and m = `exposure`."""
        moments = exposure.new_full((3, len(exposure)), -torch.inf)
        for term, log_level in self._terms(unit, seen, exposure, times) if len(unit) else ():
            LevelMoments.gather(moments, term, log_level)
        return LevelMoments.of(moments)

    def _unsorted(self, values: Tensor) -> Tensor:
        return torch.empty_like(values).index_copy_(0, self.order, values)

    @abc.abstractmethod
    def _log_evidence(self, events: slice | Tensor, exposure: Tensor | None) -> Tensor:
        """log Z of each unit, from some `events` and their (S, K) m; None for the whole window."""

    @abc.abstractmethod
    def _background_probability(self) -> Tensor:
        """(N,) as `background_probability`, but sorted by unit."""

    @property
    @abc.abstractmethod
    def num_states(self) -> int:
        """How many values a level can take."""

    @abc.abstractmethod
    def _terms(
        self, unit: Tensor, seen: Tensor, exposure: Tensor, times: Tensor | None
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """For `_posterior`, J states at a time: the (J, n) logs of their weights and levels."""


class LevelFilter(Filter):
    """The filter for a sequence's Gamma level, which it integrates by the trapezoid rule.

    Attributes:
        expected: (U,) m at the end of each unit's window.
    """

    def __init__(self, components: Components, concentration: Tensor) -> None:
        super().__init__(components)
        self.expected = components.by_sequence().view(-1)
        self.concentration = concentration[self.targets.flatten()]

    def at_end(self) -> LevelMoments:
        """(U,) the level's moments, given each unit's whole window."""
        units = torch.arange(len(self.expected), device=self.unit.device)
        return self._posterior(units, self.offsets[1:], self.expected)

    def _log_evidence(self, events: slice | Tensor, exposure: Tensor | None) -> Tensor:
        return self._integrate(events, self.expected if exposure is None else exposure.flatten())[0]

    def _background_probability(self) -> Tensor:
        return self._integrate(slice(None), self.expected)[1]

    def _integrate(self, events: slice | Tensor, exposure: Tensor) -> tuple[Tensor, Tensor]:
        background, triggered = self.background[events], self.triggered[events]
        unit = self.unit[events]
        return integrate_levels(background, triggered, unit, exposure, self.concentration)

    @property
    def num_states(self) -> int:
        return len(self._grid()[0])

    def _terms(
        self, unit: Tensor, seen: Tensor, exposure: Tensor, times: Tensor | None
    ) -> Iterator[tuple[Tensor, Tensor]]:
        first, rows = self.offsets[unit], max(1, _CHUNK_VALUES // (len(unit) + len(self.unit)))
        for log_level, log_weight in zip(*(part.split(rows) for part in self._grid()), strict=True):
            level = log_level.exp()
            running = _running_log(level[:, self.unit] * self.background + self.triggered)
            term = log_weight[:, unit] - level[:, unit] * exposure
            term += running[:, seen] - running[:, first]
            yield term, log_level[:, unit]

    def _grid(self) -> tuple[Tensor, Tensor]:
        """(J, U) each: log nu, and the log of its weight under the prior.

        sqrt(nu) = scale * softplus(u) for even steps of u. The posterior is about as wide in
        sqrt(nu) wherever it lies, and towards 0 the steps turn geometric to follow nu^k.
        """
        k = self.concentration
        scale = 1.2 * (k + self.expected).rsqrt()
        count = self.index - self.offsets[self.unit] + 1
        reached = ((k[self.unit] + count).sqrt() + _REACH) / (k[self.unit] + self.exposure).sqrt()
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


class SpellFilter(Filter):
    """The exact filter for spells: the chain's prediction, updated by the spell's events so far.

    The forward pass has a row for each spell and a column for each submodel, as laid out by
    `markov.shared_chains`. A state is u J + j, as in `latent/wandering.py`.

    Attributes:
        own_cells: indexes a (chains, submodels) table, to give (S, K).
    """

    def __init__(self, components: Components, chain: Chain) -> None:
        super().__init__(components)
        layout, data, background = self.layout, components.data, components.background
        self.chain, self.spells = chain, layout.spells_in(data, data.start, data.end)
        spells = self.spells
        own, self.chains = markov.shared_chains(components.members, spells.offsets.diff())
        self.own_cells = own[:, None], self.targets
        self.shift = spells.offsets[:-1] - self.chains[own]

        owner = background.stretches.sequence
        middle = (background.low + background.high) / 2 - background.jumped
        row = spells.on_clock(owner, middle) - self.shift[owner]
        expected = data.end.new_zeros(int(self.chains[-1]), layout.submodels)
        cells = (row[:, None].expand(-1, layout.types), self.targets[owner])
        self.expected = expected.index_put(cells, components.by_stretch(), accumulate=True)
        self.earlier = markov.sums_before(self.expected.T, self.chains).T
        self.row, self.submodel = self._cell(self.unit, self.times)
        self.key = self.unit * len(expected) + self.row
        self.forward = self._forward(slice(None), self.expected)

    def at_end(self) -> Tensor:
        """(S, K, states) the chance of each state just after a window's end."""
        forward, spells, end = self.forward, self.spells, self.components.data.end
        last = spells.offsets[1:] - 1 - self.shift
        within = forward.filtered()[self.targets, :, last[:, None]]
        moved = torch.einsum("cguj,gjl->cgul", self._by_chain(within), self.chain.transition)
        begins = spell_number(end - spells.zero, spells.length) >= spells.last
        within = moved[self.own_cells].where(begins[:, None, None, None], within)
        own = forward.joint.softmax(1).permute(2, 0, 1)[self.own_cells]
        return (within * own[..., None]).flatten(2)

    def _by_chain(self, values: Tensor) -> Tensor:
        """(chains, submodels, ...) from (S, K, ...), with zeros where a model has no sequence."""
        table = values.new_zeros(len(self.chains) - 1, self.layout.submodels, *values.shape[2:])
        return table.index_put(self.own_cells, values)

    def _cell(self, unit: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        """The row and the column of a time in each unit."""
        sequence = unit // self.num_types
        row = self.spells.holding(sequence, times) - self.shift[sequence]
        return row, self.targets.flatten()[unit]

    def _forward(self, events: slice | Tensor, expected: Tensor) -> Forward:
        fields = [x[events] for x in (self.background, self.triggered, self.row, self.submodel)]
        return Forward(self.chain, LevelData._make([*fields, expected, self.chains]))

    def _log_evidence(self, events: slice | Tensor, exposure: Tensor | None) -> Tensor:
        if exposure is None:
            return self.forward.log_evidence.T[self.own_cells]
        until = self._by_chain(exposure)[self.forward.owner]
        expected = (until - self.earlier).clamp(min=0).minimum(self.expected)
        return self._forward(events, expected).log_evidence.T[self.own_cells]

    def _background_probability(self) -> Tensor:
        scaled = self.background * self.forward.at_events(self.forward.smoothed())[0]
        return scaled / (scaled + self.triggered)

    @functools.cached_property
    def _log_prior(self) -> Tensor:
        """(states, submodels, rows) log p(state, earlier spells)."""
        return self.forward.log_prior().permute(1, 3, 0, 2).flatten(0, 1)

    @property
    def num_states(self) -> int:
        return self.chain.level[0].numel()

    def _terms(
        self, unit: Tensor, seen: Tensor, exposure: Tensor, times: Tensor | None
    ) -> Iterator[tuple[Tensor, Tensor]]:
        assert times is not None
        row, submodel = self._cell(unit, times)
        first = torch.searchsorted(self.key, unit * len(self.expected) + row).minimum(seen)
        exposure = exposure - self.earlier[row, submodel]
        size = max(1, _CHUNK_VALUES // (len(unit) + len(self.unit) + 1))
        levels = self.chain.level.flatten(1).T
        for level, log_prior in zip(levels.split(size), self._log_prior.split(size), strict=True):
            running = _running_log(level[:, self.submodel] * self.background + self.triggered)
            term = log_prior[:, submodel, row] - level[:, submodel] * exposure
            term += running[:, seen] - running[:, first]
            yield term, level.log()[:, submodel]


def _running_log(intensity: Tensor) -> Tensor:
    """(..., n + 1) the sums of the first 0, ..., n logarithms."""
    return pad(intensity.clamp(min=1e-300).log_().cumsum(-1), (1, 0))
