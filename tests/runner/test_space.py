"""A run with places, across the date line: its flags, and all that it shows."""

import copy
import dataclasses
import json
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure

import torch_sgphp as sg
from tests import hot_spots
from torch_sgphp.analysis.plots import plot_map
from torch_sgphp.inference.selection.result import as_flags
from torch_sgphp.nn.plots.raster import raster
from torch_sgphp.nn.space.rings import Growth
from torch_sgphp.runner.cli import main, parse
from torch_sgphp.runner.config import choosing
from torch_sgphp.runner.output import figures, space

PLACE = "--place lon lat"
MODEL = "--unit hour --baseline constant --support 3 --spells none --marks size --types kind"
QUICK = "--max-passes 4 --log-every 100"
JUNCTION = (-179.98, -16.97)  # A tenth of the events are within metres of it.


@pytest.fixture(scope="module")
def events(tmp_path_factory):
    table = hot_spots.simulate(300, 0.4, days=10, growth=0.6, types=2).to_frame()
    places = table[["x", "y"]].to_numpy() / 100 + [179.95, -17]
    places[::10] = np.random.default_rng(0).normal(JUNCTION, 3e-5, places[::10].shape)
    columns = {"time": pd.Timestamp("2024-03-04") + pd.to_timedelta(table.time, unit="h")}
    columns |= {"lon": (places[:, 0] + 180) % 360 - 180, "lat": places[:, 1]}
    path = tmp_path_factory.mktemp("places") / "events.csv"
    pd.DataFrame(columns | {"size": table["size"], "kind": table.type}).to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def run(events):
    """Its region's file is gone. Only the map and the spread are drawn in full."""
    region, folder, png = events.with_name("region.txt"), events.with_name("run"), figures.png
    region.write_text(
        "POLYGON((179.93 -17.02,-179.93 -17.02,-179.93 -16.88,179.93 -16.88,179.93 -17.02))"
    )
    words = f"{PLACE} {MODEL} --reach 1500m --holdout-tail 0.2 {QUICK}".split()
    with pytest.MonkeyPatch.context() as patch:

        def some(figure):
            wanted = figure.axes[0].get_xlabel().startswith(("longitude", "distance"))
            return png(figure if wanted else Figure((0.1, 0.1)))

        patch.setattr(figures, "png", some)
        assert main(["fit", str(events), *words, f"--region={region}", f"--out={folder}"]) == 0
    region.unlink()
    return folder


@pytest.fixture(scope="module")
def model(run):
    return sg.load(run)


@pytest.mark.parametrize(
    ("words", "modelled", "spells"),
    [
        (f"fit {PLACE}", True, "auto"),
        (f"fit {PLACE} --spells none", True, False),
        (f"fit {PLACE} --no-space --reach 1", False, None),
        (f"fit {PLACE} --preset paper", False, None),
        (f"compare {PLACE}", False, None),
    ],
)
def test_which_flags_model_the_places(events, words, modelled, spells):
    command, *rest = words.split()
    config = parse([command, str(events), *rest])
    settings = config.build(config.load()).settings
    assert (settings.space, settings.spells) == (modelled, spells)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--space", "--space needs places"),
        (f"{PLACE} --reach 5parsecs", "reach must be a number, or a distance"),
        (f"{PLACE} plane --reach 500m", "--reach='500m' names a unit"),
        (f"{PLACE} --region nowhere.geojson", "nowhere.geojson: No such file"),
    ],
)
def test_bad_flags_are_explained(sgphp, events, words, message):
    assert message in sgphp("fit", events, words, status=2).err


@pytest.mark.parametrize("winner", [{"space": True, "spells": False}, {"space": False}])
def test_a_search_can_be_repeated(events, winner):
    words = ["fit", str(events), *PLACE.split()]
    config = parse([*words, "--auto"])
    split = config.load()
    assert choosing.candidate_marks(config) == ["size", "kind"]
    assert choosing.fixed(config, split)["space"] is True
    stored = config.model_copy(update=choosing.winner_settings(winner))
    for again in (stored, parse([*words, *shlex.split(as_flags(winner))])):
        assert winner.items() <= vars(again.build(split).settings).items()


def test_the_folder_shows_space(run, model, summary):
    page, found = (run / "report.html").read_text("utf-8"), summary(run)
    for text in ('alt="map"', 'alt="spread"', "half of offspring fall within", "reach 1.5 km"):
        assert text in page
    busiest = found["space"]["hot_spots"][0]
    assert (busiest["longitude"], busiest["latitude"]) == pytest.approx(JUNCTION, abs=5e-4)
    assert f"{busiest['latitude']:.4f}" in page
    table = pd.read_csv(run / "map.csv").query("type == 1")[::200]
    wanted = model.space.map(table[["longitude", "latitude"]].to_numpy())[1]
    np.testing.assert_allclose(table["mean"], wanted, rtol=1e-6)
    assert pd.read_csv(run / "spread.csv").distance.max() == pytest.approx(1.5)


