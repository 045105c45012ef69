"""What `excitation` found: a range, a verdict, and the explanations behind them."""

from __future__ import annotations

import dataclasses
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torch_sgphp.data.durations import spoken_length
from torch_sgphp.nn.model import SGPHP

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

EXCITED, NOT_EXCITED, CANNOT_TELL = "excited", "not excited", "cannot tell"
_SOME = 0.02  # Events are excited if the range lies above this,
_LITTLE = 0.15  # and otherwise not excited if it lies below this.
_MOST_LINKS = 8
_CALENDAR = {
    "weekend": "weekend hours",
    "weekday": "weekdays",
    "season": "seasons",
    "trend": "a trend",
}


class Explanation(NamedTuple):
    """One row of the table."""

    explanation: str
    ratio: float
    low: float  # of its own 90% interval
    high: float
    behind: float  # nats of evidence, from the best
    plausible: bool  # whether it fits about as well, and so counts towards the range
    converged: bool


class Link(NamedTuple):
    source: str
    target: str
    ratio: float  # under the best explanation
    low: float  # over all that fit about as well
    high: float
    holds: bool  # under every one of those


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Excitation:
    """Print it to see the verdict in words, and the table.

    Attributes:
        model: the best explanation, fitted.
        explanations, link_rows: the rows of `table` and of `links`.
        notes: what would narrow the range, and what limits the answer.
    """

    model: SGPHP
    explanations: tuple[Explanation, ...]
    link_rows: tuple[Link, ...]
    notes: tuple[str, ...]

    @property
    def ratio(self) -> float:
        """The branching ratio under the best explanation."""
        return self.explanations[0].ratio

    @property
    def low(self) -> float:
        """The lowest end of a 90% interval, of all explanations that fit about as well."""
        return min(min(row.low, row.ratio) for row in self._plausible)

    @property
    def high(self) -> float:
        """Likewise the highest."""
        return max(max(row.high, row.ratio) for row in self._plausible)

    @property
    def verdict(self) -> str:
        """One of "excited", "not excited" and "cannot tell".

        Links count too: where one type triggers another and none itself, the ratio is 0.
        """
        if max([self.low, *(link.low for link in self.link_rows)]) > _SOME:
            return EXCITED
        return NOT_EXCITED if self.high < _LITTLE else CANNOT_TELL

    @property
    def table(self) -> pd.DataFrame:
        """A row for each explanation, best first."""
        import pandas as pd  # It is slow to load.

        return pd.DataFrame(self.explanations)

    @property
    def links(self) -> pd.DataFrame:
        """A row for each pair of types. It is empty without types."""
        import pandas as pd

        return pd.DataFrame(self.link_rows, columns=Link._fields)

    @property
    def sentences(self) -> list[str]:
        """The verdict in plain words, and the notes."""
        figures = f"{self.low:.2f} to {self.high:.2f} over the explanations that fit about as well"
        low, high = (f"{100 * end:.0f}" for end in (self.low, self.high))
        most, least = (f(self._plausible, key=lambda row: row.ratio) for f in (max, min))
        found = {
            EXCITED: [
                f"Events trigger each other: 100 of them directly trigger {low} to {high} more."
                if self.low > _SOME
                else "Events of some types trigger others, though they may start no chains.",
                f"The branching ratio is {self.ratio:.2f}, and {figures}.",
                "A common cause that is as brief as the trigger would look the same.",
            ],
            NOT_EXCITED: [
                "Events trigger each other little or not at all.",
                f"The branching ratio is {self.ratio:.2f}, and {figures}.",
            ],
            CANNOT_TELL: [
                "This data cannot tell whether events trigger each other.",
                f"The branching ratio is anywhere from {figures}.",
                f"It is {most.ratio:.2f} with {most.explanation}, and {least.ratio:.2f} with "
                f"{least.explanation}.",
            ],
        }[self.verdict]
        if self.link_rows:
            held = [f"{x.source} to {x.target}" for x in self.link_rows if x.holds]
            more = f", and {len(held) - _MOST_LINKS} more" * (len(held) > _MOST_LINKS)
            names = f"These links hold under all of them: {', '.join(held[:_MOST_LINKS])}{more}."
            found.append(names if held else "No link between types holds under all of them.")
        return [*found, *self.notes]

    def plot(self, ax: Axes | None = None) -> Figure:
        """Each explanation's ratio and interval, over the range."""
        from torch_sgphp.inference.selection.figure import plot_explanations  # matplotlib

        return plot_explanations(self.explanations, self.low, self.high, ax)

    @property
    def _plausible(self) -> list[Explanation]:
        return [row for row in self.explanations if row.plausible]

    def __repr__(self) -> str:
        lines = [textwrap.fill(" ".join(self.sentences), 100), "", "ratio  90% interval  behind"]
        for row in self.explanations:
            figures = f"{row.ratio:5.2f}  {row.low:.2f} to {row.high:.2f}  {row.behind:6.1f}"
            unfinished = " (did not converge)" * (not row.converged)
            lines.append(f"{figures} {' *'[row.plausible]} {row.explanation}{unfinished}")
        return "\n".join([*lines, "", "* fits about as well as the best. Behind is in nats."])


def link_rows(models: Sequence[SGPHP], names: Sequence[str] | None) -> tuple[Link, ...]:
    """Over the explanations that fit about as well, best first."""
    if (count := max(model.num_types or 1 for model in models)) == 1:
        return ()
    intervals: list[tuple[Tensor, Tensor]] = [each.branching_matrix_interval() for each in models]
    lows, highs = (torch.stack(ends) for ends in zip(*intervals, strict=True))
    columns = (models[0].branching_matrix(), lows.amin(0), highs.amax(0))
    names = names or [str(index) for index in range(count)]
    rows = [
        Link(names[index % count], names[index // count], ratio, low, high, low > 0)
        for index, (ratio, low, high) in enumerate(torch.stack(columns, -1).flatten(0, 1).tolist())
    ]
    return tuple(sorted(rows, key=lambda row: (-row.low, -row.ratio)))


def describe(model: SGPHP, unit: str | None) -> str:
    """An explanation in a few words: its trigger, and then its background."""
    given = model.settings
    trigger = "no trigger"
    if model.allowed_links.any():
        lags = "log lags" if given.lag_scale == "log" else "lags"
        trigger = f"a trigger ({lags} up to {spoken_length(model.layout.trigger.length, unit, 2)})"
    clock = "a constant rate" if given.baseline == "constant" else "a curve over the window"
    if given.period:
        clock = f"a rhythm of {spoken_length(given.period, unit, 3)}"
    parts = [trigger, clock, *(_CALENDAR.get(name, name) for name in given.covariates)]
    parts += ["a level for each sequence"] * given.levels
    if model.wandering is not None:
        duration = spoken_length(float(model.wandering.duration.mean()), unit, 2)
        parts.append(f"wandering over {duration}")
    return ", ".join(parts)
