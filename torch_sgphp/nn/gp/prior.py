"""What a user can fix by hand about one rate."""

import dataclasses
from typing import Any

from torch_sgphp.data.checks import at_least, at_most, positive
from torch_sgphp.data.durations import checked
from torch_sgphp.nn.gp.covariances import Covariance, SquaredExponential

_MOST_NODES = 20_000


@dataclasses.dataclass(frozen=True, kw_only=True)
class GP:
    """The prior of one rate. Whatever is left at None is learned or chosen.

    Args:
        covariance: an instance of a `torch_sgphp.nn.Covariance`.
        variance: theta0 of the paper.
        lengthscale: 1 / sqrt(theta1), in the data's time unit or as a duration such as "3h";
            on a logarithmic axis, in units of log lag.
        num_inducing: how many evenly spaced inducing points there are.
        nodes: at how many points the rate is computed. It is linear between them.
    """

    covariance: Covariance = dataclasses.field(default_factory=SquaredExponential)
    variance: float | None = None
    lengthscale: Any = None
    num_inducing: int | None = None
    nodes: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.covariance, Covariance):
            raise TypeError(
                "covariance must be an instance of torch_sgphp.nn.Covariance, "
                f"got {self.covariance!r}"
            )
        if learnable := [k for k, x in self.covariance.named_parameters() if x.requires_grad]:
            raise ValueError(
                f"the covariance {type(self.covariance).__name__} has the learnable parameter "
                f"{learnable[0]}, and a fit learns only the variance and the lengthscale: fix it "
                "with covariance.requires_grad_(False), and compare fits with several values"
            )
        for name, check in (("variance", positive), ("lengthscale", checked)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check(name, getattr(self, name)))
        for name in ("num_inducing", "nodes"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, at_least(name, getattr(self, name), 2))
                at_most(name, getattr(self, name), _MOST_NODES, "a curve needs far fewer")
