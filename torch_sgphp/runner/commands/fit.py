"""`sgphp fit`."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import pydantic
import torch

from torch_sgphp.runner.config.effects import Effects
from torch_sgphp.runner.config.modelling import Fitting, Modelling, Placement
from torch_sgphp.runner.config.schema import Command, Count, Rivals, option, read_config
from torch_sgphp.runner.config.splitting import Data
from torch_sgphp.runner.output import console, effects, metrics, results
from torch_sgphp.runner.output.folder import RunFolder

_NOT_STORED = ("out", "overwrite", "resume")
_FREE_ON_RESUME = ("max_passes", "memory_budget", "device", "devices", "num_nodes", "log_every")


class Ranks(Placement):
    """Several devices, through DDP."""

    devices: Count = option(1, "GPUs, or CPU processes, on each machine", "N")
    num_nodes: Count = option(1, "machines", "N")


class Fit(Data, Modelling, Fitting, Ranks, Command):
    """Fit a model to event files, and write a run folder.

    examples:
      sgphp fit collisions.csv --time DATE,TIME --sequence day --support 60 --holdout 5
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
        if device == "cuda" and self.devices > (found := torch.cuda.device_count()):
            raise ValueError(f"devices must be at most the {found} GPUs here, got {self.devices}")
        if self.inference == "gibbs" and self.devices * self.num_nodes > 1:
            raise ValueError("cannot combine --inference gibbs with several devices")
        split = self.load()
        config = self.resolved(split)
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
        folder.write_summary(summary)
        where = f"{folder.path} (see it with: tensorboard --logdir {folder.path})"
        console.show(results.describe(summary) | {"run folder": where})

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
