"""Results are shown on the data's own clock, where it was observed, and with legible names."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import torch_sgphp as sg
from torch_sgphp.nn import Matern52
from torch_sgphp.nn.curves.observed import observed_in
from torch_sgphp.nn.plots.curves import plot_baseline
from torch_sgphp.nn.plots.names import add_fonts, short_labels

pytestmark = pytest.mark.filterwarnings("ignore")


def test_trials_that_start_before_zero_keep_their_clock(tmp_path):
    random = np.random.default_rng(0)
    times = [np.r_[random.uniform(-0.5, 1, 15), random.normal(0.2, 0.05, 8)] for _ in range(30)]
    model = sg.SGPHP(window=2.0, support=0.02)
    sg.fit(model, sg.EventSequences.from_arrays(times, start=-0.5, end=1.0), progress=False)
    model.save(tmp_path / "model.pt")
    table = (model := sg.load(tmp_path / "model.pt")).baseline.to_frame()
    assert (table.time.min(), table.time.max()) == (-0.5, 1.0)
    assert table.time[table["mean"].idxmax()] == pytest.approx(0.2, abs=0.04)
    np.testing.assert_allclose(table["mean"], model.baseline(table.time.to_numpy() + 0.5))
    assert f"(at {table.time[table['mean'].idxmax()]:.3g})" in model.summary().rows["baseline"]
    x, y = plot_baseline(model, Figure().subplots()).lines[0].get_data()
    x, y = x[np.isfinite(y)], y[np.isfinite(y)]
    assert (x[0], x[-1]) == (-0.5, 1.0) and x[y.argmax()] == pytest.approx(0.2, abs=0.04)


def test_nights_leave_the_day_out_of_a_daily_baseline():
    start = 24.0 * np.arange(10) + 22
    times = start[:, None] + np.random.default_rng(0).uniform(0, 8, (10, 30))
    model = sg.SGPHP(period=24.0, support=0.1)
    sg.fit(model, sg.EventSequences.from_arrays(times, start=start, end=start + 8), progress=False)
    hours = model.baseline.to_frame().time
    assert not hours.between(6, 22, inclusive="neither").any() and {6, 22} <= set(hours)
    x, y = plot_baseline(model, Figure().subplots()).lines[0].get_data()
    assert (np.isnan(y) == ((x > 6) & (x < 22))).all()


@given(st.lists(st.tuples(st.integers(-30, 30), st.integers(1, 12)), min_size=1, max_size=4))
def test_the_observed_part_of_a_period_is_where_some_window_falls(windows):
    start, length = np.array(windows, dtype=float).T
    data = sg.EventSequences.from_arrays([[x] for x in start], start=start, end=start + length)
    expected = {(a + step) % 10 for a, steps in windows for step in range(steps)}
    found = observed_in(data, 10.0, repeats=True).covers(np.arange(10) + 0.5)
    assert set(np.flatnonzero(found)) == expected


def test_long_names_that_differ_in_the_middle_get_different_labels():
    names = [f"Vehicle collision {x} in the borough of Queens" for x in ("with", "without", "by")]
    labels = short_labels([*names, "Theft"])
    assert len(set(labels)) == 4 and max(map(len, labels)) <= 24 and labels[-1] == "Theft"


def test_a_letter_that_the_font_lacks_gets_another_font_or_a_warning():
    figure = Figure()
    text = figure.text(0, 0, "\N{SCRIPT SMALL G}")  # Matplotlib ships STIX, which has it.
    add_fonts(figure)
    assert len(text.get_fontfamily()) == 2
    text.set_text("\U0010fff0")  # for private use
    with pytest.warns(UserWarning, match="knows no font"):
        add_fonts(figure)


def test_a_covariance_with_a_learnable_parameter_is_refused():
    covariance = Matern52()
    covariance.shape = torch.nn.Parameter(torch.ones(()))
    with pytest.raises(ValueError, match="learnable parameter shape"):
        sg.GP(covariance=covariance)
    assert sg.GP(covariance=covariance.requires_grad_(False)).covariance is covariance
