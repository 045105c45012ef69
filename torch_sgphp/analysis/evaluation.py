"""The usual scores of a point process on held-out events, for any model."""

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_sgphp.analysis import next_event
from torch_sgphp.analysis.conditional import conditioned, event_scores, place_scores
from torch_sgphp.analysis.count_scores import count_score
from torch_sgphp.analysis.forecasting import forecast
from torch_sgphp.analysis.process import Process
from torch_sgphp.analysis.scores import (
    Convention,
    Predictions,
    Scorer,
    Scores,
    log_likelihood,
    score,
    takes_history,
    under_convention,
)
from torch_sgphp.data.durations import Duration, length
from torch_sgphp.data.sequences import EventSequences, require_sequences
from torch_sgphp.nn.base import averaged
from torch_sgphp.nn.model import SGPHP

if TYPE_CHECKING:
    import pandas as pd

METRICS = ("log_likelihood", "time", "type", "place", "rmse", "accuracy", "crps")


class ProcessScorer:
    """Gives an `SGPHP` or a `Process` the methods of a baseline, on the data's device."""

    takes_history = True

    def __init__(self, model: SGPHP | Process) -> None:
        self.model = model

    def score(self, data: EventSequences) -> Scores:
        parts = event_scores(self.model, data)._asdict()
        if self.model.layout.map is not None:
            parts["log_place"] = place_scores(self.model, data)
            parts["log_intensity"] = parts["log_intensity"] - parts["log_place"]
        return Scores(**{name: part.to(data.device) for name, part in parts.items()})

    def predict(self, data: EventSequences) -> Predictions:
        found = vars(next_event.predict(conditioned(self.model, data)))
        return Predictions(
            **{name: x.to(data.device) for name, x in found.items() if x is not None}
        )

    def sample_counts(
        self, history: EventSequences, horizon: float, *, samples: int, seed: int
    ) -> Tensor:
        """(samples, S) forecast counts. A batch with a model a sequence uses its average."""
        model = self.model
        if isinstance(model, SGPHP) and not model.group_names:
            model = averaged(model)
        found = forecast(model, history, horizon, samples=samples, seed=seed, progress=False)
        return found.counts.to(history.device)


def evaluate(
    model: SGPHP | Process | Scorer,
    data: EventSequences,
    *,
    horizon: Duration | None = None,
    convention: Convention = "window",
    seed: int = 0,
) -> "pd.Series":
    """Score a fitted model, ours or a baseline, on each scored event given the earlier ones.

    Args:
        horizon: also score forecasts of the count over this time, which are simulated from `seed`.
        convention: "easytpp" takes each sequence's first event as given, and stops at its last.

    Returns:
        `log_likelihood` in nats an event, and its parts `time`, `type` and `place`; the `rmse` of
        the expected time of each event; the `accuracy` of its likeliest type, given its time; and
        the `crps` of the counts. One that does not apply, or that the model cannot give, is NaN.
    """
    import pandas as pd

    require_sequences(data)
    scorer = ProcessScorer(model) if isinstance(model, SGPHP | Process) else model
    if not isinstance(scorer, Scorer):
        raise TypeError(
            "model must be an SGPHP, a Process or a baseline with the method score, "
            f"got {type(model).__name__}"
        )
    if horizon is not None:
        horizon = length("horizon", horizon, data.unit or getattr(model, "unit", None))
    data = under_convention(data, convention)
    if not data.num_scored:
        raise ValueError(f"data must hold events to score under the {convention} convention")
    return pd.Series(metrics(scorer, data, score(scorer, data), horizon, seed), dtype=float)


@torch.no_grad()
def metrics(
    model: Any, data: EventSequences, scores: Scores, horizon: float | None, seed: int
) -> dict[str, float]:
    """The `METRICS`, for data from `under_convention` and the model's `scores` of it."""
    found, scored = dict.fromkeys(METRICS, math.nan), data.scored
    found["log_likelihood"] = time = float(log_likelihood(scores, data).sum()) / data.num_scored
    if (log_place := getattr(scores, "log_place", None)) is not None:
        found["place"] = float(torch.as_tensor(log_place, device=data.device)[scored].mean())
        time -= found["place"]
    predicted = _predictions(model, data)
    if predicted is not None:
        found["rmse"] = float((predicted.time - data.times)[scored].square().mean().sqrt())
    if predicted is not None and predicted.type_probability is not None:
        assert data.types is not None
        chances, types = predicted.type_probability[scored], data.types[scored]
        found["type"] = float(chances.gather(1, types[:, None]).log().mean())
        found["accuracy"] = float((chances.argmax(1) == types).double().mean())
        time -= found["type"]
    elif predicted is None and data.types is not None and data.types.any():
        time = math.nan  # Nothing tells how much of the score is the types'.
    if horizon is not None and hasattr(model, "sample_counts"):
        found["crps"] = count_score(model.sample_counts, data, horizon, seed)
    return found | {"time": time}


def _predictions(model: Any, data: EventSequences) -> Predictions | None:
    """The model's predictions, if it makes any, as float64 tensors of checked shapes."""
    if not hasattr(model, "predict"):
        return None
    given = model.predict(data if takes_history(model) else data.scored_from(None))
    if not isinstance(given, Predictions):
        raise TypeError(f"predict must return baselines.Predictions, got {type(given).__name__}")
    time, count = torch.as_tensor(given.time).to(data.times), data.num_events
    if time.shape != (count,):
        raise ValueError(f"predictions.time must have shape ({count},), got {tuple(time.shape)}")
    if given.type_probability is None or data.types is None:
        return Predictions(time=time)
    chances, types = torch.as_tensor(given.type_probability).to(time), int(data.types.max()) + 1
    if chances.ndim != 2 or len(chances) != count or chances.shape[1] < types:
        raise ValueError(
            f"predictions.type_probability must have shape ({count}, {types} or more), "
            f"got {tuple(chances.shape)}"
        )
    return Predictions(time=time, type_probability=chances)
