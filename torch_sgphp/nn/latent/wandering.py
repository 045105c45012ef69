"""A level that wanders from spell to spell, and multiplies the baseline.

    log level = sigma * z - log E exp(sigma * z)

z is the standardised sum of 24 independent bits, of which each may flip between two spells
(Ehrenfest's chain). So it is all but normal, its correlation over a time t is exp(-t / duration),
and it has 25 states, over which the level is summed out exactly. With `levels=True` a second such
factor, of 8 bits that never flip, is each sequence's own. Each type has its own levels.

Shapes: K types, n spells, U states of a sequence's factor (1 without levels) and J of a spell's.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_sgphp.nn.curves.buffers import put
from torch_sgphp.nn.latent import markov

BITS = 24
_SEQUENCE_BITS = 8
_CHUNK_VALUES = 1 << 17
# The normal prior of each parameter, from whose mean a fit starts.
PRIOR_MEAN = (math.log(10.0), math.log(0.2), math.log(0.2))
PRIOR_WIDTH = (1.5, 1.25, 1.25)


class LevelData(NamedTuple):
    """The data on which the levels' likelihood depends: N events in n spells."""

    background: Tensor  # (N,) the two parts of each event's intensity at a level of 1
    triggered: Tensor
    spell: Tensor  # (N,)
    type: Tensor  # (N,)
    expected: Tensor  # (n, K) the integral of the baseline over each spell
    offsets: Tensor  # chain c is spells offsets[c]:offsets[c + 1]


class Chain:
    """The Markov chain of the levels.

    Args:
        parameters: (K, 2) log(duration / a spell's length) and log sigma; or (K, 3), with the log
            sigma of a sequence's own factor.

    Attributes:
        start, weight: (J,) and (U,) the chance of each state.
        parts: (K, J) and (K, U) the log of the two factors.
        slopes: the derivative of each by its log sigma.
        level: (K, U, J) their product.
        flip: (K,) the chance that a bit flips between two spells.
        transition, transition_slope: (K, J, J), and its derivative by the log duration.
    """

    def __init__(self, parameters: Tensor) -> None:
        self.parameters, sigma = parameters, parameters[:, 1:].exp()
        bits = _SEQUENCE_BITS if parameters.shape[1] > 2 else 0
        (self.start, self.weight), self.parts, self.slopes = zip(
            _factor(BITS, sigma[:, :1]), _factor(bits, sigma[:, -1:]), strict=True
        )
        self.level = (self.parts[0][:, None] + self.parts[1][..., None]).exp()
        decay = (-parameters[:, :1]).exp().clamp(1e-6, 1e2)
        self.correlation, flip = (-decay[:, 0]).exp(), -(-decay).expm1() / 2
        flipped = torch.arange(BITS + 1, dtype=sigma.dtype, device=sigma.device)
        chance = flip**flipped * (1 - flip) ** (BITS - flipped)
        slope = chance * (flipped - BITS * flip) / (flip * (1 - flip)) * decay * (flip - 0.5)
        both = torch.stack([chance, slope]) @ _ways().to(sigma.device)
        self.transition, self.transition_slope = both.unflatten(-1, (BITS + 1, -1))
        self.flip = flip[:, 0]

    def intensities(self, seen: LevelData) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Yield chunks of events, each with its (events, U * J) levels and intensities by state."""
        levels = self.level.flatten(1)
        size = _CHUNK_VALUES // levels.shape[1]
        for first in range(0, len(seen.spell), size):
            part = slice(first, first + size)
            level = levels[seen.type[part]] if len(levels) > 1 else levels
            rate = torch.addcmul(seen.triggered[part, None], level, seen.background[part, None])
            yield part, level, rate.clamp_(min=1e-300)


class Forward:
    """The forward pass: the distribution of the levels, given the earlier spells.

    Args:
        both_ways: walk the chains backwards at the same time, if `smoothed` will be wanted.

    Attributes:
        likelihood: (K, U, n, J) of each spell in each state, up to a factor.
        predicted: (K, U, n, J) p(j | u, earlier spells).
        gained: (K, U, n) log p(spell | u, earlier spells), but for the triggers' integral.
        joint: (K, U, chains) log p(u, the whole chain), likewise.
    """

    def __init__(self, chain: Chain, seen: LevelData, *, both_ways: bool = False) -> None:
        self.chain, self.seen = chain, seen
        logs = -seen.expected[..., None, None] * chain.level
        cell, flat = seen.spell * len(chain.level) + seen.type, logs.flatten(2).flatten(0, 1)
        for part, _, rate in chain.intensities(seen):
            flat.index_add_(0, cell[part], rate.log_())
        logs = flat.view_as(logs).permute(1, 2, 0, 3).contiguous()
        top = logs.detach().amax(-1, keepdim=True)
        self.likelihood = logs.sub_(top).clamp_(min=-300).exp_()
        if both_ways:
            self.predicted, self.backward = self._both_ways()
        else:
            self.predicted = self._predict(self.likelihood, seen.offsets)
        self.gained = (self.predicted * self.likelihood).sum(-1).log() + top[..., 0]
        self.owner = torch.repeat_interleave(seen.offsets.diff())
        total = top.new_zeros(*top.shape[:2], len(seen.offsets) - 1)
        self.joint = total.index_add_(2, self.owner, self.gained) + chain.weight.log()[:, None]

    @property
    def log_evidence(self) -> Tensor:
        """(K, chains) log E[exp(-sum of level * expected) prod_i intensity_i]."""
        return self.joint.logsumexp(1)

    def log_prior(self) -> Tensor:
        """(K, U, n, J) log p(u, j, earlier spells)."""
        before = markov.sums_before(self.gained, self.seen.offsets)
        return self.predicted.log() + (before + self.chain.weight.log()[:, None])[..., None]

    def filtered(self) -> Tensor:
        """(K, U, n, J) p(j | u, this spell and the earlier)."""
        return _normalised(self.predicted * self.likelihood)

    def smoothed(self) -> Tensor:
        """(K, U, n, J) p(u, j | the whole chain)."""
        within = _normalised(self.filtered() * self.backward / self.chain.start)
        return within * self.joint.softmax(1)[:, :, self.owner, None]

    def at_events(self, smoothed: Tensor) -> tuple[Tensor, Tensor]:
        """The E step for the events' causes, given the `smoothed` state probabilities.

        Returns:
            (N,) E[level / intensity] / E[1 / intensity]: with this level, each event's causes have
            their posterior probabilities; and (K, U, J) the background events in each state.
        """
        seen, chances = self.seen, smoothed.permute(2, 0, 1, 3).flatten(2).flatten(0, 1)
        cell = seen.spell * len(smoothed) + seen.type
        found, counts = torch.empty_like(seen.background), torch.zeros_like(self.chain.level)
        for part, level, rate in self.chain.intensities(seen):
            weight = chances.index_select(0, cell[part]).div_(rate)
            total = weight.sum(1)
            found[part] = weight.mul_(level).sum(1) / total
            counts.flatten(1).index_add_(
                0, seen.type[part], weight.mul_(seen.background[part, None])
            )
        return found, counts

    @functools.cached_property
    def backward(self) -> Tensor:
        """(K, U, n, J) p(j | u, later spells)."""
        return self._both_ways()[1]

    def _both_ways(self) -> tuple[Tensor, Tensor]:
        """`predicted` and `backward`. The chain's law is the same in reverse."""
        offsets = self.seen.offsets
        mirrored = torch.cat([offsets[:-1], 2 * offsets[-1] - offsets.flip(0)])
        found = self._predict(torch.cat([self.likelihood, self.likelihood.flip(2)], 2), mirrored)
        forward, backward = found.chunk(2, 2)
        return forward, backward.flip(2)

    def _predict(self, likelihood: Tensor, offsets: Tensor) -> Tensor:
        return markov.predict(likelihood, offsets, self.chain.start, self.chain.transition[:, None])


