"""Whether spells keep the branching ratio honest: python -m experiments.spells [STUDY] [SETS].

The studies are wandering, steady, check and collisions. The last runs only when it is named, and
reads nyc_collisions_2013_01.csv from $SGPHP_SHARED/data.
"""

import os
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import torch_sgphp as sg
from tests.support import finish, run_of
from tests.wandering import DAY, SUPPORT, wandering_days
from torch_sgphp.analysis import CASES
from torch_sgphp.inference.selection.spell_check import spells_warning

FIRST_SEED = 7000
DAYS, CASE = {"window": DAY, "support": SUPPORT}, {"window": 100.0, "support": 6.0}
Maker = Callable[[int], sg.EventSequences]


def fitted(data: sg.EventSequences, **arguments: Any) -> tuple[sg.SGPHP, bool]:
    """The model, and whether its fit warned of spells."""
    report = sg.fit(model := sg.SGPHP(**arguments), data, progress=False)
    return model, any('spells="auto"' in note for note in report.warnings)


def days(count: int, ratio: float, **how: Any) -> Maker:
    return lambda seed: wandering_days(count, ratio, seed=seed, **how)


def case(number: int, sequences: int) -> Maker:
    return lambda seed: CASES[number].simulate(sequences, seed=seed)


def study(rows: list[tuple[str, float, Maker, dict[str, Any]]], sets: int) -> None:
    print("| data | truth | plain | warned | auto | range | spells found | interval covers |")
    print("| --- " * 8 + "|")
    for row, (name, truth, make, arguments) in enumerate(rows):
        found = []
        for seed in range(FIRST_SEED + 100 * row, FIRST_SEED + 100 * row + sets):
            plain, warned = fitted(data := make(seed), **arguments)
            model = fitted(data, spells="auto", **arguments)[0]
            low, high = model.branching_ratio_interval()
            ratios = (float(each.branching_ratio()) for each in (plain, model))
            found.append([*ratios, warned, model.spells is not None, bool(low <= truth <= high)])
        plain, auto, warned, chosen, covered = np.array(found).T
        print(
            f"| {name} | {truth:.2f} | {plain.mean():.2f} | {warned.sum():.0f} | {auto.mean():.2f} "
            f"| {auto.min():.2f} to {auto.max():.2f} | {chosen.sum():.0f} | {covered.sum():.0f} |",
            flush=True,
        )


def wandering(sets: int) -> None:
    rows = [
        (f"{count} days, {kind}", ratio, days(count, ratio, kind=kind), DAYS)
        for count in (20, 60)
        for kind in ("rough", "smooth")
        for ratio in (0.0, 0.3)
    ]
    long = {"period": DAY, "support": SUPPORT}
    rows += [("40 days as one, rough", r, days(40, r, joined=True), long) for r in (0.0, 0.3)]
    study(rows, sets)


def steady(sets: int) -> None:
    rows = [
        (f"case {number}, {count} sequences", float(truth.branching_matrix), make, CASE)
        for number, truth in CASES.items()
        for count in (10, 100)
        for make in [case(number, count)]
    ]
    study([*rows, ("20 steady days", 0.6, days(20, 0.6, spread=0.0), DAYS)], sets)


def check(sets: int) -> None:
    """False alarms of the plain fit's warning, and its share of the time of a fit."""
    print("| data | fits | warned | time |\n| --- | --- | --- | --- |")
    for number in CASES:
        for count, fits in ((5, sets), (50, sets), (500, 2), (5000, 1)):
            warned, checking, fitting = 0, 0.0, 0.0
            for seed in range(FIRST_SEED, FIRST_SEED + fits):
                data, start = case(number, count)(seed), time.process_time()
                finish(run := run_of(sg.SGPHP(**CASE), data))  # type: ignore[arg-type]
                middle = time.process_time()
                warned += len(spells_warning(run))
                fitting, checking = (
                    fitting + middle - start,
                    checking + time.process_time() - middle,
                )
            share = checking / fitting
            print(f"| case {number}, {count} sequences | {fits} | {warned} | {share:.1%} |")


def collisions(_: int) -> None:
    path = Path(os.environ["SGPHP_SHARED"]) / "data" / "nyc_collisions_2013_01.csv"
    data = sg.read_events(path, time=["DATE", "TIME"], sequence="day", weekdays=True)
    for arguments in ({}, {"levels": True}, {"spells": "auto"}, {"spells": "auto", "levels": True}):
        model, warned = fitted(data, **DAYS, **arguments)
        score = fitted(data[:18], **DAYS, **arguments)[0].log_likelihood(data[18:]).mean()
        low, high = model.branching_ratio_interval()
        print(arguments, f"ratio {model.branching_ratio():.2f} ({low:.2f} to {high:.2f})", end=", ")
        print(f"warned {warned}, last 5 days {score:.2f}")
        if (found := model.wandering) is not None:
            print(f"  spells {model.spells:.0f}, {found.spread:.0%} over {found.duration:.0f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    studies = {each.__name__: each for each in (wandering, steady, check, collisions)}
    for name in sys.argv[1:2] or list(studies)[:-1]:
        studies[name](int(sys.argv[2]) if len(sys.argv) > 2 else 4)
