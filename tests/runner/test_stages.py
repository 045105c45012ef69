"""Loggers, callbacks, checkpoints and signals see every stage of a fit."""

import signal

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import Logger

import torch_sgphp as sg
from tests.runner.test_lightning import trainer
from torch_sgphp.runner.lightning import EventsDataModule, SGPHPModule

pytestmark = pytest.mark.filterwarnings("ignore")

GAPS = np.random.default_rng(0).gamma(4.0, 0.25, (6, 100))
DATA = sg.EventSequences.from_arrays([t[t < 50] for t in GAPS.cumsum(1)], end=50.0)
PARTS = EventsDataModule(DATA[:4], validation=DATA[4:], test=DATA[4:])
SAMPLING = {"chains": 2, "warmup": 10, "draws": 20}
KINDS = {
    "feedback": ({"feedback": "last"}, {}),
    "partial": ({"batch_shape": (4,), "pooling": "partial"}, {}),
    "gibbs": ({"inference": "gibbs"}, SAMPLING),
    "rounds": ({"feedback": "last", "batch_shape": (4,)}, {"memory_budget": 2e6, "max_passes": 2}),
}


def module(kind):
    arguments, options = KINDS[kind]
    model = sg.SGPHP(baseline="constant", support=2.0, trigger=sg.GP(nodes=9), **arguments)
    return SGPHPModule(model, tolerance=0.02, **options)


class Log(Logger):
    name = version = "log"

    def __init__(self):
        super().__init__()
        self.tags = {}

    def log_metrics(self, metrics, step):
        for tag, value in metrics.items():
            self.tags.setdefault(tag, {})[step] = value

    def log_hyperparams(self, params):
        pass


@pytest.fixture(scope="module", params=KINDS)
def finished(request, tmp_path_factory):
    """The kind, its module after a whole fit, the log, and the folder of every checkpoint."""
    folder, fitted, log = tmp_path_factory.mktemp("steps"), module(request.param), Log()
    every = ModelCheckpoint(folder, "{step}", save_top_k=-1)
    trainer(callbacks=[every], logger=log).fit(fitted, datamodule=PARTS)
    return request.param, fitted, log.tags, folder


def score(fitted):
    return float(fitted(DATA[4:]).mean())


def test_each_step_logs_its_own_objective_and_the_test_score(finished):
    kind, fitted, tags, _ = finished
    steps, stages = list(range(1, fitted.run.steps + 1)), fitted.model.record["stages"]
    assert list(tags["TestLL"]) == steps
    assert tags["TestLL"][steps[-1]] == pytest.approx(score(fitted))
    assert sorted(step for stage in stages for step in tags[stage["objective"]]) == steps
    assert len(stages) == (3 if kind == "gibbs" else 2)
    rows = fitted.model.summary().rows
    for stage in stages:
        *_, last = tags[stage["objective"]].values()
        assert rows[stage["objective"]].startswith(f"{last:.2f}, of the {stage['stage']} stage")
    assert ("which has no" in rows["ELBO"]) == (kind != "gibbs")
    if kind == "feedback":
        climb = [tags["TestLL"][step] for step in tags["LogEvidence"]]
        assert len(climb) > 2 and np.diff(climb).min() > -1 and climb[-1] > climb[0] + 10


def test_a_checkpoint_of_a_late_stage_holds_its_step_and_resumes_to_the_same_answer(finished):
    kind, fitted, tags, folder = finished
    path = folder / f"step={(step := fitted.run.steps - 1)}.ckpt"
    assert score(SGPHPModule.load_from_checkpoint(path)) == pytest.approx(tags["TestLL"][step])
    trainer().fit(resumed := module(kind), datamodule=PARTS, ckpt_path=path)
    assert resumed.report == fitted.report
    torch.testing.assert_close(*(one.model.log_likelihood(DATA[:4]) for one in (resumed, fitted)))


@pytest.mark.parametrize(
    ("kind", "monitor"),
    [("feedback", "ValidationLL"), ("feedback", "ELBO"), ("partial", "ELBO"), ("gibbs", "ELBO")],
)
def test_callbacks_do_not_settle_for_a_model_that_lacks_terms(kind, monitor, tmp_path):
    best = ModelCheckpoint(tmp_path, monitor=monitor, mode="max")
    stop = EarlyStopping(monitor, mode="max", patience=2, min_delta=0.5)
    trainer(callbacks=[best, stop]).fit(fitted := module(kind), datamodule=PARTS)
    kept = SGPHPModule.load_from_checkpoint(best.best_model_path)
    assert score(kept) >= score(fitted) - 1e-9
    for model in (kept.model, fitted.model):
        assert not any("so the model has no" in note for note in model.record["warnings"])
    if kind == "feedback":
        assert score(kept) > -45  # A Poisson process of this rate scores -50.


def test_a_signal_leaves_the_last_step_in_the_model_and_says_what_it_lacks():
    class Terminate(Callback):
        def on_train_batch_start(self, trainer, *_):
            if trainer.global_step == 2:
                signal.raise_signal(signal.SIGTERM)

    fitted = module("feedback")
    fitted.log_every = 100
    with pytest.raises(SystemExit):
        trainer(callbacks=[Terminate()], enable_checkpointing=False).fit(fitted, datamodule=PARTS)
    assert fitted.published and fitted.model.record["steps"] == 3
    assert "so the model has no feedback" in fitted.report.warnings[-1]
