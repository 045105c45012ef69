"""Known values of a model's terms: its posterior mean, draws from it, or a caller's tensors."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.curves.rate import SigmoidGPRate
from torch_sgphp.nn.curves.table import RateTable
from torch_sgphp.nn.feedback.curves import Feedback, FeedbackEffect
from torch_sgphp.nn.latent.levels import GammaLevels
from torch_sgphp.nn.latent.wandering import Chain, Wandering
from torch_sgphp.nn.likelihood.layout import TRIGGER, Layout
from torch_sgphp.nn.terms import Term


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TermValues:
    """M processes of K types each. Row m K + k is target type k of process m.

    Attributes:
        baseline: (M, K, G) float64 node values.
        trigger: (M, target, source, G).
        effects: (M, K, G) for each of the layout's effects.
        concentration: the k of the sequences' Gamma levels for each submodel of the model, or None.
        chain: with spells, the distribution of all the levels, for each submodel of the model.
        feedback: the model's, if it has any, with its `Feedback.table` for the M processes.
        beyond: what the baseline does past its window, as in `RateTable`.
        drawn: whether the processes are posterior draws.
    """

    layout: Layout
    baseline: Tensor
    trigger: Tensor
    effects: tuple[Tensor, ...] = ()
    concentration: Tensor | None = None
    chain: Chain | None = None
    feedback: tuple[Feedback, Tensor] | None = None
    beyond: str = "hold"
    drawn: bool = False

    @classmethod
    def from_terms(
        cls,
        layout: Layout,
        terms: Sequence[Term],
        given: Mapping[nn.Module, Tensor] | None = None,
        **fields: Any,
    ) -> Self:
        """The posterior mean of each term, or the node values that are `given` for its curve."""
        curves, levels = [], None
        for module in (term.module for term in terms):
            if isinstance(module, SigmoidGPRate) and not isinstance(module, FeedbackEffect):
                values = (given or {}).get(module, module.values).double()
                curves.append(values.reshape(layout.models, layout.types, -1))
            elif isinstance(module, Feedback):
                fields["feedback"] = module, module.table(given=given)
            elif isinstance(module, GammaLevels):
                levels = module.spread
                fields["concentration"] = module.concentration.double().view(-1)
            elif isinstance(module, Wandering):  # Its chain takes in the sequences' levels.
                assert layout.spells is not None
                fields |= {"chain": module.chain(layout.spells, levels), "concentration": None}
        baseline, trigger, *effects = curves
        trigger = trigger.unflatten(-1, (layout.types, -1))
        return cls(layout=layout, baseline=baseline, trigger=trigger, effects=(*effects,), **fields)

    @property
    def device(self) -> torch.device:
        return self.baseline.device

    @property
    def curves(self) -> list[Tensor]:
        """The baseline, the trigger, and then the effects."""
        return [self.baseline, self.trigger, *self.effects]

    @property
    def has_levels(self) -> bool:
        """Whether a latent level, of each sequence or each spell, multiplies the background."""
        return self.concentration is not None or self.chain is not None

    @functools.cached_property
    def mu(self) -> RateTable:
        """Row m K + k is the baseline of type k in process m."""
        return RateTable(self.layout.baseline, self.baseline, self.beyond)

    @functools.cached_property
    def phi(self) -> RateTable:
        """Row (m K + target) K + source."""
        return RateTable(self.layout.trigger, self.trigger)

    @functools.cached_property
    def offspring(self) -> RateTable:
        """Row m K + source is the trigger, summed over targets."""
        return RateTable(self.layout.trigger, self.trigger.sum(1))

    def between(self, member: Tensor, start: Tensor, end: Tensor) -> Tensor:
        """(n, K) the integral of mu in each of n processes, between two readings of its clock."""
        rows = self.layout.targets(member)
        return self.mu.integral(rows, end[:, None]) - self.mu.integral(rows, start[:, None])

    def factor(self, product: int, group: Tensor, positions: Tensor) -> Tensor:
        """`Layout.factor` at these values. `group` is the submodel."""
        return self.layout.factor(product, self.curves, group, positions, drawn=self.drawn)

    def weights(self, data: EventSequences) -> Tensor | None:
        """(N, K) how each event's marks scale its offspring of each type. None without marks."""
        if not self.layout.effects_on(TRIGGER):
            return None
        positions = self.layout.parent_positions(data)[..., None]
        return self.factor(
            TRIGGER, self.layout.targets(self.layout.model_of_events(data)), positions
        )

    def offspring_weights(self, data: EventSequences) -> Tensor | None:
        """`weights`, times the share of each event's offspring that falls inside any region."""
        weights, inside = self.weights(data), self.layout.share_inside(self.curves, data)
        return weights if inside is None else inside * (1 if weights is None else weights)

    def spread_at(self, submodel: Tensor, square: Tensor, size: Tensor) -> Tensor:
        """The spread of each submodel, at squared distances from parents of these sizes."""
        spread = self.layout.spread
        assert spread is not None
        return spread.density(self.curves[self.layout.index(spread)], submodel, square, size)
