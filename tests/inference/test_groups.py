"""A batch with a model for each group of sequences, against a separate fit to each group."""

import copy
import dataclasses
import functools

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_sgphp as sg
from tests.inference.test_sharing import on_ranks
from tests.support import distance, fitted, run_of
from torch_sgphp import analysis
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.run import Run

pytestmark = pytest.mark.filterwarnings("ignore")

LABELS = ["b10", "a", "b2", "b10", "b10", "a", "b10"]
RATES = {"a": 0.5, "b2": 4.0, "b10": 1.5}
FEW = {"window": 30.0, "support": 2.0, "baseline": sg.GP(nodes=5), "trigger": sg.GP(nodes=7)}
FEW |= {"lag_scale": "linear"}
KINDS = {
    "plain": {},
    "types": {"num_types": 2, "inference": "em"},
    "levels": {"levels": True},
    "spells": {"spells": 5.0, "levels": True},
    "effects": {"marks": ["m"], "covariates": ["x"], "lag_scale": "log"},
    "feedback": {"feedback": ["last"], "spells": 10.0},
    "gibbs": {"inference": "gibbs", "covariates": ["x"]},
    "partial": {"pooling": "partial"},
}
SHORT = {"max_passes": 4}
OPTIONS = {"gibbs": SHORT | {"chains": 2, "warmup": 2, "draws": 8}}


@functools.cache
def events(seed=0):
    """Groups of unequal size and rate, out of order, in windows of unequal length."""
    each = []
    for index, label in enumerate(LABELS):
        functions = (
            lambda t, label=label: RATES[label] + 0 * t,
            lambda lag: 0.6 * (-2 * lag).exp(),
        )
        one = sg.simulate(functions, window=30.0 - 2 * index, support=2.0, seed=10 * seed + index)
        each.append(one.with_groups(label))
    data = sg.collate(each)
    digits = (data.times * 1e4).long()
    data = dataclasses.replace(data, types=digits % 2, marks={"m": (digits % 7).double()})
    return data.with_covariates({"time": [0, 8, 200], "x": ["dry", "wet", "dry"]}, fill="hold")


@functools.cache
def batch_of(kind):
    options = OPTIONS.get(kind, SHORT)
    return fitted(events(), options, batch_shape=(3,), **FEW | KINDS[kind])[0]


@pytest.mark.parametrize("kind", ["plain", "types", "levels", "spells"])
def test_a_batch_of_groups_equals_a_separate_fit_to_each(kind):
    batch, data, new = batch_of(kind), events(), events(1)
    assert batch.group_names == data.group_names == ("a", "b2", "b10")
    for index, name in list(enumerate(batch.group_names))[:: 1 if kind == "plain" else 2]:
        alone, own = (
            fitted(data[data.groups == name], SHORT, **FEW | KINDS[kind])[0],
            new.groups == name,
        )
        assert distance(batch[name], alone) < 1e-4
        found = [
            batch.log_likelihood(new)[own],
            *(x[index] for x in batch.branching_ratio_interval()),
        ]
        wanted = [alone.log_likelihood(new[own]), *alone.branching_ratio_interval()]
        assert_close(found[0], wanted[0], rtol=0, atol=1e-2)
        assert_close(found[1:], wanted[1:], rtol=0, atol=0.03)
        assert_close(
            batch[index].trigger.interval([0.5]), alone.trigger.interval([0.5]), rtol=1e-3, atol=0
        )


@pytest.mark.parametrize("kind", KINDS)
def test_each_sequence_of_a_subset_meets_its_own_model(kind):
    batch, new = batch_of(kind), events(1)[[6, 2, 0, 3]].between(high=12.0).scored_from(3.0)
    rates = batch.baseline([10.0]).reshape(3, -1).sum(1)
    assert rates[0] < rates[2] < rates[1]
    asks = [
        lambda model, data: model.log_likelihood(data),
        lambda model, data: analysis.compensator(model, data, [5.0, 11.0]),
    ]
    for ask in asks:
        found = ask(batch, new)
        for name in new.group_names:
            assert_close(found[new.groups == name], ask(batch[name], new[new.groups == name]))


@pytest.mark.parametrize("kind", ["levels", "spells", "feedback"])
def test_simulations_and_forecasts_follow_each_group(kind):
    batch, history = batch_of(kind), events(1)[[2, 1, 5]].between(high=10.0)

    def medians(model, data):
        counts = sg.forecast(model, data, 3.0, samples=101, progress=False).counts
        return counts.median(0).values.double()

    apart = torch.cat([medians(batch["b2"], history[:1]), medians(batch["a"], history[1:])])
    assert_close(medians(batch, history), apart, rtol=0.15, atol=1)
    drawn = sg.simulate(batch, sequences=31, window=5.0)
    counts = [drawn[drawn.groups == name].num_events for name in batch.group_names]
    assert counts[0] < counts[2] < counts[1]


