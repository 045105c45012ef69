"""A Hawkes process whose rates are known: a model's posterior mean, its draws, or two functions."""

import copy
import dataclasses
import warnings
from collections.abc import Collection
from typing import Literal, Self

import torch
from torch import Tensor

from torch_sgphp.data.checks import one_of, positive
from torch_sgphp.data.sequences import EventSequences, require_sequences
from torch_sgphp.nn.curves.functions import Function, tabulate
from torch_sgphp.nn.gp.axes import SLACK, LinearAxis, LogAxis
from torch_sgphp.nn.likelihood.background import Background
from torch_sgphp.nn.likelihood.layout import Layout
from torch_sgphp.nn.likelihood.values import TermValues
from torch_sgphp.nn.model import SGPHP

PastWindow = Literal["hold", "repeat", "mean", "error"]

_LAG_FLOOR = 1e-9  # of the support: a function's lags are resolved down to this
_FEW_RUNS = 256  # Up to this many, kernel launches dominate thinning on a GPU.


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Process(TermValues):
    """M Hawkes processes of K types each. Analyses take one wherever they take a model.

    Make one with `from_functions`.

    Attributes:
        typed: whether events have types, even if K is 1.
        model: the model that the values came from, if any.
    """

    typed: bool
    model: SGPHP | None = None

    @classmethod
    def from_functions(
        cls,
        mu: Function,
        phi: Function,
        *,
        window: float,
        support: float,
        device: torch.device | str = "cpu",
    ) -> Self:
        """The process with baseline mu on [0, window] and trigger phi on (0, support].

        Given n times, mu returns (n,) and phi (n,); with types, (K, n) and (K, K, n) as
        [target, source]. Both are put on nodes, so many that 1e-5 of their mass is misplaced.
        """
        window, support = positive("window", window), positive("support", support)
        device, floor = torch.device(device), support * _LAG_FLOOR
        time, baseline = tabulate("mu", mu, lambda nodes: LinearAxis(window, nodes), device)
        lag, trigger = tabulate("phi", phi, lambda nodes: LogAxis(support, nodes, floor), device)
        types = baseline.shape[:-1]
        if len(types) > 1 or (trigger.shape[:-1] != types * 2 and trigger.any()):
            raise ValueError(
                "mu and phi must return shapes (n,) and (n,), or (K, n) and (K, K, n); got "
                f"{(*types, 'n')} and {(*trigger.shape[:-1], 'n')}".replace("'", "")
            )
        count = types.numel()
        return cls(
            layout=Layout(time, lag, count, 1),
            baseline=baseline.expand(1, count, -1),
            trigger=trigger.expand(1, count, count, -1),
            typed=bool(types),
        )

    @classmethod
    def of(cls, model: "SGPHP | Process") -> "Process":
        """A model's posterior mean."""
        if isinstance(model, Process):
            return model
        if not isinstance(model, SGPHP):
            raise TypeError(
                f"model must be an SGPHP or a Process, got {type(model).__name__}; "
                "for two functions, use Process.from_functions"
            )
        if model.baseline.is_unfitted:
            model.baseline.require_posterior()
        return cls.from_terms(model.layout, model.terms, typed=bool(model.num_types), model=model)

    def where_quickest(self, runs: int) -> "Process":
        """This process, or a CPU copy if that would simulate this number of `runs` faster."""
        if self.feedback is None or self.device.type == "cpu" or runs > _FEW_RUNS:
            return self
        assert self.model is not None
        return Process.of(copy.deepcopy(self.model).cpu())

    @property
    def unit(self) -> str | None:
        return None if self.model is None else self.model.unit

    def members(self, data: EventSequences) -> Tensor:
        """(S,) which of the M processes each sequence uses."""
        return self.layout.model_of(data).to(self.device)

    def background(
        self, data: EventSequences, sequence: Tensor, types: Tensor, times: Tensor
    ) -> tuple[Tensor, Tensor]:
        """mu times its effects at some times, and its integral from each sequence's start."""
        found = Background.of_windows(self, data)
        submodel = self.layout.submodel_of(found.members[sequence], types)
        rate = found.rate(sequence, times, submodel[:, None])
        return rate[:, 0], found.integral(sequence, times, types[:, None])[:, 0]

    def without(self, names: Collection[str]) -> Self:
        """This process with 1 in place of some effects."""
        kept = [i for i, effect in enumerate(self.layout.effects) if effect.name not in names]
        layout = dataclasses.replace(
            self.layout, effects=(*(self.layout.effects[i] for i in kept),)
        )
        return dataclasses.replace(self, layout=layout, effects=(*(self.effects[i] for i in kept),))

    def accept(self, data: EventSequences, *, anywhen: bool = False) -> EventSequences:
        """Check the data and move it to the device. With `anywhen`, it may lie past the window."""
        require_sequences(data)
        checked = dataclasses.replace(data, end=data.origin) if anywhen else data
        (self.model or self.layout).check(checked)
        return data.to(self.device)

    def reaching(self, clock: Tensor, past_window: PastWindow | None) -> Self:
        """Extend the baseline past its window, as far as the given times on its clock."""
        if past_window is not None:
            one_of("past_window", past_window, "hold", "repeat", "mean", "error")
        axis = self.layout.baseline
        if axis.repeats or not (clock > axis.length * (1 + 1e3 * SLACK)).any():
            return self
        problem = f"the baseline is known up to {axis.length:g} but is needed up to {clock.max():g}"
        choices = (
            'past_window="hold" (its last value), "repeat" (start it again, as for the next '
            'day) or "mean" (its average), or fit with period='
        )
        if past_window == "error":
            raise ValueError(f"{problem}; choose {choices}")
        if past_window is None:
            warnings.warn(f"{problem}, so its last value is held; choose {choices}", stacklevel=4)
        return dataclasses.replace(self, beyond=past_window or "hold")
