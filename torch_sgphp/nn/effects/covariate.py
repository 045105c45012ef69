"""The effect of a covariate."""

from torch import Tensor

from torch_sgphp.data.covariates import Steps, steps_of
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.effects.base import BaselineEffect


class Covariate(BaselineEffect):
    """s(x(t)), for a column from `with_covariates`, or for the calendar's weekday or month."""

    def read(self, data: EventSequences, low: Tensor, high: Tensor) -> Steps:
        return steps_of(data, self.name, low, high)
