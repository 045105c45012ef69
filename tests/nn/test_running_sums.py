"""W from running sums, against W from every pair."""

import dataclasses
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_sgphp as sg
from torch_sgphp.nn.effects.axes import CategoryAxis, NumberAxis
from torch_sgphp.nn.effects.mark import Mark
from torch_sgphp.nn.gp.axes import LinearAxis, LogAxis
from torch_sgphp.nn.likelihood import design, log_lags, spans
from torch_sgphp.nn.likelihood.intensity import Intensity, build_rows
from torch_sgphp.nn.likelihood.layout import Layout
from torch_sgphp.nn.likelihood.parents import DenseParents
from torch_sgphp.nn.likelihood.pieces import Piece, events_in
from torch_sgphp.nn.likelihood.sparse_links import SparseLinks
from torch_sgphp.nn.likelihood.triggered import EventDesign, Triggered
from torch_sgphp.nn.likelihood.values import TermValues


def both_ways(data, layout):
    events = events_in(layout, data, Piece(0, len(data), 0, data.num_events), data.device)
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


def marked(seed, axis, models):
    """Two sequences of two types with tied times, a number and a category; and rough curves."""
    random = torch.Generator().manual_seed(seed)

    def uniform(*shape):
        return torch.rand(shape, generator=random, dtype=torch.float64)

    marks = {"size": list(uniform(2, 500).numpy())}
    marks["kind"] = [["ab"[int(x)] for x in row] for row in 2 * uniform(2, 500)]
    times, types = (10 * uniform(2, 500)).round(decimals=2), (2 * uniform(2, 500)).long()
    data = sg.EventSequences.from_arrays(list(times), types=list(types), marks=marks, end=10.0)
    effects = (Mark("size"), Mark("kind"))
    axes = (NumberAxis(0.0, 1.0, nodes=3), CategoryAxis(("a", "b")))
    for effect, own in zip(effects, axes, strict=True):
        effect.settle(effect.read(data)[0], 1 + 0 * data.times, effect.read(data)[1], own)
    layout = Layout(LinearAxis(10.0, 3), axis, 2, models, effects)
    mu, phi, *rest = (1 + uniform(models, 2, *shape) for shape in layout.shapes)
    rest = tuple(each[:, :, 0] for each in rest)
    return data, TermValues(layout=layout, baseline=mu[:, :, 0], trigger=phi, effects=rest)


@pytest.mark.parametrize("models", [1, 2])
@pytest.mark.parametrize(
    ("axis", "error"), [(LinearAxis(6.005, 9), 1e-7), (LogAxis(6.005, 9, 0.5), 1e-3)]
)
def test_with_marks_they_give_the_rate_and_its_slopes(axis, error, models):
    data, values = marked(models, axis, models)
    layout, piece = values.layout, Piece(0, len(data), 0, data.num_events)
    events, every = events_in(layout, data, piece, data.device), torch.arange(data.num_events)
    place = (layout, events, every, piece, spans.read(layout, data), torch.float64)
    rows = build_rows(*place, exact=False)
    assert isinstance(rows.parents, DenseParents)
    found, real = Intensity(layout, rows, layout.join(*values.curves)), ~rows.design.padding
    curves = [each.requires_grad_() for each in values.curves[1:]]
    exact = Triggered(values, data).at_events()
    torch.testing.assert_close(found.triggered[real], exact[rows.event[real]], rtol=error, atol=0)

    slopes = torch.cat(
        [x.view(layout.submodels, -1) for x in torch.autograd.grad(exact.sum(), curves)], 1
    )
    summed = torch.zeros_like(slopes).index_add_(
        0, rows.design.submodel, found.derivative().lags.sum(1)
    )
    summed[:, : layout.lag_width] /= axis.length
    torch.testing.assert_close(summed, slopes, rtol=10 * error, atol=0)


def test_with_marks_they_leave_out_dead_links():
    data, values = marked(0, LinearAxis(6.005, 9), 1)
    links = torch.tensor([[0, 1], [1, 1]]) > 0
    values.trigger.mul_(links[..., None])
    found = EventDesign(dataclasses.replace(values.layout, links=links), data).triggered(values)
    torch.testing.assert_close(found, Triggered(values, data).at_events(), rtol=1e-7, atol=0)


@given(st.integers(0, 99), st.sampled_from([0.05, 1.0]), st.sampled_from([1, 2]))
def test_scores_on_a_logarithmic_axis_are_exact(seed, support, models):
    data, values = marked(seed, LogAxis(support, 9, 1e-3), models)
    data = data.scored_from(3.0)
    exact = Triggered(values, data).at_events()
    torch.testing.assert_close(
        log_lags.triggered_at_events(values, data), exact, rtol=1e-11, atol=0
    )


def test_a_dense_process_near_its_critical_point_converges():
    def phi(lag):
        return 0.95 / math.log(1001) / (lag + 0.01)

    data = sg.simulate((1.0, phi), window=500.0, support=10.0, seed=1)
    model = sg.SGPHP(baseline="constant", support=10.0, lag_scale="log")
    report = sg.fit(model, data, progress=False)
    assert report.converged and report.passes <= 100
    assert float(model.branching_ratio()) == pytest.approx(0.95, abs=0.05)
