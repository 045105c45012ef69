"""The Markov chain of the spells' level, from its definition."""

import numpy as np
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.stats import binom


def level_states(coins, spread):
    """The chance and the value of each state of a factor with a mean of 1 and this deviation."""
    heads = np.arange(coins + 1)
    chance = binom.pmf(heads, coins, 0.5)

    def values(step):
        return np.exp(step * heads) / (chance @ np.exp(step * heads))

    return chance, values(brentq(lambda step: chance @ values(step) ** 2 - 1 - spread**2, 0, 3))


def transition(time):
    """Each of 24 coins turns over at a rate of 1/2."""
    heads = np.arange(25)
    return expm(time / 2 * (np.diag(24 - heads[:-1], 1) + np.diag(heads[1:], -1) - 24 * np.eye(25)))
