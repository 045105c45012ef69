"""What a simulation assumes of whatever the fit never saw, and notes that say so."""

import dataclasses

import torch

from torch_sgphp.analysis.process import Process
from torch_sgphp.data.calendar import moment
from torch_sgphp.data.covariates import Steps
from torch_sgphp.data.frames import on_host
from torch_sgphp.data.notes import counted, listed
from torch_sgphp.data.ranges import expand
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.effects.base import BaselineEffect
from torch_sgphp.nn.likelihood.layout import BASELINE

_POINTS = 101  # of each window, at which `unseen_times` looks


def without_unknown(
    process: Process, windows: EventSequences, argument: str
) -> tuple[Process, list[str]]:
    """Drop the effects whose covariates `windows` lacks, with notes that name the `argument`."""
    unknown = []
    for effect in process.layout.effects:
        try:
            if isinstance(effect, BaselineEffect):
                effect.read(windows, windows.start, windows.end)
        except ValueError:
            unknown.append(effect.name)
    return process.without(unknown), [
        f"the covariate {name} has no values without {argument}, "
        "so its effect is taken as 1, its mean"
        for name in unknown
    ]


def with_held_covariates(
    process: Process, windows: EventSequences
) -> tuple[EventSequences, list[str]]:
    """Extend each covariate that ends too soon by its last value, with a note on each."""
    covariates, notes = dict(windows.covariates), []
    for effect in process.layout.effects_on(BASELINE).values():
        if effect.name in covariates:
            covariates[effect.name], more = _extend(effect.name, covariates[effect.name], windows)
            notes += more
    return dataclasses.replace(windows, covariates=covariates), notes


def unseen_categories(process: Process, windows: EventSequences) -> list[str]:
    """A note on each covariate with a category in the windows that it never had in training."""
    effects = process.layout.effects_on(BASELINE).values()
    if not any(effect.categories and not effect.usage.all() for effect in effects):
        return []
    stretches, positions = process.layout.stretches(windows, windows.start, windows.end)
    notes = []
    for effect, position in zip(effects, positions, strict=True):
        if effect.categories:
            met = position[stretches.end > stretches.start].unique().long()
            if unseen := [effect.categories[i] for i in met[effect.usage[met] == 0].tolist()]:
                notes.append(
                    f"the covariate {effect.name} takes values that the fit never saw, "
                    f"{listed(unseen)}, so their effect is a guess"
                )
    return notes


def unseen_times(process: Process, windows: EventSequences) -> list[str]:
    """A note if the windows reach hours that the baseline was not fitted to, such as nights."""
    if process.model is None or not (observed := process.model.labels.observed).stretches:
        return []
    axis, each = process.layout.baseline, torch.arange(len(windows), device=windows.device)[:, None]
    share = (torch.arange(_POINTS, dtype=torch.float64, device=windows.device) + 0.5) / _POINTS
    times = windows.start[:, None] + (windows.end - windows.start)[:, None] * share
    x = on_host(
        process.layout.clock(windows).read(each.expand_as(times).flatten(), times.flatten())
    )
    x = x % axis.length if axis.repeats else x
    unseen = (~observed.covers(x) & (x <= axis.length)).mean()
    if not unseen >= 0.01:
        return []
    return [
        f"the baseline was never observed in {unseen:.0%} of the time that is simulated, so it is "
        "a guess there"
    ]


def _extend(name: str, steps: Steps, windows: EventSequences) -> tuple[Steps, list[str]]:
    rows = torch.arange(len(steps.values), device=windows.device)
    known = rows.masked_fill(steps.values.isnan(), -1).cummax(0).values  # the latest, at each row
    last = known[steps.last - 1]
    ends = steps.times[(last + 1).minimum(steps.last - 1)] - steps.shift
    short = (last >= steps.first) & (last + 1 < steps.last)
    short &= ends < windows.end - steps.slack(windows.start, windows.end)
    if not short.any():
        return steps, []
    after = expand(last[short] + 1, steps.last[short])[1]
    values = steps.values.index_put((after,), steps.values[known[after]])
    sequence, *others = short.nonzero()[:, 0].tolist()
    value = float(steps.values[last[sequence]])
    shown = f"{value:g}" if steps.categories is None else repr(steps.categories[int(value)])
    likewise = f" (and likewise in {counted(len(others), 'more sequence')})" if others else ""
    note = (
        f"the covariate {name} ends {moment(windows, sequence, ends[sequence])}, so its last "
        f"value, {shown}, is held{likewise}; give with_covariates a table that goes further"
    )
    return steps._replace(values=values), [note]
