"""`sgphp compare`, and the script that reports its experiments."""

import csv
import importlib
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_sgphp as sg
from torch_sgphp.analysis import CASES
from torch_sgphp.runner.cli import parse
from torch_sgphp.runner.comparison import figures
from torch_sgphp.runner.comparison.models import build_all
from torch_sgphp.runner.comparison.table import standard_error

ROOT = Path(__file__).parents[2]
CASE = "compare --case 1 --case-sequences 14 --holdout 6 --validation 2 --support 4"
MINE = """
import torch
from torch_sgphp.baselines import Scores

class Flat:
    def __init__(self, rate=1.0, seed=None):
        self.rate, self.settings = rate, {"seed": seed}

    def fit(self, train, validation, *, report=None):
        train.times.zero_()  # which must harm no other model

    def score(self, data):
        gaps = [self.rate * torch.cat([x.start, x.times, x.end]).diff() for x in data]
        return Scores(
            log_intensity=torch.full((data.num_events,), float(self.rate)).double().log(),
            compensator=torch.cat([g[:-1] for g in gaps]),
            tail=torch.stack([g[-1] for g in gaps]),
        )

class Counting:
    def fit(self, train, validation, *, report=None):
        self.settings = {"events": train.num_events, "validation_events": validation.num_events}

    def score(self, data):
        rates = 1 + torch.arange(data.num_events + 1).double() / 100
        gaps = rates * torch.cat([data.start, data.times, data.end]).diff()
        return Scores(log_intensity=rates[:-1].log(), compensator=gaps[:-1], tail=gaps[-1:])

class Placed(Flat):
    def score(self, data):
        timed = vars(super().score(data))
        return Scores(**timed | {"log_place": -self.rate * data.places[:, 0]})

class Broken(Flat):
    def fit(self, train, validation, *, report=None):
        raise KeyError("no luck")
"""


@pytest.fixture
def compare(sgphp, summary, monkeypatch):
    """Run without figures, and give the summary's rows by model."""
    monkeypatch.setattr(figures, "draw", lambda *_: {})
    Path("mine.py").write_text(MINE)

    def run(*parts, models):
        sgphp(*parts, "--out run --overwrite --models", Path(models))
        return {row["model"]: row for row in summary("run")["models"]}

    return run


def test_writes_a_table_figures_and_a_tensorboard_run_for_each_model(sgphp, summary):
    out = sgphp(CASE, "--out run --models", Path("sgphp,exponential,lognormal max_epochs=2")).out
    found = summary("run")
    assert (found["sequences"], found["validation_sequences"], found["test_sequences"]) == (6, 2, 6)
    data = CASES[1].simulate(14, seed=0)
    model = sg.SGPHP(100.0, 4.0)
    sg.fit(model, data[:6])
    ours = found["models"][0]
    assert ours["test_ll"] == pytest.approx(float(model.log_likelihood(data[8:]).mean()))
    assert ours["ks_statistic"] == pytest.approx(sg.goodness_of_fit(model, data[8:]).statistic)
    assert ours["est_err_phi"] == pytest.approx(CASES[1].est_err(model).phi)
    assert {path.stem for path in Path("run/figures").iterdir()} == {"qq", "curves", "scores"}
    table = list(csv.DictReader(Path("run/results.csv").read_text().splitlines()))
    runs = sorted(Path("run/tensorboard").iterdir())
    for row, line, run in zip(found["models"], table, runs, strict=True):
        log = EventAccumulator(str(run)).Reload()
        assert set(log.Tags()["scalars"]) == {"TrainLL", "ValidationLL", "TestLL", "KS"}
        assert log.Scalars("TestLL")[-1].value == pytest.approx(row["test_ll"], rel=1e-5)
        assert float(line["test_ll"]) == row["test_ll"]
        assert f"{row['test_ll_per_event']:.4f}" in out
    assert "earlier run" in sgphp(CASE, "--out run", status=2).err


