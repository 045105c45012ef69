"""What a finished fit reports: its summary, and its curves as tables."""

from typing import Any

from torch_sgphp.analysis.conditional import place_scores
from torch_sgphp.data.notes import sizes
from torch_sgphp.data.sequences import EventSequences, scored_sequences
from torch_sgphp.inference.report import Report
from torch_sgphp.nn.curves.posterior import curve_columns
from torch_sgphp.nn.effects.extremes import extremes
from torch_sgphp.nn.feedback.curves import RATIO_WITH_FEEDBACK
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.nn.summary import Summary
from torch_sgphp.runner.config.splitting import Split
from torch_sgphp.runner.output import effects, metrics, space
from torch_sgphp.runner.output.folder import RunFolder, write_csv

# How each score of `evaluate` is headed and printed.
METRIC_FORMATS = {
    "log_likelihood": ("log-likelihood", ".4f"),
    **{part: (part, ".4f") for part in ("time", "type", "place")},
    "rmse": ("RMSE", "#.4g"),
    "accuracy": ("accuracy", ".2%"),
    "crps": ("CRPS", "#.4g"),
}


def scores(model: SGPHP, data: EventSequences | None, name: str) -> dict[str, Any]:
    """The size and the likelihood of a held-out part, which may be absent.

    With space, the score of an event is also split into its time, with any type, and its place.
    """
    sequences, events = (0, 0) if data is None else _counts(data)
    total = 0.0 if data is None else float(model.log_likelihood(data).double().sum())
    found = {
        f"{name}_sequences": sequences,
        f"{name}_events": events,
        f"{name}_ll": total / sequences if sequences else None,
        f"{name}_ll_per_event": total / events if events else None,
    }
    if model.space is not None:
        place = float(place_scores(model, data).sum()) if data is not None and events else 0.0
        for part, nats in (("time", total - place), ("place", place)):
            found[f"{name}_{part}_ll_per_event"] = nats / events if events else None
    return found


def _counts(data: EventSequences) -> tuple[int, int]:
    """The numbers of sequences and of events that are scored."""
    return int(scored_sequences(data).sum()), data.num_scored


def summarise(fitted: SGPHP, model: SGPHP, split: Split, report: Report) -> dict[str, Any]:
    """The content of summary.json. `model` is `fitted`, or the average of its independent fits."""
    sequences, events = _counts(split.train)
    summary = {
        "sequences": sequences,
        "events": events,
        **scores(model, split.test, "test"),
        **scores(model, split.validation, "validation"),
        "inference": model.inference,
        "elbo": report.objective[-1],
        "branching_ratio": float(model.branching_ratio()),
        "branching_ratio_interval": [float(end) for end in model.branching_ratio_interval()],
        "converged": report.converged,
        "passes": report.passes,
        "stages": fitted.record["stages"],
        "unit": model.unit,
        "window": model.window,
        "period": model.period,
        "support": model.support,
        "support_chosen": model.settings.support == "auto",
        "spells": model.spells,
        "spells_chosen": model.settings.spells == "auto",
        "hyperparameters": metrics.hyperparameters(fitted),
        "warnings": [*split.notes, *report.warnings],
    }
    if report.r_hat is not None:
        summary |= {"r_hat": report.r_hat, "effective_sample_size": report.effective_sample_size}
    if model.num_types:
        summary["type_names"] = model.labels.types(model.num_types)
        summary["branching_matrix"] = model.branching_matrix().tolist()
        if model.feedback is None:
            summary["link_probability"] = model.link_probability().tolist()
        ends = model.branching_matrix_interval()
        summary["branching_matrix_interval"] = [end.tolist() for end in ends]
    if model.feedback is not None:
        summary["feedback"] = list(model.settings.feedback)
        summary["branching_ratio_means"] = RATIO_WITH_FEEDBACK
    if model.space is not None:
        summary["space"] = space.summary(model)
    if model.effects:
        summary["effects"] = {name: extremes(effect) for name, effect in model.effects.items()}
    if (truth := split.truth) is not None:
        summary["est_err"] = truth.est_err(model)._asdict()
        if split.test is not None:
            summary["true_test_ll"] = float(truth.log_likelihood(split.test).mean())
    if fitted.batch_shape:
        summary["branching_ratios"] = fitted.branching_ratio().tolist()
    return summary


def describe(found: Summary, summary: dict[str, Any], total: float) -> dict[str, str]:
    """The rows of the model's summary, with its scores, its time and the command's `total`."""
    rows = dict(found.rows)
    rows["fit"] += (
        f", {summary['seconds']:.1f} s on {summary['device']} "
        f"({total:.1f} s with reading, "
        f"{'the verdict, ' * ('excitation' in summary)}scores and figures)"
    )
    for name in ("validation", "test"):
        if summary[f"{name}_sequences"]:
            rows[f"{name.title()}LL"] = describe_scores(summary, name)
    if "true_test_ll" in summary:
        rows["true TestLL"] = f"{summary['true_test_ll']:.3f} a sequence"
    if "est_err" in summary:
        rows["EstErr"] = "mu {mu:.3g}, phi {phi:.3g}".format(**summary["est_err"])
    return rows


def describe_scores(summary: dict[str, Any], name: str) -> str:
    each = summary[f"{name}_ll_per_event"]
    time, place = (summary.get(f"{name}_{part}_ll_per_event") for part in ("time", "place"))
    return (
        f"{summary[f'{name}_ll']:.3f} a sequence"
        + ("" if each is None else f", {each:.4f} an event")
        + ("" if place is None else f" (time {time:.4f}, place {place:.4f})")
        + f", on {sizes(summary[f'{name}_sequences'], summary[f'{name}_events'])}"
    )


def write_curves(folder: RunFolder, model: SGPHP) -> None:
    """Write each curve at its nodes, between which it is linear, with 90% intervals."""
    effects.write_table(folder, model)
    space.write_tables(folder, model)
    for name, curve in (("baseline", model.baseline), ("trigger", model.trigger)):
        write_csv(folder.path / f"{name}.csv", curve_columns(curve, curve.shown_grid, 0.9))
