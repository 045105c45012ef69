"""One model's fits under several seeds, and the table of their means and standard deviations."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torch_sgphp.analysis.evaluation import METRICS
from torch_sgphp.analysis.scores import Scores
from torch_sgphp.runner.comparison.formats import Cells
from torch_sgphp.runner.comparison.scoring import ModelTrial
from torch_sgphp.runner.output.results import METRIC_FORMATS

_FORMATS = METRIC_FORMATS | {"seconds": ("seconds", ".1f")}
KEYS = (*METRICS, *(f"{key}_sd" for key in _FORMATS))


def merged(trials: Sequence[ModelTrial]) -> ModelTrial:
    """The first trial, with the mean scores and times of all; or else the first that failed."""
    first = next((trial for trial in trials if trial.error), trials[0])
    first = dataclasses.replace(
        first, warnings=list(dict.fromkeys(text for trial in trials for text in trial.warnings))
    )
    if first.scores is None:
        return first
    scores = {
        name: torch.stack([getattr(trial.scores, name) for trial in trials]).mean(0)
        for name, part in vars(first.scores).items()
        if part is not None
    }
    times: dict[str, Any] = {
        key: float(np.mean([getattr(trial, key) for trial in trials]))
        for key in ("seconds", "cpu_seconds")
    }
    return dataclasses.replace(first, scores=Scores(**scores), **times)


def columns(trials: Sequence[ModelTrial]) -> dict[str, Any]:
    """The `KEYS` of a model's row, and under "fits" what each seed gave."""
    fits: list[dict[str, Any]] = [
        {"seed": trial.seed, **trial.metrics, "seconds": trial.seconds, "file": trial.file}
        for trial in trials
    ]
    found: dict[str, Any] = dict.fromkeys(KEYS, math.nan)
    if not any(trial.error for trial in trials):
        values = {key: np.array([fit[key] for fit in fits]) for key in _FORMATS}
        found |= {key: float(values[key].mean()) for key in METRICS}
        if len(fits) > 1:
            found |= {f"{key}_sd": float(each.std(ddof=1)) for key, each in values.items()}
    return found | {"fits": fits}


def cells(rows: Sequence[dict[str, Any]]) -> Cells:
    """The metrics of some rows as text, without the columns that are NaN in all."""
    scored = [row for row in rows if not row["error"]]
    keys = [key for key in _FORMATS if not all(math.isnan(row[key]) for row in scored)]

    def cell(row: dict[str, Any], key: str) -> str:
        mean, deviation, spec = row[key], row[f"{key}_sd"], _FORMATS[key][1]
        # Where a mean has four significant digits, its deviation needs only two.
        spread = "" if math.isnan(deviation) else f" ± {deviation:{spec.replace('.4g', '.2g')}}"
        return "NaN" if math.isnan(mean) else f"{mean:{spec}}{spread}"

    body = (
        [row["model"], *(["failed"] if row["error"] else (cell(row, key) for key in keys))]
        for row in rows
    )
    return [["model", *(_FORMATS[key][0] for key in keys)], *body]
