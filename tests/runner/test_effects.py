"""Marks and covariates, from the flags to the run folder and the commands that start from it."""

import contextlib
import csv
import io
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_sgphp as sg
from tests import known_effects
from torch_sgphp.analysis import parents
from torch_sgphp.runner.cli import main, parse
from torch_sgphp.runner.output.effects import safe_names

pytestmark = pytest.mark.filterwarnings("ignore::torch_sgphp.data.notes.DataWarning")

RAIN = "rain/mm"
READING = "--time when --unit hour --since 2024-03-04 --until 2024-03-28 --no-deround"
EFFECTS = f"--marks type --covariates {RAIN} --covariate-time at --covariate-where site=here"


def dates(hours):
    return pd.Timestamp("2024-03-04") + pd.to_timedelta(np.asarray(hours), "h")


def weather(path, hours, rain):
    pd.DataFrame({"at": dates(hours), "site": "here", RAIN: rain}).to_csv(path, index=False)


def table(path):
    return list(csv.DictReader(Path(path).read_text("utf-8").splitlines()))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """25 days of events, with a label for a mark, and the rain of every five hours."""
    folder = tmp_path_factory.mktemp("effects")
    data, values = known_effects.simulate(
        6, covariates={"rain": "monotone"}, marks={"type": "categorical"}
    )
    labels = np.array(data.mark_categories["type"])[data.marks["type"].long()]
    when = dates(data.times + 100 * data.sequence_index).round("us")
    pd.DataFrame({"when": when, "type": labels}).to_csv(folder / "events.csv", index=False)
    weather(folder / "weather.csv", 5 * np.arange(120), values["rain"])
    return folder


@pytest.fixture(scope="module")
def data(files):
    how = {"unit": "hour", "since": "2024-03-04", "until": "2024-03-28", "deround": False}
    events = sg.read_events(files / "events.csv", time="when", marks="type", **how)
    return events.with_covariates(files / "weather.csv", "at", columns=RAIN)


@pytest.fixture(scope="module")
def run(files):
    flags = f"{READING} {EFFECTS} --support 4 --scored-from 100 --holdout-tail 0.2 --log-every 50"
    paths = [files / "events.csv", "--covariate-files", files / "weather.csv", "--out"]
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main(["fit", *flags.split(), *map(str, [*paths, files / "run"])]) == 0
    (files / "out.txt").write_text(out.getvalue())
    return files / "run"


def test_a_run_holds_the_effects_that_the_library_gives(run, data, summary):
    model = sg.SGPHP(support=4.0, baseline="constant", covariates=[RAIN], marks=["type"])
    train, test = data.scored_from(100.0).between(high=500.0), data.scored_from(500.0)
    report, found = sg.fit(model, train), summary(run)
    total = float(model.log_likelihood(test))
    assert found["elbo"] == pytest.approx(report.objective[-1])
    assert (found["events"], found["test_events"]) == (train.num_scored, test.num_scored)
    assert found["test_ll_per_event"] == pytest.approx(total / test.num_scored)

    rows = table(run / "effects.csv")
    assert list(rows[0]) == ["name", "value", "mean", "low", "high"]
    for name, effect in model.effects.items():
        own = [row for row in rows if row["name"] == name]
        x = [row["value"] if effect.categories else float(row["value"]) for row in own]
        for key, values in zip(list(rows[0])[2:], [effect(x), *effect.interval(x)], strict=True):
            assert [float(row[key]) for row in own] == pytest.approx(values.tolist(), rel=1e-4)

    rain, kind = found["effects"][RAIN], found["effects"]["type"]
    assert (rain["kind"], kind["kind"], kind["highest"]["value"]) == ("covariate", "mark", "c")
    assert rain["lowest"]["value"] == pytest.approx(-1.64, abs=0.4)
    assert rain["highest"]["value"] == pytest.approx(1.64, abs=0.4)
    line = f"multiplies offspring by {kind['lowest']['mean']:.2f} ({kind['lowest']['value']}) to"
    assert line in (run.parent / "out.txt").read_text()

    board = EventAccumulator(str(run / "tensorboard")).Reload()
    assert board.Scalars("TestLL")[-1].value == pytest.approx(total, rel=1e-5)
    for name, safe in safe_names(model.effects).items():
        highest = board.Scalars(f"effects/{safe}/highest")[-1].value
        assert highest == pytest.approx(found["effects"][name]["highest"]["mean"])
        assert board.Images(f"figures/effect_{safe}")
        assert (run / f"figures/effect_{safe}.png").exists()


def test_overwriting_removes_the_effects_and_nothing_else(sgphp, run, no_figures):
    shutil.copytree(run, "run")
    Path("run/figures/effect_type_edited.png").touch()
    sgphp("fit --case 1 --case-sequences 1 --support 6 --max-passes 1 --out run --overwrite")
    assert {path.stem for path in Path("run/figures").iterdir()} == {"effect_type_edited", "qq"}
    assert not Path("run/effects.csv").exists()


def test_with_types_each_has_its_own_effect(sgphp, summary, days, daily, no_figures):
    sgphp("fit", days, daily, "--types KIND --covariates weekday --max-passes 3 --out run")
    rows, effect = table("run/effects.csv"), sg.load("run/model.pt").effects["weekday"]
    assert (len(rows), rows[8]["type"], rows[8]["value"]) == (14, "car", "Tuesday")
    assert float(rows[8]["mean"]) == pytest.approx(float(effect("Tuesday")[1]))
    highest = summary("run")["effects"]["weekday"]["highest"]
    assert highest["mean"] == pytest.approx(float(effect.values.max()))


