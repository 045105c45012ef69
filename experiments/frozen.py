"""The frozen benchmark of accuracy, coverage and time, for default fits on one thread.

python -m experiments.frozen [--out ROWS.csv] [--only NAME ...] [--sizes N ...] [--seed FIRST]
python -m experiments.frozen --compare BEFORE.csv AFTER.csv
python -m experiments.frozen --timing OTHER_CHECKOUT

It uses public names alone. To measure another checkout, run this file with that on PYTHONPATH:
PYTHONPATH=OTHER_CHECKOUT python experiments/frozen.py

lost: held-out nats an event below the truth. baseline, trigger: the share of the curve inside its
90% interval, where it is above 5% of its maximum. ratio: how often the branching ratio is inside
its own, and width: that interval's. seconds: the processor time of the fit. Each process and size
counts equally in an average, whose standard error is that of the seeds.
"""

import argparse
import os
import subprocess
import sys
import time
import warnings
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

import torch_sgphp as sg

if __package__:
    from .frozen_processes import PROCESSES, Curve, Events, Process
else:
    from frozen_processes import PROCESSES, Curve, Events, Process

SEEDS = {200: 40, 2_000: 24, 20_000: 16, 200_000: 6}  # by the number of events
HELD_OUT, LEVEL = 50_000, 0.9
TIMED, TIMED_SIZES, ROUNDS = ("case1", "case2", "omori", "types"), (20_000, 200_000), 5
CELL = ["process", "size"]
FORMATS = {
    "lost": ".5f",
    "baseline": ".1%",
    "trigger": ".1%",
    "ratio": ".1%",
    "width": ".3f",
    "seconds": ".2f",
}


def generator(name: str, *numbers: int) -> np.random.Generator:
    return np.random.default_rng([zlib.crc32(name.encode()), *numbers])


def simulate(name: str, size: int, rng: np.random.Generator) -> tuple[Events, int]:
    """About `size` scored events, and the number of sequences that hold them."""
    process = PROCESSES[name]
    first, weights = np.array(process.rates), np.array(process.weights)
    first = first if process.cascades else first * process.integrals[0].total
    expected = np.linalg.solve(np.eye(len(first)) - weights * process.integrals[2].total, first)
    sequences = max(1, round(size / (expected.sum() - process.cascades)))
    return process.simulate(sequences, rng), sequences


def pack(process: Process, events: Events, sequences: int) -> sg.EventSequences:
    cuts = np.searchsorted(events.sequence, np.arange(1, sequences))
    types = np.split(events.types, cuts) if len(process.rates) > 1 else None
    data = sg.EventSequences.from_arrays(
        np.split(events.times, cuts), end=process.window, types=types
    )
    return data.scored_from("first") if process.cascades else data


def training_set(name: str, size: int, seed: int) -> sg.EventSequences:
    process = PROCESSES[name]
    data = pack(process, *simulate(name, size, generator(name, size, seed)))
    return sg.deround(data, seed=seed) if process.tick else data


class HeldOut(NamedTuple):
    data: sg.EventSequences
    truth: float  # its log-likelihood

    @classmethod
    def of(cls, name: str) -> "HeldOut":
        process, rng = PROCESSES[name], generator(name)
        events, sequences = simulate(name, HELD_OUT, rng)
        spread = events.times + process.tick * rng.random(len(events.times))
        events = events._replace(times=spread).sorted()
        return cls(pack(process, events, sequences), process.log_likelihood(events, sequences))


def timed_fit(process: Process, data: sg.EventSequences) -> tuple[sg.SGPHP, Any, float]:
    start = time.process_time()
    model = sg.SGPHP(support=process.support, **process.options)
    report = sg.fit(model, data, progress=False)
    return model, report, time.process_time() - start


def coverage(rate: Any, curve: Curve, scales: Any, end: float) -> float:
    """Over 200 points of each curve `scale * curve` that is not zero; NaN if all are."""
    x = np.linspace(0, end, 200_001)
    x = x[curve(x) > 0.05 * curve(x).max()]
    if not len(x):
        return np.nan
    x, scales = x[np.linspace(0, len(x) - 1, 200).astype(int)], np.ravel(scales)
    low, high = (y.numpy().reshape(-1, len(x)) for y in rate.interval(torch.tensor(x), LEVEL))
    truth = scales[:, None] * curve(x)
    return float(((low <= truth) & (truth <= high))[scales > 0].mean())


def measure(process: Process, data: sg.EventSequences, held_out: HeldOut) -> dict[str, Any]:
    model, report, seconds = timed_fit(process, data)
    score = float(model.log_likelihood(held_out.data).sum())
    low, high = map(float, model.branching_ratio_interval(LEVEL))
    clock = process.options.get("period", process.window)
    return {
        "lost": (held_out.truth - score) / int(held_out.data.num_scored),
        "baseline": coverage(model.baseline, process.mu, process.rates, clock),
        "trigger": coverage(model.trigger, process.trigger, process.weights, process.support),
        "ratio": float(low <= process.branching_ratio <= high),
        "width": high - low,
        "seconds": seconds,
        "fitted_ratio": float(model.branching_ratio()),
        "converged": bool(report.converged),
    }


def run(names: list[str], sizes: list[int], first: int, out: Path | None) -> pd.DataFrame:
    """A row for each fit. One that fails has its error in place of the measures."""
    rows = []
    timed_fit(PROCESSES["case1"], training_set("case1", 200, 0))  # the first fit loads code
    for name in names:
        held_out = HeldOut.of(name)
        for size in sizes:
            for seed in range(first, first + SEEDS[size]):
                data = training_set(name, size, seed)
                row = {"process": name, "size": size, "seed": seed, "events": data.num_events}
                row |= dict.fromkeys([*FORMATS, "fitted_ratio", "converged", "error"], np.nan)
                try:
                    row |= measure(PROCESSES[name], data, held_out)
                except Exception as error:
                    row["error"] = repr(error)
                rows.append(row)
        print(name, "is done", file=sys.stderr, flush=True)
        if out is not None:
            pd.DataFrame(rows).to_csv(out, index=False)
    return pd.DataFrame(rows)