@pytest.mark.parametrize("convention", ["window", "easytpp"])
def test_scores_and_paired_errors_match_closed_forms(compare, convention):
    rows = compare(CASE, f"--convention {convention}", models="mine.py:Flat,mine.py:Flat rate=3")
    test = CASES[1].simulate(14, seed=0)[8:].to_arrays()
    counts, spans = np.array([(len(t), 100.0) for t in test]).T
    if convention == "easytpp":
        counts, spans = counts - 1, np.array([np.ptp(t) for t in test])
        gaps = 3 * np.concatenate([np.diff(t) for t in test])
        statistic = stats.kstest(gaps, "expon").statistic
        assert rows["mine.py:Flat rate=3"]["ks_statistic"] == pytest.approx(statistic)
    row, gain = rows["mine.py:Flat rate=3"], counts * np.log(3) - 2 * spans
    assert row["test_ll_per_event"] == pytest.approx((gain - spans).sum() / counts.sum())
    assert row["difference"] == pytest.approx(gain.mean())
    assert row["difference_se"] == pytest.approx(stats.sem(gain))
    assert row["settings"] == {"seed": 0}


@given(st.lists(st.floats(-100, 100), min_size=2, max_size=20), st.floats(-5, 5))
def test_the_error_of_a_ratio_ignores_a_constant_gain_per_event(values, shift):
    values = torch.tensor(values, dtype=torch.float64)
    sizes = torch.arange(1.0, len(values) + 1, dtype=torch.float64)
    shifted = standard_error(values + shift * sizes, sizes)
    assert shifted == pytest.approx(standard_error(values, sizes), abs=1e-9)


def test_one_failure_loses_no_other_result(compare, sgphp, summary):
    alone = compare(CASE, models="exponential")["exponential"]
    rows = compare(CASE, models="mine.py:Broken,mine.py:Flat rate=0,mine.py:Flat,exponential")
    assert "no luck" in rows["mine.py:Broken"]["error"]
    assert "must be finite" in rows["mine.py:Flat rate=0"]["error"]
    assert rows["exponential"]["test_ll"] == alone["test_ll"]
    assert summary("run")["reference"] == "mine.py:Flat"
    assert "no model could be scored" in sgphp(CASE, "--models mine.py:Broken", status=2).err


def test_the_support_is_chosen_on_validation_data_alone(compare):
    """Only the validation data has the late echo that a long support is needed for."""
    rng = np.random.default_rng(0)

    def write(name, echo):
        parents = rng.uniform(0, 90, (6, 20))
        later = parents + rng.uniform(2, 3, parents.shape)
        rows = np.sort(np.hstack([parents, later if echo else rng.uniform(0, 90, (6, 20))]))
        Path(name).write_text(json.dumps(rows.tolist()))

    chosen = []
    for echo in (True, False):
        write("train.json", True), write("val.json", echo), write("test.json", not echo)
        rows = compare(
            "compare train.json --validation-files val.json --test-files test.json --end 100",
            "--baseline constant --supports 1,4",
            models="sgphp",
        )
        chosen.append(rows["sgphp"]["settings"]["support"])
    assert chosen == [4, 1]


def test_one_long_sequence_is_cut_in_time_and_paired_by_blocks(compare, days, summary):
    rows = compare("compare", days, "--unit hour", models="poisson,exponential")
    found = summary("run")
    total = found["events"] + found["validation_events"] + found["test_events"]
    assert total == len(days.read_text().splitlines()) - 1
    assert found["paired_by"] == "block"
    row = rows["exponential"]
    assert row["difference"] == pytest.approx(row["test_ll"] - rows["poisson"]["test_ll"])
    assert 0 < row["difference_se"] < row["difference"]


def test_a_held_out_tail_keeps_its_history_for_a_model_that_knows_nothing_of_it(compare, summary):
    times = np.sort(np.random.default_rng(0).uniform(0, 100, 300))
    Path("long.json").write_text(json.dumps([times.tolist()]))
    rows = compare(
        "compare long.json --end 100 --scored-from 20 --holdout-from 80 --validation-tail 0.25",
        models="poisson,mine.py:Counting",
    )
    found, counts = summary("run"), np.histogram(times, [20, 65, 80, 100])[0]
    assert [found[f"{key}events"] for key in ("", "validation_", "test_")] == counts.tolist()
    rate = counts[0] / 45
    assert rows["poisson"]["test_ll"] == pytest.approx(counts[2] * np.log(rate) - 20 * rate)

    row, rates = rows["mine.py:Counting"], 1 + np.arange(300 - counts[2], 301) / 100
    gaps = rates * np.diff([80, *times[times >= 80], 100])
    assert row["settings"] == {"events": counts[0], "validation_events": counts[1]}
    assert row["test_ll_per_event"] == pytest.approx(
        (np.log(rates[:-1]).sum() - gaps.sum()) / counts[2]
    )
    assert row["ks_statistic"] == pytest.approx(stats.kstest(gaps[:-1], "expon").statistic)