def test_any_names_give_distinct_plain_file_names():
    names = ["mag", "Mag", "../up", "a/b", "a:b", "a_b", "*", "雨", "雪", "x" * 300, "x" * 301]
    safe = list(safe_names(names).values())
    assert len({text.lower() for text in safe}) == len(names)
    assert all(text.isascii() and len(text) < 80 and not set(text) & set("./:*") for text in safe)
    assert safe_names(["temp_F"]) == {"temp_F": "temp_F"}


def test_evaluate_lists_scored_events_whose_parents_may_be_history(sgphp, summary, run, data):
    sgphp("evaluate", run, "--out held")
    assert summary("held")["test_ll"] == pytest.approx(summary(run)["test_ll"])

    model = sg.load(run / "model.pt")
    causes = parents.causes(model, data)
    first = int((causes.parent[:-9] >= 0).nonzero()[-1])
    flags = f"{READING} --covariate-time at --scored-from {float(data.times[first])!r} --out late"
    paths = (run / "model.pt", run.parent / "events.csv", "--covariate-files")
    sgphp("evaluate", *paths, run.parent / "weather.csv", flags)
    events, found = table("late/events.csv"), summary("late")
    assert [int(event["row"]) for event in events] == data.rows[first:].tolist()
    assert int(events[0]["parent_row"]) == causes.parent_row[first] < data.rows[first]
    assert int(table("late/sequences.csv")[0]["events"]) == found["test_events"] == len(events)
    share = float(causes.background_probability[first:].mean())
    assert found["background_share"] == pytest.approx(share)


def test_a_forecast_takes_future_values_or_says_what_it_assumed(sgphp, summary, run):
    command = ("forecast", run, "--horizon 20 --samples 200")
    outcome = sgphp(*command, "--out held")
    (assumed,) = summary("held")["assumptions"]
    assert f"assumed: {assumed}" in outcome.out
    assert RAIN in assumed
    assert "--covariate-files" in assumed

    means = []
    for rain in (-1.5, 1.5):
        weather("future.csv", 600 + 5 * np.arange(4), rain)
        sgphp(*command, "--covariate-files future.csv --out known --overwrite")
        assert summary("known")["assumptions"] == []
        means.append(summary("known")["forecasts"][0]["mean"])
    effect = sg.load(run / "model.pt").effects[RAIN]
    assert means[1] / means[0] == pytest.approx(float(effect(1.5) / effect(-1.5)), rel=0.2)


def test_simulations_write_marks_and_follow_the_covariates(sgphp, run):
    weather("future.csv", 672 + 24 * np.arange(8), [-1.5] * 4 + [1.5] * 4)
    command = ("simulate", run, "--since 2024-04-01 --until 2024-04-08")
    assert "--covariate-fill hold" in sgphp(*command, status=2).err
    sgphp(*command, "--covariate-files future.csv --out new.csv")
    new = sg.read_events("new.csv", time="time", marks="type", end=192, deround=False)
    assert new.mark_categories["type"] == ("a", "b", "c", "d")
    assert new.between(low=96).num_events > 2 * new.between(high=96).num_events
    assert "taken as 1" in sgphp("simulate", run, "--window 5").err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--covariate-files W", f"--covariates must name the columns .* 'at', 'site', '{RAIN}'"),
        ("--covariates rain", "the covariate rain needs --covariate-files"),
        ("--covariates weekday --covariate-fill 0", "--covariate-fill needs --covariate-files"),
        ("--covariate-files W --covariates rain --covariate-time at", "^--covariates must name"),
        (f"--covariate-files W {EFFECTS} --until 2024-03-30", "03-29 00:00.*--covariate-fill 0"),
        ("--covariate-fill 0 --covariate-fill a=1", "one value, or COLUMN=VALUE once"),
        ("--scored-from 2025-01-01", "--scored-from must leave some time"),
        ("--scored-from 300 --holdout-from 200", "after --scored-from"),
    ],
)
def test_bad_flags_are_refused_by_name(files, flags, message):
    words = [str(files / "weather.csv") if word == "W" else word for word in flags.split()]
    with pytest.raises(ValueError, match=message):
        parse(["fit", str(files / "events.csv"), *READING.split(), *words]).load()


def test_a_saved_model_decides_the_effects(sgphp, run):
    assert "those of the model, type" in sgphp("evaluate", run, "--marks size", status=2).err
    outcome = sgphp("evaluate", run / "model.pt", run.parent / "events.csv", READING, status=2)
    assert "needs --covariate-files" in outcome.err


def test_covariates_reach_test_files_and_a_row_can_drop_them(files, tmp_path):
    (late := tmp_path / "late.csv").write_text("when,type\n2024-03-29 01:10,b\n2024-03-29 03:00,a")
    flags = f"--time when --unit hour {EFFECTS} --covariate-fill {RAIN}=7 --baseline constant"
    paths = [files / "events.csv", "--test-files", late, "--covariate-files", files / "weather.csv"]
    config = parse(["compare", *flags.split(), *map(str, paths)])
    split = config.load()
    assert (split.test.covariates[RAIN].values == 7).any()
    assert config.build(split).effects.keys() == [RAIN, "type"]
    assert config.varied({"marks": ""}).build(split).effects.keys() == [RAIN]
    assert not config.varied({"marks": None, "covariates": ""}).build(split).effects
