import math

import numpy as np
import pytest
import torch

from torch_sgphp import EventSequences
from torch_sgphp.baselines import Model, Scores, log_likelihood, score, scored_events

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


class Counting:
    """The intensity is 1 + the number of events so far. It knows nothing of `scored_from`."""

    def score(self, data):
        gaps = [torch.cat([one.start, one.times, one.end]).diff() for one in data]
        rates = [torch.arange(1.0, len(gap) + 1, dtype=torch.float64) for gap in gaps]
        return Scores(
            log_intensity=torch.cat([rate[:-1].log() for rate in rates]),
            compensator=torch.cat([(r * g)[:-1] for r, g in zip(rates, gaps, strict=True)]),
            tail=torch.stack([r[-1] * g[-1] for r, g in zip(rates, gaps, strict=True)]),
        )


@pytest.mark.parametrize(
    ("cut", "convention", "events", "expected"),
    [
        (1.5, "window", [2, 0, 1, 0], [math.log(6) - 11, -3.5, -5.5, -3.5]),
        (3.5, "window", [1, 0, 0, 0], [math.log(3) - 5.5, -1.5, -3, -1.5]),
        ("first", "window", [2, 0, 0, 0], [math.log(6) - 12, 0, -4, 0]),
        (1.5, "easytpp", [2, 0, 0, 0], [math.log(6) - 7, 0, 0, 0]),
        (0.5, "easytpp", [2, 0, 0, 0], [math.log(6) - 8, 0, 0, 0]),
        (4.5, "easytpp", [0, 0, 0, 0], [0, 0, 0, 0]),
    ],
)
def test_a_model_that_knows_nothing_of_history_is_scored_by_hand(cut, convention, events, expected):
    data = DATA.scored_from(cut)
    assert scored_events(data, convention=convention).tolist() == events
    found = log_likelihood(score(Counting(), data), data, convention=convention)
    np.testing.assert_allclose(found, expected)


def test_scores_that_ignore_the_cut_are_refused():
    with pytest.raises(ValueError, match=r"baselines.score\(model, data\)"):
        log_likelihood(Counting().score(DATA), DATA.scored_from(1.5))


def test_bad_scores_and_conventions_are_named():
    short = Scores(log_intensity=torch.zeros(4), compensator=torch.zeros(4), tail=torch.zeros(1))
    with pytest.raises(ValueError, match=r"scores.tail must have shape \(4,\), got \(1,\)"):
        log_likelihood(short, DATA)
    with pytest.raises(ValueError, match=r"convention must be .* got 'tick'"):
        scored_events(DATA, convention="tick")
