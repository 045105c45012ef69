"""The processes that share a fit. Each reads its own events, and the first takes the steps.

Ranks that each took their own steps would drift apart, since a GPU adds in no fixed order.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor, nn

Result = TypeVar("Result")


class Ranks:
    """A single process. The Lightning module overrides `sum`, `broadcast` and `gather`."""

    rank, count = 0, 1

    def sum(self, values: Tensor) -> Tensor:
        return values

    def broadcast(self, message: Any) -> Any:
        """The first rank's message. Any tensors in it must be on the CPU."""
        return message

    def gather(self, message: Any) -> list[Any]:
        """Every rank's message, in their order. Any tensors in it must be on the CPU."""
        return [message]

    def decide(self, work: Callable[[], Result]) -> Result:
        """Do `work` on the first rank alone. All get its result, or raise its error."""
        if self.count == 1:
            return work()
        result, error = None, None
        if self.rank == 0:
            try:
                result = work()
            except Exception as raised:  # The others would wait for ever.
                error = raised
        result, told = self.broadcast((result, error))
        if told is not None:
            raise error or told
        return result

    def change(self, model: nn.Module, work: Callable[[], Result]) -> Result:
        """As `decide`, for work that changes `model`. The new state is copied to all ranks."""
        if self.count == 1:
            return work()
        result, state = self.decide(lambda: (work(), on_cpu(model)))
        if self.rank:
            model.load_state_dict(state)
        return result


def on_cpu(model: nn.Module) -> dict[str, Any]:
    """A copy of the model's state."""
    state = model.state_dict().items()
    return {k: v.to("cpu", copy=True) if isinstance(v, Tensor) else v for k, v in state}
