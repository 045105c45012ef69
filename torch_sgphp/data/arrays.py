"""Check event times, windows and types, and pack them into the fields of `EventSequences`."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import torch

from torch_sgphp.data.emptiness import starts_late
from torch_sgphp.data.marks import flatten_marks
from torch_sgphp.data.names import check_type_names, natural_order
from torch_sgphp.data.notes import counted, listed, quoted
from torch_sgphp.data.places import flatten_places
from torch_sgphp.data.ragged import Flat, as_array, flatten, flatten_like

EPOCH_SIZED = 1e8  # Unix seconds passed this in 1973.


def flatten_arrays(
    times: Any,
    *,
    start: Any,
    end: Any,
    origin: Any,
    types: Any,
    type_names: Any,
    marks: Any,
    places: Any,
    mask: Any,
) -> tuple[dict[str, Any], np.ndarray | None]:
    """The fields for the arguments of `from_arrays`, and the order that sorts them, if needed."""
    flat, notes = flatten("times", times, mask), list[str]()
    values, count = _numbers("times", flat.values), len(flat.lengths)
    offsets = np.concatenate([[0], flat.lengths.cumsum()])
    if not np.isfinite(values).all():
        bad = np.flatnonzero(~np.isfinite(values))
        raise ValueError(
            f"times must be finite, got {values[bad[0]]} {flat.location(bad[0])} "
            f"({counted(len(bad), 'such value')}); remove them, or give mask= if they are padding"
        )
    if mask is None and getattr(times, "ndim", 0) == 2:
        _note_padding(values.reshape(count, -1), notes)
    codes, names = _types(flat, types, type_names, mask)
    marked, categories = flatten_marks(marks, flat, mask, notes)
    order = sorting_order(values, offsets)

    lowest, highest = extremes(values if order is None else values[order], offsets)
    slack = check_precision(values, flat.precision, lowest, highest, notes)
    first = _per_sequence("start", 0.0 if start is None else start, count)
    if start is None:
        check_zero_start(values, lowest, highest, notes)
    last = assume_end(highest, first, notes) if end is None else _per_sequence("end", end, count)
    check_windows(first, last)
    outside = (lowest < first - slack) | (highest > last + slack)
    if outside.any():
        s = int(outside.argmax())
        raise ValueError(
            f"times must lie inside their window, got "
            f"{lowest[s] if lowest[s] < first[s] - slack else highest[s]} in sequence {s}, "
            f"whose window is [{first[s]}, {last[s]}]; check start= and end="
        )
    if (lowest < first).any() or (highest > last).any():  # float32(0.1) lies just past 0.1.
        values = values.clip(first.repeat(flat.lengths), last.repeat(flat.lengths))
    fields = tensors(
        times=values,
        offsets=offsets,
        start=first,
        end=last,
        origin=first.copy() if origin is None else _per_sequence("origin", origin, count),
        phase=np.zeros(count),
        rows=np.arange(len(values)) if flat.positions is None else flat.positions,
        types=codes,
        places=flatten_places(places, flat, mask),
    )
    fields |= {"marks": tensors(**marked), "mark_categories": categories}
    return fields | {"type_names": names, "notes": tuple(notes)}, order


def tensors(**arrays: np.ndarray | None) -> dict[str, Any]:
    """The arrays as CPU tensors."""
    return {name: None if a is None else torch.from_numpy(a) for name, a in arrays.items()}


def sorting_order(times: np.ndarray, offsets: np.ndarray) -> np.ndarray | None:
    """The stable order that sorts each sequence, or None if all are sorted already."""
    falls = np.flatnonzero(times[1:] < times[:-1]) + 1
    sequence = np.searchsorted(offsets, falls, side="right") - 1
    unsorted = np.unique(sequence[falls != offsets[sequence]])
    if len(unsorted) == 0:
        return None
    order = np.arange(len(times))
    for low, high in zip(offsets[unsorted].tolist(), offsets[unsorted + 1].tolist(), strict=True):
        order[low:high] = times[low:high].argsort(kind="stable") + low
    return order


def extremes(times: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and last of each sorted sequence; +inf and -inf for an empty one."""
    filled = np.diff(offsets) > 0
    lowest, highest = np.full(len(filled), np.inf), np.full(len(filled), -np.inf)
    lowest[filled], highest[filled] = times[offsets[:-1][filled]], times[offsets[1:][filled] - 1]
    return lowest, highest


def check_zero_start(
    times: np.ndarray, lowest: np.ndarray, highest: np.ndarray, notes: list[str]
) -> None:
    """Warn or raise if the default start of 0 is far from all events, or from most sequences."""
    if len(times) == 0:
        return
    earliest, span = times.min(), np.ptp(times)
    if earliest > max(EPOCH_SIZED, span):
        raise ValueError(
            f"times look like Unix timestamps (the earliest is {earliest:.0f}) but no start was "
            "given, and a window from 0 would be nearly empty: give start=, the time at which "
            "observation began"
        )
    spread = highest > lowest
    late = spread.sum() >= 3 and np.median(lowest[spread] / (highest - lowest)[spread]) > 3
    if starts_late(times) or (late and len(times) >= 10 * len(lowest)):
        notes.append(
            f"No start was given, so windows start at 0, long before the first event at "
            f"{np.median(lowest[spread]) if late else earliest:g}. The empty stretch can pose as "
            "excitation: give start=."
        )


