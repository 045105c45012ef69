"""What a fit found, in a few lines for a person."""

import dataclasses
import html
import math
import textwrap

import torch

from torch_sgphp.data.calendar import on_clock
from torch_sgphp.data.distances import spoken_distance
from torch_sgphp.data.durations import amount, spoken_length
from torch_sgphp.data.notes import counted, sizes
from torch_sgphp.data.text import printable, two_columns
from torch_sgphp.nn.base import HawkesModel, averaged
from torch_sgphp.nn.effects.extremes import LEVEL, in_words
from torch_sgphp.nn.feedback.curves import RATIO_WITH_FEEDBACK
from torch_sgphp.nn.gp.axes import ConstantAxis
from torch_sgphp.nn.plots.raster import raster
from torch_sgphp.nn.posterior.distance import offspring_distances
from torch_sgphp.nn.posterior.ratio import (
    branching_matrix,
    branching_ratio,
    cautions,
    matrix_interval,
    offspring_lags,
    ratio_interval,
)

GIVEN = "given this model"
REAL = 0.9
_MOST_LINKS = 5
NO_TRIGGER = 0.005  # a branching ratio below which the trigger's shape means nothing
_CLOCKS = {"day": "%H:%M", "week": "%a %H:%M", None: "%Y-%m-%d %H:%M"}


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """It shows itself as text, and as a table in a notebook.

    Attributes:
        rows: what was found, by its label.
        warnings: what the fit warned of.
    """

    rows: dict[str, str]
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        warned = (textwrap.fill(f"warning: {printable(text)}", 100) for text in self.warnings)
        return "\n\n".join([two_columns(self.rows), *warned])

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        rows = (
            f"<tr>{cell('th', html.escape(label))}{cell('td', html.escape(text))}</tr>"
            for label, text in (*self.rows.items(), *(("warning", x) for x in self.warnings))
        )
        # The class keeps a notebook from reading the dollar signs of a name as maths.
        return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(rows)}</table>'


def summarise(fitted: HawkesModel, model: HawkesModel | None = None) -> Summary:
    """Summarise a fitted model. Pass `averaged(fitted)` as `model`, if it is already known."""
    model = averaged(fitted) if model is None else model
    model.trigger.require_posterior()
    record, rows = fitted.record, {}
    if "events" in record:
        rows["trained on"] = sizes(record["sequences"], record["events"])
    rows["model"] = _arguments(fitted)
    if "passes" in record:
        outcome = "converged" if record["converged"] else "NOT converged"
        rows["fit"] = f"{model.inference}, {outcome} after {record['passes']} passes"
        rows |= _objectives(fitted)
    if record.get("r_hat") is not None:
        size = record["effective_sample_size"]
        rows["chains"] = f"R-hat {record['r_hat']:.3f}, effective sample size {size:.0f}"
    ratio, (low, high) = float(branching_ratio(model)), ratio_interval(model)
    rows["branching ratio"] = f"{ratio:.3f} (90% interval {low:.3f} to {high:.3f}), {GIVEN}"
    if model.feedback is not None:
        rows["branching ratio"] += f": {RATIO_WITH_FEEDBACK}"
    rows["baseline"] = baseline_range(model)
    if ratio >= NO_TRIGGER:
        rows["trigger"] = trigger_lags(model)
    rows |= _space(model, has_offspring=ratio >= NO_TRIGGER)
    rows |= _links(model) | _variation(fitted)
    rows |= {f"effect of {name}": text for name, text in effects(model).items()}
    return Summary(rows, tuple(record["warnings"] if "warnings" in record else cautions(model)))


def _objectives(model: HawkesModel) -> dict[str, str]:
    """A row for the objective of each stage. An older record has only that of the first."""
    first = {
        "stage": "variational",
        "objective": "LogPosterior" if model.inference == "em" else "ELBO",
        "value": model.record["objective"],
    }
    given, rows = model.settings, {}
    later = ["feedback"] * bool(given.feedback) + ["partial pooling"] * (model.spreads is not None)
    for each in model.record.get("stages", [first]):
        text = f"{each['value']:.2f}, of the {each['stage']} stage"
        if "steps" in each:
            text += f" ({counted(each['steps'], 'step')})"
        if later and each["stage"] == "variational":
            text += f", which has no {' and no '.join(later)}"
        rows[each["objective"]] = text
    return rows


def baseline_range(model: HawkesModel) -> str:
    """The baseline's lowest and highest rate, summed over the types, and when those come."""
    grid, clock, unit = model.baseline.shown_grid, model.record.get("clock"), model.unit
    rates, per = model.baseline(grid).view(-1, len(grid)).sum(0), unit or "unit of time"
    if isinstance(model.baseline.axis, ConstantAxis) or rates.max() < LEVEL * rates.min():
        return f"{rates.mean():.3g} events per {per} throughout"

    def rate(index: torch.Tensor) -> str:
        time = float(grid[index])
        if clock is None or unit is None:
            return f"{rates[index]:.3g} (at {amount(time + model.labels.observed.origin, unit, 3)})"
        return f"{rates[index]:.3g} (at {on_clock(clock, time, unit):{_CLOCKS[clock['cycle']]}})"

    return f"from {rate(rates.argmin())} to {rate(rates.argmax())} events per {per}"


