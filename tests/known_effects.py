"""Processes with known effects, simulated in NumPy with no code from the package."""

import numpy as np

import torch_sgphp as sg

WINDOW, SUPPORT, DECAY = 100.0, 4.0, 2.0
LABELS = np.array(["a", "b", "c", "d"])


def normal(random, size):
    return random.standard_normal(size)


def category(random, size):
    return LABELS[random.integers(4, size=size)]


def by_label(*values):
    return lambda x: np.array(values)[np.searchsorted(LABELS, x)]


# How the values are drawn, and what they do.
SHAPES = {
    "monotone": (normal, lambda x: np.exp(0.5 * x)),
    "u_shaped": (lambda random, size: random.uniform(-1, 1, size), lambda x: 0.5 + 1.5 * x**2),
    "categorical": (category, by_label(0.5, 1.0, 1.7, 0.8)),
    "useless": (normal, np.ones_like),
    "magnitude": (
        lambda random, size: 3 + random.exponential(0.43, size),
        lambda x: np.exp(1.5 * x),
    ),
    "followers": (lambda random, size: random.lognormal(5, 1.5, size), lambda x: x**0.4),
}


def with_mean_one(shape, seen=None):
    """The effect, scaled over the values `seen` or else over their distribution."""
    draw, effect = SHAPES[shape]
    mean = effect(draw(np.random.default_rng(0), 200_000) if seen is None else seen).mean()
    return lambda x: effect(x) / mean


def simulate(sequences, *, covariates=None, marks=None, seed=0, step=5.0, ratio=0.5, rate=1.0):
    """mu = rate (1 + sin / 2) and an exponential trigger, times effects given as {name: shape}.

    Each covariate takes a new value once a `step`. Returns the data, and every name's values.
    """
    covariates, marks, random = covariates or {}, marks or {}, np.random.default_rng(seed)
    steps = round(WINDOW / step)
    values = {name: SHAPES[s][0](random, sequences * steps) for name, s in covariates.items()}
    level = np.ones(sequences * steps)
    for name, shape in covariates.items():
        level *= with_mean_one(shape)(values[name])
    cell = np.repeat(np.arange(len(level)), random.poisson(1.5 * rate * level * step))
    owner, time = cell // steps, (cell % steps + random.random(len(cell))) * step
    kept = 1.5 * random.random(len(cell)) < 1 + np.sin(time / 16) / 2
    owner, time, born = owner[kept], time[kept], []
    effects = {name: with_mean_one(shape) for name, shape in marks.items()}
    while len(time):
        own = {name: SHAPES[shape][0](random, len(time)) for name, shape in marks.items()}
        born.append({"owner": owner, "time": time} | own)
        weight = np.prod([np.ones(len(time)), *(effects[n](own[n]) for n in marks)], 0)
        parent = np.repeat(np.arange(len(time)), random.poisson(ratio * weight))
        owner, time = owner[parent], time[parent] + random.exponential(1 / DECAY, len(parent))
        owner, time = owner[time < WINDOW], time[time < WINDOW]
    events = {key: np.concatenate([part[key] for part in born]) for key in born[0]}

    def laid_out(key):
        return [events[key][events["owner"] == s] for s in range(sequences)]

    data = sg.EventSequences.from_arrays(
        laid_out("time"), end=WINDOW, marks={name: laid_out(name) for name in marks}
    )
    if covariates:
        cell = np.arange(sequences * steps)
        table = {"sequence": cell // steps, "time": cell % steps * step} | values
        data = data.with_covariates(table, time="time", sequence="sequence")
    return data, values | {name: events[name] for name in marks}


def middle(values):
    """The categories, or points across the middle 90% of the numbers."""
    if values.dtype.kind == "U":
        return LABELS
    return np.quantile(values, np.linspace(0.05, 0.95, 19))
