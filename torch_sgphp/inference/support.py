"""support="auto": the shortest support whose ELBO, on training data, is about the best."""

import dataclasses
import math

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.fitter import Fitter
from torch_sgphp.inference.options import Options
from torch_sgphp.nn.model import SGPHP

_MOST_EVENTS = 40_000  # the trial fits see every so-manyth sequence, up to about this many events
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


def choose_support(model: SGPHP, data: EventSequences, options: Options) -> float:
    """One support for the whole batch, from pooled mean-field fits."""
    every = min(len(data), math.ceil(data.num_events / _MOST_EVENTS))
    thinned = [data[first::every] for first in range(min(every, 3))]
    sample = max([*thinned, data[data.lengths.argmax()]], key=lambda part: part.num_scored)
    quick = dataclasses.replace(options, max_passes=40, tolerance=0.05, accelerate=None)
    scores = {}
    for support in candidates(sample, logarithmic=model.settings.lag_scale == "log"):
        settings = dataclasses.replace(
            model.settings.pooled(), support=support, inference="mean_field", preset=None
        )
        trial = SGPHP(**vars(settings)).to(model.device)
        trial.settle_effects(sample)
        trial.check(sample)
        fitter = Fitter(trial, sample, quick)
        fitter.run()
        scores[support] = fitter.history[-1]
    return min(support for support in scores if scores[support] >= max(scores.values()) - _AS_GOOD)
