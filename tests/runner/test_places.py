"""The flag that names places, and how a run remembers it."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from torch_sgphp.runner.cli import parse
from torch_sgphp.runner.flags.parser import command_line
from torch_sgphp.runner.output.folder import RunFolder

MODEL = SimpleNamespace(
    type_names=None, num_types=None, unit=None, window=None, period=None, space=None
)
XY = [[-73.91, 40.66], [-73.95, 40.72], [-74.02, 40.61]]


@pytest.fixture
def events(tmp_path):
    path = tmp_path / "events.csv"
    pd.DataFrame(XY, columns=["lon", "lat"]).assign(t=[1.0, 2.5, 4.0]).to_csv(path, index=False)
    return str(path)


def saved(config, folder):
    folder.mkdir()
    RunFolder(folder).config.write_text(config.to_yaml())
    return str(folder)


@pytest.mark.parametrize("words", [["lon", "lat"], ["lon,lat"], ["lon,lat", "degrees"]])
def test_a_run_remembers_its_places(events, tmp_path, words):
    config = parse(["fit", events, "--place", *words, "--support", "1"])
    assert "--place lon lat" in command_line("fit", config)
    run = saved(config, tmp_path / "run")
    for files in ([], [events]):
        data = parse(["evaluate", run, *files]).read_events(MODEL)
        assert data.to_frame()[["longitude", "latitude"]].to_numpy().tolist() == XY
    assert parse(["evaluate", run, "--place", ""]).read_events(MODEL).places is None


def test_a_file_after_the_flag_is_explained(events):
    with pytest.raises(ValueError, match="files go before it"):
        parse(["fit", "--place", "lon", "lat", events])


@pytest.mark.parametrize("kind", ["degrees", "plane"])
def test_our_own_tables_are_read_with_their_places(events, tmp_path, kind):
    config = parse(["fit", events, "--place", "lon", "lat", kind])
    data, path = config.whole(), tmp_path / "simulated.csv"
    data.to_frame().to_csv(path, index=False)
    again = parse(["evaluate", saved(config, tmp_path / "run"), str(path)]).read_events(MODEL)
    assert again.projection == data.projection and np.allclose(again.places, data.places)
