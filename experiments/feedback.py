"""What feedback and the search do on known processes: python -m experiments.feedback [STUDY].

The studies are links, forecasts and cases.
"""

import sys
import warnings

import numpy as np

import torch_sgphp as sg
from tests import processes
from torch_sgphp.analysis import CASES, response

SEEDS = range(2000, 2010)


def links() -> None:
    """Of three Poisson types, the first inhibits the second."""
    lag, found = 0.5, []
    for seed in SEEDS:
        data = processes.inhibited(30, seed=seed)
        model = sg.SGPHP(baseline="constant", support=2.0, num_types=3, feedback=True)
        sg.fit(model, data, progress=False)
        found.append([part.flatten().numpy() for part in response(model, data, [lag])])
    factor, low, high = np.transpose(found, (1, 2, 0))
    absent = np.arange(9) != 3
    print(f"the link: {np.exp(-np.exp(-lag)):.2f}, fitted {factor[3].min():.2f} to ", end="")
    print(f"{factor[3].max():.2f}, below 1 in {(high[3] < 1).sum()} of {len(SEEDS)} intervals")
    print(f"the others: within {np.abs(factor[absent] - 1).max():.2f} of 1, which ", end="")
    print(f"{((low < 1) & (high > 1))[absent].mean():.0%} of their intervals hold")


def forecasts() -> None:
    """The share of counts, 20 mean gaps ahead, that 90% intervals hold."""
    for process in (processes.self_correcting, processes.renewal):
        model, test = (
            sg.SGPHP(baseline="constant", support=2.0, feedback=True),
            process(150, seed=1),
        )
        sg.fit(model, process(100, seed=SEEDS[0]), progress=False)
        ahead = sg.forecast(model, test.between(high=50.0), 20.0, samples=100)
        (low, high), counts = ahead.interval(0.9), test.between(50.0, 70.0).lengths
        covered = ((low <= counts) & (counts <= high)).double().mean()
        print(f"{process.__name__}: {covered:.0%}, mean {ahead.mean.mean():.2f} ", end="")
        print(f"against {counts.double().mean():.2f}, width {(high - low).double().mean():.1f}")


def cases() -> None:
    """`select` on 100 sequences, against a fit that is told the window and the support."""
    for number, case in CASES.items():
        for seed in SEEDS[:4]:
            data, plain = case.simulate(400, seed=seed), sg.SGPHP(case.window, case.support)
            sg.fit(plain, data[:100], progress=False)
            found = sg.select(data[:100], progress=False)
            gain = (
                found.model.log_likelihood(data[100:]) - plain.log_likelihood(data[100:])
            ).mean()
            print(f"case {number}: {gain:+.3f} nats a sequence, with {found.flags}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    studies = {each.__name__: each for each in (links, forecasts, cases)}
    for name in sys.argv[1:] or studies:
        studies[name]()
