"""Events as columns, for a DataFrame or a file, with the names and the dates of the input."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torch_sgphp.data.flat import FlatSequences
from torch_sgphp.data.projection import Projection
from torch_sgphp.data.units import SECONDS, find_zone

if TYPE_CHECKING:
    import pandas as pd


Columns = dict[str, Any]  # Each is a list, an array, a tensor or a pandas index.


def frame(columns: Mapping[str, Any]) -> pd.DataFrame:
    import pandas as pd  # It is slow to load.

    return pd.DataFrame({key: on_host(values) for key, values in columns.items()})


def on_host(values: Any) -> Any:
    """A tensor as a NumPy array, and anything else as it is."""
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else values


def named(names: Sequence[str] | None, codes: Any) -> np.ndarray:
    """The name of each code. One that has none stays a number."""
    codes = np.asarray(on_host(codes), dtype=np.int64)
    if not names:
        return codes
    return np.array([*names, *range(len(names), codes.max(initial=0) + 1)], dtype=object)[codes]


def dates(data: FlatSequences, sequence: Tensor, times: Tensor) -> pd.DatetimeIndex:
    """As `to_date`, for (n,) times at once. One that is infinite has no date."""
    import pandas as pd

    assert data.epoch is not None and data.unit is not None
    parts = on_host(data.epoch[sequence]), on_host(times) * SECONDS[data.unit]
    whole, rest = (np.rint(np.nan_to_num(x, posinf=0) * 1e6).astype(np.int64) for x in parts)
    found = pd.DatetimeIndex((whole + rest).astype("M8[us]")).where(np.isfinite(parts[1]))
    return found.tz_localize("UTC").tz_convert(find_zone(data.timezone)) if data.timezone else found


def event_columns(data: FlatSequences) -> Columns:
    """Each event's sequence and its time there; its date, type and place too, where it has them."""
    index = data.sequence_index
    columns: Columns = {"sequence": named(data.names, index), "time": data.times}
    if data.epoch is not None:
        columns["date"] = dates(data, index, data.times)
    if data.types is not None:
        columns["type"] = named(data.type_names, data.types)
    if data.places is not None:
        columns |= place_columns(data.places, data.projection)
    return columns


def place_columns(places: Tensor, projection: Projection | None) -> Columns:
    """(n, 2) places as `longitude` and `latitude` if they were projected, or else `x` and `y`."""
    if projection is None:
        return {"x": places[:, 0], "y": places[:, 1]}
    degrees = projection.to_degrees(places).round(decimals=10)  # Undoes the round trip's error.
    return {"longitude": degrees[:, 0], "latitude": degrees[:, 1]}


def with_marks(columns: Columns, data: FlatSequences) -> Columns:
    """`columns`, and then each mark: under its own name or, if that is taken, as mark:NAME."""
    found = dict(columns)
    for name, values in data.marks.items():
        labels = data.mark_categories.get(name)
        found[f"mark:{name}" if name in found else name] = (
            named(labels, values) if labels else values
        )
    return found
