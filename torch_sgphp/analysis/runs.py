"""A simulation's runs, one for each sequence to draw, with their latent levels and outcome.

With spells, a state is u J + j, for a sequence's own factor u and a spell's j, as in
`nn/latent/wandering.py`.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.analysis.random_stream import RandomStream
from torch_sgphp.data.ranges import prefix_sums
from torch_sgphp.nn.latent.spells import spell_number
from torch_sgphp.nn.latent.wandering import BITS
from torch_sgphp.nn.likelihood.background import Segments
from torch_sgphp.nn.likelihood.values import TermValues


class Runs(NamedTuple):
    """R sequences to simulate, each from its own time 0."""

    sequence: Tensor  # (R,) whose history it follows, and whose background it has
    member: Tensor  # (R,) which of the M processes
    level: Tensor  # (R, K) multiplies the baseline
    state: Tensor | None = None  # (R, K) with spells, the state of the first spell

    def part(self, which: slice) -> "Runs":
        return Runs._make(None if field is None else field[which] for field in self)


class Outcome(NamedTuple):
    times: Tensor  # (N,) sorted by run, and within it
    types: Tensor  # (N,)
    counts: Tensor  # (R,)
    length: Tensor  # (R,) less than was asked, where a run was stopped
    stopped: Tensor  # (R,)
    fields: dict[str, Any]  # any marks and places, as `EventSequences` holds them


def draw_states(chances: Tensor, sequence: Tensor, random: RandomStream) -> Tensor:
    """(R, K) a state for each run of a `sequence`, from their (S, K, states) `chances`."""
    cumulative = chances.cumsum(-1)
    uniform = random.uniform(cumulative[sequence, :, 0])
    below = (cumulative[sequence, :, state] < uniform for state in range(chances.shape[-1] - 1))
    return sum(below)  # type: ignore[return-value]


def draw_levels(values: TermValues, runs: Runs, segments: Segments, random: RandomStream) -> Tensor:
    """(n, K) the level in each segment of the runs: their own, or a path of the spells' chain."""
    run, chain, length = segments.owner, values.chain, values.layout.spells
    if chain is None or length is None or runs.state is None:
        return runs.level[run]
    number = spell_number((segments.low + segments.high) / 2 - segments.jumped, length)
    first, submodel = torch.searchsorted(run, run), segments.row % len(chain.flip)
    flip = pad((number.diff() > 0) & (run.diff() == 0), (1, 0))[:, None] * chain.flip[submodel]
    began = runs.state[run] % (BITS + 1)
    now = runs.state[run] - began
    for bit in range(BITS):
        flips = prefix_sums(random.uniform(flip) < flip)[1:]
        now += (flips - flips[first] + (bit < began)) % 2
    return chain.level.flatten(1)[submodel, now]
