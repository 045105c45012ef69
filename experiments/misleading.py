"""Records of known branching ratio, most on a background that can pass for excitation.

They are simulated with NumPy alone, in hours from a Monday's midnight.
"""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

import torch_sgphp as sg

Random = np.random.Generator
STEP = 1 / 30  # hours, over which a background holds still


def rush_hours(t: np.ndarray) -> np.ndarray:
    hour = t % 24
    return 0.3 + np.exp(-((hour - 8) ** 2) / 3) + 1.4 * np.exp(-((hour - 17.5) ** 2) / 8)


def smooth(rng: Random, t: np.ndarray, hours: float, spread: float) -> np.ndarray:
    noise = gaussian_filter1d(rng.standard_normal(len(t)), hours / STEP / 2**0.5, mode="wrap")
    return np.exp(spread * noise / noise.std())


def rough(rng: Random, t: np.ndarray) -> np.ndarray:
    noise = lfilter([1], [1, -np.exp(-STEP / 3)], rng.standard_normal(len(t)))
    return rush_hours(t) * np.exp(0.3 * noise / noise.std())


def storms(rng: Random, t: np.ndarray) -> np.ndarray:
    starts = rng.uniform(0, t[-1], 12)
    inside = (t[:, None] > starts) & (t[:, None] < starts + rng.uniform(2, 8, 12))
    return rush_hours(t) * (1 + 1.5 * inside.any(1))


def weekends(rng: Random, t: np.ndarray) -> np.ndarray:
    late = 0.6 + 0.5 * np.cos((t - 22) * np.pi / 12)
    return np.where(t // 24 % 7 >= 5, late, rush_hours(t))


def holidays(rng: Random, t: np.ndarray) -> np.ndarray:
    return rush_hours(t) * np.where(np.isin(t // 24, rng.choice(42, 4, replace=False)), 0.35, 1)


class Background(NamedTuple):
    rate: Callable[[Random, np.ndarray], np.ndarray]  # up to a factor
    days: int = 42
    events: int = 6000
    lag: float = 0.2  # the mean, in hours
    shape: float = 1.0  # of the lag's Gamma distribution
    by_day: bool = True
    plain: bool = False  # whether the default model is the true one


BACKGROUNDS = {
    "rush hours": Background(lambda _, t: rush_hours(t), plain=True),
    "delayed": Background(lambda _, t: 1 + 0 * t, lag=0.5, shape=4.0, by_day=False, plain=True),
    "rough": Background(rough),
    "quick": Background(lambda rng, t: rush_hours(t) * smooth(rng, t, 1.0, 0.3)),
    "very quick": Background(lambda rng, t: rush_hours(t) * smooth(rng, t, 0.5, 0.4)),
    "two scales": Background(
        lambda rng, t: rush_hours(t) * smooth(rng, t, 1.5, 0.25) * smooth(rng, t, 72.0, 0.35)
    ),
    "slow": Background(lambda rng, t: smooth(rng, t, 48.0, 0.3), by_day=False),
    "storms": Background(storms),
    "weekends": Background(weekends),
    "holidays": Background(holidays),
    "growth": Background(lambda _, t: rush_hours(t) * 3 ** (t / t[-1]), events=12_000),
    "seasons": Background(
        lambda _, t: 1 + 0.5 * np.sin(t * np.pi / 4383), 1200, 3000, lag=12.0, by_day=False
    ),
    "little data": Background(lambda rng, t: rush_hours(t) * smooth(rng, t, 6.0, 0.3), 14, 900),
}


def simulate(name: str, ratio: float, seed: int) -> sg.EventSequences:
    """Events excite across midnight, whether or not the record is then cut into days."""
    given = BACKGROUNDS[name]
    rng, end = np.random.default_rng([seed, zlib.crc32(f"{name}{ratio}".encode())]), 24 * given.days
    grid = np.arange(0, end, STEP)
    rate = given.rate(rng, grid)
    young = grid.repeat(rng.poisson(rate / rate.sum() * given.events * (1 - ratio)))
    generations = [young + STEP * rng.random(len(young))]
    while len(parents := generations[-1].repeat(rng.poisson(ratio, len(generations[-1])))):
        generations.append(parents + rng.gamma(given.shape, given.lag / given.shape, len(parents)))
    hours = np.concatenate(generations)
    dates = pd.Timestamp("2024-03-04") + pd.to_timedelta(hours[hours < end], "h")
    cut = "day" if given.by_day else None
    return sg.read_events(pd.DataFrame({"time": dates}), unit="hour", sequence=cut)
