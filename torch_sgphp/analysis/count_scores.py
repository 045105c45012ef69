"""The continuous ranked probability score (CRPS) of forecasts of a count."""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from torch_sgphp.analysis.scores import history_of
from torch_sgphp.analysis.time_grid import ROUNDING
from torch_sgphp.data.ranges import GOLDEN, search
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.likelihood.pairs import split_by_cost

_SAMPLES = 100  # futures from each origin
_ORIGINS = 200  # in all, but at least one in each sequence that is long enough
_EVENTS_AT_ONCE = 1 << 19


def crps(samples: Tensor, observed: Tensor) -> Tensor:
    """(n,) E|X - observed| - E|X - X'| / 2, estimated without bias from (D, n) samples of X."""
    count, ordered = len(samples), samples.double().sort(0).values
    weights = torch.arange(1 - count, count, 2, dtype=torch.float64, device=samples.device)
    return (ordered - observed).abs().mean(0) - ordered.T @ weights / (count * (count - 1))


def origins(data: EventSequences, horizon: float) -> Tensor:
    """(R, S) when each sequence's forecasts start, or NaN where it has fewer than R.

    Its scored time is cut into whole horizons. If those are too many, an even spread is kept.
    """
    start = data.scored_start
    held = ((data.end - start) / horizon + ROUNDING).floor()
    if not held.any():
        raise ValueError(
            f"horizon must fit into the scored time of a sequence, at most "
            f"{(data.end - start).max():g}, got {horizon:g}"
        )
    kept = (held * min(1.0, _ORIGINS / float(held.sum()))).round().clamp(min=1).minimum(held)
    number = torch.arange(int(kept.max()), device=data.device)[:, None]
    # Steps of the golden ratio keep the sequences from all starting at one time of their windows.
    stagger = torch.arange(len(data), device=data.device).to(held) * GOLDEN % 1
    times = start + horizon * ((number + stagger) * held / kept).floor()
    return times.where(number < kept, torch.nan)


def count_score(
    sample_counts: Callable[..., Tensor], data: EventSequences, horizon: float, seed: int
) -> float:
    """The mean CRPS over the `origins`, of a `sample_counts` method as in `baselines.Model`."""
    times = origins(data, horizon)
    sequence, now = (~times.isnan()).nonzero()[:, 1], times[~times.isnan()]
    # An origin costs a copy of its sequence, and the events of its futures.
    rate = data.num_scored / float((data.end - data.scored_start).sum())
    cost, found = data.lengths[sequence] + _SAMPLES * (1 + rate * horizon), []
    for number, span in enumerate(split_by_cost(cost, _EVENTS_AT_ONCE)):
        part = data[sequence[span]]
        history = history_of(dataclasses.replace(part, cut=now[span]))
        before_end = search(part.times, part.offsets[:-1], part.offsets[1:], now[span] + horizon)
        observed = before_end - part.offsets[:-1] - history.lengths
        counts = sample_counts(history, horizon, samples=_SAMPLES, seed=seed + number)
        counts = torch.as_tensor(counts, device=data.device)
        if counts.shape != (_SAMPLES, len(part)):
            raise ValueError(
                f"sample_counts must return the shape (samples, sequences), "
                f"{(_SAMPLES, len(part))}, got {tuple(counts.shape)}"
            )
        found.append(crps(counts, observed))
    return float(torch.cat(found).mean())
