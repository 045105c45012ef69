"""The sizes and the order of a model's curves, and which of them each sequence reads.

A submodel is the intensity of one target type in one model of the batch. Submodels share no
parameter, so they are fitted side by side: tensors lead with B, their number.
"""

import dataclasses

import torch
from torch import Tensor

from torch_sgphp.data.clock import Clock, periodic_clock, window_clock
from torch_sgphp.data.covariates import Stretches, stretches
from torch_sgphp.data.notes import listed
from torch_sgphp.data.ranges import occurrence_index
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.effects.base import BaselineEffect, Effect, TriggerEffect
from torch_sgphp.nn.gp.axes import SLACK, ConstantAxis, LinearAxis
from torch_sgphp.nn.latent.spells import Spells
from torch_sgphp.nn.likelihood.sparse_links import SparseLinks
from torch_sgphp.nn.space.terms import Density, Map, Spread

BASELINE, TRIGGER = 0, 1  # their indices among the curves, and those of their products with effects
_SPELLS, _JUMPS = "", "\0"  # names among the covariates, which no effect can have
_MOST_SPELLS = 1_000_000  # beyond ten for each event


@dataclasses.dataclass(frozen=True)
class Layout:
    """A model's axes and sizes. Submodel m * T + k is target type k of model m of the batch.

    Each sequence belongs to one of the models: see `model_of`.

    Attributes:
        effects: the curves that multiply the baseline or the trigger; last, any map and spread.
        links: (K, K) which triggers are not zero, if some are. It changes no shape.
        sparse_links: the T targets that have submodels, and their sources; or else all K.
        wall_clock: whether a daily or weekly baseline follows the changes of the clocks.
        model_names: for each model, the label in `data.groups` of its sequences, if they had any.
    """

    baseline: LinearAxis
    trigger: LinearAxis
    types: int
    models: int
    effects: tuple[Effect, ...] = ()
    spells: float | None = None  # the length of a spell
    links: Tensor | None = None
    sparse_links: SparseLinks | None = None
    wall_clock: bool = False
    model_names: tuple[str, ...] | None = None

    @property
    def num_targets(self) -> int:
        return self.types if self.sparse_links is None else len(self.sparse_links.targets)

    @property
    def num_sources(self) -> int:
        return self.types if self.sparse_links is None else self.sparse_links.sources.shape[1]

    @property
    def submodels(self) -> int:
        return self.models * self.num_targets

    @property
    def lag_width(self) -> int:
        """The columns of W that the triggers take."""
        return self.num_sources * self.trigger.nodes

    def buffer_rows(self, first: int = 0) -> list[Tensor]:
        """For each curve, the (B, C) rows of the model's buffers that hold it, or -1; on the CPU.

        Args:
            first: the index of this layout's first model in the whole batch.
        """
        every = torch.arange(self.types, device="cpu")
        targets, sources = (every, every) if self.sparse_links is None else self.sparse_links[:2]
        own = torch.arange(first, first + self.models, device="cpu")[:, None] * self.types + targets
        links = (own[..., None] * self.types + sources).where(sources >= 0, -1).flatten(0, 1)
        return [links if i == TRIGGER else own.view(-1, 1) for i in range(len(self.axes))]

    @property
    def axes(self) -> list[LinearAxis]:
        """The axis of each curve: the baseline, the trigger, and then the effects."""
        return [self.baseline, self.trigger, *(effect.axis for effect in self.effects)]

    @property
    def shapes(self) -> list[tuple[int, int]]:
        """(C, G) for each curve: a submodel has one of each, but a trigger for each source."""
        counts = {TRIGGER: self.num_sources}
        return [(counts.get(i, 1), axis.nodes) for i, axis in enumerate(self.axes)]

    @property
    def nodes(self) -> int:
        return sum(count * nodes for count, nodes in self.shapes)

    def effects_on(self, product: int, *, with_space: bool = False) -> dict[int, Effect]:
        """The curves that multiply `BASELINE` or `TRIGGER`, by their index among all.

        Args:
            with_space: count the map or the spread too, which are read at a place.
        """
        component = ("background", "triggered")[product]
        return {
            index: each
            for index, each in enumerate(self.effects, 2)
            if each.component == component and (with_space or not isinstance(each, Density))
        }

    @property
    def map(self) -> Map | None:
        return next((each for each in self.effects if isinstance(each, Map)), None)

    @property
    def spread(self) -> Spread | None:
        return next((each for each in self.effects if isinstance(each, Spread)), None)

    def index(self, effect: Effect) -> int:
        """The effect's index among the curves."""
        return 2 + self.effects.index(effect)

    def factor(
        self,
        product: int,
        curves: list[Tensor],
        submodel: Tensor,
        positions: Tensor,
        *,
        drawn: bool = False,
    ) -> Tensor:
        """The product of the effects on `BASELINE` or `TRIGGER`; 1 if it has none.

        Args:
            curves: the node values of every curve.
            positions: (E, ...) on the axis of each of those effects, broadcast with `submodel`.
            drawn: as in `Effect.at`.
        """
        factor = torch.ones_like(submodel, dtype=torch.float64)
        effects = self.effects_on(product).items()
        for (index, effect), position in zip(effects, positions, strict=True):
            factor = factor * effect.at(curves[index], submodel, position, drawn=drawn)
        return factor

    def map_at_events(
        self, curves: list[Tensor], data: EventSequences, slopes: Tensor | None = None
    ) -> Tensor:
        """(N,) the map of each scored event's type at its place. Without space it is 1.

        Args:
            slopes: `Map.at_events`, if that is known.
        """
        if self.map is None:
            return torch.ones_like(data.times)
        types, values = self.types_of(data), curves[self.index(self.map)].flatten(0, -2)
        slopes = self.map.at_events(data, types) if slopes is None else slopes
        return (slopes * values[self.submodel_of(self.model_of_events(data), types)]).sum(1)

    def share_inside(self, curves: list[Tensor], data: EventSequences) -> Tensor | None:
        """(N, K) the share of each event's offspring of each type that falls inside any region."""
        if self.spread is None or (masses := self.spread.masses(data)) is None:
            return None
        submodel = self.targets(self.model_of_events(data))
        return self.spread.mass(curves[self.index(self.spread)], submodel, masses)

    @property
    def products(self) -> list[list[int]]:
        """The indices of the curves in the background's product, and in the trigger's."""
        return [[first, *self.effects_on(first, with_space=True)] for first in (BASELINE, TRIGGER)]

    def join(self, *values: Tensor) -> Tensor:
        """(B, nodes) rates in the data's time unit, from the node values of every curve."""
        pairs = zip(values, self.axes, strict=True)
        return torch.cat([(v / axis.length).reshape(self.submodels, -1) for v, axis in pairs], 1)

    def split(self, rates: Tensor) -> list[Tensor]:
        """The (B, C, G) node values of each curve, from (B, nodes) `rates`."""
        parts = zip(self.blocks(rates), self.axes, strict=True)
        return [part * axis.length for part, axis in parts]

    def blocks(self, nodes: Tensor) -> list[Tensor]:
        """(B, nodes) as one (B, C, G) view for each curve."""
        shapes = self.shapes
        parts = nodes.split([count * size for count, size in shapes], 1)
        return [part.unflatten(1, shape) for part, shape in zip(parts, shapes, strict=True)]

    def stretches(
        self, data: EventSequences, low: Tensor, high: Tensor
    ) -> tuple[Stretches, Tensor]:
        """Cut each sequence, from `low` to `high`, where a spell or a baseline's effect changes,
        or its clock jumps.

        Returns:
            The Q stretches, and their (E, Q) positions on the axes of those effects.
        """
        effects = [e for e in self.effects if isinstance(e, BaselineEffect)]
        steps = {effect.name: effect.read(data, low, high) for effect in effects}
        if self.spells is not None:
            steps[_SPELLS] = self.spells_in(data, low, high).steps()
        if (offsets := self.clock(data, high).offsets) is not None:
            steps[_JUMPS] = offsets
        found = stretches(dataclasses.replace(data, covariates=steps), list(steps), low, high)
        positions = found.start.new_zeros(len(effects), len(found.start))
        lasting = found.end > found.start
        for position, effect in zip(positions, effects, strict=True):
            values = found.values[effect.name][lasting]
            position[lasting] = effect.position(values, found.categories[effect.name])
        return found, positions

    def spells_in(self, data: EventSequences, low: Tensor, high: Tensor) -> Spells:
        """The spells of each sequence, from (S,) `low` to `high`."""
        assert self.spells is not None
        spells = Spells(self.spells, self.zero(data), low, high)
        if len(spells) > _MOST_SPELLS + 10 * (data.num_events + len(data)):
            raise ValueError(
                f"spells={self.spells:g} cuts the time into {len(spells):,} spells, for "
                f"{data.num_events:,} events: lengthen them, or check their time unit"
            )
        return spells

    def parent_positions(self, data: EventSequences) -> Tensor:
        """(E, N) where each event lies on the axis of each effect of the trigger."""
        found = [e.position(*e.read(data)) for e in self.effects if isinstance(e, TriggerEffect)]
        return torch.stack(found) if found else data.times.new_zeros(0, data.num_events)

    def zero(self, data: EventSequences) -> Tensor:
        """(S,) the time at which the baseline's clock reads 0, but for any jumps."""
        return -data.phase if self.baseline.repeats else data.origin

    def clock(self, data: EventSequences, high: Tensor | None = None) -> Clock:
        """The baseline's clock, up to (S,) `high`; by default, to each sequence's end."""
        if not self.wall_clock or isinstance(self.baseline, ConstantAxis):
            return Clock(self.zero(data))
        kind = periodic_clock if self.baseline.repeats else window_clock
        return kind(data, self.baseline.length, data.end if high is None else high)

    def check(self, data: EventSequences) -> None:
        """Refuse data that this model cannot describe."""
        self._check_models(data)
        if self.types > 1 and data.num_events:
            if data.types is None:
                raise ValueError(f"num_types={self.types} needs data with types, which has none")
            if (top := int(data.types.max())) >= self.types:
                raise ValueError(f"types must be below num_types={self.types}, got {top}")
        if self.map is not None and self.map.settled:
            self.map.basis.plane.check(data)
        if self.baseline.repeats or not len(data):
            return
        slack = self.baseline.length * SLACK + 4e-16 * data.end.abs()
        end = self.clock(data).until(data.end).minimum(data.end - data.origin)
        outside = (end > self.baseline.length + slack) | (data.start < data.origin - slack)
        if outside.any():
            at = int(outside.nonzero()[0])
            raise ValueError(
                f"sequence {at} is observed from {data.start[at] - data.origin[at]:g} to "
                f"{end[at]:g} on the baseline's clock, outside "
                f"window={self.baseline.length:g}; raise window, or use period="
            )

    def _check_models(self, data: EventSequences) -> None:
        """Refuse a sequence that belongs to no model of a batch."""
        if (names := self.model_names) is not None:
            has = f"the batch has a model for each of the groups {listed(names)}"
            if data.groups is None:
                raise ValueError(
                    f"{has}, and the data has no groups: give them by data.with_groups, or take "
                    "one model, as model[name]"
                )
            if unknown := sorted({*data.groups.tolist()} - {*names}):
                raise ValueError(
                    f"{has}, and none for {listed(unknown)}; model.average() scores any sequence"
                )
        elif self.models > 1 and data.groups is not None:
            raise ValueError(
                "the data has groups, and the batch was not fitted to any: fit it to data with "
                "groups or, for model s to take sequence s, use data.with_groups(None)"
            )
        elif self.models > 1 and len(data) != self.models:
            raise ValueError(
                f"a batch of {self.models} independent models needs {self.models} sequences, "
                f"got {len(data)}; model.average() is one model for any number of them, and a "
                "fit to data.with_groups(labels) gives each model several"
            )

    def model_of(self, data: EventSequences) -> Tensor:
        """(S,) the model of each sequence: the one that its label names, or else each in turn."""
        if self.model_names is None or data.groups is None:
            return torch.arange(len(data), device=data.device) % self.models
        number = {name: model for model, name in enumerate(self.model_names)}
        return data.offsets.new_tensor([number[label] for label in data.groups.tolist()])

    def model_of_events(self, data: EventSequences) -> Tensor:
        """(N,) the model of each event."""
        return self.model_of(data).repeat_interleave(data.lengths, output_size=data.num_events)

    def events_by_model(self, data: EventSequences) -> Tensor:
        """(models,) how many events each model has, scored or not."""
        return data.offsets.new_zeros(self.models).index_add_(0, self.model_of(data), data.lengths)

    def of_models(self, first: int, last: int) -> "Layout":
        """The layout of models first:last of the batch."""
        names = self.model_names and self.model_names[first:last]
        return dataclasses.replace(self, models=last - first, model_names=names)

    def sequences_of(self, data: EventSequences, first: int, last: int) -> EventSequences:
        """The sequences of models first:last, interleaved so that any slice has some of each."""
        if self.model_names is None:
            return data if last - first == self.models else data[first:last]
        model = self.model_of(data)
        own = ((model >= first) & (model < last)).nonzero()[:, 0]
        return data[own[occurrence_index(model[own]).argsort(stable=True)]]

    def types_of(self, data: EventSequences, part: slice = slice(None)) -> Tensor:
        """The events' types. A model of one type reads every event as type 0."""
        if self.types == 1 or data.types is None:
            return torch.zeros_like(data.rows[part])
        return data.types[part]

    def submodel_of(self, model: Tensor, types: Tensor) -> Tensor:
        """The submodel of each model and type. It is undefined for a type that is not a target."""
        target = (
            types if self.sparse_links is None else self.sparse_links.row.to(types.device)[types]
        )
        return torch.add(target, model, alpha=self.num_targets)

    def explains(self, data: EventSequences) -> Tensor:
        """(N,) whether each event is scored, and is of one of this layout's target types."""
        if self.sparse_links is None:
            return data.scored
        return data.scored & (self.sparse_links.row.to(data.device)[self.types_of(data)] >= 0)

    def targets(self, model: Tensor) -> Tensor:
        """(n, T) the submodel of each target, in each of n models."""
        targets = torch.arange(self.num_targets, device=model.device)
        return (model * self.num_targets)[:, None] + targets
