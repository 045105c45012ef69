"""`sgphp update`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch_sgphp.data.clock import window_ends
from torch_sgphp.data.sequences import count_types
from torch_sgphp.nn.loading import load
from torch_sgphp.runner import flags
from torch_sgphp.runner.commands.fit import FitCommand
from torch_sgphp.runner.flags.schema import flag
from torch_sgphp.runner.output import console
from torch_sgphp.runner.output.folder import RunFolder

# Each of these would keep the newest events out of the fit.
_DROPPED = ("until", "holdout", "holdout_tail", "holdout_from", "validation", "validation_tail")


class UpdateCommand(flags.UpdateFlags):
    @classmethod
    def inherited(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        if not isinstance(given.get("run"), str | Path):
            raise ValueError("RUN is required; see --help")
        folder = RunFolder(Path(given["run"]).expanduser())
        if not folder.is_run:
            raise ValueError(f"{folder.path} is not the folder of an sgphp fit")
        stored = FitCommand.read(folder.config)
        if stored.get("case"):
            raise ValueError(f"{folder.path} was fitted to simulated events, and has no files")
        return {key: value for key, value in stored.items() if key not in _DROPPED}

    def execute(self) -> None:
        run = RunFolder(self.run.expanduser())
        if self.out and self.out.expanduser().resolve() == run.path.resolve():
            raise ValueError("--out must be another folder: an update leaves the old run as it is")
        earlier, old = load(run.path), FitCommand.parse(FitCommand.read(run.config))
        if dropped := [
            flag(key) for key in _DROPPED if getattr(old, key) and not getattr(self, key)
        ]:
            console.note(f"left out {' and '.join(dropped)}, so that the newest events are fitted")
        files = {path.expanduser().resolve(): path for path in (*old.files, *self.files)}
        settings = self.model_dump(mode="json", exclude={"run"})
        fit = FitCommand.parse(settings | {"files": list(files.values())})
        with console.muted():  # The fit itself gives the notes.
            data = fit.whole()
        needed = float(window_ends(data).max())
        if fit.window and fit.window == old.window and needed > (earlier.window or 0):
            fit = fit.model_copy(update={"window": needed})
        if alike := (fit.num_types or count_types(data)) == (earlier.num_types or 1):
            console.note(f"starting from the model of {run.path}")
        else:
            console.note("the number of types has changed, so the fit starts afresh")
        fit.execute(warm_start=alike and earlier)
