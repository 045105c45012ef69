"""Fit a model in one call."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch.utils.data import DataLoader

from torch_sgphp.data.collation import collate
from torch_sgphp.data.cuts import cut_length
from torch_sgphp.data.joining import joined
from torch_sgphp.data.sequences import EventSequences, require_sequences
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.passes.loader import Loader
from torch_sgphp.inference.passes.ranks import Ranks, on_cpu
from torch_sgphp.inference.passes.stream import Stream
from torch_sgphp.inference.preparation import prepare
from torch_sgphp.inference.progress import progress_bar
from torch_sgphp.inference.report import Report, conclude
from torch_sgphp.inference.run import Run
from torch_sgphp.inference.subproblems import is_network
from torch_sgphp.inference.variational.solver import is_printed
from torch_sgphp.inference.variational.warm_start import starting_model
from torch_sgphp.nn.combinations import LOADER, LONG_SPELLS, NETWORK, require_compatible
from torch_sgphp.nn.gp.precision import full_precision, require_float64
from torch_sgphp.nn.model import SGPHP

__all__ = ["Report", "fit"]


def fit(
    model: SGPHP,
    data: EventSequences | DataLoader[Any],
    *,
    seed: int = 0,
    progress: bool = True,
    warm_start: SGPHP | bool = False,
    **options: Any,
) -> Report:
    """Fit `model` to `data` in place, on the model's device.

    Args:
        data: the sequences, or a `DataLoader` of them with `collate_fn=collate`. Each pass is then
            an epoch, so they need not fit in memory.
        seed: for Gibbs sampling and for `steps`. EM and mean field draw no random number.
        progress: show a bar once the fit has taken half a second; in a log, a line every ten.
        warm_start: a fitted model with as many types, whose baseline and triggers to start from.
            True is `model` itself, if it is fitted. By default the start is fresh.
        options: `max_passes`, `tolerance`, `accelerate`, `memory_budget`, `max_pairs`,
            `precision`, `step_device`, `minibatch`, `steps`, `chains`, `draws`, `warmup`:
            see `Options`.
    """
    if not isinstance(model, SGPHP):
        raise TypeError(f"fit takes an SGPHP and then the data, got {type(model).__name__} first")
    known = [field.name for field in dataclasses.fields(Options)]
    if unknown := sorted(options.keys() - known):
        raise TypeError(
            f"fit has no option {unknown[0]}; it has seed, progress, warm_start, {', '.join(known)}"
        )
    require_float64(model.device)
    earlier = starting_model(model, warm_start)
    with restored_on_error(BaseException, model, on_cpu(model)):
        report = fit_quietly(
            model, data, Options(**options), seed=int(seed), progress=progress, earlier=earlier
        )
    for note in report.warnings:
        warnings.warn(note, stacklevel=2)
    return report


@contextlib.contextmanager
def restored_on_error(
    kind: type[BaseException], model: SGPHP, before: dict[str, Any]
) -> Iterator[None]:
    """Restore the model's state from `before` on an error, so that an earlier fit is not lost."""
    try:
        yield
    except kind:
        model.load_state_dict(before)
        raise


@full_precision()
def fit_quietly(
    model: SGPHP,
    data: EventSequences | DataLoader[Any],
    settings: Options,
    *,
    seed: int = 0,
    progress: bool = False,
    earlier: SGPHP | None = None,
) -> Report:
    """`fit`, which leaves its warnings in the report, and does not restore the model on failure."""
    train, notes = apply_options(model, data, settings, seed, Ranks())
    notes += prepare(model, train, settings, earlier=earlier)
    with progress_bar("fit", "steps", show=progress) as bar:
        run = Run(model, train, settings, seed=seed, earlier=earlier)
        while not run.done:
            run.step()
            bar.set_postfix_str("{}={:.2f}".format(*run.objective), refresh=False)
            bar.update()
        return conclude(run, notes)


def apply_options(
    model: SGPHP, data: EventSequences | DataLoader[Any], options: Options, seed: int, ranks: Ranks
) -> tuple[EventSequences | Stream, list[str]]:
    """Select the sequences to fit, and note each option that has no effect."""
    unused = _unused(model, options)
    notes = [
        f"{name}={getattr(options, name)!r} has no effect{why}" for name, why in unused.items()
    ]
    if isinstance(data, DataLoader):
        stream = _stream(model, data, options, ranks)
        return stream, notes + stream.loader.notes
    require_sequences(data)
    data = as_fitted(model, data)
    count = (options.minibatch or 0) * (options.steps or 0)
    if "steps" in unused or not 0 < count < len(data):
        return data, notes
    order = torch.randperm(len(data), generator=torch.Generator().manual_seed(seed), device="cpu")
    notes.append(
        f"steps={options.steps} with minibatch={options.minibatch} fits a random {count:,} of the "
        f"{len(data):,} sequences, and leaves the others unread"
    )
    return data[order[:count].sort().values.to(data.device)], notes


def as_fitted(model: SGPHP, data: EventSequences) -> EventSequences:
    """Join consecutive sequences that are no longer than a spell, so that their levels connect."""
    given = model.given.in_unit(data.unit)
    if not isinstance(given.spells, float) or given.window or given.levels:
        return data
    if not (cut := cut_length(data)) or given.spells < cut * (1 - 1e-9):
        return data
    if not given.batch_shape:
        return joined(data)
    each = [joined(data[data.groups == name]) for name in data.group_names or ()]
    return collate(each) if each else data


def _stream(model: SGPHP, loader: DataLoader[Any], options: Options, ranks: Ranks) -> Stream:
    """Read a loader's first epoch. Models that need all the data at once are refused."""
    chosen = {LOADER, *model.settings.chosen()}
    chosen |= {NETWORK} if is_network(model) else set()
    chosen |= {"steps"} if options.steps and options.minibatch else set()
    require_compatible(chosen)
    stream = Stream.of(Loader(loader, ranks))
    if as_fitted(model, stream.windows) is not stream.windows:
        require_compatible({LOADER, LONG_SPELLS})
    return stream


def _unused(model: SGPHP, options: Options) -> dict[str, str]:
    """The options that were changed, but cannot act on this model; each with the reason."""
    found = {}
    if model.inference != "gibbs":
        for name in ("chains", "draws", "warmup"):
            if getattr(options, name) != getattr(Options, name):
                found[name] = ' without inference="gibbs"'
    if options.accelerate and is_printed(model):
        found["accelerate"] = ": the paper's mean-field updates climb no objective to accelerate"
    if options.steps and not options.minibatch:
        found["steps"] = " without minibatch: max_passes cuts a fit short"
    elif options.steps and model.batch_shape:
        found["steps"] = " with batch_shape: each model needs its own sequences"
    if options.step_device == "cuda" and model.device.type != "cuda":
        found["step_device"] = f", as the model is on the {model.device.type.upper()}"
    return found
