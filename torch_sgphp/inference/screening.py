"""Which links of a large network are worth fitting.

Most are absent, and fitting them all would cost the cube of the number of types. So each target
starts with its own past alone. After a rough fit, one sweep over the pairs of events gives the
likelihood's slope in every absent link, and with it a Bayes factor for shapes that all links share.
The likeliest join, those that the next fit finds needless leave, and so on until none joins.
"""

import dataclasses

import torch
from torch import Tensor

from torch_sgphp.inference.laplace import links
from torch_sgphp.inference.laplace.approximation import Approximation
from torch_sgphp.inference.laplace.links import Evidence, Screened
from torch_sgphp.inference.likelihoods.variables import Variables
from torch_sgphp.inference.passes.sums import intensity_at
from torch_sgphp.inference.subproblems import MOST_DENSE, Problem
from torch_sgphp.inference.variational.solver import VariationalSolver
from torch_sgphp.nn.likelihood import design, spans
from torch_sgphp.nn.likelihood.intensity import spatial_pairs
from torch_sgphp.nn.likelihood.layout import TRIGGER
from torch_sgphp.nn.likelihood.pieces import events_in

_ROUGH = {"max_passes": 12, "tolerance": 0.3, "accelerate": True}
_ADD_FROM, _DROP_BELOW = 0.2, 0.1  # a link's probability
_FEWEST_JOINING = 4  # a target may double its sources in a round, or gain this many
_PLAIN_TARGETS = 3.0  # the prior weight, in targets, on a source not being overdispersed


def screen(problem: Problem, targets: Tensor | None = None) -> Screened:
    """The links to fit, for all targets or for some."""
    allowed, rough = problem.model.allowed_links, dataclasses.replace(problem.options, **_ROUGH)  # type: ignore[arg-type]
    own = torch.eye(len(allowed), dtype=torch.bool, device="cpu")
    few = allowed & (allowed.sum(1, keepdim=True) <= MOST_DENSE)  # These are all fitted.
    kept = tried = few | (allowed & own)
    going = own.any(1) if targets is None else own[targets].any(0)
    screened, found = allowed & going[:, None], own.new_zeros(2, *own.shape, dtype=torch.float64)
    while going.any():
        now = dataclasses.replace(problem, links=kept, options=rough)
        fitted, absent = _bayes_factors(now, going.nonzero()[:, 0])
        found = fitted.where(kept & going[:, None], found)
        found = absent.where(~tried & going[:, None], found)
        probability = links.probabilities(found[0][None], screened, own)[0] * screened
        kept = kept & ~_leaving(probability, kept & ~few & going[:, None])
        new = ~tried & going[:, None] & (probability >= _ADD_FROM)
        rank = (-found[0]).where(new, torch.inf).argsort(1).argsort(1)
        new &= rank < kept.sum(1, keepdim=True).clamp(min=_FEWEST_JOINING)
        kept, tried, going = kept | new, tried | new, new.any(1)
    share = (probability[screened & ~own].sum() + 1) / ((screened & ~own).sum() + 2)
    return Screened(kept, probability, found[1] * (screened & ~kept), share.logit())


def _leaving(probability: Tensor, judged: Tensor) -> Tensor:
    """(K, K) the `judged` links to drop, because a fit finds them improbable.

    Links that can stand in for each other are each needless given the rest. So where a target has
    several such, the likeliest stays.
    """
    needless = judged & (probability < _DROP_BELOW)
    likeliest = probability.where(needless, -1.0).argmax(1, keepdim=True)
    return needless.scatter(1, likeliest, needless.sum(1, keepdim=True) == 1)


