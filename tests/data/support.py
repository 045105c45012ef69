"""Plain simulators and checks, written apart from the package."""

import numpy as np

import torch_sgphp as sg

DAY = 1440.0
WIDTHS = {1: 0.27, 5: 0.29, 10: 0.17, 15: 0.14, 30: 0.08, 60: 0.05}  # As in New York, January 2013.


def hawkes_days(rng, days, ratio, events=530, mean_lag=15.0):
    """Days in minutes, busiest at 15:00, with an exponential trigger cut off at 60."""
    sequences = []
    for _ in range(days):
        times = rng.uniform(0, DAY, rng.poisson(1.7 * events * (1 - ratio)))
        rhythm = 1 + 0.7 * np.cos(2 * np.pi * (times - 900) / DAY)
        generations = [times[rng.uniform(0, 1.7, len(times)) < rhythm]]
        while len(generations[-1]):
            parents = np.repeat(generations[-1], rng.poisson(ratio, len(generations[-1])))
            lags = -mean_lag * np.log(rng.uniform(np.exp(-60 / mean_lag), 1, len(parents)))
            generations.append((parents + lags)[parents + lags < DAY])
        sequences.append(np.sort(np.concatenate(generations)))
    return sequences


def round_by_hand(rng, days):
    """Round each time to the nearest multiple of a width drawn from WIDTHS."""
    widths = [rng.choice(list(WIDTHS), len(times), p=list(WIDTHS.values())) for times in days]
    return [np.rint(times / width) * width for times, width in zip(days, widths, strict=True)]


def as_lists(data):
    return [times.tolist() for times in data.to_arrays()]


def noted(data, words):
    return any(words in note for note in data.notes)


def read_raw(source, **options):
    return sg.read_events(source, deround=False, **options)
