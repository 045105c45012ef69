"""The base of the commands that start from a saved run, and reuse its model and reading options."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Self

from torch_sgphp.data.durations import clock_seconds, period_seconds
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.base import averaged
from torch_sgphp.nn.loading import load
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.runner import flags
from torch_sgphp.runner.config.effects import Covariates
from torch_sgphp.runner.config.modelling import Placement
from torch_sgphp.runner.config.reading import EventReader
from torch_sgphp.runner.config.splitting import Data, Scoring
from torch_sgphp.runner.flags import EffectFlags, EventFileFlags
from torch_sgphp.runner.flags.files import read_config
from torch_sgphp.runner.flags.schema import flag
from torch_sgphp.runner.output import event_tables
from torch_sgphp.runner.output.folder import RunFolder

_NOT_INHERITED = ("split", "since", "until", "type_names")


class FromRun(EventReader, Placement, flags.FromRunFlags):
    """Reads files as its run did, unless a flag says otherwise."""

    needs_places: ClassVar[bool] = True  # if the model has space

    @classmethod
    def inherited(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        if not isinstance(given.get("run"), str | Path) or not (own := _data_of(given["run"])):
            return {}
        keys = (Scoring.model_fields.keys() & cls.model_fields) - set(_NOT_INHERITED)
        return {key: getattr(own, key) for key in keys}

    def load_model(self) -> SGPHP:
        return averaged(load(self.run)).to(self.device_type)

    def for_model(self, model: SGPHP) -> Self:
        """These settings, with the marks and covariates that the model needs."""
        needed = {key: list(getattr(model.settings, key)) for key in EffectFlags.model_fields}
        for key, names in needed.items():
            if (given := getattr(self, key)) and set(given) != set(names):
                raise ValueError(
                    f"{flag(key)} must be those of the model, {', '.join(names) or 'none'}, or be "
                    f"left out; got {', '.join(given)}"
                )
        if self.covariate_files and not needed["covariates"]:
            raise ValueError("--covariate-files is of no use to a model with no covariates")
        return self.model_copy(update={key: names or None for key, names in needed.items()})

    def without_covariates(self) -> Self:
        """These settings with no covariates, for reading the events alone."""
        return self.model_copy(update=dict(Covariates(marks=self.marks)))

    @property
    def run_data(self) -> Data | None:
        """The data settings of the run, unless files or flags ask for other events.

        The covariates, and where scoring starts, are this command's.
        """
        own = _data_of(self.run)
        if own is None or self.files:
            return None
        inherited = dict(EventFileFlags()) | self.inherited({"run": self.run}) | {"seed": self.seed}
        if any(value != inherited[key] for key, value in self.values_of(EventFileFlags).items()):
            return None
        scoring = {"scored_from": getattr(self, "scored_from", None)}
        return own.model_copy(update=self.values_of(Covariates) | scoring)

    def training_data(self) -> EventSequences | None:
        """What the run was fitted to, without its covariates, if its files can still be read."""
        if (own := _data_of(self.run)) is None:
            return None
        with contextlib.suppress(OSError, ValueError):
            return own.model_copy(update=dict(Covariates())).load_quietly().train
        return None

    def read_events(self, model: SGPHP) -> EventSequences:
        """The files given, or else the run's, with the model's unit and order of types.

        Call it on the settings `for_model`.
        """
        if own := self.run_data:
            return own.whole()
        own = _data_of(self.run)
        if not (files := self.files or (own and own.files)):
            raise ValueError(f"give an event file: {self.run} names none of its own")
        names = self.type_names or (model.type_names and list(model.type_names))
        if (
            self.files
            and (columns := event_tables.simulated_columns(files))
            and not self._suits(own, columns)
        ):
            return self._read_simulated(files, columns, model, names)
        if model.num_types and not self.types:
            raise ValueError(f"the model has {model.num_types} types: name their column in --types")
        data = self.read_files(files, unit=self.unit or model.unit, type_names=names)
        if model.space is not None and data.places is None and self.needs_places:
            raise ValueError("the model has space: name the columns of the places in --place")
        return data

    def _suits(self, own: Data | None, columns: list[str]) -> bool:
        """Whether to read this table with the present settings, and not as simulated output."""
        if self.time != (own.time if own else None):
            return True
        return bool(own and own.files and event_tables.simulated_columns(own.files) == columns)

    def _read_simulated(
        self, files: list[Path], columns: list[str], model: SGPHP, names: Any
    ) -> EventSequences:
        """Read a table that `sgphp simulate` wrote, to which the run's settings do not apply.

        It does not say where its windows end. Without dates, that is taken to be where the
        model's does, if the events fill that, and unless the run had bounds of its own.
        """
        dated, typed = "date" in columns, "type" in columns and bool(model.num_types)
        calendar = dated and period_seconds(self.sequence) is not None
        kept = {
            key: getattr(self, key) for key in ("since", "until", "weekdays", "timezone") if dated
        }
        for key in ("start", "end"):
            bound = getattr(self, key)
            timed = calendar and clock_seconds(bound) is not None
            own = isinstance(bound, float) or bound in ("first", "last")
            kept[key] = bound if own or timed else None
        kept |= {
            "time": ["date" if dated else "time"],
            "sequence": self.sequence if calendar else "sequence",
            "unit": self.unit or model.unit,
            "time_format": None if dated else "number",
            "unobserved": self.unobserved or "none",
            "deround": False,
            "place": event_tables.simulated_place(columns, self.marks or []),
        }
        if typed:
            kept |= {
                "types": "type",
                "type_names": names or [*map(str, range(model.num_types or 0))],
            }
        if not dated and kept["start"] is None and model.window:
            kept["start"] = 0.0 if event_tables.last_times(files).max() <= model.window else None
        if not dated and kept["end"] is None and (end := model.window or model.period):
            last = event_tables.last_times(files)
            kept["end"] = end if last.max() <= end and last.median() > 0.7 * end else None
        return self.read_files(files, **dict(EventFileFlags()) | kept)


def _data_of(run: str | Path) -> Data | None:
    config = RunFolder(Path(run).expanduser()).config
    if not config.is_file():
        return None
    stored = read_config(config)
    return Data.parse({key: stored[key] for key in stored.keys() & Data.model_fields})
