"""The arguments of a model: their rules, the axes they imply, and their stored form."""

import dataclasses
import math
from typing import Any, Literal

import numpy as np

from torch_sgphp.data.calendar import whole_dates
from torch_sgphp.data.checks import at_least, at_most, names, one_of
from torch_sgphp.data.distances import checked_distance
from torch_sgphp.data.durations import checked, in_unit
from torch_sgphp.data.region import region_text
from torch_sgphp.nn.combinations import require_compatible
from torch_sgphp.nn.effects.base import Effect
from torch_sgphp.nn.effects.covariate import Covariate, Holidays
from torch_sgphp.nn.effects.mark import Mark
from torch_sgphp.nn.feedback.parts import KINDS, PARTS
from torch_sgphp.nn.gp.axes import ConstantAxis, LinearAxis, LogAxis, PeriodicAxis, RepeatingAxis
from torch_sgphp.nn.gp.covariances import Covariance, Matern32, Matern52, SquaredExponential
from torch_sgphp.nn.gp.prior import GP
from torch_sgphp.nn.space.terms import NAMES

EFFECTS = {"covariates": Covariate, "marks": Mark}  # by the argument that names them
_PAPER_NODES, _PAPER_INDUCING = 321, 10
_FEWEST_NODES, USUAL_NODES, _EVENTS_A_CELL = 33, 129, 16  # of a baseline on a window
LAG_FLOOR = 1e-5
MOST_FEEDBACK_TYPES = 24
MOST_TYPES, _MOST_TRIGGERS = 1000, 5e6
_LINK_BYTES = 2200  # that a model keeps for each pair of types

LENGTHS = ("window", "period", "support", "lag_floor", "spells")

Mask = tuple[tuple[bool, ...], ...]


