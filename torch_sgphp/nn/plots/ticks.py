"""Ticks that show times of day, dates and durations. The axes stay in the data's own unit."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import Formatter, Locator, NullLocator

from torch_sgphp.data.calendar import on_clock
from torch_sgphp.data.durations import seconds_in
from torch_sgphp.data.units import SECONDS
from torch_sgphp.nn.plots.style import with_unit

_LAGS = ("1 ms", "1 s", "1 min", "1 hour", "1 day", "1 month", "1 year", "100 years")
_FINER_LAGS = ("0.1 s", "10 s", "10 min", "6 hours", "1 week", "10 years")
_FEWEST_LAGS = 4


def time_ticks(ax: Axes, clock: dict[str, Any] | None, unit: str | None) -> str:
    """Tick the x axis by the clock of `clock_zero`, if there is one. Returns the axis's label."""
    if clock is None or unit is None:
        return with_unit("time", unit)
    ax.xaxis.set_major_locator(locator := _DateLocator(on_clock(clock, 0, unit), unit))
    ax.xaxis.set_major_formatter(_DateFormatter(locator, clock["cycle"]))
    label = {"day": "time of day", "week": "time of week", None: "date and time"}[clock["cycle"]]
    return f"{label} ({clock['timezone']})" if clock["timezone"] else label


def lag_ticks(ax: Axes, unit: str | None) -> str:
    """Name round durations on a logarithmic x axis with its limits set. Returns its label."""
    if unit is None or ax.get_xscale() != "log":
        return with_unit("lag", unit)
    low, high = ax.get_xlim()
    for names in (_LAGS, _LAGS + _FINER_LAGS):
        every = {(seconds_in(name) or 30 * SECONDS["day"]) / SECONDS[unit]: name for name in names}
        ticks = sorted(lag for lag in every if 0.999 * low <= lag <= 1.001 * high)
        if len(ticks) >= _FEWEST_LAGS:
            ax.set_xticks(ticks, [every[lag] for lag in ticks])
            ax.xaxis.set_minor_locator(NullLocator())
            ax.set_xlim(low, high)
            return "lag"
    return with_unit("lag", unit)


class _DateLocator(Locator):
    """matplotlib's date locator, for an axis that counts `unit` from the date `zero`."""

    def __init__(self, zero: datetime.datetime, unit: str) -> None:
        self.zone: Any = zero.tzinfo or datetime.UTC
        self.dates = dates.AutoDateLocator(self.zone, minticks=3, maxticks=8)
        self.zero, self.scale = dates.date2num(zero), SECONDS[unit] / SECONDS["day"]

    def days(self, x: Any) -> Any:
        """matplotlib's numbers for the dates at x."""
        return self.zero + self.scale * np.asarray(x)

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        return self.tick_values(*self.axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        ends = dates.num2date(self.days(sorted([vmin, vmax])), self.zone)
        found = (np.asarray(self.dates.tick_values(*ends)) - self.zero) / self.scale
        # Counting in days rounds, which must not push a tick off either end.
        for end in (vmin, vmax):
            found[np.abs(found - end) < 1e-6 * abs(vmax - vmin)] = end
        return found


class _DateFormatter(Formatter):
    def __init__(self, locator: _DateLocator, cycle: str | None) -> None:
        self.locator, self.cycle = locator, cycle
        self.concise = dates.ConciseDateFormatter(locator.dates, locator.zone)

    def __call__(self, x: float, pos: int | None = None) -> str:
        date = dates.num2date(self.locator.days(x) + 1e-8, self.locator.zone)
        if self.cycle is None:
            return f"{date:%Y-%m-%d %H:%M:%S}"
        text = f"{date:%H:%M:%S}".removesuffix(":00")
        return f"{date:%a}" if self.cycle == "week" and text == "00:00" else text

    def format_ticks(self, values: list[float]) -> list[str]:
        if self.cycle is None:
            return self.concise.format_ticks(self.locator.days(values))
        return [self(value) for value in values]

    def get_offset(self) -> str:
        return "" if self.cycle else self.concise.get_offset()
