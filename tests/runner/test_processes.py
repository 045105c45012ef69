"""Runs that take real processes: two ranks, and one that is killed."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_sgphp as sg
from tests.runner import ranks
from torch_sgphp.inference.gibbs.solver import GibbsSolver
from torch_sgphp.inference.laplace.solver import LaplaceSolver
from torch_sgphp.inference.variational.solver import VariationalSolver
from torch_sgphp.nn.base import averaged
from torch_sgphp.runner.output.folder import RunFolder
from torch_sgphp.runner.training import Throttle

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs SIGKILL and the device lo")

TOLERANCE = 1e-4  # of each curve's maximum, and in nats

KILLED_IN_STEP_9 = """
import os, signal, sys
from torch_sgphp.inference.variational.solver import VariationalSolver
from torch_sgphp.runner.cli import main

def step(self, step=VariationalSolver.step):
    if len(self.history) == 8:
        os.kill(os.getpid(), signal.SIGKILL)
    step(self)

VariationalSolver.step = step
main(sys.argv[1:])
"""


def assert_same_curves(state, model):
    curves = {name: x for name, x in model.state_dict().items() if name.endswith(".values")}
    assert len(curves) >= 2
    for name, values in curves.items():
        assert (state[name] - values).abs().max() <= TOLERANCE * values.max(), name


@pytest.mark.filterwarnings("ignore")
def test_two_ranks_that_add_in_different_orders_give_the_answer_of_one(
    sgphp, summary, tmp_path, no_figures
):
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    command = [sys.executable, ranks.__file__, tmp_path]
    root = {"PYTHONPATH": str(Path(__file__).parents[2])}
    done = subprocess.run(
        command, env=os.environ | loopback | root, timeout=600, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("trained on") == 1

    sgphp(ranks.COMMAND, "--out one")
    one, two = summary("one"), summary("two")
    assert (one["ranks"], two["ranks"], two["converged"]) == (1, 2, True)
    assert_same_curves(sg.load("two/model.pt").state_dict(), sg.load("one/model.pt"))
    events = EventAccumulator("two/tensorboard").Reload()
    for tag, key in {"ELBO": "elbo", "TestLL": "test_ll", "ValidationLL": "validation_ll"}.items():
        assert events.Scalars(tag)[-1].value == pytest.approx(one[key], abs=10 * TOLERANCE)

    first, second = (torch.load(f"rank{rank}.pt") for rank in (0, 1))
    for name, (model, data, options) in ranks.scenarios().items():
        report = sg.fit(model, data, **options)
        if name != "rounds":  # Its shards are those of the first round.
            assert sum(first[name][0]) + sum(second[name][0]) == data.num_events
        assert first[name][1] == second[name][1]
        assert torch.equal(first[name][2]["trigger.values"], second[name][2]["trigger.values"])
        for _, objective, state, score in (first[name], second[name]):
            assert objective == pytest.approx(report.objective[-1], abs=TOLERANCE)
            assert_same_curves(state, model)
            if model.effects:
                expected = float(averaged(model).log_likelihood(data).mean())
                assert float(score) == pytest.approx(expected, abs=10 * TOLERANCE)
    assert len(first["streamed"][0]) > 1
    assert sum(first["typed"][0]) > 2 * sum(second["typed"][0]) > 0
    assert second["empty"][0] == []
    lengths = ranks.scenarios()["independent"][1].lengths.tolist()
    assert sum(first["independent"][0]) in (lengths[0], lengths[0] + lengths[1])


def open_in_the_second_of_the_last_log(folder, *args, opened=RunFolder.open, **keywords):
    """As after a quick restart, on a host or in a process whose name sorts before the last."""
    opened(folder, *args, **keywords)
    for log in list(folder.tensorboard.glob("events.*")):
        log.rename(log.with_name(f"events.out.tfevents.{int(time.time())}.~"))


def test_a_killed_run_resumes_to_the_same_answer(sgphp, summary, no_figures, monkeypatch):
    command = "fit --case 2 --case-sequences 6 --holdout 1 --support 6 --device cpu"
    killed = [sys.executable, "-c", KILLED_IN_STEP_9, *command.split(), "--out", "run"]
    status = subprocess.run(killed, env=os.environ | {"OMP_NUM_THREADS": "1"}).returncode
    assert status == -signal.SIGKILL
    assert Path("run/checkpoint.ckpt").exists()
    assert "--resume" in sgphp("evaluate run", status=2).err
    assert "support=5.0" in sgphp("fit --resume --out run --support 5", status=2).err

    monkeypatch.setattr(RunFolder, "open", open_in_the_second_of_the_last_log)
    sgphp("fit --resume --out run")
    sgphp(command, "--out whole")
    assert summary("run") | {"seconds": 0} == summary("whole") | {"seconds": 0}
    steps = [point.step for point in EventAccumulator("run/tensorboard").Reload().Scalars("ELBO")]
    assert steps == list(range(1, summary("whole")["passes"] + 1))

    Path("run/checkpoint.ckpt").write_bytes(b"half a checkpoint")
    assert "damaged" in sgphp("fit --resume --out run", status=2).err


@pytest.mark.parametrize("kind", [VariationalSolver, LaplaceSolver, GibbsSolver])
def test_a_run_that_is_asked_to_stop_keeps_every_step_and_does_not_report_success(
    kind, sgphp, summary, no_figures, monkeypatch, capsys
):
    taken, stop_at = [], 1 if kind is LaplaceSolver else 2

    def step(self, step=kind.step):
        step(self)
        taken.append(self.history[-1])
        if len(taken) == stop_at:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(kind, "step", step)
    monkeypatch.setattr(Throttle, "due", False)
    with pytest.raises(SystemExit, match="143"):
        sgphp(
            "fit --case 1 --case-sequences 1 --support 6 --baseline constant --max-passes 3",
            "--inference gibbs --chains 2 --warmup 10 --draws 32 --out run",
        )
    assert "sgphp fit --resume --out run" in capsys.readouterr().err
    assert not Path("run/summary.json").exists()
    sgphp("fit --resume --out run")
    stage = summary("run")["stages"][[VariationalSolver, LaplaceSolver, GibbsSolver].index(kind)]
    assert (stage["steps"], stage["value"]) == (len(taken), taken[-1])
