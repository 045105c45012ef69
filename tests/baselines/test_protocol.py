import math

import numpy as np
import pytest
import torch

from torch_sgphp import EventSequences
from torch_sgphp.baselines import Model, Scores, log_likelihood, scored_events

DATA = EventSequences.from_arrays([[1.0, 2.0, 4.0], [], [3.0], []], end=5.0)


class Mine:
    def fit(self, train, validation, *, report=None):
        pass

    def score(self, data):
        return Scores(
            log_intensity=np.full(4, math.log(2)),
            compensator=2 * np.array([1.0, 1.0, 2.0, 3.0]),
            tail=2 * np.array([1.0, 5.0, 2.0, 5.0]),
        )


def test_a_model_needs_no_base_class():
    assert isinstance(Mine(), Model)


@pytest.mark.parametrize(
    ("convention", "events", "durations"),
    [("window", [3, 0, 1, 0], [5, 5, 5, 5]), ("easytpp", [2, 0, 0, 0], [3, 0, 0, 0])],
)
def test_conventions_at_a_constant_rate(convention, events, durations):
    assert scored_events(DATA, convention=convention).tolist() == events
    expected = np.array(events) * math.log(2) - 2 * np.array(durations)
    actual = log_likelihood(Mine().score(DATA), DATA, convention=convention)
    np.testing.assert_allclose(actual, expected)


def test_bad_scores_and_conventions_are_named():
    short = Scores(log_intensity=torch.zeros(4), compensator=torch.zeros(4), tail=torch.zeros(1))
    with pytest.raises(ValueError, match=r"scores.tail must have shape \(4,\), got \(1,\)"):
        log_likelihood(short, DATA)
    with pytest.raises(ValueError, match=r"convention must be .* got 'tick'"):
        scored_events(DATA, convention="tick")
