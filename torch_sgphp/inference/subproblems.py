"""Cut a fit into subproblems that share no parameter, so that it keeps to its memory budget.

A large batch is cut by models, and a network by targets that have about as many sources.
"""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.passes.memory import (
    budget_of,
    feedback_size,
    node_bytes,
    pass_dtype,
    require_room,
    result_bytes,
    row_bytes,
)
from torch_sgphp.inference.passes.plan import Plan, Resources
from torch_sgphp.inference.passes.ranks import Ranks
from torch_sgphp.inference.passes.reader import Passes
from torch_sgphp.inference.passes.stream import Epochs, Stream
from torch_sgphp.nn.likelihood.layout import Layout
from torch_sgphp.nn.likelihood.sparse_links import SparseLinks
from torch_sgphp.nn.model import SGPHP

MOST_DENSE = 12  # types, or sources of a type, that are fitted without being screened
_MOST_CURVES_ON_CPU = 128
_IDLE_SLOTS = 30  # so many empty slots for sources cost about as much as a step's overhead


class Subproblem(NamedTuple):
    """Models first:last of the batch, with all their targets or with some."""

    first: int
    last: int
    targets: list[int] | None = None


def is_network(model: SGPHP) -> bool:
    """Whether the model has many types, and is fitted in a way that can leave links out."""
    many = (model.num_types or 1) > MOST_DENSE
    return many and not model.batch_shape and not keeps_all_links(model)


def cannot_be_split(model: SGPHP) -> bool:
    """Whether some stage needs all models and types at once."""
    given = model.settings
    return bool(given.inference == "gibbs" or given.pooling or given.preset)


def keeps_all_links(model: SGPHP) -> bool:
    """Whether some stage needs all links at once, so that none can be screened out."""
    return cannot_be_split(model) or bool(model.settings.feedback)


def require_feasible(model: SGPHP) -> None:
    """Refuse, before any work, a model whose links cannot be screened and do not fit in memory."""
    if not is_network(model) and (keeps_all_links(model) or not model.settings.links):
        types = 1 if model.settings.pooling == "types" else model.num_types or 1
        require_room(Layout(model.baseline.axis, model.trigger.axis, types, 1), model.device)


def step_device(model: SGPHP, device: torch.device, options: Options) -> torch.device:
    """Where the steps run. Each is hundreds of tiny operations, so a GPU pays only for a batch."""
    types, models = model.num_types or 1, 1 if model.spreads else model.batch_shape.numel()
    small = models * types * (1 + types) <= _MOST_CURVES_ON_CPU
    on_cpu = small if options.step_device == "auto" else options.step_device == "cpu"
    return torch.device("cpu") if on_cpu else device


