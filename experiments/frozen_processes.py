"""The processes of the frozen benchmark, simulated and scored in NumPy alone.

Do not change them: runs of different releases are compared fit by fit.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Curve = Callable[[np.ndarray], np.ndarray]


class Events(NamedTuple):
    """(events,) each, sorted by sequence and then by time."""

    sequence: np.ndarray
    times: np.ndarray
    types: np.ndarray

    def sorted(self) -> "Events":
        order = np.lexsort((self.times, self.sequence))
        return Events(*(field[order] for field in self))


class Integral:
    """That of a curve from zero, by the midpoint rule on cells that get finer towards zero."""

    def __init__(self, curve: Curve, end: float) -> None:
        self.x = end * np.linspace(0, 1, 100_001) ** 3
        cells = curve((self.x[1:] + self.x[:-1]) / 2) * np.diff(self.x)
        self.values = np.concatenate([[0.0], cells.cumsum()])
        self.total = self.values[-1]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.interp(x, self.x, self.values)

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """From the density that is proportional to the curve."""
        return np.interp(rng.uniform(0, self.total, count), self.values, self.x)


@dataclasses.dataclass(frozen=True)
class Process:
    """lambda_k(t) = rates[k] mu(t) + the sum over earlier events j of weights[k, k_j] phi(t - t_j).

    Attributes:
        options: what a user would tell the model, beside the support.
        cascades: each sequence begins with a first post at zero, which is not scored.
        tick: the step of a rounded clock, or zero.
        repeats: the mean number of repeats of an event within its own tick. Once the times are
            spread over their ticks, their lags are triangular, and `trigger` includes them so.
            That is the one process whose truth is not exact, as repeats never leave their tick.
    """

    mu: Curve
    phi: Curve
    window: float
    support: float
    options: dict[str, Any]
    rates: tuple[float, ...] = (1.0,)
    weights: tuple[tuple[float, ...], ...] = ((1.0,),)
    cascades: bool = False
    tick: float = 0.0
    repeats: float = 0.0

    def trigger(self, lag: np.ndarray) -> np.ndarray:
        if not self.tick:
            return self.phi(lag)
        return self.phi(lag) + self.repeats * 2 / self.tick * (1 - lag / self.tick).clip(0)

    @functools.cached_property
    def integrals(self) -> tuple[Integral, Integral, Integral]:
        """Of mu, of phi, and of phi with the repeats."""
        lags = (Integral(curve, self.support) for curve in (self.phi, self.trigger))
        return Integral(self.mu, self.window), *lags

    @property
    def branching_ratio(self) -> float:
        return float(self.integrals[2].total * np.abs(np.linalg.eigvals(self.weights)).max())

    def simulate(self, sequences: int, rng: np.random.Generator) -> Events:
        """One generation after another. With a tick, the times are rounded down to it."""
        (mu, phi, _), weights = self.integrals, np.array(self.weights)
        if self.cascades:
            parents = Events(np.arange(sequences), np.zeros(sequences), np.zeros(sequences, int))
        else:
            sequence, types = _poisson(rng, np.tile(self.rates, (sequences, 1)) * mu.total)
            parents = Events(sequence, mu.sample(rng, len(types)), types)
        generations = [parents]
        while len(parents.times):
            parent, types = _poisson(rng, weights.T[parents.types] * (phi.total + self.repeats))
            lags = phi.sample(rng, len(parent))
            lags[rng.uniform(0, phi.total + self.repeats, len(parent)) < self.repeats] = 0
            children = Events(parents.sequence[parent], parents.times[parent] + lags, types)
            parents = Events(*(field[children.times < self.window] for field in children))
            generations.append(parents)
        events = Events(*map(np.concatenate, zip(*generations, strict=True)))
        if self.tick:
            events = events._replace(times=np.floor(events.times / self.tick) * self.tick)
        return events.sorted()

    def log_likelihood(self, events: Events, sequences: int) -> float:
        """Of all the sequences together, pair by pair."""
        (sequence, times, types), weights = events, np.array(self.weights)
        intensity = np.array(self.rates)[types] * self.mu(times)
        child, back = np.arange(len(times)), 0
        while len(child):
            back += 1
            child = child[child >= back]
            near = times[child] - times[child - back] <= self.support
            child = child[near & (sequence[child] == sequence[child - back])]
            weight = weights[types[child], types[child - back]]
            intensity[child] += weight * self.trigger(times[child] - times[child - back])
        if self.cascades:
            intensity = intensity[np.diff(sequence, prepend=-1) == 0]
        mu, _, trigger = self.integrals
        offspring = weights.sum(0)[types] @ trigger(self.window - times)
        return float(np.log(intensity).sum() - sequences * sum(self.rates) * mu.total - offspring)


def _poisson(rng: np.random.Generator, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of each event, of Poisson counts with these (rows, columns) means."""
    cells = np.repeat(np.arange(means.size), rng.poisson(means).ravel())
    return np.divmod(cells, means.shape[1])


