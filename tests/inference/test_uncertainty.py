import numpy as np
import pytest
import torch
from scipy import stats

import torch_sgphp as sg
from tests.support import fitted
from torch_sgphp.analysis.cases import CASES


@pytest.fixture(scope="module")
def model():
    return fitted(CASES[2].simulate(20))[0]


@pytest.mark.parametrize("number", [1, 2])
def test_intervals_cover_where_the_raw_band_does_not(number):
    """A small version of experiments/interval_coverage.py, with room for its noise."""
    case, covered = CASES[number], []
    for seed in range(6):
        model, row = fitted(case.simulate(20, seed=seed))[0], []
        for rate, truth in ((model.baseline, case.mu), (model.trigger, case.phi)):
            x = torch.linspace(0, rate.axis.length, 60, dtype=torch.float64)
            x = x[truth(x) > 0.05 * truth(x).max()]
            for low, high in (rate.interval(x), rate.mean_field_interval(x)):
                row.append(((low <= truth(x)) & (truth(x) <= high)).double().mean())
        covered.append(row)
    mu, raw_mu, phi, raw_phi = np.mean(covered, 0)
    assert min(mu, phi) > 0.75 and max(raw_mu, raw_phi) < 0.6


def test_draws_are_joint_and_agree_with_the_intervals(model):
    draws = model.draw(4000, seed=0)
    background = model.baseline.axis.total(draws.baseline)
    ratio = model.trigger.axis.total(draws.trigger)
    assert np.corrcoef(background, ratio)[0, 1] < -0.7
    assert ratio.mean() == pytest.approx(model.branching_ratio().item(), abs=0.003)
    np.testing.assert_allclose(
        np.quantile(ratio, [0.05, 0.95]), model.branching_ratio_interval(), atol=0.01
    )
    curves = model.baseline.axis.interpolate(draws.baseline, torch.tensor([25.0]).double())
    ends = torch.cat(model.baseline.interval([25.0]))
    np.testing.assert_allclose(np.quantile(curves, [0.05, 0.95]), ends, rtol=0.02)
    assert (draws.trigger > 0).all()


def test_intervals_nest(model):
    lag = np.linspace(0, 6, 13)
    (low, high), (lower, higher) = (model.trigger.interval(lag, level) for level in (0.5, 0.95))
    assert (torch.stack([lower, low, model.trigger(lag), high, higher]).diff(dim=0) >= 0).all()
    with pytest.raises(ValueError, match="level must lie"):
        model.trigger.interval(lag, level=90)


def test_a_poisson_rate_gets_the_textbook_interval():
    times = np.random.default_rng(0).uniform(0, 100, 900)
    data = sg.EventSequences.from_arrays([times], end=100.0)
    model = fitted(data, window=None, baseline="constant", support=1e-5)[0]
    expected = stats.gamma(900, scale=0.01).interval(0.9)
    np.testing.assert_allclose(torch.cat(model.baseline.interval([0.0])), expected, rtol=0.01)


def test_types_of_a_few_events_leave_a_float32_fit_finite(shared):
    """Their curvature is singular, and rounding can take it below zero."""
    columns = {"time": "time_since_start", "sequence": "seq_idx", "types": "type_event"}
    with pytest.warns(UserWarning):
        data = sg.read_events(shared("data/easytpp_taxi/train.csv"), end="last", **columns)
        data = data[np.flatnonzero(np.arange(len(data)) % 3)].scored_from("first")
        model = sg.SGPHP(baseline="constant", support=1.0, num_types=10)
        sg.fit(model, data, progress=False, max_passes=40, tolerance=0.1)
    assert model.trigger.loadings.isfinite().all() and model.link_probability().isfinite().all()
