"""Summaries, frames, and figures that need no arithmetic."""

import importlib.metadata
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure

import torch_sgphp as sg
from tests.support import network
from torch_sgphp.analysis import causes, plots

pytestmark = pytest.mark.filterwarnings("ignore")
NAMES = ["<a>", "b", "c"]


@pytest.fixture(scope="module")
def table():
    """Six days from a Monday, each a sequence of the network stretched over 24 hours."""
    data = network(6)
    days = pd.to_timedelta((data.sequence_index + data.times / 100).numpy(), "D")
    columns = {"kind": np.array(NAMES)[data.types], "size": (data.times * 1e3 % 1).numpy()}
    return pd.DataFrame({"when": (pd.Timestamp("2024-03-04") + days).as_unit("us")} | columns)


@pytest.fixture(scope="module")
def days(table):
    return sg.read_events(table, time="when", sequence="day", types="kind", marks="size")


@pytest.fixture(scope="module")
def model(days):
    sg.fit(model := sg.SGPHP("1d", "90min", num_types=3, marks=["size"]), days, max_passes=6)
    return model


def labels(ax):
    ax.figure.draw_without_rendering()
    low, high = ax.get_xlim()
    return {
        x.get_position()[0]: x.get_text()
        for x in ax.get_xticklabels()
        if low <= x.get_position()[0] <= high
    }


def test_the_version_is_the_packages():
    assert sg.__version__ == importlib.metadata.version("torch_sgphp")


def test_a_summary_says_what_was_found_and_survives_a_run_folder(model, days, tmp_path):
    model.save(tmp_path / "model.pt")
    text, (low, high) = str(sg.load(tmp_path).summary()), model.branching_ratio_interval()
    assert text == str(model.summary())
    assert f"{model.branching_ratio():.3f} (90% interval {low:.3f} to {high:.3f})" in text
    assert f"6 sequences, {days.num_events:,} events" in text
    assert "NOT converged after 6 passes" in text and "warning: the fit did not converge" in text
    link = model.summary().rows["link <a> to b"]
    assert link.startswith(f"{model.branching_matrix()[1, 0]:.3f}")
    page = model.summary()._repr_html_()
    assert "link &lt;a&gt; to b" in page and "<a>" not in page
    with pytest.raises(ValueError, match="call fit"):
        sg.SGPHP(1.0, 1.0).summary()


def test_a_summary_finds_the_peak_and_the_lags_of_known_curves(days):
    sg.fit(model := sg.SGPHP("1d", "100min", baseline=sg.GP(nodes=49)), days, max_passes=2)
    model.baseline.values.copy_(1440 * (2 - (model.baseline.grid - 990).abs() / 990))
    model.trigger.values.fill_(0.5)
    rows = model.summary().rows
    assert rows["baseline"] == "from 1 (at 00:00) to 2 (at 16:30) events per minute"
    assert "within 50 minutes, and 90% within 1.5 hours" in rows["trigger"]


@pytest.mark.parametrize(
    "path", ["v1/batch.pt", "v1/gibbs.pt", "v2/partial.pt", "v2/typed_feedback.pt"]
)
def test_models_of_earlier_releases_have_summaries_and_frames(path):
    model = sg.load(Path(__file__).parents[1] / "released" / path)
    assert "90% interval" in model.summary().rows["branching ratio"]
    for curve in (model.trigger, *model.effects.values()):
        assert curve.to_frame()["mean"].tolist() == pytest.approx(
            curve(curve.grid).flatten().tolist()
        )


def test_events_come_back_as_the_table_that_was_read(table, days):
    found = days.to_frame()
    assert list(found) == ["sequence", "time", "date", "type", "size"]
    assert found[["date", "type", "size"]].to_numpy().tolist() == table.to_numpy().tolist()
    assert (found["sequence"] == table["when"].dt.strftime("%Y-%m-%d")).all()
    assert list(sg.EventSequences.from_arrays([[], []], end=1).to_frame()) == ["sequence", "time"]


def test_curves_causes_and_forecasts_are_frames_with_names(model, days):
    links = model.trigger.to_frame(["10min", "1h"], level=0.5).set_index(
        ["target", "source", "lag"]
    )
    expected = [model.trigger([60.0]), *model.trigger.interval([60.0], 0.5)]
    assert links.loc["b", "<a>", 60.0].tolist() == [float(each[1, 0]) for each in expected]
    assert list(model.baseline.to_frame()) == ["type", "time", "mean", "low", "high"]

    why = causes(model, days).to_frame()
    children = why[why["parent"] >= 0]
    assert (why["row"][children["parent"]].to_numpy() == children["parent_row"]).all()
    assert why["background_probability"].tolist() == pytest.approx(
        model.background_probability(days).tolist()
    )

    ahead = sg.forecast(model, days.between(high="16:00"), "1min", samples=20)
    first = ahead.to_frame().iloc[0]
    assert (first["sequence"], first["to"]) == ("2024-03-04", pd.Timestamp("2024-03-04 16:01"))
    assert first["mean"] == pytest.approx(sum(first[f"mean:{name}"] for name in NAMES))
    assert pd.isna(first["next_high"]) and ahead.next_time_interval()[1][0] == torch.inf


@pytest.mark.parametrize(
    ("reading", "arguments", "tick", "label"),
    [
        ({"sequence": "day"}, {"window": "1d"}, 960, "16:00"),
        (
            {"sequence": "day", "unit": "hour", "start": 6, "skip_bad_rows": True},
            {"window": "1d"},
            16,
            "16:00",
        ),
        ({"unit": "day", "since": "2024-03-05"}, {"period": "1w"}, 2, "Wed"),
        ({"unit": "hour", "timezone": "Asia/Tokyo"}, {"window": "6d"}, 48, "06"),
    ],
)
def test_the_baseline_has_clock_and_date_ticks(table, reading, arguments, tick, label):
    data = sg.read_events(table, time="when", **reading)
    sg.fit(model := sg.SGPHP(support="1h", **arguments), data, max_passes=1)
    found = labels(plots.plot_baseline(model, Figure().subplots()))
    assert [text for x, text in found.items() if x == pytest.approx(tick)] == [label]


def test_a_forecast_starts_at_its_time_of_day(model, days):
    ahead = sg.forecast(model, days.between(high="16:00"), "2h", samples=5)
    found = labels(plots.plot_forecast(ahead, Figure().subplots(), lookback="1h"))
    assert [text for x, text in found.items() if x == pytest.approx(960)] == ["16:00"]


def test_one_figure_shows_the_model_with_a_labelled_map_of_its_links(model):
    matplotlib.use("agg")
    *curves, links, _ = model.plot().axes
    assert [ax.get_xlabel() for ax in curves] == ["time of day", "lag (minutes)", "size"]
    np.testing.assert_allclose(links.images[0].get_array(), model.branching_matrix())
    assert list(labels(links).values()) == NAMES


def test_of_many_triggers_the_strongest_are_named():
    model = sg.SGPHP(10.0, 1.0, num_types=6)
    model.trigger.values *= torch.arange(36.0).view(6, 6, 1) / 200
    legend = plots.plot_trigger(model, Figure().subplots(), level=None).get_legend()
    expected = ["30 others", *(f"type {k} → type 5" for k in range(5, -1, -1))]
    assert [text.get_text() for text in legend.texts] == expected
