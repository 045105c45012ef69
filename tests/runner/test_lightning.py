import dataclasses

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Callback, EarlyStopping, ModelCheckpoint

import torch_sgphp as sg
from tests import known_effects
from torch_sgphp.analysis.cases import CASES
from torch_sgphp.nn.likelihood.triggered import EventDesign
from torch_sgphp.runner.lightning import EventsDataModule, SGPHPModule

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def data():
    return CASES[2].simulate(8, seed=0)


def trainer(**settings):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    plain = {
        "accelerator": "cpu",
        "max_epochs": -1,
        "enable_checkpointing": "callbacks" in settings,
    }
    return Trainer(**quiet | plain | settings)


def new_model(support=6.0, **arguments):
    """With few nodes, as most of these tests publish it at every step."""
    return sg.SGPHP(100.0, support, baseline=sg.GP(nodes=17), trigger=sg.GP(nodes=17), **arguments)


def module(inference="mean_field", **options):
    return SGPHPModule(new_model(inference=inference), **options)


@pytest.mark.parametrize("precision", ["32-true", "64-true"])
def test_a_trainer_gives_the_answer_of_fit_whatever_is_held_out(data, precision):
    model, fitted = new_model(), module()
    report = sg.fit(model, data[:4])
    parts = EventsDataModule(data[:4], validation=data[4:6], test=data[6:])
    runner = trainer(precision=precision)
    runner.fit(fitted, datamodule=parts)
    assert fitted.report == report
    assert runner.global_step == fitted.run.steps > report.passes
    assert torch.equal(fitted.model.trigger.values, model.trigger.values)
    assert "TestLL" not in runner.callback_metrics
    (scores,) = runner.test(fitted, datamodule=parts, verbose=False)
    assert scores["TestLL"] == pytest.approx(float(model.log_likelihood(data[6:]).mean()))


def test_early_stopping_and_the_best_checkpoint_follow_the_validation_data(data, tmp_path):
    best = ModelCheckpoint(tmp_path, monitor="ValidationLL", mode="max")
    stop = EarlyStopping("ValidationLL", mode="max", patience=2, min_delta=1.0)
    fitted = module(tolerance=np.float64(1e-3))
    parts = EventsDataModule(data[:4], validation=data[4:])
    trainer(callbacks=[best, stop]).fit(fitted, datamodule=parts)
    assert fitted.report.passes == stop.stopped_epoch + 1
    assert not fitted.report.converged
    loaded = SGPHPModule.load_from_checkpoint(best.best_model_path, weights_only=True)
    assert float(loaded(data[4:]).mean()) == pytest.approx(float(best.best_model_score))


