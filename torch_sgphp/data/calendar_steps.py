"""The covariates that the calendar gives, as step functions on the wall clock."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sgphp.data.flat import FlatSequences
from torch_sgphp.data.step_function import Steps
from torch_sgphp.data.units import SECONDS
from torch_sgphp.data.wall_clock import wall_steps

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
MONTHS = (
    *("January", "February", "March", "April", "May", "June", "July"),
    *("August", "September", "October", "November", "December"),
)
_DAY, _HALF_HOURS = SECONDS["day"], 48
WEEKEND = ("weekdays", *(f"weekend {n // 2:02}:{n % 2 * 30:02}" for n in range(_HALF_HOURS)))
HOLIDAYS = ("other days", "holidays")
_TREND_STEPS = 128


class Rule(NamedTuple):
    """A covariate that is constant within each `step` of the wall clock, in seconds.

    `value` maps the indices of steps, counted from 1970, to the covariate's values.
    """

    step: float
    value: Callable[[np.ndarray], np.ndarray]
    categories: tuple[str, ...] | None = None

    def steps(self, name: str, data: FlatSequences, low: Tensor, high: Tensor) -> Steps:
        """The covariate of each sequence, from (S,) `low` to `high`."""
        if data.epoch is None or data.unit is None:
            raise ValueError(f"the covariate {name} needs events with dates, and these have none")
        unit = SECONDS[data.unit]
        seconds = torch.cat([data.epoch + low * unit, data.epoch + high * unit])
        first, last = (float(s) // _DAY * _DAY for s in seconds.aminmax()) if len(data) else (0, 0)
        instants, counts = wall_steps(data.timezone, first - _DAY, last + 2 * _DAY, self.step)
        values = self.value(counts)
        changes = np.append(True, np.diff(values) != 0)
        times = low.new_tensor((instants[changes] - first) / unit)
        rows, shift = torch.zeros_like(data.lengths), (data.epoch - first) / unit
        return Steps(
            times, low.new_tensor(values[changes]), rows, rows + len(times), shift, self.categories
        )


def day_of_year(days: np.ndarray) -> np.ndarray:
    """The day of the year, from 1, for days that count from 1970."""
    dates = days.astype("M8[D]")
    return (dates - dates.astype("M8[Y]")).astype(int) + 1


def _weekday(days: np.ndarray) -> np.ndarray:
    return (days + 3) % 7  # 1970 began on a Thursday.


def _month(days: np.ndarray) -> np.ndarray:
    return days.astype("M8[D]").astype("M8[M]").astype(int) % 12


def _weekend(half_hours: np.ndarray) -> np.ndarray:
    days, within = np.divmod(half_hours, _HALF_HOURS)
    return np.where(_weekday(days) > 4, 1 + within, 0)


RULES = {
    "weekday": Rule(_DAY, _weekday, WEEKDAYS),
    "month": Rule(_DAY, _month, MONTHS),
    "weekend": Rule(_DAY / _HALF_HOURS, _weekend, WEEKEND),
    "season": Rule(_DAY, day_of_year),
}


def holiday_rule(dates: Sequence[str]) -> Rule:
    listed = np.array(dates, dtype="M8[D]").astype(int)
    return Rule(_DAY, lambda days: np.isin(days, listed).astype(int), HOLIDAYS)


def trend_steps(
    data: FlatSequences, low: Tensor, high: Tensor, span: tuple[float, float] | None = None
) -> Steps:
    """The date, in days of Unix time; or without dates, each sequence's own time.

    It rises in even steps across `span`, by default all of `low` to `high`, and is flat outside.
    """
    shift, scale = torch.zeros_like(low), 1.0
    if data.epoch is not None and data.unit is not None:
        shift, scale = data.epoch / SECONDS[data.unit], _DAY / SECONDS[data.unit]
    if span is None:
        ends = torch.cat([low + shift, high + shift])[(high > low).repeat(2)] / scale
        span = (float(ends.min()), float(ends.max())) if len(ends) else (0.0, 1.0)
    values = torch.linspace(*span, _TREND_STEPS + 1, dtype=low.dtype, device=low.device)
    middles = ((values[1:] + values[:-1]) / 2 - span[0]) * scale
    times, rows = torch.cat([low.new_tensor([-torch.inf]), middles]), torch.zeros_like(data.lengths)
    return Steps(times, values, rows, rows + len(times), shift - span[0] * scale)
