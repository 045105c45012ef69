"""`sgphp fit`."""

import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Self

import pydantic
import torch

from torch_sgphp.data.notes import listed
from torch_sgphp.data.writing import require_intact
from torch_sgphp.inference.selection.result import Selection
from torch_sgphp.inference.selection.select import choose
from torch_sgphp.runner.config import choosing
from torch_sgphp.runner.config.effects import Effects
from torch_sgphp.runner.config.modelling import Fitting, Modelling, Placement
from torch_sgphp.runner.config.schema import Command, Count, Rivals, option, read_config
from torch_sgphp.runner.config.splitting import Data, Split
from torch_sgphp.runner.output import console, effects, metrics, results
from torch_sgphp.runner.output.folder import RunFolder

_NOT_STORED = ("out", "overwrite", "resume")
_FREE_ON_RESUME = (
    "max_passes",
    "memory_budget",
    "device",
    "step_device",
    "devices",
    "num_nodes",
    "log_every",
)


class Ranks(Placement):
    """Several devices, through DDP."""

    devices: Count = option(1, "GPUs, or CPU processes, on each machine", "N")
    num_nodes: Count = option(1, "machines", "N")


class Fit(Data, Modelling, Fitting, Ranks, Command):
    """Fit a model to event files, and write a run folder.

    examples:
      sgphp fit collisions.csv --time DATE,TIME --sequence day --support 60 --holdout 5
      sgphp fit quakes.csv --unit day --auto
      sgphp fit --config configs/case2.yaml
      sgphp fit --resume --out runs/nyc
    """

    rivals: ClassVar[Rivals] = (("overwrite", "resume"),)

    out: Path | None = option(None, "the run folder; by default a new one under runs/", "FOLDER")
    overwrite: bool = option(False, "replace the earlier run in --out")
    resume: bool = option(False, "go on from the checkpoint in --out, if there is one")
    log_every: Count | None = option(None, "log once in N steps; by default at each", "N")

    @classmethod
    def inherited(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        try:
            resume = pydantic.TypeAdapter(bool).validate_python(given.get("resume", False))
        except pydantic.ValidationError:
            return {}
        if not resume:
            return {}
        if not given.get("out"):
            raise ValueError("resume needs --out, the folder of the run to go on with")
        folder = RunFolder(Path(str(given["out"])).expanduser())
        return cls.read(folder.config) if folder.is_run and folder.config.exists() else {}

    def execute(self) -> None:
        if self.out is not None and console.is_first_rank():
            remedy = "--overwrite replaces it, --resume goes on with it"
            self._folder().check(reuse=self.overwrite or self.resume, remedy=remedy)
        device = self.device_type
        if device == "cuda" and self.devices > (gpus := torch.cuda.device_count()):
            raise ValueError(f"devices must be at most the {gpus} GPUs here, got {self.devices}")
        if self.inference == "gibbs" and self.devices * self.num_nodes > 1:
            raise ValueError("cannot combine --inference gibbs with several devices")
        config, split, found = self._choose() if self.auto else (self, self.load(), None)
        config = config.resolved(split)
        fitted = config.build(split)
        checkpoint = config._checkpoint()

        from torch_sgphp.runner import training
        from torch_sgphp.runner.lightning import EventsDataModule, SGPHPModule

        def open_folder() -> RunFolder:
            folder = self._folder()
            stored = config.to_yaml(omit=_NOT_STORED)
            folder.open(stored, clear=checkpoint is None, also=_effect_figures(folder))
            return folder

        options = self.values_of(Fitting)
        module = SGPHPModule(fitted, seed=self.seed, log_every=self.log_every, **options)
        data = EventsDataModule(split.train, validation=split.validation, test=split.test)
        recorder = training.Recorder(open_folder, split.truth)
        started = time.perf_counter()
        with training.quiet_lightning():
            trainer = training.make_trainer([recorder], device, self.devices, self.num_nodes)
            trainer.fit(module, datamodule=data, ckpt_path=checkpoint, weights_only=True)
        seconds = time.perf_counter() - started
        if (folder := recorder.folder) is None or module.report is None:
            return  # Only the first rank writes.

        model = metrics.pooled(fitted)
        model.save(folder.model)
        if fitted.batch_shape:
            fitted.save(folder.path / "models.pt")
        results.write_curves(folder, model)
        summary = results.summarise(fitted, model, split, module.report)
        summary |= {"device": device, "ranks": trainer.world_size, "seconds": seconds}
        if found is not None:
            summary["auto"] = {"flags": found.flags, "table": [c._asdict() for c in found.choices]}
        folder.write_summary(summary)
        where = f"{folder.path} (see it with: tensorboard --logdir {folder.path})"
        console.show(results.describe(summary) | {"run folder": where})

    @property
    def tries_every_covariate(self) -> bool:
        return self.auto and "covariates" not in self.model_fields_set

    def _choose(self) -> tuple[Self, Split, Selection]:
        """The settings of the winner, the data, and the search, which is printed."""
        if self.devices * self.num_nodes > 1 or self.resume:
            raise ValueError(
                "cannot combine --auto with --resume or several devices: run it on one device "
                "first; its run resumes without the flag, and its flags work on any number"
            )
        reading = self
        if (
            self.files
            and "marks" not in self.model_fields_set
            and (spare := choosing.spare_columns(self))
        ):
            console.note(f"trying {listed(spare, 8)} as marks; --marks '' tries none")
            reading = self.model_copy(update={"marks": spare})
        split = reading.load()
        found = choose(
            split.train,
            split.validation,
            choosing.fixed(self, split),
            device=self.device_type,
            seed=self.seed,
            progress=sys.stderr.isatty(),
            to_hold=split.held_out,
            finish=False,
        )
        print(f"{found}\n", flush=True)
        return self.model_copy(update=choosing.repeating(found.settings)), split, found

    def _folder(self) -> RunFolder:
        if self.out is not None:
            return RunFolder(self.out.expanduser())
        return RunFolder.fresh(f"case{self.case}" if self.case else self.files[0].stem)

    def _checkpoint(self) -> Path | None:
        """The checkpoint to go on from, which must be of this very fit."""
        if not self.resume or not (folder := self._folder()).checkpoint.exists():
            return None
        ours, earlier = self.to_plain(), Fit.parse(Fit.read(folder.config)).to_plain()
        for key, value in earlier.items():
            if ours[key] != value and key not in (*_NOT_STORED, *_FREE_ON_RESUME):
                raise ValueError(
                    f"cannot resume {folder.path} with {key}={ours[key]}: it began with {value}"
                )
        try:
            require_intact(folder.checkpoint)
            torch.load(folder.checkpoint, map_location="cpu", weights_only=True)
        except Exception as error:  # the unpickler's errors on foreign bytes have no common type
            raise ValueError(f"{folder.checkpoint} is damaged: --overwrite starts anew") from error
        return folder.checkpoint


def _effect_figures(folder: RunFolder) -> list[str]:
    """Those that the run now in `folder` drew. A pattern would take in a user's own as well."""
    try:
        stored = read_config(folder.config)
        earlier = Effects.parse({key: stored.get(key) for key in Effects.model_fields})
    except (OSError, ValueError):
        return []
    names = effects.figure_names([*(earlier.covariates or ()), *(earlier.marks or ())])
    return [f"figures/{name}.png" for name in names.values()]