def test_marks_and_covariates_go_to_the_models_that_take_them(days, sgphp, summary):
    words = ["compare", str(days), "--unit", "hour"]
    plain, config = parse(words), parse([*words, "--marks", "KIND", "--covariates", "weekday"])
    assert "etas" not in build_all(plain, plain.load())
    models = build_all(config, config.load())
    assert models["etas"].marks == models["lstm"].marks == ("KIND",)
    assert models["lognormal"].covariates == ("weekday",)
    chosen = Path("sgphp marks=[] max_passes=3,etas,etas marks=[]")
    sgphp(*words, "--marks KIND --support 1 --out run --models", chosen)
    ours, marked, unmarked = summary("run")["models"]
    assert ours["error"] is None and len(marked["settings"]) > len(unmarked["settings"]) == 4
    assert Path("run/figures/curves.png").exists()


def test_places_are_compared_only_among_the_models_that_score_them(sgphp, summary, blank_figures):
    rng = np.random.default_rng(0)
    times, (x, y) = np.sort(rng.uniform(0, 100, 100)), rng.uniform(1, 9, (2, 100))
    np.savetxt("events.csv", np.c_[times, x, y], delimiter=",", header="time,x,y", comments="")
    Path("mine.py").write_text(MINE)
    words = "compare events.csv --place x,y --end 100 --holdout-from 60 --out run --models"
    out = sgphp(
        words, Path("mine.py:Flat,mine.py:Placed,mine.py:Placed rate=2,etas space=true")
    ).out
    flat, one, two, etas = summary("run")["models"]
    tested = x[times >= 60]
    assert summary("run")["place_reference"] == "mine.py:Placed"
    assert flat["total_ll_per_event"] is None and one["difference"] == 0
    assert one["total_ll_per_event"] == pytest.approx(flat["test_ll_per_event"] - tested.mean())
    assert two["place_difference_per_event"] == pytest.approx(-tested.mean())
    gain = np.log(2) - 40 / len(tested) - tested.mean()
    assert two["total_difference_per_event"] == pytest.approx(gain)
    assert etas["place_ll_per_event"] == pytest.approx(-np.log(64), abs=1)
    assert f"{etas['total_ll_per_event']:.4f}" in out
    assert "On time and place together, mine.py:Flat" not in Path("run/report.html").read_text(
        "utf-8"
    )
    pairs = list(csv.DictReader(Path("run/paired.csv").read_text().splitlines()))
    assert sum(float(x["mine.py:Placed (place)"]) for x in pairs) == pytest.approx(-tested.sum())
    log = EventAccumulator(str(sorted(Path("run/tensorboard").iterdir())[1])).Reload()
    assert log.Scalars("TestLL")[-1].value == pytest.approx(-40)
    assert log.Scalars("TestTotalLL")[-1].value == pytest.approx(-40 - tested.sum())
    config = parse(["compare", "events.csv", "--place=x,y", "--space", "--support=1"])
    models = build_all(config, config.load())
    assert models["etas"].space and models["sgphp"].candidates[0].space is not None


def test_a_default_test_part_comes_after_the_validation_part(days, daily):
    split = parse(["compare", str(days), *daily.split(), "--validation", "1"]).load()
    assert split.train.names[-1] == "2024-03-10"
    assert (*split.validation.names, *split.test.names) == (
        "2024-03-11",
        "2024-03-12",
        "2024-03-13",
    )


def test_dated_parts_restart_the_window_and_keep_the_calendar(days):
    words = ["compare", str(days), "--unit=day", "--until=2024-03-07", "--test-dates"]
    test = parse([*words, "2024-03-08,2024-03-10"]).load().test
    assert (float(test.start - test.origin), float(test.end), float(test.phase)) == (0, 3, 4)
    with pytest.raises(ValueError, match="must not overlap"):
        parse([*words, "2024-03-07,2024-03-10"]).load()


