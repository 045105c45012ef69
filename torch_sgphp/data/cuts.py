"""Tell whether a record was cut into days, weeks or the like."""

import itertools

from torch_sgphp.data.flat import FlatSequences
from torch_sgphp.data.units import SECONDS

_CLOCK_CHANGE = 2 * SECONDS["hour"]  # more than the clocks ever move


def cut_length(data: FlatSequences) -> float | None:
    """The length that `read_events` cut these sequences to, if it named them by their starts.

    A part of one Monday could be a day's or a week's, and counts as a day's.
    """
    if not data.names or data.origin.any():
        return None
    if data.epoch is None or data.unit is None:
        starts = data.phase.unique()
        named = data.names == tuple(f"{start:.12g}" for start in data.phase.tolist())
        return float(starts.diff().min()) if named and len(starts) > 1 else None
    dates = []
    for sequence, name in enumerate(data.names):
        dates.append(data.to_date(sequence, 0).replace(tzinfo=None))
        if len(name) < len("2001-01-01") or not str(dates[-1]).startswith(name):
            return None
    dates, unit = sorted(set(dates)), SECONDS[data.unit]
    longest = float(data.end.max()) * unit
    gaps = [(later - earlier).total_seconds() for earlier, later in itertools.pairwise(dates)]
    if ":" in data.names[0] or (gaps and abs(min(gaps) - longest) < _CLOCK_CHANGE):
        return min(gaps) / unit if gaps else None
    mondays = not any(date.weekday() for date in dates)
    if longest < SECONDS["day"] + _CLOCK_CHANGE and not (mondays and gaps):
        return SECONDS["day"] / unit
    return SECONDS["week"] / unit if mondays and longest < SECONDS["week"] + _CLOCK_CHANGE else None