def test_distances_are_those_of_simulated_offspring(run, model):
    """Each training event has offspring of each type, placed by the spread's own density."""
    model = copy.deepcopy(model)
    rings, effect = model.space.spread.basis, model.effects["size"]
    model.space.spread._basis = dataclasses.replace(rings, growth=(Growth("size", effect.axis, 2),))
    effect.values *= torch.linspace(-1, 1, effect.axis.nodes).exp()
    train, rng = parse(["evaluate", str(run)]).run_data.load().train, np.random.default_rng(0)
    size, edges = model.space.spread.sizes(train).numpy(), np.geomspace(1e-5, 1.5, 2000)
    links = model.trigger.integral(model.support)[:, train.types]
    means, distances = 400 * links * effect(train.marks["size"]), []
    for mean, density in zip(means.numpy(), model.space.spread(edges[1:]).numpy(), strict=True):
        sizes, chance = size.repeat(rng.poisson(mean)), density * np.diff(edges**2)
        distances.append(sizes * rng.choice(edges[1:], len(sizes), p=chance / chance.sum()))
    assert "7.4 times as wide" in model.summary().rows["spread by size"]
    for each in space.summary(model)["offspring_within"]:
        wanted = np.quantile(np.concatenate(distances), each["share"])
        assert each["distance"] == pytest.approx(wanted, rel=0.03)
        assert each["interval"][0] < wanted < each["interval"][1]


def test_the_map_is_that_of_simulated_background(model):
    quiet = copy.deepcopy(model)
    quiet.trigger.values *= 1e-6
    assert "spread" in model.summary().rows and "spread" not in quiet.summary().rows
    data, found = sg.simulate(quiet, window=5e3), raster(model)
    spots = found.hot_spots()
    near = torch.cdist(torch.from_numpy(spots.places), data.places) < spots.radius
    np.testing.assert_allclose(spots.shares, near.double().mean(1), rtol=0.1, atol=0.004)
    shares = data.types.bincount().double() / data.num_events
    density = shares @ model.space.map(data.projection.to_degrees(data.places))
    area = ((density > density.median()) / density).mean()
    assert found.area_holding(0.5) == pytest.approx(float(area), rel=0.15)


def test_the_axes_run_across_the_date_line(model):
    ax = plot_map(model, Figure().subplots())
    left, right = ax.get_xlim()
    assert right - left < 0.2 and ax.get_aspect() == pytest.approx(1 / np.cos(np.radians(17)), 1e-2)
    labels = [label.get_text() for label in ax.get_xticklabels()]
    assert {"179.95°E", "180°", "179.95°W"} <= set(labels)
    with pytest.raises(ValueError, match="space=True"):
        plot_map(sg.SGPHP(1.0, 1.0))


def test_scores_split_into_time_and_place(sgphp, run, summary, no_figures):
    assert ", place -" in sgphp("evaluate", run, "--out scores").out
    found, place = summary("scores"), pd.read_csv("scores/events.csv").log_place.mean()
    for each in (found, summary(run)):
        assert each["test_place_ll_per_event"] == pytest.approx(place)
        assert each["test_time_ll_per_event"] + place == pytest.approx(found["test_ll_per_event"])


def test_a_forecast_has_cells(sgphp, run, summary, tmp_path):
    sgphp("forecast", run, "--horizon 12 --samples 50 --cell 2km --out next")
    table, found = pd.read_csv("next/cells.csv"), summary("next")
    assert found["cell"] == 2
    assert table["mean"].sum() == pytest.approx(found["forecasts"][0]["mean"])
    features = json.loads((tmp_path / "next/cells.geojson").read_text())["features"]
    assert len(features) == len(table) and (tmp_path / "next/figures/cells.png").exists()


@pytest.mark.parametrize(
    "where", ["--sequences 2 --window 9", "--since 2024-04-01 --until 2024-04-02"]
)
def test_simulations_have_places(sgphp, run, where):
    sgphp("simulate", run, where, "--out new.csv")
    assert pd.read_csv("new.csv").longitude.abs().min() >= 179.93


def test_a_moved_run_resumes_without_the_file_of_its_region(run, model, tmp_path):
    folder = shutil.copytree(run, tmp_path / "moved")
    words = ["fit", "--resume", "--out", str(folder)]
    config = parse(words)
    assert config.build(config.load()).settings.region == model.settings.region
    assert config._checkpoint() == parse([*words, f"--region={run}/region.wkt"])._checkpoint()
    (tmp_path / "other.wkt").write_text("POLYGON((0 0,1 0,1 1,0 0))")
    with pytest.raises(ValueError, match=r"cannot resume .* with region"):
        parse([*words, f"--region={tmp_path}/other.wkt"])._checkpoint()
