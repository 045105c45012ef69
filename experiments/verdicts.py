"""How often `excitation` and a default fit are right, on backgrounds that pass for excitation.

python experiments/verdicts.py [--seeds 5] [--first 0] [--more FOLDER] [--out FILE]

--more names a folder with a `backgrounds.py`, whose `dated(name, ratio, seed)` gives further sets.
"""

import argparse
import itertools
import runpy
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import misleading
import pandas as pd

import torch_sgphp as sg

RATIOS = (0.0, 0.4)
MORE = ("plain", "flat", "lgcp", "levels", "cycle", "step", "omori")
PLAIN = {"plain", "flat", *(name for name, x in misleading.BACKGROUNDS.items() if x.plain)}


def measure(data: sg.EventSequences, truth: float) -> dict[str, float]:
    started = time.process_time()
    found = sg.excitation(data, progress=False)
    between = time.process_time()
    clock = {"window": 24.0} if len(data) > 1 else {"baseline": "constant"}
    report = sg.fit(model := sg.SGPHP(**clock), data, progress=False)
    low, high = model.branching_ratio_interval()
    right, wrong = ("excited", "not excited")[:: 1 if truth else -1]
    return {
        "ratio": found.ratio,
        "low": found.low,
        "high": found.high,
        "holds": found.low <= truth <= found.high,
        "narrow": found.high - found.low < 0.25,
        "right": found.verdict == right,
        "wrong": found.verdict == wrong,
        "seconds": between - started,
        "fit: ratio": float(model.branching_ratio()),
        "fit: warns": bool(report.warnings),
        "fit: misses silently": not (low <= truth <= high or report.warnings),
        "fit: seconds": time.process_time() - between,
    }


def sources(more: Path | None) -> dict[str, Callable[[str, float, int], sg.EventSequences]]:
    found = dict.fromkeys(misleading.BACKGROUNDS, misleading.simulate)
    if more is None:
        return found
    dated = runpy.run_path(str(more / "backgrounds.py"))["dated"]

    def read(name: str, ratio: float, seed: int) -> sg.EventSequences:
        frame, reading = dated(name, ratio, seed)
        return sg.read_events(frame, **reading)

    return found | dict.fromkeys(MORE, read)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--more", type=Path)
    parser.add_argument("--out", type=Path, help="a CSV file, with a row for each set")
    given, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    seeds, each = range(given.first, given.first + given.seeds), sources(given.more).items()
    for seed, (name, simulate), truth in itertools.product(seeds, each, RATIOS):
        labels = {"background": name, "plain": name in PLAIN, "truth": truth, "seed": seed}
        rows.append(labels | measure(simulate(name, truth, seed), truth))
        if given.out:
            pd.DataFrame(rows).to_csv(given.out, index=False)
    table = pd.DataFrame(rows).drop(columns="seed")
    for keys in (["plain", "background", "truth"], ["plain"]):
        print(table.groupby(keys).mean(numeric_only=True).round(3).to_string(), end="\n\n")


if __name__ == "__main__":
    main()
