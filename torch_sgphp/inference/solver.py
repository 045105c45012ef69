"""The interface that each stage of a fit implements."""

from typing import Any, Protocol


class Solver(Protocol):
    """One stage of a fit, for some submodels. It starts from where the stage before has ended.

    Where several processes share its passes, all construct it and call `step`, and they agree on
    `history` and `done`. All else is asked of the first process alone.
    """

    @property
    def objective_name(self) -> str:
        """The tag under which `history` is logged, such as "ELBO"."""

    @property
    def history(self) -> list[float]:
        """The objective after each of its steps, summed over its submodels."""

    @property
    def done(self) -> bool:
        """Whether it has converged, or has taken the `max_passes` steps that it may."""

    @property
    def converged(self) -> bool: ...

    @property
    def notes(self) -> list[str]:
        """What the user should be warned of. They go into `Report.warnings`."""

    def step(self) -> None:
        """One pass over the data, and one update."""

    def publish(self) -> None:
        """Write the posterior so far into the model. It fits nothing, and reads no data."""

    def state_dict(self) -> dict[str, Any]:
        """All that it needs to go on from the end of a step, as plain data and CPU tensors."""

    def load_state_dict(self, state: dict[str, Any]) -> None: ...
