"""The feedback's curves for some data, and the basis functions whose sum is each one's log."""

import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.likelihoods.instants import instants_of
from torch_sgphp.nn.effects.axes import NumberAxis
from torch_sgphp.nn.feedback.curves import Feedback, FeedbackEffect
from torch_sgphp.nn.feedback.instants import Reader
from torch_sgphp.nn.feedback.parts import BY_LAST_TYPE, Part, parts_for
from torch_sgphp.nn.feedback.past import Past
from torch_sgphp.nn.gp.axes import ConstantAxis
from torch_sgphp.nn.likelihood.layout import TRIGGER, Layout
from torch_sgphp.nn.model import SGPHP

_RARE = 0.001  # the share of the values that lies past each end of an axis
_SHORT = 0.01  # the share of the gaps that lies on the even part of an axis of lags
_SAMPLE = 100_000  # instants from which the axes are chosen
_LARGEST_LOG = 300.0
_LEVEL, _TREND, _CURVATURE = range(3)


class FeedbackBasis:
    """log F = features(past) . weights. All models of a batch have the same features.

    Args:
        layout, curves: give the effects of any marks, by which some curves weigh the past.

    Attributes:
        feedback: level curves for one model, on the axes that the data spans.
        functions: (G, R) for each curve. It has R weights for each of its sources.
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
        roles = self._settle(Reader(layout, data, feedback.memory, curves, data.scored_start))
        pairs = list(zip(feedback.curves, self.functions, strict=True))
        self.widths = [curve.sources * functions.shape[1] for curve, functions in pairs]
        self.width = sum(self.widths)
        if self.width:
            self.role = torch.cat(roles).unique(return_inverse=True)[1]
            links = model.allowed_links.to(data.device)
            each = [
                (links if curve.part.sources else links[:, :1] | True).repeat_interleave(rank, 1)
                for curve, (_, rank) in zip(
                    feedback.curves, map(Tensor.size, self.functions), strict=True
                )
            ]
            self.allowed = torch.cat(each, 1)

    def features(self, past: Past, clock: Tensor) -> tuple[Tensor, Tensor]:
        """(n, ...) in float32: those that multiply the intensity, and the triggered part alone."""
        blocks = [clock.new_zeros(len(clock), 0, dtype=torch.float32)]
        for curve, functions in zip(self.feedback.curves, self.functions, strict=True):
            (cell, fraction), values = (
                curve.locate(self._read(curve, past, clock)),
                functions.float(),
            )
            block = torch.lerp(values[cell], values[cell + 1], fraction.float()[..., None])
            block *= curve.part.weight(past, self.feedback.memory).float()[:, None, None]
            if curve.part.sources == "last":
                block = block * one_hot(curve.part.source(past), curve.sources)[..., None]
            blocks.append(block.flatten(1))
        own = blocks[0] if self.feedback.of_clock is None else blocks.pop()
        return torch.cat(blocks, 1), own

    def is_bounded(self, coefficients: Tensor) -> Tensor:
        """(B,) whether the product of all curves stays well within the range of a float."""
        blocks = coefficients[:, : self.width].split(self.widths, 1)
        pairs = zip(self.functions, blocks, strict=True)
        logs = (block.unflatten(1, (-1, x.shape[1])) @ x.T.to(block) for x, block in pairs)
        return torch.stack([each.abs().amax((1, 2)) for each in logs]).sum(0) < _LARGEST_LOG

    def _settle(self, reader: Reader) -> list[Tensor]:
        """Give each curve its axis, its functions and its usage. Returns their weights' roles."""
        instants, axis = instants_of(reader), reader.layout.baseline
        sequence, times, weight, _ = (each[:: len(each) // _SAMPLE + 1] for each in instants)
        past, clock = reader.past(sequence, times), reader.clock(sequence, times)
        gaps, roles = past.lags[(weight == 0) & (past.number > 0), 0], []
        for index, curve in enumerate(self.feedback.curves):
            part, x = curve.part, self._read(curve, past, clock)
            ticks, used = curve is self.feedback.of_clock, part.applies(past)
            whole = NumberAxis(0.0, axis.length, nodes=part.nodes)
            curve.place(whole if ticks else _axis_over(part, x[used] if used.any() else x, gaps))
            source = part.source(past)[:, None] + torch.arange(x.shape[1], device=x.device)
            mass = (weight * used + 1e-300)[:, None].expand_as(x)
            self.usage.append(curve.tally(source, curve.position(x), mass, curve.sources))
            curve.usage.copy_(self.usage[-1].sum(0) / self.usage[-1].sum())
            functions, role = _functions(part, times, periodic=ticks and axis.repeats)
            # The rates make up for the mean of a curve that always applies, and the levels of
            # `BY_LAST_TYPE` for that of any other curve by the last type.
            if part.kind != "last" or (part.sources and part.name != BY_LAST_TYPE.name):
                functions = functions - curve.usage @ functions
            self.functions.append(functions)
            roles.append(3 * index + role.repeat(curve.sources))
        return roles

    def _read(self, curve: FeedbackEffect, past: Past, clock: Tensor) -> Tensor:
        """(n, 1 or K)."""
        own = curve is self.feedback.of_clock
        return (clock if own else curve.part.read(past, self.feedback.memory)).view(len(clock), -1)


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
    if periodic:
        turns = torch.arange(1, (part.rank + 1) // 2 + 1, dtype=like.dtype, device=like.device)
        angle = 2 * math.pi * z[:, None] * turns
        roles = {_CURVATURE: torch.cat([angle.cos(), angle.sin()], 1) / turns.repeat(2) ** 2}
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
