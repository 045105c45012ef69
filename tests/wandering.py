"""Days whose rate wanders, simulated with no code from the package."""

import numpy as np
from scipy import signal

import torch_sgphp as sg

DAY, SUPPORT = 1440.0, 60.0


def wander(rng, kind, shape, time):
    """Standard normal values for each minute, whose correlation is 1 / e after `time` minutes."""
    reach = int(6 * time)
    lag = np.arange(reach)
    weights = np.exp(-lag / time if kind == "rough" else -2 * (lag / time - 3) ** 2)
    noise = rng.standard_normal((shape[0], shape[1] + reach - 1))
    return signal.fftconvolve(noise, weights[None], "valid", axes=1) / np.linalg.norm(weights)


def wandering_days(days, ratio, *, kind="rough", spread=0.25, time=120.0, joined=False, seed=0):
    """About 500 events a day, with a daily rhythm and a trigger that decays over 10 minutes.

    The log of the baseline's level is an Ornstein-Uhlenbeck process ("rough"), or a GP with a
    squared exponential covariance ("smooth"). `joined` days are one long sequence.
    """
    rng = np.random.default_rng(seed)
    shape = (1, int(days * DAY)) if joined else (days, int(DAY))
    rhythm = 1 - 0.6 * np.cos(2 * np.pi * (np.arange(shape[1]) - 240) / DAY)
    level = np.exp(spread * wander(rng, kind, shape, time) - spread**2 / 2)
    sequences = []
    for counts in rng.poisson(500 / DAY * (1 - ratio) * rhythm * level):
        young = np.repeat(np.arange(shape[1]), counts) + rng.random(counts.sum())
        born = [young]
        while len(young):
            parents = np.repeat(young, rng.poisson(ratio, len(young)))
            young = parents - 10 * np.log1p(rng.random(len(parents)) * np.expm1(-SUPPORT / 10))
            born.append(young := young[young < shape[1]])
        sequences.append(np.sort(np.concatenate(born)))
    return sg.EventSequences.from_arrays(sequences, end=float(shape[1]))
