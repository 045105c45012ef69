import csv
import shutil
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_sgphp as sg
from torch_sgphp.runner.config.modelling import Placement

pytestmark = pytest.mark.filterwarnings("ignore::torch_sgphp.data.notes.DataWarning")

FIXTURE = Path(__file__).parent / "fixtures/run_v1"
SMALL = "fit --case 2 --case-sequences 4 --support 6 --max-passes 2"


def board(folder):
    return EventAccumulator(str(Path(folder, "tensorboard")), {"images": 0}).Reload()


def test_a_run_holds_what_the_library_gives(sgphp, summary, days, daily):
    outcome = sgphp("fit", days, daily, "--weekdays --holdout 2 --out run")
    data = sg.read_events(days, time=["DATE", "TIME"], sequence="day", unit="hour", weekdays=True)
    model = sg.SGPHP(24.0, 1.5)
    report = sg.fit(model, data[:6])
    found, total = summary("run"), float(model.log_likelihood(data[6:]).sum())

    assert (found["sequences"], found["events"]) == (6, data[:6].num_events)
    assert (found["test_sequences"], found["test_events"]) == (2, data[6:].num_events)
    assert (found["converged"], found["elbo"]) == (True, report.objective[-1])
    assert found["test_ll"] == pytest.approx(total / 2)
    assert found["test_ll_per_event"] == pytest.approx(total / data[6:].num_events)
    assert torch.equal(sg.load("run/model.pt").trigger.values, model.trigger.values)
    assert f"branching ratio  {float(model.branching_ratio()):.3f}" in outcome.out
    with open("run/trigger.csv") as file:
        rows = list(csv.DictReader(file))
    lag, mean = ([float(row[key]) for row in rows] for key in ("lag", "mean"))
    assert mean == pytest.approx(model.trigger(lag).tolist())

    events, steps = board("run"), list(range(1, model.record["steps"] + 1))
    each = [[point.step for point in events.Scalars(tag)] for tag in ("ELBO", "LogEvidence")]
    assert each == [steps[: report.passes], steps[report.passes :]]
    assert events.Scalars("LogEvidence")[-1].value == pytest.approx(found["stages"][1]["value"])
    for tag in ("TestLL", "BranchingRatio", "baseline/variance", "trigger/lengthscale"):
        assert [point.step for point in events.Scalars(tag)] == steps
    assert [point.value for point in events.Scalars("ELBO")] == pytest.approx(report.objective)
    assert events.Scalars("TestLL")[-1].value == pytest.approx(found["test_ll"])
    for name in ("baseline", "trigger"):
        assert events.Images(f"figures/{name}")[-1].step == steps[-1]
        assert Path(f"run/figures/{name}.png").read_bytes().startswith(b"\x89PNG")


def test_the_collision_file(sgphp, summary, shared, no_figures):
    flags = "--time DATE,TIME --sequence day --weekdays --unit minute --support 60 --holdout 5"
    outcome = sgphp("fit", shared("data/nyc_collisions_2013_01.csv"), flags, "--out runs/nyc")
    found = summary("runs/nyc")
    assert (found["sequences"], found["test_sequences"], found["converged"]) == (18, 5, True)
    assert found["events"] + found["test_events"] == 12_149
    assert outcome.err.count(f"note: {found['warnings'][0]}") == 1


def test_the_resolved_config_runs_again_in_a_fresh_folder(sgphp, summary, days, daily, no_figures):
    shutil.copy(days, "days.csv")
    sgphp("fit days.csv", daily, "--holdout 2 --max-passes 3")
    (first,) = Path("runs").iterdir()
    assert "did not converge" in sgphp("fit --config", first / "config.yaml").err
    (second,) = set(Path("runs").iterdir()) - {first}
    assert summary(first) | {"seconds": 0} == summary(second) | {"seconds": 0}


@pytest.mark.parametrize(
    ("flags", "tag", "settings"),
    [
        ("--inference em --max-passes 300", "LogPosterior", {"inference": "em"}),
        ("--inference gibbs --chains 2 --draws 8 --warmup 2", "Gibbs/RHat", {"inference": "gibbs"}),
        ("--support auto --holdout 9", "ELBO", {"support": "auto"}),
        ("--spells 25", "spells/duration", {"spells": 25.0}),
        ("--levels --baseline constant", "levels/spread", {"levels": True, "window": None}),
        ("--period 24 --lag-scale log", "trigger/bound", {"period": 24, "lag_scale": "log"}),
        ("--preset paper --baseline-nodes 33 --trigger-nodes 33", "ELBO", {"preset": "paper"}),
    ],
)
def test_flags_reach_the_model(sgphp, summary, days, daily, no_figures, flags, tag, settings):
    sgphp("fit", days, daily, "--holdout 7 --max-passes 3 --out run", flags)
    assert vars(sg.load("run/model.pt").settings).items() >= settings.items()
    stages = summary("run")["stages"][: 1 if tag in ("ELBO", "LogPosterior") else None]
    assert board("run").Scalars(tag)[-1].step == sum(stage["steps"] for stage in stages)


