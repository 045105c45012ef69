import datetime
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from matplotlib.figure import Figure

from torch_sgphp.analysis.cases import CASES
from torch_sgphp.runner import training
from torch_sgphp.runner.cli import main
from torch_sgphp.runner.commands import compare
from torch_sgphp.runner.output import figures

FIRST_DAY = datetime.datetime(2024, 3, 4)  # a Monday


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def sgphp(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder. Text is split at spaces, and paths are kept whole."""
    monkeypatch.chdir(tmp_path)

    def run(*parts, status=0):
        words = [w for part in parts for w in (part.split() if isinstance(part, str) else [part])]
        outcome = Outcome(main([str(word) for word in words]), *capsys.readouterr())
        assert outcome.status == status, outcome.err
        return outcome

    return run


@pytest.fixture(scope="session", autouse=True)
def no_figures_on_the_way():
    """A fit that is slow only because the machine is busy would draw some."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(training, "_FIRST_FIGURES", np.inf)
        yield


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes longer than these small fits do."""
    monkeypatch.setattr(figures, "curves", lambda *_, **__: {})
    monkeypatch.setattr(figures, "qq", lambda _: Figure((0.1, 0.1)))


@pytest.fixture
def blank_figures(monkeypatch):
    """Every figure is built and saved, but not rendered, which takes most of their time."""
    blank = figures.png(Figure((0.1, 0.1)))
    for module in (figures, compare):
        monkeypatch.setattr(module, "png", lambda _: blank)


@pytest.fixture(scope="session")
def summary():
    return lambda folder: json.loads(Path(folder, "summary.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="session")
def days(tmp_path_factory):
    """A CSV of ten days of case 2, each stretched over 24 hours, with a type that is random."""
    generator = np.random.default_rng(0)
    lines = ["DATE,TIME,KIND"]
    for day, times in enumerate(CASES[2].simulate(10, seed=1).to_arrays()):
        for time in times:
            date = FIRST_DAY + datetime.timedelta(days=day + time / 100)
            lines.append(f"{date:%Y-%m-%d,%H:%M:%S.%f},{generator.choice(['car', '=bike'])}")
    path = tmp_path_factory.mktemp("data") / "days.csv"
    path.write_text("\n".join(lines))
    return path


@pytest.fixture(scope="session")
def daily():
    return "--time DATE,TIME --sequence day --unit hour --support 1.5"