@dataclasses.dataclass(kw_only=True)
class Settings:
    """See `SGPHP` for the meaning of each.

    As given, a length of time may be text, such as "3h". `in_unit` gives those to compute with.
    """

    window: float | None = None
    support: float | Literal["auto"] = "auto"
    inference: str = "mean_field"
    batch_shape: tuple[int, ...] = ()
    pooling: str | None = None
    period: float | None = None
    num_types: int | None = None
    links: Mask | None = None
    lag_scale: str = "auto"
    lag_floor: float | None = None
    levels: bool = False
    spells: float | Literal["auto", False] | None = None
    baseline: GP | Literal["constant"] = dataclasses.field(default_factory=GP)
    trigger: GP = dataclasses.field(default_factory=GP)
    preset: str | None = None
    covariates: tuple[str, ...] = ()
    holidays: tuple[str, ...] = ()
    marks: tuple[str, ...] = ()
    feedback: tuple[str, ...] = ()
    space: bool = False
    reach: float | str | None = None
    region: str | None = None

    def __post_init__(self) -> None:
        for name in ("window", "period", "lag_floor"):
            if getattr(self, name) is not None:
                setattr(self, name, checked(name, getattr(self, name)))
        self.support = "auto" if self.support == "auto" else checked("support", self.support)
        if self.spells is False and not self.space:
            self.spells = None
        elif self.spells is None and self.space and self.inference != "gibbs" and not self.preset:
            self.spells = "auto"  # Where the rate wanders, a hot spot's events foretell each other.
        elif self.spells is not None and self.spells is not False:
            self.spells = "auto" if self.spells == "auto" else checked("spells", self.spells)
        if self.num_types is not None:
            self.num_types = at_least("num_types", self.num_types, 1)
            if self.num_types > MOST_TYPES:
                raise ValueError(
                    f"num_types must be at most {MOST_TYPES:,}, got {self.num_types:,}, whose "
                    f"links would take {_LINK_BYTES * self.num_types**2 / 1e9:,.0f} GB: merge "
                    "the rare types or, if they are ids, use them as sequences"
                )
        self.links = link_mask(self.links)
        if self.links is not None and len(self.links) != self.num_types:
            raise ValueError(
                f"links must have a row and a column for each of num_types={self.num_types}, "
                f"got {len(self.links)}"
            )
        if not isinstance(self.batch_shape, tuple | list) or len(self.batch_shape) > 1:
            raise ValueError(f"batch_shape must be () or (sequences,), got {self.batch_shape!r}")
        self.batch_shape = tuple(at_least("batch_shape", n, 1) for n in self.batch_shape)
        curves = math.prod(self.batch_shape) * (self.num_types or 1) ** 2
        at_most("the batch's number of triggers", curves, _MOST_TRIGGERS, "fit it in parts")
        self.levels = bool(self.levels)
        self.inference = one_of("inference", self.inference, "mean_field", "em", "gibbs")
        self.lag_scale = one_of("lag_scale", self.lag_scale, "auto", "linear", "log")
        if self.preset is not None:
            self.preset = one_of("preset", self.preset, "paper")
        if self.pooling is not None:
            self.pooling = one_of("pooling", self.pooling, "partial", "types")
        if self.baseline == "constant":
            self.baseline = "constant"  # a NumPy string would be saved, and then refused on loading
        elif not isinstance(self.baseline, GP):
            raise ValueError(f'baseline must be a GP or "constant", got {self.baseline!r}')
        if not isinstance(self.trigger, GP):
            raise ValueError(f"trigger must be a GP, got {self.trigger!r}")
        for name in EFFECTS:
            setattr(self, name, names(name, getattr(self, name)))
        self.holidays = whole_dates("holidays", self.holidays)
        self.feedback = feedback_kinds(self.feedback)
        self.space, self.region = bool(self.space), region_text(self.region)
        self.reach = None if self.reach in (None, "auto") else checked_distance("reach", self.reach)
        self._check_combination()

    def _check_combination(self) -> None:
        clocks = [self.window is not None, self.period is not None, self.baseline == "constant"]
        if not any(clocks) or all(clocks[:2]) or all(clocks[1:]):
            raise ValueError(
                'give one of window=, period= and baseline="constant", '
                f"got window={self.window} and period={self.period}"
            )
        if self.lag_floor is not None and self.lag_scale != "log":
            raise ValueError('lag_floor needs lag_scale="log"')
        if self.lag_scale == "log" and isinstance(self.trigger.lengthscale, str):
            raise ValueError("on a log axis the trigger's lengthscale must be a number, in log lag")
        if self.pooling == "types" and not 1 < (self.num_types or 1) <= MOST_FEEDBACK_TYPES:
            raise ValueError(
                f'pooling="types" needs num_types from 2 to {MOST_FEEDBACK_TYPES}, '
                f"got {self.num_types}"
            )
        if self.pooling == "partial" and not self.batch_shape:
            raise ValueError('pooling="partial" needs batch_shape=(len(data),), got ()')
        effects = self.effect_names
        if self.holidays and effects.count("holidays") > 1:
            raise ValueError("'holidays' names the effect of holidays=: rename that column")
        if twice := [name for name in effects if effects.count(name) > 1]:
            raise ValueError(
                f"marks and covariates must have distinct names, got {twice[0]!r} twice"
            )
        if taken := [name for name in effects if self.feedback and name in PARTS]:
            raise ValueError(f"{taken[0]!r} names a curve of the feedback: rename that column")
        if taken := [name for name in effects if self.space and name in NAMES]:
            raise ValueError(f"{taken[0]!r} names a term of space: rename that column")
        if not self.space and (self.reach or self.region):
            raise ValueError(f"{'reach' if self.reach else 'region'} needs space=True")
        if self.feedback and (self.num_types or 1) > MOST_FEEDBACK_TYPES:
            raise ValueError(
                f"feedback with over {MOST_FEEDBACK_TYPES} types would take too much memory, got "
                f"num_types={self.num_types}: merge the rare types"
            )
        require_compatible(self.chosen())

    def chosen(self) -> set[str]:
        """The arguments that are in use, each by its name and as name=value."""
        used = {name: value for name, value in vars(self).items() if value}
        plain = {name: value for name, value in used.items() if isinstance(value, bool | str)}
        return {*used, *(f"{name}={value!r}".replace("'", '"') for name, value in plain.items())}

    @property
    def effect_names(self) -> list[str]:
        """The names of the effects on the baseline and on the trigger."""
        return [*self.covariates, *self.marks, *["holidays"] * bool(self.holidays)]

    @property
    def many_types(self) -> bool:
        """Whether there are so many types that curves get fewer nodes, to keep W narrow."""
        return (self.num_types or 1) > 4 and self.pooling != "types"

    @property
    def type_shape(self) -> tuple[int, ...]:
        """(K,) with types, and () without."""
        return (self.num_types,) if self.num_types else ()

    @property
    def submodel_shape(self) -> tuple[int, ...]:
        """A submodel is one target type of one model of the batch."""
        return (*self.batch_shape, *self.type_shape)

    def in_unit(self, unit: str | None) -> "Settings":
        return Settings(**with_numbers(vars(self), unit))

    def with_lag_floor(self, floor: float | None) -> "Settings":
        """Resolve lag_scale="auto": to logarithmic above this floor, or to linear for None."""
        if self.lag_scale != "auto":
            return self
        return dataclasses.replace(self, lag_scale="log" if floor else "linear", lag_floor=floor)

    @property
    def has_durations(self) -> bool:
        return vars(self) != with_numbers(vars(self), "second")

    def effects(self) -> list[Effect]:
        """New effects, one for each submodel of the model."""
        shape = self.submodel_shape
        named = [kind(name, shape) for key, kind in EFFECTS.items() for name in getattr(self, key)]
        return named + ([Holidays(self.holidays, shape)] if self.holidays else [])

    def priors(self) -> tuple[GP, GP]:
        """The baseline's and the trigger's prior, with the preset filled in."""

        def fill(gp: GP) -> GP:
            if self.preset is None:
                return gp
            return dataclasses.replace(
                gp, num_inducing=gp.num_inducing or _PAPER_INDUCING, nodes=gp.nodes or _PAPER_NODES
            )

        # Only the product bound * sigmoid(f) matters to a constant, so f is left little room.
        constant = GP(variance=0.01, lengthscale=1.0, num_inducing=2)
        return constant if self.baseline == "constant" else fill(self.baseline), fill(self.trigger)

    def axes(self, support: float, most: int = USUAL_NODES) -> tuple[LinearAxis, LinearAxis]:
        """The baseline's and the trigger's axis.

        Args:
            most: the nodes that a baseline on a window may have, unless they are given by hand.
                Below 49 the events are so few that a trigger on a linear axis has fewer too.
        """
        baseline, trigger = self.priors()
        many = self.many_types
        time: LinearAxis = ConstantAxis(support)
        if self.period is not None:
            # Where each period has its own level, the rate jumps between periods anyway.
            kind = RepeatingAxis if self.spells == self.period else PeriodicAxis
            time = kind(self.period, baseline.nodes or _enough(253, baseline))
        elif self.window is not None and self.baseline != "constant":
            usual = min(most, 65) if many else most
            time = LinearAxis(self.window, baseline.nodes or _enough(usual, baseline))
        usual = 33 if many else 65
        if self.lag_scale == "log":
            nodes = trigger.nodes or _enough(usual, trigger)
            return time, LogAxis(support, nodes, self.lag_floor or support * LAG_FLOOR)
        usual = min(usual, 2 * most - _FEWEST_NODES)
        return time, LinearAxis(support, trigger.nodes or _enough(usual, trigger))

    def describe(self) -> str:
        """The arguments that are not at their default."""
        return ", ".join(
            f"{field.name}={sum(map(sum, value))} allowed"
            if field.name == "links"
            else f"{field.name}=..."
            if field.name in ("region", "holidays")
            else f"{field.name}={value!r}"
            for field in dataclasses.fields(self)
            if not isinstance(value := getattr(self, field.name), GP) and value != field.default
        )

    def to_plain(self) -> dict[str, Any]:
        """Only numbers, strings, lists and dicts. A covariance is stored as its class name."""
        plain = {key: list(v) if isinstance(v, tuple) else v for key, v in vars(self).items()}
        plain["links"] = self.links and [list(row) for row in self.links]
        for name, gp in plain.items():
            if isinstance(gp, GP):
                plain[name] = vars(gp) | {"covariance": type(gp.covariance).__name__}
        return plain

    @classmethod
    def from_plain(
        cls, plain: dict[str, Any], covariances: tuple[Covariance, ...] = ()
    ) -> "Settings":
        offered = (SquaredExponential(), Matern52(), Matern32(), *covariances)
        arguments = dict(plain)
        # Of two instances of one class, the first is the baseline's.
        for name, order in (("baseline", offered[::-1]), ("trigger", offered)):
            known = {type(covariance).__name__: covariance for covariance in order}
            if isinstance(gp := plain.get(name), dict):
                kind = gp.get("covariance", "SquaredExponential")
                if kind not in known:
                    raise ValueError(
                        f"the {name}'s covariance {kind} is not one of {', '.join(known)}; "
                        f"for one of your own, pass covariances=({kind}(),) to load"
                    )
                fields: dict[str, Any] = {**gp, "covariance": known[kind]}
                arguments[name] = GP(**fields)
        return cls(**arguments)


