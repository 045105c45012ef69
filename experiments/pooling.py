"""The pooling tables of validation.md: python -m experiments.pooling [SETS] [FIRST_SEED]."""

import sys
import time
import warnings
from collections import defaultdict

import numpy as np

import torch_sgphp as sg
from tests.known_days import DIFFERENCES, SUPPORT, WINDOW, Days
from torch_sgphp.analysis import CASES

DAYS, FRESH = 60, 10


def fitted(data: sg.EventSequences, kind: str) -> sg.SGPHP:
    batch = () if kind == "pooled" else (len(data),)
    pooling = "partial" if kind == "partial" else None
    model = sg.SGPHP(WINDOW, SUPPORT, batch_shape=batch, pooling=pooling)
    sg.fit(model, data, progress=False)
    return model


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def head(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def each_day(seeds: range, kinds: tuple[str, ...]) -> None:
    head("days differ in", "fit", "mu", "phi", "nats lost", "ratio covered", "seconds")
    for index, (name, spreads) in enumerate(DIFFERENCES.items()):
        found = defaultdict(list)
        for seed in seeds:
            days = Days(DAYS, **spreads, seed=100 * seed + index)
            data, fresh = days.simulate(0), [days.simulate(1 + i) for i in range(FRESH)]
            for kind in kinds:
                started = time.process_time()
                model = fitted(data, kind)
                seconds = time.process_time() - started
                lost = np.mean([days.nats_lost(model, each) for each in fresh])
                found[kind].append([*days.errors(model), lost, days.covered(model), seconds])
        for kind, values in found.items():
            mu, phi, lost, covered, seconds = np.mean(values, 0)
            cells = f"{mu:.4f}", f"{phi:.5f}", f"{lost:.2f}", f"{covered:.0%}", f"{seconds:.1f}"
            row(name, kind, *cells)


def averages(seeds: range) -> None:
    head("case", "worst EstErr mu", "worst EstErr phi", "ratio covered", "largest spread")
    for number, case in CASES.items():
        errors, covered, spread = [], 0, 0.0
        for seed in seeds:
            model = fitted(case.simulate(100, seed=seed), "partial")
            errors.append(case.est_err(average := model.average()))
            low, high = average.branching_ratio_interval()
            covered += bool(low <= case.branching_matrix <= high)
            spread = max(spread, model.spreads.level, model.spreads.shape, model.spreads.ratio)
        mu, phi = np.max(errors, 0)
        row(number, f"{mu:.4f}", f"{phi:.5f}", f"{covered} of {len(seeds)}", f"{spread:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sets, first = (*map(int, sys.argv[1:]), *(3, 1000)[len(sys.argv) - 1 :])
    each_day(range(first, first + sets), ("pooled", "independent", "partial"))
    averages(range(first, first + 3 * sets))
