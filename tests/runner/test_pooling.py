"""Partial pooling under a Trainer, and from the command line."""

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import torch_sgphp as sg
from tests.known_days import SUPPORT, WINDOW, Days
from tests.runner.test_lightning import trainer
from torch_sgphp.runner.lightning import EventsDataModule, SGPHPModule

pytestmark = pytest.mark.filterwarnings("ignore")

SMALL = "--case 2 --case-sequences 5 --holdout 1 --validation 1 --support 6 --device cpu"


def new_model():
    return sg.SGPHP(WINDOW, SUPPORT, batch_shape=(3,), pooling="partial")


def test_a_stopped_trainer_resumes_to_the_answer_of_fit(tmp_path):
    data = Days(3, level=0.5).simulate().between(high=50.0)
    report, parts = sg.fit(model := new_model(), data), EventsDataModule(data)
    first = trainer(max_epochs=report.passes + 2)  # Pooling joins in the Laplace stage.
    first.fit(stopped := SGPHPModule(new_model(), log_every=100), datamodule=parts)
    assert stopped.model.spreads.level > 0 and not stopped.report.converged
    first.save_checkpoint(tmp_path / "stopped.ckpt")
    last, resumed = ModelCheckpoint(tmp_path, "last"), SGPHPModule(new_model(), log_every=100)
    trainer(callbacks=[last]).fit(resumed, datamodule=parts, ckpt_path=tmp_path / "stopped.ckpt")
    assert resumed.report == report
    loaded = SGPHPModule.load_from_checkpoint(last.best_model_path, weights_only=True)
    for found in (resumed.model, loaded.model):
        torch.testing.assert_close(found.branching_ratio(), model.branching_ratio())


def test_the_summary_gives_the_spreads(sgphp, summary, no_figures):
    printed = sgphp("fit", SMALL, "--pooling partial --log-every 100 --out run").out
    model, found = sg.load("run/models.pt"), summary("run")
    assert f"sequences vary by {model.spreads.level:.1%} in level" in printed
    assert found["hyperparameters"]["spreads/ratio"] == pytest.approx(float(model.spreads.ratio))
    assert found["branching_ratios"] == pytest.approx(model.branching_ratio().tolist())
    refusal = sgphp("fit", SMALL, "--pooling partial --independent", status=2).err
    assert "only one of --independent and --pooling" in refusal
