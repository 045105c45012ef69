"""Estimate the memory that a fit needs, and choose its budget and its precision."""

import os

import torch
from torch import Tensor

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.options import Options
from torch_sgphp.nn.feedback.parts import parts_for
from torch_sgphp.nn.gp.precision import rounds_products
from torch_sgphp.nn.likelihood.layout import Layout
from torch_sgphp.nn.model import SGPHP

_CPU_BUDGET = 3.2e9  # bytes
_ROW_BYTES, _EFFECT_ROW_BYTES = 36, 180  # for each row of W beside its lags, and for each effect
_SINGLE_PRECISION_FROM = 15_000  # events times types
_UNKNOWN_MEMORY = 64e9
_MANY_EVENTS, _MANY_SEQUENCES = 10**9, 100  # enough for every curve of the feedback


def budget_of(options: Options, device: torch.device) -> float:
    """The bytes given, or else half of what a GPU has free or idle in PyTorch's cache."""
    if options.memory_budget is not None:
        return options.memory_budget
    if device.type != "cuda":
        return _CPU_BUDGET
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return (torch.cuda.mem_get_info(device)[0] + cached) / 2


def row_bytes(layout: Layout, entries: int, dtype: torch.dtype) -> int:
    """The bytes of W for an event that has so many `entries_per_event`."""
    dense = 0 if entries else layout.lag_width
    effects = _EFFECT_ROW_BYTES * len(layout.effects)
    return dense * dtype.itemsize + entries * (8 + dtype.itemsize) + effects + _ROW_BYTES


def pass_dtype(
    model: SGPHP, data: EventSequences, options: Options, device: torch.device
) -> torch.dtype:
    """The dtype of W: float32 if asked for, or by default for large data or a float32 model."""
    large = data.num_scored * (model.num_types or 1) >= _SINGLE_PRECISION_FROM
    automatic = options.precision == "auto" and (
        large or model.baseline.values.dtype != torch.float64
    )
    single = automatic or options.precision == "float32"
    return torch.float32 if single and not rounds_products(device) else torch.float64


def feedback_size(model: SGPHP) -> tuple[int, int]:
    """The most nodes and weights that the feedback of one submodel can have."""
    layout = model.layout
    parts = parts_for(
        model.settings.feedback,
        torch.tensor([_MANY_EVENTS] * _MANY_SEQUENCES, device="cpu"),
        types=layout.types,
        marks=bool(model.mark_effects),
        clock=True,
    )
    curves = [part for part in parts for _ in range(layout.types if part.sources else 1)]
    return sum(part.nodes for part in curves), sum(part.rank for part in curves)


def node_bytes(layout: Layout, weights: int = 0) -> int:
    """The peak bytes of one submodel's steps and posterior, mostly copies of its curvature.

    Args:
        weights: how many coefficients its feedback has.
    """
    return 8 * (
        12 * (layout.nodes + weights) ** 2
        + 10 * sum(count * size**2 for count, size in layout.shapes)
    )


def result_bytes(model: SGPHP, links: Tensor | None) -> float:
    """The bytes of the model's buffers. Most are loadings, up to nodes^2 for each submodel."""
    layout = model.layout
    sources = layout.types if links is None else links.sum(1).double()
    nodes = layout.nodes + (sources - layout.types) * layout.trigger.nodes
    size, (more, weights) = torch.as_tensor(nodes, device="cpu").double(), feedback_size(model)
    return 9.0 * layout.submodels * float(((size + more) * (size + weights)).mean())


def require_room(layout: Layout, device: torch.device, weights: int = 0) -> None:
    """Refuse a subproblem that the device cannot hold, however its W is streamed."""
    needed, there = layout.submodels * node_bytes(layout, weights), _capacity(device)
    if needed <= there:
        return
    remedy = "use fewer nodes, or fewer sequences in the batch"
    if layout.types > 1:
        remedy = "allow fewer with links=, or merge types"
    if layout.sparse_links is None and layout.types > 1:
        remedy += "; one pooled fit by mean field or EM, without feedback, drops dead links itself"
    raise ValueError(
        f"{layout.submodels * layout.num_sources:,} links at once need about "
        f"{needed / 1e9:,.0f} GB, "
        f"and the device has {there / 1e9:,.0f}: {remedy}"
    )


def _capacity(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[1]
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # as on Windows
        return _UNKNOWN_MEMORY
