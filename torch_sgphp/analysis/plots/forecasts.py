"""The fan chart of a forecast."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torch_sgphp.analysis.forecasting import Forecast
from torch_sgphp.data.calendar import clock_zero
from torch_sgphp.data.durations import Duration, in_unit
from torch_sgphp.nn.curves.posterior import central
from torch_sgphp.nn.plots.style import (
    BLUE,
    GREY,
    INK,
    RED,
    band_label,
    finish_axes,
    given_or_new,
    to_numpy,
)
from torch_sgphp.nn.plots.ticks import time_ticks


def plot_forecast(
    forecast: Forecast,
    ax: Axes | None = None,
    *,
    sequence: int = 0,
    level: float = 0.9,
    observed: Any = None,
    lookback: Duration | None = None,
) -> Axes:
    """The running count of one sequence's events: its recent past, and the fan of its futures.

    Args:
        observed: `EventSequences` laid out like the history, with what happened next.
        lookback: how much of the history to show; by default, as much as the horizon.
    """
    total = len(forecast.history)
    if not -total <= sequence < total:
        raise ValueError(f"sequence must be below {total}, got {sequence}")
    if observed is not None and len(observed) != total:
        raise ValueError(f"observed must hold the history's {total} sequences, got {len(observed)}")
    history, ax = forecast.history[sequence], given_or_new(ax)
    now, horizon, unit = float(forecast.start[sequence]), forecast.horizon, forecast.futures.unit
    known = float(history.end)
    since = max(
        float(history.start),
        known - (horizon if lookback is None else in_unit("lookback", lookback, unit)),
    )
    ahead = np.linspace(0, horizon, 121)
    counts = forecast.counts_until(ahead)[:, sequence]

    for share, alpha in ((level, 0.16), (0.5, 0.24)) if level > 0.5 else ((level, 0.2),):
        low, high = map(to_numpy, central(counts, share))
        ax.fill_between(
            now + ahead, low, high, color=BLUE, alpha=alpha, lw=0, label=band_label(share)
        )
    mean = to_numpy(counts.double().mean(0))
    ax.plot(now + ahead, mean, color=BLUE, lw=2, label=f"forecast: {mean[-1]:,.1f} events")
    past = to_numpy(history.times[history.times > since])
    if since < known:
        _steps(ax, since, past, known, -len(past), INK, "history")
    if observed is not None:
        later = observed[sequence]
        until, times = min(now + horizon, float(later.end)), to_numpy(later.times)
        times = times[(times > now) & (times <= until)]
        _steps(ax, now, times, until, 0, RED, f"observed: {len(times):,}")
    ax.axvline(now, color=GREY, lw=0.8, ls=":")
    ax.set_xlim(since, now + horizon)
    ax.yaxis.set_major_locator(MaxNLocator(nbins="auto", steps=[1, 2, 5, 10], integer=True))
    label = time_ticks(ax, clock_zero(history, 0 * history.start, None), unit)
    finish_axes(ax, label, "events since the forecast's start", loc="upper left")
    return ax


def _steps(
    ax: Axes, start: float, times: np.ndarray, end: float, first: int, color: str, label: str
) -> None:
    counts = first + np.minimum(np.arange(len(times) + 2), len(times))
    ax.step(np.r_[start, times, end], counts, where="post", color=color, lw=1.3, label=label)
