"""What a finished fit reports: its summary, and its curves as tables."""

import itertools
from typing import Any

import torch

from torch_sgphp.data.notes import counted
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.fit import Report
from torch_sgphp.nn.feedback.curves import RATIO_WITH_FEEDBACK
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.nn.rate import SigmoidGPRate
from torch_sgphp.runner.config.splitting import Split
from torch_sgphp.runner.output import effects, metrics
from torch_sgphp.runner.output.dates import amount
from torch_sgphp.runner.output.folder import RunFolder, write_csv

_LEVEL = 1.05  # a curve of the feedback that varies by less gets no line


def scores(model: SGPHP, data: EventSequences | None, name: str) -> dict[str, Any]:
    """The size and the likelihood of a held-out part, which may be absent."""
    sequences, events = (0, 0) if data is None else _counts(data)
    total = 0.0 if data is None else float(model.log_likelihood(data).double().sum())
    return {
        f"{name}_sequences": sequences,
        f"{name}_events": events,
        f"{name}_ll": total / sequences if sequences else None,
        f"{name}_ll_per_event": total / events if events else None,
    }


def _counts(data: EventSequences) -> tuple[int, int]:
    """The sequences and the events that are scored."""
    return int(metrics.scored_sequences(data).sum()), data.num_scored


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
        summary["type_names"] = metrics.type_names(model)
        summary["branching_matrix"] = model.branching_matrix().tolist()
        if model.feedback is None:
            summary["link_probability"] = model.link_probability().tolist()
        ends = model.branching_matrix_interval()
        summary["branching_matrix_interval"] = [end.tolist() for end in ends]
    if model.feedback is not None:
        summary["feedback"] = list(model.settings.feedback)
        summary["branching_ratio_means"] = RATIO_WITH_FEEDBACK
    if model.effects:
        summary["effects"] = effects.summarise(model)
    if (truth := split.truth) is not None:
        summary["est_err"] = truth.est_err(model)._asdict()
        if split.test is not None:
            summary["true_test_ll"] = float(truth.log_likelihood(split.test).mean())
    if fitted.batch_shape:
        summary["branching_ratios"] = fitted.branching_ratio().tolist()
    return summary


def describe(summary: dict[str, Any]) -> dict[str, str]:
    """The summary as a few lines for a person."""
    unit, (low, high) = summary["unit"], summary["branching_ratio_interval"]
    clock = next((key for key in ("window", "period") if summary[key]), None)
    baseline = f"{clock} {amount(summary[clock], unit)}" if clock else "constant baseline"
    outcome = "converged" if summary["converged"] else "NOT converged"
    rows = {
        "trained on": sizes(summary["sequences"], summary["events"]),
        "model": f"{baseline}, support {amount(summary['support'], unit)}",
        "fit": f"{summary['inference']}, {outcome} after {summary['passes']} passes, "
        f"{summary['seconds']:.1f} s on {summary['device']}",
        "LogPosterior" if summary["inference"] == "em" else "ELBO": f"{summary['elbo']:.2f}",
        "branching ratio": f"{summary['branching_ratio']:.3f} "
        f"(90% interval {low:.3f} to {high:.3f})",
    }
    if "feedback" in summary:
        rows["model"] += ", feedback"
        rows["branching ratio"] += f": {summary['branching_ratio_means']}"
    if summary["support_chosen"]:
        rows["model"] += " (chosen from the training data)"
    if "r_hat" in summary:
        size = summary["effective_sample_size"]
        rows["chains"] = f"R-hat {summary['r_hat']:.3f}, effective sample size {size:.0f}"
    if "type_names" in summary:
        rows["model"] += f", {counted(len(summary['type_names']), 'type')}"
    if "branching_ratios" in summary:
        rows["model"] += ", the average of one fit per sequence"
    if (spread := summary["hyperparameters"].get("levels/spread")) is not None:
        rows["levels"] = f"vary by {spread:.1%}"
    if "spreads/level" in (learned := summary["hyperparameters"]):
        level, shape, ratio = (learned[f"spreads/{name}"] for name in ("level", "shape", "ratio"))
        rows["partial pooling"] = (
            f"sequences vary by {level:.1%} in level, {shape:.1%} in the baseline's shape "
            f"and {ratio:.1%} in branching ratio"
        )
    if summary.get("spells"):
        spread, duration = (
            summary["hyperparameters"][f"spells/{k}"] for k in ("spread", "duration")
        )
        rows["spells"] = (
            f"{amount(summary['spells'], unit)} each; their level varies by {spread:.1%}, "
            f"over about {amount(float(f'{duration:.2g}'), unit)}"
        )
    elif summary.get("spells_chosen"):
        rows["spells"] = "none found in the training data"
    for name, effect in summary.get("effects", {}).items():
        moves = effect["highest"]["mean"] > _LEVEL * effect["lowest"]["mean"]
        if moves or effect["kind"] != "feedback":
            rows[f"effect of {name}"] = effects.describe(effect)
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
    return (
        f"{summary[f'{name}_ll']:.3f} a sequence"
        + ("" if each is None else f", {each:.4f} an event")
        + f", on {sizes(summary[f'{name}_sequences'], summary[f'{name}_events'])}"
    )


def sizes(sequences: int, events: int) -> str:
    return f"{counted(sequences, 'sequence')}, {counted(events, 'event')}"


def write_curves(folder: RunFolder, model: SGPHP) -> None:
    """Each curve at its nodes, between which it is linear, with 90% intervals."""
    effects.write_table(folder, model)
    names = metrics.type_names(model)
    _write_curve(folder, "baseline", model.baseline, "time", ["type"] if names else [], names)
    _write_curve(
        folder, "trigger", model.trigger, "lag", ["target", "source"] if names else [], names
    )


def _write_curve(
    folder: RunFolder, name: str, rate: SigmoidGPRate, x: str, keys: list[str], names: list[str]
) -> None:
    axis = rate.axis
    nodes = torch.linspace(0, 1, axis.nodes, dtype=torch.float64, device=rate.values.device)
    points = axis.from_unit(nodes).clamp(0, axis.length)
    columns = torch.stack(torch.broadcast_tensors(points, rate(points), *rate.interval(points)), -1)
    curves = zip(
        itertools.product(names, repeat=len(keys)),
        columns.reshape(-1, axis.nodes, 4).tolist(),
        strict=True,
    )
    rows = ([*labels, *row] for labels, curve in curves for row in curve)
    write_csv(folder.path / f"{name}.csv", [*keys, x, "mean", "low", "high"], rows)
