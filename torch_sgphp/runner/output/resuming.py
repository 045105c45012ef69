"""resume.json: what `--resume` needs beside the checkpoint."""

import hashlib
import json
from typing import Any

from torch_sgphp.data.frames import on_host
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.runner.output.folder import RESUME, RunFolder, to_json, write_text


def digest(data: EventSequences) -> str:
    """A checksum of all that a fit reads of the data."""
    parts = [data.times, data.offsets, data.start, data.scored_start, data.end, data.origin]
    parts += [data.phase, *(x for x in (data.epoch, data.types) if x is not None)]
    parts += data.marks.values()
    if data.places is not None:  # A projection's last digits depend on the machine.
        parts.append(data.places.float())
    for steps in data.covariates.values():  # A table may grow past the end of the events.
        seen = steps.times < (data.end + steps.shift).max()
        parts += [steps.times[seen], steps.values[seen].nan_to_num()]
    found = hashlib.sha256()
    for part in parts:
        found.update(on_host(part).tobytes())
    return found.hexdigest()


def read(folder: RunFolder) -> dict[str, Any]:
    """The `digest` of the training data, and the results of "auto" and "excitation" so far.

    A run of an earlier release has no such file, but its summary may hold its search.
    """
    for path in (folder.path / RESUME, folder.path / "summary.json"):
        if path.exists():
            try:
                stored = json.loads(path.read_bytes())
                return {k: v for k, v in stored.items() if k in ("digest", "auto", "excitation")}
            except (ValueError, AttributeError) as error:
                raise ValueError(f"{path} is damaged: --overwrite starts anew") from error
    return {}


def write(folder: RunFolder, kept: dict[str, Any]) -> None:
    write_text(folder.path / RESUME, to_json(kept))
