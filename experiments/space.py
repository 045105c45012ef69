"""The measurements of experiments/space.md, on one thread.

python -m experiments.space simulated [--sets N] [--seed FIRST]   recovery and coverage
python -m experiments.space cities FOLDER                         the ratio under other settings
python -m experiments.space earthquakes FOLDER                    test scores, on all training years
python -m experiments.space time FOLDER [--other CHECKOUT]        time and memory
"""

import argparse
import itertools
import os
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torch_sgphp as sg

YEARS = {
    "ComCat_25": ("1981-01-01", "2007-01-01", "2020-01-16"),
    "WHITE_06": ("2009-01-01", "2017-01-01", "2020-12-31"),
}
QUAKES = {"baseline": "constant", "lag_scale": "log", "support": 1000.0, "marks": ["magnitude"]}
SPREAD, DISTANCES = 0.1, np.linspace(0.01, 0.24, 24)  # to where it is 5% of its peak


def fitted(data: sg.EventSequences, **arguments: Any) -> tuple[sg.SGPHP, float]:
    began, model = time.process_time(), sg.SGPHP(**arguments)
    sg.fit(model, data, progress=False)
    return model, time.process_time() - began


def ratio(model: sg.SGPHP) -> str:
    low, high = model.branching_ratio_interval()
    return f"{model.branching_ratio():.3f} ({low:.3f} to {high:.3f})"


def line(*cells: Any) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def simulated(seeds: range) -> None:
    from tests import hot_spots

    truth = np.exp(-(DISTANCES**2) / (2 * SPREAD**2)) / (2 * np.pi * SPREAD**2)
    line(
        "truth", "times alone", "with places", "range", "ratio covered", "spread covered", "seconds"
    )
    for true in (0.0, 0.25):
        rows = []
        for seed in seeds:
            data = hot_spots.simulate(10_000, true, seed=seed, spread=SPREAD)
            model, seconds = fitted(data, period=24.0, space=True)
            low, high = model.branching_ratio_interval()
            lower, upper = (end.numpy() for end in model.space.spread.interval(DISTANCES))
            covered = ((lower <= truth) & (truth <= upper)).mean()
            alone = fitted(data, period=24.0)[0].branching_ratio() if len(rows) < 4 else np.nan
            rows.append([alone, model.branching_ratio(), low <= true <= high, covered, seconds])
            print(
                true, seed, ratio(model), covered, model.support, model.space.reach, file=sys.stderr
            )
        found = np.array(rows, dtype=float)
        alone, mean, held, covered, seconds = np.nanmean(found, 0)
        span = f"{found[:, 1].min():.3f} to {found[:, 1].max():.3f}"
        spread = f"{covered:.0%}" if true else ""
        line(true, f"{alone:.2f}", f"{mean:.3f}", span, f"{held:.0%}", spread, f"{seconds:.0f}")


def cities(folder: Path) -> None:
    place = {"place": ("LONGITUDE", "LATITUDE"), "skip_bad_rows": True}
    data = sg.read_events(folder / "nyc_collisions_2022_01.csv", unit="hour", **place)
    line("clock", "support", "spells", "ratio", "reach, km")
    line("1d", "times alone", "", ratio(fitted(data, period="1d")[0]), "")
    grid = itertools.product(("1d", "7d"), ("1h", "12h"), (False, "auto"))
    for period, support, spells in [("1d", "auto", None), *grid]:
        model = fitted(data, period=period, support=support, spells=spells, space=True)[0]
        cells = f"{model.support:.2g}h", f"{model.spells:.2g}h" if model.spells else "none"
        line(period, *cells, ratio(model), f"{model.space.reach:.2g}")
    path = folder / "vancouver_break_ins_2022_2024.csv"
    data = sg.read_events(path, unit="day", place=("X", "Y"))
    line("support", "reach, m", "ratio")
    for support, reach in (("auto", None), ("7d", 300.0), ("28d", 300.0)):
        model = fitted(data, period="7d", support=support, reach=reach, space=True)[0]
        line(f"{model.support:.3g} days", f"{model.space.reach:.0f}", ratio(model))


def catalogue(folder: Path, name: str, **place: Any) -> tuple[sg.EventSequences, ...]:
    """The training years and the test years, each with every earlier event as history."""
    first, test, last = YEARS[name]
    path = folder / f"earthquakenpp/{name}.csv"
    data = sg.read_events(path, unit="day", marks="magnitude", until=last, **place)
    return data.between(high=test).scored_from(first), data.scored_from(test)


def earthquakes(folder: Path) -> None:
    line("catalogue", "time", "place", "total", "ratio", "seconds")
    for name in YEARS:
        train, test = catalogue(folder, name, place=("longitude", "latitude"))
        model, seconds = fitted(train, space=True, spells=False, **QUAKES)
        total = float(model.log_likelihood(test).sum()) / test.num_scored
        place = float(sg.analysis.place_scores(model, test).sum()) / test.num_scored
        line(
            name,
            *(f"{x:.4f}" for x in (total - place, place, total)),
            ratio(model),
            f"{seconds:.0f}",
        )


def one_fit(folder: Path, kind: str) -> None:
    """Print the seconds and the peak gigabytes of this process."""
    if kind == "marks":
        seconds = fitted(catalogue(folder, "ComCat_25")[0], **QUAKES)[1]
    elif kind == "space":
        train = catalogue(folder, "ComCat_25", place=("longitude", "latitude"))[0]
        seconds = fitted(train, space=True, **QUAKES)[1]
    else:
        from tests import hot_spots

        data = hot_spots.simulate(int(kind), 0.25, days=int(kind) * 3 // 1000)
        seconds = fitted(data, period=24.0, space=True)[1]
    print(f"{seconds:.0f} | {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f}")


def timing(folder: Path, other: Path | None) -> None:
    """Each fit in a fresh process. `other` is a checkout whose fit without space is the rival."""
    here = Path(__file__).resolve().parents[1]
    line("fit", "seconds", "peak GB")
    for kind in ("marks", "space", "10000", "100000"):
        path = {"PYTHONPATH": str(other if other and kind == "marks" else here)}
        command = [sys.executable, __file__, "time", str(folder), "--only", kind]
        line(kind, subprocess.check_output(command, env=os.environ | path, text=True).strip())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=["simulated", "cities", "earthquakes", "time"])
    parser.add_argument("folder", type=Path, nargs="?", default=Path())
    parser.add_argument("--sets", type=int, default=16)
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--other", type=Path)
    parser.add_argument("--only", help=argparse.SUPPRESS)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    if args.only:
        one_fit(args.folder, args.only)
    elif args.what == "simulated":
        simulated(range(args.seed, args.seed + args.sets))
    elif args.what == "time":
        timing(args.folder, args.other)
    else:
        {"cities": cities, "earthquakes": earthquakes}[args.what](args.folder)
