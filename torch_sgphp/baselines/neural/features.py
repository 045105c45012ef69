"""A network's inputs for each gap: the past events with their marks, the clock, covariates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from torch_sgphp.baselines.gaps import Gaps
from torch_sgphp.baselines.inputs import Coding, Variable, read_mark
from torch_sgphp.baselines.poisson import Profile
from torch_sgphp.data.covariates import Stretches, stretches
from torch_sgphp.data.ranges import expand

_TIME_SCALES = 4.0 ** np.arange(-2, 5)  # in expected events
_HARMONICS = 4


class Pieces(NamedTuple):
    """The scored time of M gaps, cut into P pieces over which C covariate columns are constant."""

    gap: np.ndarray  # (P,) in order
    low: np.ndarray  # (P,) times, as in `Gaps`
    high: np.ndarray
    held: np.ndarray  # (P, C)
    opening: np.ndarray  # (M, C) at the start of each gap
    closing: np.ndarray  # (M, C) at its end


class Features:
    """Describes any sequences on the scales of the training data."""

    def __init__(
        self, train: Gaps, profile: Profile, marks: Sequence[str], covariates: Sequence[str]
    ) -> None:
        self.profile = profile
        self.marks = {name: Coding(read_mark(train.data, name)) for name in marks}
        found = stretches(train.data, covariates, train.data.scored_start, train.data.end)
        lasting = found.end > found.start
        self.covariates = {name: Coding(_covariate(found, name, lasting)) for name in covariates}

    def stretches(self, gaps: Gaps) -> tuple[Stretches, np.ndarray]:
        """The Q stretches over which the covariates are constant, and their (Q, C) columns."""
        data = gaps.data
        found = stretches(data, list(self.covariates), data.start, data.end)
        lasting = found.end > found.start  # A window of no length has no values.
        columns = [np.zeros((int(lasting.sum()), 0))]
        columns += [c.scaled(_covariate(found, n, lasting)) for n, c in self.covariates.items()]
        values = np.zeros((len(lasting), sum(column.shape[1] for column in columns)))
        values[lasting.numpy()] = np.hstack(columns)
        return found, values

    def pieces(self, gaps: Gaps) -> Pieces:
        data, (found, values) = gaps.data, self.stretches(gaps)
        first, last = np.empty((2, len(gaps)), dtype=np.int64)
        offsets, at_event = found.offsets.numpy(), found.holding(data.sequence_index, data.times)
        first[gaps.head], last[gaps.tail] = offsets[:-1], offsets[1:] - 1
        first[gaps.before + 1] = last[gaps.before] = at_event.numpy()
        gap, stretch = (x.numpy() for x in expand(*map(torch.from_numpy, (first, last + 1))))
        start, end = ((t - data.start[found.sequence]).numpy() for t in (found.start, found.end))
        low = np.maximum(np.maximum(gaps.left, gaps.begin[gaps.sequence])[gap], start[stretch])
        high = np.minimum(gaps.right[gap], end[stretch])
        kept = high > low
        held = values[stretch[kept]]
        return Pieces(gap[kept], low[kept], high[kept], held, values[first], values[last])

    def describe(
        self, gaps: Gaps, widths: np.ndarray, covariates: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """(M, F) features of the start of each gap. None looks at the gap itself, or later.

        They are the type and the marks of the last event, the gap before it, the time in the
        window, the (M, C) covariates, and the recent events against those expected over several
        spans, which carries memory from chunk to chunk. For a mark that is a number, the recent
        events are also weighted by how rarely it is as large, so that a large one is remembered.

        Returns:
            The features, and (M, D) the decaying sums that they were made from.
        """
        marks = {name: read_mark(gaps.data, name) for name in self.marks}
        events = [gaps.opened_by(each) for each in self._of_events(gaps.types, marks)]
        clock = self.profile.offset(gaps)[gaps.sequence] + gaps.left
        return self._columns(events, np.roll(widths, 1), clock, covariates, gaps.accumulate)

    def following(
        self,
        memory: np.ndarray,
        widths: np.ndarray,
        types: np.ndarray,
        clock: np.ndarray,
        covariates: np.ndarray,
        random: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `describe`, after n simulated events that end gaps with this `memory` and `widths`."""
        marks = {name: coding.draw(len(types), random) for name, coding in self.marks.items()}
        events = self._of_events(types, marks)
        return self._columns(
            events, widths, clock, covariates, lambda decay, jump: decay * memory + jump
        )

    def _of_events(self, types: np.ndarray, marks: dict[str, Variable]) -> list[np.ndarray]:
        """The one-hot types, how rare each mark that is a number is, and each mark's columns."""
        rarity = [
            0.5 / coding.share_above(marks[name].values[:, None])
            for name, coding in self.marks.items()
            if coding.labels is None
        ]
        scaled = (coding.scaled(marks[name]) for name, coding in self.marks.items())
        one_hot = np.eye(self.profile.num_types)[types]
        return [one_hot, np.hstack([one_hot[:, :0], *rarity]), *scaled]

    def _columns(
        self,
        events: list[np.ndarray],
        previous: np.ndarray,
        clock: np.ndarray,
        covariates: np.ndarray,
        accumulate: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray]:
        profile, (one_hot, rarity, *marks) = self.profile, events
        opened = one_hot.sum(1, keepdims=True)
        previous = previous[:, None] * opened
        decay = np.exp(-previous / _TIME_SCALES)
        weights = np.hstack([opened, rarity]).repeat(len(_TIME_SCALES), 1)
        jumps, sums = np.hstack([_TIME_SCALES * (1 - decay), weights]), 2 + rarity.shape[1]
        memory = accumulate(np.tile(decay, sums), jumps)
        expected, recent, *weighted = np.split(memory, sums, 1)
        log_ratio = np.log((recent + 1) / (expected + opened + 1))

        total = profile.rates.sum(0)
        level = np.log(total[profile.bin(clock)] / total.mean())[:, None]
        columns = [one_hot, opened * np.log(previous + 1e-4) / 2, np.log1p(previous), 2 * log_ratio]
        if np.isfinite(profile.penalty):  # the validation data found a use for the clock
            turn = 2 * np.pi if profile.period else np.pi
            angles = np.outer(profile.position(clock), turn * np.arange(1, _HARMONICS + 1))
            columns += [level, np.sin(angles) / 2, np.cos(angles) / 2]
        for coding, mark in zip(self.marks.values(), marks, strict=True):
            columns.append(mark)
            if coding.labels is None:
                columns.append(np.log((weighted.pop(0) + 1) / (recent + 1)) / 2)
        return np.concatenate([*columns, covariates], axis=1), memory


def _covariate(found: Stretches, name: str, kept: torch.Tensor) -> Variable:
    values = found.values[name][kept].numpy()
    return Variable(f"the covariate {name}", values, found.categories[name])
