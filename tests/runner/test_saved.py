"""evaluate, forecast and simulate."""

import csv
import io
from pathlib import Path

import pytest

import torch_sgphp as sg
from torch_sgphp.runner import training
from torch_sgphp.runner.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::torch_sgphp.data.notes.DataWarning")


@pytest.fixture(scope="module")
def run(tmp_path_factory, days, daily):
    folder = tmp_path_factory.mktemp("run")
    flags = f"{daily} --types KIND --timezone Europe/Paris --holdout 2 --max-passes 8"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(training.figures, "curves", lambda *_, **__: {})
        assert main(["fit", str(days), *flags.split(), "--out", str(folder)]) == 0
    return folder


@pytest.fixture(scope="module")
def data(days):
    how = {"time": ["DATE", "TIME"], "sequence": "day", "unit": "hour", "types": "KIND"}
    return sg.read_events(days, timezone="Europe/Paris", **how)


def table(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_evaluate_scores_the_held_out_part_and_traces_each_event(sgphp, summary, run, days, data):
    outcome = sgphp("evaluate", run, "--out scores")
    found, model = summary("scores"), sg.load(run / "model.pt")
    assert found["test_ll"] == pytest.approx(summary(run)["test_ll"])
    assert found["p_value"] == pytest.approx(sg.goodness_of_fit(model, data[8:]).p_value)
    assert "2024-03-12 00:00:00+01:00 to 2024-03-14 00:00:00+01:00" in outcome.out
    source, events = table(days.read_text()), table(Path("scores/events.csv").read_text())
    assert len(events) == data[8:].num_events
    for event in events:
        row = source[int(event["row"])]
        assert event["date"][:19] == f"{row['DATE']} {row['TIME'][:8]}"
        assert event["type"].lstrip("'") == row["KIND"]
        assert not event["parent_row"] or int(event["parent_row"]) < int(event["row"])
    assert "--overwrite" in sgphp("evaluate", run, "--out scores", status=2).err
    assert "left alone" in sgphp("evaluate", run, "--overwrite --out", run, status=2).err


def test_a_new_file_is_read_as_the_run_read_its_own(sgphp, run, days, data):
    header, *lines = days.read_text().splitlines()
    cars = [line for line in lines if line.startswith("2024-03-05") and line.endswith("car")]
    Path("new.csv").write_text("\n".join([header, *cars]))
    times = data[1].times[data[1].types == 1]
    expected = sg.EventSequences.from_arrays([times], end=24.0, types=[[1] * len(times)])
    score = float(sg.load(run / "model.pt").log_likelihood(expected))
    assert f"{score:.3f} a sequence" in sgphp("evaluate", run, "new.csv").out
    assert "on 3 sequences" in sgphp("evaluate", run, "--since 2024-03-11").out


def test_forecast_from_a_date(sgphp, summary, run, data):
    outcome = sgphp("forecast", run, "--at 2024-03-13T06:00 --horizon 2 --samples 200 --out next")
    history = data[-1].between(high=6.0)
    expected = sg.forecast(sg.load(run / "model.pt"), history, 2.0, samples=200)
    (found,) = summary("next")["forecasts"]
    assert found["mean"] == pytest.approx(float(expected.mean))
    assert found["mean:car"] + found["mean:=bike"] == pytest.approx(found["mean"])
    assert found["observed"] == data[-1].between(6.0, 8.0).num_events
    assert "2024-03-13 06:00:00+01:00 to 2024-03-13 08:00:00+01:00 (2 hours)" in outcome.out
    assert Path("next/figures/forecast.png").exists()


def test_forecast_goes_on_from_the_last_day_or_from_no_history(sgphp, run):
    outcome = sgphp("forecast", run, "--horizon 1 --samples 20")
    assert "2024-03-14 00:00:00+01:00 to" in outcome.out
    assert "the baseline repeats" in outcome.err
    assert "and 5 more sequences" in sgphp("forecast", run, "--horizon 1 --samples 20 --at 0").out


def test_simulate_keeps_the_calendar_and_reads_back(sgphp, run):
    command = ("simulate", run, "--since 2024-04-05 --until 2024-04-08 --weekdays")
    text = sgphp(*command).out
    events = table(text)
    assert {event["date"][:10] for event in events} == {"2024-04-05", "2024-04-08"}
    assert all(event["date"].endswith("+02:00") for event in events)
    assert sgphp(*command, "--seed 1").out != text
    sgphp(*command, "--out new.csv")
    assert Path("new.csv").read_text() == text
    assert "--overwrite" in sgphp(*command, "--out new.csv", status=2).err
    back = sg.read_events("new.csv", time="date", sequence="day", unit="hour", deround=False)
    assert back.times.tolist() == pytest.approx([float(e["time"]) for e in events], abs=1e-6)


def test_simulate_from_a_bare_model_file(sgphp, run):
    events = table(sgphp("simulate", run / "model.pt", "--sequences 3 --seed 4").out)
    expected = sg.simulate(sg.load(run / "model.pt"), sequences=3, seed=4)
    assert [float(event["time"]) for event in events] == expected.times.tolist()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("forecast", "--horizon is required"),
        ("forecast --horizon 1 --at 2024-01-01", "at must not come before the events"),
        ("forecast --horizon 1 --at soon", "a date such as"),
        ("forecast --horizon 1 --past-window error", "the baseline is known up to 24"),
        ("simulate --since 2024-04-05", "--since and --until"),
        ("simulate --since 2024-04-05 --sequences 2", "not both"),
        ("evaluate --unit day", "time unit is hour"),
    ],
)
def test_bad_requests_get_a_message(sgphp, run, command, message):
    assert message in sgphp(command, run, status=2).err


