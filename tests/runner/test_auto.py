"""Feedback and the search, from the command line."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests import processes
from tests.inference.test_select import aftershocks

READ = "--time time --sequence day --start 0 --end 40"


@pytest.fixture
def pauses(tmp_path):
    data = processes.inhibited(12, end=40.0)
    columns = {"day": data.sequence_index, "time": data.times, "kind": data.types.clamp(max=1)}
    pd.DataFrame(columns).to_csv(tmp_path / "pauses.csv", index=False)
    return "pauses.csv"


def test_a_run_with_feedback_says_what_its_ratio_means_and_serves_every_command(
    sgphp, summary, pauses, blank_figures
):
    model = "--types kind --support 2 --feedback-only last,clock --holdout 4 --log-every 20"
    shown = sgphp("fit", pauses, READ, model, "--max-passes 3 --out run").out
    found = summary("run")
    assert "through the trigger alone" in shown and found["feedback"] == ["last", "clock"]
    assert found["effects"]["since_last"]["kind"] == "feedback"
    assert Path("run/figures/feedback.png").exists()
    rows = pd.read_csv("run/effects.csv").query("name == 'since_last_by_type'")
    assert len(rows.groupby(["type", "source"])) == 4 and (rows.low < rows.high).all()
    board = EventAccumulator("run/tensorboard").Reload()
    assert board.Scalars("TestLL")[-1].value == pytest.approx(found["test_ll"], rel=1e-5)
    ratio = board.Scalars("BranchingRatioOfTriggerAlone")[-1].value
    assert ratio == pytest.approx(found["branching_ratio"], rel=1e-5)

    assert f"{found['test_ll']:.3f}" in sgphp("evaluate run").out
    sgphp("forecast run --at 30 --horizon 2 --samples 10")
    assert sgphp("simulate run --sequences 2").out.count("\n") > 100


def test_auto_finds_a_mark_keeps_what_is_given_and_its_flags_repeat_it(sgphp, summary, no_figures):
    data = aftershocks(400.0, 2)
    columns = {"row": np.arange(data.num_events), "time": data.times, **data.marks}
    columns["depth"] = data.marks["noise"].where(data.times > 9, np.nan)
    pd.DataFrame(columns).to_csv("quakes.csv", index=False)
    given = "fit quakes.csv --start 0 --end 400 --holdout-tail 0.2 --spells none --log-every 50"
    said = sgphp(given, "--auto --baseline constant --no-feedback --out auto")
    assert "trying size, noise as marks" in said.err.replace("'", "")
    assert "not trying 'depth' as marks" in said.err
    flags, table = summary("auto")["auto"].values()
    assert flags in said.out and "--marks size" in flags and "--lag-scale log" in flags
    assert not any(word in row["choice"] for row in table for word in ("period", "feedback"))
    sgphp(given, flags, "--out flags")
    sgphp("fit --config auto/config.yaml --out config")
    assert summary("auto")["test_ll"] == summary("flags")["test_ll"] == summary("config")["test_ll"]
    assert "does not search again" in sgphp("fit --auto --resume --out auto").err
    assert summary("auto")["test_ll"] == summary("flags")["test_ll"]


def test_auto_tries_every_covariate_and_never_reads_the_test_events(sgphp, summary, no_figures):
    random = np.random.default_rng(0)
    wet = random.integers(2, size=200)
    pd.DataFrame({"time": range(200), "wet": wet, "wind": random.normal(size=200)}).to_csv(
        "weather.csv", index=False
    )
    times = np.sort(random.uniform(0, 200, 2000))
    times = times[random.uniform(size=2000) < (1 + 2 * wet[times.astype(int)]) / 3]
    given = "--start 0 --end 200 --holdout-from 160 --support 1 --no-feedback --log-every 50"
    given, tables = f"{given} --baseline constant --spells none --lag-scale linear", []
    for name, kept in (("all", times), ("fewer", times[(times < 160) | (times % 1 < 0.4)])):
        pd.DataFrame({"time": kept}).to_csv(f"{name}.csv", index=False)
        sgphp(f"fit {name}.csv --auto --covariate-files weather.csv --out {name}", given)
        assert summary(name)["auto"]["flags"].endswith("--covariates wet")
        tables.append([row["score"] for row in summary(name)["auto"]["table"]])
    assert tables[0] == tables[1]


def test_compare_searches_for_every_model_and_writes_what_it_pairs(
    sgphp, summary, pauses, blank_figures
):
    models = Path("sgphp support=2 feedback=false spells=none,lognormal max_epochs=2")
    sgphp("compare", pauses, READ, "--auto --holdout 5 --validation 3 --out run --models", models)
    ours, neural = summary("run")["models"]
    assert "--support 2" in ours["settings"]["flags"]
    assert neural["settings"]["hidden_size"] in (16, 32, 64)
    with Path("run/paired.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 5
    assert np.mean([float(row[neural["model"]]) for row in rows]) == pytest.approx(
        neural["test_ll"]
    )
