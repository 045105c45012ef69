"""Refuse a simulation that would not end in reasonable time or memory, before it starts."""

import torch

from torch_sgphp.analysis.process import Process
from torch_sgphp.data.checks import at_least
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.posterior.ratio import spectral_radius

_MOST_RUNS = 50_000_000  # sequences, times samples, times types
_MOST_EVENTS = 200_000_000
# With feedback, the events of one run come one after another.
_MOST_THINNED, _MOST_THINNED_IN_ONE = 20_000_000, 1_000_000
_MOST_SPELLS = 200_000_000
EXPLOSIVE_TOTAL, EXPLOSIVE_GROWTH = 2_000_000, 20


def explosive_limit(initial: torch.Tensor, runs: int) -> torch.Tensor:
    """The count at which an explosive run stops by default, given the events that start it."""
    return (EXPLOSIVE_GROWTH * (initial + 5)).clamp(min=EXPLOSIVE_TOTAL / runs)


def require_few_runs(process: Process, runs: int, remedy: str) -> None:
    if runs * process.layout.types > _MOST_RUNS:
        raise ValueError(
            f"{runs:,} sequences to simulate are past the limit of "
            f"{_MOST_RUNS // process.layout.types:,}: {remedy}"
        )


def require_few_events(
    process: Process, windows: EventSequences, copies: int, most: int | None, remedy: str
) -> None:
    """Refuse `copies` runs of each window if they would hold too many events or spells.

    Args:
        most: the events at which a run stops, if given.
    """
    layout, runs = process.layout, copies * len(windows)
    clock, length = windows.start - layout.zero(windows), windows.end - windows.start
    require_few_runs(process, runs, remedy)
    most = None if most is None else at_least("max_events", most, 1)
    member, limit = layout.model_of(windows), _MOST_EVENTS
    if process.feedback is not None:
        events = (process.feedback[0].rates.sum() * length).clamp(max=most or torch.inf)
        limit = min(_MOST_THINNED, _MOST_THINNED_IN_ONE * runs)
    else:
        immigrants = process.between(member, clock, clock + length).sum(1)
        ratio = spectral_radius(process.phi.total.view(-1, layout.types, layout.types))[member]
        stop = explosive_limit(immigrants, runs)
        stop = stop.where(ratio >= 1, torch.inf) if most is None else torch.full_like(stop, most)
        # A generation takes time, and all background events are drawn before any run is stopped.
        growth = 1 / (1 - ratio).clamp(min=0)
        typical = process.offspring.invert(
            member * layout.types, process.offspring.total[member * layout.types] / 2
        )
        generations = (1 + length / typical).nan_to_num(1.0)
        growth = growth.minimum(generations * ratio.clamp(min=1) ** generations)
        events = (immigrants * growth).minimum(stop * ratio.clamp(min=1)).maximum(immigrants)
    if not (total := copies * float(events.sum())) <= limit:
        raise ValueError(
            f"about {total:.1e} events are too many to simulate, past the limit of {limit:.0e}: "
            f"{remedy}"
        )
    if layout.spells and (count := copies * float(length.sum()) / layout.spells) > _MOST_SPELLS:
        raise ValueError(
            f"this would take {count:.1e} spells, past the limit of {_MOST_SPELLS:.0e}: {remedy}"
        )
