"""Absurd requests are refused before any work, and empty answers are warned of."""

import pytest
import torch

import torch_sgphp as sg
from tests.support import fitted
from torch_sgphp.analysis import CASES
from torch_sgphp.baselines import Poisson

CASE = CASES[1].process
GEOMETRY = {"window": 100.0, "support": 6.0}


def ids(count):
    return sg.EventSequences.from_arrays(torch.arange(count) / count, types=range(count), end=1)


REQUESTS = {
    "horizon": (lambda: sg.forecast(CASE, None, 1e8, past_window="repeat"), r"2\.9e\+11 events"),
    "horizon, stopped": (
        lambda: sg.forecast(CASE, None, 1e8, past_window="mean", max_events=9),
        r"1\.0e\+11",
    ),
    "samples": (lambda: sg.forecast(CASE, None, 1.0, samples=10**9), "fewer samples"),
    "sequences": (lambda: sg.simulate(CASE, sequences=10**9), "1,000,000,000 sequences"),
    "rate": (lambda: sg.simulate((1e12, 0.0), **GEOMETRY), "time unit"),
    "explosive": (lambda: sg.simulate((1.0, 1e4), **GEOMETRY), "past the limit"),
    "explosive, stopped late": (
        lambda: sg.simulate((1.0, 1.0), max_events=10**12, **GEOMETRY),
        "past the limit",
    ),
    "types": (lambda: fitted(ids(500), num_types=500), "look like ids"),
    "a baseline's types": (lambda: Poisson().fit(ids(5000), ids(5000)), "number of types is 5e"),
    "nodes": (lambda: sg.GP(nodes=10**9), "nodes is 1e"),
    "batch": (lambda: sg.SGPHP(batch_shape=(10**9,), **GEOMETRY), "fit it in parts"),
    "sweeps": (lambda: fitted(ids(5), {"draws": 10**9}, inference="gibbs"), "are plenty"),
    "draws": (lambda: sg.SGPHP(**GEOMETRY).draw(10**9), "draw fewer"),
}


@pytest.mark.parametrize("name", REQUESTS)
def test_refusals(name):
    request, message = REQUESTS[name]
    with pytest.raises(ValueError, match=message):
        request()


@pytest.mark.parametrize(
    "ask",
    [
        lambda model: model.log_likelihood(CASES[1].simulate(1)),
        lambda model: model.branching_ratio(),
        lambda model: model.baseline([1.0]),
        lambda model: model.trigger.integral(1.0),
    ],
)
def test_an_unfitted_model_says_so(ask):
    with pytest.warns(UserWarning, match="is not fitted"):
        ask(sg.SGPHP(**GEOMETRY))