def test_types_keep_their_names_as_text(sgphp, summary, days, daily):
    sgphp("fit", days, daily, "--types KIND --max-passes 2 --out run")
    found = summary("run")
    assert found["type_names"] == ["=bike", "car"]
    logged = board("run").Scalars("BranchingMatrix/car to =bike")[-1].value
    assert logged == pytest.approx(found["branching_matrix"][0][1])
    assert Path("run/trigger.csv").read_text().splitlines()[1].startswith("'=bike,'=bike,0.0,")
    assert Path("run/figures/trigger_grid.png").exists()


def test_hyperparameters_fixed_by_hand_stay_fixed(sgphp, summary, no_figures):
    flags = "--trigger-variance 2 --baseline-lengthscale 30 --trigger-num-inducing 7"
    sgphp(SMALL, flags, "--max-passes 10 --out run")
    found = summary("run")["hyperparameters"]
    keys = ("trigger/variance", "baseline/lengthscale", "trigger/num_inducing")
    assert [found[key] for key in keys] == pytest.approx([2, 30, 7])


def test_independent_fits_are_scored_by_their_average(sgphp, summary, no_figures):
    sgphp(SMALL, "--independent --holdout 1 --out run")
    batch, average, found = sg.load("run/models.pt"), sg.load("run/model.pt"), summary("run")
    assert batch.batch_shape == (3,)
    assert torch.allclose(average.trigger.values, batch.trigger.values.mean(0))
    assert found["branching_ratio"] == pytest.approx(sum(found["branching_ratios"]) / 3)
    assert found["est_err"].keys() == {"mu", "phi"}


def test_an_earlier_run_is_replaced_only_when_asked(sgphp, summary, no_figures):
    sgphp(SMALL, "--independent --out run")
    Path("run/notes.txt").write_text("mine")
    assert "--overwrite" in sgphp(SMALL, "--out run", status=2).err
    sgphp(SMALL, "--out run --overwrite --memory-budget 1", status=2)
    assert "branching_ratios" in summary("run")
    sgphp(SMALL, "--out run --overwrite")
    assert "branching_ratios" not in summary("run")
    assert not Path("run/models.pt").exists()
    assert len(list(Path("run/tensorboard").glob("events*"))) == 1
    assert Path("run/notes.txt").read_text() == "mine"


@pytest.mark.parametrize("flag", ["", "--overwrite", "--resume"])
def test_a_folder_that_is_not_a_run_is_left_alone(sgphp, flag):
    Path("config.yaml").write_text("mine")
    assert "is not a run" in sgphp(SMALL, "--out .", flag, status=2).err
    assert [path.read_text() for path in Path().iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("t\n1.5\nnan\n", "--end 9", "line 3"),
        ("t\n1.5\ninf\n", "--end 9", "inf"),
        ("t\n1.5\n12.5\n", "--end 9", "12.5"),
        ("t\n", "--end 9", "no events"),
        ("t\n1.5\n", "--end 9 --time when", "when"),
        ("t\n1.5\n", "--end 9 --window 3", "outside window=3"),
        ("t\n1.5\n", "--end 9 --holdout 1", "--holdout-tail"),
        ("t\n1.5\n", "--end 9 --holdout-from 2024-01-01", "must be a number"),
        ("t\n1.5\n", "--end 9 --holdout-from 10", "within the time observed"),
        ("t\n1.5\n", "--end 9 --levels --independent", "cannot combine levels"),
        ("t\n1.5\n", "--support -1", "support must be greater than 0 or 'auto', got '-1'"),
        ("t\n1.5\n", "--support nan", "support must be a finite number"),
        ("t\n1.5\n", "--suport 1", "did you mean --support?"),
        ("t\n1.5\n", "--where t", "COLUMN=VALUE"),
        ("t\n1.5\n", "--resume", "resume needs --out"),
        ("t\n1.5\n", "missing.csv", "missing.csv"),
        ("t\n1.5\n", "--config missing.yaml", "missing.yaml: No such file"),
    ],
)
def test_bad_input_gets_one_message_and_no_folder(sgphp, content, flags, message):
    Path("a.csv").write_text(content)
    outcome = sgphp("fit a.csv --time t --support 1", flags, status=2)
    (line,) = [line for line in outcome.err.splitlines() if not line.startswith("note: ")]
    assert line.startswith("sgphp: error: ")
    assert message in line
    assert not Path("runs").exists()


def test_cuda_is_taken_where_there_is_one(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert (Placement().device_type, Placement(device="cpu").device_type) == ("cuda", "cpu")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert Placement().device_type == "cpu"
    with pytest.raises(ValueError, match="finds no CUDA device"):
        _ = Placement(device="cuda").device_type


def test_a_run_in_the_first_format_resumes(sgphp, summary, no_figures):
    shutil.copytree(FIXTURE, "run")
    sgphp("fit --resume --out run --max-passes 300")
    sgphp("fit --config", FIXTURE / "config.yaml", "--out fresh --max-passes 300")
    stored, resumed = summary(FIXTURE), summary("run")
    assert resumed.keys() >= stored.keys()
    assert resumed["version"] == stored["version"]
    assert resumed["converged"]
    assert board("run").Scalars("ELBO")[0].step == stored["passes"] + 1
    assert resumed["elbo"] == pytest.approx(summary("fresh")["elbo"], abs=0.5)
