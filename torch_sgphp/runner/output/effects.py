"""A run's outputs for effects: their table, their scalars, and names that are safe to write."""

import re
import zlib
from collections.abc import Iterable

from torch_sgphp.nn.effects.extremes import effect_rows, usual_nodes
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.runner.output.folder import RunFolder, write_csv

_LONGEST_NAME = 60


def safe_names(names: Iterable[str]) -> dict[str, str]:
    """Make each name safe for a file or a tag. They stay distinct even where case is ignored."""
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
        usual = effect.values[..., usual_nodes(effect)]
        spread = ((effect.values - 1).square() @ effect.usage).mean().sqrt()
        values = {"lowest": usual.min(), "highest": usual.max(), "spread": spread}
        found |= {f"effects/{safe}/{key}": float(value) for key, value in values.items()}
    return found


def write_table(folder: RunFolder, model: SGPHP) -> None:
    """Write every effect at its nodes or categories, with 90% intervals."""
    rows = [{"name": name} | row for name, e in model.effects.items() for row in effect_rows(e)]
    keys = ["name", *["type"] * bool(model.num_types)]
    keys += [*["source"] * bool(model.num_types and model.feedback), "value", "mean", "low", "high"]
    if rows:
        write_csv(folder.path / "effects.csv", {k: [row.get(k, "") for row in rows] for k in keys})
