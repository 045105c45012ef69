"""The flags that describe a model, its fit, and where that runs."""

from pathlib import Path
from typing import Annotated, ClassVar, Literal

import pydantic

from torch_sgphp.inference.options import Options
from torch_sgphp.runner.flags.events import EffectFlags
from torch_sgphp.runner.flags.schema import (
    OR_NONE,
    Count,
    Distance,
    KeyGroups,
    Length,
    Names,
    Positive,
    Section,
    option,
)

Covariance = Literal["squared_exponential", "matern52", "matern32"]
Spells = Annotated[
    Length | Literal["auto", "none"] | None,
    pydantic.BeforeValidator(lambda value: "none" if value is False or value == "false" else value),
]
_KINDS = "squared_exponential, matern52 or matern32"


class PriorFlags(Section):
    """Hyperparameters fixed by hand, which are otherwise learned or chosen."""

    rare = True

    baseline_covariance: Covariance = option(
        "squared_exponential", f"of the baseline's GP: {_KINDS}", "NAME"
    )
    baseline_variance: Positive | None = option(None, "its variance, the paper's theta0", "X")
    baseline_lengthscale: Length | None = option(
        None, "its lengthscale, the paper's 1 / sqrt(theta1)", "TIME"
    )
    baseline_num_inducing: Count | None = option(None, "its number of inducing points", "N")
    baseline_nodes: Count | None = option(None, "at how many points the baseline is computed", "N")
    trigger_covariance: Covariance = option(
        "squared_exponential", f"of the trigger's GP: {_KINDS}", "NAME"
    )
    trigger_variance: Positive | None = option(None, "its variance", "X")
    trigger_lengthscale: Length | None = option(
        None, "its lengthscale; on a log axis, a number in log lag", "TIME"
    )
    trigger_num_inducing: Count | None = option(None, "its number of inducing points", "N")
    trigger_nodes: Count | None = option(None, "at how many points the trigger is computed", "N")


class SpaceFlags(Section):
    """Where events happen; a DISTANCE is a number in km or the plane's unit, or such as 500m."""

    space: bool | None = option(
        None, "model the places: a map, and a spread with distance (fit: on with --place)"
    )
    reach: Annotated[Distance | None, OR_NONE] = option(
        None, "the longest distance at which an event excites; by default chosen", "DISTANCE"
    )
    region: Annotated[Path | None, OR_NONE] = option(
        None, "GeoJSON or WKT: the polygon within which events were observed", "FILE"
    )


class ModellingFlags(SpaceFlags, PriorFlags, EffectFlags):
    """The model; a TIME or a LAG is a number in --unit, or a duration such as 90min, 3h or 7d."""

    exclusive: ClassVar[KeyGroups] = (
        ("window", "period", "baseline"),
        ("independent", "pooling"),
        ("feedback", "feedback_only"),
    )

    auto: bool = option(False, "choose the options that are not given, on validation data")
    support: Length | Literal["auto"] = option(
        "auto", "the longest lag at which one event can trigger another", "LAG"
    )
    window: Length | None = option(
        None, "the time over which the baseline varies; by default the longest sequence", "TIME"
    )
    period: Length | None = option(None, "a baseline that repeats this often, as in 1d", "TIME")
    baseline: Literal["constant"] | None = option(
        None, "a baseline that never varies, for sequences with no shared clock", "constant"
    )
    holidays: Annotated[Names | None, OR_NONE] = option(
        None, "days with a level of their own: dates such as 2013-01-21, or a file of them", "DATES"
    )
    lag_scale: Literal["auto", "linear", "log"] = option(
        "auto", "the trigger's axis: log suits a heavy tail or a sharp peak", "{auto,linear,log}"
    )
    lag_floor: Length | None = option(None, "the lag below which a log axis is linear", "LAG")
    levels: bool = option(False, "give each sequence its own level: busy and quiet days")
    spells: Spells = option(
        None,
        "a level for each stretch of this length: busy and quiet hours; or auto, the default with "
        "--space; or none",
        "TIME",
    )
    feedback: bool = option(False, "let the recent history multiply the rate, up or down")
    feedback_only: Names = option(
        [], "only these kinds of feedback, from last, recent, start and clock", "KINDS"
    )
    num_types: Count | None = option(
        None, "the number of event types, by default the data's; 1 ignores its types", "K"
    )
    links: Names | None = option(None, "the only links allowed, by the types' names", "FROM:TO,...")
    independent: bool = option(False, "fit one model per sequence, and use their average")
    pooling: Literal["partial", "types"] | None = option(
        None,
        "partial: one model per sequence, each shrunk towards shared curves; types: the same "
        "curves for all types",
        "{partial,types}",
    )
    inference: Literal["mean_field", "em", "gibbs"] = option(
        "mean_field", "variational inference, EM or Gibbs sampling", "{mean_field,em,gibbs}"
    )
    preset: Literal["paper"] | None = option(
        None, "run the algorithms exactly as Zhou et al. print them", "paper"
    )


class FittingFlags(Section):
    """How the fit runs."""

    max_passes: Count | None = option(None, "end each stage here even if not converged", "N")
    tolerance: Positive = option(Options.tolerance, "stop once a step gains fewer nats", "X")
    accelerate: bool | None = option(None, "take Newton steps (default: on, except with --preset)")
    memory_budget: Positive | None = option(
        None, "the memory to keep to, by streaming or fitting in parts", "BYTES"
    )
    max_pairs: Positive = option(
        Options.max_pairs, "refuse a support that links more pairs of events", "N"
    )
    precision: Literal["auto", "float32", "float64"] = option(
        "auto", "of the passes over the events", "{auto,float32,float64}"
    )
    step_device: Literal["auto", "cpu", "cuda"] = option(
        "auto", "where the small steps between a GPU's passes run", "{auto,cpu,cuda}"
    )
    chains: Count = option(Options.chains, "the number of Gibbs chains", "N")
    draws: Count = option(Options.draws, "the draws kept from each chain", "N")
    warmup: int = option(Options.warmup, "the sweeps that each chain discards first", "N")


class PlacementFlags(Section):
    """Where it runs."""

    device: Literal["auto", "cpu", "cuda"] = option(
        "auto", "auto is CUDA where there is one, or else the CPU", "{auto,cpu,cuda}"
    )


class RankFlags(Section):
    """Several devices, through DDP."""

    rare = True

    devices: Count = option(1, "GPUs, or CPU processes, on each machine", "N")
    num_nodes: Count = option(1, "machines", "N")
