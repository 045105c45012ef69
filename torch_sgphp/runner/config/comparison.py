"""The split of a comparison, which always has all three parts."""

import dataclasses
from typing import Any, Self

from torch_sgphp.analysis.count_scores import origins
from torch_sgphp.analysis.scores import under_convention
from torch_sgphp.data.durations import length
from torch_sgphp.data.notes import counted
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.runner import flags
from torch_sgphp.runner.config.modelling import Modelling, Placement
from torch_sgphp.runner.config.splitting import Data, Split, cut_off
from torch_sgphp.runner.output import console

_SHARE = 0.2  # of the data, held out where no test or validation part is named


class Comparison(Data, Modelling, Placement, flags.CompareFlags):
    """All that decides the data and the models."""

    def varied(self, changes: dict[str, Any]) -> Self:
        """These settings with some replaced, as flags replace those of a config file."""
        return self.parse(self.overlay(self.model_dump(exclude_unset=True), changes))

    @property
    def each_seed(self) -> list[int]:
        """The seeds of the fits. A single number in `seeds` is a count, from `seed` on."""
        if len(self.seeds) > 1:
            return self.seeds
        return [self.seed + more for more in range(self.seeds[0] if self.seeds else 1)]

    def horizon_in(self, split: Split) -> float | None:
        """The horizon in the data's unit. One that is too long for the test part is refused."""
        if self.horizon is None or split.test is None:
            return None
        horizon = length("--horizon", self.horizon, split.test.unit)
        origins(under_convention(split.test, self.convention), horizon)
        return horizon

    def load(self) -> Split:
        """The split, with a test and a validation part even where none was named."""
        tested = any(getattr(self, key) for key in flags.TEST_KEYS) or self.holdout_from is not None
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
                train, validation = cut_off(
                    train, "validation", self.validation, self.validation_tail
                )
        if validation is None:
            train, validation = _hold_out(train, "validation", "of the rest, validating")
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
            self.files, printed=train.notes, since=dates[0], until=dates[1], type_names=names
        )
        if any(x is not None and _overlap(x, part) for x in (train, other)):
            raise ValueError(
                f"{key} must not overlap the other parts, got {','.join(dates)}; "
                "--since and --until bound the training part"
            )
        return part


def _hold_out(data: EventSequences, key: str, use: str) -> tuple[EventSequences, EventSequences]:
    """Split off the last fifth of the sequences, or of the time if there is only one."""
    if len(data) > 1:
        count = max(1, round(_SHARE * len(data)))
        console.note(f"{use} on the last {counted(count, 'sequence')}; --{key} chooses")
        kept, held = cut_off(data, key, count, None)
    else:
        console.note(f"{use} on the last {_SHARE:.0%} of the time; --{key}-tail chooses")
        kept, held = cut_off(data, key, 0, _SHARE)
    assert held is not None
    return kept, held


def _overlap(*parts: EventSequences) -> bool:
    """Whether the parts, each taken from its first date to its last, share more than a second."""
    first = max(min(x.to_date(s, x.start[s]) for s in range(len(x))) for x in parts)
    last = min(max(x.to_date(s, x.end[s]) for s in range(len(x))) for x in parts)
    return (last - first).total_seconds() > 1
