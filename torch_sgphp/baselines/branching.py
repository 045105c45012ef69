"""Counts of a classical Hawkes process over a horizon, simulated generation by generation."""

from collections.abc import Callable

import numpy as np

# The edges of cells, as shares of the horizon. They crowd where a trigger is steepest.
EDGES = np.unique(np.append(np.geomspace(1e-9, 1, 300), np.linspace(0, 1, 400)))


def most_events(expected: np.ndarray) -> np.ndarray:
    """The count at which an explosive simulation is stopped, given that due to its history."""
    return 1000 + 100 * expected


def simulate_counts(
    first: np.ndarray,
    trigger: np.ndarray,
    productivity: Callable[[int], np.ndarray],
    samples: int,
    random: np.random.Generator,
) -> np.ndarray:
    """(samples, S) the events of all generations.

    Args:
        first: (S, cells, K) the events expected in each cell from the baseline and the history.
        trigger: (source, cells, K) those expected from one new event, by their lag.
        productivity: draws n factors on that, one for each new event.
    """
    run = np.arange(samples * len(first))
    counts, most = np.zeros_like(run), np.tile(most_events(first.sum((1, 2))), samples)
    run, times, types = _offspring(first, run % len(first), 1.0, random)
    while len(run):
        counts += np.bincount(run, minlength=len(counts))
        factor = productivity(len(run)) * (counts < most)[run]
        factor = np.minimum(factor, most[run] / (trigger.sum((1, 2))[types] + 1e-9))
        parent, lags, types = _offspring(trigger, types, factor, random)
        inside = (times := times[parent] + lags) < 1
        run, times, types = run[parent[inside]], times[inside], types[inside]
    return counts.reshape(samples, -1)


def _offspring(
    masses: np.ndarray, row: np.ndarray, factor: np.ndarray | float, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The parent, lag and type of each event, for n parents with their rows of `masses`."""
    totals, size = masses.sum((1, 2)), masses[0].size
    parent = np.repeat(np.arange(len(row)), random.poisson(factor * totals[row]))
    row = row[parent]
    drawn = totals.cumsum()[row] - totals[row] * random.random(len(row))
    index = (np.searchsorted(masses.cumsum(), drawn) - row * size).clip(0, size - 1)
    cell, types = np.divmod(index, masses.shape[2])
    return parent, random.uniform(EDGES[cell], EDGES[cell + 1]), types
