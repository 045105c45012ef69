"""Quick fits to a sample of the training data, by which the "auto" settings are chosen."""

import dataclasses
import math
from typing import Any

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference import pooled
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.run import Run
from torch_sgphp.inference.settling import settle_clock, settle_effects
from torch_sgphp.nn.model import SGPHP

MOST_EVENTS = 40_000
# A trial is one model for all sequences, by mean field.
POOLED: dict[str, Any] = {
    "batch_shape": (),
    "pooling": None,
    "inference": "mean_field",
    "preset": None,
}


def thinned(data: EventSequences, most: int = MOST_EVENTS) -> EventSequences:
    """Every k-th sequence, up to about `most` events; or the longest, if it holds more."""
    every = min(len(data), math.ceil(data.num_events / most))
    parts = [data[first::every] for first in range(min(every, 3))]
    return max([*parts, data[data.lengths.argmax()]], key=lambda part: part.num_scored)


def beginning(data: EventSequences, most: int = MOST_EVENTS) -> EventSequences:
    """`thinned`, with one long sequence cut short as well."""
    sample = thinned(data, most)
    if len(sample) > 1 or sample.num_scored <= most:
        return sample
    end = sample.times[sample.scored][most]
    return sample.between(high=end) if end > sample.scored_start else sample


def trial_model(
    model: SGPHP, sample: EventSequences, *, support: float, spells: float | None, **changes: Any
) -> SGPHP:
    """A pooled mean-field model like this one, on the CPU and ready to be fitted."""
    plain = dataclasses.replace(
        model.settings, inference="mean_field", preset=None, feedback=(), support=support
    )
    settings = dataclasses.replace(pooled.settings_of(plain, spells), **changes)
    trial = SGPHP(**vars(settings)).to("cpu")
    trial.unit = model.unit
    trial.adopt_effects(model)
    settle_clock(trial, sample)
    settle_effects(trial, sample)
    trial.check(sample)
    return trial


def trial_fit(
    model: SGPHP,
    sample: EventSequences,
    options: Options,
    support: float,
    spells: float | None,
    earlier: SGPHP | None = None,
    **changes: Any,
) -> Run:
    """The first stage of a `trial_model`, run to its end and published."""
    trial = trial_model(model, sample, support=support, spells=spells, **changes).to(model.device)
    return Run(trial, sample, options, earlier=earlier, trial=True).finish()


def quick(options: Options) -> Options:
    changes: dict[str, Any] = {"accelerate": None}
    changes["precision"] = "float32" if options.precision == "auto" else options.precision
    return dataclasses.replace(options, max_passes=40, tolerance=0.05, **changes)
