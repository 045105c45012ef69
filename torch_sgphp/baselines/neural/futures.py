"""A network's intensity until the next event, and futures that are simulated from it."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from torch_sgphp.analysis.survival import integrate
from torch_sgphp.baselines.branching import most_events
from torch_sgphp.baselines.gaps import Gaps
from torch_sgphp.baselines.neural.batches import CHUNK, CONTEXT
from torch_sgphp.baselines.neural.features import Features
from torch_sgphp.baselines.neural.network import Network

_RUNS_AT_ONCE = 2048
_TOLERANCE = 0.02  # events in a panel, which is small beside the noise of a simulation


class NetworkIntensity:
    """lambda_k(t) = r(t) * nu_k(R(t)) in some sequences. Covariates stay constant past the end."""

    def __init__(self, network: Network, features: Features, gaps: Gaps) -> None:
        self.network, self.features, self.gaps = network, features, gaps
        self.profile, self.offset = features.profile, features.profile.offset(gaps)
        self._stretches, self._covariates = features.stretches(gaps)

    def covariates(self, sequence: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(n, C) at n times, as in `Gaps`."""
        index = torch.from_numpy(sequence)
        at = self.gaps.data.start[index] + torch.from_numpy(times)
        return self._covariates[self._stretches.holding(index, at).numpy()]

    @torch.no_grad()
    def rates(
        self, gap: np.ndarray, left: np.ndarray, times: np.ndarray, state: Tensor, opening: Tensor
    ) -> np.ndarray:
        """(n, K) at n times, given the network's states and features at an earlier time, `left`.

        Args:
            gap: (n,) any gap of each one's sequence.
        """
        profile, sequence = self.profile, self.gaps.sequence[gap]
        elapsed = state.new_tensor(profile.over(self.gaps, gap, left, times))
        log_rates = self.network.log_intensity(state, elapsed[:, None])[:, 0]
        if self.network.effect is not None:
            covariates = state.new_tensor(self.covariates(sequence, times))
            log_rates = self.network.effect.apply_to(log_rates, opening, covariates)
        total = profile.rates.sum(0)[profile.bin(self.offset[sequence] + times)]
        return log_rates.cpu().double().exp().numpy() * total[:, None]


@dataclasses.dataclass
class _Runs:
    """n futures, each in its latest gap."""

    number: np.ndarray  # (n,) among all futures
    tail: np.ndarray  # (n,) the last gap of the history
    left: np.ndarray  # (n,) the time of the last event, or the window's start
    now: np.ndarray  # (n,) up to which it has been simulated
    length: np.ndarray  # (n,) of its chunk so far
    features: np.ndarray  # (n, CHUNK, F) of that chunk
    widths: np.ndarray  # (n, CHUNK)
    memory: np.ndarray  # (n, D) as from `Features.describe`

    def __getitem__(self, kept: np.ndarray) -> "_Runs":
        return _Runs(**{name: values[kept] for name, values in vars(self).items()})


def simulate_counts(
    intensity: NetworkIntensity, samples: int, random: np.random.Generator, device: torch.device
) -> np.ndarray:
    """(samples, S) the events in the scored time of the intensity's sequences, which hold none."""
    gaps, profile = intensity.gaps, intensity.profile
    widths = profile.over(gaps, slice(None), gaps.left, gaps.right)
    opening = intensity.covariates(gaps.sequence, gaps.left)
    features, memory = intensity.features.describe(gaps, widths, opening)
    # The chunk of each last gap, as `Chunks` would cut it.
    position = gaps.tail - gaps.head
    first = gaps.head + (position - CONTEXT).clip(min=0) // (CHUNK - CONTEXT) * (CHUNK - CONTEXT)
    rows = np.minimum(first[:, None] + np.arange(CHUNK), gaps.tail[:, None])
    histories = _Runs(
        number=np.arange(len(first)),
        tail=gaps.tail,
        left=gaps.left[gaps.tail],
        now=gaps.begin,
        length=gaps.tail - first + 1,
        features=features[rows].astype(np.float32),
        widths=widths[rows].astype(np.float32),
        memory=memory[gaps.tail],
    )
    most = np.tile(most_events(profile.over(gaps, gaps.tail, gaps.begin, gaps.end)), samples)
    counts = np.zeros(len(most), dtype=np.int64)
    for number in np.array_split(np.arange(len(most)), len(most) // _RUNS_AT_ONCE + 1):
        runs = dataclasses.replace(histories[number % len(first)], number=number)
        while len(runs.number):
            runs = _step(intensity, runs, random, device)
            counts[runs.number] += 1
            runs = runs[counts[runs.number] < most[runs.number]]
    return counts.reshape(samples, -1)


@torch.no_grad()
def _step(
    intensity: NetworkIntensity, runs: _Runs, random: np.random.Generator, device: torch.device
) -> _Runs:
    """Simulate the next event of each run. Returns the runs in which it falls before the end."""
    gaps, longest = intensity.gaps, runs.length.max()
    features, widths = (
        torch.as_tensor(x[:, :longest], device=device) for x in (runs.features, runs.widths)
    )
    latest = np.arange(len(runs.length)), runs.length - 1
    state, opening = intensity.network.encode(features, widths)[latest], features[latest]

    def rates(run: np.ndarray, wait: np.ndarray) -> np.ndarray:
        times = runs.now[run] + wait
        return intensity.rates(runs.tail[run], runs.left[run], times, state[run], opening[run])

    waits = integrate(
        lambda run, wait: torch.from_numpy(rates(run.numpy(), wait.numpy())),
        1 / intensity.profile.rates.sum(0).mean(),
        torch.from_numpy(gaps.right[runs.tail] - runs.now),
        torch.from_numpy(random.exponential(size=len(runs.now))),
        tolerance=_TOLERANCE,
    ).crossing.numpy()
    going = np.flatnonzero(np.isfinite(waits))
    if not len(going):
        return runs[going]
    by_type = rates(going, waits[going]).cumsum(1)
    types = (by_type < by_type[:, -1:] * random.random((len(going), 1))).sum(1)
    return _with_events(intensity, runs[going], (runs.now + waits)[going], types, random)


def _with_events(
    intensity: NetworkIntensity,
    runs: _Runs,
    times: np.ndarray,
    types: np.ndarray,
    random: np.random.Generator,
) -> _Runs:
    each, sequence = np.arange(len(times)), intensity.gaps.sequence[runs.tail]
    width = intensity.profile.over(intensity.gaps, runs.tail, runs.left, times)
    runs.widths[each, runs.length - 1] = width
    full = runs.length == CHUNK
    for values in (runs.features, runs.widths):
        values[full, :CONTEXT] = values[full, -CONTEXT:]
    runs.length[full] = CONTEXT
    clock, covariates = intensity.offset[sequence] + times, intensity.covariates(sequence, times)
    runs.features[each, runs.length], memory = intensity.features.following(
        runs.memory, width, types, clock, covariates, random
    )
    return dataclasses.replace(runs, left=times, now=times, length=runs.length + 1, memory=memory)