def _bayes_factors(problem: Problem, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Each link's log Bayes factor and mean: (2, K, K) if fitted, and (2, K, K) if left out."""
    types = problem.model.layout.types
    fitted, absent = torch.zeros(2, 2, types * types, dtype=torch.float64, device="cpu")
    shares = []
    for together in problem.rounds(targets):
        for passes in problem.passes(together):
            solver = VariationalSolver(problem.model, passes, problem.options)
            solver.phases = solver.phases[:1]  # The ELBO's is enough.
            solver.run()
            variables = Variables(solver.objective, solver.best)
            evidence = Approximation(solver, variables).link_evidence()
            own, buffer_rows = torch.stack(evidence[:2]).cpu(), solver.buffer_rows[TRIGGER]
            fitted[:, buffer_rows[buffer_rows >= 0]] = own[:, buffer_rows >= 0]
            shares.append((solver.buffer_rows[0][:, 0], _pair_sums(solver)))
    order, parts = zip(*shares, strict=True)
    first, second = torch.cat(parts, 1).cpu()
    found = _if_absent(problem, first, second, ~problem.links[torch.cat(order)])  # type: ignore[index]
    absent.view(2, types, types)[:, torch.cat(order)] = torch.stack(found[:2])
    return fitted.view(2, types, types), absent.view(2, types, types)


def _pair_sums(solver: VariationalSolver) -> Tensor:
    """(2, T, K, G) over all pairs, the sums of 1 / intensity and of its square, by nearest node."""
    plan, layout = solver.passes.plan, solver.passes.layout
    query, axis = solver.objective.query(solver.best).to(plan.device), layout.trigger
    width = layout.types * axis.nodes
    total = query.rates.new_zeros(2, layout.submodels * width)
    for piece in solver.passes.pieces:
        prepared, events = piece.prepare(), events_in(layout, plan.data, piece.piece, plan.device)
        part = slice(piece.piece.hi - len(events.times), piece.piece.hi)
        rows, event = prepared.rows.design, prepared.rows.event - part.start
        rate = intensity_at(layout, prepared, query)[0].total.masked_fill(rows.padding, 1)
        inverse = (rate.double() * axis.length).reciprocal().view(-1, 1)
        offset = (rows.submodel * width).repeat_interleave(event.shape[1])[:, None]
        arguments = (events, event, rows.padding, axis, layout.types, torch.float64)
        found = design.pairs(*arguments, merge=True)
        if (locations := plan.readings.locations) is not None:
            every = dataclasses.replace(layout, sparse_links=None)
            found = spatial_pairs(every, events, event, rows, locations.part(part, plan.device))
        for pairs in found:
            node = (pairs.column + (pairs.upper > pairs.lower)).add_(offset[pairs.rows]).view(-1)
            count = pairs.lower + pairs.upper
            density: Tensor | float = 1.0
            if layout.spread is not None and pairs.ring is not None:
                values = layout.split(query.rates)[layout.index(layout.spread)]
                values = values / (values @ layout.spread.usage.to(values))[..., None]
                own = layout.spread.at(values, offset[pairs.rows] // width, pairs.ring)
                count, density = count * own, own * layout.spread.basis.unit_density(pairs.ring)
            total[0].index_add_(0, node, (weight := count * inverse[pairs.rows]).view(-1))
            total[1].index_add_(0, node, weight.mul_(inverse[pairs.rows] * density).view(-1))
    total = total.view(2, layout.submodels, layout.types, -1)
    total[1] *= axis.stretch(
        axis.from_unit(torch.linspace(0, 1, axis.nodes, device=total.device).double())
    )
    return total


def _if_absent(problem: Problem, first: Tensor, second: Tensor, absent: Tensor) -> Evidence:
    """The evidence for the links in a (T, K) mask, from the (T, K, G) sums of `_pair_sums`."""
    layout = dataclasses.replace(problem.model.layout, effects=(), spells=None)
    every = spans.read(layout, problem.data).spans[TRIGGER]
    shapes, log_prior = links.bumps(layout.trigger, first)
    expected = spans.plain_exposure(layout, TRIGGER, every)[0].cpu() @ shapes.T
    seen = first @ shapes.T
    # The pairs are taken as a Poisson count in some unit, whose likelihood is near this parabola.
    curvature = second @ shapes.T.square() / seen.clamp(min=1e-300) * (seen + 2 * expected) / 3
    # A source that comes in clusters has a noisier slope. Real links only raise it, so the targets
    # where it is negative show by how much.
    below = absent[..., None] & (seen < expected) & (curvature > 0)
    squares = ((seen - expected).square() / curvature).where(below, 0.0).sum(0)
    noise = (squares + _PLAIN_TARGETS) / (below.sum(0) + _PLAIN_TARGETS)
    return links.evidence(seen - expected, curvature * noise.clamp(min=1), log_prior)
