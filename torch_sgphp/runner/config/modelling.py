"""The settings that describe a model and its fit."""

from typing import Any, ClassVar, Literal, Self

import torch

from torch_sgphp.data.notes import listed
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.options import Options
from torch_sgphp.nn.covariances import Matern32, Matern52, SquaredExponential
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.nn.prior import GP
from torch_sgphp.runner.config.effects import Effects
from torch_sgphp.runner.config.schema import Count, Names, Positive, Rivals, Section, option
from torch_sgphp.runner.config.splitting import Split
from torch_sgphp.runner.output import console
from torch_sgphp.runner.output.dates import amount

Covariance = Literal["squared_exponential", "matern52", "matern32"]
_COVARIANCES = {
    "squared_exponential": SquaredExponential,
    "matern52": Matern52,
    "matern32": Matern32,
}
_BY_HAND = ("variance", "lengthscale", "num_inducing", "nodes")


class Priors(Section):
    """Hyperparameters fixed by hand, which are otherwise learned or chosen."""

    baseline_covariance: Covariance = option("squared_exponential", "or matern52, matern32", "NAME")
    baseline_variance: Positive | None = option(None, "theta0 of the paper", "X")
    baseline_lengthscale: Positive | None = option(None, "1 / sqrt(theta1), in --unit", "X")
    baseline_num_inducing: Count | None = option(None, "the number of inducing points", "N")
    baseline_nodes: Count | None = option(None, "at how many points mu is computed", "N")
    trigger_covariance: Covariance = option("squared_exponential", "likewise for phi", "NAME")
    trigger_variance: Positive | None = option(None, "likewise", "X")
    trigger_lengthscale: Positive | None = option(None, "likewise; on a log axis, in log lag", "X")
    trigger_num_inducing: Count | None = option(None, "likewise", "N")
    trigger_nodes: Count | None = option(None, "likewise", "N")

    def prior(self, rate: str) -> GP:
        covariance = _COVARIANCES[getattr(self, f"{rate}_covariance")]()
        return GP(
            covariance=covariance, **{key: getattr(self, f"{rate}_{key}") for key in _BY_HAND}
        )


class Modelling(Priors, Effects):
    """The model."""

    rivals: ClassVar[Rivals] = (
        ("window", "period", "baseline"),
        ("independent", "pooling"),
        ("feedback", "feedback_only"),
    )

    auto: bool = option(False, "choose the options that are not given, on validation data")
    support: Positive | Literal["auto"] = option(
        "auto", "the longest lag at which an event excites, in --unit", "LAG"
    )
    window: Positive | None = option(
        None, "the baseline's extent; by default that of the longest sequence", "TIME"
    )
    period: Positive | None = option(None, "a baseline that repeats, on the calendar", "TIME")
    baseline: Literal["constant"] | None = option(
        None, "for sequences with no shared clock", "constant"
    )
    lag_scale: Literal["linear", "log"] = option(
        "linear", "log for a trigger with a heavy tail", "{linear,log}"
    )
    lag_floor: Positive | None = option(None, "the lag below which a log axis is linear", "LAG")
    levels: bool = option(False, "give each sequence its own level: busy and quiet days")
    spells: Positive | Literal["auto"] | None = option(
        None, "a level for each stretch of this length, or auto: busy and quiet hours", "TIME"
    )
    feedback: bool = option(False, "let the recent history multiply the rate, up or down")
    feedback_only: Names = option([], "some of that: last, recent, start, clock", "KINDS")
    num_types: Count | None = option(None, "by default the data's; 1 ignores its types", "K")
    links: Names | None = option(None, "the only links allowed, by the types' names", "FROM:TO,...")
    independent: bool = option(False, "fit one model per sequence, and use their average")
    pooling: Literal["partial"] | None = option(
        None, "likewise, but shrink them towards shared curves by learned amounts", "partial"
    )
    inference: Literal["mean_field", "em", "gibbs"] = option("mean_field", "or em, gibbs", "NAME")
    preset: Literal["paper"] | None = option(None, "the algorithms as printed", "paper")

    def resolved(self, split: Split) -> Self:
        """These settings, with the window that the data implies where none was chosen."""
        if self.window or self.period or self.baseline:
            return self
        seen = float((split.train.end - split.train.origin).max())
        if any(_continues(part, split) for part in split.held_out):
            console.note(
                "the baseline is constant, as a window's would be unknown in the held-out tail; "
                "--period learns a daily or weekly rhythm"
            )
            return self.model_copy(update={"baseline": "constant"})
        window = max([seen, *(float((part.end - part.origin).max()) for part in split.held_out)])
        if window > seen * (1 + 1e-9):
            console.note(
                f"the window is {amount(window, split.train.unit)}, to hold the longest held-out "
                f"sequence, but training sequences end by {seen:.6g}"
            )
        return self.model_copy(update={"window": window})

    def build(self, split: Split) -> SGPHP:
        """An unfitted model for `split.train`, which can score the held-out parts."""
        return SGPHP(**self.resolved(split).arguments(split))

    def arguments(self, split: Split) -> dict[str, Any]:
        """Those of `SGPHP`."""
        train, types = split.train, self.num_types
        if types is None and train.types is not None and train.num_events:
            types = len(train.type_names or ()) or int(train.types.max()) + 1
        if self.baseline and (fixed := [k for k in _BY_HAND if getattr(self, f"baseline_{k}")]):
            raise ValueError(f"cannot combine baseline_{fixed[0]} with a constant baseline")
        plain = ("window", "support", "period", "lag_scale", "lag_floor", "levels", "spells")
        return {key: getattr(self, key) for key in (*plain, "inference", "pooling", "preset")} | {
            "batch_shape": (len(train),) if self.independent or self.pooling else (),
            "num_types": None if types == 1 else types,
            "links": None if self.links is None else _mask(self.links, train, types or 1),
            "baseline": self.baseline or self.prior("baseline"),
            "trigger": self.prior("trigger"),
            "covariates": self.covariates or (),
            "marks": self.marks or (),
            "feedback": self.feedback or self.feedback_only,
        }


