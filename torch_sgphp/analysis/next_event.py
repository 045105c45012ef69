"""What a model expects of each event, given those before it: its time, and then its type."""

import torch
from torch import Tensor

from torch_sgphp.analysis.scores import Predictions
from torch_sgphp.analysis.survival import expected_times, wait_starts
from torch_sgphp.nn.latent.spells import spell_number
from torch_sgphp.nn.likelihood.conditional import ConditionalIntensity
from torch_sgphp.nn.likelihood.filters import Filter, SpellFilter

_CHUNK_VALUES = 1 << 22
_VALUES_A_TYPE = 64  # held in memory for each wait, while it is integrated


def predict(conditional: ConditionalIntensity) -> Predictions:
    """Predict the time and the type of each scored event. The others get zeros."""
    data, types, latent = conditional.data, conditional.values.layout.types, conditional.filter
    scored, sequence, starts = data.scored.nonzero()[:, 0], data.sequence_index, wait_starts(data)

    def expected(events: Tensor) -> Tensor:
        def rates(index: Tensor, wait: Tensor) -> Tensor:
            own = events[index]
            return conditional.components.rates_given(sequence[own], starts[own] + wait, own)

        level = _Levels(latent, events, sequence[events], starts[events]) if latent else None
        return expected_times(data, events, rates, level)

    time = torch.zeros_like(data.times)
    size = _CHUNK_VALUES // (types * (_VALUES_A_TYPE + (latent.num_states if latent else 0)))
    for events in scored.split(max(size, 1)) if len(scored) else ():
        time[events] = expected(events)
    if types == 1:
        return Predictions(time=time)
    rates = conditional.intensity(sequence[scored], data.times[scored])
    chances = time.new_zeros(len(time), types).index_copy(0, scored, rates / rates.sum(1, True))
    return Predictions(time=time, type_probability=chances)


class _Levels:
    """The posterior of each type's latent level during n waits, as a `survival.Level`.

    Attributes:
        chance, level: (n, K, states).
    """

    def __init__(self, latent: Filter, events: Tensor, sequence: Tensor, starts: Tensor) -> None:
        self.chance, self.level = latent.states(sequence, starts, events)
        self.changes, self.transition = torch.full_like(starts, torch.inf), None
        if isinstance(latent, SpellFilter):
            self.length, clock = latent.spells.length, starts - latent.spells.zero[sequence]
            self.changes = (spell_number(clock, self.length) + 1).double() * self.length - clock
            self.transition, self.submodel = latent.chain.transition, latent.targets[sequence]

    def hazard(self, index: Tensor, integrals: Tensor) -> Tensor:
        chance, level = self.chance[index], self.level[index]
        background = [
            -(chance * _survival(level * masses[:, :-1, None])).sum(2).log().sum(1)
            for masses in integrals.unbind(1)
        ]
        return torch.stack(background, 1) + integrals[..., -1]

    def advance(self, index: Tensor, integrals: Tensor, changed: Tensor) -> None:
        chance = self.chance[index] * _survival(self.level[index] * integrals[:, :-1, None])
        self.chance[index] = chance / chance.sum(2, keepdim=True)
        if self.transition is not None and len(index := index[changed]):
            for part in index.split(_CHUNK_VALUES // self.transition[self.submodel[0]].numel() + 1):
                by_spell = self.chance[part].unflatten(2, (-1, self.transition.shape[-1]))
                self.chance[part] = (by_spell @ self.transition[self.submodel[part]]).flatten(2)
            self.changes[index] += self.length


def _survival(exponent: Tensor) -> Tensor:
    """exp(-exponent), clamped so that it does not underflow to zero."""
    return (-exponent.clamp(max=300)).exp()