def test_checkpoints_of_both_stages_resume_to_the_same_answer(data, tmp_path):
    whole, parts = module("em"), EventsDataModule(data[:3])
    every = ModelCheckpoint(tmp_path, "{step}", save_top_k=-1)
    trainer(callbacks=[every]).fit(whole, datamodule=parts)
    passes = whole.report.passes
    for step in (passes // 2, passes - 1, passes, whole.run.steps):
        resumed = module("em")
        trainer().fit(resumed, datamodule=parts, ckpt_path=tmp_path / f"step={step}.ckpt")
        assert resumed.report == whole.report
        assert torch.equal(resumed.model.baseline.values, whole.model.baseline.values)

    path = tmp_path / "step=1.ckpt"
    with pytest.raises(ValueError, match="other data"):
        trainer().fit(module("em"), datamodule=EventsDataModule(data[3:]), ckpt_path=path)
    with pytest.raises(ValueError, match="the checkpoint has inference=em"):
        trainer().fit(module(), datamodule=parts, ckpt_path=path)
    torch.save(torch.load(path) | {"torch_sgphp": {"version": 2}}, path)
    with pytest.raises(ValueError, match="format version 2"):
        SGPHPModule.load_from_checkpoint(path)


def test_max_steps_stops_the_fit(data):
    fitted = module()
    trainer(max_steps=3).fit(fitted, datamodule=EventsDataModule(data))
    assert (fitted.report.passes, fitted.report.converged) == (3, False)
    assert "the trainer stopped the fit after 3 passes" in fitted.report.warnings[-1]


def test_gibbs_sampling_follows_as_it_does_in_fit(data):
    options = {"seed": 3, "chains": 2, "draws": 8, "warmup": 2, "max_passes": 8}
    model, fitted = new_model(inference="gibbs"), module("gibbs", **options)
    report = sg.fit(model, data[:2], **options)
    trainer().fit(fitted, datamodule=EventsDataModule(data[:2], test=data[2:]))
    assert fitted.report == report
    assert len(model.trigger.samples) == 16
    assert torch.equal(fitted.model.trigger.samples, model.trigger.samples)


def test_what_cannot_work_is_refused(data):
    with pytest.raises(ValueError, match="got bf16-mixed"):
        trainer(precision="bf16-mixed").fit(module(), datamodule=EventsDataModule(data))
    with pytest.raises(TypeError, match="must be EventSequences"):
        EventsDataModule([[1.0]])
    with pytest.raises(ValueError, match="number of test sequences"):
        EventsDataModule(data, test=data[:0])
    with pytest.raises(ValueError, match="outside window"):
        longer = sg.EventSequences.from_arrays([[1.0]], end=200.0)
        trainer().fit(module(), datamodule=EventsDataModule(data, test=longer))


@pytest.mark.parametrize("stop", [{"max_epochs": 3}, {"max_steps": 3}], ids=str)
def test_a_checkpoint_holds_the_model_of_its_own_step(data, stop, tmp_path):
    fitted, every = module(log_every=4), ModelCheckpoint(tmp_path, "{step}", save_top_k=-1)
    trainer(callbacks=[every], **stop).fit(fitted, datamodule=EventsDataModule(data[:3]))
    first, second, last = (
        SGPHPModule.load_from_checkpoint(tmp_path / f"step={step}.ckpt")(data) for step in (1, 2, 3)
    )
    assert first.sum() < second.sum()
    assert torch.equal(last, fitted(data))


def test_validate_and_predict_return_scores_and_em_can_be_watched(data):
    fitted, stop = module("em"), EarlyStopping("LogPosterior", mode="max", patience=8)
    runner, parts = (
        trainer(callbacks=[stop], enable_checkpointing=False),
        EventsDataModule(data[:3], validation=data[3:]),
    )
    runner.fit(fitted, datamodule=parts)
    assert fitted.report.converged
    expected = fitted.model.log_likelihood(data[3:])
    (scores,) = runner.validate(fitted, datamodule=parts, verbose=False)
    assert scores["ValidationLL"] == pytest.approx(float(expected.mean()))
    torch.testing.assert_close(runner.predict(fitted, datamodule=parts), [expected])


def test_a_refusal_leaves_an_earlier_fit_as_it_was(data):
    sg.fit(model := sg.SGPHP(100.0, 6.0), data, max_passes=3)
    before = model.log_likelihood(data)
    with pytest.raises(ValueError, match="cannot hold"):  # More data gets other nodes first.
        trainer().fit(
            SGPHPModule(model, memory_budget=10), datamodule=EventsDataModule(data[[0] * 30])
        )
    assert torch.equal(model.log_likelihood(data), before)


def test_a_batch_that_is_fitted_in_rounds_resumes_with_the_finished_ones(data, tmp_path):
    def batch():
        return SGPHPModule(sg.SGPHP(100.0, 6.0, batch_shape=(2,)), memory_budget=1e6, max_passes=4)

    whole, resumed, parts = batch(), batch(), EventsDataModule(data[:2])
    trainer(callbacks=[ModelCheckpoint(tmp_path, "{step}", save_top_k=-1)]).fit(
        whole, datamodule=parts
    )
    trainer().fit(
        resumed, datamodule=parts, ckpt_path=tmp_path / f"step={whole.run.steps - 3}.ckpt"
    )
    assert whole.run.steps > 8 and whole.report.passes == 4 and resumed.report == whole.report
    assert torch.equal(resumed.model.trigger.values, whole.model.trigger.values)
    trainer(max_epochs=2).fit(cut := batch(), datamodule=parts)
    assert "1 of the fit's 2 parts were never begun" in cut.report.warnings


@pytest.fixture(scope="module")
def marked():
    data, _ = known_effects.simulate(5, covariates={"x": "u_shaped"}, marks={"m": "magnitude"})
    return data.scored_from(torch.tensor([20.0, 0.0, 50.0, 30.0, 100.0]))


def with_effects(**options):
    return SGPHPModule(new_model(4.0, covariates=["x"], marks=["m"], levels=True), **options)


def test_a_fit_with_effects_resumes_and_its_checkpoint_gives_them(marked, tmp_path):
    whole, resumed = with_effects(max_passes=8), with_effects(max_passes=8)
    parts = EventsDataModule(marked[:3])
    every = ModelCheckpoint(tmp_path, "{step}", save_top_k=-1)
    trainer(callbacks=[every]).fit(whole, datamodule=parts)
    trainer().fit(resumed, datamodule=parts, ckpt_path=tmp_path / "step=5.ckpt")
    assert resumed.report == whole.report
    loaded = SGPHPModule.load_from_checkpoint(tmp_path / f"step={whole.run.steps}.ckpt")
    for model in (resumed.model, loaded.model):
        assert torch.equal(model.log_likelihood(marked), whole.model.log_likelihood(marked))
        for name, x in {"x": [-0.5, 0.8], "m": [3.1, 5.0]}.items():
            assert torch.equal(model.effects[name](x), whole.model.effects[name](x))


@pytest.mark.parametrize(("budget", "builds"), [(None, 1), (3e6, 4)])
def test_the_held_out_w_is_built_once_if_there_is_room(marked, budget, builds, monkeypatch):
    built, rows = [], EventDesign._rows
    monkeypatch.setattr(EventDesign, "_rows", lambda self: built.append(self) or rows(self))
    fitted, runner = with_effects(memory_budget=budget), trainer(max_epochs=4)
    many = marked[[2, 3, 4] * 20]  # The last of each three is all history, and does not count.
    runner.fit(fitted, datamodule=EventsDataModule(marked[:2], validation=many))
    assert len({id(design) for design in built}) == builds
    expected = float(fitted.model.log_likelihood(marked[2:4]).mean())
    assert float(runner.callback_metrics["ValidationLL"]) == pytest.approx(expected)


@pytest.mark.parametrize(("field", "lacks"), [("marks", "mark 'm'"), ("covariates", "covariate")])
def test_held_out_data_that_lacks_an_effect_is_refused_before_the_fit(marked, field, lacks):
    parts = EventsDataModule(marked[:2], test=dataclasses.replace(marked[2:], **{field: {}}))
    with pytest.raises(ValueError, match=f"in the test data, the data has no {lacks}"):
        trainer().fit(fitted := with_effects(), datamodule=parts)
    assert fitted.run is None


def test_a_batch_is_scored_at_each_step_as_if_all_of_it_were_published(data):
    class Scores(Callback):
        def on_train_epoch_end(self, trainer, module):
            logged.append(float(trainer.callback_metrics["ValidationLL"]))

    logged, parts = [], EventsDataModule(data[:2], validation=data[2:4])
    for every in (None, 1):
        model = new_model(batch_shape=(2,))
        runner = trainer(callbacks=[Scores()], enable_checkpointing=False, max_epochs=5)
        runner.fit(SGPHPModule(model, log_every=every), datamodule=parts)
    assert logged[:5] == pytest.approx(logged[5:]) and len(set(logged[:5])) > 3
    assert logged[-1] == pytest.approx(float(model.average().log_likelihood(data[2:4]).mean()))
