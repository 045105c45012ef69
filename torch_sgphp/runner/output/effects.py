"""What a run says of its effects: their table, their extremes, and names that are safe to write."""

import re
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import torch

from torch_sgphp.nn.effects.base import Effect, TriggerEffect
from torch_sgphp.nn.feedback.curves import FeedbackEffect
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.runner.output import metrics
from torch_sgphp.runner.output.folder import RunFolder, write_csv

_TAIL = 0.05  # of the training data, left out at each end of a number's range
_LONGEST_NAME = 60


def safe_names(names: Iterable[str]) -> dict[str, str]:
    """Each name as part of a file's name or a tag. They differ even where case is ignored."""
    plain = {name: re.sub(r"[^A-Za-z0-9_-]", "_", name)[:_LONGEST_NAME] for name in names}
    folded = [text.lower() for text in plain.values()]
    return {
        name: text
        if text == name and folded.count(text.lower()) == 1
        else f"{text}-{zlib.crc32(name.encode(errors='replace')):08x}"
        for name, text in plain.items()
    }


def figure_names(names: Iterable[str]) -> dict[str, str]:
    return {name: f"effect_{safe}" for name, safe in safe_names(names).items()}


def scalars(model: SGPHP) -> dict[str, float]:
    """For TensorBoard: each effect's extremes, and its standard deviation over the data."""
    found: dict[str, float] = {}
    for name, safe in safe_names(model.effects).items():
        effect = model.effects[name]
        usual = effect.values[..., _usual(effect)]
        spread = ((effect.values - 1).square() @ effect.usage).mean().sqrt()
        values = {"lowest": usual.min(), "highest": usual.max(), "spread": spread}
        found |= {f"effects/{safe}/{key}": float(value) for key, value in values.items()}
    return found


def summarise(model: SGPHP) -> dict[str, dict[str, Any]]:
    """For each effect, the rows of effects.csv at which it is lowest and highest."""
    found = {}
    for name, effect in model.effects.items():
        rows = list(_rows(model, effect, _usual(effect)))
        found[name] = {
            "kind": _kind(effect),
            "categories": effect.categories and list(effect.categories),
            "lowest": min(rows, key=lambda row: row["mean"]),
            "highest": max(rows, key=lambda row: row["mean"]),
        }
    return found


def describe(effect: dict[str, Any]) -> str:
    """One entry of `summarise` as a line for a person."""

    def factor(row: dict[str, Any]) -> str:
        where = row["value"] if effect["categories"] else f"at {row['value']:.4g}"
        kind = f", type {row['type']}" if "type" in row else ""
        kind += f" after {row['source']}" if row.get("source") else ""
        return f"{row['mean']:.2f} ({where}{kind})"

    what = {"mark": "offspring", "covariate": "the baseline", "feedback": "the rate"}[
        effect["kind"]
    ]
    over = "" if effect["categories"] else f" over the middle {1 - 2 * _TAIL:.0%} of the data"
    return f"multiplies {what} by {factor(effect['lowest'])} to {factor(effect['highest'])}{over}"


def write_table(folder: RunFolder, model: SGPHP) -> None:
    """Every effect at its nodes or categories, with 90% intervals."""
    rows = [
        {"name": name} | row
        for name, effect in model.effects.items()
        for row in _rows(model, effect, range(len(effect.grid)))
    ]
    if rows:
        write_csv(folder.path / "effects.csv", list(rows[0]), (list(row.values()) for row in rows))


def _kind(effect: Effect) -> str:
    if isinstance(effect, FeedbackEffect):
        return "feedback"
    return "mark" if isinstance(effect, TriggerEffect) else "covariate"


def _usual(effect: Effect) -> list[int]:
    """The nodes that the middle of the training data lies on, or the categories that it has."""
    usage = effect.usage
    used, below = usage > 1e-9, usage.cumsum(0)
    if not effect.categories:
        used &= (below > _TAIL) & (below - usage < 1 - _TAIL)
    return used.nonzero()[:, 0].tolist()


def _rows(model: SGPHP, effect: Effect, nodes: Iterable[int]) -> Iterator[dict[str, Any]]:
    grid = effect.grid if isinstance(effect.grid, tuple) else effect.grid.tolist()
    points = [grid[node] for node in nodes]
    curves = torch.stack([effect(points), *effect.interval(points)], -1).view(-1, len(points), 3)
    names = metrics.type_names(model)
    types = [{"type": name} for name in names] or [{}]
    if names and model.feedback is not None:  # Only some of its curves have a source.
        sources = names if len(effect.batch_shape) > 1 else [""]
        types = [target | {"source": source} for target in types for source in sources]
    for kind, curve in zip(types, curves.tolist(), strict=True):
        for value, (mean, low, high) in zip(points, curve, strict=True):
            yield kind | {"value": value, "mean": mean, "low": low, "high": high}
