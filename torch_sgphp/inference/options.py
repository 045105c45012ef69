"""How a fit runs, as opposed to what it fits."""

import dataclasses

from torch_sgphp.data.checks import at_least, at_most, one_of, positive

_MOST_SWEEPS = 2e6


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The keyword arguments of `fit`. All are plain data, so they can go into a checkpoint.

    Args:
        max_passes: end each stage after so many steps, even if it has not converged. By default
            300, or 20,000 for plain updates. Gibbs takes all its draws, in at most so many steps.
        tolerance: converged once a full step gains less than this many nats.
        accelerate: take Newton steps in the first stage. False gives the paper's plain updates, as
            its preset does, once any hyperparameters are learned.
        memory_budget: bytes on the model's device. A large batch is fitted in parts, and what does
            not fit of W is built anew on each pass. By default 3.2 GB on a CPU and half of the
            free memory on a GPU.
        max_pairs: refuse a support that links more pairs of events than this.
        precision: "float32" or "float64", for the pass. "auto" takes float32 for large data and
            for a float32 model. The search for the modes of small models follows it. Other sums
            and solves are always in float64.
        step_device: where the steps on the nodes run, when the passes run on a GPU: "cpu" or
            "cuda". "auto" takes the CPU for up to 128 curves.
        minibatch: read about so many sequences at a time. The answer is that of the whole data.
        steps: cut the fit short: read only `steps * minibatch` sequences, drawn at random.
        chains, draws, warmup: for Gibbs sampling; `draws` are kept from each chain.
    """

    max_passes: int | None = None
    tolerance: float = 1e-3
    accelerate: bool | None = None
    memory_budget: float | None = None
    max_pairs: float = 4e9
    precision: str = "auto"
    step_device: str = "auto"
    minibatch: int | None = None
    steps: int | None = None
    chains: int = 4
    draws: int = 400
    warmup: int = 200

    def __post_init__(self) -> None:
        counts = {"max_passes": 1, "minibatch": 1, "steps": 1, "chains": 1, "draws": 8, "warmup": 0}
        for name, least in counts.items():
            if getattr(self, name) is not None:
                at_least(name, getattr(self, name), least)
        sweeps = self.chains * (self.warmup + self.draws)
        at_most("chains * (warmup + draws)", sweeps, _MOST_SWEEPS, "a few thousand are plenty")
        if self.memory_budget is not None:
            positive("memory_budget", self.memory_budget)
        positive("tolerance", self.tolerance)
        positive("max_pairs", self.max_pairs)
        one_of("precision", self.precision, "auto", "float32", "float64")
        one_of("step_device", self.step_device, "auto", "cpu", "cuda")

    @property
    def is_rough(self) -> bool:
        """Whether the tolerance is loose, as in a search's trial fits, so cheaper steps will do."""
        return self.tolerance >= 0.05
