"""The folder that a run writes. Only files that a run wrote are ever replaced or deleted."""

import csv
import dataclasses
import itertools
import json
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TextIO

from torch_sgphp.data.text import csv_text
from torch_sgphp.data.writing import PARTIAL, atomic_write
from torch_sgphp.nn.loading import CHECKPOINT, IN_A_RUN
from torch_sgphp.runner.output.claim import LOCK

SUMMARY_VERSION = 1
REGION, RESUME = "region.wkt", "resume.json"
_MARKER = ".sgphp-run"
_ALWAYS = ("summary.json", "config.yaml", f".{PARTIAL}-*")  # The last is left by a killed run.
_LOGS = ("report.html", "tensorboard/hparams.yaml", "tensorboard/**/events.out.tfevents.*")
_FIGURES = ("baseline", "trigger", "feedback", "links", "trigger_grid", "map", "spread", "qq")
_WRITTEN = {
    "fit": (
        *(CHECKPOINT, IN_A_RUN, "models.pt", "baseline.csv", "trigger.csv", "effects.csv"),
        *("map.csv", "spread.csv", REGION, RESUME, "figures/explanations.png"),
        *(f"figures/{name}.png" for name in _FIGURES),
        *_LOGS,
    ),
    "compare": (
        "results.csv",
        "paired.csv",
        *("table.md", "table.tex", "models/[0-9][0-9]-*.pt"),
        "figures/curves.png",
        "figures/scores.png",
        "figures/qq.png",
        *_LOGS,
    ),
    "evaluate": ("sequences.csv", "events.csv", "figures/qq.png"),
    "backtest": ("backtest.csv", "figures/backtest.png"),
    "forecast": (
        *("forecast.csv", "steps.csv", "cells.csv", "cells.geojson"),
        *("figures/forecast.png", "figures/cells.png"),
    ),
}


@dataclasses.dataclass(frozen=True)
class RunFolder:
    """A folder for the results of `command`, which never replaces those of another command."""

    path: Path
    command: str = "fit"

    @classmethod
    def fresh(cls, name: str, command: str = "fit") -> Self:
        """A new folder under runs/, which no other run can also have picked."""
        stem = f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
        Path("runs").mkdir(exist_ok=True)
        for count in itertools.count(1):
            path = Path("runs", stem if count == 1 else f"{stem}-{count}")
            try:
                path.mkdir()
            except FileExistsError:
                continue
            break
        return cls(path, command)

    @classmethod
    def asked_for(cls, out: Path | None, command: str, *, reuse: bool) -> Self | None:
        """The folder of `--out`, if given. One in use is refused, unless it is a run to `reuse`."""
        if out is None:
            return None
        folder = cls(path := out.expanduser(), command)
        if folder.is_run and not reuse:
            resume = ", --resume goes on with it" * (command == "fit")
            raise ValueError(f"{path} holds an earlier run: --overwrite replaces it{resume}")
        if not folder.is_run and path.exists() and (not path.is_dir() or _in_use(path)):
            raise ValueError(
                f"{path} exists and is not a run of sgphp {command}, so it is left alone: give "
                "--out a new or empty folder"
            )
        return folder

    @property
    def config(self) -> Path:
        return self.path / "config.yaml"

    @property
    def checkpoint(self) -> Path:
        return self.path / CHECKPOINT

    @property
    def model(self) -> Path:
        return self.path / IN_A_RUN

    @property
    def tensorboard(self) -> Path:
        return self.path / "tensorboard"

    @property
    def is_run(self) -> bool:
        marker = self.path / _MARKER
        return marker.is_file() and marker.read_bytes().strip() == self.command.encode()

    def open(self, config: str, *, clear: bool = True, also: Sequence[str] = ()) -> None:
        """Make the folder a run, and write its config.

        Args:
            clear: first delete what an earlier run wrote.
            also: glob patterns of more files to delete then.
        """
        if clear and self.is_run:
            for pattern in (*_ALWAYS, *_WRITTEN[self.command], *also):
                for path in self.path.glob(pattern):
                    path.unlink()
        self.path.mkdir(parents=True, exist_ok=True)
        write_text(self.path / _MARKER, f"{self.command}\n")
        write_text(self.config, config)

    def write_figure(self, name: str, png: bytes) -> None:
        (self.path / "figures").mkdir(exist_ok=True)
        with atomic_write(self.path / "figures" / f"{name}.png") as partial:
            partial.write_bytes(png)

    def write_report(self, page: str) -> dict[str, str]:
        """Write report.html, and return the lines that tell a user where to look."""
        write_text(report := self.path / "report.html", page)
        where = f"{self.path} (see it with: tensorboard --logdir {self.path})"
        return {"report": str(report), "run folder": where}

    def write_summary(self, summary: dict[str, Any]) -> None:
        """Write summary.json, which marks the run as finished."""
        write_text(self.path / "summary.json", to_json({"version": SUMMARY_VERSION} | summary))


def _in_use(folder: Path) -> bool:
    """Whether it holds more than a lock and partial files, which a killed run may leave."""
    names = (path.name for path in folder.iterdir() if path.name != LOCK)
    return any(PARTIAL not in name or name[0] != "." for name in names)


def write_text(path: Path, text: str) -> None:
    with atomic_write(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_csv(path: Path, columns: Mapping[str, Any]) -> None:
    with atomic_write(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        write_columns(file, columns)


def write_columns(file: TextIO, columns: Mapping[str, Any]) -> None:
    """Write a table in which no text can act as a spreadsheet formula."""
    writer = csv.writer(file, lineterminator="\n")
    for row in itertools.chain([columns], rows_of(columns)):
        writer.writerow(csv_text(cell) if isinstance(cell, str) else cell for cell in row)


def rows_of(columns: Mapping[str, Any]) -> Iterator[tuple[Any, ...]]:
    """The rows as plain Python values, from columns that are lists, arrays or tensors."""
    return zip(*(x.tolist() if hasattr(x, "tolist") else x for x in columns.values()), strict=True)


def to_json(content: dict[str, Any]) -> str:
    """Strict JSON, in which a number that is not finite is null."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [finite(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(finite(content), indent=2, ensure_ascii=False) + "\n"
