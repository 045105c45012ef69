"""The table of a comparison: test likelihoods, and their paired differences from the first."""

import math
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor

from torch_sgphp.analysis.scores import Convention, Scores, scored_events, under_convention
from torch_sgphp.runner.comparison import formats, seeds
from torch_sgphp.runner.comparison.scoring import ModelTrial
from torch_sgphp.runner.config.splitting import Split
from torch_sgphp.runner.output.folder import write_csv, write_text

_FEWEST_SEQUENCES, _BLOCKS = 5, 20
_NUMBERS = (
    "test_ll",
    "difference",
    "difference_se",
    "test_ll_per_event",
    "difference_per_event",
    "difference_per_event_se",
    "ks_statistic",
    "p_value",
    "est_err_mu",
    "est_err_phi",
    "seconds",
    "cpu_seconds",
)
Part = Literal["time", "place", "total"]
_WITH_PLACES: tuple[Part, ...] = ("place", "total")
_PER_EVENT = ("ll_per_event", "difference_per_event", "difference_per_event_se")
_PLACE_NUMBERS = tuple(f"{part}_{key}" for part in _WITH_PLACES for key in _PER_EVENT)


def standard_error(values: Tensor, sizes: Tensor) -> float:
    """The standard error of the ratio r = sum(values) / sum(sizes), over U independent units.

    It is sqrt(U / (U - 1) * sum((values - r * sizes)^2)) / sum(sizes).
    """
    if (count := len(values)) < 2:
        return math.nan
    residuals = values - values.sum() / sizes.sum() * sizes
    return float((residuals.square().sum() * count / (count - 1)).sqrt() / sizes.sum())


