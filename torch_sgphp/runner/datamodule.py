"""The data of a fit as a `Trainer` sees it: one batch an epoch."""

from collections.abc import Iterator
from typing import Any

from lightning.pytorch import LightningDataModule, Trainer
from torch.utils.data import DataLoader

from torch_sgphp.data.checks import at_least
from torch_sgphp.data.sequences import EventSequences, require_sequences

Data = EventSequences | DataLoader[Any]


class Pass:
    """A loader whose only batch is a whole data set.

    The module takes its own rank's share and streams it within the memory budget. So every rank
    has one batch an epoch however uneven the shares are, and no sampler repeats a sequence.
    """

    def __init__(self, data: Data) -> None:
        self.data = data

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator["Pass"]:
        yield self


class EventsDataModule(LightningDataModule):
    """The sequences to fit and to score. Under DDP, give every rank the same ones.

    Each part is `EventSequences`, or a `DataLoader` of them with `collate_fn=collate`.

    Args:
        train: what the model is fitted to.
        validation: scored as `ValidationLL`, which callbacks may monitor.
        test: scored as `TestLL`, which during a fit only the loggers see.
    """

    def __init__(
        self, train: Data, *, validation: Data | None = None, test: Data | None = None
    ) -> None:
        super().__init__()
        for name, part in {"train": train, "validation": validation, "test": test}.items():
            if (part is not None or name == "train") and not isinstance(part, DataLoader):
                require_sequences(part)
                at_least(f"the number of {name} sequences", len(part), 1)  # type: ignore[arg-type]
        self.train, self.validation, self.test = train, validation, test

    def train_dataloader(self) -> Pass:
        return Pass(self.train)

    def val_dataloader(self) -> Pass | list[Pass]:
        return [] if self.validation is None else Pass(self.validation)

    def test_dataloader(self) -> Pass | list[Pass]:
        return [] if self.test is None else Pass(self.test)

    def predict_dataloader(self) -> Pass | DataLoader[Any]:
        """The test sequences or, failing those, the validation or the training ones."""
        part = next(part for part in (self.test, self.validation, self.train) if part is not None)
        return part if isinstance(part, DataLoader) else Pass(part)


def take_over_loaders(trainer: Trainer, stage: str) -> EventsDataModule | None:
    """Replace each `DataLoader` of this stage by a `Pass`, and return the data of a fit.

    Lightning would take a step for each of its batches, and has no public way to replace it.
    """
    sources = {
        "fit": [trainer.fit_loop._data_source, trainer.fit_loop.epoch_loop.val_loop._data_source],
        "validate": [trainer.validate_loop._data_source],
        "test": [trainer.test_loop._data_source],
    }.get(stage, [])
    if sources and isinstance(sources[0].instance, EventsDataModule):
        return sources[0].instance
    found: list[Any] = [source.dataloader() if source.is_defined() else None for source in sources]
    for source, loader in zip(sources, found, strict=True):
        if isinstance(loader, DataLoader | EventSequences):
            source.instance = Pass(loader)
    if stage == "fit" and isinstance(found[0], DataLoader | EventSequences):
        return EventsDataModule(found[0], validation=found[1])
    return None