def test_forecast_by_the_hour_after_the_record_ends(sgphp, summary, run):
    line = "--at 2024-03-16T23:00 --horizon 3h --every 1h --samples 20 --out next"
    assert "the history ends at 2024-03-14" in sgphp("forecast", run, line).err
    rows = table(Path("next/steps.csv").read_text())
    assert [row["from"][8:13] for row in rows[::2]] == ["16 23", "17 00", "17 01"]
    assert {row["type"] for row in rows} == {"car", "'=bike"}
    total = summary("next")["forecasts"][0]["mean"]
    assert sum(float(row["mean"]) for row in rows) == pytest.approx(total)


def test_backtest_starts_where_the_training_data_ends(sgphp, summary, run, data):
    assert "seen" not in sgphp("backtest", run, "--horizon 1d --samples 20 --out back").err
    expected = sg.backtest(sg.load(run), data, "2024-03-12", "1d", samples=20)
    rows, found = table(Path("back/backtest.csv").read_text()), summary("back")
    assert [int(row["observed"]) for row in rows] == data[8:].lengths.tolist()
    for key, column in (("mean_error", "mean"), ("naive_mean_error", "naive")):
        assert found[key] == pytest.approx((expected[column] - expected["observed"]).mean())
    assert Path("back/figures/backtest.png").exists()
    early = sgphp("backtest", run, "--start 2024-03-11 --horizon 3d --samples 5")
    assert early.err.count("has seen the answer") == 1
    assert "2024-03-11 00:00:00+01:00" in early.out


def test_update_fits_old_and_new_events_and_keeps_the_old_run(sgphp, summary, run, no_figures):
    before = {path: path.read_bytes() for path in run.rglob("*") if path.is_file()}
    hours = "".join(f"2024-03-14,{hour:02}:30:00.5,car\n" for hour in range(24))
    Path("new.csv").write_text(f"DATE,TIME,KIND\n{hours}")
    Path("bad.csv").write_text("WHEN\nnever\n")
    sgphp("update", run, "bad.csv --out later", status=2)
    assert "another folder" in sgphp("update", run, "--overwrite --out", run, status=2).err
    assert "left out --holdout" in sgphp("update", run, "new.csv --out later").err
    old = summary(run)
    assert summary("later")["events"] == old["events"] + old["test_events"] + 24
    assert "2024-03-15 00:00:00+01:00 to" in sgphp("forecast later --horizon 1 --samples 5").out
    assert before == {path: path.read_bytes() for path in run.rglob("*") if path.is_file()}