class ResultsTable:
    """The models scored so far. The first is the reference for all differences.

    Differences are paired by test sequence. Where there are too few of those, they are paired by
    blocks of consecutive events.

    All models are compared on time, with any types. Those that score places are also compared on
    place and on the total of the two, with the first of them as the reference.
    """

    def __init__(self, split: Split, convention: Convention) -> None:
        assert split.test is not None and split.validation is not None
        self.parts = {"": split.train, "validation_": split.validation, "test_": split.test}
        self.split, self.test, self.convention = split, split.test, convention
        for key, part in self.parts.items():
            if not scored_events(part, convention=convention).sum():
                raise ValueError(
                    f"the {key.rstrip('_') or 'training'} part must hold events to score under "
                    f"the {convention} convention, got none"
                )
        self.scored: list[ModelTrial] = []
        self.rows: list[dict[str, Any]] = []

        test, counted = self.test, under_convention(self.test, convention).scored
        self.events, self.by_sequence = int(counted.sum()), len(test) >= _FEWEST_SEQUENCES
        if self.by_sequence:
            self.event_unit = test.sequence_index
            self.tail_unit = torch.arange(len(test), device=test.device)
        else:
            rank = (counted.cumsum(0) - 1).clamp(min=0)
            self.event_unit = rank * min(_BLOCKS, self.events) // self.events
            self.tail_unit = self.event_unit[(test.offsets[1:] - 1).clamp(min=0)]
        self.units = int(self.tail_unit[-1]) + 1
        self.sizes = torch.bincount(self.event_unit[counted], minlength=self.units).double()

    @property
    def spatial(self) -> list[ModelTrial]:
        """The trials that scored places."""
        return [trial for trial in self.scored if trial.has_places]

    def add(self, trials: list[ModelTrial]) -> None:
        """A row for one model, from its fit under each seed."""
        trial = seeds.merged(trials)
        row: dict[str, Any] = {"model": trial.label, **dict.fromkeys(_NUMBERS)}
        row |= {"seconds": trial.seconds, "cpu_seconds": trial.cpu_seconds}
        if trial.scores is not None and trial.goodness is not None:
            self.scored.append(trial)
            row |= self._likelihoods(trial.scores) | self._errors(trial)
            row |= {"ks_statistic": trial.goodness.statistic, "p_value": trial.goodness.p_value}
        if trial.has_places:
            row |= self._place_likelihoods(trial)
        row |= seeds.columns(trials)
        row |= {"settings": trial.settings, "warnings": trial.warnings, "error": trial.error}
        self.rows.append(row)
        if self.spatial:
            for each in self.rows:
                each |= {key: None for key in _PLACE_NUMBERS if key not in each}

    def _by_unit(self, scores: Scores, part: Part = "time") -> Tensor:
        """(U,) that part of the log-likelihood of each sequence or block."""
        total = torch.zeros_like(self.sizes)
        if part != "place":
            total.index_add_(0, self.tail_unit, -scores.tail)
            total.index_add_(0, self.event_unit, scores.log_intensity - scores.compensator)
        if part != "time":
            assert scores.log_place is not None
            total.index_add_(0, self.event_unit, scores.log_place)
        return total

    def _likelihoods(self, scores: Scores) -> dict[str, float]:
        assert self.scored[0].scores is not None
        own = self._by_unit(scores)
        gain, sequences = own - self._by_unit(self.scored[0].scores), len(self.test)
        shares = torch.full_like(gain, sequences / self.units)
        return {
            "test_ll": float(own.sum()) / sequences,
            "difference": float(gain.sum()) / sequences,
            "difference_se": standard_error(gain, shares),
            "test_ll_per_event": float(own.sum()) / self.events,
            "difference_per_event": float(gain.sum()) / self.events,
            "difference_per_event_se": standard_error(gain, self.sizes),
        }

    def _place_likelihoods(self, trial: ModelTrial) -> dict[str, float]:
        values: list[float] = []
        for part in _WITH_PLACES:
            values.append(float(self._paired(part)[trial.label].sum()) / self.events)
            values += self.difference(trial.label, self.spatial[0].label, part)
        return dict(zip(_PLACE_NUMBERS, values, strict=True))

    def _errors(self, trial: ModelTrial) -> dict[str, float]:
        if self.split.truth is None or not trial.has_curves:
            return {}
        error = self.split.truth.est_err(trial.model)
        return {"est_err_mu": error.mu, "est_err_phi": error.phi}

    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        summary: dict[str, Any] = {"convention": self.convention, "unit": self.test.unit}
        for key, part in self.parts.items():
            summary |= {f"{key}sequences": len(part), f"{key}events": part.num_scored}
        summary |= {
            "scored_events": self.events,
            "reference": self.scored[0].label if self.scored else None,
            "paired_by": "sequence" if self.by_sequence else "block",
            "models": self.rows,
            "warnings": list(self.split.notes),
        }
        if self.spatial:
            summary["place_reference"] = self.spatial[0].label
        if self.split.truth is not None and self.convention == "window":
            summary["true_test_ll"] = float(self.split.truth.log_likelihood(self.test).mean())
        return summary

    def write_csv(self, path: Path) -> None:
        keys = ("model", *_NUMBERS, *(_PLACE_NUMBERS if self.spatial else ()), "error", *seeds.KEYS)
        write_csv(path, {key: [row[key] for row in self.rows] for key in keys})

    def write_tables(self, folder: Path) -> None:
        """The metrics, ready for a paper."""
        write_text(folder / "table.md", formats.markdown(self.metric_cells()))
        write_text(folder / "table.tex", formats.latex(self.metric_cells()))

    def write_pairs(self, path: Path) -> None:
        """Each model's test log-likelihood in each of the units by which differences are paired."""
        units = {"sequence" if self.by_sequence else "block": range(self.units)}
        places = {f"{label} (place)": values for label, values in self._paired("place").items()}
        write_csv(path, {**units, "events": self.sizes.long(), **self._paired(), **places})

    def _paired(self, part: Part = "time") -> dict[str, Tensor]:
        trials = self.scored if part == "time" else self.spatial
        return {t.label: self._by_unit(t.scores, part) for t in trials if t.scores is not None}

    def difference(self, first: str, second: str, part: Part = "time") -> tuple[float, float]:
        """The first model's log-likelihood per event less the second's, and its standard error."""
        gain = (paired := self._paired(part))[first] - paired[second]
        return float(gain.sum()) / self.events, standard_error(gain, self.sizes)

    def warnings(self) -> list[str]:
        """What each model warned of, or why it failed."""
        failed = [f"{row['model']} failed: {row['error']}" for row in self.rows if row["error"]]
        return failed + [f"{row['model']}: {text}" for row in self.rows for text in row["warnings"]]

    def cells(self) -> list[list[str]]:
        """The table as text, under its header."""
        header = ["model", "TestLL", "difference", "per event", "difference", "KS", "seconds"]
        header += ["EstErr mu", "EstErr phi"] * (self.split.truth is not None)
        return [header, *(_cells(row, self.scored[0].label)[: len(header)] for row in self.rows)]

    def legend(self) -> str:
        units = "test sequences" if self.by_sequence else "blocks of test events"
        return (
            "TestLL is in nats a sequence, and higher is better. Differences are from "
            f"{self.scored[0].label},\nwith standard errors paired over {self.units} {units}."
        ) + "\nThese scores leave out the places, for every model." * bool(self.spatial)

    def metric_cells(self) -> list[list[str]]:
        """The table of the scores of `evaluate`, as text under its header."""
        return seeds.cells(self.rows)

    def metric_legend(self) -> str:
        unit, fits = self.test.unit, max(len(row["fits"]) for row in self.rows)
        return (
            "The log-likelihood and its parts are in nats an event. RMSE is that of each event's "
            f"expected time{f', in {unit}s' if unit else ''}."
        ) + f"\nA ± gives the standard deviation over {fits} seeds." * (fits > 1)

    def place_cells(self) -> list[list[str]]:
        """The table of the models that score places, as text under its header."""
        lines = [["model", "time", "place", "difference", "total", "difference"]]
        for row in (row for row in self.rows if row.get("total_ll_per_event") is not None):
            line = [row["model"], f"{row['test_ll_per_event']:.4f}"]
            for part in _WITH_PLACES:
                value, gain, error = (row[f"{part}_{key}"] for key in _PER_EVENT)
                line += [f"{value:.4f}", f"{gain:+.4f} ({error:.4f})" if len(lines) > 1 else ""]
            lines.append(line)
        return lines

    def place_legend(self) -> str:
        area = "square unit of the coordinates" if self.test.projection is None else "square km"
        return (
            f"These models also score places, per {area}. All scores are in nats an event.\n"
            f"Differences are from {self.spatial[0].label}."
        )

    def describe(self) -> str:
        """The tables for a person, and what their differences mean."""
        paragraphs = [formats.aligned(self.cells()), self.legend()]
        if self.spatial:
            paragraphs += [formats.aligned(self.place_cells()), self.place_legend()]
        paragraphs += [formats.aligned(self.metric_cells()), self.metric_legend()]
        return "\n\n".join(paragraphs)


def _cells(row: dict[str, Any], reference: str) -> list[str]:
    if row["error"]:
        return [row["model"], "failed"]

    def difference(key: str, digits: int) -> str:
        text = f"{row[key]:+.{digits}f} ({row[f'{key}_se']:.{digits}f})"
        return "" if row["model"] == reference else text

    return [
        row["model"],
        f"{row['test_ll']:.2f}",
        difference("difference", 2),
        f"{row['test_ll_per_event']:.4f}",
        difference("difference_per_event", 4),
        f"{row['ks_statistic']:.3f}",
        f"{row['seconds']:.1f}",
        *("" if row[key] is None else f"{row[key]:.2g}" for key in ("est_err_mu", "est_err_phi")),
    ]
