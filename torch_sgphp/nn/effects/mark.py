"""The effect of a mark."""

from torch import Tensor

from torch_sgphp.data.notes import listed
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.effects.base import Categories, TriggerEffect


class Mark(TriggerEffect):
    """k(mark_j). Rare large marks matter most, so it has a trend."""

    trends = True

    def read(self, data: EventSequences) -> tuple[Tensor, Categories]:
        if self.name in data.marks:
            return data.marks[self.name], data.mark_categories.get(self.name)
        if not data.num_events:
            return data.times, self.categories
        has = f"; it has {listed(list(data.marks))}" if data.marks else ""
        raise ValueError(
            f"the data has no mark {self.name!r}{has}: give marks= to read_events or from_arrays"
        )
