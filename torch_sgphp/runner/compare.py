"""`sgphp compare`."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

import pydantic

from torch_sgphp.data.notes import counted
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.runner import console, results
from torch_sgphp.runner.config import Command, Positive, Rivals, Section, option
from torch_sgphp.runner.folder import RunFolder
from torch_sgphp.runner.modelling import Fitting, Modelling, Placement
from torch_sgphp.runner.reading import Names, _commas
from torch_sgphp.runner.splitting import Data, HoldingOut, Split, _cut

_SHARE = 0.2  # of the data, held out where no test or validation part is named
_WRITTEN = ("results.csv", "figures/curves.png", "figures/qq.png")
_TEST_KEYS = (*HoldingOut.rivals[0], "test_dates")

Lags = Annotated[list[Positive], pydantic.BeforeValidator(_commas)]


class Contest(Section):
    """What is compared."""

    rivals: ClassVar[Rivals] = (
        ("support", "supports"),
        _TEST_KEYS,
        (*HoldingOut.rivals[1], "validation_dates"),
    )

    models: Names = option(
        [],
        "with commas, from sgphp, poisson, varying_poisson, exponential, wiener_hopf, mmel, lstm, "
        "transformer, lognormal and FILE.py:CLASS; each may be followed by KEY=VALUE options, "
        "as in 'sgphp levels=true'; by default all that can take the data",
        "MODELS",
    )
    supports: Lags = option([], "choose sgphp's support from these, on validation data", "LAGS")
    convention: Literal["window", "easytpp"] = option(
        "window", "easytpp scores from the first event to the last", "{window,easytpp}"
    )
    test_dates: Names = option([], "test on these days, on a clock of their own", "FIRST,LAST")
    validation_dates: Names = option([], "validate on these days, likewise", "FIRST,LAST")


class Compare(Data, Contest, Modelling, Fitting, Placement, Command):
    """Fit several models on one split, and score them all on the same test events.

    examples:
      sgphp compare collisions.csv --time DATE,TIME --sequence day --supports 15,60 --holdout 5
      sgphp compare --config configs/compare/case2.yaml
      sgphp compare --case 1 --support 6 --models "sgphp,sgphp inference=em,mine.py:MyModel"
    """

    out: Path | None = option(None, "the run folder; by default a new one under runs/", "FOLDER")
    overwrite: bool = option(False, "replace the earlier comparison in --out")

    def execute(self) -> None:
        if self.out is not None:
            self._folder().check(reuse=self.overwrite)
        from torch_sgphp.runner import entrants, overlays, standings, trials

        split = self.load()
        models = entrants.line_up(self, split)
        table = standings.Standings(split, self.convention)
        folder = self._folder()
        folder.open(self.to_yaml(omit=("out", "overwrite")), clear=True, also=_WRITTEN)
        for trial in trials.run_all(models, split, self.convention, folder.tensorboard):
            table.add(trial)
            table.write_csv(folder.path / "results.csv")  # An interruption loses one model only.
        folder.write_summary(table.summary() | {"device": self.device_type})
        if not table.scored:
            raise ValueError(f"no model could be scored: {folder.path}/summary.json says why")

        parts = {
            "trained on": split.train,
            "validated on": split.validation,
            "tested on": table.test,
        }
        rows = {key: results.sizes(len(x), x.num_events) for key, x in parts.items() if x}
        where = f"{folder.path} (see it with: tensorboard --logdir {folder.path})"
        console.show(rows | {"run folder": where})
        print(f"\n{table.describe()}")
        for name, figure in overlays.draw(table.scored, split).items():
            figure.savefig(folder.figure(name))

    def varied(self, changes: dict[str, Any]) -> "Compare":
        """These settings with some replaced, as flags replace those of a config file."""
        return self.parse(self.overlay(self.model_dump(exclude_defaults=True), changes))

    def load(self) -> Split:
        """The split, with a test and a validation part even where none was named."""
        tested = any(getattr(self, key) for key in _TEST_KEYS) or self.holdout_from is not None
        # Test data comes off the end first, so a validation part waits for it.
        later = {} if tested else {"validation": 0, "validation_tail": None}
        split = Data.load(self.model_copy(update=later))
        train, test, validation = split.train, split.test, split.validation
        if self.test_dates:
            test = self._read_dates("test_dates", train, validation)
        if self.validation_dates:
            validation = self._read_dates("validation_dates", train, test)
        if test is None:
            train, test = _hold_out(train, "holdout", "testing")
            if validation is None:
                train, validation = _cut(train, "validation", self.validation, self.validation_tail)
        if validation is None:
            train, validation = _hold_out(train, "validation", "validating")
        parts = {"train": train, "validation": validation, "test": test}
        notes = tuple(dict.fromkeys(text for part in parts.values() for text in part.notes))
        if self.num_types == 1:  # A likelihood with types cannot stand beside one without.
            parts = {
                k: dataclasses.replace(x, types=None, type_names=None) for k, x in parts.items()
            }
        return Split(**parts, truth=split.truth, notes=notes)

    def _read_dates(
        self, key: str, train: EventSequences, other: EventSequences | None
    ) -> EventSequences:
        dates = getattr(self, key)
        if len(dates) != 2 or train.epoch is None:
            raise ValueError(
                f"{key} must be a first and a last date, for files with dates; got {dates}"
            )
        names = train.type_names and list(train.type_names)
        part = self.read_files(
            self.files, said=train.notes, since=dates[0], until=dates[1], type_names=names
        )
        if any(x is not None and _overlap(x, part) for x in (train, other)):
            raise ValueError(
                f"{key} must not overlap the other parts, got {','.join(dates)}; "
                "--since and --until bound the training part"
            )
        return part

    def _folder(self) -> RunFolder:
        if self.out is not None:
            return RunFolder(self.out.expanduser(), "compare")
        name = f"case{self.case}" if self.case else self.files[0].stem
        return RunFolder.fresh(f"compare-{name}", "compare")


def _hold_out(data: EventSequences, key: str, use: str) -> tuple[EventSequences, EventSequences]:
    """The last fifth of the sequences, or of the only one, and what comes before it."""
    if len(data) > 1:
        count = max(1, round(_SHARE * len(data)))
        console.note(f"{use} on the last {counted(count, 'sequence')}; --{key} chooses")
        kept, held = _cut(data, key, count, None)
    else:
        console.note(f"{use} on the last {_SHARE:.0%} of the time; --{key}-tail chooses")
        kept, held = _cut(data, key, 0, _SHARE)
    assert held is not None
    return kept, held


def _overlap(*parts: EventSequences) -> bool:
    """Whether the parts, each taken from its first date to its last, share more than a second."""
    first = max(min(x.to_date(s, x.start[s]) for s in range(len(x))) for x in parts)
    last = min(max(x.to_date(s, x.end[s]) for s in range(len(x))) for x in parts)
    return (last - first).total_seconds() > 1
