import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torch_sgphp as sg
from torch_sgphp.analysis import CASES, Case, compensator


def decay(lag):
    return 0.5 * np.exp(-lag)


def thin(case, mu_most, phi_most, rng):
    """Ogata's thinning, as the paper simulates."""
    times, now = np.empty(0), 0.0
    while True:
        bound = mu_most + phi_most * (times > now - case.support).sum()
        now += rng.exponential(1 / bound)
        if now > case.window:
            return times
        lags = now - times[times > now - case.support]
        if rng.uniform(0, bound) < case.mu(now) + case.phi(lags).sum():
            times = np.append(times, now)


def test_agrees_with_thinning():
    case = Case(lambda t: 1 + np.sin(t), lambda x: 0.2 * (1 + np.cos(2 * x)), 8.0, 3.0)
    rng = np.random.default_rng(0)
    theirs = [thin(case, 2.0, 0.4, rng) for _ in range(1500)]
    ours = case.simulate(1500).to_arrays()
    for summary in (len, np.sum, lambda t: np.median(np.diff(t)) if len(t) > 1 else 0):
        assert stats.ks_2samp(*([summary(t) for t in d] for d in (ours, theirs))).pvalue > 0.01


def test_mean_count_has_its_closed_form():
    data = sg.simulate((1.0, decay), sequences=20000, window=10.0, support=30.0)
    assert data.lengths.double().mean() == pytest.approx(20 - 2 * (1 - math.exp(-5)), rel=0.01)


def test_types_reach_their_stationary_rates():
    matrix, mu = np.array([[0.3, 0.0], [0.5, 0.2]]), np.array([1.0, 0.2])
    functions = (lambda t: mu, lambda x: matrix[..., None] * np.exp(-x))
    data = sg.simulate(functions, window=5e4, support=20.0)
    rates = np.linalg.solve(np.eye(2) - matrix, mu)
    assert data.types.bincount().numpy() / 5e4 == pytest.approx(rates, rel=0.02)


@pytest.mark.parametrize(
    "functions",
    [
        (lambda t: 1.0, lambda x: 0.5 * torch.exp(-x)),
        (torch.ones_like, lambda x: 0.5 * math.exp(-x) if x > 0 else 0.0),
        (np.ones_like, lambda x: (-x).exp() / 2),
    ],
)
def test_functions_may_be_written_in_any_style(functions):
    options = {"sequences": 5, "window": 20.0, "support": 8.0}
    expected = sg.simulate((1, decay), **options)
    torch.testing.assert_close(sg.simulate(functions, **options).times, expected.times)


def test_sharp_and_fast_functions_are_resolved():
    omori = Case(1.0, lambda x: 0.01 * (x + 1e-4) ** -1.2, 10.0, 1e3)
    assert omori.branching_matrix.item() == pytest.approx(0.05 * (1e-4**-0.2 - 1e3**-0.2), rel=1e-4)
    data = sg.simulate((lambda t: 1 + np.sin(2 * np.pi * t), 0), window=8192.0, support=1.0)
    assert (2 * math.pi * data.times).sin().mean() == pytest.approx(0.5, abs=0.03)


@given(st.integers(0, 2**40), st.floats(1e-6, 1e6), st.integers(1, 4))
def test_sorted_inside_the_window_and_free_of_the_unit(seed, unit, sequences):
    def run(unit):
        functions = (1 / unit, lambda x: decay(x / unit) / unit)
        return sg.simulate(functions, sequences=sequences, window=9 * unit, support=unit, seed=seed)

    data = run(unit)
    assert len(data) == sequences
    assert all((np.diff(np.r_[0, t, 9 * unit]) >= 0).all() for t in data.to_arrays())
    torch.testing.assert_close(data.times / unit, run(1.0).times)


def test_seeds_differ_and_the_global_generator_is_left_alone():
    state = torch.get_rng_state()
    assert CASES[1].simulate(1, seed=1).times[0] != CASES[1].simulate(1, seed=2).times[0]
    assert torch.equal(state, torch.get_rng_state())


def test_every_variant_passes_its_own_test(variant):
    model, data = variant
    if model.batch_shape:
        fits = [sg.goodness_of_fit(model, sg.simulate(model, seed=seed)) for seed in range(20)]
        assert stats.kstest(torch.cat([fit.residuals for fit in fits]), "expon").pvalue > 1e-3
        return
    simulated = sg.simulate(model, sequences=150)
    assert (simulated.types is None) == (data.types is None)
    fit = sg.goodness_of_fit(model, simulated)
    assert min(f.p_value for f in (fit, *fit.by_type.values())) > 1e-3


def test_like_copies_windows_and_phase(fitted):
    model, _ = fitted("period")
    like = sg.EventSequences.from_arrays([[]] * 4000, start=100.0, end=102.0)
    like.phase += 3.0
    data = sg.simulate(model, like=like)
    assert 100 <= data.times.min() < data.times.max() <= 102
    assert compensator(model, data, [102.0]).sum() == pytest.approx(data.num_events, rel=0.03)


def test_an_explosive_process_is_exact_until_it_is_stopped():
    case = Case(1.0, lambda x: 3 * np.exp(-x), 100.0, 2.0)
    with pytest.warns(UserWarning, match="explosive.*60 of 60.*max_events"):
        data = sg.simulate(case.process, sequences=60, max_events=50)
    assert (data.lengths == 50).all()
    assert torch.equal(data.end, data.times[data.offsets[1:] - 1])
    assert sg.goodness_of_fit(case.process, data).p_value > 0.01


def test_an_explosive_process_is_bounded_by_default(monkeypatch):
    monkeypatch.setattr("torch_sgphp.analysis.limits.EXPLOSIVE_TOTAL", 10_000)
    with pytest.warns(UserWarning, match="explosive"):
        assert sg.simulate((1.0, 2.0), window=100.0, support=1.0).num_events == 10_000


def test_no_baseline_gives_no_events():
    assert sg.simulate((0, decay), sequences=2, window=1, support=1).lengths.tolist() == [0, 0]


@pytest.mark.parametrize(
    ("functions", "options", "message"),
    [
        ((np.sin, decay), {}, "mu must be finite and not negative, got -"),
        ((1.0, lambda x: x * np.nan), {}, "phi must be finite"),
        ((1.0, lambda: 1), {}, "phi must take times"),
        (("one", decay), {}, "mu must be a function or a number"),
        ((lambda t: [t, t], decay), {}, r"got \(2, n\) and \(n,\)"),
        ((1e12, decay), {}, "too many to simulate"),
        ((1.0, decay), {"window": None}, "window="),
        ((1.0, decay), {"support": -1}, "support must be a positive"),
        ((1.0, decay), {"sequences": 0}, "sequences must be"),
        ((1.0, decay), {"past_window": "wrap"}, "past_window must be one of"),
    ],
)
def test_bad_functions_are_named(functions, options, message):
    with pytest.raises(ValueError, match=message):
        sg.simulate(functions, **{"window": 10.0, "support": 1.0} | options)


def test_bad_models_are_named(fitted):
    with pytest.raises(ValueError, match="call fit"):
        sg.simulate(sg.SGPHP(10.0, 1.0))
    with pytest.raises(ValueError, match=r"needs 3 sequences, got 5.*average"):
        sg.simulate(fitted("batch")[0], sequences=5)
    with pytest.raises(TypeError, match="got str"):
        sg.simulate("model.pt")
