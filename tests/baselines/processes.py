"""Processes with a known likelihood, written plainly and apart from the package."""

import dataclasses

import numpy as np
import torch

from torch_sgphp import EventSequences
from torch_sgphp.baselines import log_likelihood


@dataclasses.dataclass
class Exponential:
    rates: tuple = (1.0,)
    branching: tuple = ((0.5,),)
    decays: tuple = (4.0,)

    def sample(self, sequences, end, seed):
        rng = np.random.default_rng(seed)

        def lags(types):
            return rng.exponential(1 / np.array(self.decays)[types])

        drawn = [cascade(rng, self.rates, self.branching, lags, end) for _ in range(sequences)]
        times, types = zip(*drawn, strict=True)
        return EventSequences.from_arrays(
            times, end=end, types=types if len(self.rates) > 1 else None
        )

    def log_likelihood(self, data):
        mu, a, b = (np.array(x) for x in dataclasses.astuple(self))
        total = 0.0
        for one in data:
            t, end = one.times.numpy(), one.end.item()
            k = np.zeros(len(t), int) if one.types is None else one.types.numpy()
            lag = t[:, None] - t
            pairs = a[k][:, k] * b[k] * np.exp(-b[k] * abs(lag)) * (lag > 0)
            total += np.log(mu[k] + pairs.sum(1)).sum() - mu.sum() * (end - one.start.item())
            total -= a.sum(0)[k] @ (1 - np.exp(-b[k] * (end - t)))
        return total


NETWORK = Exponential(rates=(0.6, 0.3), branching=((0.3, 0.0), (0.4, 0.3)), decays=(5.0, 2.0))


def cascade(rng, rates, branching, draw_lags, end):
    """Immigrants, then each generation's children."""
    targets = range(len(rates))
    types = np.repeat(targets, rng.poisson(np.array(rates) * end))
    times = rng.uniform(0, end, len(types))
    generations = [(times, types)]
    while len(times):
        children = rng.poisson(np.array(branching)[:, types])
        parents = np.concatenate([np.repeat(np.arange(len(times)), n) for n in children])
        times = times[parents] + draw_lags(types[parents])
        types = np.repeat(targets, children.sum(1))[times < end]
        times = times[times < end]
        generations.append((times, types))
    times, types = (np.concatenate(x) for x in zip(*generations, strict=True))
    return np.sort(times), types[np.argsort(times)]


def sine_hawkes(sequences, end, seed):
    """mu = 1, and phi = sin(lag) / 4 up to pi."""
    rng = np.random.default_rng(seed)

    def lags(types):
        return np.arccos(rng.uniform(-1, 1, len(types)))

    times = [cascade(rng, [1.0], [[0.5]], lags, end)[0] for _ in range(sequences)]
    return EventSequences.from_arrays(times, end=end)


def wave(t):
    return 2.0 + 1.5 * np.sin(2 * np.pi * t / 24)


def wave_poisson(sequences, seed, start=0.0, end=24.0):
    rng = np.random.default_rng(seed)
    times = [rng.uniform(start, end, rng.poisson(4 * (end - start))) for _ in range(sequences)]
    kept = [np.sort(t[rng.uniform(0, 4, len(t)) < wave(t)]) for t in times]
    return EventSequences.from_arrays(kept, start=start, end=end)


def per_event(model, data):
    return log_likelihood(model.score(data), data).sum().item() / data.num_events


def rescaled(data, factor):
    fields = ("times", "start", "end", "origin", "phase")
    return dataclasses.replace(data, **{name: getattr(data, name) * factor for name in fields})


def assert_near(actual, expected, tolerance):
    np.testing.assert_allclose(torch.as_tensor(actual).numpy(), expected, rtol=0, atol=tolerance)


def distance(actual, expected):
    return np.sqrt(np.mean((actual.numpy() - expected) ** 2))
