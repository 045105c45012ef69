"""The state of the variational stage. Every tensor leads with B, the number of submodels.

A submodel (one target type of one independent model) shares no parameter with any other, so each
takes its own steps and stops in its own time. Each of the model's curves has a `CurveState`, which
holds C of them: one, but a trigger for each source type.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_sgphp.nn.curves.rate import SigmoidGPRate
from torch_sgphp.nn.gp.factors import Factors, GammaPrior, Moments
from torch_sgphp.nn.gp.marked_poisson import Sites

Tree = TypeVar("Tree", bound=tuple)


class Trend(NamedTuple):
    """The slope of a factor exp(slope * basis), for a curve that has a `trend_basis`."""

    slope: Tensor  # (B, C)
    width: Tensor  # (B, C) of its prior


class CurveState(NamedTuple):
    """One curve of every submodel, with its sufficient statistics.

    A trend counts as part of the data: it is in the exposure and the gradient, not in the moments.
    """

    factors: Factors
    moments: Moments
    prior: GammaPrior
    exposure: Tensor  # (B, C, G)
    gradient: Tensor  # (B, C, G) of the summed log intensities, by the node values
    trend: Trend
    ridge_curvature: Tensor  # (B, C) learned, in the log bound: see `proposal.py`
    ridge_step: Tensor  # (B, C) the log bound's last step

    @property
    def counts(self) -> Tensor:
        """(B, C, G) the expected number of events that each node caused."""
        return self.moments.event_rate * self.gradient

    def sites(self, rate: SigmoidGPRate) -> Sites:
        return rate.gp.sites(self.moments, self.counts, self.exposure)

    def trend_factor(self, curve: SigmoidGPRate) -> Tensor | float:
        """(B, C, G) the trend's factor at each node, or 1."""
        basis = curve.trend_basis()
        return 1.0 if basis is None else (self.trend.slope[..., None] * basis).exp()


class LevelState(NamedTuple):
    """The levels' log k, with the objective's slope and curvature in it. Each is (B,)."""

    log_concentration: Tensor
    slope: Tensor
    information: Tensor


class SpellState(NamedTuple):
    """The P parameters of the spells' `Chain`, with the objective's derivatives in them."""

    parameters: Tensor  # (B, P)
    slope: Tensor  # (B, P)
    information: Tensor  # (B, P, P) as last measured
    response: Tensor  # (B, P, nodes) how far their best values fall as each node value rises


class State(NamedTuple):
    curves: tuple[CurveState, ...]  # one for each of `SGPHP.curves`
    levels: LevelState
    objective: Tensor  # (B,)
    spells: SpellState | tuple[()] = ()

    def like(self, other: "State") -> "State":
        """Pad this state to at least the number of inducing points of `other`."""
        states = tuple(
            q._replace(factors=q.factors.widen(max(t.factors.mean.shape[-1] for t in (q, peer))))
            for q, peer in zip(self.curves, other.curves, strict=True)
        )
        return self._replace(curves=states)


def per_submodel(values: Tensor, like: Tensor) -> Tensor:
    """(B,) shaped to broadcast against `like`."""
    return values.view(-1, *[1] * (like.dim() - 1))


def tree_map(function: Callable[..., Tensor], tree: Tree, *others: Tree) -> Tree:
    """Apply `function` to the matching tensors of nested tuples."""
    parts: list[Any] = [
        function(*leaves) if isinstance(leaves[0], Tensor) else tree_map(function, *leaves)
        for leaves in zip(tree, *others, strict=True)
    ]
    return type(tree)(*parts) if hasattr(tree, "_fields") else type(tree)(parts)  # type: ignore[return-value]


def named_tensors(tree: tuple, prefix: str = "") -> Iterator[tuple[str, Tensor]]:
    for name, part in zip(getattr(tree, "_fields", range(len(tree))), tree, strict=True):
        if isinstance(part, Tensor):
            yield f"{prefix}{name}", part
        else:
            yield from named_tensors(part, f"{prefix}{name}.")


def choose(mask: Tensor, yes: Tree, no: Tree) -> Tree:
    """For each submodel, `yes` where the (B,) mask holds and `no` elsewhere."""
    return tree_map(lambda a, b: a if a is b else torch.where(per_submodel(mask, a), a, b), yes, no)


def take(tree: Tree, index: Tensor) -> Tree:
    """The rows of every tensor that are at `index`."""
    return tree_map(lambda values: values.index_select(0, index), tree)


def cast(tree: Tree, dtype: torch.dtype) -> Tree:
    return tree_map(lambda values: values.to(dtype), tree)
