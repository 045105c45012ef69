"""The numbers that describe a fit, under their TensorBoard tags."""

from torch_sgphp.nn.gp.axes import ConstantAxis
from torch_sgphp.nn.latent.heterogeneity import NAMES
from torch_sgphp.nn.model import SGPHP

_MOST_TYPES = 5  # beyond which the branching matrix is shown as a figure only


def hyperparameters(model: SGPHP) -> dict[str, float]:
    """The hyperparameters, each averaged over the types, the kept links and a batch's models."""
    values = {
        f"{name}/{key}": getattr(rate, key)[rate.kept if rate.kept.any() else ...]
        for name, rate in (("baseline", model.baseline), ("trigger", model.trigger))
        for key in ("variance", "lengthscale", "bound", "num_inducing")
        if not isinstance(rate.axis, ConstantAxis)
    }
    if isinstance(model.baseline.axis, ConstantAxis):
        values["baseline/rate"] = model.baseline([0.0])
    if model.levels is not None:
        values["levels/spread"] = model.levels.spread
    if model.spreads is not None and model.spreads.level.any():  # once they are learned
        values |= {f"spreads/{name}": getattr(model.spreads, name) for name in NAMES}
    if model.wandering is not None:
        values["spells/spread"] = model.wandering.spread
        values["spells/duration"] = model.wandering.duration
    return {tag: float(value.double().mean()) for tag, value in values.items()}


def branching(model: SGPHP) -> dict[str, float]:
    """The branching ratio of a pooled model and, for a few types, each link's."""
    # The tags say that feedback's own excitation and inhibition are left out.
    alone = "OfTriggerAlone" if model.settings.feedback else ""
    values = {f"BranchingRatio{alone}": float(model.branching_ratio())}
    if (model.num_types or 0) <= _MOST_TYPES:
        names = model.labels.types(model.num_types)
        for target, row in zip(names, model.branching_matrix().tolist(), strict=False):
            for source, value in zip(names, row, strict=True):
                values[f"BranchingMatrix{alone}/{source} to {target}"] = value
    return values


def outcomes(model: SGPHP) -> list[str]:
    """The tags by which runs are compared."""
    objective = "LogPosterior" if model.inference == "em" else "ELBO"
    return ["TestLL", "ValidationLL", objective, next(iter(branching(model)))]
