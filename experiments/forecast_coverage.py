"""Do forecast intervals cover, and does the KS test keep its level? See validation.md.

python experiments/forecast_coverage.py [forecasts | ks] [--sets N]
"""

import argparse
import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import stats

import torch_sgphp as sg
from torch_sgphp.analysis import CASES, Case, event_scores

TRAIN, TEST, SAMPLES, HORIZONS = 20, 40, 400, (5.0, 20.0)

NETWORK = Case(
    lambda t: [0.6 + 0.3 * np.sin(t / 8), 0.4],
    lambda x: [[0.4 * np.exp(-x), 0], [0.3 * np.exp(-((x - 2) ** 2)), 0.4 * np.exp(-2 * x)]],
    100.0,
    6.0,
)
SEASONS = Case(lambda t: 1 + 0.7 * np.sin(2 * np.pi * t / 24), CASES[2].phi, 100.0, 6.0)
OMORI = Case(1.0, lambda x: 0.05 * (x + 0.01) ** -1.2, 100.0, 20.0)


class Study(NamedTuple):
    case: Case
    options: dict[str, Any]
    spread: float = 0.0  # of the sequences' levels


STUDIES = {
    "case 1": Study(CASES[1], {"window": 100.0}),
    "case 2": Study(CASES[2], {"window": 100.0}),
    "case 2, EM": Study(CASES[2], {"window": 100.0, "inference": "em"}),
    "case 1, levels that vary by 30%": Study(CASES[1], {"window": 100.0, "levels": True}, 0.3),
    "two types": Study(NETWORK, {"window": 100.0, "num_types": 2}),
    "period of 24": Study(SEASONS, {"period": 24.0}),
    "power law, constant baseline": Study(OMORI, {"baseline": "constant", "lag_scale": "log"}),
}


def sample(study: Study, sequences: int, seed: int) -> sg.EventSequences:
    if not study.spread:
        return study.case.simulate(sequences, seed=seed)
    one, k = study.case.process, study.spread**-2
    levels = torch.as_tensor(np.random.default_rng(seed).gamma(k, 1 / k, (sequences, 1, 1)))
    each = dataclasses.replace(
        one,
        layout=dataclasses.replace(one.layout, models=sequences),
        baseline=one.baseline * levels,
        trigger=one.trigger.expand(sequences, -1, -1, -1),
    )
    return sg.simulate(each, seed=seed)


def forecasts(sets: int) -> None:
    """Fit each set anew, and forecast held-out sequences from a random moment."""
    print("| data | horizon | covered | by the true model | mean count | forecast's error |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name, study in STUDIES.items():
        rows: dict[float, list[torch.Tensor]] = {horizon: [] for horizon in HORIZONS}
        for seed in range(sets):
            model = sg.SGPHP(support=study.case.support, **study.options)
            sg.fit(model, sample(study, TRAIN, 2 * seed), progress=False)
            test = sample(study, TEST, 2 * seed + 1)
            now = torch.as_tensor(np.random.default_rng([seed, 9]).uniform(0, 80, TEST))
            for horizon in HORIZONS:
                count = test.between(now, now + horizon).lengths
                fitted, true = (
                    sg.forecast(source, test.between(high=now), horizon, samples=SAMPLES, seed=seed)
                    for source in (model, study.case.process)
                )
                bands = fitted.interval(0.9), true.interval(0.9)
                inside = [(low <= count) & (count <= high) for low, high in bands]
                rows[horizon].append(torch.stack([*inside, count, fitted.mean]).mean(1))
        for horizon, results in rows.items():
            table = torch.stack(results)
            covered, by_truth, count, mean = table.mean(0).tolist()
            error = float((table[:, 3] - table[:, 2]).std()) / sets**0.5 / count
            truth = "" if study.spread else f"{by_truth:.1%}"
            print(
                f"| {name} | {horizon:g} | {covered:.1%} | {truth} | {count:.1f} "
                f"| {mean / count - 1:+.1%} ± {error:.1%} |",
                flush=True,
            )


def best_poisson(case: Case) -> Case:
    """The Poisson process with the case's own mean rate over time."""
    data = case.simulate(5000, seed=1)
    rate = np.histogram(data.times, 100, (0, case.window))[0] / (len(data) * case.window / 100)
    middles = (np.arange(100) + 0.5) * case.window / 100
    return dataclasses.replace(case, mu=lambda t: np.interp(t, middles, rate), phi=0.0)


def ks(sets: int) -> None:
    """How often each test rejects at the 5% level."""
    studies = {
        "case 1": (CASES[1], 10),
        "case 2": (CASES[2], 10),
        "two types": (NETWORK, 10),
        "case 1, window 3": (dataclasses.replace(CASES[1], window=3.0), 500),
        "case 1, window 0.5": (dataclasses.replace(CASES[1], window=0.5), 2000),
        "case 1, window 10": (dataclasses.replace(CASES[1], window=10.0), 2),
        "case 1, more data": (CASES[1], 30),
    }
    print("| data | sequences | events in each | true model | true, naive test | Poisson model |")
    print("| --- | --- | --- | --- | --- | --- |")
    for index, (name, (case, sequences)) in enumerate(studies.items()):
        poisson, p_values, events = best_poisson(case), [], 0
        for seed in range(sets):
            data = case.simulate(sequences, seed=(index + 1) * sets + seed)
            untyped = dataclasses.replace(data, types=None)
            p_values.append(
                [
                    sg.goodness_of_fit(case.process, data).p_value,
                    stats.kstest(event_scores(case.process, data).compensator, "expon").pvalue,
                    sg.goodness_of_fit(poisson.process, untyped).p_value,
                ]
            )
            events += data.num_events
        rejected = " | ".join(f"{share:.1%}" for share in (np.array(p_values) < 0.05).mean(0))
        print(
            f"| {name} | {sequences} | {events / sets / sequences:.3g} | {rejected} |", flush=True
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", choices=["forecasts", "ks"])
    parser.add_argument("--sets", type=int, help="by default 30 for forecasts, 1000 for ks")
    arguments = parser.parse_args()
    warnings.simplefilter("once")
    if arguments.table != "ks":
        forecasts(arguments.sets or 30)
    if arguments.table != "forecasts":
        ks(arguments.sets or 1000)
