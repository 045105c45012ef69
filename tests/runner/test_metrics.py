"""The scores of `evaluate` at the command line, with seeds, tables and kept models."""

import json
from pathlib import Path

import numpy as np
import pytest

import torch_sgphp as sg
from tests.runner.test_compare import MINE
from torch_sgphp import baselines
from torch_sgphp.analysis import CASES
from torch_sgphp.runner.cli import parse
from torch_sgphp.runner.comparison import figures, formats

DATA = "--case 1 --case-sequences 5 --holdout 2 --validation 1 --support 4 --convention easytpp"
NEURAL = "lognormal max_epochs=1"


def test_compare_fit_and_evaluate_give_the_scores_of_the_kept_models(sgphp, summary, monkeypatch):
    monkeypatch.setattr(figures, "draw", lambda *_: {})
    Path("mine.py").write_text(MINE)
    models = Path(f"sgphp,{NEURAL},mine.py:Flat seed=7")
    out = sgphp("compare", DATA, "--seeds 2 --out run --models", models).out
    ours, neural, own = summary("run")["models"]
    test = CASES[1].simulate(5, seed=0)[3:]
    assert [[fit["seed"] for fit in x["fits"]] for x in (ours, neural, own)] == [
        [None],
        [0, 1],
        [None],
    ]

    files = (Path("run", fit["file"]) for fit in neural["fits"])
    each = [sg.evaluate(baselines.load(file), test, convention="easytpp") for file in files]
    for key in ("log_likelihood", "rmse"):
        values = [scores[key] for scores in each]
        assert neural[key] == pytest.approx(np.mean(values))
        assert (
            neural[f"{key}_sd"] == pytest.approx(np.std(values, ddof=1)) and values[0] != values[1]
        )
    assert neural["test_ll_per_event"] == pytest.approx(neural["log_likelihood"])
    assert own["rmse"] is None and own["time"] == pytest.approx(own["test_ll_per_event"])
    cell = f"{neural['time']:.4f} ± {neural['time_sd']:.4f}"
    assert cell in out and f"| {cell} |" in Path("run/table.md").read_text("utf-8")
    assert Path("run/table.tex").read_text("utf-8").count(r"$\pm$") == 4

    kept = sg.load(Path("run", ours["fits"][0]["file"]))
    scores = sg.evaluate(kept, test, convention="easytpp", horizon=50)
    sgphp("fit", DATA, "--out fit")
    sgphp("evaluate fit --horizon 50 --out scores")
    found = json.loads(Path("scores/summary.json").read_text())
    assert summary("fit")["test_ll_per_event"] == pytest.approx(ours["test_ll_per_event"], abs=1e-5)
    assert ours["rmse"] == pytest.approx(scores["rmse"])
    assert {key: found[key] for key in scores.dropna().index} == pytest.approx(
        scores.dropna().to_dict(), rel=0.01
    )


def test_seeds_are_a_count_or_a_list_and_a_horizon_must_fit(sgphp):
    words = ["compare", *DATA.split(), "--seed=4", "--seeds"]
    assert [parse([*words, x]).each_seed for x in ("3", "9,2")] == [[4, 5, 6], [9, 2]]
    assert "seeds that differ" in sgphp("compare", DATA, "--seeds 1,1", status=2).err
    assert "horizon must fit" in sgphp("compare", DATA, "--horizon 500 --out run", status=2).err
    assert not Path("run").exists()


def test_tables_escape_their_text():
    cells = [["model", "a", "b"], ["x_1|y", "-1.0 ± 0.1", "5%"], ["z", "failed"]]
    assert formats.markdown(cells).splitlines()[2:] == [
        r"| x_1\|y | -1.0 ± 0.1 | 5% |",
        "| z | failed |  |",
    ]
    assert r"x\_1$|$y & $-$1.0 $\pm$ 0.1 & 5\% \\" in formats.latex(cells)
