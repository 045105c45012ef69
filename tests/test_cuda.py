"""The public surface on CUDA: on a GPU if there is one, and otherwise under an emulator."""

import dataclasses
import os
import subprocess
import sys

import pytest
import torch
from torch.utils._python_dispatch import _disable_current_modes

import torch_sgphp as sg
from tests.support import distance, network
from torch_sgphp import analysis, baselines
from torch_sgphp.inference.likelihoods import feedback_design
from torch_sgphp.runner.cli import main
from torch_sgphp.runner.output import results

pytestmark = pytest.mark.filterwarnings("ignore")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
emulator = sys.modules.get("emulate_cuda")
emulated = pytest.mark.skipif(emulator is None, reason="needs the counts of the emulator")

FEW = {"baseline": sg.GP(nodes=17), "trigger": sg.GP(nodes=17)}
# The search for hyperparameters is slow under the emulator, and runs only where the steps do.
FIXED = {
    "baseline": sg.GP(nodes=17, num_inducing=8, variance=1.0, lengthscale=30.0),
    "trigger": sg.GP(nodes=17, num_inducing=8, variance=1.0, lengthscale=2.0),
}
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
KINDS = {
    "auto": ({"support": "auto"}, {}),
    "em": ({"inference": "em", "num_types": 3, "links": torch.ones(3, 3).tril()}, {"minibatch": 2}),
    "effects": ({"num_types": 3, "marks": ["m"], "covariates": ["x"]}, {"step_device": "cuda"}),
    "spells": ({"spells": 20.0, "levels": True, "window": None, "period": 50.0}, {}),
    "batch": ({"batch_shape": (3,), "lag_scale": "log"}, {"step_device": "cuda"}),
    "partial": ({"batch_shape": (3,), "pooling": "partial"}, {}),
    "feedback": ({"feedback": True}, {}),
    "gibbs": ({"inference": "gibbs"}, {"chains": 2, "warmup": 0, "draws": 8}),
    "region": ({"space": True, "region": SQUARE, "spells": False, "feedback": ["last"]}, {}),
    "network": ({"num_types": 13, "support": 2.0}, {}),
    "groups": ({"batch_shape": (2,), "spells": 20.0, "levels": True}, {}),
    "space": (
        {"space": True, "spells": 20.0, "num_types": 3, "marks": ["m"]},
        {"step_device": "cuda"},
    ),
    "types": ({"num_types": 3, "pooling": "types", "marks": ["m"], "feedback": ["last"]}, {}),
}
# Between them these have every term that predicting the next event reads.
EVALUATED = {"em", "effects", "spells", "batch", "space", "region", "groups", "feedback"}