def assume_end(highest: np.ndarray, start: np.ndarray, notes: list[str]) -> np.ndarray:
    """End each window at its last event; one with no event past its start gets the longest."""
    lengths = highest - start
    if not (lengths > 0).any():
        raise ValueError("end must be given when there are no events after the start")
    rest = f" ({counted((lengths <= 0).sum(), 'sequence')} with none got the longest window)"
    notes.append(
        f"No end was given, so each window ends at its last event"
        f"{rest if (lengths <= 0).any() else ''}. Give end= if observation went on longer."
    )
    return np.where(lengths > 0, highest, start + lengths.max())


def check_windows(start: np.ndarray, end: np.ndarray) -> None:
    if (end <= start).any():
        s = int((end <= start).argmax())
        raise ValueError(
            f"end must be greater than start, got start={start[s]} and end={end[s]} in sequence {s}"
        )


def _numbers(name: str, values: np.ndarray) -> np.ndarray:
    """A float64 copy, or an error if the values are not numbers."""
    try:
        if values.dtype.kind in "fiuO":
            return values.astype(np.float64)
    except (TypeError, ValueError):
        pass
    odd = next((v for v in values.flat if not isinstance(v, int | float)), values.dtype)
    raise ValueError(f"{name} must be numbers, got {quoted(odd)}; read_events takes dates")


def _per_sequence(name: str, value: Any, count: int) -> np.ndarray:
    values = _numbers(name, as_array(value))
    if values.shape not in ((), (1,), (count,)):
        raise ValueError(
            f"{name} must be one number or one per sequence ({count}), got shape {values.shape}"
        )
    if not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite, got {values[~np.isfinite(values)][0]}")
    return np.broadcast_to(values, count).copy()


def group_labels(groups: Any, count: int) -> np.ndarray | None:
    """(count,) each sequence's group as text, from one label for all or one for each."""
    if groups is None:
        return None
    labels = as_array(groups) if torch.is_tensor(groups) else np.array(groups, dtype=object)
    if labels.shape not in ((), (count,)):
        raise ValueError(
            f"groups must be one label or one per sequence ({count}), got shape {labels.shape}"
        )
    texts = list[str]()
    for label in np.broadcast_to(labels, count).tolist():
        value = label.item() if torch.is_tensor(label) else label
        whole = isinstance(value, numbers.Real) and float(value).is_integer()
        if not (whole or isinstance(value, str | np.bool_)):
            raise ValueError(
                f"groups must be names or whole numbers, got {value!r} for sequence {len(texts)}"
            )
        texts.append(str(int(value) if isinstance(value, float | np.floating) else value))
    return np.array(texts, dtype=str)


def _note_padding(padded: np.ndarray, notes: list[str]) -> None:
    if padded.shape[1] < 3:
        return
    drops = (padded[:, -1] <= 0) & (padded[:, :-1].max(1) > 0)
    if drops.any() or (np.ptp(padded[:, -3:], axis=1) == 0).any():
        notes.append(
            "Some rows of times end in zeros or in one repeated value, and all were taken as "
            "events. If they are padding, give mask=."
        )


def check_precision(
    times: np.ndarray, precision: float, lowest: np.ndarray, highest: np.ndarray, notes: list[str]
) -> float:
    """Warn or raise if the floats are too coarse. Returns their largest rounding error."""
    if precision < 1e-10 or len(times) == 0:
        return 0.0
    size, filled = np.abs(times).max(), highest >= lowest
    step = precision * 2.0 ** (np.frexp(size)[1] - 1)
    gaps = len(times) - filled.sum()
    if gaps == 0 or size == 0 or (step < 1 and (times == times.round()).all()):
        return step / 2
    gap = (highest - lowest)[filled].sum() / gaps
    problem = (
        f"{'float32' if precision < 1e-6 else 'half-precision'} times near {size:.6g} are only "
        f"accurate to {step:.3g}, and events are {gap:.3g} apart on average. Keep times in "
        "float64 from their source on, or subtract the start before converting"
    )
    if step > gap / 2 > 0 or (gap == 0 and step >= 1):
        raise ValueError(f"times are too coarse: {problem}")
    if step > gap / 50 > 0:
        notes.append(f"Short lags are blurred: {problem}.")
    return step / 2


def _types(
    flat: Flat, types: Any, type_names: Any, mask: Any
) -> tuple[np.ndarray | None, tuple[str, ...] | None]:
    names = None if type_names is None else check_type_names(type_names)
    if flat.types is not None:
        if types is not None:
            raise ValueError("types cannot be given with nested times, whose lists are the types")
        if names is None and flat.num_types == 1:
            return None, None
        values, names = flat.types, names or tuple(map(str, range(flat.num_types)))
    elif types is None:
        if names is not None:
            raise ValueError("type_names needs types, which was not given")
        return None, None
    else:
        values = flatten_like(flat, "types", types, mask)
    if values.dtype.kind == "O":
        if any(value is None or value != value for value in values):
            raise ValueError("types must be given for every event, got a missing value")
        values = np.array(values.tolist())
    if values.dtype.kind in "US":
        found, inverse = np.unique(values.astype(str), return_inverse=True)
        names = names or tuple(natural_order(found.tolist()))
        code = {name: index for index, name in enumerate(names)}
        if unknown := [name for name in found if name not in code]:
            raise ValueError(f"types must be among {listed(names)}, got {listed(unknown)}")
        return np.array([code[name] for name in found], dtype=np.int64)[inverse], names
    limit = 2**31 if names is None else len(names)
    valid = (values >= 0) & (values < limit) & (values == np.floor(values))
    if not valid.all():
        rule = "from 0 up" if names is None else f"from 0 to {limit - 1}"
        raise ValueError(f"types must be names or whole numbers {rule}, got {values[~valid][0]}")
    return values.astype(np.int64), names
