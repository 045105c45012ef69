"""The inputs of a network, one row per gap, and their cutting into chunks of bounded length."""

from __future__ import annotations

import dataclasses

import numpy as np
import torch
from torch import Tensor

from torch_sgphp.baselines.gaps import Gaps
from torch_sgphp.baselines.poisson import Profile

CHUNK = 48  # gaps a network reads at once
CONTEXT = 12  # of which, after a sequence's first chunk, this many are history only
_MEMORIES = 4.0 ** np.arange(-2, 5)  # in expected events
_HARMONICS = 4


@dataclasses.dataclass(kw_only=True)
class Batch:
    """B chunks of L gaps, in which n gaps are scored.

    Attributes:
        features: (B, L, F) what is known at the start of each gap.
        widths: (B, L) the gaps, in expected events.
        scored: (B, L) False for context and padding.
        rows: (n,) the place of each scored gap in `Gaps`.
        arrivals: (n, K) how many events of each type end it, of those the convention counts.
        exposed: (n,) 1 if the convention counts its integral, else 0.
    """

    features: Tensor
    widths: Tensor
    scored: Tensor
    rows: Tensor
    arrivals: Tensor
    exposed: Tensor


def describe(gaps: Gaps, widths: np.ndarray, profile: Profile) -> np.ndarray:
    """(M, F) features of the start of each gap. None looks at the gap itself, or later.

    They are the type of the last event, the gap before it, the time in the window, and the recent
    events against those expected over several spans, which carries memory from chunk to chunk.
    """
    openers = gaps.openers(profile.num_types)
    opened = openers.sum(1, keepdims=True)
    previous = np.roll(widths, 1)[:, None] * opened
    decay = np.exp(-previous / _MEMORIES)
    recent = gaps.accumulate(decay, opened * np.ones_like(decay))
    expected = gaps.accumulate(decay, _MEMORIES * (1 - decay))
    surprise = np.log((recent + 1) / (expected + opened + 1))

    clock = profile.offset(gaps)[gaps.sequence] + gaps.left
    total = profile.rates.sum(0)
    level = np.log(total[profile.bin(clock)] / total.mean())[:, None]
    columns = [openers, opened * np.log(previous + 1e-4) / 2, np.log1p(previous), 2 * surprise]
    if np.isfinite(profile.penalty):  # the validation data found a use for the clock
        turn = 2 * np.pi if profile.period else np.pi
        angles = np.outer(profile.position(clock), turn * np.arange(1, _HARMONICS + 1))
        columns += [level, np.sin(angles) / 2, np.cos(angles) / 2]
    return np.concatenate(columns, axis=1)


class Chunks:
    """Sequences cut into overlapping chunks, so that each gap is scored in exactly one."""

    def __init__(self, gaps: Gaps, profile: Profile, device: torch.device) -> None:
        widths = profile.over_gaps(gaps)
        arrivals = np.zeros((len(gaps), profile.num_types))
        np.add.at(arrivals, (gaps.source, gaps.types), gaps.counted)
        self.features, self.widths, self.arrivals, self.exposed = (
            torch.as_tensor(array, dtype=torch.float32, device=device)
            for array in (describe(gaps, widths, profile), widths, arrivals, gaps.exposed)
        )
        position = np.arange(len(gaps)) - gaps.head[gaps.sequence]
        remaining = gaps.tail[gaps.sequence] - np.arange(len(gaps)) + 1
        starts = (position % (CHUNK - CONTEXT) == 0) & ((position == 0) | (remaining > CONTEXT))
        self._first, self._context, self._length = (
            torch.as_tensor(array[starts], device=device)
            for array in (np.arange(len(gaps)), CONTEXT * (position > 0), remaining.clip(0, CHUNK))
        )

    def __len__(self) -> int:
        return len(self._first)

    def batch(self, chunks: list[int] | slice) -> Batch:
        length = self._length[chunks, None]
        steps = torch.arange(int(length.max()), device=length.device)
        rows = self._first[chunks, None] + torch.minimum(steps, length - 1)
        scored = (steps >= self._context[chunks, None]) & (steps < length)
        kept = rows[scored]
        return Batch(
            features=self.features[rows],
            widths=self.widths[rows],
            scored=scored,
            rows=kept,
            arrivals=self.arrivals[kept],
            exposed=self.exposed[kept],
        )