@pytest.mark.skipif(torch.cuda.is_available(), reason="these tests run directly")
def test_these_tests_pass_under_the_emulator(shared):
    path = os.pathsep.join([str(shared("tools/emulate_cuda.py").parent), *sys.path])
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "emulate_cuda", __file__]
    environment = os.environ | {"PYTHONPATH": path, "OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0 and " 1 skipped" in done.stdout, done.stdout + done.stderr


def on_cpu(work, *arguments):
    """Work that never meets the device is several times quicker outside the emulator."""
    with _disable_current_modes():
        return work(*arguments)


def simulated(sequences):
    return on_cpu(analysis.CASES[2].simulate, sequences)


@pytest.fixture(scope="module")
def data():
    data = on_cpu(network, 3).between(high=50.0)
    data.marks = {"m": (data.times * 1e3) % 1}
    # On a coarse lattice, so that a map has few bandwidths to sum over.
    data.places = ((data.times[:, None] * torch.tensor([37, 59])).floor() % 8 + 0.5) / 8
    return data.with_covariates({"time": [0, 30, 200], "x": ["dry", "wet", "dry"]}).scored_from(1.0)


def fit_on(device, data, arguments, options):
    """The second pass judges a first step, and the third a first move of the hyperparameters."""
    learns = options.keys() & {"step_device", "chains"} and "space" not in arguments
    priors, passes = (FEW, 3) if learns else (FIXED, 2)
    model = sg.SGPHP(**{"window": 100.0, "support": 6.0} | priors | arguments).to(device)
    sg.fit(model, data, progress=False, **{"max_passes": passes} | options)
    return model


@needs_cuda
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_fit_gives_the_cpus_answer_and_can_be_used(kind, data, tmp_path):
    place = "cuda" if list(KINDS).index(kind) % 2 else "cpu"
    data = data.with_groups(["b", "a", "b"]) if kind == "groups" else data
    expected = on_cpu(fit_on, "cpu", data, *KINDS[kind])
    model = fit_on("cuda", data.to(place), *KINDS[kind])
    ahead, causes = sg.forecast(model, data, 1.0, samples=2), analysis.causes(model, data)
    found = [
        model.log_likelihood(data.to(place)),
        *model.branching_ratio_interval(),
        *model.trigger.interval([1.0]),
        model.trigger.axis.interpolate(model.draw(2).trigger, torch.tensor([1.0])),
        causes.background_probability,
        sg.goodness_of_fit(model, data).residuals,
        sg.simulate(model, like=data.between(high=2.5)).times,
        ahead.mean,
        *(effect.interval(effect.grid)[0] for effect in model.factors),
    ]
    assert all(each.is_cuda and each.isfinite().all() for each in found)
    if kind in EVALUATED:
        assert sg.evaluate(model, data.between(high=3.0).to(place))["rmse"] > 0
    assert len(data[found[0] > -torch.inf]) == 3
    assert model.summary().rows.keys() == on_cpu(expected.summary).rows.keys()
    tables = [ahead, causes, *model.curves, data.to(place)]
    assert all(len(each.to_frame()) for each in tables)
    model.save(tmp_path / "model.pt")
    assert distance(sg.load(tmp_path / "model.pt"), expected) < 1e-3


@needs_cuda
def test_gradients_and_plots_work(data):
    model = on_cpu(fit_on, "cpu", data, KINDS["effects"][0], {}).cuda()
    scale = torch.ones(3, dtype=torch.float64, device="cuda", requires_grad=True)
    trigger = model.trigger(model.trigger.grid).requires_grad_()
    model.log_likelihood(data, scale=scale, trigger=trigger).sum().backward()
    assert scale.grad.is_cuda and trigger.grad.isfinite().all()
    assert len(model.plot().axes) > 4


@needs_cuda
def test_a_search_a_warm_start_and_the_baselines_run(data):
    fixed = {"window": 100.0, "support": 6.0, "lag_scale": "linear", "num_types": None}
    fixed |= {"feedback": False, "spells": None, "space": False, "marks": [], "covariates": []}
    found = sg.select(
        data[:2], data[2:], device="cuda", max_passes=2, progress=False, **fixed | FIXED
    )
    assert fit_on("cuda", data, {}, {"warm_start": found.model}).device.type == "cuda"
    rival = baselines.NeuralHawkes(max_epochs=1, device="cuda")
    rival.fit(data[:2], data[2:])
    assert baselines.log_likelihood(rival.score(data), data).isfinite().all()
    assert sg.evaluate(rival, data[2:].between(high=3.0).to("cuda"), horizon=1)["crps"] >= 0


@needs_cuda
def test_the_commands_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    places, scores = [], results.scores
    monkeypatch.setattr(results, "scores", lambda *x: places.append(x[0].device.type) or scores(*x))
    fit = "fit --case 2 --case-sequences 3 --holdout 1 --support 6 --max-passes 2 --out run"
    forecast = "forecast run --horizon 2 --every 1 --samples 2 --past-window repeat"
    backtest = "backtest run --horizon 70 --samples 2"
    for line in (fit, "evaluate run", forecast, backtest, "simulate run"):
        assert main([*line.split(), "--device", "cuda"]) == 0, capsys.readouterr().err
    assert set(places) == {"cuda"}


@emulated
def test_a_few_sequences_with_feedback_are_simulated_on_the_cpu(data):
    model = on_cpu(fit_on, "cpu", data, *KINDS["feedback"])
    expected = on_cpu(lambda: sg.simulate(model, window=10.0))
    model.cuda()
    emulator.STATS.reset()
    found = sg.simulate(model, window=10.0)
    assert sum(emulator.STATS.kernels.values()) < 500
    assert found.times.is_cuda and found.times.cpu().equal(expected.times)


@emulated
def test_a_default_fit_launches_few_kernels_and_survives_tf32_and_atomic_sums(monkeypatch):
    data, models = simulated(100), [sg.SGPHP(100.0, 6.0) for _ in range(2)]
    emulator.STATS.reset()
    report = sg.fit(models[0].cuda(), data, progress=False)
    assert sum(emulator.STATS.kernels.values()) <= 5000
    monkeypatch.setattr(emulator.OPTIONS, "tf32", True)
    monkeypatch.setattr(emulator.OPTIONS, "atomics", True)
    rounded = sg.fit(models[1].cuda(), data, progress=False, precision="float32")
    assert rounded.objective[-1] == pytest.approx(report.objective[-1], abs=0.01)


@emulated
@pytest.mark.parametrize(("size", "fixed", "budget"), [(2, False, 5e6), (16, True, 1.6e7)])
def test_a_batch_keeps_to_its_budget(size, fixed, budget, monkeypatch):
    """It must take the priors that it averages over a few at a time, and likewise its sequences."""
    data = simulated(size).between(high=30.0)
    monkeypatch.setattr(emulator.OPTIONS, "memory", True)
    priors = {name: dataclasses.replace(gp, nodes=None) for name, gp in FIXED.items() if fixed}
    model = sg.SGPHP(100.0, 6.0, batch_shape=(size,), **priors).cuda()
    emulator.STATS.reset()
    sg.fit(model, data, progress=False, memory_budget=budget, max_passes=2, step_device="cuda")
    assert budget / 5 < emulator.STATS.peak <= budget


@emulated
def test_the_pairs_of_a_long_support_keep_to_the_budget(monkeypatch):
    data = simulated(100)
    monkeypatch.setattr(emulator.OPTIONS, "memory", True)
    emulator.STATS.reset()
    fit_on("cuda", data, {"support": 15.0}, {"max_passes": 1, "memory_budget": 2e7})
    assert 4e6 < emulator.STATS.peak <= 2e7


@needs_cuda
def test_feedback_that_the_device_has_no_room_for_is_built_on_the_cpu(data, monkeypatch):
    monkeypatch.setattr(feedback_design, "_reader_bytes", lambda *_: 1e15)
    arguments, options = {"feedback": ["last"], "marks": ["m"], "levels": True}, {"max_passes": 1}
    model = fit_on("cuda", data, arguments, options)
    assert distance(model.cpu(), on_cpu(fit_on, "cpu", data, arguments, options)) < 1e-3


@emulated
def test_the_launches_of_a_batch_do_not_grow_with_its_size():
    data, launches = simulated(2).between(high=30.0), []
    for copies in (1, 12):
        model = sg.SGPHP(100.0, 6.0, batch_shape=(2 * copies,), lag_scale="linear").cuda()
        emulator.STATS.reset()
        options = {"max_passes": 1, "step_device": "cuda", "memory_budget": 1e10}
        sg.fit(model, data[torch.arange(2).repeat(copies)], progress=False, **options)
        launches.append(sum(emulator.STATS.kernels.values()))
    assert launches[1] <= 1.02 * launches[0], launches
