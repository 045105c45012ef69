"""The state of a model: its settings, its terms and the axes that they lie on."""

import abc
import copy
import math
from collections.abc import Mapping
from typing import Any, Self, TypeVar, cast

import torch
from torch import Tensor, nn

from torch_sgphp.data.sequences import EventSequences, require_sequences
from torch_sgphp.nn.curves.labels import Labels
from torch_sgphp.nn.curves.observed import Observed
from torch_sgphp.nn.curves.rate import SigmoidGPRate
from torch_sgphp.nn.effects.base import Effect, Effects, TriggerEffect
from torch_sgphp.nn.effects.distribution import MarkDistribution
from torch_sgphp.nn.feedback.curves import Feedback
from torch_sgphp.nn.gp.precision import require_float64
from torch_sgphp.nn.latent.heterogeneity import Heterogeneity
from torch_sgphp.nn.latent.levels import GammaLevels
from torch_sgphp.nn.latent.wandering import Wandering
from torch_sgphp.nn.likelihood.branching import Branching
from torch_sgphp.nn.likelihood.layout import Layout
from torch_sgphp.nn.likelihood.values import TermValues
from torch_sgphp.nn.posterior.links import Links
from torch_sgphp.nn.settings import USUAL_NODES, Settings, baseline_nodes
from torch_sgphp.nn.space.terms import Density, Space
from torch_sgphp.nn.terms import Term

_UNIT_UNTIL_FITTED = "minute"
_GEOMETRY = ("window", "period", "lag_scale", "lag_floor")  # with the support, fix the axes


