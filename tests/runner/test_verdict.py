"""The verdict of `sgphp fit`, and what a run does when it is shared, stopped or resumed."""

import json
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_sgphp as sg
from torch_sgphp.inference.selection.verdict import Excitation, Explanation, Link
from torch_sgphp.inference.variational.solver import VariationalSolver
from torch_sgphp.runner.cli import parse
from torch_sgphp.runner.commands.fit import FitCommand
from torch_sgphp.runner.config import choosing, explaining
from torch_sgphp.runner.output import verdict
from torch_sgphp.runner.output.claim import claimed

pytestmark = pytest.mark.usefixtures("no_figures")

READ = "--time t --start 0 --end 400"
FIT = f"fit events.csv {READ} --baseline constant --support 1 --out run"


@pytest.fixture
def events(tmp_path):
    """One event in three is the child of another."""
    random = np.random.default_rng(0)
    times = random.uniform(0, 390, 300)
    times = np.sort(np.r_[times, times[:150] + random.exponential(0.05, 150)])
    table = pd.DataFrame({"t": times, "size": random.normal(size=450)})
    table["kind"] = random.choice(["a", "b"], 450)
    table.to_csv(tmp_path / "events.csv", index=False)
    return table


def answer(*rows, links=(), model=None):
    explanations = tuple(Explanation(f"<{x[0]}>", *x, 0.0, True, True) for x in rows)
    model = model or sg.SGPHP(1.0, 1.0)
    return Excitation(model=model, explanations=explanations, link_rows=links, notes=())


@pytest.fixture
def searches(monkeypatch):
    """Each search ends in the next of `outcomes`, or else cannot tell. Its input is kept."""

    def explain(data, arguments, **_):
        explain.given.append((data, arguments))
        if explain.outcomes:
            raise explain.outcomes.pop()
        links = (Link("a", "b", 0.2, 0.0, 0.3, False),)
        return answer((0.3, 0.2, 0.4), (0.0, 0.0, 0.0), links=links, model=explain.best)

    explain.given, explain.outcomes, explain.best = [], [], None
    monkeypatch.setattr(explaining, "explain", explain)
    monkeypatch.setattr(verdict, "picture", lambda _: bytes(24))
    return explain


def test_files_get_a_verdict_unless_a_flag_says_not(default_verdict):
    lines = ("a.csv", "a.csv --no-excitation", "--case 1", "--case 1 --excitation")
    found = [default_verdict.fget(parse(["fit", *line.split()])) for line in lines]
    assert found == [True, False, False, True]


def test_the_verdict_leads_and_the_model_that_was_asked_for_is_saved(sgphp, summary, events):
    shown = sgphp(FIT, "--excitation").out
    found, page = summary("run")["excitation"], Path("run/report.html").read_text("utf-8")
    assert found["verdict"] == "excited" and found["low"] < 1 / 3 < found["high"]
    assert shown.startswith("Events trigger each other") and "given this model" in shown
    order = [page.index(x) for x in (found["sentences"][0], 'alt="explanations"', "<table")]
    assert order == sorted(order) and order[-1] < page.index("The saved model")
    assert (sg.load("run").support, sg.load("run").spells) == (1, None)
    board = EventAccumulator("run/tensorboard").Reload()
    logged = [point.value for point in board.Scalars("Explanations/ratio")]
    assert logged == pytest.approx([row["ratio"] for row in found["table"]], abs=1e-6)
    assert "figures/explanations" in board.Tags()["images"]
    assert "explanations/text_summary" in board.Tags()["tensors"]


@pytest.mark.filterwarnings("ignore:the (fit|last stage|trigger)")
def test_with_no_flag_for_the_model_the_best_explanation_is_saved(sgphp, summary, events, searches):
    searches.best = sg.SGPHP(period=50.0, support=0.5, lag_scale="linear", covariates="trend")
    data = sg.EventSequences.from_arrays(events.t.to_numpy(), end=400.0)
    sg.fit(searches.best, data, progress=False, max_passes=1)
    plain = f"fit events.csv {READ} --excitation --max-passes 1 --out run"
    assert "--period 50 --support 0.5" in sgphp(plain).err
    sgphp("fit --resume --out run")
    saved = sg.load("run")
    assert (saved.period, saved.support, list(saved.effects)) == (50, 0.5, ["trend"])
    assert summary("run")["excitation"] and len(searches.given) == 1

    searches.outcomes = [RuntimeError("no luck")] * 2
    assert "search failed" in sgphp(plain, "--overwrite").err and sg.load("run").window == 400


def test_a_report_claims_no_more_than_its_verdict(sgphp, summary, events, searches):
    said = sgphp(FIT, "--excitation --marks size --types kind --links a:b,a:a --holdout-from 300")
    page = Path("run/report.html").read_text("utf-8")
    assert 'the verdict is "cannot tell"' in summary("run")["warnings"][-1] in said.err
    assert not any(x in page for x in ("100 events", "gave none", "each event triggers", "<0.3>"))
    assert "a to b</th>" in page
    ((data, arguments),) = searches.given
    assert list(data.marks) == ["size"] and data.end.item() == 300
    assert arguments["links"] == [[True, False], [True, False]]
    assert not arguments.keys() & {"window", "baseline", "support", "spells", "covariates"}


