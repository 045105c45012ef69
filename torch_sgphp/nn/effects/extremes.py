"""Where an effect is lowest and highest, as data and in words."""

from typing import Any

from torch_sgphp.nn.curves.posterior import curve_columns
from torch_sgphp.nn.effects.axes import NumberAxis
from torch_sgphp.nn.effects.base import Effect, TriggerEffect
from torch_sgphp.nn.effects.calendar_axes import CalendarAxis
from torch_sgphp.nn.feedback.curves import FeedbackEffect

_TAIL = 0.05  # of the training data, left out at each end of a number's range
LEVEL, _FAR = 1.05, 1.25  # ratios: below the first a curve is flat, above the second a peak is far
_MULTIPLIED = {"mark": "offspring", "covariate": "the baseline", "feedback": "the rate"}


def _whole_range(effect: Effect) -> bool:
    """Categories and dates have no tails of rare values to leave out."""
    return bool(effect.categories) or isinstance(effect.axis, CalendarAxis)


def usual_nodes(effect: Effect) -> list[int]:
    """The nodes that cover the middle 90% of the training data; for categories, all in use."""
    usage = effect.usage
    used, below = usage > 1e-9, usage.cumsum(0)
    if not _whole_range(effect):
        used &= (below > _TAIL) & (below - usage < 1 - _TAIL)
    return used.nonzero()[:, 0].tolist()


def effect_rows(effect: Effect, nodes: list[int] | None = None) -> list[dict[str, Any]]:
    """The effect with 90% intervals, at some nodes or at all. A target is listed as `type`."""
    grid = effect.grid if isinstance(effect.grid, tuple) else effect.grid.tolist()
    columns = curve_columns(effect, grid if nodes is None else [grid[n] for n in nodes], 0.9)
    keys = ["type" if key == "target" else key for key in columns]
    cells = [
        (
            values.astype(str) if key in ("type", "source") or values.dtype.kind == "M" else values
        ).tolist()
        for key, values in zip(keys, columns.values(), strict=True)
    ]
    return [dict(zip(keys, row, strict=True)) for row in zip(*cells, strict=True)]


def extremes(effect: Effect) -> dict[str, Any]:
    """The kind of effect, and its lowest and highest rows among the `usual_nodes`."""
    rows = effect_rows(effect, usual_nodes(effect))
    kind = "mark" if isinstance(effect, TriggerEffect) else "covariate"
    return {
        "kind": "feedback" if isinstance(effect, FeedbackEffect) else kind,
        "categories": effect.categories and list(effect.categories),
        "lowest": min(rows, key=lambda row: row["mean"]),
        "highest": max(rows, key=lambda row: row["mean"]),
    }


def in_words(effect: Effect) -> str | None:
    """Describe its range, and any far higher peak at rare values. None for flat feedback."""
    axis = effect.axis

    def factor(row: dict[str, Any]) -> str:
        where = axis.spoken(row["value"]) if isinstance(axis, NumberAxis) else row["value"]
        kind = f", type {row['type']}" if "type" in row else ""
        kind += f" after {row['source']}" if row.get("source") else ""
        return f"{row['mean']:.2f} ({where}{kind})"

    found = extremes(effect)
    lowest, highest, what = found["lowest"], found["highest"], _MULTIPLIED[found["kind"]]
    what += " late in a gap" * (isinstance(effect, FeedbackEffect) and effect.part.time_varying)
    if found["kind"] == "feedback" and highest["mean"] < LEVEL * lowest["mean"]:
        return None
    peak = max(effect_rows(effect), key=lambda row: row["mean"])
    if peak["mean"] < LEVEL * effect.values.min():
        return f"multiplies {what} by about 1 everywhere: no effect was found"
    text = f"multiplies {what} by {factor(lowest)} to {factor(highest)}"
    text += "" if _whole_range(effect) else f" over the middle {1 - 2 * _TAIL:.0%} of the data"
    return text + f", and by up to {factor(peak)}" * (peak["mean"] > _FAR * highest["mean"])
