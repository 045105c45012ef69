import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_sgphp.nn.curves.table import RateTable
from torch_sgphp.nn.gp.axes import LinearAxis, LogAxis, PeriodicAxis
from torch_sgphp.nn.likelihood.pairs import search

SHAPES = [
    (LinearAxis(3.0, 5), "zero"),
    (LinearAxis(3.0, 5), "hold"),
    (LinearAxis(3.0, 5), "mean"),
    (LinearAxis(3.0, 5), "repeat"),
    (PeriodicAxis(3.0, 5), "zero"),
    (LogAxis(3.0, 5, 0.1), "zero"),
]
heights = st.lists(st.just(0.0) | st.floats(0.01, 10), min_size=8, max_size=8)


@pytest.mark.parametrize(("axis", "beyond"), SHAPES)
@given(heights)
def test_integral_matches_quadrature_and_inverts(axis, beyond, heights):
    values = torch.nn.functional.pad(torch.tensor(heights).double().view(2, 4), (0, 1), value=1.0)
    curves, row = RateTable(axis, values, beyond), torch.tensor([[0], [1]])
    edges = torch.linspace(0, 9, 9001, dtype=torch.float64)
    summed = curves.rate(row, edges[1:] - 5e-4).cumsum(1) * 1e-3
    mass = curves.integral(row, edges[1:])
    torch.testing.assert_close(mass, summed, atol=1e-3, rtol=1e-3)
    torch.testing.assert_close(curves.integral(row, curves.invert(row, mass)), mass)


@given(st.lists(st.lists(st.integers(0, 6), max_size=9), min_size=1, max_size=4), st.integers(0, 7))
def test_search_counts_strictly_earlier_values(lists, x):
    line = torch.tensor([value for values in lists for value in sorted(values)])
    offsets = torch.tensor([0, *map(len, lists)]).cumsum(0)
    found = search(line, offsets[:-1], offsets[1:], torch.tensor(x)) - offsets[:-1]
    assert found.tolist() == [sum(value < x for value in values) for values in lists]
