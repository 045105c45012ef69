"""The spells' levels: what the events so far say about them, and draws of how they go on.

A state is u J + j, for a sequence's own factor u and a spell's j, as in `nn/wandering.py`.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.analysis.background import Terms
from torch_sgphp.analysis.chance import Chance
from torch_sgphp.analysis.filtering import CHUNK_VALUES, Belief, Filter, running_log
from torch_sgphp.analysis.process import Process
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.latent import markov
from torch_sgphp.nn.latent.spells import spell_number
from torch_sgphp.nn.latent.wandering import COINS, Chain, Forward, Observed


class SpellFilter(Filter):
    """Exact: the chain's prediction for a spell, updated by its own events so far."""

    def __init__(self, process: Process, data: EventSequences, chain: Chain) -> None:
        super().__init__(process, data)
        self.chain, self.end, self.types = chain, data.end, process.layout.types
        self.spells = spells = process.layout.spells_in(data, data.start, data.end)
        terms, mass = self.baseline.masses()
        within = spells.on_clock(terms.owner, (terms.low + terms.high) / 2)
        expected = mass.new_zeros(len(spells), self.types).index_add_(0, within, mass)
        spell = spells.holding(self.unit // self.types, self.times)
        events = (self.background, self.triggered, spell, self.unit % self.types)
        self.forward = Forward(chain, Observed(*events, expected, spells.offsets))
        self.log_prior = self.forward.log_prior().permute(1, 3, 0, 2).flatten(0, 1)
        self.spent_before = markov.sums_before(expected.T, spells.offsets)
        self.key = self.unit * len(spells) + spell

    def at_end(self) -> Tensor:
        """(S, K, states) the chance of each just after a window's end."""
        forward, spells = self.forward, self.spells
        within = forward.filtered()[:, :, spells.offsets[1:] - 1]
        begins = spell_number(self.end - spells.zero, spells.length) >= spells.last
        within = torch.where(begins[:, None], within @ self.chain.transition[:, None], within)
        return (within * forward.joint.softmax(1)[..., None]).permute(2, 0, 1, 3).flatten(2)

    def _believe(self, unit: Tensor, seen: Tensor, spent: Tensor, times: Tensor) -> Belief:
        kind, spell = unit % self.types, self.spells.holding(unit // self.types, times)
        first = torch.searchsorted(self.key, unit * len(self.spells) + spell).minimum(seen)
        spent, own = spent - self.spent_before[kind, spell], self.unit % self.types
        rows = max(1, CHUNK_VALUES // (len(unit) + len(self.unit) + 1))
        levels, moments = self.chain.level.flatten(1).T, spent.new_full((3, len(spent)), -torch.inf)
        for level, log_prior in zip(levels.split(rows), self.log_prior.split(rows), strict=True):
            running = running_log(level[:, own] * self.background + self.triggered)
            term = log_prior[:, kind, spell] - level[:, kind] * spent
            Belief.gather(
                moments, term + running[:, seen] - running[:, first], level.log()[:, kind]
            )
        return Belief.of(moments)


def draw_states(chances: Tensor, sequence: Tensor, chance: Chance) -> Tensor:
    """(R, K) a state for each run of a `sequence`, from their (S, K, states) `chances`."""
    ladder = chances.cumsum(-1)
    uniform = chance.uniform(ladder[sequence, :, 0])
    return sum(ladder[sequence, :, state] < uniform for state in range(ladder.shape[-1] - 1))  # type: ignore[return-value]


def draw_levels(chain: Chain, length: float, terms: Terms, state: Tensor, chance: Chance) -> Tensor:
    """(n, K) the level in each stretch of R runs, which begin in the (R, K) `state`."""
    run, number = terms.owner, spell_number((terms.low + terms.high) / 2, length)
    first = torch.searchsorted(run, run)
    turn = pad((number.diff() > 0) & (run.diff() == 0), (1, 0))[:, None] * chain.turn
    began = state[run] % (COINS + 1)
    now = state[run] - began
    for coin in range(COINS):
        turns = (chance.uniform(turn) < turn).cumsum(0)
        now += (turns - turns[first] + (coin < began)) % 2
    return chain.level.flatten(1).T.gather(0, now)