class Wandering(nn.Module):
    """The fitted parameters of the spells' levels, for each type of each model.

    Attributes:
        spread: the standard deviation of the level, whose mean is 1.
        duration: the time over which the log level's correlation falls to 1 / e.
    """

    spread: Tensor
    duration: Tensor

    def __init__(self, shape: tuple[int, ...], length: float, like: Tensor) -> None:
        super().__init__()
        duration, sigma = (math.exp(mean) for mean in PRIOR_MEAN[:2])
        self.register_buffer("spread", like.new_full(shape, sigma))
        self.register_buffer("duration", like.new_full(shape, duration * length))

    def chain(self, length: float, levels: Tensor | None) -> Chain:
        """The chain for spells of this length. `levels` is the SD of any sequence levels."""
        columns = [self.duration.double() / length, _sigma(self.spread.double(), BITS)]
        if levels is not None:
            columns.append(_sigma(levels.double(), _SEQUENCE_BITS))
        return Chain(torch.stack([column.view(-1) for column in columns], 1).log())

    def assign(self, chain: Chain, length: float, submodels: Tensor) -> Tensor:
        """The inverse of `chain`, for (B,) submodels. Returns the SD of the sequences' levels."""
        pairs = zip(chain.parts, (chain.start, chain.weight), strict=True)
        spells, levels = ((part.expm1().square() @ chance).sqrt() for part, chance in pairs)
        put(self, "spread", submodels, spells)
        put(self, "duration", submodels, chain.parameters[:, 0].exp() * length)
        return levels

    def assign_average(self, batch: "Wandering") -> None:
        """Become the mean of `batch` over its first dimension."""
        self.spread, self.duration = batch.spread.mean(0), batch.duration.mean(0)


def _factor(bits: int, sigma: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each state's chance, the (K, states) log of a mean-1 factor, and its slope in log sigma."""
    chance = sigma.new_tensor([math.comb(bits, ones) / 2**bits for ones in range(bits + 1)])
    surplus = torch.arange(-bits, bits + 1, 2, device=sigma.device)
    step = sigma / math.sqrt(max(bits, 1))
    return (
        chance,
        step * surplus - bits * step.cosh().log(),
        step * (surplus - bits * step.tanh()),
    )


def _sigma(std: Tensor, bits: int) -> Tensor:
    """The sigma of a level with this SD, from 1 + std^2 = (1 + tanh(sigma / sqrt(bits))^2)^bits."""
    tanh = (std.square().log1p() / bits).expm1().sqrt()
    return tanh.clamp(max=1 - 1e-12).atanh() * math.sqrt(bits)


@functools.cache
@torch.inference_mode(False)
def _ways() -> Tensor:
    """(flips, from * to) in how many ways so many flips take one bit count to another."""
    ways = [[[0] * (BITS + 1) for _ in range(BITS + 1)] for _ in range(BITS + 1)]
    for ones in range(BITS + 1):
        for lost in range(ones + 1):
            for won in range(BITS - ones + 1):
                count = math.comb(ones, lost) * math.comb(BITS - ones, won)
                ways[lost + won][ones][ones - lost + won] = count
    return torch.tensor(ways, dtype=torch.float64, device="cpu").flatten(1)


def _normalised(weights: Tensor) -> Tensor:
    return weights / weights.sum(-1, keepdim=True)