def test_evaluate_and_backtest_use_each_groups_model():
    batch, new = batch_of("plain"), events(1)[events(1).groups == "b2"]
    ours, theirs = (sg.evaluate(model, new, horizon=10.0) for model in (batch, batch["b2"]))
    assert ours["rmse"] == pytest.approx(theirs["rmse"])
    assert ours["crps"] == pytest.approx(theirs["crps"], rel=0.3)
    table = sg.backtest(batch, events(1)[1:3], 15.0, 10.0, samples=50, progress=False)
    assert 3 * table["mean"][0] < table["mean"][1]
    with pytest.raises(ValueError, match="belong to several groups"):
        sg.backtest(batch, events(1), 60.0, 10.0)


def test_a_small_budget_and_several_ranks_change_nothing():
    model = sg.SGPHP(batch_shape=(3,), **FEW | KINDS["levels"])
    run = run_of(model, events(), memory_budget=60_000, **SHORT)
    prepared = copy.deepcopy(model)
    assert len(run.rounds) > 1

    def on_rank(ranks):
        return Run(copy.deepcopy(prepared), events(), Options(**SHORT), ranks=ranks).finish()

    for each in (run.finish(), *on_ranks(2, on_rank)):
        assert distance(each.result, batch_of("levels")) < 1e-4
        assert_close(each.result.levels.spread, batch_of("levels").levels.spread, rtol=1e-4, atol=0)


def test_a_group_with_no_events_is_fitted_alike_under_any_budget():
    data = sg.collate([events(), events()[0].between(high=1e-6).with_groups("z")])
    arguments = FEW | KINDS["levels"] | {"batch_shape": (4,)}
    whole, cut = (fitted(data, SHORT | {"memory_budget": x}, **arguments)[0] for x in (1e9, 6e4))
    assert distance(cut["z"], whole["z"]) < 1e-4


def test_a_trainer_scores_held_out_groups_by_their_own_models():
    from lightning import Trainer

    from torch_sgphp.runner.lightning import EventsDataModule, SGPHPModule

    module, new = SGPHPModule(sg.SGPHP(batch_shape=(3,), **FEW), **SHORT), events(1)[[4, 2]]
    quiet = {"enable_checkpointing": False, "enable_progress_bar": False, "logger": False}
    trainer = Trainer(accelerator="cpu", max_epochs=-1, enable_model_summary=False, **quiet)
    trainer.fit(module, datamodule=EventsDataModule(events(), validation=new))
    wanted = batch_of("plain").log_likelihood(new)
    assert_close(module(new), wanted)
    assert trainer.callback_metrics["ValidationLL"] == pytest.approx(float(wanted.mean()))


def test_a_saved_batch_knows_its_groups(tmp_path):
    batch_of("spells").save(tmp_path / "model.pt")
    model = sg.load(tmp_path / "model.pt")
    assert model.log_likelihood(events()[2]) == batch_of("spells").log_likelihood(events()[2])
    assert list(model.trigger.to_frame()["group"].unique()) == ["a", "b2", "b10"]
    assert model["a"].group_names is model.average().group_names is None


def test_a_sequence_is_never_given_to_another_model():
    batch, data = batch_of("plain"), events()
    with pytest.raises(ValueError, match="none for 'c'"):
        batch.log_likelihood(data[:2].with_groups(["a", "c"]))
    with pytest.raises(ValueError, match="the data has no groups"):
        batch.log_likelihood(data[:3].with_groups(None))
    with pytest.raises(ValueError, match=r"need batch_shape=\(2,\), got \(3,\)"):
        sg.fit(model := copy.deepcopy(batch), data[:2])
    assert model.group_names == batch.group_names
    with pytest.raises(ValueError, match="was not fitted to any"):
        sg.SGPHP(batch_shape=(3,), **FEW).log_likelihood(data[:3])
    with pytest.raises(KeyError, match="no group is called 'c'"):
        batch["c"]


def test_the_data_keeps_its_groups():
    data = sg.EventSequences.from_arrays([[1.0], [], [6.0]], end=[4, 9, 9], groups=[10, 2, 10.0])
    assert data.group_names == ("2", "10")
    assert data.between(low=5.0).groups.tolist() == ["2", "10"]
    assert data.without([(7, 8)]).to("cpu").groups.tolist() == ["10", "2", "2", "10", "10"]
    assert sg.collate([data[1], data[0].with_groups("north")]).groups.tolist() == ["2", "north"]
    assert data.with_groups(torch.tensor([1, 0, 1])).group_names == ("0", "1")
    with pytest.raises(ValueError, match="differ in their groups"):
        sg.collate([data, data.with_groups(None)])
    for bad in ([1, 2], ["a", None, "b"], [0, np.nan, 1], [0.5, 1, 2]):
        with pytest.raises(ValueError, match="groups must be"):
            data.with_groups(bad)