@pytest.mark.parametrize(
    ("saved", "rows", "warns"),
    [
        ((0.4, 0.35, 0.45), [(0.4, 0.3, 0.5)], False),
        ((0.7, 0.65, 0.75), [(0.4, 0.3, 0.5)], True),
        ((0.0, 0.0, 0.05), [(0.0, 0.0, 0.0), (0.6, 0.5, 0.7)], True),
        ((0.01, 0.0, 0.05), [(0.0, 0.0, 0.0)], False),
    ],
)
def test_a_saved_ratio_that_disagrees_is_warned_of(saved, rows, warns):
    summary = {"branching_ratio": saved[0], "branching_ratio_interval": saved[1:]}
    assert bool(verdict.disagreement(answer(*rows), summary)) == warns


def test_the_model_outlives_the_search_and_a_finished_one_is_not_repeated(
    sgphp, summary, events, searches
):
    searches.outcomes = [RuntimeError("no luck\nat all"), KeyboardInterrupt()]
    assert "--resume --out run" in sgphp(FIT, "--excitation", status=130).err
    assert sg.load("run").branching_ratio() > 0.2 and not Path("run/summary.json").exists()
    assert "search failed: no luck\n" in sgphp("fit --resume --out run").err
    assert "excitation" not in summary("run")
    first, again = (sgphp("fit --resume --out run").out.split("The saved")[0] for _ in range(2))
    assert first == again and len(searches.given) == 3
    assert summary("run")["excitation"]["verdict"] == "cannot tell"

    config = Path("run/config.yaml")
    config.write_text(config.read_text().replace("excitation: true\n", ""))
    assert parse(["fit", "--resume", "--out", "run"]).excitation is False


def test_resume_keeps_the_search_of_auto_and_refuses_changed_events(sgphp, summary, events):
    sgphp(FIT, "--auto --no-feedback --spells none --lag-scale linear")
    before = summary("run")["auto"]
    events.sample(frac=1, random_state=0).to_csv("events.csv", index=False)
    sgphp("fit --resume --out run")
    assert summary("run")["auto"] == before and "The search" in Path("run/report.html").read_text()
    events.loc[200, "t"] += 1e-3
    events.to_csv("events.csv", index=False)
    assert "training data has changed" in sgphp("fit --resume --out run", status=2).err
    assert json.loads(Path("run/resume.json").read_text())["auto"] == before


def test_a_resumed_search_keeps_what_it_settled():
    again = parse(["fit", "a.csv", "--auto", "--support", "auto", "--covariate-files", "b.csv"])
    kept = again.model_copy(
        update=choosing.left_open(again, parse(["fit", "a.csv", "--support", "6"]))
    )
    assert (kept.auto, kept.support, kept.covariate_files) == (False, 6, [])


def test_no_part_of_the_date_is_on_offer_as_a_mark(tmp_path):
    rng = np.random.default_rng(0)
    at = pd.Timestamp("2023-03-01") + pd.to_timedelta(rng.integers(0, 100_000, 400), "m")
    parts = {"OCC_HOUR": at.hour, "dow": at.day_name(), "night": at.hour < 6}
    marks = {"size": rng.random(400), "rare": rng.random(400) < 0.02}
    pd.DataFrame({"time": at} | parts | marks).to_csv(path := tmp_path / "a.csv", index=False)
    assert choosing.candidate_marks(parse(["fit", str(path)])) == ["size", "rare"]


def test_auto_repeats_the_floor_of_a_logarithmic_axis():
    chosen = {"baseline": "constant", "support": 9.0, "lag_scale": "log", "lag_floor": 0.25}
    config = parse(["fit", "a.csv", "--auto"]).model_copy(update=choosing.winner_settings(chosen))
    assert "lag_floor: 0.25" in config.to_yaml()


@pytest.mark.parametrize("order", ["t", "size", "kind"])
def test_the_marks_on_offer_do_not_depend_on_the_order_of_rows(order, events, tmp_path):
    more = {"row": range(450), "hour": events.t // 1 % 3, "city": ["x", "y", "z"] * 150}
    table = events.assign(**more, t=events.t // 4 * 4)
    table.sort_values(order).to_csv(path := tmp_path / "a.csv", index=False)
    config = parse(["fit", str(path), "--end", "400", "--exclude", "city=z", "--no-deround"])
    assert choosing.candidate_marks(config) == ["size", "kind"]


def test_a_folder_is_one_commands_at_a_time_and_bad_input_leaves_none(sgphp, events):
    with claimed(Path("run")):
        for line in (FIT, f"{FIT} --overwrite", "evaluate other --out run"):
            assert "another sgphp command is at work in run" in sgphp(line, status=2).err
    sgphp("fit missing.csv --out deep/run", status=2)
    assert [path.name for path in Path().iterdir()] == ["events.csv"]


def test_ctrl_c_during_the_fit_exits_with_130(sgphp, events, monkeypatch):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(VariationalSolver, "step", lambda _: signal.raise_signal(signal.SIGINT))
    assert "--resume --out run" in sgphp(FIT, status=130).err
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def test_running_out_of_memory_is_one_line(sgphp, monkeypatch):
    monkeypatch.setattr(FitCommand, "execute", lambda _: torch.empty(2**60, dtype=torch.uint8))
    (line,) = sgphp("fit a.csv", status=2).err.splitlines()
    assert line.startswith("sgphp: error: out of memory (")
