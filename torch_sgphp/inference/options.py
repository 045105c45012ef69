"""How a fit runs, as opposed to what it fits."""

import dataclasses

import torch

from torch_sgphp.nn.checks import at_least, one_of, positive


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The keyword arguments of `fit`. All are plain data, so they can go into a checkpoint.

    Args:
        max_passes: stop here even if not converged. By default 300, or 20,000 for plain updates.
        tolerance: converged once a full step gains less than this many nats.
        accelerate: take Newton steps. False gives the paper's plain updates, as its preset does.
        memory_budget: bytes for W on the model's device. What does not fit is built anew on each
            pass. By default 3.2 GB on a CPU and half of the free memory on a GPU.
        max_pairs: refuse a support that links more pairs of events than this.
        precision: "float32" or "float64", for the pass. "auto" takes float32 for large data and
            for a float32 model. Sums and solves are always in float64.
    """

    max_passes: int | None = None
    tolerance: float = 1e-3
    accelerate: bool | None = None
    memory_budget: float | None = None
    max_pairs: float = 4e9
    precision: str = "auto"

    def __post_init__(self) -> None:
        if self.max_passes is not None:
            at_least("max_passes", self.max_passes, 1)
        if self.memory_budget is not None:
            positive("memory_budget", self.memory_budget)
        positive("tolerance", self.tolerance)
        positive("max_pairs", self.max_pairs)
        one_of("precision", self.precision, "auto", "float32", "float64")

    @property
    def pass_dtype(self) -> torch.dtype | None:
        return {"float32": torch.float32, "float64": torch.float64}.get(self.precision)
