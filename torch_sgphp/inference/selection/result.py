"""What a search found, as a table and as flags."""

from __future__ import annotations

import dataclasses
import shlex
from typing import TYPE_CHECKING, Any, NamedTuple

from torch_sgphp.inference.report import Report
from torch_sgphp.nn.feedback.parts import KINDS
from torch_sgphp.nn.model import SGPHP

if TYPE_CHECKING:
    import pandas as pd

CHOSEN = (  # the arguments of `SGPHP` that a search can set
    *("window", "period", "baseline", "support", "lag_scale", "lag_floor"),
    *("marks", "covariates", "levels", "spells", "feedback", "pooling"),
)


class Choice(NamedTuple):
    """One candidate. Scores are in nats an event of the held-out data."""

    choice: str  # what it changed, as flags
    score: float | None
    gain: float | None  # over the best candidate before it
    kept: bool
    seconds: float
    note: str = ""  # why it has no score


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Selection:
    """Print it to see the table and the flags.

    Attributes:
        model: the winner, fitted.
        report: how that fit went.
        settings: the arguments of `SGPHP` that make it.
        choices: the rows of `table`.
    """

    model: SGPHP
    report: Report
    settings: dict[str, Any]
    choices: tuple[Choice, ...]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each candidate, in order, with its held-out score and its gain."""
        import pandas as pd  # It is slow to load.

        return pd.DataFrame(self.choices)

    @property
    def flags(self) -> str:
        """The flags of `sgphp fit` that choose the same options."""
        return as_flags(self.settings)

    def __repr__(self) -> str:
        width = max(len(row.choice) for row in self.choices)
        lines = [f"{'choice':{width}}    held out     gain  kept"]
        for row in self.choices:
            gain = "" if row.gain is None else f"{row.gain:+.4f}"
            cells = row.note if row.score is None else f"{row.score:10.4f}  {gain:>7}"
            lines.append(f"{row.choice:{width}}  {cells}{'   yes' * row.kept}")
        return "\n".join([*lines, "", f"Scores are in nats an event. The winner: {self.flags}"])


def as_flags(settings: dict[str, Any]) -> str:
    """Of the arguments that a search can choose. One that is off shows only if it must."""
    words = []
    for key in CHOSEN:
        flag, value = f"--{key.replace('_', '-')}", settings.get(key)
        if key == "feedback" and value:
            words += [flag] if value in (True, KINDS) else [f"{flag}-only", ",".join(value)]
        elif key == "spells" and value is False and settings.get("space"):
            words += [flag, "none"]
        elif value is True:
            words.append(flag)
        elif isinstance(value, str) and (key, value) != ("lag_scale", "auto"):
            words += [flag, value]
        elif isinstance(value, int | float) and value:
            words += [flag, f"{value:.12g}"]
        elif isinstance(value, list | tuple) and value:
            words += [flag, ",".join(value)]
    if (space := settings.get("space")) is not None:
        words.append("--space" if space else "--no-space")
    return shlex.join(words)