def test_types_are_for_all_models_or_for_none(days, daily, sgphp):
    words = ["compare", str(days), *daily.split(), "--types", "KIND"]
    config = parse(words)
    assert set(build_all(config, config.load())) >= {"sgphp", "exponential", "lstm"}
    assert "mmel" not in build_all(config, config.load())
    assert parse([*words, "--num-types", "1"]).load().test.types is None
    sgphp(*words, "--max-passes 3 --models sgphp,exponential --out run")
    assert Path("run/figures/curves.png").exists()


def test_options_displace_shared_settings(days, daily):
    models = "sgphp,sgphp window=24 support=2,varying_poisson,varying_poisson period=null"
    config = parse(["compare", str(days), *daily.split(), "--period", "24", "--models", models])
    shared, own, periodic, plain = build_all(config, config.load()).values()
    assert (shared.candidates[0].period, shared.candidates[0].support) == (24, 1.5)
    assert (own.candidates[0].period, own.candidates[0].support) == (None, 2)
    assert (periodic.period, plain.period) == (24, None)


@pytest.mark.parametrize(
    ("models", "words"),
    [
        ("lstn", "did you mean lstm"),
        ("sgphp level=true", "did you mean levels"),
        ("sgphp num_types=1", "unknown option"),
        ("mmel support=-1", "support must be a positive"),
        ("sgphp poisson", "commas part the models"),
        ("poisson,poisson", "twice"),
        ("absent.py:Model", "cannot import absent.py"),
        ("fractions:Fraction", "with the methods fit and score"),
    ],
)
def test_a_bad_model_is_refused_before_anything_is_written(sgphp, models, words):
    assert words in sgphp(CASE, "--out run --models", Path(models), status=2).err
    assert not Path("run").exists()


def test_the_documented_commands_and_shipped_configs_parse(monkeypatch):
    monkeypatch.chdir(ROOT)
    pages = ("README.md", "docs/compare.md", "experiments/results.md")
    text = "".join((ROOT / page).read_text("utf-8") for page in pages)
    commands = [shlex.split(line)[1:] for line in re.findall(r"^sgphp compare .*", text, re.M)]
    assert all(parse(words).files or parse(words).case for words in commands)
    shown = {word for words in commands for word in words if word.endswith(".yaml")}
    assert shown == {path.as_posix() for path in Path("configs/compare").iterdir()}


def test_the_results_script_pairs_separate_runs_as_one_run_does(sgphp, summary, monkeypatch):
    monkeypatch.setattr(figures, "draw", lambda *_: {})
    script, neural = importlib.import_module("experiments.results"), "lognormal max_epochs=1"
    small = ("--case-sequences=9", "--holdout=5", "--validation=2")
    experiment = script.Experiment("case1", small, ("poisson", f"{neural} search=true"))
    monkeypatch.setitem(script.EXPERIMENTS, "small", experiment)
    runner = script.Runner("small", Path(), Path("runs"), keep=False)
    plain, seeds = map(runner.rows, runner.models)
    together = summary(runner.compare(f"poisson,{seeds[1]['model']}"))["models"][1]
    gain, error = together["difference_per_event"], together["difference_per_event_se"]
    assert script.difference(seeds[1:2], plain) == f"{gain:+.4f} ({error:.4f})"

    page, each = Path("page.md"), [row["test_ll_per_event"] for row in seeds]
    page.write_text("before\n<!-- table: x -->\nstale\n<!-- end -->\nafter")
    runs = dict(zip(runner.models, (plain, seeds), strict=True))
    script.put(page, "x", script.markdown(script.table(runner.models, runs, [])))
    text = page.read_text("utf-8")
    assert len(set(each)) == 3 and f"{np.mean(each):.4f} ± {np.std(each, ddof=1):.4f}" in text
    assert "stale" not in text and text.endswith("after")

    # One row alone is run again, and now scores 1 more.
    before = script.read(page, "x")
    better = plain[0] | {"test_ll_per_event": plain[0]["test_ll_per_event"] + 1}
    ours, rival, _ = script.table(runner.models, {"poisson": [better]}, before)
    gain, error = script.numbers(before[1]["difference (SE)"])
    assert script.numbers(rival["difference (SE)"]) == pytest.approx([gain - 1, error], abs=2e-4)
    assert "†" in rival["difference (SE)"] and "**" in ours["per event"]
    assert rival["seconds"] == before[1]["seconds"] and "**" not in rival["per event"]
