"""`select` finds what was put into simulated data, and a warm start ends where a fresh one does."""

import pickle

import numpy as np
import pytest
import torch

import torch_sgphp as sg
from tests import processes
from tests.support import FEW, distance, fitted
from torch_sgphp.analysis import CASES
from torch_sgphp.inference.selection import offers

pytestmark = pytest.mark.filterwarnings("ignore")
NO_EXTRAS = {"feedback": False, "spells": None, "levels": False, "progress": False}


def aftershocks(end, seed):
    """A rhythm of period 13.7, Omori's law, and a mark that matters beside one that does not."""
    random = np.random.default_rng(seed)
    young = random.uniform(0, end, random.poisson(end))
    young = young[2 * random.uniform(size=len(young)) < 1 + 0.9 * np.sin(2 * np.pi * young / 13.7)]
    times, sizes = [], []
    while len(young):
        times.append(young), sizes.append(size := random.uniform(size=len(young)))
        young = np.repeat(young, random.poisson(1.5 * size**2))
        young = young + 1e-3 * 3000 ** random.uniform(size=len(young))
        young = young[young < end]
    times, sizes = np.concatenate(times), np.concatenate(sizes)
    marks = {"size": sizes, "noise": random.normal(size=len(times))}
    return sg.EventSequences.from_arrays(times, end=end, marks=marks)


def test_it_finds_the_period_the_axis_and_the_mark():
    data = aftershocks(1500.0, 0)
    found = sg.select(data, support=4.0, **NO_EXTRAS)
    assert found.model.period == pytest.approx(13.7, rel=1e-3)
    assert (found.settings["lag_scale"], found.settings["marks"]) == ("log", ("size",))
    assert found.model.branching_ratio() == pytest.approx(0.5, abs=0.06)
    table = found.table.set_index("choice")
    assert table.gain["--marks size"] > 0.02 and not table.kept["--marks size,noise"]
    assert found.flags in str(found) and "--lag-scale log --marks size" in found.flags
    # With no validation part, the winner is a fresh fit to all of the data.
    sg.fit(again := sg.SGPHP(**found.settings), data, progress=False)
    assert torch.equal(again.trigger.values, found.model.trigger.values)


def test_it_finds_feedback_and_its_settings_repeat_the_winner():
    train, validation = processes.self_correcting(10), processes.self_correcting(5, seed=1)
    found = sg.select(train, validation, support=2.0, progress=False)
    assert found.flags.endswith("--support 2 --feedback")
    sg.fit(again := sg.SGPHP(**found.settings), train, progress=False)
    score = found.model.log_likelihood(validation)
    torch.testing.assert_close(again.log_likelihood(validation), score)
    assert found.choices[-1].gain > 0.2


def test_the_papers_case_keeps_the_plain_model():
    data = CASES[2].simulate(12, seed=7)
    found = sg.select(data[:8], data[8:], support=6.0, progress=False)
    assert found.flags == "--window 100 --support 6"
    assert len(found.choices) >= 7


def test_what_is_fixed_stays_and_what_it_rules_out_is_not_tried():
    data = aftershocks(200.0, 1)
    fixed = {"baseline": "constant", "support": 2.0, "lag_scale": "linear", "marks": ["noise"]}
    found = sg.select(data, inference="em", spells=50.0, feedback=False, progress=False, **fixed)
    assert [row.choice for row in found.choices] == [
        "--baseline constant --support 2 --lag-scale linear --spells 50",
        "--marks noise",
    ]
    assert found.flags == found.choices[0].choice.replace("--spells", "--marks noise --spells")
    assert found.model.inference == "em"


def test_a_candidate_that_cannot_be_scored_says_why():
    data = CASES[1].simulate(5)
    data.marks, data.mark_categories = {"id": data.sequence_index.double()}, {"id": tuple("abcde")}
    other = data[4]
    other.mark_categories = {"id": tuple("vwxyz")}
    found = sg.select(data[:4], other, window=100.0, support=6.0, **NO_EXTRAS | FEW)
    notes = found.table.set_index("choice").note
    assert "id must be one of" in notes["--marks id"] and not found.model.effects


def test_fine_detail_of_the_clock_is_found_and_a_loser_is_given_up_early():
    """The rate steps up and down on top of a slow turn."""
    random = np.random.default_rng(0)
    steps = random.lognormal(0, 0.3, 40)
    draws = [np.sort(random.uniform(0, 40, random.poisson(2000))) for _ in range(9)]
    kept = [
        t[6 * random.random(len(t)) < steps[t.astype(int)] * np.exp(np.sin(t / 7))] for t in draws
    ]
    data = sg.EventSequences.from_arrays(kept, end=40.0)
    found = sg.select(data[:6], data[6:], support=0.01, lag_scale="linear", spells=False)
    middles = np.arange(40) + 0.5
    assert np.corrcoef(found.model.effects["fine_clock"](middles), steps)[0, 1] > 0.6
    assert found.table.set_index("choice").note["--baseline constant"].startswith("given up")
    copied = pickle.loads(pickle.dumps(found.model))
    assert copied.log_likelihood(data[6:]).equal(found.model.log_likelihood(data[6:]))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"suport": 1}, TypeError, "select has no option suport"),
        ({"support": -1}, ValueError, "support must be"),
        ({"validation": [1.0]}, TypeError, "must be EventSequences"),
        ({"validation": sg.EventSequences.from_arrays([[]], end=1)}, ValueError, "no validation"),
    ],
)
def test_bad_input_is_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        sg.select(CASES[1].simulate(2), **arguments)


def test_no_period_is_seen_in_clustered_noise():
    draws = (sg.simulate(CASES[1].process, window=3000.0, seed=s) for s in range(5))
    assert not any(map(offers.strongest_period, draws))


@pytest.fixture(scope="module")
def fitted_before():
    data = CASES[2].simulate(20)
    return data, fitted(data)[0]


@pytest.mark.parametrize(
    "change", [{}, {"support": 9.0}, {"lag_scale": "log"}, {"window": None, "period": 100.0}]
)
def test_a_warm_start_reaches_the_fresh_fit(change, fitted_before):
    (data, earlier), arguments = fitted_before, {"window": 100.0, "support": 6.0}
    fresh, warm = (sg.SGPHP(**arguments | change) for _ in range(2))
    slow, quick = sg.fit(fresh, data), sg.fit(warm, data, warm_start=earlier)
    assert quick.objective[-1] == pytest.approx(slow.objective[-1], abs=0.3)
    assert distance(warm, fresh) < 0.05
    assert quick.objective[0] > slow.objective[0] or "period" in change
    if not change:
        assert sg.fit(warm, data, warm_start=True).passes < slow.passes / 2


def test_a_warm_start_must_be_fitted_and_have_as_many_types():
    data, model = CASES[1].simulate(2), sg.SGPHP(100.0, 6.0)
    with pytest.raises(ValueError, match="warm_start must be a model that is fitted"):
        sg.fit(model, data, warm_start=sg.SGPHP(100.0, 6.0))
    sg.fit(model, data, warm_start=True)
    with pytest.raises(ValueError, match="the model's 2 types, got 1"):
        sg.fit(sg.SGPHP(100.0, 6.0, num_types=2), data, warm_start=model)