def baseline_nodes(events: int) -> int:
    """The number of nodes that this many events can resolve, in a baseline on a window."""
    return min(max(_FEWEST_NODES, 1 + events // _EVENTS_A_CELL), USUAL_NODES)


def with_numbers(arguments: dict[str, Any], unit: str | None) -> dict[str, Any]:
    """Arguments of `SGPHP`, with a number of `unit` in place of each duration."""
    found = {k: in_unit(k, v, unit) if k in LENGTHS else v for k, v in arguments.items()}
    for name, gp in found.items():
        if isinstance(gp, GP) and isinstance(gp.lengthscale, str):
            length = in_unit(f"the {name}'s lengthscale", gp.lengthscale, unit)
            found[name] = dataclasses.replace(gp, lengthscale=length)
    return found


def feedback_kinds(given: Any) -> tuple[str, ...]:
    """All of `KINDS` for True, or those that are named."""
    if isinstance(given, bool | np.bool_):
        return KINDS if given else ()
    chosen = [one_of("feedback", kind, *KINDS) for kind in names("feedback", given)]
    return tuple(kind for kind in KINDS if kind in chosen)


def link_mask(given: Any) -> Mask | None:
    """A square mask as plain data, from nested lists, an array or a tensor on any device."""
    if given is None:
        return None
    mask = np.asarray(given.tolist() if hasattr(given, "tolist") else given, dtype=object)
    if mask.ndim != 2 or len(mask) != len(mask.T) or not all(x in (0, 1) for x in mask.flat):
        raise ValueError(
            "links must be a square mask of True and False, as [target, source]; got "
            + (
                f"shape {mask.shape}"
                if mask.ndim != 2 or len(mask) != len(mask.T)
                else "other values"
            )
        )
    return tuple(map(tuple, mask.astype(bool).tolist()))


def _enough(nodes: int, gp: GP) -> int:
    """The default number of nodes, or more where inducing points were asked for by hand."""
    return max(nodes, 2 * (gp.num_inducing or 0) + 1)
