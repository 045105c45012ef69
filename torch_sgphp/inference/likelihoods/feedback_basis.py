"""The feedback's curves for some data, and the basis functions whose sum is each one's log."""

import math

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.likelihoods.instants import instants_of
from torch_sgphp.nn.effects.axes import NumberAxis
from torch_sgphp.nn.feedback.curves import Feedback, FeedbackEffect
from torch_sgphp.nn.feedback.instants import Reader
from torch_sgphp.nn.feedback.parts import (
    BY_LAST_TYPE,
    FEWEST_OBSERVATIONS,
    FINE_CLOCK,
    Part,
    most_functions,
    parts_for,
)
from torch_sgphp.nn.feedback.past import Past
from torch_sgphp.nn.gp.axes import ConstantAxis
from torch_sgphp.nn.likelihood.layout import TRIGGER, Layout
from torch_sgphp.nn.model import SGPHP

_RARE = 0.001  # the share of the values that lies past each end of an axis
_SHORT = 0.001  # the share of the gaps that lies on the even part of an axis of lags
_SAMPLE = 100_000  # instants from which the axes are chosen
_LARGEST_LOG = 300.0
_FLAT_CYCLES = 12  # The fine clock has an Ornstein-Uhlenbeck spectrum, flat up to so many.
_LEVEL, _TREND, _CURVATURE = _ROLES = range(3)


