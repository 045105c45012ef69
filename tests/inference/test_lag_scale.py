"""lag_scale="auto", the default."""

import functools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_sgphp as sg
from tests.processes import descendants
from tests.support import fitted
from torch_sgphp.inference.selection.lag_scale import choose_lag_floor

pytestmark = pytest.mark.filterwarnings("ignore")

MODEL = {"window": None, "baseline": "constant", "support": 7.0}
RATIO = 0.4


def exponential(scale, *, unit=1.0, seed=0, tick=None):
    """Four sequences of about 500 events, whose trigger has this mean lag."""
    random = np.random.default_rng(seed)
    lags = functools.partial(random.exponential, scale)
    times = [descendants(random, random.uniform(0, 300, 300), RATIO, lags, 300) for _ in range(4)]
    times = [unit * (np.unique(each // tick * tick) if tick else each) for each in times]
    return sg.EventSequences.from_arrays(times, end=300 * unit)


def floor(data, support=7.0, **arguments):
    return choose_lag_floor(sg.SGPHP(baseline="constant", **arguments), data, support)


def test_a_trigger_far_shorter_than_its_support_is_resolved():
    model, _ = fitted(exponential(0.01), **MODEL)
    assert model.settings.lag_scale == "log" and "logarithmic lags" in str(model.summary())
    lag = torch.tensor([0.002, 0.01, 0.02], dtype=torch.float64)
    truth = RATIO / 0.01 * (-lag / 0.01).exp()
    torch.testing.assert_close(model.trigger(lag), truth, rtol=0.2, atol=0)
    low, high = model.branching_ratio_interval(0.99)
    assert low < RATIO < high


@pytest.mark.parametrize("seed", range(5))
def test_a_trigger_that_even_nodes_resolve_keeps_them(seed):
    assert floor(exponential(0.7, seed=seed)) is None


@given(st.floats(-6, 6), st.floats(-3.5, -1.5))
def test_the_floor_is_near_the_peaks_width_in_any_unit(log_unit, log_scale):
    unit, scale = 10**log_unit, 10**log_scale
    found = floor(exponential(scale, unit=unit), 7 * unit) / unit
    assert found == pytest.approx(floor(exponential(scale))) and scale / 4 < found < 8 * scale


def test_the_ticks_of_a_clock_are_no_peak():
    assert floor(exponential(0.05, tick=0.1)) is None


@pytest.mark.parametrize(
    "arguments",
    [{"lag_scale": "linear"}, {"trigger": sg.GP(lengthscale=1.0)}, {"preset": "paper"}],
    ids=["linear", "lengthscale", "preset"],
)
def test_what_was_set_by_hand_keeps_its_linear_axis(arguments):
    assert floor(exponential(0.01), **arguments) is None


def test_the_choice_is_saved_and_is_made_again_by_the_next_fit(tmp_path):
    model, _ = fitted(data := exponential(0.01), **MODEL)
    model.save(tmp_path / "model.pt")
    loaded = sg.load(tmp_path / "model.pt")
    torch.testing.assert_close(loaded.log_likelihood(data), model.log_likelihood(data))
    sg.fit(loaded, exponential(0.7), warm_start=True, progress=False)
    assert loaded.settings.lag_scale == "linear" and loaded.trigger.grid.diff().std() < 1e-9
