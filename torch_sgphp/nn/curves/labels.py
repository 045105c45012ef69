"""The units and names of the training data, which a model and all its curves share."""

import dataclasses

from torch_sgphp.nn.curves.observed import Observed


@dataclasses.dataclass
class Labels:
    """The units and names of the training data.

    Attributes:
        batched: the curves lead with a dimension for the models of a batch.
        group_names: the group of sequences that each of those models was fitted to, if any.
        observed: where the data lay on the baseline's clock.
    """

    unit: str | None = None
    type_names: tuple[str, ...] | None = None
    batched: bool = False
    group_names: tuple[str, ...] | None = None
    observed: Observed = dataclasses.field(default_factory=Observed)

    def types(self, count: int | None) -> list[str]:
        """The names of `count` types. A type with no name is called by its number."""
        given = list(self.type_names or ())
        return given + [str(k) for k in range(len(given), count or 0)]