class FeedbackBasis:
    """log F = features(past) . weights. All models of a batch have the same features.

    Args:
        layout, curves: give the effects of any marks, by which some curves weigh the past.

    Attributes:
        feedback: level curves for one model, on the axes that the data spans.
        functions: (sources * G, R) for each curve, which has R weights. Each is of one source.
        usage: (sources, G) for each curve, the time that the data spends at each node.
        role: (width,) weights with the same number share their prior's amplitude.
        allowed: (K, width) whether the mask of links leaves each weight to each target.
    """

    def __init__(
        self, model: SGPHP, layout: Layout, curves: list[Tensor], data: EventSequences
    ) -> None:
        scored, types = data.scored, layout.types_of(data)
        with torch.device(data.device):
            self.feedback = feedback = Feedback((), model.settings.type_shape, model.labels)
        time = float((data.end - data.scored_start).sum())
        feedback.rates.copy_(types[scored].bincount(minlength=layout.types) / time)
        # Tied events have the same past, and so show no more of the curves than one does.
        new = pad((data.times.diff() != 0) | (data.sequence_index.diff() != 0), (1, 0), value=True)
        events = data.sequence_index[scored & new].bincount(minlength=len(data))
        owner = model.layout.model_of(data)  # The model with the median events stands for a batch.
        totals = events.new_zeros(model.layout.models).index_add_(0, owner, events)
        feedback.start(
            parts_for(
                model.settings.feedback,
                events[owner == totals.argsort(stable=True)[(len(totals) - 1) // 2]],
                types=layout.types,
                marks=bool(layout.effects_on(TRIGGER)),
                clock=not isinstance(layout.baseline, ConstantAxis),
            )
        )
        self.functions, self.usage = list[Tensor](), list[Tensor]()
        counts = types[scored & new].bincount(minlength=layout.types) // model.layout.models
        reader = Reader(layout, data, feedback.memory, curves, data.scored_start)
        roles, allowed, links = [], [], model.allowed_links.to(data.device)
        self._place(reader)
        for index, (curve, usage) in enumerate(zip(feedback.curves, self.usage, strict=True)):
            periodic = curve.part.kind == "clock" and layout.baseline.repeats
            functions, role, source = _of_sources(curve.part, usage, counts, periodic=periodic)
            self.functions.append(functions)
            roles.append(len(_ROLES) * index + role)
            allowed.append(links[:, source] | (not curve.part.sources))
        self.widths = [functions.shape[1] for functions in self.functions]
        self.width = sum(self.widths)
        if self.width:
            self.role = torch.cat(roles).unique(return_inverse=True)[1]
            self.allowed = torch.cat(allowed, 1)

    def features(self, past: Past, clock: Tensor) -> tuple[Tensor, Tensor]:
        """(n, ...) in float32: those that multiply the intensity, and the triggered part alone."""
        blocks, memory = [clock.new_zeros(len(clock), 0, dtype=torch.float32)], self.feedback.memory
        for curve, functions in zip(self.feedback.curves, self.functions, strict=True):
            index, weight = curve.interpolation(self._read(curve, past, clock), past, memory)
            values, weight = functions.float(), weight.float()
            blocks.append(embedding_bag(index, values, mode="sum", per_sample_weights=weight))
        own = blocks.pop() if self.feedback.curves[-1].component == "triggered" else blocks[0]
        return torch.cat(blocks, 1), own

    def is_bounded(self, coefficients: Tensor) -> Tensor:
        """(B,) whether the product of all curves stays well within the range of a float."""
        blocks = coefficients[:, : self.width].split(self.widths, 1)
        logs = (block @ x.T.to(block) for x, block in zip(self.functions, blocks, strict=True))
        return torch.stack([each.abs().amax(1) for each in logs]).sum(0) < _LARGEST_LOG

    def _place(self, reader: Reader) -> None:
        """Give each curve its axis and its usage."""
        instants = instants_of(reader)
        sequence, times, weight, _ = (each[:: len(each) // _SAMPLE + 1] for each in instants)
        past, clock = reader.past(sequence, times), reader.clock(sequence, times)
        gaps = past.lags[(weight == 0) & (past.number > 0), 0]
        for curve in self.feedback.curves:
            part, used = curve.part, curve.part.applies(past)
            x = self._read(curve, past, clock).view(len(times), -1)
            if part.kind == "clock":
                curve.place(NumberAxis(0.0, reader.layout.baseline.length, nodes=part.nodes))
            else:
                curve.place(_axis_over(part, x[used] if used.any() else x, gaps))
            source, mass = part.source(past, x.shape[1]), (weight * used)[:, None].expand_as(x)
            usage = curve.tally(source, curve.position(x), mass, curve.sources) + 1e-300
            curve.usage.copy_(usage.sum(0) / usage.sum())
            self.usage.append(usage)

    def _read(self, curve: FeedbackEffect, past: Past, clock: Tensor) -> Tensor:
        return clock if curve.part.read is None else curve.part.read(past, self.feedback.memory)


def _of_sources(
    part: Part, usage: Tensor, events: Tensor, *, periodic: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """A curve's (sources * G, R) basis functions, and the (R,) role and source of each.

    Args:
        usage, events: (sources, G), and (K,) of each type. A rare source gets fewer functions, and
            a very rare one none. A few short gaps would else give it a huge rate, for which one
            ordinary gap in new data pays thousands of nats.
    """
    functions, role = _functions(part, usage, periodic=periodic)
    each = functions.expand(len(usage), -1, -1)
    # The rates make up for the mean of a curve that always applies, and the levels of
    # `BY_LAST_TYPE` for that of any other curve by the last type.
    if part.kind != "last" or (part.sources and part.name != BY_LAST_TYPE.name):
        each = each - (usage / usage.sum(1, keepdim=True))[:, None] @ functions
    kept = torch.ones_like(each[:, 0], dtype=torch.bool)
    if part.sources:
        order = torch.arange(len(role), device=role.device)
        kept = (order < most_functions(events)[:, None]) | (role == _LEVEL)
        kept &= events[:, None] >= FEWEST_OBSERVATIONS
    source, column = kept.nonzero().T
    return torch.block_diag(*each)[:, kept.flatten()], role[column], source


def _axis_over(part: Part, values: Tensor, gaps: Tensor) -> NumberAxis:
    """For the values that a curve reads in the training data, whose events follow these gaps."""
    low, high = (_quantile(values.flatten(), share) for share in (_RARE, 1 - _RARE))
    if part.scale == "log":
        return NumberAxis(low, max(high, 1.01 * low), 0.0, 1e-6 * low, part.nodes)
    high = high or float(values.max()) or 1.0
    width = _quantile(gaps[gaps > 0], _SHORT) if (gaps > 0).any() else high
    return NumberAxis(0.0, high, 0.0, width if part.scale == "lag" else None, part.nodes)


def _quantile(values: Tensor, share: float) -> float:
    return float(values.kthvalue(1 + round(share * (len(values) - 1))).values)


def _functions(part: Part, like: Tensor, *, periodic: bool) -> tuple[Tensor, Tensor]:
    """(G, R) a line and a smoothing spline's modes, or waves on a circle; and their (R,) roles.

    The functions of each role together have a root mean square of 1.
    """
    z = torch.linspace(0, 1, part.nodes, dtype=like.dtype, device=like.device)
    if part.name == FINE_CLOCK.name:
        waves, cycles = _waves(z, part.rank, periodic=periodic)
        roles = {_CURVATURE: waves / (1 + (cycles / _FLAT_CYCLES) ** 2).sqrt()}
    elif periodic:
        waves, cycles = _waves(z, part.rank, periodic=True)
        roles = {_CURVATURE: waves / cycles**2}
    else:
        second = torch.eye(part.nodes, dtype=like.dtype, device=like.device).diff(n=2, dim=0)
        roughness, modes = torch.linalg.eigh(second.T @ second)
        kept = slice(2, part.rank + 1)
        roles = {_TREND: z[:, None] - 0.5, _CURVATURE: modes[:, kept] / roughness[kept].sqrt()}
    roles = {key: each for key, each in roles.items() if each.shape[1]}
    if part.name == BY_LAST_TYPE.name:  # Its curves differ in level, which the baseline cannot.
        roles[_LEVEL] = torch.ones_like(z[:, None])
    values = [each / each.square().sum(1).mean().sqrt() for each in roles.values()]
    role = [key for key, each in roles.items() for _ in range(each.shape[1])]
    return torch.cat(values, 1), torch.tensor(role, device=like.device)


def _waves(z: Tensor, count: int, *, periodic: bool) -> tuple[Tensor, Tensor]:
    """(G, R) the slowest cosines on [0, 1], or on a circle sines too; and their (R,) cycles."""
    cycles = torch.arange(1, count + count % 2 + 1, dtype=z.dtype, device=z.device) / 2
    cycles, shift = (cycles.ceil(), cycles % 1 / 2) if periodic else (cycles, 0 * cycles)
    return (2 * math.pi * (z[:, None] * cycles + shift)).cos(), cycles
