import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

from torch_sgphp.nn.gp.axes import ConstantAxis, LinearAxis, LogAxis, PeriodicAxis

AXES = [LinearAxis(7.0, 9), PeriodicAxis(3.0, 6), LogAxis(7.0, 9, 0.01), ConstantAxis(2.0)]


def node_values(axis):
    values = torch.rand(axis.nodes, generator=torch.Generator().manual_seed(0)).double() + 0.1
    if axis.repeats:
        values[-1] = values[0]
    return values


@pytest.mark.parametrize("axis", AXES)
@pytest.mark.parametrize("end", [0.0, 0.02, 3.0, 6.9, 7.0, 11.0])
def test_integral_matches_numerical_integration(axis, end):
    values = node_values(axis)
    x = np.concatenate([[0], np.geomspace(1e-8, 1, 200_000)]) * end
    expected = integrate.trapezoid(axis.interpolate(values, torch.from_numpy(x)), x)
    assert axis.integral(values, torch.tensor(end).double()) == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize("axis", AXES)
@given(st.lists(st.tuples(st.floats(0, 20), st.integers(0, 2)), max_size=12))
def test_exposure_sums_the_integrals_of_each_group(axis, items):
    x = torch.tensor([x for x, _ in items], dtype=torch.float64)
    group = torch.tensor([g for _, g in items], dtype=torch.int64)
    values = node_values(axis)
    expected = torch.zeros(3).double().index_add(0, group, axis.integral(values, x))
    torch.testing.assert_close(axis.exposure(x, group, 3) @ values, expected)


def test_level_values_on_a_logarithmic_axis_are_omoris_law():
    axis, lag = LogAxis(100.0, 33, 0.01), torch.tensor([0.0, 0.3, 5.0, 100.0]).double()
    expected = 1 / ((lag + 0.01) * np.log(10_001))
    torch.testing.assert_close(axis.interpolate(torch.ones(33).double(), lag), expected)