def _level(rate: float) -> Curve:
    return lambda x: np.full_like(x, rate)


def _decay(mass: float, scale: float) -> Curve:
    return lambda lag: mass / scale * np.exp(-lag / scale)


_CONSTANT = {"baseline": "constant"}

# Each sequence but a cascade has some 200 events.
PROCESSES = {
    "case1": Process(
        _level(1.0), lambda lag: 0.33 * np.sin(lag) * (lag <= np.pi), 100.0, 6.0, {"window": 100.0}
    ),
    "case2": Process(
        lambda t: 1 + np.sin(2 * np.pi * t / 100),
        lambda lag: 0.3 * (1 + np.sin(2 * np.pi * lag / 3)) * np.exp(-0.7 * lag),
        100.0,
        6.0,
        {"window": 100.0},
    ),
    "bursts": Process(_level(0.01), _decay(0.9, 0.3), 2000.0, 3.0, _CONSTANT),
    "ties": Process(_level(0.1), _decay(0.3, 5.0), 1000.0, 30.0, _CONSTANT, tick=1.0, repeats=0.2),
    "closed": Process(
        lambda t: (np.abs(t % 24 - 13) < 4) * (3 + np.cos(2 * np.pi * (t % 24 - 11) / 8)),
        _decay(0.4, 0.25),
        120.0,
        2.0,
        {"period": 24.0},
    ),
    "cascades": Process(
        _level(0.0),
        lambda lag: 0.8 * lag * np.exp(-lag),
        100.0,
        10.0,
        _CONSTANT,
        cascades=True,
    ),
    "fast": Process(
        lambda t: 0.6 + 0.8 * t / 100, _decay(0.5, 0.02), 100.0, 10.0, {"window": 100.0}
    ),
    "omori": Process(
        _level(0.08),
        lambda lag: 0.055 * (lag + 0.01) ** -1.15,
        1000.0,
        100.0,
        _CONSTANT | {"lag_scale": "log"},
    ),
    "delayed": Process(
        lambda t: 0.5 + 0.4 * np.cos(2 * np.pi * t / 20),
        lambda lag: 0.3 * np.exp(-(((lag - 7) / 0.7) ** 2) / 2),
        200.0,
        12.0,
        {"period": 20.0},
    ),
    "poisson": Process(
        lambda t: 1.2 + 3 * np.exp(-(((t - 35) / 11) ** 2) / 2),
        _level(0.0),
        100.0,
        5.0,
        {"window": 100.0},
    ),
    "types": Process(
        _level(1.0),
        _decay(1.0, 0.8),
        200.0,
        5.0,
        _CONSTANT | {"num_types": 3},
        rates=(0.25, 0.1, 0.15),
        weights=((0.4, 0.0, 0.15), (0.3, 0.2, 0.0), (0.0, 0.35, 0.0)),
    ),
}
