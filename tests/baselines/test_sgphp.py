"""Our own model behind the protocol."""

import pytest
import torch

import torch_sgphp as sg
from tests.baselines.test_etas_space import simulate
from torch_sgphp import baselines
from torch_sgphp.analysis import CASES

TRAIN, VALIDATION = CASES[1].simulate(6, seed=0), CASES[1].simulate(4, seed=1)


@pytest.mark.filterwarnings("ignore")
def test_keeps_the_candidate_that_validates_best_and_scores_as_it_does():
    candidates, reports = [sg.SGPHP(100.0, support) for support in (0.3, 4.0, 0.6)], []
    with pytest.warns(match="with a support of 0.3, the fit did not converge"):
        best = baselines.BestSGPHP(candidates, max_passes=6)
        best.fit(TRAIN, VALIDATION, report=lambda _, values: reports.append(values["ValidationLL"]))
    assert isinstance(best, baselines.Model)
    assert best.model is candidates[1] and best.settings["support"] == 4.0
    totals = [float(one.log_likelihood(VALIDATION).sum()) for one in candidates]
    assert reports == pytest.approx([total / VALIDATION.num_events for total in totals])
    found = baselines.log_likelihood(best.score(VALIDATION), VALIDATION)
    torch.testing.assert_close(found, candidates[1].log_likelihood(VALIDATION))


@pytest.mark.filterwarnings("ignore")
def test_independent_models_stand_for_their_average():
    batch = sg.SGPHP(100.0, 4.0, batch_shape=(len(TRAIN),))
    best = baselines.BestSGPHP([batch], max_passes=4).fit(TRAIN, VALIDATION)
    torch.testing.assert_close(best.trigger([1.0]), batch.trigger([1.0]).mean(0))
    assert best.score(VALIDATION).tail.shape == (len(VALIDATION),)


@pytest.mark.filterwarnings("ignore")
def test_history_and_scored_part_add_up_to_the_whole():
    best = baselines.BestSGPHP([sg.SGPHP(100.0, 4.0)], max_passes=4)
    best.fit(TRAIN.scored_from(20.0), VALIDATION.scored_from(20.0))
    parts = VALIDATION, VALIDATION.between(high=61.0), VALIDATION.scored_from(61.0)
    whole, history, rest = (baselines.log_likelihood(best.score(x), x) for x in parts)
    torch.testing.assert_close(history + rest, whole)


@pytest.mark.filterwarnings("ignore")
def test_trains_on_the_likelihood_of_its_convention():
    # Windows hold 1.5 events a unit of time, but from first event to last there is 1.
    times = [[0.0, 0.7, 2.0], [0.0, 1.2, 2.0]] * 100
    data = sg.EventSequences.from_arrays([*times, [0.0], []], end=2.0)
    for convention, rate in ("window", 1.5), ("easytpp", 1.0):
        model = sg.SGPHP(None, 0.01, baseline="constant")
        best = baselines.BestSGPHP([model], convention=convention).fit(data, data)
        assert float(best.baseline([1.0])) == pytest.approx(rate, rel=0.03)


def test_refuses_no_candidates_and_scoring_before_a_fit():
    with pytest.raises(ValueError, match="candidates must be one or more"):
        baselines.BestSGPHP([])
    with pytest.raises(RuntimeError, match="not fitted"):
        baselines.BestSGPHP([sg.SGPHP(100.0, 4.0)]).score(TRAIN)


@pytest.mark.filterwarnings("ignore")
def test_scores_with_space_split_into_time_and_place():
    data, reports = simulate(2, 100.0, 0).scored_from(20.0), []
    model = sg.SGPHP(baseline="constant", support=1.0, space=True, reach=2.0)
    best = baselines.BestSGPHP([model], max_passes=3)
    best.fit(data, data, report=lambda _, values: reports.append(values["ValidationLL"]))
    scores, joint = best.score(data), model.log_likelihood(data)
    torch.testing.assert_close(baselines.log_likelihood(scores, data), joint)
    timed = float(joint.sum() - scores.log_place.sum())
    assert reports == pytest.approx([timed / data.num_scored])
    times, first = data.times[: data.lengths[0]], data.scored[: data.lengths[0]]
    lags = (times[first, None] - times).flatten()
    excited = (model.trigger(lags.clamp(0, 1)) * (lags > 0) * (lags < 1)).view(-1, len(times))
    expected = (model.baseline(times[first]) + excited.sum(1)).log()
    torch.testing.assert_close(scores.log_intensity[: len(times)][first], expected)
    with pytest.raises(ValueError, match="must all have space or all lack it"):
        baselines.BestSGPHP([model, sg.SGPHP(100.0, 1.0)])
