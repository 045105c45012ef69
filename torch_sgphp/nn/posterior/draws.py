"""Joint draws from a model's posterior, and the average of a batch of models."""

import copy
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_sgphp.nn.base import HawkesModel

_AVERAGE_DRAWS = 1000
_CHUNK_VALUES = 1 << 23


def noise(model: HawkesModel, count: int, seed: int) -> Iterator[tuple[slice, Tensor]]:
    """Yield slices of the batch, each with its (submodels, P, count) standard normal noise.

    They are drawn on the CPU, so that a seed means the same on every device.
    """
    layout, size = model.layout, model.trigger.loadings.shape[-1]
    generator, first = torch.Generator().manual_seed(int(seed)), None
    # PyTorch fills in blocks of 16, so these chunks give the numbers that a single call would.
    step = 16 * max(1, _CHUNK_VALUES // (16 * layout.types * size * count))
    for low in range(0, layout.models, step):
        shape = (min(step, layout.models - low) * layout.types, size, count)
        drawn = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
        if model.spreads is not None:
            first = drawn[: layout.types] if first is None else first
            model.spreads.tie(drawn, first)
        if model.settings.pooling == "types":
            drawn[1:] = drawn[0]
        yield slice(low, low + step) if model.batch_shape else slice(None), drawn


def draws(model: HawkesModel, count: int, seed: int) -> Iterator[list[Tensor]]:
    """(count, *batch_shape, G) for each of the model's curves, in chunks of the batch."""
    model.trigger.require_posterior()
    if stored := len(model.trigger.samples):
        generator = torch.Generator().manual_seed(int(seed))
        order = torch.randperm(stored, generator=generator, device="cpu")
        picked = order.repeat(-(-count // stored))[:count].to(model.device)
        yield [curve.samples[picked] for curve in model.curves]
        return
    for part, drawn in noise(model, count, seed):
        yield [curve.draw_from(drawn, part) for curve in model.curves]


def average_means(batch: HawkesModel, merged: HawkesModel) -> None:
    """Give a new model, `merged`, the mean of each term of `batch`."""
    batch.trigger.require_posterior()
    merged.set_extra_state(batch.get_extra_state())
    merged.adopt_effects(batch)
    merged.mark_distribution = copy.deepcopy(batch.mark_distribution)
    if batch.links.probability.numel():  # The intervals of an average come from its draws.
        merged.links.probability = batch.links.probability.mean(0)
    if batch.levels is not None and merged.levels is not None:
        merged.levels.concentration = batch.levels.spread.mean(0) ** -2
    if batch.wandering is not None and merged.wandering is not None:
        merged.wandering.assign_average(batch.wandering)
    if batch.feedback is not None:
        merged.get_submodule("effects.feedback").start_as_average(batch.feedback)  # type: ignore[operator]
    for source, target in _curve_pairs(batch, merged):
        target.assign_average(source, source.values.mean(0, keepdim=True))
        target.samples = target.samples[:0]


def average(batch: HawkesModel, merged: HawkesModel) -> None:
    """As `average_means`, and also give `merged` the uncertainty of those means."""
    average_means(batch, merged)
    if batch.spreads is not None or batch.feedback is not None:
        _average_loadings(batch, merged)
        return
    sums = [[each.sum(1) for each in chunk] for chunk in draws(batch, _AVERAGE_DRAWS, 0)]
    for source, target, *parts in zip(batch.curves, merged.curves, *sums, strict=True):
        target.assign_average(source, torch.stack(parts).sum(0) / batch.layout.models)


def _curve_pairs(*models: HawkesModel) -> list[tuple[Any, ...]]:
    return list(zip(*([m.baseline, m.trigger, *m.factors] for m in models), strict=True))


def _average_loadings(batch: HawkesModel, merged: HawkesModel) -> None:
    """Average the loadings on shared variables, and add the variances of each model's own."""
    models, types = batch.layout.models, batch.layout.types
    shared = 0 if batch.spreads is None else int(batch.spreads.shared)
    pairs = _curve_pairs(batch, merged)
    pairs += [] if batch.feedback is None else [(batch.feedback, merged.feedback)]
    size = batch.trigger.loadings.shape[-1]
    rows = [source.loadings.reshape(models, types, -1, size) for source, _ in pairs]
    whole = torch.cat(rows, 2)
    # The models' own variables, side by side, have the covariance R^T R.
    own = (whole[..., shared:] / models).permute(1, 0, 3, 2).flatten(1, 2)
    whole = torch.cat([whole[..., :shared].mean(0), torch.linalg.qr(own, mode="r").R.mT], -1)
    for (_, target), part in zip(pairs, whole.split([x.shape[2] for x in rows], 1), strict=True):
        target.loadings = part.reshape(*target.loadings.shape[:-1], -1)
