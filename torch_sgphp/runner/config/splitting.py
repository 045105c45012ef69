"""Read or simulate the events, and cut them into training, validation and test parts."""

import dataclasses
from pathlib import Path
from typing import Any

from torch import Tensor

from torch_sgphp.analysis.cases import CASES, Case
from torch_sgphp.analysis.scores import Convention, under_convention
from torch_sgphp.data.calendar import time_in
from torch_sgphp.data.notes import counted
from torch_sgphp.data.sequences import EventSequences, scored_sequences
from torch_sgphp.runner import flags
from torch_sgphp.runner.config.reading import EventReader
from torch_sgphp.runner.flags.schema import Paths
from torch_sgphp.runner.output import console


@dataclasses.dataclass(frozen=True, kw_only=True)
class Split:
    """The parts of a data set.

    Attributes:
        truth: the process that made simulated data.
        notes: what was assumed or changed while reading.
    """

    train: EventSequences
    validation: EventSequences | None = None
    test: EventSequences | None = None
    truth: Case | None = None
    notes: tuple[str, ...] = ()

    @property
    def held_out(self) -> list[EventSequences]:
        return [part for part in (self.validation, self.test) if part is not None]

    def under(self, convention: Convention) -> "Split":
        """This split, with each part recut for a convention by `under_convention`."""
        parts = {key: getattr(self, key) for key in ("train", "validation", "test")}
        changed: dict[str, Any] = {
            k: under_convention(x, convention) for k, x in parts.items() if x is not None
        }
        return dataclasses.replace(self, **changed)


class Scoring(EventReader, flags.ScoringFlags):
    """Reads events, and treats those before `scored_from` as history."""

    def read_files(
        self, files: list[Path], *, printed: tuple[str, ...] = (), **changes: Any
    ) -> EventSequences:
        return self._scored(super().read_files(files, printed=printed, **changes))

    def _scored(self, data: EventSequences) -> EventSequences:
        """`data` under `scored_from`, without the sequences that are then all history."""
        if (when := self.scored_from) is None:
            return data
        cut = when if when == "first" else time_in(data, "--scored-from", when)
        late = isinstance(cut, Tensor) and not (cut < data.end).any()
        if late or not len(part := _with_scored_time(data.scored_from(cut))):
            name = f" in {data.sources[0][0]}" if data.sources else ""
            raise ValueError(f"--scored-from must leave some time to score{name}, got {when!r}")
        if len(part) < len(data):
            gone = counted(len(data) - len(part), "sequence")
            console.note(note := f"Left out {gone} with no time after --scored-from.")
            part = dataclasses.replace(part, notes=(*part.notes, note))
        return part


class Data(Scoring, flags.DataFlags):
    """Loads the events, and splits them."""

    def whole(self) -> EventSequences:
        """The events of `files` or `case`, before any are held out."""
        if self.case:
            return self._scored(CASES[self.case].simulate(self.case_sequences, seed=self.seed))
        return self.read_files(self.files)

    def load(self) -> Split:
        """Read or simulate the events, and split them. Notes are printed on the way."""
        train, truth = self.whole(), CASES[self.case] if self.case else None
        test = self._read_part(train, self.test_files, self.test_split)
        validation = self._read_part(train, self.validation_files, self.validation_split)
        if self.holdout_from is not None:
            cut = time_in(train, "holdout_from", self.holdout_from)
            if not (cut > train.scored_start).any() or not (cut < train.end).any():
                time = "observed" if self.scored_from is None else "observed, after --scored-from"
                raise ValueError(
                    f"holdout_from must lie within the time {time}, got {self.holdout_from!r}"
                )
            train, test = _cut_at(train, cut)
        elif test is None:
            train, test = cut_off(train, "holdout", self.holdout, self.holdout_tail)
        if validation is None:
            train, validation = cut_off(train, "validation", self.validation, self.validation_tail)
        parts = (part for part in (train, validation, test) if part is not None)
        notes = tuple(dict.fromkeys(text for part in parts for text in part.notes))
        return Split(train=train, validation=validation, test=test, truth=truth, notes=notes)

    def load_quietly(self) -> Split:
        """`load`, without printing the notes again."""
        with console.muted():
            return self.load()

    def _read_part(
        self, train: EventSequences, files: Paths, split: str | None
    ) -> EventSequences | None:
        if not files and not split:
            return None
        names = train.type_names and list(train.type_names)
        files = files or self.files
        return self.read_files(files, printed=train.notes, split=split, type_names=names)


def cut_off(
    data: EventSequences, name: str, count: int, tail: float | None
) -> tuple[EventSequences, EventSequences | None]:
    """Split off the last `count` sequences, or the last `tail` of each one's scored time."""
    if tail:
        return _cut_at(data, data.end - tail * (data.end - data.scored_start))
    if count >= len(data) > 0:
        hint = f"; --{name}-tail 0.2 takes the last fifth of it" if len(data) == 1 else ""
        raise ValueError(
            f"{name} must leave a sequence to train on, got {count} "
            f"of {counted(len(data), 'sequence')}{hint}"
        )
    return (data[:-count], data[-count:]) if count else (data, None)


def _cut_at(data: EventSequences, cut: Tensor) -> tuple[EventSequences, EventSequences]:
    """The time before the (S,) `cut`, and the time after it, with all before as its history."""
    later = data
    if ((data.start < cut) & (cut < data.end)).any():
        # Unlike `scored_from`, this leaves a first event that was not scored as it was.
        later = dataclasses.replace(data, cut=cut.maximum(data.scored_start))
    return _with_scored_time(data.between(high=cut)), later[cut < data.end]


def _with_scored_time(data: EventSequences) -> EventSequences:
    return data if data.cut is None else data[scored_sequences(data)]
