"""Put together the likelihood that a model's terms call for."""

import dataclasses
import itertools

from torch import Tensor

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.likelihoods.exact import ExactLikelihood
from torch_sgphp.inference.likelihoods.expansion import Likelihood, Point
from torch_sgphp.inference.likelihoods.feedback_basis import FeedbackBasis
from torch_sgphp.inference.likelihoods.feedback_design import FeedbackDesign, building_device
from torch_sgphp.inference.likelihoods.pooling import PooledLikelihood
from torch_sgphp.inference.likelihoods.quadrature import QuadratureLikelihood
from torch_sgphp.inference.likelihoods.variables import Variables, fitted_values
from torch_sgphp.inference.passes.plan import Plan
from torch_sgphp.inference.passes.reader import Passes
from torch_sgphp.inference.variational.solver import VariationalSolver
from torch_sgphp.nn.likelihood.layout import Layout
from torch_sgphp.nn.model import SGPHP

_SAMPLE, _FEWEST_ROWS = 30_000, 3000  # for the feedback's information: in all, and for each type
_BATCH_VALUES = 1 << 22  # of the information matrices of sequences that are evaluated at once


@dataclasses.dataclass(frozen=True)
class Assembly:
    likelihood: Likelihood
    variables: Variables
    start: Point
    basis: FeedbackBasis | None  # None too where the data is too little for any feedback


def assemble(first: VariationalSolver, result: SGPHP, data: EventSequences) -> Assembly:
    """The likelihood for the submodels that `first` has fitted without feedback or partial pooling.

    Args:
        data: the data of all subproblems, which share the feedback's axes.
    """
    plan, pooled = first.passes.plan, result.spreads is not None
    home = building_device(plan.layout, data, plan.resources)
    curves = [each.to(home) for each in fitted_values(first.objective, first.best)[0]]
    if result.settings.feedback or pooled:  # These have designs of their own.
        for piece in first.passes.pieces:
            piece.release()
    basis = _basis(first, curves, data.to(home)) if result.settings.feedback else None
    variables = Variables(
        first.objective, first.best, feedback=basis.width if basis else 0, levels=not pooled
    )
    sample = max(_SAMPLE // plan.layout.types, _FEWEST_ROWS)

    def of(own: EventSequences, layout: Layout, share: float) -> Likelihood:
        """For the first stage's models or for copies of its one, with this share of the whole."""
        copies = layout.models // plan.layout.models
        resources = plan.resources._replace(room=plan.room * share)
        if basis is not None:
            repeated = [each.repeat(copies, 1, 1) for each in curves]
            design = FeedbackDesign(basis, layout, repeated, own.to(home), resources)
            return QuadratureLikelihood(variables, design, int(sample * plan.layout.models * share))
        if not pooled:
            return ExactLikelihood(variables, first.passes, first.passes.together)
        passes = Passes(Plan(result, own, first.options, layout, resources), first.model.device)
        return ExactLikelihood(variables, passes)

    if not pooled:
        return Assembly(of(plan.data, plan.layout, 1.0), variables, variables.start, basis)
    size = variables.start.values.shape[1] + variables.start.coefficients.shape[1]
    most = min(_BATCH_VALUES, plan.budget / 100) // (plan.layout.types * size**2)
    names, batches = result.group_names, []
    batch = dataclasses.replace(plan.layout, models=result.layout.models, model_names=names)
    for ends in _ranges(batch.events_by_model(data), max(1, int(most))):
        own = batch.sequences_of(data, *ends)
        share = own.num_events / data.num_events
        batches.append((slice(*ends), of(own, batch.of_models(*ends), share)))
    likelihood = PooledLikelihood(plan.layout.baseline, batches, variables.start)
    return Assembly(likelihood, variables, likelihood.start, basis)


def _basis(
    first: VariationalSolver, curves: list[Tensor], data: EventSequences
) -> FeedbackBasis | None:
    layout = first.passes.layout
    if first.model.batch_shape:  # Each model has effects of its own.
        layout = dataclasses.replace(layout, effects=(), models=1, model_names=None)
    basis = FeedbackBasis(first.model, layout, curves, data)
    return basis if basis.width else None


def _ranges(events: Tensor, size: int) -> list[tuple[int, int]]:
    """Split the models into ranges of about `size`, each with some of the (models,) `events`."""
    cuts, offsets = [0], [0, *events.cumsum(0).tolist()]
    for index in range(size, len(events), size):
        if offsets[cuts[-1]] < offsets[index] < offsets[-1]:
            cuts.append(index)
    return list(itertools.pairwise([*cuts, len(events)]))
