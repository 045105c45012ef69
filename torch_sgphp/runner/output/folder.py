"""The folder that a run writes. Only files that a run wrote are ever replaced or deleted."""

import csv
import dataclasses
import itertools
import json
import math
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Self, TextIO

from torch_sgphp.data.text import csv_text
from torch_sgphp.data.writing import PARTIAL, whole

SUMMARY_VERSION = 1
_MARKER = ".sgphp-run"
_WRITTEN = (
    "summary.json",
    "checkpoint.ckpt",
    "model.pt",
    "models.pt",
    "config.yaml",
    "baseline.csv",
    "trigger.csv",
    "effects.csv",
    "figures/baseline.png",
    "figures/trigger.png",
    "figures/feedback.png",
    "figures/trigger_grid.png",
    f".{PARTIAL}-*",  # left by a run that was killed
    "tensorboard/hparams.yaml",
    "tensorboard/**/events.out.tfevents.*",
)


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

    @property
    def config(self) -> Path:
        return self.path / "config.yaml"

    @property
    def checkpoint(self) -> Path:
        return self.path / "checkpoint.ckpt"

    @property
    def model(self) -> Path:
        return self.path / "model.pt"

    @property
    def tensorboard(self) -> Path:
        return self.path / "tensorboard"

    @property
    def is_run(self) -> bool:
        marker = self.path / _MARKER
        return marker.is_file() and marker.read_bytes().strip() == self.command.encode()

    def check(self, *, reuse: bool, remedy: str = "--overwrite replaces it") -> None:
        """Refuse a folder that is in use, unless it is a run and `reuse` was asked for."""
        if self.is_run:
            if not reuse:
                raise ValueError(f"{self.path} holds an earlier run: {remedy}")
        elif self.path.exists() and (not self.path.is_dir() or _in_use(self.path)):
            raise ValueError(
                f"{self.path} exists and is not a run of sgphp {self.command}, so it is left "
                "alone: give --out a new or empty folder"
            )

    def open(self, config: str, *, clear: bool, also: Sequence[str] = ()) -> None:
        """Make the folder a run, and write its config.

        Args:
            clear: first delete what an earlier run wrote.
            also: glob patterns of more files to delete then.
        """
        if clear and self.is_run:
            for pattern in (*_WRITTEN, *also):
                for path in self.path.glob(pattern):
                    path.unlink()
        self.path.mkdir(parents=True, exist_ok=True)
        write_text(self.path / _MARKER, f"{self.command}\n")
        write_text(self.config, config)

    def write_figure(self, name: str, save: Callable[[Path], object]) -> None:
        """`save` writes a PNG to the path that it is given."""
        (self.path / "figures").mkdir(exist_ok=True)
        with whole(self.path / "figures" / f"{name}.png") as partial:
            save(partial)

    def write_summary(self, summary: dict[str, Any]) -> None:
        """A run is finished once it has a summary."""
        write_text(self.path / "summary.json", to_json({"version": SUMMARY_VERSION} | summary))


def _in_use(folder: Path) -> bool:
    """A run that was killed as it made its folder leaves a half-written marker at most."""
    return any(PARTIAL not in path.name or path.name[0] != "." for path in folder.iterdir())


def write_text(path: Path, text: str) -> None:
    with whole(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with whole(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        write_rows(file, header, rows)


def write_rows(file: TextIO, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table in which no text can act as a spreadsheet formula."""
    writer = csv.writer(file, lineterminator="\n")
    for row in itertools.chain([header], rows):
        writer.writerow(csv_text(cell) if isinstance(cell, str) else cell for cell in row)


def to_json(content: dict[str, Any]) -> str:
    """Strict JSON, in which a number that is not finite is null."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [finite(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(finite(content), indent=2, ensure_ascii=False) + "\n"
