"""Tell whether dated events follow the time of day."""

import math

import numpy as np

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.data.units import SECONDS

_SURE = 7.0  # Chance alone passes it with probability exp(-7).
_LEAST_SWING = 0.25


def daily_swing(data: EventSequences) -> float:
    """a in rate = mean * (1 + a cos(time of day)), or 0 if it is small or may be chance.

    With z the sum of exp(i time of day) over one whole day's events, |sum z|^2 / sum |z|^2 is about
    exponential unless the days agree. A burst cannot fool that, as it counts for one day only.
    """
    data, day = data.to("cpu"), SECONDS["day"] / SECONDS[str(data.unit)]
    index = data.sequence_index.numpy()
    start, end = (((x + data.phase) / day).numpy()[index] for x in (data.start, data.end))
    clock = (data.times.numpy() + data.phase.numpy()[index]) / day
    whole = (np.floor(clock) >= start - 1e-9) & (np.floor(clock) + 1 <= end + 1e-9)
    clock, index = clock[whole], index[whole]
    if not len(clock):
        return 0.0
    firsts = np.flatnonzero(
        np.append(True, (np.diff(np.floor(clock)) != 0) | (np.diff(index) != 0))
    )
    z = np.add.reduceat(np.exp(2j * math.pi * clock), firsts)
    swing = 2 * abs(z.sum()) / len(clock)
    sure = abs(z.sum()) ** 2 > _SURE * (abs(z) ** 2).sum()
    return min(float(swing), 1.0) if sure and swing > _LEAST_SWING else 0.0