def trigger_lags(model: HawkesModel) -> str:
    """How soon an event's offspring follow, over all links together."""
    half, most = (spoken_length(lag, model.unit, 2) for lag in offspring_lags(model, [0.5, 0.9]))
    return f"half of an event's offspring come within {half}, and 90% within {most}"


def effects(model: HawkesModel) -> dict[str, str]:
    """A line for each effect, but for curves of the feedback that are flat."""
    return {name: text for name, effect in model.effects.items() if (text := in_words(effect))}


def real_links(model: HawkesModel) -> torch.Tensor | None:
    """(K, K) the links whose probability, averaged over a batch, passes `REAL`; or None."""
    if model.feedback is not None or not model.links.probability.numel():
        return None
    count = model.num_types or 1
    model.trigger.require_posterior()
    return model.links.probability.reshape(-1, count, count).mean(0) > REAL


def _arguments(model: HawkesModel) -> str:
    unit, given = model.unit, model.settings
    clocks = {"window": model.window, "period": model.period}
    parts = [f"{name} {spoken_length(x, unit, 3)}" for name, x in clocks.items() if x]
    parts = ["constant baseline"] if given.baseline == "constant" else parts
    chosen = " (chosen from the training data)" * (given.support == "auto")
    parts.append(f"support {spoken_length(model.layout.trigger.length, unit, 3)}{chosen}")
    if model.space is not None:
        reach = spoken_distance(model.space.reach, model.space.plane.unit)
        parts.append(f"reach {reach}{' (chosen)' * (given.reach is None)}")
        parts += ["within a region"] * bool(given.region)
    parts += ["logarithmic lags"] * (given.lag_scale == "log") + ["feedback"] * bool(given.feedback)
    parts += [counted(model.num_types, "type")] if model.num_types else []
    each = f"the average of one fit per {'group' if model.group_names else 'sequence'}"
    return ", ".join(parts + [each] * bool(model.batch_shape))


def _space(model: HawkesModel, *, has_offspring: bool) -> dict[str, str]:
    """How far offspring fall, and how concentrated the background is."""
    if model.space is None:
        return {}
    plane, rows = model.space.plane, {}
    if has_offspring:
        half, most = (
            "{} ({} to {})".format(*(spoken_distance(x, plane.unit) for x in each))
            for each in offspring_distances(model).T.tolist()
        )
        half = half.replace("(", "(90% interval ")
        rows["spread"] = f"half of offspring fall within {half}, and 90% within {most}"
        for each in model.space.spread.basis.growth:
            ends = f"{each.axis.low:.4g}", f"{each.axis.high:.4g}"
            near, far = ends[:: 1 if each.slope > 0 else -1]
            factor = math.exp(abs(each.slope))
            rows[f"spread by {each.mark}"] = (
                f"the spread is {factor:,.1f} times as wide at {far} as at {near}"
                if factor >= LEVEL
                else "the spread is about as wide at any value"
            )
    area, unit = raster(model).area_holding(0.5), f"{plane.unit}²" if plane.unit else "square units"
    rows["map"] = f"half of the background falls in about {float(f'{area:.2g}'):,.12g} {unit}"
    if plane.region is not None:
        rows["map"] += f", {100 * area / plane.region.area:.2g}% of the region"
    return rows


def _links(model: HawkesModel) -> dict[str, str]:
    """Rows for the strongest few of the links that are probably real."""
    if (count := model.num_types or 1) == 1:
        return {}
    if model.settings.pooling == "types":
        return {"links": "not told apart: the types are pooled, and each has a constant share"}
    names, matrix, rows = model.labels.types(count), branching_matrix(model).flatten(), {}
    low, high = (end.flatten() for end in matrix_interval(model))
    if (real := real_links(model)) is not None:
        matrix, found = matrix * real.flatten(), int(real.sum())
        rows["links"] = f"{found:,} of {count**2:,} are real with a probability over {REAL}"
    for link in matrix.argsort(descending=True)[:_MOST_LINKS].tolist():
        if matrix[link] >= NO_TRIGGER:
            rows[f"link {names[link % count]} to {names[link // count]}"] = (
                f"{matrix[link]:.3f} (90% interval {low[link]:.3f} to {high[link]:.3f}), {GIVEN}"
            )
    return rows


def _variation(model: HawkesModel) -> dict[str, str]:
    """Rows on how sequences and spells vary. Each figure is the mean over the types."""
    rows = {}
    if model.levels is not None:
        rows["levels"] = f"vary by {model.levels.spread.mean():.1%}"
    if (spreads := model.spreads) is not None and spreads.level.any():
        members = "groups" if model.group_names else "sequences"
        rows["partial pooling"] = (
            f"{members} vary by {spreads.level.mean():.1%} in level, {spreads.shape.mean():.1%} "
            f"in the baseline's shape and {spreads.ratio.mean():.1%} in branching ratio"
        )
    if model.spells and (level := model.wandering) is not None:
        rows["spells"] = (
            f"{spoken_length(model.spells, model.unit, 3)} each; their level varies by "
            f"{level.spread.mean():.1%}, over about "
            f"{spoken_length(float(level.duration.mean()), model.unit, 2)}"
        )
    elif model.settings.spells == "auto":
        rows["spells"] = "none found in the training data"
    return rows
