"""Fit a model in one call."""

import dataclasses
import warnings
from typing import Any

from tqdm.auto import tqdm

from torch_sgphp.data.rounding import rounding_warning
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.fitter import Fitter
from torch_sgphp.inference.options import Options
from torch_sgphp.nn.model import SGPHP, require_sequences


@dataclasses.dataclass(frozen=True)
class Report:
    """How a fit went.

    Attributes:
        converged: whether every model in the batch converged.
        passes: how often the data was read.
        objective: the ELBO or, under EM, the log posterior after each step, summed over the batch.
        warnings: what the fit warned of.
    """

    converged: bool
    passes: int
    objective: list[float] = dataclasses.field(repr=False)
    warnings: tuple[str, ...] = ()


def prepare(model: SGPHP, data: EventSequences, options: Options) -> list[str]:
    """Check the training data, settle what the model leaves to it, and say what is amiss."""
    require_sequences(data)
    if data.num_events == 0:
        raise ValueError(f"the data has no events to fit, in {len(data)} sequences")
    model.unit = data.unit
    model.type_names = data.type_names if model.num_types else None
    model.check(data)
    return [note] if (note := rounding_warning(data)) else []


def conclude(fitter: Fitter) -> list[str]:
    """Write the result into the model, and say what is amiss with it."""
    fitter.publish()
    notes = []
    if not fitter.converged:
        notes.append(f"the fit did not converge in {len(fitter.history)} passes: raise max_passes")
    return notes


def fit(
    model: SGPHP, data: EventSequences, *, seed: int = 0, progress: bool = True, **options: Any
) -> Report:
    """Fit `model` to `data` in place, from a fresh start, on the model's device."""
    settings = Options(**options)
    notes = prepare(model, data, settings)
    fitter = Fitter(model, data, settings)
    batches = fitter.plan.batches()
    with tqdm(desc="fit", unit=" passes", disable=not progress, delay=0.5, leave=False) as bar:
        while not fitter.done:
            for batch in batches:
                fitter.observe(batch)
            fitter.step()
            bar.set_postfix(objective=f"{fitter.history[-1]:.2f}", refresh=False)
            bar.update()
    notes += conclude(fitter)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return Report(fitter.converged, len(fitter.history), fitter.history, tuple(notes))
