"""The sigmoid-GP Hawkes process."""

import copy
import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from torch_sgphp.data.checks import at_least, at_most, names
from torch_sgphp.data.durations import Duration
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn import storage
from torch_sgphp.nn.curves.labels import Labels
from torch_sgphp.nn.curves.rate import SigmoidGPRate
from torch_sgphp.nn.effects.base import Effect, Effects, TriggerEffect
from torch_sgphp.nn.effects.distribution import MarkDistribution
from torch_sgphp.nn.feedback.curves import Feedback
from torch_sgphp.nn.gp.prior import GP
from torch_sgphp.nn.latent.levels import GammaLevels
from torch_sgphp.nn.latent.spreads import Spreads
from torch_sgphp.nn.latent.wandering import Wandering
from torch_sgphp.nn.likelihood import gradients
from torch_sgphp.nn.likelihood.branching import Branching
from torch_sgphp.nn.likelihood.conditional import ConditionalIntensity
from torch_sgphp.nn.likelihood.layout import Layout
from torch_sgphp.nn.likelihood.values import TermValues
from torch_sgphp.nn.posterior import draws as posterior
from torch_sgphp.nn.posterior import ratio
from torch_sgphp.nn.posterior.links import Links
from torch_sgphp.nn.settings import (
    FEWEST_NODES,
    USUAL_NODES,
    Settings,
    baseline_nodes,
    feedback_kinds,
    link_mask,
)
from torch_sgphp.nn.summary import Summary, summarise
from torch_sgphp.nn.terms import Term

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_DRAWN = 2e9
_UNIT_UNTIL_FITTED = "minute"
_GEOMETRY = ("window", "period", "lag_scale", "lag_floor")  # with the support, what nodes mean


class Draws(NamedTuple):
    """Joint posterior draws, as node values: `rate.axis.interpolate` turns them into curves."""

    baseline: Tensor  # (D, *baseline.batch_shape, G)
    trigger: Tensor  # (D, *trigger.batch_shape, G)


