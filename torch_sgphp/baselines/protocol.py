"""What a model needs in order to be compared."""

from collections.abc import Callable, Mapping
from typing import Protocol, runtime_checkable

from torch_sgphp.analysis.scores import Scorer, keep_events, takes_history
from torch_sgphp.data.sequences import EventSequences

Report = Callable[[int, Mapping[str, float]], None]


@runtime_checkable
class Model(Scorer, Protocol):
    """Any object with `fit` and `score`. There is no need to inherit.

    One that honours `scored_from` in both says so with the attribute `takes_history = True`.
    Two optional methods give it the rest of the scores of `evaluate`:

        predict(data) -> Predictions
        sample_counts(history, horizon, *, samples, seed) -> (samples, S) the events in so many
            futures, which start where each sequence of `history` ends
    """

    def fit(
        self, train: EventSequences, validation: EventSequences, *, report: Report | None = None
    ) -> object:
        """Learn from `train`, choosing settings on `validation`.

        May call `report(step, {"TrainLL": ..., "ValidationLL": ...})`, in nats per event
        and without `log_place`.
        """


def to_learn_from(model: Model, data: EventSequences) -> EventSequences:
    """`data` for a model's `fit`, with the history removed unless it `takes_history`."""
    if data.cut is None or takes_history(model):
        return data
    part = keep_events(data, data.scored, data.scored_start, data.end)
    return part[(part.end > part.start) | (part.lengths > 0)]
