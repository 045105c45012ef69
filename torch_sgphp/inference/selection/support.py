"""support="auto": candidates, ranked by their ELBO on training data."""

import math

import torch
from torch import Tensor

from torch_sgphp.data.rounding import time_resolution
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.passes.reader import SideBySide
from torch_sgphp.inference.screening import screen
from torch_sgphp.inference.selection import offers
from torch_sgphp.inference.selection.trials import MOST_EVENTS, quick, thinned, trial_model
from torch_sgphp.inference.subproblems import MOST_DENSE, Problem, Subproblem, step_device
from torch_sgphp.inference.variational.solver import VariationalSolver
from torch_sgphp.nn.gp.prior import GP
from torch_sgphp.nn.model import SGPHP

_MOST_GAPS = 300  # the longest candidate, in mean gaps between events
_MOST_GAPS_A_TYPE = 10  # if that is more
_MOST_CANDIDATES = 9
_FEWEST_TICKS = 96.5  # of the clock: closer nodes, or an end on a tick, could put a spike on one
_AS_GOOD, _FAR_BEHIND = 1.0, 20.0  # nats
_TAIL_COST = 6.0  # nats: about what the ELBO charges for doubling a support that was long enough
_MOST_LONGER = 2  # candidates
_PASSES_BEFORE_PRUNING = 9  # passes
_SIDE_BY_SIDE = 128  # curves, beyond which a step costs more than its overhead


def trial_supports(
    data: EventSequences, *, logarithmic: bool, types: int = 1, most: int = _MOST_CANDIDATES
) -> list[float]:
    """From a few short gaps up to half a window, in steps of a factor of 2 or more."""
    spans, mean_gap = data.end - data.start, offers.mean_gap(data)
    longest = min(float(spans.max()) / 2, max(_MOST_GAPS, _MOST_GAPS_A_TYPE * types) * mean_gap)
    gaps = data.times.diff()[data.sequence_index.diff() == 0]
    gaps = gaps[gaps > 0]
    short = float(gaps.kthvalue(len(gaps) // 4 + 1).values) if len(gaps) else mean_gap
    tick = 0.0 if logarithmic else time_resolution(data)
    # A logarithmic axis resolves short lags under any support.
    shortest = min(longest, max(2 * short, mean_gap if logarithmic else _FEWEST_TICKS * tick))
    count = min(most, int(math.log2(longest / shortest)) + 1)
    return [longest * (shortest / longest) ** (i / max(count - 1, 1)) for i in range(count)][::-1]


def choose_supports(
    model: SGPHP,
    data: EventSequences,
    options: Options,
    *,
    spells: float | None,
    most: int = _MOST_CANDIDATES,
) -> tuple[float, float]:
    """The shortest support that is about the best, and one with room for a faint tail.

    Both are for the whole batch, given the length of the spells. The ELBO cuts off a faint tail,
    and the intervals then miss the ratio. So the second is a little longer, where that costs
    little. With spells it is always the next, as they can take over such a tail. Marks are left
    out: they make each fit slow, and say little of the lags.
    """
    types, options = model.num_types or 1, quick(options)
    sample = thinned(data, MOST_EVENTS * (1 if types <= MOST_DENSE else types // 8))
    sample = sample if types > MOST_DENSE else sample.to("cpu")
    logarithmic = model.settings.lag_scale == "log"
    supports = trial_supports(sample, logarithmic=logarithmic, types=types, most=most)
    links, targets = None if model.settings.links is None else model.allowed_links, None
    # A small sample takes thousands of tiny steps, for which a GPU is no help.
    device = model.device if types > MOST_DENSE else torch.device("cpu")

    def problem(support: float, **changes: object) -> Problem:
        trial = trial_model(model, sample, support=support, spells=spells, marks=(), **changes)
        host = step_device(trial, device, options)
        return Problem(trial.to(host), sample, options, device, links)

    if types > MOST_DENSE:  # Some targets stand for all. A logarithmic axis finds links at any lag.
        targets = _typical(sample, types)
        wide = problem(supports[-1], lag_scale="log", lag_floor=supports[0] / 4, trigger=GP())
        links = screen(wide, targets).kept
    subproblem = Subproblem(0, 1, None if targets is None else targets.tolist())
    problems, scores = [problem(support) for support in supports], list[float]()
    layout = problems[0].layout(subproblem)
    # A lengthscale that was fixed by hand is another share of each axis.
    size = (
        1
        if model.settings.trigger.lengthscale
        else _SIDE_BY_SIDE // (layout.submodels * (1 + layout.num_sources)) or 1
    )
    for first in range(0, len(problems), size):
        together = problems[first : first + size]
        for each in together:
            each.room /= len(together)
        passes = SideBySide([each.passes([subproblem])[0] for each in together])
        scores += _elbos(VariationalSolver(together[0].model, passes, options), len(together))
    behind = [max(scores) - score for score in scores]
    good = next(index for index, gap in enumerate(behind) if gap <= _AS_GOOD)
    if spells is not None:
        return supports[good], supports[min(good + 1, len(supports) - 1)]
    near = list(zip(supports, behind, strict=True))[good : good + 1 + _MOST_LONGER]
    return supports[good], max(support for support, gap in near if gap <= _TAIL_COST)


def _elbos(solver: VariationalSolver, count: int) -> list[float]:
    """The ELBO of each candidate. One that is far behind, and hardly gains, is given up."""
    totals = []
    while not solver.done:
        solver.step()
        totals.append(solver.best.objective.view(count, -1).sum(1))
        if len(totals) >= _PASSES_BEFORE_PRUNING:
            reach = totals[-1] + _FAR_BEHIND + 10 * (totals[-1] - totals[-4])
            going = solver.active.view(count, -1) & (reach >= totals[-1].max())[:, None]
            solver.active = going.flatten()
    return totals[-1].tolist()


def _typical(data: EventSequences, types: int) -> Tensor:
    """Some types, each as likely to be taken as its events are many."""
    assert data.types is not None
    running = data.types.bincount(minlength=types).cumsum(0).cpu()
    ranks = (2 * torch.arange(MOST_DENSE, device="cpu") + 1) * data.num_events // (2 * MOST_DENSE)
    return torch.searchsorted(running, ranks, right=True).unique()