@dataclasses.dataclass
class Problem:
    """A model, on the device of the steps, with its data.

    Attributes:
        device: that of the passes.
        links: (K, K) the links to fit, if not all.
        packed: whether W leaves out the others' columns, or only leaves them empty.
        stream: what the passes read, if `data` is only its sample.
        weights: the most coefficients that the feedback of a submodel can have.
        room: what the result leaves of the `budget`, in bytes.
    """

    model: SGPHP
    data: EventSequences
    options: Options
    device: torch.device
    links: Tensor | None = None
    packed: bool = True
    stream: Stream | None = None

    def __post_init__(self) -> None:
        self.budget = budget_of(self.options, self.device)
        self.weights = feedback_size(self.model)[1]
        self.room = max(self.budget - result_bytes(self.model, self.links), self.budget / 4)

    def layout(self, subproblem: Subproblem) -> Layout:
        targets = (
            None if subproblem.targets is None else torch.tensor(subproblem.targets, device="cpu")
        )
        sparse_links = (
            None if self.links is None else SparseLinks.of(self.links, targets, packed=self.packed)
        )
        layout = self.model.layout.of_models(subproblem.first, subproblem.last)
        return dataclasses.replace(layout, links=None, sparse_links=sparse_links)

    def whole(self) -> list[list[Subproblem]]:
        """One round of one subproblem."""
        subproblem = Subproblem(0, self.model.layout.models)
        require_room(self.layout(subproblem), self.device, self.weights)
        return [[subproblem]]

    def rounds(self, targets: Tensor | None = None, ranks: int = 1) -> list[list[Subproblem]]:
        """Cut the fit into rounds, run one by one, whose subproblems take their steps together.

        Args:
            targets: those of a network that are to be fitted.
            ranks: a round of a batch has a subproblem for each of so many.
        """
        if targets is None:
            return self.whole() if self.model.layout.models == 1 else self._by_model(ranks)
        rounds, left = list[list[Subproblem]](), 0.0
        for subproblem in self._by_target(targets):
            if (need := self._bytes(subproblem)) > left:
                rounds.append([])
                left = self.room
            rounds[-1].append(subproblem)
            left -= need
        return rounds

    def passes(self, together: list[Subproblem], ranks: Ranks | None = None) -> list[Passes]:
        """The passes of each subproblem, with its share of the budget."""
        needs = [self._bytes(subproblem) for subproblem in together] if together[1:] else [1.0]
        dtype, found = pass_dtype(self.model, self.data, self.options, self.device), []
        for subproblem, need in zip(together, needs, strict=True):
            layout = self.layout(subproblem)
            data = self.model.layout.sequences_of(self.data, subproblem.first, subproblem.last)
            room = self.room * need / sum(needs) - layout.submodels * node_bytes(
                layout, self.weights
            )
            resources = Resources(self.device, dtype, self.budget, room)
            plan = Plan(self.model, data, self.options, layout, resources)
            host, stream = self.model.device, self.stream
            found.append(Epochs(stream, plan, host) if stream else Passes(plan, host, ranks))
        return found

    @functools.cached_property
    def _events(self) -> Tensor:
        return self.model.layout.events_by_model(self.data)

    def _bytes(self, subproblem: Subproblem) -> float:
        layout = self.layout(subproblem)
        if subproblem.targets is None:
            events = int(self._events[subproblem.first : subproblem.last].sum())
        else:
            events = int(layout.explains(self.data).sum())
        return layout.submodels * node_bytes(layout, self.weights) + events * self._row_bytes(
            layout
        )

    def _row_bytes(self, layout: Layout) -> int:
        """The bytes for one event, with room to work in."""
        return 2 * row_bytes(layout, 0, torch.float64)

    def _by_model(self, ranks: int) -> list[list[Subproblem]]:
        layout = self.layout(Subproblem(0, 1))
        require_room(layout, self.device, self.weights)
        fixed = layout.submodels * node_bytes(layout, self.weights)
        sizes = (fixed + self._events * self._row_bytes(layout)).cpu()
        # A pass needs some events, so a model that has none stays with its neighbour.
        edges = [0, *self._events.nonzero()[1:, 0].tolist(), len(sizes)]
        each = pad(sizes.cumsum(0), (1, 0))[edges].diff()
        cuts, total = [0], 0
        for index, size in enumerate(each.tolist()):
            if total and total + size > self.room * ranks:
                cuts.append(index)
                total = 0
            total += size
        rounds = itertools.pairwise([*cuts, len(each)])
        return [_even_parts(edges[low : high + 1], each[low:high], ranks) for low, high in rounds]

    def _by_target(self, targets: Tensor) -> list[Subproblem]:
        """Put targets with about as many sources together, so that few slots of W are empty."""
        assert self.links is not None
        sources = self.links.sum(1).clamp(min=1).tolist()
        ordered = sorted(targets.tolist(), key=lambda target: -sources[target])
        subproblems: list[Subproblem] = []
        while ordered:
            widest = self.layout(Subproblem(0, 1, ordered[:1]))
            require_room(widest, self.device)
            most = max(1, int(self.room / 2 / node_bytes(widest)))
            idle = itertools.accumulate(sources[ordered[0]] - sources[each] for each in ordered)
            count = sum(
                x <= max(_IDLE_SLOTS, n * widest.num_sources / 4) for n, x in enumerate(idle, 1)
            )
            count = min(count, most)
            subproblems.append(Subproblem(0, 1, sorted(ordered[:count])))
            ordered = ordered[count:]
        return subproblems


def _even_parts(edges: list[int], sizes: Tensor, count: int) -> list[Subproblem]:
    """Up to `count` subproblems of about equal size. Models edges[i]:edges[i + 1] have sizes[i]."""
    part = (count * (sizes.cumsum(0) - sizes // 2)) // (sizes.sum() + 1)
    lengths = part.unique_consecutive(return_counts=True)[1].tolist()
    cuts = (edges[index] for index in itertools.accumulate(lengths, initial=0))
    return list(itertools.starmap(Subproblem, itertools.pairwise(cuts)))
