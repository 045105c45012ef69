"""How a fit went, and what the user should be warned of."""

import dataclasses
from typing import Any

from torch_sgphp.inference.gibbs.solver import GibbsSolver
from torch_sgphp.inference.run import GIBBS, STAGES, VARIATIONAL, Run
from torch_sgphp.inference.selection.spell_check import spells_warning


@dataclasses.dataclass(frozen=True)
class Report:
    """How a fit went.

    Attributes:
        converged: whether every stage of every model converged and, under Gibbs, the chains mixed.
        passes: how many steps the first, variational stage took. Each reads the data once.
        objective: that stage's ELBO or, under EM, log posterior after each step, summed over the
            batch. Feedback and partial pooling join later, and are not in it.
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


def conclude(run: Run, notes: list[str], *, check: bool = True) -> Report:
    """Write the posterior and the record into the model, and report. The fit may be unfinished.

    Args:
        notes: the warnings from before its first step.
        check: test whether the rate wanders.
    """
    run.publish()
    report = run.ranks.decide(lambda: _report(run, notes, check))
    kept = ("converged", "passes", "r_hat", "effective_sample_size")
    run.result.record |= {key: getattr(report, key) for key in kept} | {
        "objective": report.objective[-1],
        "stages": _stages(run),
        "steps": run.steps,
        "warnings": list(report.warnings),
    }
    return report


def _stages(run: Run) -> list[dict[str, Any]]:
    """For each stage that has taken a step: how many, and the objective that it reached."""
    return [
        {
            "stage": STAGES[stage],
            "steps": len(history),
            "objective": run.objective_name(stage),
            "value": history[-1],
        }
        for stage in range(len(run.stages))
        if (history := run.history(stage))
    ]


def _report(run: Run, notes: list[str], check: bool) -> Report:
    model, outcomes, history = run.result, run.outcomes, run.history(VARIATIONAL)
    notes = [*notes, *model.cautions()]
    settled = all(each.converged for each in outcomes if each.stage == VARIATIONAL)
    check = check and model.settings.support != "auto"  # A chosen one was set against spells.
    if check and run.done and settled and not model.settings.feedback:
        notes += spells_warning(model, run.variational)
    if run.done and model.settings.feedback and model.feedback is None:
        notes.append("the fit has no feedback: the data supports none of the curves asked for")
    notes += [note for each in outcomes for note in each.notes]
    if not run.done:
        notes.append(_unfinished(run))
    if run.rounds_left:
        notes.append(f"{run.rounds_left} of the fit's {len(run.rounds)} parts were never begun")
    mixing = last.mixing if isinstance(last := run.solvers[0], GibbsSolver) else None
    return Report(
        converged=run.done and all(each.converged for each in outcomes),
        passes=len(history),
        objective=history,
        warnings=tuple(dict.fromkeys(notes)),
        support=model.support,
        spells=model.spells,
        **(mixing._asdict() if mixing else {}),
    )


def _unfinished(run: Run) -> str:
    """Which stage was not finished, and what the model lacks for that."""
    stage = min(run.stage + all(one.done for one in run.snapshots[-1]), run.last_stage)
    lacks = run.later_terms * (run.stage == VARIATIONAL)
    if run.last_stage == GIBBS and not run.result.trigger.samples.numel():
        lacks.append("draws")
    return (
        f"the trainer stopped the fit after {run.steps} passes, before its {STAGES[stage]} stage "
        f"had finished{', so the model has no ' + ' and no '.join(lacks) if lacks else ''}"
    )
