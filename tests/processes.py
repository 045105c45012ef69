"""Processes that no sum of positive triggers describes, simulated with nothing of the package."""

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
