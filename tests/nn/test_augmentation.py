import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import torch_sgphp as sg
from torch_sgphp.nn import LinearAxis, MarkedPoissonQuadrature, PolyaGamma, SigmoidGPRate
from torch_sgphp.nn.gp.polya_gamma import polya_gamma_draws


@pytest.mark.parametrize("tilt", [0.0, 1e-12, 0.7, -3.0, 25.0])
def test_marks_have_the_laplace_transform_of_their_law(tilt):
    """E exp(-t omega) = (cosh(tilt / 2) / cosh(sqrt(tilt^2 / 4 + t / 2)))^count."""
    omega = float(PolyaGamma()(torch.tensor(tilt, dtype=torch.float64)).omega)
    for count in (1.0, 7.0):
        full = (np.full(40_000, value) for value in (count, tilt))
        draws = polya_gamma_draws(*full, np.random.default_rng(0))
        assert draws.mean() == pytest.approx(count * omega, rel=0.015)
        for t in np.array([0.3, 1.0, 4.0]) / (count * omega):
            exact = (np.cosh(tilt / 2) / np.cosh(np.sqrt(tilt**2 / 4 + t / 2))) ** count
            assert np.exp(-t * draws).mean() == pytest.approx(exact, rel=0.02)


@given(st.floats(-30, 30), st.floats(0, 9))
def test_log_sigmoid_is_a_lower_bound_that_is_tight_without_variance(mean, variance):
    points, weights = np.polynomial.hermite_e.hermegauss(80)
    exact = special.log_expit(mean + variance**0.5 * points) @ weights / weights.sum()
    f = torch.tensor(mean, dtype=torch.float64)
    assert PolyaGamma()(f, variance).log_sigmoid <= exact + 1e-9
    assert PolyaGamma()(f).log_sigmoid == pytest.approx(special.log_expit(mean))


def test_latent_and_observed_rates_add_up_to_the_bound():
    f = torch.linspace(-5, 5, 11, dtype=torch.float64)
    latent = MarkedPoissonQuadrature().rate(f.new_tensor(3.0).log(), f, PolyaGamma()(f))
    torch.testing.assert_close(latent + 3 * f.sigmoid(), torch.full_like(f, 3))


def test_a_rate_alone_learns_a_poisson_intensity():
    axis, truth = LinearAxis(1.0, 41), stats.beta(2, 3)
    cell, fraction = axis.locate(torch.from_numpy(truth.rvs(3000, random_state=0)))
    counts = (
        torch.zeros(41).double().index_add(0, cell, 1 - fraction).index_add(0, cell + 1, fraction)
    )
    exposure = axis.exposure(torch.ones(1).double(), torch.zeros(1).long(), 1)[0]
    rate = SigmoidGPRate(axis, sg.GP(variance=4, lengthscale=0.2))
    for _ in range(150):
        rate.update(counts, exposure)
    x = np.linspace(0.1, 0.9, 9)
    np.testing.assert_allclose(rate(x) / 3000, truth.pdf(x), atol=0.15)
