"""Our own model behind the protocol."""

import pytest
import torch

import torch_sgphp as sg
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


def test_refuses_no_candidates_and_scoring_before_a_fit():
    with pytest.raises(ValueError, match="candidates must be one or more"):
        baselines.BestSGPHP([])
    with pytest.raises(RuntimeError, match="not fitted"):
        baselines.BestSGPHP([sg.SGPHP(100.0, 4.0)]).score(TRAIN)
