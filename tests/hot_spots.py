"""Events with places, simulated in NumPy alone: hot spots in a square of side 10."""

import numpy as np

import torch_sgphp as sg

SIDE, DAY, DELAY = 10.0, 24.0, 0.5


def offsets(rng, count, spread, tail):
    """Normal with this deviation in each coordinate or, with a `tail`, Student's t."""
    scale = np.sqrt(tail / rng.chisquare(tail, (count, 1))) if tail else 1.0
    return spread * scale * rng.normal(size=(count, 2))


def simulate(
    events, ratio, *, seed=0, days=30, wander=0.35, spread=0.1, tail=None, growth=0.0, types=None
):
    """One sequence in hours. Each event has a mark, `size`, and offspring spread by exp(growth *
    size). The level wanders over about three hours, and the hot spots are the same for all seeds.
    """
    fixed, rng, end = np.random.default_rng(0), np.random.default_rng([1, seed]), days * DAY
    centres, widths = fixed.uniform(1, SIDE - 1, (25, 2)), fixed.uniform(0.05, 0.6, 25)
    hours = np.arange(0, end, 0.25)
    noise = rng.normal(size=len(hours) + 99)
    noise = np.convolve(noise, fading := np.exp(-np.arange(100) / 12), "valid")
    rate = np.exp(wander * noise / np.linalg.norm(fading)) * (1 + 0.6 * np.sin(hours * np.pi / 12))
    counts = rng.poisson(rate / rate.sum() * events * (1 - ratio))
    times = hours.repeat(counts) + rng.uniform(0, 0.25, counts.sum())
    spot = rng.integers(25, size=len(times))
    places = centres[spot] + widths[spot, None] * rng.normal(size=(len(times), 2))
    anywhere = rng.random(len(times)) < 0.3
    places[anywhere] = rng.uniform(0, SIDE, (anywhere.sum(), 2))
    born = []
    while len(times):
        sizes = rng.uniform(-1, 1, len(times))
        born.append((times, places, sizes))
        parent = np.arange(len(times)).repeat(rng.poisson(ratio, len(times)))
        moves = offsets(rng, len(parent), spread, tail) * np.exp(growth * sizes[parent, None])
        times, places = times[parent] + rng.exponential(DELAY, len(parent)), places[parent] + moves
        times, places = times[times < end], places[times < end]
    times, places, sizes = map(np.concatenate, zip(*born, strict=True))
    kinds = None if types is None else rng.integers(types, size=len(times))
    return sg.EventSequences.from_arrays(
        times, end=end, places=places, marks={"size": sizes}, types=kinds, unit="hour"
    )
