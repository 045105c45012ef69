"""Distribute the subproblems of a batch over the ranks, and gather their results."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from torch_sgphp.inference.passes.ranks import Ranks
from torch_sgphp.inference.solver import Solver
from torch_sgphp.inference.variational.solver import VariationalSolver

Item = TypeVar("Item")


class Snapshot(NamedTuple):
    """The status of a `Solver`, as sent to all ranks. The last two fields are variational."""

    objective_name: str
    history: list[float]
    done: bool
    converged: bool
    notes: list[str]
    accelerated: bool = True
    last_elbo: float = 0.0

    @classmethod
    def of(cls, one: Solver) -> "Snapshot":
        found = cls(one.objective_name, one.history, one.done, bool(one.converged), one.notes)
        if isinstance(one, VariationalSolver) and one.history:
            return found._replace(accelerated=one.accelerated, last_elbo=one.last_elbo)
        return found


def own(ranks: Ranks, items: Sequence[Item]) -> Sequence[Item]:
    """This rank's items. A rank that gets none repeats the first, so that all work alike."""
    return items[ranks.rank :: ranks.count] or items[:1]


def collect(ranks: Ranks, count: int, work: Callable[[], list[Item]]) -> list[Item]:
    """Do `work` for each rank's `own` of `count` items. All ranks get all results, or any error."""
    if ranks.count == 1:
        return work()
    results, error = [], None
    try:
        results = work()
    except Exception as raised:  # The others would wait for ever.
        error = raised
    everyones = ranks.gather((results, error))
    for _, told in everyones:
        if told is not None:
            raise error or told
    return [everyones[i % ranks.count][0][i // ranks.count] for i in range(count)]
