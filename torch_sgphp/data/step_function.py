"""A covariate as a step function of time."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.data.ranges import search


class Steps(NamedTuple):
    """One covariate of S sequences, which may share rows. A value holds until the next row.

    NaN stands for a value that is not known. Nothing is known before a sequence's first row, and
    a last row of NaN says where its table ends.
    """

    times: Tensor  # (R,) float64, in the data's unit, and sorted within each first:last
    values: Tensor  # (R,) float64: numbers, or positions in `categories`
    first: Tensor  # (S,) sequence s reads rows first[s]:last[s], of which there is at least one
    last: Tensor
    shift: Tensor  # (S,) time t of sequence s is t + shift[s] in `times`
    categories: tuple[str, ...] | None = None

    def pick(self, sequences: Tensor) -> Steps:
        """The covariate of some of the sequences."""
        return self._replace(**{f: getattr(self, f)[sequences] for f in ("first", "last", "shift")})

    def to(self, device: torch.device) -> Steps:
        return self._replace(**{f: getattr(self, f).to(device) for f in self._fields[:5]})

    def only(self, rows: Tensor) -> Steps:
        """Keep the rows where the (R,) mask is true, and each sequence's first."""
        rows = rows.index_fill(0, self.first, True)
        before = pad(rows.cumsum(0), (1, 0))
        first, last = before[self.first], before[self.last]
        return self._replace(
            times=self.times[rows], values=self.values[rows], first=first, last=last
        )

    def slack(self, low: Tensor, high: Tensor) -> Tensor:
        """(S,) a bound on the rounding error of adding `shift` to times from `low` to `high`."""
        return 1e-9 * (high - low) + 1e-14 * (self.shift.abs() + high.abs())

    def after(self, sequence: Tensor, times: Tensor) -> Tensor:
        """The first row at or after each time in a sequence."""
        first, last = self.first[sequence], self.last[sequence]
        return search(self.times, first, last, times + self.shift[sequence])

    def just_before(self, sequence: Tensor, times: Tensor) -> Tensor:
        """The value that holds just before each time in a sequence."""
        row = self.after(sequence, times) - 1
        return self.values[row].where(row >= self.first[sequence], torch.nan)
