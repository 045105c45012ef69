"""`SGPHP`: the model's arguments, and all that a user may ask of it."""

import dataclasses
import operator
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import torch
from torch import Tensor

from torch_sgphp.data.checks import at_least, at_most, names
from torch_sgphp.data.durations import Duration
from torch_sgphp.data.notes import listed
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn import storage
from torch_sgphp.nn.base import HawkesModel
from torch_sgphp.nn.gp.prior import GP
from torch_sgphp.nn.likelihood import gradients
from torch_sgphp.nn.likelihood.conditional import ConditionalIntensity
from torch_sgphp.nn.posterior import draws as posterior
from torch_sgphp.nn.posterior import members, ratio
from torch_sgphp.nn.settings import Settings, feedback_kinds, link_mask
from torch_sgphp.nn.summary import Summary, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_DRAWN = 2e9


class Draws(NamedTuple):
    """Joint posterior draws, as node values: `rate.axis.interpolate` turns them into curves."""

    baseline: Tensor  # (D, *baseline.batch_shape, G)
    trigger: Tensor  # (D, *trigger.batch_shape, G)


class SGPHP(HawkesModel):
    """intensity(t) = mu(t) + sum over t_j < t of phi(t - t_j), both sigmoid-GP rates (Eq. 1).

    Effects multiply them: mu(t) by s(x(t)) for each covariate, and phi by k(mark_j) for each mark.

    A length of time is a number in the data's unit, or a duration such as "3h" or a `Timedelta`.

    Args:
        window: T. The baseline is a function of the time since a sequence's origin, up to this.
        support: T_phi, the longest lag at which an event excites; "auto" leaves it to `fit`.
        inference: "mean_field" (Algorithm 2), "em" (Algorithm 1) or "gibbs".
        batch_shape: (M,) for M independent models: one for each of the data's groups or, if it
            has none, for each sequence.
        pooling: "partial" shrinks those models towards shared curves, by learned `spreads`.
            "types" gives all types the same curves, of which each takes a constant share.
        period: in place of `window`, a baseline that repeats.
        num_types: K. Gives `baseline` a dimension K and `trigger` two, [target, source].
        links: a boolean (K, K) mask of the [target, source] triggers that may exist. The others
            are zero. Of many, `fit` keeps only those that the data gives some sign of.
        lag_scale: "log" for a trigger that spans orders of magnitude of lag, or "linear". "auto"
            is linear, unless `fit` finds a peak at lags too short for that axis.
        lag_floor: the lag below which that axis is linear; by default 1e-5 of the support.
        levels: give each sequence a Gamma-distributed level that multiplies its baseline.
        spells: give each stretch of time of this length a level, correlated with its neighbours',
            that multiplies the baseline; "auto" leaves it to `fit`, which may find none. By default
            there are none, but with `space` it is "auto", and False then leaves them out.
        baseline: a `GP` of what to fix by hand, or "constant" in place of `window`.
        trigger: likewise a `GP`.
        preset: "paper" for the algorithms as printed.
        covariates: the names of those that multiply the baseline: columns that the data got from
            `with_covariates`, or else the calendar's: "weekday", "month", "weekend" (other hours on
            Saturdays and Sundays), "season" (a smooth yearly rhythm) and "trend".
        holidays: dates that share one factor on the baseline. List later ones too, for forecasts.
        marks: the names of those that scale an event's offspring.
        feedback: multiply the intensity, up or down, by curves of the recent history. True gives
            all; or name some of "last", "recent", "start" and "clock".
        space: model the places too. The baseline is multiplied by a map, and the trigger by a
            spread with distance, which may grow with each mark that is a number.
        reach: the longest distance at which an event excites, in the unit of the places, or such
            as "500m" if they were degrees. By default `fit` chooses it.
        region: the polygon within which events were observed, in the coordinates that were read:
            (n, 2) corners, GeoJSON, WKT, a Shapely geometry or a file. By default, the whole plane.

    Attributes:
        given, settings: the arguments; in the latter, durations are numbers of the data's unit,
            and the lag scale is the one in use.
        record: plain data on the last fit: the size and the clock of its data, and how it went.
        group_names: in a batch that was fitted to groups, that of each model.
        terms: each factor of the intensity: what it reads and multiplies, and who shares it.
        effects: each curve of a covariate, a mark or the feedback, by name. Each has a mean of 1.
        space: with places, the `map`, the `spread` and its `reach`; or None.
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
        lag_scale: str = "auto",
        lag_floor: Duration | None = None,
        levels: bool = False,
        spells: Duration | Literal[False] | None = None,
        baseline: GP | Literal["constant"] | None = None,
        trigger: GP | None = None,
        preset: str | None = None,
        covariates: Sequence[str] = (),
        holidays: Any = (),
        marks: Sequence[str] = (),
        feedback: bool | Sequence[str] = False,
        space: bool = False,
        reach: float | str | None = None,
        region: Any = None,
    ) -> None:
        lengths: dict[str, Any] = {"window": window, "support": support, "period": period}
        lengths |= {"lag_floor": lag_floor, "spells": spells}
        given = Settings(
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
            holidays=holidays,
            marks=names("marks", marks),
            feedback=feedback_kinds(feedback),
            space=space,
            reach=reach,
            region=region,
        )
        super().__init__(given)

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

        The rates are the posterior means, and levels and spells are integrated out. In a batch,
        each sequence is scored by its group's model; without groups, sequence s by model s. After
        `scored_from`, it is that of the later part given the earlier. With space it is that of the
        times and the places.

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

    def branching_matrix(self) -> Tensor:
        """(*batch_shape, target, source) how many events of each type one event triggers.

        With marks, it is the mean over those of the training events of the source's type.
        """
        return ratio.branching_matrix(self)

    def branching_ratio(self) -> Tensor:
        """(*batch_shape) the integral of phi; with types, the matrix's spectral radius.

        With feedback it is the mean number of children that an event of the training data has
        through the trigger. It leaves out the feedback's own excitation and inhibition.
        """
        return ratio.branching_ratio(self)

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
        return ratio.matrix_interval(self, level)

    def branching_ratio_interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """(low, high), each shaped like `branching_ratio()`."""
        return ratio.ratio_interval(self, level)

    def cautions(self) -> list[str]:
        """What about this fit should make one wary, in words."""
        return ratio.cautions(self)

    def summary(self) -> Summary:
        """What the fit found, with intervals and warnings. Print it, or show it in a notebook."""
        return summarise(self)

    def plot(self, *, level: float | None = 0.9) -> "Figure":
        """One figure with the baseline, the trigger, any links, and each effect."""
        from torch_sgphp.nn.plots.overview import plot_model  # It imports matplotlib.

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
        """(submodels, P, count) the standard normal variables behind `draw_curves`."""
        return torch.cat([drawn for _, drawn in posterior.noise(self, count, seed)])

    def average(self) -> "SGPHP":
        """One model whose curves are the means over this batch of models."""
        if not self.batch_shape:
            raise ValueError("average() needs a batch of models, but batch_shape is ()")
        posterior.average(self, merged := _unbatched(self, self.settings))
        return merged

    def __getitem__(self, index: int | str) -> "SGPHP":
        """A copy of one model of a batch, by its position or its group's name.

        It has its own intervals, and scores any sequences.
        """
        if not self.batch_shape:
            raise TypeError("model[i] needs a batch of models, but batch_shape is ()")
        if isinstance(index, str):
            if index not in (groups := self.group_names or ()):
                has = f"they are {listed(groups)}" if groups else "this batch was fitted to none"
                raise KeyError(f"no group is called {index!r}: {has}")
            index = groups.index(index)
        index, count = operator.index(index), self.batch_shape[0]
        if not -count <= index < count:
            raise IndexError(f"the batch has {count} models, so it has no model {index}")
        one = _unbatched(self, self.given)
        one.adopt_effects(self)
        one.load_state_dict(members.state_of(self, index))
        return one

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, whole or not at all. `load` reads it."""
        if added := self.added_effects:
            warnings.warn(
                f"load cannot rebuild the effect of {added[0].name}, which was added by hand: "
                "keep model.state_dict() too, for a model that has it",
                stacklevel=2,
            )
        state = {k: v.cpu() if isinstance(v, Tensor) else v for k, v in self.state_dict().items()}
        storage.write(path, {"settings": self.given.to_plain(), "state": state})


def mean_model(model: SGPHP) -> SGPHP:
    """`averaged(model)` without its uncertainty, which is costly and which scores do not need."""
    if not model.batch_shape:
        return model
    posterior.average_means(model, merged := _unbatched(model, model.settings))
    return merged


def scoring_model(model: SGPHP) -> SGPHP:
    """The model that scores held-out data: `mean_model`, unless each group has its own model."""
    return model if model.group_names else mean_model(model)


def _unbatched(batch: SGPHP, settings: Settings) -> SGPHP:
    """A new model, on the device of `batch`."""
    single = dataclasses.replace(settings, batch_shape=(), pooling=None)
    return SGPHP(**vars(single)).to(batch.baseline.values)
