import functools
import warnings

import numpy as np
import pytest

import torch_sgphp as sg
from torch_sgphp.analysis import Case

WINDOW, SUPPORT = 30.0, 4.0
SINGLE = Case(lambda t: 1 + 0.6 * np.sin(t / 5), lambda x: 0.8 * np.exp(-2 * x), WINDOW, SUPPORT)
NETWORK = Case(
    lambda t: [0.6 + 0.3 * np.sin(t / 5), 0.3],
    lambda x: [[0.5 * np.exp(-2 * x), 0], [0.5 * np.exp(-4 * (x - 1) ** 2), 0.3 * np.exp(-2 * x)]],
    WINDOW,
    SUPPORT,
)
VARIANTS = {
    "plain": {"window": WINDOW},
    "em": {"window": WINDOW, "inference": "em"},
    "types": {"window": WINDOW, "num_types": 2},
    "period": {"period": 7.0},
    "constant": {"baseline": "constant", "window": WINDOW},
    "log": {"window": WINDOW, "lag_scale": "log"},
    "levels": {"window": WINDOW, "levels": True},
    "typed levels": {"period": 7.0, "levels": True, "num_types": 2},
    "spells": {"window": WINDOW, "spells": 4.0},
    "typed spells": {"period": 7.0, "spells": 2.5, "levels": True, "num_types": 2},
    "batch": {"window": WINDOW, "batch_shape": (3,)},
    "typed batch": {"window": WINDOW, "batch_shape": (3,), "num_types": 2},
}


@functools.cache
def _fitted(name):
    if name == "average":
        model, data = _fitted("batch")
        return model.average(), data
    model = sg.SGPHP(support=SUPPORT, **VARIANTS[name])
    data = (NETWORK if model.num_types else SINGLE).simulate(3 if model.batch_shape else 12)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sg.fit(model, data, progress=False, tolerance=0.1)
    if model.levels is not None:
        model.levels.concentration.fill_(3.0)
    if model.wandering is not None:
        model.wandering.spread.fill_(0.7)
        model.wandering.duration.fill_(5.0)
    return model, data[:3]


@pytest.fixture(scope="session")
def fitted():
    """A fitted model by the name of its variant, and three sequences for it. Do not alter them."""
    return _fitted


@pytest.fixture(params=[*VARIANTS, "average"])
def variant(request):
    return _fitted(request.param)


@pytest.fixture(scope="session")
def network():
    return NETWORK


@pytest.fixture(scope="session")
def plain_terms():
    """mu and each event's phi at one time, straight from the model's own curves."""

    def terms(model, data, sequence, time):
        one, count = data[sequence], model.num_types or 1
        member = sequence if model.batch_shape else 0
        clock = time + float(one.phase) if model.period else time - float(one.origin)
        mu = model.baseline([clock]).reshape(-1, count)[member].numpy()
        lags = time - one.times.numpy()
        phi = model.trigger(lags).reshape(-1, count, count, len(lags))[member].numpy()
        source = one.types.numpy() if model.num_types else np.zeros(len(lags), dtype=int)
        return mu, phi[:, source, np.arange(len(lags))] * (lags > 0)

    return terms
