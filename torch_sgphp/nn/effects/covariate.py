"""The effect of a covariate, and that of a list of holidays."""

from torch import Tensor

from torch_sgphp.data.calendar_steps import RULES, holiday_rule, trend_steps
from torch_sgphp.data.covariates import SMOOTH, Steps, missing_covariate, steps_of
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.effects.base import BaselineEffect
from torch_sgphp.nn.effects.calendar_axes import CalendarAxis, SeasonAxis, TrendAxis, WeekendAxis
from torch_sgphp.nn.gp.axes import LinearAxis


class Covariate(BaselineEffect):
    """s(x(t)), for a column from `with_covariates` or else for a name in `CALENDAR`.

    For the calendar's smooth terms, the training data decides which of the two it is.
    """

    def read(self, data: EventSequences, low: Tensor, high: Tensor) -> Steps:
        axis = self.axis
        if not self.settled or self.name not in SMOOTH:
            return steps_of(data, self.name, low, high)
        if isinstance(axis, TrendAxis):
            if axis.dated != (data.epoch is not None):
                has = "with" if axis.dated else "without"
                raise ValueError(f"the covariate trend needs events {has} dates, as in training")
            return trend_steps(data, low, high, (axis.low, axis.high))
        if isinstance(axis, CalendarAxis):
            return RULES[self.name].steps(self.name, data, low, high)
        if self.name not in data.covariates:
            raise missing_covariate(data, self.name)
        return data.covariates[self.name]

    def axis_for(self, data: EventSequences, values: Tensor) -> LinearAxis | None:
        if self.name in data.covariates or self.name not in SMOOTH:
            return None
        if self.name == "trend":
            low, high = map(float, values.aminmax())
            return TrendAxis(low, high, data.epoch is not None, data.timezone)
        return WeekendAxis() if self.name == "weekend" else SeasonAxis()


class Holidays(BaselineEffect):
    """One factor for all of some dates, from midnight to midnight on the wall clock."""

    def __init__(self, dates: tuple[str, ...], batch_shape: tuple[int, ...] = ()) -> None:
        super().__init__("holidays", batch_shape)
        self.dates = dates

    def read(self, data: EventSequences, low: Tensor, high: Tensor) -> Steps:
        return holiday_rule(self.dates).steps(self.name, data, low, high)
