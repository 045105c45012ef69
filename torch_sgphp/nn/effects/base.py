"""An *effect* is a curve of a covariate or a mark, which multiplies the baseline or the trigger."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from torch_sgphp.data.covariates import Steps
from torch_sgphp.data.notes import listed
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.curves.labels import Labels
from torch_sgphp.nn.curves.posterior import half_width, shifts
from torch_sgphp.nn.curves.rate import SigmoidGPRate
from torch_sgphp.nn.effects.axes import CategoryAxis, NumberAxis
from torch_sgphp.nn.effects.calendar_axes import axis_from_plain
from torch_sgphp.nn.gp.axes import LinearAxis
from torch_sgphp.nn.gp.prior import GP
from torch_sgphp.nn.terms import Component

Categories = tuple[str, ...] | None

_MOST_CATEGORIES = 300
_NUDGE = 1e-3  # of a standard deviation, to find how the curve moves between and past its nodes
WIDEST = 3.0  # standard deviation of a log effect: a factor of 140 either way, at 90%
_UNRELATED = 1e-5  # a lengthscale at which no two categories are correlated


class Effect(SigmoidGPRate):
    """s(x) = bound * sigmoid(f(x)), a positive factor with a mean of 1 over the training data.

    Call it with numbers, or with the labels of categories. It is linear between its nodes.
    A *position* counts nodes: 2.5 is midway from the third to the fourth.

    Attributes:
        component: what it multiplies, as in `Term`.
        trends: whether s has a learned factor exp(slope * z), so that it keeps rising or falling
            where values are rare, and for one more length of its axis past those seen. Otherwise
            it stays level past them.
        usage: (G,) the share of the training data at each node, under which the mean is taken.
    """

    trends: ClassVar[bool] = False
    component: Component
    usage: Tensor

    def __init__(self, name: str, batch_shape: tuple[int, ...] = ()) -> None:
        super().__init__(NumberAxis(0.0, 1.0), batch_shape=batch_shape)
        self.name, self.settled = name, False
        self.values.fill_(1)
        self.register_buffer("usage", self.values.new_zeros(self.axis.nodes))

    @property
    def categories(self) -> Categories:
        """The labels, or None for a number."""
        return self.axis.categories if isinstance(self.axis, CategoryAxis) else None

    @property
    def grid(self) -> Tensor | tuple[str, ...]:
        """The x at which the effect is computed: its categories, or (G,) numbers."""
        z = torch.linspace(0, 1, self.axis.nodes, dtype=torch.float64, device=self.values.device)
        return self.categories or self.axis.from_unit(z)

    @property
    def reads(self) -> str:
        return "value"

    @property
    def description(self) -> str:
        """What it reads from the data, in words."""
        return f"{self.name} of the parent" if self.component == "triggered" else self.name

    def interval(self, x: Any, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """(low, high), each shaped like `self(x)`: the pointwise credible interval."""
        if len(self.samples):
            return self._band(self.samples, x, level)
        self.require_posterior()
        mean, relative = self(x), self.log_loadings().movedim(-1, 0)
        moved = self._at_points(self.values * (_NUDGE * relative).exp(), x)
        std = ((moved / mean).log().nan_to_num(0.0).norm(dim=0) / _NUDGE).clamp(max=WIDEST)
        factor = half_width(std, level).exp()
        return mean / factor, mean * factor

    def draw_from(self, noise: Tensor, part: slice = slice(None)) -> Tensor:
        """(D, *batch_shape, G) log-normal posterior draws, each with a mean of 1."""
        values, relative = self.values[part], self.log_loadings(part)
        draws = values * (shifts(relative, noise) - relative.square().sum(-1) / 2).exp()
        return draws / (draws @ self.usage)[..., None]

    def log_loadings(self, part: slice = slice(None)) -> Tensor:
        """(*batch_shape, G, P) the log effect's loadings, bounded so that draws are finite."""
        relative = self.loadings[part] / self.values[part][..., None]
        return relative / (relative.norm(dim=-1, keepdim=True) / WIDEST).clamp(min=1)

    def mean_field_draws(self, count: int, *, seed: int = 0) -> Tensor:
        draws = super().mean_field_draws(count, seed=seed)  # These lack the trend.
        return draws * (self.values / self.gp.posterior_mean(self.gp.moments(self.factors())))

    def at(self, values: Tensor, row: Tensor, position: Tensor, *, drawn: bool = False) -> Tensor:
        """The effect with node values `values[row]`, at `position`.

        Args:
            values: (..., G). The leading dimensions flatten to the rows.
            row, position: any shapes that broadcast together.
            drawn: the values are posterior draws. Past the axis, their trend then stays within a
                bounded factor of the posterior mean's.
        """
        last = self.axis.nodes - 1
        cell, fraction = self.between(position)
        node = row * (last + 1) + cell
        inside = torch.lerp(values.take(node), values.take(node + 1), fraction.to(values.dtype))
        if not self.trends or self.categories:
            return inside
        beyond = (position - position.clamp(0, last)).clamp(-last, last).to(values.dtype)
        change = beyond * self._slopes(values).take(2 * row + (beyond > 0))
        if drawn:
            slopes = self._slopes(self.values.to(values))
            usual = beyond * slopes.take(2 * (row % len(slopes)) + (beyond > 0))
            change = change.clamp(usual - WIDEST, usual + WIDEST)
        return inside * change.exp()

    def _slopes(self, values: Tensor) -> Tensor:
        """(rows, 2) the least-squares slope of the log effect, over each half of the axis."""
        logs, half = values.reshape(-1, self.axis.nodes).log(), (self.axis.nodes - 1) // 2
        centred = torch.arange(half + 1, dtype=logs.dtype, device=logs.device) - half / 2
        halves = torch.stack([logs[:, : half + 1], logs[:, -half - 1 :]], 1)
        return halves @ centred / centred.square().sum()

    def between(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """The node to the left of each position, and the fraction of the way to the next."""
        position = position.clamp(0, self.axis.nodes - 1)
        cell = position.long().clamp_(max=self.axis.nodes - 2)
        return cell, position - cell

    def tally(self, row: Tensor, position: Tensor, weight: Tensor, rows: int) -> Tensor:
        """(rows, G) a histogram that splits each weight between the nodes around its position."""
        cell, fraction = self.between(position)
        node = (row * self.axis.nodes + cell).expand_as(weight).flatten()
        upper = (weight * fraction.to(weight.dtype)).flatten()
        total = weight.new_zeros(rows * self.axis.nodes).index_add_(0, node + 1, upper)
        return total.index_add_(0, node, weight.flatten() - upper).view(rows, self.axis.nodes)

    def position(self, values: Tensor, categories: Categories = None) -> Tensor:
        """The position on the axis of float64 numbers or, with `categories`, of their codes."""
        if not self.settled:
            raise ValueError(
                f"the effect of {self.name} is not fitted: call fit(model, data) first"
            )
        if (categories is None) != (self.categories is None) and values.numel():
            kinds = ("numbers", "categories")[:: 1 if categories else -1]
            raise ValueError(f"{self.name} must be {kinds[0]}, as in training; got {kinds[1]}")
        if categories is None or self.categories is None:
            return self.axis.to_unit(values) * (self.axis.nodes - 1)
        known = {label: index for index, label in enumerate(self.categories)}
        position = values.new_tensor([known.get(label, -1) for label in categories])[values.long()]
        if (position < 0).any():
            raise ValueError(
                f"{self.name} must be one of {listed(self.categories, 12)}, as in training; "
                f"got {categories[int(values[position < 0][0])]!r}"
            )
        return position

    def settle(
        self, values: Tensor, weight: Tensor, categories: Categories, axis: LinearAxis | None = None
    ) -> None:
        """Set the axis, unless given, and the usage from (n,) training values and their weights."""
        if len(categories or ()) > _MOST_CATEGORIES:
            raise ValueError(
                f"{self.name} must be numbers, or have at most {_MOST_CATEGORIES} categories; "
                f"got {len(categories or ()):,}, such as {listed(categories or (), 3)}"
            )
        self._move_to(axis or (CategoryAxis(categories) if categories else NumberAxis.over(values)))
        position = self.position(values, categories)
        usage = self.tally(position.new_zeros((), dtype=torch.int64), position, weight, 1)[0]
        self.usage = (usage / usage.sum()).to(self.values)

    def trend_basis(self) -> Tensor | None:
        """(G,) the standardised position of each node. The trend is exp(slope * this)."""
        if not self.trends or self.categories:
            return None
        usage = self.usage.double()
        z = torch.arange(len(usage), dtype=usage.dtype, device=usage.device)
        z = z - z @ usage
        return z / (z.square() @ usage).sqrt().clamp(min=1)

    def assign_average(self, batch: SigmoidGPRate, draws: Tensor) -> None:
        assert isinstance(batch, Effect)
        self._move_to(batch.axis)
        self.usage = batch.usage.clone()
        super().assign_average(batch, draws)

    def set_batch_shape(self, shape: tuple[int, ...]) -> None:
        """Reset to an effect of 1 everywhere, with this batch shape."""
        blank = Effect(self.name, shape).to(self.values)
        self.batch_shape, self.settled, self.gp.axis = blank.batch_shape, False, blank.axis
        for name, buffer in blank.named_buffers(recurse=False):
            setattr(self, name, buffer)

    def _move_to(self, axis: LinearAxis) -> None:
        self.set_axis(axis)
        self.usage, self.settled = self.values.new_zeros(axis.nodes), True
        self.prior = GP()
        if isinstance(axis, CategoryAxis) and not axis.smooth:
            self.prior = GP(lengthscale=_UNRELATED, num_inducing=axis.nodes)

    def _plain(self, x: Any) -> Any:
        return self.axis.numbers(x) if isinstance(self.axis, NumberAxis) else x

    def shown(self, x: Any) -> np.ndarray:
        x = super().shown(x)
        return self.axis.shown(x) if isinstance(self.axis, NumberAxis) else x

    def _at_points(self, values: Tensor, x: Any) -> Tensor:
        """(..., *x.shape) from (..., G) node values, at x as a user gives it."""
        points = np.asarray(x.detach().cpu() if isinstance(x, Tensor) else self._plain(x))
        labels = None
        if self.categories:
            labels = self.categories
            if np.isin(points.astype(str), labels).all() or points.dtype.kind in "UO":
                found, codes = np.unique(points.astype(str), return_inverse=True)
                points, labels = codes.reshape(points.shape), tuple(found.tolist())
            elif not np.isin(points, range(len(labels))).all():
                raise ValueError(
                    f"x must be among {listed(labels, 12)}, or count them from 0; got {x}"
                )
        elif points.dtype.kind == "U" or not np.isfinite(points.astype(np.float64)).all():
            raise ValueError(f"x must be finite numbers, as {self.name} is; got {x}")
        numbers = torch.as_tensor(np.array(points, dtype=np.float64), device=values.device)
        return self.at(values, every_row(values, numbers), self.position(numbers, labels))

    def get_extra_state(self) -> dict[str, Any]:
        axis: Any = self.axis
        return {"name": self.name, "axis": axis.to_plain() if self.settled else None}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        if state["name"] != self.name:
            raise ValueError(f"the state has an effect of {state['name']}, the model {self.name}")
        self.settled = state["axis"] is not None

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """The axis decides the sizes of the buffers, so it comes first."""
        if (state := state_dict.get(f"{prefix}_extra_state")) is not None:
            self._move_to(axis_from_plain(state["axis"] or {"low": 0.0, "high": 1.0}))
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def extra_repr(self) -> str:
        return repr(self.name)


def every_row(values: Tensor, points: Tensor) -> Tensor:
    """The `row` for which `Effect.at` reads all (..., G) `values` at all `points`."""
    rows = torch.arange(values[..., 0].numel(), device=values.device)
    return rows.view(values.shape[:-1] + (1,) * points.dim())


class BaselineEffect(Effect):
    """Multiplies the baseline by s(x(t)). Subclass this and write `read`."""

    component = "background"

    def read(self, data: EventSequences, low: Tensor, high: Tensor) -> Steps:
        """x as a step function of time, at least from (S,) `low` to `high` in each sequence."""
        raise NotImplementedError

    def axis_for(self, data: EventSequences, values: Tensor) -> LinearAxis | None:
        """A special axis for the (n,) training values, or None for the usual one."""
        return None


class TriggerEffect(Effect):
    """Multiplies the offspring of event j by k(x_j). Subclass this and write `read`."""

    component = "triggered"

    def read(self, data: EventSequences) -> tuple[Tensor, Categories]:
        """(N,) float64 x of each event; and if x is a category's index, the categories."""
        raise NotImplementedError


class Effects(nn.Module):
    """A model's effects, read like a dict by their names, which may be any text.

    Args:
        each_shape: the batch shape that each effect is given, if they have one in common.
    """

    def __init__(self, labels: Labels, each_shape: tuple[int, ...] | None = None) -> None:
        super().__init__()
        self.labels, self.each_shape = labels, each_shape

    def add(self, effect: Effect) -> None:
        """Make it a term of the model, for the next fit."""
        if effect.name in self:
            raise ValueError(f"the model has an effect of {effect.name!r} already")
        if self.each_shape is not None and effect.batch_shape != self.each_shape:
            effect.set_batch_shape(self.each_shape)
        effect.labels = self.labels
        self.add_module(str(len(self._modules)), effect)

    def values(self) -> list[Effect]:
        """The effects on the baseline and the trigger, and then the feedback's."""
        nested = [child.values() for child in self.children() if isinstance(child, Effects)]
        own = [child for child in self.children() if isinstance(child, Effect)]
        return own + [effect for each in nested for effect in each]

    def keys(self) -> list[str]:
        return [effect.name for effect in self.values()]

    def items(self) -> list[tuple[str, Effect]]:
        return [(effect.name, effect) for effect in self.values()]

    def __getitem__(self, name: str) -> Effect:
        if name not in (named := dict(self.items())):
            raise KeyError(f"the model has no effect of {name!r}; it has {list(named)}")
        return named[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __len__(self) -> int:
        return len(self.values())
