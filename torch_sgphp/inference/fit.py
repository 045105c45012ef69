"""Fit a model in one call."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference import minibatch
from torch_sgphp.inference.gibbs import solver as gibbs
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.passes.ranks import on_cpu
from torch_sgphp.inference.preparation import prepare
from torch_sgphp.inference.progress import progress_bar
from torch_sgphp.inference.run import Run
from torch_sgphp.inference.selection.spell_check import spells_warning
from torch_sgphp.inference.variational.warm_start import starting_model
from torch_sgphp.nn.gp.precision import full_precision
from torch_sgphp.nn.model import SGPHP


@dataclasses.dataclass(frozen=True)
class Report:
    """How a fit went.

    Attributes:
        converged: whether every model in the batch converged and, under Gibbs, the chains mixed.
        passes: how often the data was read, Gibbs sweeps aside; with `minibatch`, the steps.
        objective: the ELBO or, under EM, the log posterior after each step, summed over the batch.
            With `minibatch`, that of each step's own sequences.
        support, spells: those given, or those chosen.
        warnings: what the fit warned of.
        r_hat, effective_sample_size: under Gibbs, the worst over both rates.
    """

    converged: bool
    passes: int
    objective: list[float] = dataclasses.field(repr=False)
    warnings: tuple[str, ...] = ()
    support: float | None = None
    r_hat: float | None = None
    effective_sample_size: float | None = None
    spells: float | None = None


def conclude(run: Run, notes: list[str], sample: Callable[[], gibbs.Mixing]) -> Report:
    """Write the result into the model, run `sample` if it asks for Gibbs, and report.

    `notes` are those of `prepare`.
    """
    run.publish(final=True)
    model, history, fitter = run.result, run.history, run.fitters[0]
    mixing = sample() if model.inference == "gibbs" else None
    notes = [*notes, *model.cautions(), *(mixing.warnings if mixing else ())]
    if run.converged and not model.settings.feedback:
        notes += run.ranks.decide(lambda: spells_warning(run))
    if not run.done:
        notes.append(
            f"the trainer stopped the fit after {run.passes} passes, before it had converged"
        )
    elif not run.converged:
        notes.append(f"the fit did not converge in {fitter.max_passes} passes: raise max_passes")
    if waiting := len(run.waves) - run.wave - 1:
        notes.append(f"{waiting} of the fit's {len(run.waves)} parts were never begun")
    if run.unsettled:
        notes.append(f"{run.unsettled} did not converge")
    if model.inference == "em" and not all(each.objective.point for each in run.fitters):
        notes.append("EM was still learning its hyperparameters, so the curves are mean field's")
    report = Report(
        converged=run.converged and not run.unsettled and not (mixing and mixing.warnings),
        passes=len(history),
        objective=history,
        warnings=tuple(notes),
        support=model.support,
        spells=model.spells,
        **(mixing._asdict() if mixing else {}),
    )
    kept = ("converged", "passes", "r_hat", "effective_sample_size")
    model.record |= {key: getattr(report, key) for key in kept}
    model.record |= {"objective": history[-1], "warnings": notes}
    return report


def fit(
    model: SGPHP,
    data: EventSequences,
    *,
    seed: int = 0,
    progress: bool = True,
    warm_start: SGPHP | bool = False,
    **options: Any,
) -> Report:
    """Fit `model` to `data` in place, on the model's device.

    Args:
        seed: for Gibbs sampling and minibatches. EM and mean field draw no random number.
        progress: show a bar once the fit has taken half a second; in a log, a line every ten.
        warm_start: a fitted model with as many types, whose baseline and triggers to start from.
            True is `model` itself, if it is fitted. By default the start is fresh.
        options: `max_passes`, `tolerance`, `accelerate`, `memory_budget`, `max_pairs`,
            `precision`, `step_device`, `minibatch`, `steps`, `chains`, `draws`, `warmup`:
            see `Options`.
    """
    if not isinstance(model, SGPHP):
        raise TypeError(f"fit takes an SGPHP and then the data, got {type(model).__name__} first")
    known = [field.name for field in dataclasses.fields(Options)]
    if unknown := sorted(options.keys() - known):
        raise TypeError(
            f"fit has no option {unknown[0]}; it has seed, progress, warm_start, {', '.join(known)}"
        )
    earlier = starting_model(model, warm_start)
    with undone_on(BaseException, model, on_cpu(model)):
        report = fit_quietly(
            model, data, Options(**options), seed=int(seed), progress=progress, earlier=earlier
        )
    for note in report.warnings:
        warnings.warn(note, stacklevel=2)
    return report


@contextlib.contextmanager
def undone_on(kind: type[BaseException], model: SGPHP, before: dict[str, Any]) -> Iterator[None]:
    """A refusal must not cost an earlier fit: give the model its state from `before` again."""
    try:
        yield
    except kind:
        model.load_state_dict(before)
        raise


@full_precision()
def fit_quietly(
    model: SGPHP,
    data: EventSequences,
    settings: Options,
    *,
    seed: int = 0,
    progress: bool = False,
    earlier: SGPHP | None = None,
) -> Report:
    """`fit`, which leaves its warnings in the report, and does not restore the model on failure."""
    notes = prepare(model, data, settings)
    with progress_bar("fit", "steps", show=progress) as bar:

        def show(objective: float) -> None:
            bar.set_postfix(objective=f"{objective:.2f}", refresh=False)
            bar.update()

        def sample() -> gibbs.Mixing:
            bar.set_description("sample", refresh=False)
            bar.total = bar.n + settings.warmup + settings.draws
            return gibbs.sample(run, seed=seed, after_sweep=bar.update)

        parts = minibatch.minibatches(model, data, settings, seed) if settings.minibatch else []
        run = Run(model, data[parts[0]] if parts else data, settings, earlier=earlier)
        while not run.done:
            run.step()
            show(run.objective)
        if parts:
            minibatch.absorb(run.fitters[0], data, parts[1:], show)
        return conclude(run, notes, sample)