class SGPHP(nn.Module):
    """intensity(t) = mu(t) + sum over t_j < t of phi(t - t_j), both sigmoid-GP rates (Eq. 1).

    Effects multiply them: mu(t) by s(x(t)) for each covariate, and phi by k(mark_j) for each mark.

    A length of time is a number in the data's unit, or a duration such as "3h" or a `Timedelta`.

    Args:
        window: T. The baseline is a function of the time since a sequence's origin, up to this.
        support: T_phi, the longest lag at which an event excites; "auto" leaves it to `fit`.
        inference: "mean_field" (Algorithm 2), "em" (Algorithm 1) or "gibbs".
        batch_shape: (S,) for one independent model per sequence.
        pooling: "partial" shrinks those models towards shared curves, by learned `spreads`.
        period: in place of `window`, a baseline that repeats.
        num_types: K. Gives `baseline` a dimension K and `trigger` two, [target, source].
        links: a boolean (K, K) mask of the [target, source] triggers that may exist. The others
            are zero. Of many, `fit` keeps only those that the data gives some sign of.
        lag_scale: "log" for a trigger that spans orders of magnitude of lag.
        lag_floor: the lag below which that axis is linear; by default 1e-5 of the support.
        levels: give each sequence a Gamma-distributed level that multiplies its baseline.
        spells: give each stretch of time of this length a level, correlated with its neighbours',
            that multiplies the baseline; "auto" leaves it to `fit`, which may find none.
        baseline: a `GP` of what to fix by hand, or "constant" in place of `window`.
        trigger: likewise a `GP`.
        preset: "paper" for the algorithms as printed.
        covariates: the names of those that multiply the baseline: columns that the data got from
            `with_covariates`, "weekday" or "month".
        marks: the names of those that scale an event's offspring.
        feedback: multiply the intensity, up or down, by curves of the recent history. True gives
            all; or name some of "last", "recent", "start" and "clock".

    Attributes:
        given, settings: the arguments; in the latter, durations are numbers of the data's unit.
        record: plain data on the last fit: the size and the clock of its data, and how it went.
        terms: each factor of the intensity: what it reads and multiplies, and who shares it.
        effects: each curve of a covariate, a mark or the feedback, by name. Each has a mean of 1.
        spells: their length, given or chosen, or None.
        wandering: with spells, the `spread` and the `duration` of their levels.
    """

    def __init__(
        self,
        window: Duration | None = None,
        support: Duration = "auto",
        *,
        inference: str = "mean_field",
        batch_shape: tuple[int, ...] = (),
        pooling: str | None = None,
        period: Duration | None = None,
        num_types: int | None = None,
        links: Any = None,
        lag_scale: str = "linear",
        lag_floor: Duration | None = None,
        levels: bool = False,
        spells: Duration | None = None,
        baseline: GP | Literal["constant"] | None = None,
        trigger: GP | None = None,
        preset: str | None = None,
        covariates: Sequence[str] = (),
        marks: Sequence[str] = (),
        feedback: bool | Sequence[str] = False,
    ) -> None:
        super().__init__()
        lengths: dict[str, Any] = {"window": window, "support": support, "period": period}
        lengths |= {"lag_floor": lag_floor, "spells": spells}
        self.given = Settings(
            **lengths,
            inference=inference,
            batch_shape=batch_shape,
            pooling=pooling,
            num_types=num_types,
            links=link_mask(links),
            lag_scale=lag_scale,
            levels=levels,
            baseline=GP() if baseline is None else baseline,
            trigger=GP() if trigger is None else trigger,
            preset=preset,
            covariates=names("covariates", covariates),
            marks=names("marks", marks),
            feedback=feedback_kinds(feedback),
        )
        self.settings = settings = self.given.in_unit(_UNIT_UNTIL_FITTED)
        self.support: float | None = None if settings.support == "auto" else settings.support
        self.labels, self._nodes = Labels(batched=bool(settings.batch_shape)), USUAL_NODES
        self.record: dict[str, Any] = {}
        types, shape = settings.type_shape, settings.group_shape
        axes, priors = settings.axes(self.support or 1.0), settings.priors()
        self.baseline = SigmoidGPRate(axes[0], priors[0], batch_shape=shape, closed=True)
        self.trigger = SigmoidGPRate(axes[1], priors[1], batch_shape=(*shape, *types))
        self.baseline.labels = self.trigger.labels = self.labels
        self._allowed = (
            None if settings.links is None else torch.tensor(settings.links, device="cpu")
        )
        if self._allowed is not None:
            self.trigger.values *= self._allowed[..., None].to(self.device)
        self.branching = Branching()
        self.levels = GammaLevels(types) if levels else None
        self.links = Links()
        self.spreads = Spreads(types) if pooling else None
        self.spells: float | None = None
        self.wandering: Wandering | None = None
        self.set_spells(None if settings.spells == "auto" else settings.spells)
        self.effects = Effects(self.labels)
        for effect in settings.effects():
            self.effects.add(effect)
        if settings.feedback:
            self.effects.feedback = Feedback(
                settings.batch_shape, types, self.labels, self._allowed
            )
        self.mark_distribution = (
            MarkDistribution(settings.num_types or 1) if self.mark_effects else None
        )

    @property
    def terms(self) -> list[Term]:
        """The factors of the intensity. Those of the feedback are there once it is fitted."""
        shared: Any = "type" if self.num_types else "all"
        own: Any = "sequence" if self.batch_shape and self.spreads is None else shared
        terms = [
            Term("baseline", "time", "background", own, self.baseline),
            Term("trigger", "time since the parent", "triggered", own, self.trigger),
            *(Term(e.name, e.description, e.component, own, e) for e in self.effects.values()),
        ]
        if self.feedback is not None:
            terms.append(Term("feedback", "whether an event came yet", "outer", own, self.feedback))
        if self.spreads is not None:  # The stored curves of each sequence include these.
            terms += [
                Term("baseline deviation", "time", "background", "sequence", self.spreads),
                Term("trigger deviation", "nothing", "triggered", "sequence", self.spreads),
            ]
        latent = [("levels", "nothing", self.levels), ("spells", "the spell", self.wandering)]
        return terms + [
            Term(name, reads, "background", "sequence", module, latent=True)
            for name, reads, module in latent
            if module is not None
        ]

    @property
    def curves(self) -> list[SigmoidGPRate]:
        """The baseline, the trigger, and then the effects on either."""
        return [self.baseline, self.trigger, *self._factors]

    @property
    def _factors(self) -> list[Effect]:
        return [effect for effect in self.effects.children() if isinstance(effect, Effect)]

    @property
    def feedback(self) -> Feedback | None:
        """None without it, and until its curves are fitted."""
        return getattr(self.effects, "feedback", None) or None

    @property
    def mark_effects(self) -> list[TriggerEffect]:
        return [effect for effect in self._factors if isinstance(effect, TriggerEffect)]

    @property
    def unit(self) -> str | None:
        return self.labels.unit

    @unit.setter
    def unit(self, unit: str | None) -> None:
        """Durations that were given become numbers of it."""
        self.labels.unit = unit
        if self.given.has_durations:
            self.settings = settings = self.given.in_unit(unit or _UNIT_UNTIL_FITTED)
            self.baseline.prior, self.trigger.prior = settings.priors()

    @property
    def type_names(self) -> tuple[str, ...] | None:
        return self.labels.type_names

    @type_names.setter
    def type_names(self, type_names: tuple[str, ...] | None) -> None:
        self.labels.type_names = type_names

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
        if self.support is None:
            raise ValueError('support="auto" is not chosen yet: call fit(model, data) first')
        types, models = self.num_types or 1, math.prod(self.batch_shape)
        axes = self.baseline.axis, self.trigger.axis
        links = self.trigger.kept if self.trigger.kept.numel() else self._allowed
        return Layout(*axes, types, models, (*self._factors,), self.spells, links)

    @property
    def allowed_links(self) -> Tensor:
        """(K, K) the mask that was given, or else all true. It is on the CPU."""
        types = self.num_types or 1
        every = torch.ones(types, types, dtype=torch.bool, device="cpu")
        return every if self._allowed is None else self._allowed

    @property
    def has_little_data(self) -> bool:
        """Whether it was fitted to few events, and has few types."""
        return self._nodes < baseline_nodes(2000) and not self.settings.many_types

    def set_axes(self, support: float, *, events: int | None = None) -> None:
        """Settle the support and, given the most events of one model, the baseline's nodes."""
        self.support = support
        if events is not None:
            self._nodes = baseline_nodes(events)
        axes = self.settings.axes(support, self._nodes)
        for rate, axis in zip((self.baseline, self.trigger), axes, strict=True):
            rate.set_axis(axis)

    def set_spells(self, length: float | None) -> None:
        """Settle their length, or that there are none."""
        self.spells, self.wandering = length, None
        if length is not None:
            self.wandering = Wandering(self.settings.group_shape, length, self.baseline.values)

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

    def log_likelihood(
        self,
        data: EventSequences,
        *,
        baseline: Tensor | None = None,
        trigger: Tensor | None = None,
        effects: Mapping[str, Tensor] | None = None,
        scale: Tensor | None = None,
    ) -> Tensor:
        """(S,) the sum of log intensities less the integral over the window, in nats (Eq. 2).

        The rates are the posterior means, and levels and spells are integrated out. In a batch of
        independent models, model s scores sequence s. After `scored_from`, it is that of the
        later part given the earlier.

        The result is differentiable in the tensors below.

        Args:
            baseline, trigger: rates to use in place of that curve's own, at its `grid`.
            effects: the same for some of the effects, by name.
            scale: (S,), or (S, K) with types. It multiplies each sequence's baseline.
        """
        self.check(data)
        if baseline is None or trigger is None:
            (self.baseline if baseline is None else self.trigger).warn_if_unfitted()
        rates = {"baseline": (self.baseline, baseline), "trigger": (self.trigger, trigger)}
        rates |= {f"effects[{k!r}]": (self.effects[k], x) for k, x in (effects or {}).items()}
        given = {name: (curve, x) for name, (curve, x) in rates.items() if x is not None}
        values = self.term_values(gradients.node_values(self.layout, given))
        if scale is not None:
            scale = gradients.sequence_scale(self.layout, scale, len(data), self.device)
        conditional = ConditionalIntensity(values, data.to(self.device), scale=scale)
        return conditional.log_likelihood().to(self.baseline.values.dtype)

    def forward(self, data: EventSequences) -> Tensor:
        """The same as `log_likelihood`."""
        return self.log_likelihood(data)

    def background_probability(self, data: EventSequences) -> Tensor:
        """(N,) mu(t_i) / intensity(t_i), in the order of `data.times` (Eq. 15)."""
        self.check(data)
        self.baseline.warn_if_unfitted()
        data = data.scored_from(None).to(self.device)
        found = ConditionalIntensity(self.term_values(), data).background_probability()
        return found.to(self.baseline.values.dtype)

    def term_values(self, given: Mapping[nn.Module, Tensor] | None = None) -> TermValues:
        """The posterior mean of each term, or the node values that are `given` for its curve."""
        return TermValues.from_terms(self.layout, self.terms, given)

    def branching_matrix(self) -> Tensor:
        """(*batch_shape, target, source) how many events of each type one event triggers.

        With marks, it is the mean over those of the training events of the source's type.
        """
        self.trigger.warn_if_unfitted()
        total = self.trigger.axis.total(self.trigger.values)
        return ratio.matrix(self, total, [effect.values for effect in self.mark_effects])

    def branching_ratio(self) -> Tensor:
        """(*batch_shape) the integral of phi; with types, the matrix's spectral radius.

        With feedback it is the mean number of children that an event of the training data has
        through the trigger. It leaves out the feedback's own excitation and inhibition.
        """
        return ratio.spectral_radius(self.branching_matrix())

    def link_probability(self) -> Tensor:
        """Shaped like `branching_matrix()`: the probability that each entry is not zero."""
        self.trigger.require_posterior()
        if self.feedback is not None:
            raise ValueError("with feedback, types also act through its curves: see response")
        if not self.links.probability.numel():
            raise ValueError("this model has no link probabilities: a new fit gives them")
        return self.links.probability.clone()

    def branching_matrix_interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """(low, high), each shaped like `branching_matrix()`."""
        return ratio.interval(self, ratio.matrices(self), self.branching_matrix(), level)

    def branching_ratio_interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """(low, high), each shaped like `branching_ratio()`."""
        return ratio.interval(
            self, ratio.spectral_radius(ratio.matrices(self)), self.branching_ratio(), level
        )

    def cautions(self) -> list[str]:
        """What about this fit should make one wary, in words."""
        return ratio.cautions(self)

    def summary(self) -> Summary:
        """What the fit found, with intervals and warnings. Print it, or show it in a notebook."""
        return summarise(self, pooled(self))

    def plot(self, *, level: float | None = 0.9) -> "Figure":
        """One figure with the baseline, the trigger, any links, and each effect."""
        from torch_sgphp.analysis.plots.overview import plot_model  # It imports matplotlib.

        return plot_model(self, level)

    def draw(self, count: int, *, seed: int = 0) -> Draws:
        """Draw mu and phi together from the calibrated posterior."""
        return Draws(*self.draw_curves(count, seed=seed)[:2])

    def draw_curves(self, count: int, *, seed: int = 0) -> list[Tensor]:
        """(count, *batch_shape, G) joint posterior draws of the node values of each of `curves`."""
        size = at_least("count", count, 1) * sum(curve.values.numel() for curve in self.curves)
        at_most("the number of values to draw", size, _MOST_DRAWN, "draw fewer at a time")
        chunks = zip(*posterior.draws(self, count, seed), strict=True)
        return [torch.cat(parts, 1) if parts[1:] else parts[0] for parts in chunks]

    def noise(self, count: int, seed: int) -> Tensor:
        """(groups, P, count) the standard normal variables behind `draw_curves`."""
        return torch.cat([drawn for _, drawn in posterior.noise(self, count, seed)])

    def average(self) -> "SGPHP":
        """One model whose curves are the means over this batch of models."""
        if not self.batch_shape:
            raise ValueError("average() needs a batch of models, but batch_shape is ()")
        merged = SGPHP(**vars(dataclasses.replace(self.settings, batch_shape=(), pooling=None)))
        merged.to(self.baseline.values).set_extra_state(self.get_extra_state())
        merged.mark_distribution = copy.deepcopy(self.mark_distribution)
        if self.links.probability.numel():  # The intervals of an average come from its draws.
            merged.links.probability = self.links.probability.mean(0)
        if self.wandering is not None and merged.wandering is not None:
            merged.wandering.assign_average(self.wandering)
        if self.feedback is not None:
            merged.get_submodule("effects.feedback").start_as_average(self.feedback)  # type: ignore[operator]
        posterior.average(self, merged)
        return merged

    def get_extra_state(self) -> dict[str, Any]:
        return {
            "geometry": {name: getattr(self.settings, name) for name in _GEOMETRY},
            "support": self.support,
            "spells": self.spells,
            "baseline_nodes": self._nodes,
            "type_names": self.type_names and list(self.type_names),
            "unit": self.unit,
            "record": copy.deepcopy(self.record),
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        chosen = {"support": state["support"], "spells": state.get("spells")}
        settings = self.given.in_unit(state["unit"] or _UNIT_UNTIL_FITTED)
        for name, theirs in (state["geometry"] | chosen).items():
            if (ours := getattr(settings, name)) not in ("auto", theirs):
                raise ValueError(f"the state has {name}={theirs!r}, the model {ours!r}")
        self.unit, self.record = state["unit"], copy.deepcopy(state.get("record", {}))
        if "coarse" in state:  # before version 4
            state = state | {"baseline_nodes": FEWEST_NODES if state["coarse"] else USUAL_NODES}
        self._nodes = state["baseline_nodes"]
        self.set_axes(state["support"] or 1.0)
        self.support = state["support"]
        self.set_spells(chosen["spells"])
        self.type_names = state["type_names"] and tuple(state["type_names"])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, whole or not at all. `load` reads it."""
        state = {k: v.cpu() if isinstance(v, Tensor) else v for k, v in self.state_dict().items()}
        storage.write(path, {"settings": self.given.to_plain(), "state": state})

    def extra_repr(self) -> str:
        return self.given.describe()


def pooled(model: SGPHP) -> SGPHP:
    """The one model that scores any data: a batch of independent models gives its average."""
    return model.average() if model.batch_shape else model


def require_sequences(data: Any) -> None:
    if not isinstance(data, EventSequences):
        raise TypeError(
            f"data must be EventSequences, got {type(data).__name__}; "
            "make it with EventSequences.from_arrays or read_events"
        )
