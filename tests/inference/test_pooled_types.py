"""pooling="types" is the fit with no types, times each type's share."""

import dataclasses

import numpy as np
import pytest
import torch
from scipy import stats

import torch_sgphp as sg
from torch_sgphp.analysis.cases import CASES
from torch_sgphp.inference.passes import memory

SHARES = (0.7, 0.25, 0.05)
GIBBS = {"chains": 2, "draws": 8, "warmup": 2}


def labelled(sequences, seed):
    data = CASES[2].simulate(sequences, seed=seed)
    random = np.random.default_rng(seed)
    types = torch.from_numpy(random.choice(3, data.num_events, p=SHARES))
    marks = {"size": torch.from_numpy(random.uniform(size=data.num_events))}
    return dataclasses.replace(data, types=types, marks=marks)


def both(data, options, **arguments):
    models = (
        sg.SGPHP(100.0, **arguments),
        sg.SGPHP(100.0, num_types=3, pooling="types", **arguments),
    )
    for model in models:
        sg.fit(model, data, progress=False, **options)
    return models


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ({"support": 6.0, "marks": ["size"], "feedback": ["last", "recent"]}, {"max_passes": 3}),
        ({"support": 6.0, "inference": "gibbs"}, GIBBS),
    ],
)
def test_its_likelihood_is_that_of_the_times_and_of_the_shares(arguments, options, tmp_path):
    train, new = labelled(1, 0), labelled(1, 1)
    plain, pooled = both(train, options, **arguments)
    shares = (train.types.bincount() + 0.5).double() / (train.num_events + 1.5)
    pooled.save(tmp_path / "model.pt")
    loaded = sg.load(tmp_path / "model.pt")
    wanted = plain.log_likelihood(new) + shares.log()[new.types].sum()
    torch.testing.assert_close(loaded.log_likelihood(new), wanted, rtol=1e-6, atol=0)
    torch.testing.assert_close(
        loaded.branching_ratio_interval(), plain.branching_ratio_interval(), rtol=0, atol=0.03
    )
    assert "branching" in str(loaded.summary())


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_many_types_need_only_the_memory_of_one(monkeypatch):
    monkeypatch.setattr(memory, "_capacity", lambda _: 1e9)
    data, arguments = labelled(1, 0), {"window": 100.0, "support": 6.0, "num_types": 24}
    with pytest.raises(ValueError, match="576 links at once"):
        sg.fit(sg.SGPHP(**arguments, feedback=True), data, progress=False)
    sg.fit(model := sg.SGPHP(**arguments, pooling="types"), data, progress=False, max_passes=2)
    # Most types have no events, and so equal rows, on which an eigenvalue routine may fail.
    assert model.branching_ratio() == pytest.approx(model.branching_matrix().trace())


def test_the_drawn_shares_follow_their_posterior_and_a_warm_start_reaches_the_same_fit():
    data = labelled(3, 0)
    sg.fit(pooled := sg.SGPHP(100.0, 6.0, num_types=3, pooling="types"), data, progress=False)
    totals = pooled.baseline.axis.total(pooled.draw(4000).baseline)
    exact = stats.dirichlet(data.types.bincount().numpy() + 0.5)
    assert (totals / totals.sum(1, keepdim=True)).std(0) == pytest.approx(exact.var() ** 0.5, 0.1)
    before = pooled.log_likelihood(data).sum()
    sg.fit(pooled, data, warm_start=True, progress=False)
    assert pooled.log_likelihood(data).sum() == pytest.approx(before, abs=0.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"num_types": None}, "needs num_types from 2 to 24, got None"),
        ({"links": np.eye(2)}, "with links"),
        ({"space": True}, "with space"),
        ({"levels": True}, "with levels"),
        ({"spells": 5.0}, "with spells"),
        ({"batch_shape": (2,)}, "with batch_shape"),
        ({"preset": "paper"}, "with preset"),
    ],
)
def test_what_it_cannot_describe_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        sg.SGPHP(100.0, **{"num_types": 2, "pooling": "types"} | arguments)


@pytest.mark.parametrize("alike", [True, False])
def test_select_pools_the_types_only_if_they_are_alike(alike):
    data = labelled(5, 0)
    if not alike:
        data = dataclasses.replace(data, types=data.types.where(data.times < 50, 2 - data.types))
    fixed = {"window": 100.0, "support": 6.0, "lag_scale": "linear", "marks": (), "levels": False}
    fixed |= {
        "baseline": sg.GP(nodes=17),
        "trigger": sg.GP(nodes=17),
        "feedback": False,
        "spells": False,
    }
    found = sg.select(data[:2], data[2:], progress=False, **fixed)
    assert ("--pooling types" in found.flags) == alike
    assert (found.model.settings.pooling == "types") == alike
