"""W from running sums, against W from every pair."""

import dataclasses
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_sgphp as sg
from torch_sgphp.nn.gp.axes import LinearAxis, LogAxis
from torch_sgphp.nn.likelihood import design
from torch_sgphp.nn.likelihood.layout import Layout, Piece
from torch_sgphp.nn.likelihood.sparse_links import SparseLinks


def both_ways(data, layout):
    events = layout.events(data, Piece(0, len(data), 0, data.num_events), data.device)
    tiles, event = design.baseline_design(
        events, torch.arange(data.num_events), layout.baseline, torch.float64
    )
    place = (events, event, tiles.padding, layout.trigger, layout.types, torch.float64)
    for merge in (True, False):
        chunks = list(design.pairs(*place, sparse_links=layout.sparse_links, merge=merge))
        assert any(not chunk.parent.numel() for chunk in chunks) == merge
        yield design.with_lags(tiles, chunks, layout.lag_width).lags[~tiles.padding]


@given(st.integers(0, 99), st.sampled_from([0.0, 1e9]), st.booleans(), st.booleans())
def test_on_a_linear_axis_they_are_exact(seed, start, rounded, wired):
    random = torch.Generator().manual_seed(seed)
    times = torch.rand(2, 300, generator=random).double() * 10
    times = start + (times.round(decimals=1) if rounded else times)
    types = torch.randint(2, (2, 300), generator=random)
    data = sg.EventSequences.from_arrays(times, types=types, start=start, end=start + 10)
    layout = Layout(LinearAxis(10.0, 3), LinearAxis(4.0 + 0.05 * bool(start), 9), 2, 1)
    if wired:
        layout = dataclasses.replace(
            layout, sparse_links=SparseLinks.of(torch.tensor([[0, 1], [1, 1]]) > 0)
        )
    torch.testing.assert_close(*both_ways(data, layout), rtol=0, atol=1e-6)


def test_on_a_logarithmic_axis_the_intensity_is_close_and_not_biased():
    data = sg.simulate((5.0, lambda lag: 0.1 / (lag + 0.01)), window=150.0, support=50.0)
    axis = LogAxis(50.0, 65, 5e-4)
    merged, exact = both_ways(data, Layout(LinearAxis(150.0, 3), axis, 1, 1))
    for values in (torch.ones(65), torch.linspace(0, 6, 65).exp()):
        error = (merged @ values.double() + 1e-9) / (exact @ values.double() + 1e-9) - 1
        assert error.abs().max() < 1e-3 and abs(float(error.mean())) < 2e-5


def test_a_dense_process_near_its_critical_point_converges():
    def phi(lag):
        return 0.95 / math.log(1001) / (lag + 0.01)

    data = sg.simulate((1.0, phi), window=500.0, support=10.0, seed=1)
    model = sg.SGPHP(baseline="constant", support=10.0, lag_scale="log")
    report = sg.fit(model, data, progress=False)
    assert report.converged and report.passes <= 100
    assert float(model.branching_ratio()) == pytest.approx(0.95, abs=0.05)
