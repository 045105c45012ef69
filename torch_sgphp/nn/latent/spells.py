"""Spells: equal lengths of time, in each of which the baseline has one level.

They are counted from where the baseline's clock reads 0, so a window's first and last may be short.
`wandering.py` says how the level moves from one to the next.
"""

from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.data.covariates import Steps
from torch_sgphp.data.ranges import expand

_SLACK = 1e-9  # of a spell: rounding must not leave a sliver of one


def spell_number(clock: Tensor, length: float) -> Tensor:
    """Which spell each reading of the clock lies in. At a change, it is the one that begins."""
    return (clock / length + _SLACK).floor().long()


class Spells:
    """The n spells that meet S windows, from (S,) `low` to `high`, in order.

    Args:
        zero: (S,) the time at which each sequence's clock reads 0.

    Attributes:
        offsets: (S + 1,) sequence s has spells `offsets[s]:offsets[s + 1]`, and at least one.
    """

    def __init__(self, length: float, zero: Tensor, low: Tensor, high: Tensor) -> None:
        self.length, self.zero = length, zero
        self.first = spell_number(low - zero, length)
        self.last = (-spell_number(zero - high, length)).maximum(self.first + 1)
        self.offsets = pad((self.last - self.first).cumsum(0), (1, 0))

    def __len__(self) -> int:
        return int(self.offsets[-1])

    def holding(self, sequence: Tensor, times: Tensor) -> Tensor:
        """The index of the spell that contains each time in a sequence."""
        return self.on_clock(sequence, times - self.zero[sequence])

    def on_clock(self, sequence: Tensor, clock: Tensor) -> Tensor:
        """The index of the spell that contains each reading of a sequence's clock."""
        first, last = self.first[sequence], self.last[sequence]
        number = spell_number(clock, self.length).clamp(first, last - 1)
        return number - first + self.offsets[sequence]

    def steps(self) -> Steps:
        """A covariate that changes with each spell."""
        times = expand(self.first, self.last)[1].double() * self.length
        return Steps(times, 0 * times, self.offsets[:-1], self.offsets[1:], -self.zero)
