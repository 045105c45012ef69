"""Score held-out data repeatedly during a fit."""

import torch
from torch import Tensor

from torch_sgphp.data.sequences import EventSequences, scored_sequences
from torch_sgphp.inference.passes.loader import Loader
from torch_sgphp.inference.passes.memory import row_bytes
from torch_sgphp.nn.likelihood import spans
from torch_sgphp.nn.likelihood.conditional import ConditionalIntensity, needed_events
from torch_sgphp.nn.likelihood.pieces import entries_per_event
from torch_sgphp.nn.likelihood.triggered import EventDesign, without_zero_links
from torch_sgphp.nn.model import SGPHP


def check(model: SGPHP, data: EventSequences, name: str) -> None:
    """Refuse a part that `model`, once its axes are settled, could not score."""
    try:
        layout = model.layout if model.group_names else model.layout.of_models(0, 1)
        layout.check(data)
        spans.read(layout, _needed(model, data))
    except ValueError as error:
        raise ValueError(f"in the {name} data, {error}") from error


class Scorer:
    """Scores one rank's share of the sequences of a held-out part.

    Args:
        room: their design matrix is built once and kept, if it takes no more bytes than this.

    Attributes:
        kept: the bytes of that matrix, or 0 if it is not kept.
    """

    def __init__(
        self, model: SGPHP, data: EventSequences, rank: int, ranks: int, room: float = 0
    ) -> None:
        self.data, layout = data[rank::ranks].to(model.device), model.layout
        self.design, self.kept = None, 0
        if len(self.data):
            linked, needed = without_zero_links(layout), _needed(model, self.data)
            entries = entries_per_event(linked, needed)
            size = needed.num_scored * row_bytes(linked, entries, torch.float64)
            if 0 < size <= room:
                self.design, self.kept = EventDesign(layout, needed, keep=True), size

    def total(self, model: SGPHP) -> Tensor:
        """The sum of their log-likelihoods, in float64."""
        if not len(self.data):
            return self.data.end.new_zeros(())
        model.check(self.data)
        conditional = ConditionalIntensity(model.term_values(), self.data, design=self.design)
        return conditional.log_likelihood().sum()


def mean_score(model: SGPHP, loader: Loader) -> float:
    """The mean log-likelihood of a sequence, over one epoch of the loader on all ranks."""
    sums = torch.zeros(2, dtype=torch.float64, device=model.device)
    for block in loader.blocks(model.type_names):
        sums[0] += Scorer(model, block, 0, 1).total(model)
        sums[1] += int(scored_sequences(block).sum())
    total, count = loader.ranks.sum(sums).tolist()
    if not count:
        raise ValueError("the DataLoader has no sequence to score")
    return total / count


def _needed(model: SGPHP, data: EventSequences) -> EventSequences:
    return needed_events(data, has_levels=bool(model.levels or model.spells))
