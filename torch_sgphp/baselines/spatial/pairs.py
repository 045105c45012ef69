"""What every earlier event adds to the intensity at an event, summed or sampled in blocks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sgphp.baselines.gaps import Gaps

_BLOCK = 2**18  # pairs at a time
_MOST_ROWS = 256
_LEAST_LOG = -60.0  # of a pair's share of the largest; subnormal numbers are slow


class Kernel(NamedTuple):
    """Parent j adds exp(log_scale_j) * (1 + lag / c)^-p * (r^2 + width_j)^-(1 + rho).

    `log_scale` and `width` have shape (N,), and the rest are scalars.
    """

    log_scale: Tensor
    width: Tensor
    c: Tensor
    p: Tensor
    rho: Tensor

    def log_rate(self, parent: Tensor, lag: Tensor, square: Tensor) -> Tensor:
        """(P,) the log of that rate, for P pairs with these lags and squared distances."""
        in_space = (1 + self.rho) * (square + self.width.index_select(0, parent)).log()
        return self.log_scale.index_select(0, parent) - self.p * (lag / self.c).log1p() - in_space


class Sample(NamedTuple):
    """P pairs, whose weighted sum for each child estimates that over all its parents."""

    row: Tensor  # the child's position among those that were asked for
    parent: Tensor
    lag: Tensor
    square: Tensor  # of the distance
    log_weight: Tensor


class ParentPairs:
    """Each event with all the strictly earlier ones of its sequence, on the CPU.

    Args:
        places: (N, 2).
        least_square: (N,) the least squared distance that each event keeps from its parents.
    """

    def __init__(
        self, gaps: Gaps, places: np.ndarray, least_square: np.ndarray | None = None
    ) -> None:
        self._times = torch.from_numpy(gaps.times)
        self._x, self._y = torch.from_numpy(places.T.copy())
        self._least = None if least_square is None else torch.from_numpy(least_square)
        # The parents of event i are those from first[i] up to stop[i].
        self._first = gaps.data.offsets.numpy()[gaps.owner]
        self._stop = gaps.source - gaps.owner

    def log_sums(self, kernel: Kernel, children: np.ndarray) -> np.ndarray:
        """(n,) the log of the sum over all parents of n ascending events; -inf with none."""
        found = np.full(len(children), -np.inf)
        for rows, _, log_largest, rates in self._blocks(kernel, children):
            found[rows] = (log_largest + rates.sum(1).double().log()).numpy()
        return found

    def sample(self, kernel: Kernel, children: np.ndarray, draws: int) -> Sample:
        """A systematic sample of each child's parents, in proportion to what they add.

        The weights make the sums exact under `kernel`, and nearly unbiased under any other.
        """
        rng = np.random.default_rng(0)
        parents = np.full((len(children), draws), -1)
        log_sums = np.zeros(len(children))
        for rows, first, log_largest, rates in self._blocks(kernel, children):
            running = rates.cumsum(1, dtype=torch.float64)
            levels = (np.arange(draws) + rng.random((len(rows), 1))) / draws
            drawn = torch.searchsorted(running, torch.from_numpy(levels) * running[:, -1:])
            parents[rows] = first + drawn.numpy()
            log_sums[rows] = (log_largest + running[:, -1].log()).numpy()

        # A parent that was drawn several times is listed once.
        starts = np.flatnonzero(np.diff(parents, axis=1, prepend=-2))
        repeats = np.diff(starts, append=parents.size)
        real = parents.flat[starts] >= 0
        starts, repeats = starts[real], repeats[real]
        row, parent = starts // draws, torch.from_numpy(parents.flat[starts])
        child = torch.from_numpy(children[row])
        lag, square = self._times[child] - self._times[parent], self._squares(child, parent)
        log_weight = torch.from_numpy(log_sums[row] + np.log(repeats / draws))
        log_weight -= kernel.log_rate(parent, lag, square)
        return Sample(torch.from_numpy(row), parent, lag, square, log_weight)

    def _squares(self, child: Tensor, parent: Tensor | slice) -> Tensor:
        across = self._y[child] - self._y[parent]
        square = (self._x[child] - self._x[parent]).square_().addcmul_(across, across)
        return square if self._least is None else square.clamp_(min=self._least[child])

    def _blocks(
        self, kernel: Kernel, children: np.ndarray
    ) -> Iterator[tuple[np.ndarray, int, Tensor, Tensor]]:
        """The rates of all pairs, for a few children at a time. Those with no parent are skipped.

        Differences are taken in float64, and their powers in float32.

        Yields:
            (R,) positions in `children`; the first of W consecutive parents; (R,) the log of each
            child's largest rate; and (R, W) its rates over that.
        """
        times, log_scale = self._times / kernel.c, kernel.log_scale.float()
        width, p, rho = kernel.width.float(), float(kernel.p), float(kernel.rho)
        pending = np.flatnonzero(self._stop[children] > self._first[children])
        while len(pending):
            some = children[pending[:_MOST_ROWS]]
            sizes = np.arange(1, len(some) + 1) * (self._stop[some] - self._first[some[0]])
            some = some[: max(1, int((sizes <= _BLOCK).sum()))]
            rows, pending = pending[: len(some)], pending[len(some) :]
            first, stop = self._first[some, None], self._stop[some, None]
            low, high = int(first[0, 0]), int(stop[-1, 0])
            child, parent = torch.from_numpy(some[:, None]), slice(low, high)

            in_time = (times[child] + 1 - times[parent]).float().abs_().log_()
            in_space = self._squares(child, parent).float().add_(width[parent]).log_()
            logs = torch.add(log_scale[parent], in_time, alpha=-p).add_(in_space, alpha=-1 - rho)
            # Only the columns at either end can hold events that are not a row's parents.
            early, late = np.arange(low, first[-1, 0]), np.arange(stop[0, 0], high)
            logs[:, : len(early)].masked_fill_(torch.from_numpy(early < first), -torch.inf)
            logs[:, stop[0, 0] - low :].masked_fill_(torch.from_numpy(late >= stop), -torch.inf)
            largest = logs.amax(1, keepdim=True)
            yield rows, low, largest[:, 0].double(), logs.sub_(largest).clamp_(_LEAST_LOG).exp_()
