"""From flags to a model, and to its device."""

from typing import Any, Self

import torch

from torch_sgphp.data.clock import window_ends
from torch_sgphp.data.distances import distance_in
from torch_sgphp.data.durations import amount, in_unit
from torch_sgphp.data.notes import listed
from torch_sgphp.data.sequences import EventSequences, count_types
from torch_sgphp.inference.selection import offers
from torch_sgphp.nn.gp.covariances import Matern32, Matern52, SquaredExponential
from torch_sgphp.nn.gp.prior import GP
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.nn.settings import LENGTHS
from torch_sgphp.runner import flags
from torch_sgphp.runner.config.effects import read_holidays
from torch_sgphp.runner.config.splitting import Split
from torch_sgphp.runner.flags.schema import flag
from torch_sgphp.runner.output import console

_COVARIANCES = {
    "squared_exponential": SquaredExponential,
    "matern52": Matern52,
    "matern32": Matern32,
}
_GP_KEYS = ("variance", "lengthscale", "num_inducing", "nodes")


class Modelling(flags.ModellingFlags):
    """Makes the model that its flags describe."""

    def in_unit(self, unit: str | None) -> Self:
        """These settings, with a number in place of each duration."""
        lengths = [*LENGTHS, "baseline_lengthscale", "trigger_lengthscale"]
        if self.lag_scale == "log":  # The trigger's lengthscale is then not a time.
            lengths = lengths[:-1]
        given = {key: value for key in lengths if isinstance(value := getattr(self, key), str)}
        numbers = {key: in_unit(flag(key), value, unit) for key, value in given.items()}
        return self.model_copy(update={k: v for k, v in numbers.items() if v != given[k]})

    def prior(self, rate: str) -> GP:
        covariance = _COVARIANCES[getattr(self, f"{rate}_covariance")]()
        return GP(
            covariance=covariance, **{key: getattr(self, f"{rate}_{key}") for key in _GP_KEYS}
        )

    def has_space(self, data: EventSequences) -> bool:
        """Whether the places are modelled. Unless a flag says, a search takes any there are."""
        if self.space is not None:
            return self.space
        searched = self.auto and data.places is not None and not self.preset
        return bool(self.reach or self.region or searched)

    def resolved(self, split: Split) -> Self:
        """These settings in the data's unit, with the window that it implies if none was chosen."""
        own = self.in_unit(split.train.unit)
        if self.holidays:
            own = own.model_copy(update={"holidays": list(self._holidays())})
        if self.has_space(split.train):
            own = own.model_copy(update={"space": True})
        if self.window or self.period or self.baseline:
            return own
        seen = float(window_ends(split.train).max())
        if offers.continues(split.train, split.held_out):
            console.note(
                "the baseline is constant, as a window's would be unknown in the held-out tail; "
                "--period learns a daily or weekly rhythm"
            )
            return own.model_copy(update={"baseline": "constant"})
        window = max([seen, *(float(window_ends(part).max()) for part in split.held_out)])
        if window > seen * (1 + 1e-9):
            console.note(
                f"the window is {amount(window, split.train.unit)}, to hold the longest held-out "
                f"sequence, but training sequences end by {seen:.6g}"
            )
        return own.model_copy(update={"window": window})

    def build(self, split: Split) -> SGPHP:
        """An unfitted model for `split.train`, which can score the held-out parts."""
        return SGPHP(**self.resolved(split).arguments(split))

    def arguments(self, split: Split) -> dict[str, Any]:
        """The arguments of `SGPHP`."""
        train = split.train
        types = self.num_types or count_types(train)
        if self.baseline and (fixed := [k for k in _GP_KEYS if getattr(self, f"baseline_{k}")]):
            raise ValueError(f"cannot combine baseline_{fixed[0]} with a constant baseline")
        plain = ("window", "support", "period", "lag_scale", "lag_floor", "levels")
        return {key: getattr(self, key) for key in (*plain, "inference", "pooling", "preset")} | {
            "spells": False if self.spells == "none" else self.spells,
            "batch_shape": (len(train),) if self.independent or self.pooling == "partial" else (),
            "num_types": None if types == 1 else types,
            "links": None if self.links is None else _mask(self.links, train, types),
            "baseline": self.baseline or self.prior("baseline"),
            "trigger": self.prior("trigger"),
            "covariates": self.covariates or (),
            "holidays": self._holidays(),
            "marks": self.marks or (),
            "feedback": self.feedback or self.feedback_only,
            **self._space_arguments(train),
        }

    def _holidays(self) -> tuple[str, ...]:
        return read_holidays(self.holidays or [], getattr(self, "day_first", None))

    def _space_arguments(self, train: EventSequences) -> dict[str, Any]:
        if not self.has_space(train):
            return {} if train.places is None else {"space": False}
        if train.places is None:
            given = next(key for key in ("space", "reach", "region") if getattr(self, key))
            raise ValueError(f"{flag(given)} needs places: name their columns in --place")
        if self.reach:
            distance_in("--reach", self.reach, train.projection and "km")
        return {"space": True, "reach": self.reach, "region": self.region}


def _mask(links: list[str], data: EventSequences, types: int) -> list[list[bool]]:
    """The allowed links as [target][source], from SOURCE:TARGET. A name may hold a colon."""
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


class Placement(flags.PlacementFlags):
    """Finds the device that its flag asks for."""

    @property
    def device_type(self) -> str:
        """Never MPS, which has no float64."""
        found = torch.cuda.is_available()
        if self.device == "cuda" and not found:
            raise ValueError("device is cuda, but PyTorch finds no CUDA device")
        return "cuda" if found and self.device != "cpu" else "cpu"
