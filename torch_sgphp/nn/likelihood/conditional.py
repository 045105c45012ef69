"""The conditional intensity of a model given some sequences, and their likelihood (Eq. 2).

    intensity_k(t) = level_k(t) * background_k(t) + triggered_k(t)

Both components include any feedback. The level is latent: the intensity takes its mean given
the events before t, and the likelihood integrates it out, which comes to the same. Without levels
or spells it is 1. With space, the intensity at an event is that at its place, and the intensity at
a time is summed over all places.
"""

import dataclasses
import functools

import torch
from torch import Tensor

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.likelihood.background import Background
from torch_sgphp.nn.likelihood.components import Components, ExactComponents, FeedbackComponents
from torch_sgphp.nn.likelihood.filters import Filter, LevelFilter, SpellFilter
from torch_sgphp.nn.likelihood.triggered import EventDesign
from torch_sgphp.nn.likelihood.values import TermValues

_MARGIN = 1e-7  # of a window: far more than the rounding that `stretches` forgives


class ConditionalIntensity:
    """For data on the device of `values`. `Layout.model_of` gives each sequence's process.

    Args:
        within: (low, high), each (S,): the time that will be asked about, and where covariates
            must be known. By default it is the scored time. A latent level needs whole windows.
        scale: (S, K) multiplies each sequence's background.
        design: W of the events that `needed_events` gives, if it is built already.
    """

    def __init__(
        self,
        values: TermValues,
        data: EventSequences,
        within: tuple[Tensor, Tensor] | None = None,
        *,
        scale: Tensor | None = None,
        design: EventDesign | None = None,
    ) -> None:
        if not len(data):  # No sequence has a past or a level.
            values = dataclasses.replace(values, feedback=None, concentration=None, chain=None)
        self.values, self.data, self.types = values, data, values.layout.types_of(data)
        seen = needed_events(data, has_levels=values.has_levels)
        low, high = (seen.scored_start, data.end) if values.has_levels or not within else within
        background = Background(values, data, low, high - low, scale)
        self.components: Components = (
            ExactComponents(values, seen, background, design)
            if values.feedback is None
            else FeedbackComponents(values, seen, background, low, high, data.scored_start, design)
        )

    @functools.cached_property
    def filter(self) -> Filter | None:
        """The posterior of the latent level, if there is one."""
        if self.values.chain is not None:
            return SpellFilter(self.components, self.values.chain)
        concentration = self.values.concentration
        return None if concentration is None else LevelFilter(self.components, concentration)

    @functools.cached_property
    def _at_events(self) -> Tensor:
        return self.components.at_events()

    def intensity(self, sequence: Tensor, times: Tensor) -> Tensor:
        """(n, K) at n times, given the events strictly before each."""
        background, triggered = self.components.rates(sequence, times)
        return self.level(sequence, times) * background + triggered

    def level(self, sequence: Tensor, times: Tensor) -> Tensor | float:
        """(n, K) the mean of the latent level, given the events strictly before each time."""
        if self.filter is None:
            return 1.0
        exposure = self.components.integrals(sequence, times)[0]
        return self.filter.by_type(sequence, times, exposure)[0]

    def compensator(self, sequence: Tensor, times: Tensor) -> Tensor:
        """(n, K) the integral of `intensity` from each window's start, as `within` must be."""
        background, triggered = self.components.integrals(sequence, times)
        if self.filter is not None:
            background = self.filter.by_type(sequence, times, background)[1]
        return background + triggered

    def increments(self, kind: int | None) -> tuple[Tensor, Tensor]:
        """The compensator of one type, or of all, between the events that `chosen` gives.

        Returns:
            Its increment before each of those, and (S,) after each sequence's last.
        """
        data, components, own = self.data, self.components, self.chosen(kind)
        each = torch.arange(len(data), device=data.device)
        sequence, order = torch.cat([each, data.sequence_index[own], each]).sort(stable=True)
        times = torch.cat([data.scored_start, data.times[own], data.end])[order]
        total = components.triggered_integral(sequence, times, kind)
        for k in range(self.values.layout.types) if kind is None else [kind]:
            types = torch.full_like(sequence, k)
            background = components.background_integral(sequence, times, types)
            if self.filter is not None:
                background = self.filter.before(sequence, times, types, background)[1]
            total = total + background
        gaps = (total - total.roll(1)).clamp(min=0)
        first, last = order < len(data), order >= len(order) - len(data)
        return gaps[~(first | last)], gaps[last]

    def chosen(self, kind: int | None) -> Tensor:
        """(N,) whether each event is scored and, if `kind` is given, is of that type."""
        return self.data.scored if kind is None else self.data.scored & (self.types == kind)

    def log_intensity(self) -> Tensor:
        """At each scored event, for its own type. Tied events inform the level one by one."""
        if self.filter is not None:
            return self.filter.log_intensity()[self.data.scored]
        return self._at_events.sum(0)[self.data.scored].log()

    def log_place(self) -> Tensor:
        """The log density of each scored event's place, given its time and type."""
        data, scored = self.data, self.data.scored
        sequence, times, types = data.sequence_index[scored], data.times[scored], self.types[scored]
        background, triggered = self.components.rates(sequence, times).gather(
            2, types[:, None].expand(2, -1, -1)
        )[..., 0]
        level = 1.0 if self.filter is None else self.filter.level_at_events()[scored]
        return self.log_intensity() - (level * background + triggered).log()

    def log_likelihood(self) -> Tensor:
        """(S,) the log-likelihood of the scored events, given the earlier ones."""
        data = self.data
        if self.filter is not None:
            return self.filter.log_evidence(data) - self._offspring()
        sequence = data.sequence_index[data.scored]
        return (-self.expected_events()).index_add(0, sequence, self.log_intensity())

    def expected_events(self) -> Tensor:
        """(S,) the compensator of all types over the scored time."""
        if self.filter is None:
            return self.components.by_sequence().sum(1) + self._offspring()
        gaps, tail = self.increments(None)
        return tail.index_add(0, self.data.sequence_index[self.data.scored], gaps)

    def _offspring(self) -> Tensor:
        """(S,) the triggered part of `expected_events`."""
        data, each = self.data, torch.arange(len(self.data), device=self.data.device)
        ends = torch.cat([data.scored_start, data.end])
        until = self.components.triggered_integral(each.repeat(2), ends, None)
        return until[len(data) :] - until[: len(data)]

    def background_probability(self) -> Tensor:
        """(N,) the chance that a scored event is background, given its whole sequence (Eq. 15)."""
        if self.filter is not None:
            return self.filter.background_probability()
        background, triggered = self._at_events
        return background / (background + triggered)


def needed_events(data: EventSequences, *, has_levels: bool) -> EventSequences:
    """Mark the events whose intensity is needed. With a latent level, that includes the history."""
    return data.scored_from(None) if has_levels else data


def covering(data: EventSequences, sequence: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """The shortest `within` of `ConditionalIntensity` that covers these times."""
    last = data.start.scatter_reduce(0, sequence, times, "amax")
    # A covariate holds from its row onwards, so the rate at a time is that just after it.
    margin = torch.zeros_like(last).index_copy(0, sequence, (data.end - data.start)[sequence])
    margin *= _MARGIN
    first = (data.end - margin).scatter_reduce(0, sequence, times, "amin")
    return first, (last + margin).minimum(data.end).maximum(first)