def _mask(links: list[str], data: EventSequences, types: int) -> list[list[bool]]:
    """[target][source], from entries SOURCE:TARGET. A name may itself hold a colon."""
    names = {name: k for k, name in enumerate(data.type_names or map(str, range(types)))}
    mask = [[False] * types for _ in range(types)]
    for link in links:
        cuts = ((link[:i].strip(), link[i + 1 :].strip()) for i, c in enumerate(link) if c == ":")
        found = [(names[a], names[b]) for a, b in cuts if a in names and b in names]
        if len(found) != 1 or max(found[0]) >= types:
            raise ValueError(
                f"links must be pairs SOURCE:TARGET of the types {listed(list(names)[:types])}, "
                f"got {link!r}"
            )
        mask[found[0][1]][found[0][0]] = True
    return mask


def _continues(part: EventSequences, split: Split) -> bool:
    """Whether some held-out time lies wholly past the part of the clock that training saw."""
    seen = (split.train.end - split.train.origin).max()
    return bool(((part.scored_start - part.origin) >= seen * (1 - 1e-9)).any())


class Fitting(Section):
    """How the fit runs."""

    max_passes: Count | None = option(None, "stop here even if not converged", "N")
    tolerance: Positive = option(Options.tolerance, "stop once a step gains fewer nats", "X")
    accelerate: bool | None = option(None, "take Newton steps (default: on, but for --preset)")
    memory_budget: Positive | None = option(
        None, "what does not fit is streamed, or fitted in parts", "BYTES"
    )
    max_pairs: Positive = option(Options.max_pairs, "refuse a support that links more", "N")
    precision: Literal["auto", "float32", "float64"] = option(
        "auto", "of the pass: auto, float32 or float64", "NAME"
    )
    step_device: Literal["auto", "cpu", "cuda"] = option(
        "auto", "for the small steps between a GPU's passes", "{auto,cpu,cuda}"
    )
    chains: Count = option(Options.chains, "for Gibbs sampling", "N")
    draws: Count = option(Options.draws, "kept from each chain", "N")
    warmup: int = option(Options.warmup, "sweeps before those", "N")


class Placement(Section):
    """Where it runs."""

    device: Literal["auto", "cpu", "cuda"] = option(
        "auto", "auto is CUDA where there is one, or else the CPU", "{auto,cpu,cuda}"
    )

    @property
    def device_type(self) -> str:
        """Never MPS, which has no float64."""
        found = torch.cuda.is_available()
        if self.device == "cuda" and not found:
            raise ValueError("device is cuda, but PyTorch finds no CUDA device")
        return "cuda" if found and self.device != "cpu" else "cpu"