class HawkesModel(nn.Module, abc.ABC):
    """The settings and terms of a model, which the likelihood and figures read. See `SGPHP`."""

    def __init__(self, given: Settings) -> None:
        super().__init__()
        self.given = given
        self.settings = settings = self.given.in_unit(_UNIT_UNTIL_FITTED).with_lag_floor(None)
        self.support: float | None = None if settings.support == "auto" else settings.support
        self.labels, self._nodes = Labels(batched=bool(settings.batch_shape)), USUAL_NODES
        self.record: dict[str, Any] = {}
        self.wall_clock = True  # as in `Layout`
        types, shape = settings.type_shape, settings.submodel_shape
        axes, priors = settings.axes(self.support or 1.0), settings.priors()
        self.baseline = SigmoidGPRate(axes[0], priors[0], batch_shape=shape, closed=True)
        self.trigger = SigmoidGPRate(axes[1], priors[1], batch_shape=(*shape, *types))
        self.baseline.labels = self.trigger.labels = self.labels
        self._allowed = (
            None if settings.links is None else torch.tensor(settings.links, device="cpu")
        )
        self._zero_forbidden_links()
        self.branching = Branching()
        self.levels = GammaLevels(shape) if settings.levels else None
        self.links = Links()
        self.spreads = Heterogeneity(types) if settings.pooling == "partial" else None
        self.spells: float | None = None
        self.wandering: Wandering | None = None
        self.set_spells(None if settings.spells == "auto" else settings.spells or None)
        self.effects = Effects(self.labels, shape)
        for effect in settings.effects():
            self.effects.add(effect)
        if settings.feedback:
            self.effects.feedback = Feedback(
                settings.batch_shape, types, self.labels, self._allowed
            )
        self.space = Space(self.labels, shape) if settings.space else None
        self.mark_distribution = (
            MarkDistribution(settings.num_types or 1) if self.mark_effects else None
        )

    @property
    def terms(self) -> list[Term]:
        """The factors of the intensity. The feedback's are listed only once it is fitted."""
        shared: Any = "type" if self.num_types and self.settings.pooling != "types" else "all"
        member: Any = "group" if self.group_names else "sequence"
        own = member if self.batch_shape and self.spreads is None else shared
        terms = [
            Term("baseline", "time", "background", own, self.baseline),
            Term("trigger", "time since the parent", "triggered", own, self.trigger),
            *(Term(e.name, e.description, e.component, own, e) for e in self.factors),
        ]
        if self.feedback is not None:
            terms.append(Term("feedback", "whether an event came yet", "outer", own, self.feedback))
        if self.spreads is not None:  # The stored curves of each model include these.
            terms += [
                Term("baseline deviation", "time", "background", member, self.spreads),
                Term("trigger deviation", "nothing", "triggered", member, self.spreads),
            ]
        latent = [("levels", "nothing", self.levels), ("spells", "the spell", self.wandering)]
        return terms + [
            Term(name, reads, "background", "sequence", module, latent=True)
            for name, reads, module in latent
            if module is not None
        ]

    @property
    def curves(self) -> list[SigmoidGPRate]:
        """The baseline, the trigger, the effects on either, and then any map and spread."""
        return [self.baseline, self.trigger, *self._factors, *self._densities]

    @property
    def factors(self) -> list[Effect]:
        """Every curve except the baseline and the trigger, including the feedback's curves."""
        return [*self.effects.values(), *self._densities]

    @property
    def _densities(self) -> list[Density]:
        return [] if self.space is None else [self.space.map, self.space.spread]

    @property
    def _factors(self) -> list[Effect]:
        return [effect for effect in self.effects.children() if isinstance(effect, Effect)]

    @property
    def feedback(self) -> Feedback | None:
        """The feedback's curves; None if there are none, or they are not fitted yet."""
        return getattr(self.effects, "feedback", None) or None

    @property
    def mark_effects(self) -> list[TriggerEffect]:
        return [effect for effect in self._factors if isinstance(effect, TriggerEffect)]

    @property
    def added_effects(self) -> list[Effect]:
        """The effects that were added by hand, and so are not in the settings."""
        return [effect for effect in self._factors if effect.name not in self.settings.effect_names]

    @property
    def unit(self) -> str | None:
        return self.labels.unit

    @unit.setter
    def unit(self, unit: str | None) -> None:
        """Set the unit, and convert any durations that were given into it."""
        self.labels.unit = unit
        if self.given.has_durations:
            self.set_lag_floor(self.settings.lag_floor)
            self.baseline.prior, self.trigger.prior = self.settings.priors()

    @property
    def type_names(self) -> tuple[str, ...] | None:
        return self.labels.type_names

    @type_names.setter
    def type_names(self, type_names: tuple[str, ...] | None) -> None:
        self.labels.type_names = type_names

    @property
    def group_names(self) -> tuple[str, ...] | None:
        """The group of sequences that each model of a batch was fitted to, if there were groups."""
        return self.labels.group_names

    @property
    def window(self) -> float | None:
        return self.settings.window

    @property
    def period(self) -> float | None:
        return self.settings.period

    @property
    def inference(self) -> str:
        return self.settings.inference

    @property
    def num_types(self) -> int | None:
        return self.settings.num_types

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size(self.settings.batch_shape)

    @property
    def device(self) -> torch.device:
        return self.baseline.values.device

    @property
    def layout(self) -> Layout:
        """The model's axes and sizes, as the likelihood reads them."""
        if self.support is None:
            raise ValueError('support="auto" is not chosen yet: call fit(model, data) first')
        types, models = self.num_types or 1, math.prod(self.batch_shape)
        axes = self.baseline.axis, self.trigger.axis
        links = self.trigger.kept if self.trigger.kept.numel() else self._allowed
        effects = (*self._factors, *self._densities)
        rest: dict[str, Any] = {"wall_clock": self.wall_clock, "model_names": self.group_names}
        return Layout(*axes, types, models, effects, self.spells, links, **rest)

    @property
    def allowed_links(self) -> Tensor:
        """(K, K) the mask that was given, or else all true. It is on the CPU."""
        types = self.num_types or 1
        every = torch.ones(types, types, dtype=torch.bool, device="cpu")
        return every if self._allowed is None else self._allowed

    def set_lag_floor(self, floor: float | None) -> None:
        """Resolve lag_scale="auto", as in `Settings.with_lag_floor`. Call `set_axes` next."""
        self.settings = self.given.in_unit(self.unit or _UNIT_UNTIL_FITTED).with_lag_floor(floor)

    def set_axes(self, support: float, *, events: int | None = None) -> None:
        """Set the support. Given the `events` of the largest model, also set the node counts."""
        self.support = support
        if events is not None:
            self._nodes = baseline_nodes(events)
        axes = self.settings.axes(support, self._nodes)
        for rate, axis in zip((self.baseline, self.trigger), axes, strict=True):
            rate.set_axis(axis)
        self._zero_forbidden_links()

    def _zero_forbidden_links(self) -> None:
        if self._allowed is not None:
            self.trigger.values = self.trigger.values * self._allowed[..., None].to(self.device)

    def adopt_effects(self, other: "HawkesModel") -> None:
        """Copy the effects that were added to `other` by hand, and its bases for space."""
        if self.space is not None and other.space is not None:
            self.space.adopt(other.space)
        for effect in other.added_effects:
            if effect.name not in self.effects:
                self.effects.add(copy.deepcopy(effect).to(self.baseline.values))

    def set_spells(self, length: float | None) -> None:
        """Set the length of a spell; None removes the spells."""
        self.spells, self.wandering = length, None
        if length is not None:
            self.wandering = Wandering(self.settings.submodel_shape, length, self.baseline.values)

    def check(self, data: EventSequences) -> None:
        """Refuse data that this model cannot describe, or that it would misread."""
        require_sequences(data)
        if self.unit is None and self.given.has_durations:
            raise ValueError("durations need the data's unit: call fit(model, data) first")
        if self.unit and data.unit and self.unit != data.unit:
            raise ValueError(f"the model's time unit is {self.unit}, the data's is {data.unit}")
        if self.type_names and data.type_names and self.type_names != data.type_names:
            raise ValueError(
                f"the model's types are {list(self.type_names)}, the data's are "
                f"{list(data.type_names)}; read it with type_names=model.type_names"
            )
        self.layout.check(data)

    def term_values(self, given: Mapping[nn.Module, Tensor] | None = None) -> TermValues:
        """The posterior mean of each term, or the node values that are `given` for its curve."""
        return TermValues.from_terms(self.layout, self.terms, given)

    def to(self, *args: Any, **keywords: Any) -> Self:
        """As for any module, but a device that cannot fit or score it is refused."""
        device = keywords.get("device", args[0] if args else None)
        if isinstance(device, str | torch.device):
            require_float64(torch.device(device))
        return super().to(*args, **keywords)

    def get_extra_state(self) -> dict[str, Any]:
        return {
            "geometry": {name: getattr(self.settings, name) for name in _GEOMETRY},
            "support": self.support,
            "spells": self.spells,
            "baseline_nodes": self._nodes,
            "wall_clock": self.wall_clock,
            "observed": tuple(self.labels.observed),
            "type_names": self.type_names and list(self.type_names),
            "unit": self.unit,
            "record": copy.deepcopy(self.record),
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        chosen = {"support": state["support"], "spells": state.get("spells")}
        floor = state["geometry"]["lag_floor"]
        settings = self.given.in_unit(state["unit"] or _UNIT_UNTIL_FITTED).with_lag_floor(floor)
        for name, theirs in (state["geometry"] | chosen).items():
            if (ours := getattr(settings, name) or None) not in ("auto", theirs):
                raise ValueError(f"the state has {name}={theirs!r}, the model {ours!r}")
        self.unit, self.record = state["unit"], copy.deepcopy(state.get("record", {}))
        groups = self.record.get("groups") if self.batch_shape else None
        self.labels.group_names = groups and tuple(groups)
        if "coarse" in state:  # before version 4
            state = state | {"baseline_nodes": 49 if state["coarse"] else 129}
        self._nodes = state["baseline_nodes"]
        self.wall_clock = state.get("wall_clock", False)  # new in version 5
        self.labels.observed = Observed(*state.get("observed", ()))  # likewise
        self.set_lag_floor(floor)
        self.set_axes(state["support"] or 1.0)
        self.support = state["support"]
        self.set_spells(chosen["spells"])
        self.type_names = state["type_names"] and tuple(state["type_names"])

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        if self.mark_effects and not self.settings.marks:  # Marks added by hand have none yet.
            marks = MarkDistribution(self.num_types or 1).to(self.baseline.values)
            stored = f"{prefix}mark_distribution.marks" in state_dict
            self.mark_distribution = marks if stored else None
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def extra_repr(self) -> str:
        return self.given.describe()

    @abc.abstractmethod
    def average(self) -> "HawkesModel":
        """One model whose curves are the means over this batch of models."""


Model = TypeVar("Model", bound=HawkesModel)


def averaged(model: Model) -> Model:
    """Average a batch into one model, which can score any data. Other models stay as they are."""
    return cast(Model, model.average()) if model.batch_shape else model
