import copy

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import torch_sgphp as sg
from torch_sgphp.analysis import plots


def axes():
    return Figure().subplots()


def test_curves_and_bands_are_the_models(variant):
    model, _ = variant
    pooled = model.average() if model.batch_shape else model
    for plot, rate in (
        (plots.plot_baseline, pooled.baseline),
        (plots.plot_trigger, pooled.trigger),
    ):
        ax = axes()
        assert plot(model, ax, level=0.8) is ax
        x, y = ax.lines[0].get_data()
        assert y == pytest.approx(rate(x).reshape(-1, len(x))[0].numpy())
        top = rate.interval(x, 0.8)[1].reshape(-1, len(x))[0].max()
        assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(top)
    assert ax.get_xscale() == model.settings.lag_scale


def test_grid_rows_are_targets_and_names_stay_text(fitted, network):
    model = copy.deepcopy(fitted("types")[0])
    model.type_names, model.unit = (r"$\oops{$", "_hidden"), "minute"
    grid = plots.plot_trigger_grid(model, Figure().subplots(2, 2), truth=network.phi)
    x, y = grid[1, 0].lines[0].get_data()
    assert y == pytest.approx(model.trigger(x)[1, 0].numpy())
    assert grid[1, 0].lines[1].get_ydata() == pytest.approx(network.phi(x)[1][0])
    assert grid[1, 0].get_xlabel() == "lag (minutes)"
    ax = plots.plot_baseline(model, axes())
    assert "_hidden" in ax.get_legend().get_texts()[1].get_text()
    for figure in (grid[0, 0].figure, ax.figure):
        figure.draw_without_rendering()
    with pytest.raises(ValueError, match=r"axes must have shape \(2, 2\)"):
        plots.plot_trigger_grid(model, axes())


def test_qq_shows_the_residuals(fitted):
    fit = sg.goodness_of_fit(*fitted("plain"))
    shown = plots.plot_qq(fit, axes()).lines[-1].get_ydata()
    assert shown == pytest.approx(np.sort(fit.residuals))


def test_forecast_shows_the_mean_and_what_happened(fitted):
    model, data = fitted("plain")
    found = sg.forecast(model, data.between(high=10.0), horizon=5.0, samples=50)
    mean, _, later = plots.plot_forecast(found, axes(), sequence=2, observed=data).lines[:3]
    assert mean.get_ydata()[-1] == pytest.approx(found.mean[2])
    assert later.get_ydata()[-1] == data.between(10.0, 15.0).lengths[2]
    empty = plots.plot_forecast(sg.forecast(model, None, horizon=5.0, samples=50), axes())
    assert empty.get_xlim() == (0, 5)


def test_makes_its_own_axes(fitted):
    matplotlib.use("agg")
    from matplotlib import pyplot

    model, _ = fitted("plain")
    assert plots.plot_trigger_grid(model).shape == (1, 1)
    assert plots.plot_baseline(model).figure is pyplot.gcf()
    pyplot.close("all")
