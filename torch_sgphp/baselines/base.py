"""What our own baselines share: checks on their input, and the methods of the protocol."""

from __future__ import annotations

import abc
import dataclasses
import os
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_sgphp.analysis.scores import (
    Convention,
    Predictions,
    Scores,
    check_convention,
    under_convention,
)
from torch_sgphp.analysis.survival import expected_times
from torch_sgphp.baselines import branching, storage
from torch_sgphp.baselines.gaps import Gaps, InGaps
from torch_sgphp.baselines.protocol import Report
from torch_sgphp.data.calendar import points_in
from torch_sgphp.data.checks import at_least, at_most
from torch_sgphp.data.durations import Duration, checked, in_unit, length
from torch_sgphp.data.ragged import as_array
from torch_sgphp.data.sequences import EventSequences, count_types
from torch_sgphp.nn.settings import MOST_TYPES


class Baseline(abc.ABC):
    """A `Model` that works on `Gaps`.

    Args:
        convention: the likelihood that is maximised and validated. Use "easytpp" for data with
            no observation windows, whose sequences start and end on an event.

    Attributes:
        settings: what `fit` chose on the validation data.
    """

    takes_types = True
    takes_history = True

    def __init__(self, *, convention: Convention = "window") -> None:
        check_convention(convention)
        self.convention = convention
        self.settings: dict[str, float | str] = {}
        self.num_types = 0  # until fitted
        self._durations: dict[str, str] = {}

    def _length(self, name: str, value: Duration | None) -> float | None:
        """Check a length for the attribute `name`. A duration such as "3h" is None until `fit`."""
        found = None if value is None else checked(name, value)
        if isinstance(found, str):
            self._durations[name], found = found, None
        return found

    @abc.abstractmethod
    def _fit(self, train: Gaps, validation: Gaps, report: Report | None) -> None: ...

    @abc.abstractmethod
    def _score(self, gaps: Gaps) -> tuple[np.ndarray, np.ndarray]:
        """(N,) each event's log intensity, and (M,) the integral over each gap's scored part."""

    @abc.abstractmethod
    def _intensity(self, gaps: Gaps) -> InGaps:
        """The intensity as a function, valid in any gap that reaches the scored time."""

    @abc.abstractmethod
    def _counts(self, gaps: Gaps, samples: int, random: np.random.Generator) -> np.ndarray:
        """(samples, S) simulated counts in the scored time, which is empty and equally long."""

    def _score_places(self, gaps: Gaps, log_intensity: np.ndarray) -> np.ndarray | None:
        """(N,) `Scores.log_place`, given the log intensities of `_score`."""
        return None

    def fit(
        self, train: EventSequences, validation: EventSequences, *, report: Report | None = None
    ) -> Self:
        """Learn afresh from `train`, choosing settings on `validation`."""
        parts = []
        for name, data in (("train", train), ("validation", validation)):
            parts.append(gaps := self._gaps(name, data, self.convention))
            if not gaps.count or gaps.duration <= 0:
                raise ValueError(
                    f"{name} must hold events and time to score under the {self.convention!r} "
                    f"convention, got {gaps.count} events in a time of {gaps.duration:g}"
                )
        num_types = max(count_types(train), count_types(validation))
        at_most(
            "the number of types", num_types, MOST_TYPES, "if they are ids, use them as sequences"
        )
        if num_types > 1 and not self.takes_types:
            raise ValueError(
                f"{type(self).__name__} cannot take event types: train must have one type, "
                f"got {num_types}"
            )
        for name, duration in self._durations.items():
            setattr(self, name, in_unit(name, duration, train.unit))
        self.num_types, self._typed = num_types, train.types is not None
        self._labels: dict[str, Any] = {"unit": train.unit, "type_names": train.type_names}
        try:
            self._check_alike("validation", validation)
            self._fit(parts[0], parts[1], report)
        except BaseException:
            self.num_types = 0
            raise
        return self

    def score(self, data: EventSequences) -> Scores:
        """Log intensities and compensators, in float64 on the data's device."""
        gaps = self._accept("data", data)
        log_intensity, integral = self._score(gaps) if len(gaps) else (np.empty(0), np.empty(0))
        log_place = self._score_places(gaps, log_intensity)
        return Scores(
            log_intensity=torch.as_tensor(
                np.where(gaps.counted, log_intensity, 0.0), device=data.device
            ),
            compensator=torch.as_tensor(integral[gaps.before], device=data.device),
            tail=torch.as_tensor(integral[gaps.tail], device=data.device),
            log_place=None if log_place is None else torch.as_tensor(log_place, device=data.device),
        )

    def predict(self, data: EventSequences) -> Predictions:
        """Each scored event's expected time and the chance of each type, given those before it."""
        gaps = self._accept("data", data)
        events = np.flatnonzero(gaps.counted)
        time, chances = np.zeros(len(gaps.times)), np.zeros((len(gaps.times), self.num_types))
        if len(events):
            intensity = self._intensity(gaps)
            before, source = gaps.before[events], gaps.source[events]

            def total(index: Tensor, wait: Tensor) -> Tensor:
                gap = before[index.numpy()]
                rates = intensity(gap, gaps.skipped[gap] + wait.numpy())
                return torch.from_numpy(rates.sum(1, keepdims=True))

            time[events] = expected_times(gaps.data, torch.from_numpy(events), total).numpy()
            rates = intensity(source, gaps.width[source])
            chances[events] = rates / rates.sum(1, keepdims=True)
        by_type = torch.as_tensor(chances, device=data.device) if self.num_types > 1 else None
        return Predictions(time=torch.as_tensor(time, device=data.device), type_probability=by_type)

    def sample_counts(
        self, history: EventSequences, horizon: Duration, *, samples: int = 1000, seed: int = 0
    ) -> Tensor:
        """(samples, S) the events in futures that start where each sequence ends.

        A new event's marks are drawn, each on its own, from those of the training data.
        """
        past = self._accept("history", history).data
        end = past.end + length("horizon", horizon, past.unit or self._labels["unit"])
        # An event at the very end is history too.
        ahead = dataclasses.replace(past, end=end, cut=past.end.nextafter(end), skips_first=False)
        random = np.random.default_rng(seed)
        counts = self._counts(Gaps(ahead), at_least("samples", samples, 1), random)
        return torch.as_tensor(counts, device=history.device)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model as plain data and tensors, for `baselines.load`."""
        self._check_fitted()
        storage.write(path, self)

    def _accept(self, name: str, data: EventSequences) -> Gaps:
        """Check that the fitted model can read the data, and return its gaps."""
        self._check_fitted()
        gaps = self._gaps(name, data, "window")
        self._check_alike(name, data)
        return gaps

    def _per_event(self, gaps: Gaps) -> float:
        """The log-likelihood per event scored, without places."""
        log_intensity, integral = self._score(gaps)
        return float(log_intensity[gaps.counted].sum() - integral.sum()) / gaps.count

    def _gaps(self, name: str, data: EventSequences, convention: Convention) -> Gaps:
        if not isinstance(data, EventSequences):
            raise TypeError(f"{name} must be EventSequences, got {type(data).__name__}")
        return Gaps(under_convention(data, convention))

    def _check_fitted(self) -> None:
        if not self.num_types:
            raise RuntimeError(f"this {type(self).__name__} is not fitted: call fit first")

    def _check_alike(self, name: str, data: EventSequences) -> None:
        """Check that the data has the same types and unit as the training data."""
        for field, known in self._labels.items():
            given = getattr(data, field)
            if None not in (known, given) and given != known:
                raise ValueError(f"{name}.{field} must be {known!r}, as in train, got {given!r}")
        if data.types is None and self.num_types > 1:
            raise ValueError(f"{name} must have types, as the model has {self.num_types}, got none")
        if (count := count_types(data)) > (self.num_types if self._typed else 1):
            raise ValueError(f"{name} must have no more types than train, got {count}")


class Classical(Baseline):
    """A baseline of the form lambda_k(t) = mu_k(t) + sum_{t_j < t} phi_{k, k_j}(t - t_j).

    These are small problems, solved with NumPy and SciPy wherever the data lives.
    """

    @abc.abstractmethod
    def _estimate(self, train: Gaps, validation: Gaps) -> None: ...

    @abc.abstractmethod
    def _baseline(self, t: np.ndarray) -> np.ndarray:
        """(K, n) mu at n times."""

    def _trigger(self, lag: np.ndarray) -> np.ndarray:
        """(K, K, n) phi at n lags."""
        return np.zeros((self.num_types, self.num_types, len(lag)))

    def _productivity(self, count: int, random: np.random.Generator) -> np.ndarray:
        """(count,) the factors on `_trigger` of new events."""
        return np.ones(count)

    def _counts(self, gaps: Gaps, samples: int, random: np.random.Generator) -> np.ndarray:
        edges, intensity = branching.EDGES * gaps.exposed[-1], self._intensity(gaps)
        lags, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)[:, None]
        first = [intensity(np.full(len(lags), gap), gaps.skipped[gap] + lags) for gap in gaps.tail]
        return branching.simulate_counts(
            np.stack(first) * widths,
            self._trigger(lags).transpose(1, 2, 0) * widths,
            lambda count: self._productivity(count, random),
            samples,
            random,
        )

    def _fit(self, train: Gaps, validation: Gaps, report: Report | None) -> None:
        self._estimate(train, validation)
        if report is not None:
            scores = {"TrainLL": train, "ValidationLL": validation}
            report(0, {tag: self._per_event(gaps) for tag, gaps in scores.items()})

    def baseline(self, t: Any) -> Tensor:
        """mu at times since the origin (or within the period): (n,), or (K, n) with types."""
        return self._curve(self._baseline, "t", t)

    def trigger(self, lag: Any) -> Tensor:
        """phi at each lag: (n,), or (K, K, n) as [target, source] with types."""
        return self._curve(self._trigger, "lag", lag)

    def _curve(self, function: Any, name: str, at: Any) -> Tensor:
        self._check_fitted()
        device = at.device if isinstance(at, Tensor) else "cpu"
        points = as_array(points_in(name, at, self._labels["unit"])).astype(np.float64)
        values = function(points.ravel())
        types = values.shape[:-1] if self._typed else ()
        return torch.tensor(values.reshape((*types, *points.shape)), device=device)
