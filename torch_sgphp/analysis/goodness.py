"""Goodness of fit by time rescaling: on its compensator's clock, a process is unit Poisson."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torch_sgphp.analysis.conditional import conditioned
from torch_sgphp.analysis.process import Process
from torch_sgphp.data.checks import at_least, tails
from torch_sgphp.data.rounding import rounding_warning
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.likelihood.conditional import ConditionalIntensity
from torch_sgphp.nn.model import SGPHP


class QQ(NamedTuple):
    """Quantiles of the unit exponential and of the residuals, and a band for the latter."""

    expected: Tensor
    observed: Tensor
    low: Tensor
    high: Tensor


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class GoodnessOfFit:
    """The Kolmogorov-Smirnov test of time-rescaled gaps against the unit exponential.

    Attributes:
        statistic: the largest distance between the two distribution functions.
        p_value: the chance of a distance as large, if the model is right.
        events: how many events were tested: those that are scored.
        expected_events: how many the compensator accounts for.
        residuals: the rescaled gap before each of them, in the order of `data.times`.
        by_type: the same test on the events of each type that has any, by its name.
        warnings: what `goodness_of_fit` warned of.
    """

    statistic: float
    p_value: float
    events: int
    expected_events: float
    residuals: Tensor = dataclasses.field(repr=False)
    by_type: dict[str, "GoodnessOfFit"] = dataclasses.field(default_factory=dict, repr=False)
    warnings: tuple[str, ...] = ()

    def qq(self, level: float = 0.95, *, points: int = 500) -> QQ:
        """At most `points` order statistics, each with its own central interval under the model.

        The ranks are spread evenly along the expected quantiles, so the tail is shown in full.
        """
        count = self.events
        rank = np.arange(1, count + 1)
        if count > at_least("points", points, 2):
            rank = np.unique(count + 1 - np.geomspace(count, 1, points).round().astype(np.int64))
        # 1 - the i-th of n sorted uniform variables is Beta(n + 1 - i, i).
        expected, low, high = (
            torch.as_tensor(
                -np.log(special.betaincinv(count + 1 - rank, rank, 1 - p)), device="cpu"
            )
            for p in (0.5, *tails(level))
        )
        return QQ(expected, self.residuals.sort().values.cpu()[rank - 1], low, high)


def ks_test(compensator: Any, tail: Any, lengths: Any) -> GoodnessOfFit:
    """Test any model from the increments of its compensator.

    The gaps that fit inside a short window are shorter than unit exponentials, since the long ones
    are cut off by its end. So the rescaled sequences are laid end to end, and what follows the last
    event of one is added to the first gap of the next. That is one long unit Poisson process.

    Args:
        compensator: (N,) the integral of the intensity since the event before, or the start.
        tail: (S,) the integral from each sequence's last event, or its start, to its end.
        lengths: (S,) the number of events in each sequence.
    """
    from scipy import stats  # Takes most of a second to import.

    device = compensator.device if isinstance(compensator, Tensor) else "cpu"
    gaps = torch.as_tensor(compensator, dtype=torch.float64, device=device)
    tail = torch.as_tensor(tail, dtype=torch.float64, device=device)
    ends = torch.as_tensor(lengths, device=device).cumsum(0)
    count = int(ends[-1]) if len(ends) else 0
    if gaps.shape != (count,) or tail.shape != ends.shape:
        raise ValueError(
            f"for these lengths, compensator and tail must have shapes ({count},) and "
            f"({len(ends)},), got {tuple(gaps.shape)} and {tuple(tail.shape)}"
        )
    if not count:
        raise ValueError(f"the data has no events to test, in {len(ends)} sequences")
    for name, values in (("compensator", gaps), ("tail", tail)):
        if (bad := ~(values >= -1e-6)).any():
            raise ValueError(f"{name} must not be negative or NaN, got {values[bad][0]:g}")
    followed = ends < count
    residuals = gaps.index_add(0, ends[followed], tail[followed])
    result = stats.kstest(residuals.detach().cpu().numpy(), "expon")
    return GoodnessOfFit(
        statistic=float(result.statistic),
        p_value=float(result.pvalue),
        events=count,
        expected_events=float(gaps.sum() + tail.sum()),
        residuals=residuals,
    )


def rescaled_test(conditional: ConditionalIntensity, kind: int | None) -> GoodnessOfFit:
    """The time-rescaling test on the events of type `kind`, or on all if that is None."""
    own = conditional.data.sequence_index[conditional.chosen(kind)]
    return ks_test(
        *conditional.increments(kind), torch.bincount(own, minlength=len(conditional.data))
    )


def goodness_of_fit(model: SGPHP | Process, data: EventSequences) -> GoodnessOfFit:
    """Test whether `data` may have come from `model`. A small `p_value` says that it did not.

    Use held-out data: on the data that the model was fitted to, the test is lenient.
    After `scored_from`, only the later part is tested, given the earlier.
    """
    process = Process.of(model)
    conditional = conditioned(process, data)
    scored = conditional.data.scored

    result, by_type = rescaled_test(conditional, None), {}
    if process.layout.types > 1:
        names = data.type_names or (process.model and process.model.type_names) or ()
        for kind in conditional.types[scored].unique().tolist():
            name = names[kind] if kind < len(names) else str(kind)
            by_type[name] = rescaled_test(conditional, kind)
    notes = [] if process.model is None else process.model.cautions()
    if rounded := rounding_warning(data):
        notes.append(rounded)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return dataclasses.replace(result, by_type=by_type, warnings=tuple(notes))
