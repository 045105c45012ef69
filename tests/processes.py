"""Processes that are simulated with nothing of the package."""

import numpy as np

import torch_sgphp as sg


def self_correcting(sequences, *, end=100.0, seed=0):
    """intensity(t) = exp(t - the events so far), of Isham and Westcott."""
    random, found = np.random.default_rng(seed), []
    for _ in range(sequences):
        times, now = [], 0.0
        while (now := now + np.log1p(random.exponential() * np.exp(len(times) - now))) < end:
            times.append(now)
        found.append(times)
    return sg.EventSequences.from_arrays(found, end=end)


def renewal(sequences, *, sigma=1.0, end=100.0, seed=0):
    """Log-normal gaps with a mean of 1."""
    gaps = np.random.default_rng(seed).lognormal(-(sigma**2) / 2, sigma, (sequences, 5 * int(end)))
    return sg.EventSequences.from_arrays([t[t < end] for t in gaps.cumsum(1)], end=end)


def inhibited(sequences, *, end=100.0, seed=0):
    """Three types at a rate of 1. Each event of type 0 multiplies type 1's by exp(-e^-lag)."""
    random, times, types = np.random.default_rng(seed), [], []
    for _ in range(sequences):
        t = np.sort(random.uniform(0, end, random.poisson(3 * end)))
        kind = random.integers(3, size=len(t))
        lag = t[:, None] - t[kind == 0]
        factor = np.exp(-np.exp(-np.where(lag > 0, lag, np.inf)).sum(1))
        kept = (kind != 1) | (random.uniform(size=len(t)) < factor)
        times.append(t[kept])
        types.append(kind[kept])
    return sg.EventSequences.from_arrays(times, end=end, types=types)


def with_every_term(sequences, *, end=100.0, typed=False, seed=0):
    """A Hawkes process with the mark `size`, the covariate `x`, levels, and a pause after events.

    Places lie in the unit square, and are near the last event's if that was recent. With types,
    an event of type 1 has no child of type 0.
    """
    random, found = np.random.default_rng(seed), []
    steps = {"time": np.array([0, 0.3, 0.6]) * end, "x": np.array([0.0, 2.0, 1.0])}
    for level in np.linspace(0.6, 1.0, sequences):
        t = random.uniform(0, end, random.poisson(3 * level * end))
        t = t[random.uniform(0, 3, len(t)) < 1 + steps["x"][steps["time"].searchsorted(t) - 1]]
        generations = [np.stack([t, random.random(len(t)), random.integers(2, size=len(t))])]
        while (last := generations[-1]).size:
            t, _, kind = last.repeat(random.poisson(0.9 * last[1]), 1)
            lag, size, own = random.exponential(0.4, len(t)), *random.random((2, len(t)))
            generations.append(np.stack([t + lag, size, np.maximum(kind, own < 0.5)]))
        rows = np.concatenate(generations, 1)
        rows = rows[:, rows[0].argsort()]
        found.append(rows[:, (rows[0] < end) & (np.diff(rows[0], prepend=-1) > 0.03)])
    times, sizes, kinds = map(list, zip(*found, strict=True))
    types = [kind.astype(int) for kind in kinds] if typed else None
    places = [random.beta(2, 4, (len(t), 2)) for t in times]
    for t, place in zip(times, places, strict=True):
        for i in np.flatnonzero(np.diff(t) < 0.12):
            place[i + 1] = np.abs(place[i] + random.normal(0, 0.02, 2))
    data = sg.EventSequences.from_arrays(
        times, end=end, types=types, marks={"size": sizes}, places=places
    )
    return data.with_covariates(steps, fill="hold")


def descendants(random, first, ratio, lags, end):
    """The times of the `first` events and of all their offspring. `lags(n)` draws n lags."""
    generations = [np.asarray(first, dtype=float)]
    while len(last := generations[-1]):
        born = last.repeat(random.poisson(ratio, len(last)))
        generations.append(born + lags(len(born)))
    times = np.sort(np.concatenate(generations))
    return times[times < end]
