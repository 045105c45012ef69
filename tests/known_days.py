"""Days like the paper's case 2, each with a baseline and a branching ratio of its own."""

import dataclasses
import math

import torch

import torch_sgphp as sg
from torch_sgphp.analysis import CASES
from torch_sgphp.nn.gp.axes import LinearAxis
from torch_sgphp.nn.likelihood.conditional import ConditionalIntensity
from torch_sgphp.nn.likelihood.layout import Layout

WINDOW, SUPPORT = 100.0, 6.0
_NODES = 401
DIFFERENCES = {
    "level": {"level": 0.3},
    "timing": {"shift": 6.0},
    "strength of rhythm": {"swing": 0.8},
    "ratio": {"ratio": 0.2},
    "all four": {"level": 0.3, "shift": 6.0, "swing": 0.8, "ratio": 0.2},
}


class Days:
    """mu = level * (1 + swing * sin(2 pi (t - shift) / 100)), and case 2's trigger, scaled.

    Args:
        level, shift: the standard deviation of the log level, and of the shift.
        swing: it is uniform, from 1 down by this much.
        ratio: the branching ratio is uniform, within this much of case 2's.
    """

    def __init__(self, count, *, level=0.0, shift=0.0, swing=0.0, ratio=0.0, seed=0):
        like = {"generator": torch.Generator().manual_seed(seed), "dtype": torch.float64}
        normal, uniform = torch.randn(2, count, 1, **like), torch.rand(2, count, 1, **like)
        self.seed = seed
        self.t = torch.linspace(0, WINDOW, _NODES, dtype=torch.float64)
        self.lag = torch.linspace(0, SUPPORT, _NODES, dtype=torch.float64)
        wave = (2 * math.pi * (self.t - shift * normal[1]) / WINDOW).sin()
        self.mu = (level * normal[0]).exp() * (1 + (1 - swing * uniform[0]) * wave)
        usual = float(CASES[2].branching_matrix)
        self.ratio = usual + ratio * (2 * uniform[1, :, 0] - 1)
        self.phi = self.ratio[:, None] / usual * CASES[2].phi(self.lag)
        self.process = dataclasses.replace(
            CASES[2].process,
            layout=Layout(LinearAxis(WINDOW, _NODES), LinearAxis(SUPPORT, _NODES), 1, count),
            baseline=WINDOW * self.mu[:, None],
            trigger=SUPPORT * self.phi[:, None, None],
        )

    def simulate(self, repeat=0):
        return sg.simulate(self.process, seed=1000 * self.seed + repeat)

    def errors(self, model):
        """The mean squared error of a day's mu, and of its phi."""
        mu, phi = model.baseline(self.t) - self.mu, model.trigger(self.lag) - self.phi
        return float(mu.square().mean()), float(phi.square().mean())

    def nats_lost(self, model, data):
        """How far below the truth a day's log-likelihood is, on average."""
        truth = ConditionalIntensity(self.process, data).log_likelihood()
        return float((truth - model.log_likelihood(data)).mean())

    def covered(self, model):
        """The share of days whose ratio lies in their 90% interval."""
        low, high = model.branching_ratio_interval()
        return float(((low <= self.ratio) & (self.ratio <= high)).double().mean())
