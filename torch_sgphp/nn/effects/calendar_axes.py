"""The axes of the calendar's smooth effects: the hours of the weekend, the season and the trend."""

import datetime
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sgphp.data.calendar import are_dates
from torch_sgphp.data.calendar_steps import WEEKEND, day_of_year
from torch_sgphp.data.units import SECONDS, find_zone
from torch_sgphp.nn.effects.axes import CategoryAxis, NumberAxis
from torch_sgphp.nn.gp.axes import PeriodicAxis

_DAY = SECONDS["day"]
_WEEKDAY_GAP = 0.25  # of the axis


class CalendarAxis:
    """Marks an axis whose values come from the calendar, and not from a column of the same name."""


class WeekendAxis(CalendarAxis, CategoryAxis):
    """Weekdays, and then each half hour of Saturday and Sunday.

    The half hours lie on a smooth curve. The covariance sees the weekdays at a distance from them.
    """

    smooth = True

    def __init__(self) -> None:
        super().__init__(WEEKEND)

    def covariance_points(self, like: Tensor) -> Tensor:
        hours = torch.linspace(
            _WEEKDAY_GAP, 1, self.nodes - 1, dtype=like.dtype, device=like.device
        )
        return torch.cat([hours.new_zeros(1), hours])

    def to_plain(self) -> dict[str, Any]:
        return {"calendar": "weekend"}


class SeasonAxis(CalendarAxis, NumberAxis):
    """The day of the year, on a circle: day 366 is day 1. A date may stand for its day."""

    distance, inducing_spacing = PeriodicAxis.distance, PeriodicAxis.inducing_spacing  # type: ignore[assignment]

    def __init__(self) -> None:
        super().__init__(1.0, 366.0)

    def numbers(self, x: Any) -> Any:
        if isinstance(x, Tensor) or not are_dates(values := np.asarray(x)):
            return x
        days = [_date(value).date() for value in values.flat]
        return day_of_year(np.array(days, dtype="M8[D]")).reshape(values.shape)

    def spoken(self, shown: Any) -> str:
        date = datetime.date(2001, 1, 1) + datetime.timedelta(round(shown) - 1)
        return f"on {date.day} {date:%B}"

    def to_plain(self) -> dict[str, Any]:
        return {"calendar": "season"}


class TrendAxis(CalendarAxis, NumberAxis):
    """From the first to the last of the training data, in the numbers of `trend_steps`."""

    def __init__(self, low: float, high: float, dated: bool, timezone: str | None) -> None:
        super().__init__(low, high)
        self.dated, self.timezone = dated, timezone

    def numbers(self, x: Any) -> Any:
        if not self.dated or isinstance(x, Tensor) or not are_dates(values := np.asarray(x)):
            return x
        zone = find_zone(self.timezone or "UTC")
        dates = (date.replace(tzinfo=date.tzinfo or zone) for date in map(_date, values.flat))
        return np.reshape([date.timestamp() / _DAY for date in dates], values.shape)

    def shown(self, values: np.ndarray) -> np.ndarray:
        """Dates, on the wall clock."""
        if not self.dated:
            return values
        zone = find_zone(self.timezone or "UTC")
        dates = (datetime.datetime.fromtimestamp(round(days * _DAY), zone) for days in values)
        return np.array([date.replace(tzinfo=None) for date in dates], dtype="M8[s]")

    def spoken(self, shown: Any) -> str:
        if not self.dated:
            return super().spoken(shown)
        date = _date(shown)
        is_brief = self.high - self.low < 7
        return f"on {date.date()}" + f" at {date:%H:%M}" * is_brief

    def to_plain(self) -> dict[str, Any]:
        names = ("low", "high", "dated", "timezone")
        return {"calendar": "trend"} | {name: getattr(self, name) for name in names}


def axis_from_plain(plain: dict[str, Any]) -> NumberAxis | CategoryAxis:
    arguments = dict(plain)
    if kind := arguments.pop("calendar", None):
        return {"weekend": WeekendAxis, "season": SeasonAxis, "trend": TrendAxis}[kind](**arguments)
    return CategoryAxis(**plain) if "categories" in plain else NumberAxis(**plain)


def _date(value: Any) -> datetime.datetime:
    return datetime.datetime.fromisoformat(str(value))
