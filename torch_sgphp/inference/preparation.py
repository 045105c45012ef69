"""Before the first step: check the data, choose the automatic settings, and collect warnings."""

from torch_sgphp.data.calendar import clock_zero
from torch_sgphp.data.cuts import cut_length
from torch_sgphp.data.sequences import EventSequences, scored_sequences
from torch_sgphp.inference import pooled
from torch_sgphp.inference.data_warnings import data_warnings
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.passes.stream import Stream, in_memory
from torch_sgphp.inference.selection.automatic import choose_settings
from torch_sgphp.inference.settling import settle_clock, settle_effects, settle_groups
from torch_sgphp.inference.subproblems import require_feasible
from torch_sgphp.nn.model import SGPHP

_MANY_TYPES, _EVENTS_A_TYPE = 100, 5


def prepare(
    model: SGPHP,
    data: EventSequences | Stream,
    options: Options,
    *,
    resumed: bool = False,
    earlier: SGPHP | None = None,
) -> list[str]:
    """Check the training data, and choose the model's automatic settings. Returns the warnings.

    Args:
        resumed: the model comes from a checkpoint, and keeps its axes, spells and feedback.
        earlier: a fitted model to start from.
    """
    events, (data, stream) = data.num_scored, in_memory(data)
    windows = data if stream is None else stream.windows
    if events == 0:
        raise ValueError(f"the data has no events to fit, in {len(data)} sequences")
    if (types := model.num_types or 1) > _MANY_TYPES and events < _EVENTS_A_TYPE * types:
        raise ValueError(
            f"{types:,} types with {events:,} events in all look like ids, and leave "
            "nothing to learn of their links: merge the rare types, or use them as sequences"
        )
    model.unit = data.unit
    settle_groups(model, windows)
    if not resumed:
        settle_clock(model, windows)
        if model.feedback is not None:
            model.feedback.start([])
    settle_effects(model, data, windows)
    require_feasible(model)
    if resumed and model.support is not None:
        rivals = model.record.get("rivals", [])
    else:
        rivals = _choose_axes(model, data, options, earlier, events)
    model.layout.check(windows)
    model.type_names = data.type_names if model.num_types else None
    model.record = {
        "sequences": int(scored_sequences(windows).sum()),
        "events": events,
        "clock": clock_zero(windows, model.layout.zero(windows), model.period),
        "cut": cut_length(windows),
        "rivals": list(rivals),
    }
    if model.group_names:
        model.record["groups"] = list(model.group_names)
    return [*data_warnings(model, data, windows), *rivals]


def _choose_axes(
    model: SGPHP, data: EventSequences, options: Options, earlier: SGPHP | None, events: int
) -> list[str]:
    """Set the support, spells, lag axis and nodes. Returns warnings of rival explanations."""
    model.set_lag_floor(None)
    judged = pooled.model_of(model, data) if model.settings.pooling == "types" else model
    model.support, spells, floor, rivals = choose_settings(judged, data, options, earlier)
    model.set_lag_floor(floor)
    model.set_spells(spells)
    if model.batch_shape and model.spreads is None:  # The largest model decides for the batch.
        events = int(model.layout.model_of_events(data)[data.scored].bincount().max())
    model.set_axes(model.support, events=events)
    return list(rivals)