def print_faults(rows: pd.DataFrame, label: str) -> None:
    finite = np.isfinite(rows[["lost", "width"]]).all(axis=1)
    late = rows["converged"].eq(False).sum()
    print(f"{label}: {len(rows)} fits, {late} not converged, {(~finite).sum()} failed")
    for row in rows[~finite].itertuples():
        cause = row.error if isinstance(row.error, str) else "a result is not finite"
        print(f"  {row.process}, size {row.size}, seed {row.seed}: {cause}")


def print_table(rows: pd.DataFrame, *, differences: bool = False) -> None:
    """Each process and size, and then the averages. A single seed adds nothing to an error."""
    cells = rows.groupby(CELL, sort=False)[list(FORMATS)]
    means, variances = cells.mean(), cells.var() / cells.count()
    names, sizes = (means.index.get_level_values(key) for key in CELL)
    groups = [(name, size) for name, size in means.index]
    groups += [(name, "all") for name in names.unique()]
    groups += [("all", size) for size in [*sizes.unique(), "all"]]
    print(f"\n| {' | '.join([*CELL, *FORMATS])} |\n|{' --- |' * (len(CELL) + len(FORMATS))}")
    for name, size in groups:
        chosen = ((names == name) | (name == "all")) & ((sizes == size) | (size == "all"))
        mean = means[chosen].mean()
        error = variances[chosen].sum(min_count=1) ** 0.5 / means[chosen].count()
        texts = [name, str(size)]
        for key, form in FORMATS.items():
            text = "" if np.isnan(mean[key]) else f"{mean[key]:{'+' * differences}{form}}"
            if differences and not np.isnan(error[key]):
                text += f" ({error[key]:{form}})"
            texts.append(text)
        print(f"| {' | '.join(texts)} |")


def compare(before: Path, after: Path) -> None:
    tables = [pd.read_csv(path) for path in (before, after)]
    for path, rows in zip((before, after), tables, strict=True):
        print_faults(rows, str(path))
    old, new = (rows.set_index([*CELL, "seed"]) for rows in tables)
    both = old.index.intersection(new.index, sort=False)
    old, new = old.loc[both], new.loc[both]
    if both.empty or (old["events"] != new["events"]).any():
        sys.exit("The two files must have fits in common, and those must be of the same data.")
    print(f"After less before, with paired standard errors, over the {len(both)} fits in both.")
    print_table((new[list(FORMATS)] - old[list(FORMATS)]).reset_index(), differences=True)


def serve() -> None:
    """Say which package this is, then answer each line "NAME SIZE SEED" with a fit's seconds."""
    timed_fit(PROCESSES["case1"], training_set("case1", 20_000, 0))
    print(Path(sg.__file__).resolve().parents[1], flush=True)
    for name, size, seed in map(str.split, sys.stdin):
        print(timed_fit(PROCESSES[name], training_set(name, int(size), int(seed)))[2], flush=True)


def start_worker(checkout: Path) -> subprocess.Popen[str]:
    worker = subprocess.Popen(
        [sys.executable, __file__, "--serve"],
        env=os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )
    if (found := worker.stdout.readline().strip()) != str(checkout):
        sys.exit(f"The package must come from {checkout}, got {found!r}")
    return worker


def timing(other: Path, names: list[str], sizes: list[int], seeds: range) -> None:
    """The two checkouts fit the same data, one after the other, and take turns to go first."""
    here = Path(__file__).resolve().parents[1]
    with start_worker(here) as ours, start_worker(other.resolve()) as theirs:
        print("| process | size | seconds here | there | median ratio | its range |")
        for name in names:
            for size in sizes:
                seconds = np.empty((len(seeds), 2))
                for turn, seed in enumerate(seeds):
                    for side in (turn % 2, 1 - turn % 2):
                        worker = (ours, theirs)[side]
                        print(name, size, seed, file=worker.stdin, flush=True)
                        seconds[turn, side] = float(worker.stdout.readline())
                ratios = seconds[:, 0] / seconds[:, 1]
                cells = " | ".join(f"{x:.2f}" for x in (*np.median(seconds, 0), np.median(ratios)))
                spread = f"{ratios.min():.2f} to {ratios.max():.2f}"
                print(f"| {name} | {size} | {cells} | {spread} |", flush=True)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", choices=list(PROCESSES))
    parser.add_argument("--sizes", nargs="+", type=int, choices=list(SEEDS))
    parser.add_argument("--seed", type=int, default=0, help="the first; a size takes up to 40")
    parser.add_argument("--rounds", type=int, default=ROUNDS, help="fits a side, for --timing")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--out", type=Path, help="write a row for each fit")
    mode.add_argument("--compare", nargs=2, type=Path, metavar=("BEFORE", "AFTER"))
    mode.add_argument("--timing", type=Path, metavar="OTHER_CHECKOUT")
    mode.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    if args.compare:
        compare(*args.compare)
    elif args.timing:
        seeds = range(args.seed, args.seed + args.rounds)
        timing(args.timing, args.only or list(TIMED), args.sizes or list(TIMED_SIZES), seeds)
    elif args.serve:
        serve()
    else:
        rows = run(args.only or list(PROCESSES), args.sizes or list(SEEDS), args.seed, args.out)
        print_faults(rows, str(Path(sg.__file__).parent))
        print_table(rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
