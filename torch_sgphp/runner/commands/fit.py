"""`sgphp fit`."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import pydantic
import torch

from torch_sgphp.data.notes import listed
from torch_sgphp.data.region import region_text
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.data.writing import require_intact
from torch_sgphp.inference.selection.result import as_flags
from torch_sgphp.inference.selection.select import choose
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.runner import flags, training
from torch_sgphp.runner.config import choosing, explaining
from torch_sgphp.runner.config.modelling import Modelling, Placement
from torch_sgphp.runner.config.splitting import Data, Split
from torch_sgphp.runner.finishing import FinishedFit
from torch_sgphp.runner.flags.files import read_config
from torch_sgphp.runner.flags.schema import NOT_STORED
from torch_sgphp.runner.lightning import EventsDataModule, SGPHPModule
from torch_sgphp.runner.output import console, effects, resuming, verdict
from torch_sgphp.runner.output.folder import REGION, RunFolder, write_text

_FREE_ON_RESUME = (
    "max_passes",
    "memory_budget",
    "device",
    "step_device",
    "devices",
    "num_nodes",
    "log_every",
    "excitation",
)


class FitCommand(Data, Modelling, Placement, flags.FitFlags):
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
        if not (folder.is_run and folder.config.exists()):
            return {}
        # A config without this key is of a release that sought no verdict.
        return {"excitation": False} | cls.read(folder.config)

    def execute(self, warm_start: SGPHP | bool = False) -> None:
        started, reuse = time.perf_counter(), self.overwrite or self.resume
        asked = (
            RunFolder.asked_for(self.out, "fit", reuse=reuse) if console.is_first_rank() else None
        )
        device = self.device_type
        if device == "cuda" and self.devices > (gpus := torch.cuda.device_count()):
            raise ValueError(f"devices must be at most the {gpus} GPUs here, got {self.devices}")
        config, split, searched = self._choose() if self.auto else self._explain()
        config = config.resolved(split)
        if config.space is None and split.train.places is not None and not config.preset:
            console.note("the events have places, which --space would model")
        fitted, split = config.build(split), split.under(self.convention)
        checkpoint = config._checkpoint()
        state = config._resume_state(split, checkpoint) | searched

        def open_folder() -> RunFolder:
            folder = asked or RunFolder.fresh(self.stem)
            region = fitted.settings.region
            stored = config.to_yaml(region=region and REGION)
            folder.open(stored, clear=checkpoint is None, also=_effect_figures(folder))
            resuming.write(folder, state)
            if region:
                write_text(folder.path / REGION, region)
            return folder

        options = self.values_of(flags.FittingFlags)
        module = SGPHPModule(
            fitted, seed=self.seed, log_every=self.log_every, warm_start=warm_start, **options
        )
        data = EventsDataModule(split.train, validation=split.validation, test=split.test)
        recorder = training.Recorder(open_folder, split.truth)
        with training.quiet_lightning():
            trainer = training.make_trainer([recorder], device, self.devices, self.num_nodes)
            trainer.fit(module, datamodule=data, ckpt_path=checkpoint, weights_only=True)
        if recorder.folder is None or module.report is None:
            return  # The other ranks are done, and need not wait for the first.
        module.run = None  # The verdict may need its memory.
        fitted.to(trainer.strategy.root_device)  # Lightning has moved it to the CPU.
        timing = {"device": device, "ranks": trainer.world_size, "seconds": module.seconds}
        finished = FinishedFit(config, split, fitted, module.report, timing, state)
        try:
            finished.write(recorder.folder, recorder.logger.experiment, started)
        finally:
            recorder.logger.finalize("success")

    def has_space(self, data: EventSequences) -> bool:
        """Whether the places are modelled. Here it is enough to name them in `--place`."""
        named = self.space is None and bool(self.place) and data.places is not None
        return (named and not self.preset) or super().has_space(data)

    @property
    def tries_every_covariate(self) -> bool:
        return self.auto and "covariates" not in self.model_fields_set

    def _explain(self) -> tuple[Self, Split, dict[str, Any]]:
        """Load the data and, if no flag describes the model, take it from the verdict's search."""
        split = self.load()
        if not explaining.leaves_model_open(self):
            return self, split, {}
        ranks = training.launch(self.device_type, self.devices, self.num_nodes)
        settings, searched = ranks.decide(lambda: self._best_explanation(split))
        return self.model_copy(update=settings), split, searched

    def _best_explanation(self, split: Split) -> tuple[dict[str, Any], dict[str, Any]]:
        """Seek the verdict. Returns the best explanation's settings, and entries of resume.json."""
        scored, device = split.under(self.convention), torch.device(self.device_type)
        try:
            found = explaining.search(self, scored, device)
        except Exception:  # It is tried again after the fit, which then reports any failure.
            return {}, {}
        settings = explaining.settings_of(found.model)
        console.note(
            f"no flag describes the model, so it follows the best explanation: {as_flags(settings)}"
        )
        return settings, {"excitation": verdict.to_plain(found)}

    def _choose(self) -> tuple[Self, Split, dict[str, Any]]:
        """Run `--auto`. Returns the winner's settings, the data, and entries of resume.json."""
        if self.resume and self.out and (path := RunFolder(self.out.expanduser()).config).exists():
            console.note("--auto does not search again: the run goes on with the options it has")
            config = self.model_copy(update=choosing.left_open(self, self.parse(self.read(path))))
            return config, config.load(), {}
        reading = self
        if (
            self.files
            and "marks" not in self.model_fields_set
            and (marks := choosing.candidate_marks(self))
        ):
            console.note(f"trying {listed(marks, 8)} as marks; --marks '' tries none")
            reading = self.model_copy(update={"marks": marks})
        split = reading.load()
        ranks = training.launch(self.device_type, self.devices, self.num_nodes)
        settings, search = ranks.decide(lambda: self._search(split))
        winner = self.model_copy(update=choosing.winner_settings(settings))
        return winner, winner.load_quietly(), {"auto": search}  # without the dropped columns

    def _search(self, split: Split) -> tuple[dict[str, Any], dict[str, Any]]:
        """Run and print the search. Returns the winner's arguments, and its summary.json entry."""
        scored = split.under(self.convention)
        found = choose(
            scored.train,
            scored.validation,
            choosing.fixed(self, split),
            device=self.device_type,
            seed=self.seed,
            progress=True,
            to_hold=split.held_out,
            finish=False,
        )
        print(f"{found}\n", flush=True)
        table = [choice._asdict() for choice in found.choices]
        return found.settings, {"flags": found.flags, "table": table}

    def _resume_state(self, split: Split, checkpoint: Path | None) -> dict[str, Any]:
        """The content of resume.json. A resumed run keeps its searches, and must keep its data."""
        digest, out = resuming.digest(split.train), self.out
        earlier = resuming.read(RunFolder(out.expanduser())) if self.resume and out else {}
        changed = earlier.get("digest", digest) != digest
        if changed and checkpoint:
            raise ValueError(
                f"cannot resume {out}: its training data has changed since it began; "
                f"sgphp fit --config {checkpoint.with_name('config.yaml')} fits it anew"
            )
        if not checkpoint:  # Its settings may have changed too.
            earlier.pop("excitation", None)
        return ({} if changed else earlier) | {"digest": digest}

    def _checkpoint(self) -> Path | None:
        """The checkpoint to go on from, which must be of this very fit."""
        folder = self.out and RunFolder(self.out.expanduser())
        if not self.resume or not folder or not folder.checkpoint.exists():
            return None
        ours, earlier = self.to_plain(), FitCommand.parse(FitCommand.read(folder.config)).to_plain()
        regions = [x["space"] and region_text(x["region"]) for x in (ours, earlier)]
        if regions[0] == regions[1]:  # The folder has its own copy of the file.
            del earlier["region"]
        for key, value in earlier.items():
            if ours[key] != value and key not in (*NOT_STORED, *_FREE_ON_RESUME):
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
    """The figures of effects that the run in `folder` drew. A glob could match a user's."""
    try:
        stored = read_config(folder.config)
        earlier = flags.EffectFlags.parse(
            {key: stored.get(key) for key in flags.EffectFlags.model_fields}
        )
    except (OSError, ValueError):
        return []
    holidays = ["holidays"] * bool(stored.get("holidays"))
    names = effects.figure_names([*(earlier.covariates or ()), *(earlier.marks or ()), *holidays])
    return [f"figures/{name}.png" for name in names.values()]
