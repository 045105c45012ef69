"""support="auto": the shortest support whose ELBO, on training data, is about the best."""

import math

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.trials import thinned, trial_fit
from torch_sgphp.nn.model import SGPHP

_MOST_GAPS = 300  # the longest candidate, in mean gaps between events
_MOST_CANDIDATES = 9
_AS_GOOD = 1.0  # nats


def candidates(data: EventSequences, *, logarithmic: bool) -> list[float]:
    """From a few short gaps up to half a window, in steps of a factor of 2 or more."""
    spans = data.end - data.start
    mean_gap = float(spans.sum()) / data.num_events
    longest = min(float(spans.max()) / 2, _MOST_GAPS * mean_gap)
    gaps = data.times.diff()[data.sequence_index.diff() == 0]
    gaps = gaps[gaps > 0]
    short = float(gaps.kthvalue(len(gaps) // 4 + 1).values) if len(gaps) else mean_gap
    # A logarithmic axis resolves short lags under any support.
    shortest = min(longest, max(2 * short, mean_gap if logarithmic else 0.0))
    count = min(_MOST_CANDIDATES, int(math.log2(longest / shortest)) + 1)
    return [longest * (shortest / longest) ** (i / max(count - 1, 1)) for i in range(count)][::-1]


def choose_support(
    model: SGPHP,
    data: EventSequences,
    options: Options,
    *,
    spells: float | None,
    longest: float = math.inf,
) -> float:
    """One support for the whole batch, up to `longest`, given the length of the spells."""
    sample = thinned(data)
    supports = candidates(sample, logarithmic=model.settings.lag_scale == "log")
    scores = {
        support: trial_fit(model, sample, options, support=support, spells=spells).history[-1]
        for support in sorted({min(support, longest) for support in supports})
    }
    good = min(support for support in scores if scores[support] >= max(scores.values()) - _AS_GOOD)
    # Spells can take over the tail of a trigger that is cut short, and the ELBO hardly minds.
    return good if spells is None else min((s for s in scores if s > good), default=good)
