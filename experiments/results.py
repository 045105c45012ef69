"""Run the comparisons of docs/results.md, and rewrite its tables and figures.

python experiments/results.py FOLDER [--only NAME ...] [--keep]
"""

import argparse
import json
import re
import statistics
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from PIL import Image

from torch_sgphp.runner.cli import main as sgphp

ROOT = Path(__file__).parents[1]
COLLISIONS, EASYTPP = "{data}/nyc_collisions_2013_01.csv", "{data}/easytpp_earthquake"

Row = dict[str, Any]


class Experiment(NamedTuple):
    config: str
    arguments: tuple[str, ...] = ()
    figures: tuple[str, ...] = ()  # of seed 0
    most_seeds: int | None = None


EXPERIMENTS = {
    "case1": Experiment("case1", figures=("curves",)),
    "case2": Experiment("case2", figures=("curves",)),
    "collisions": Experiment("collisions", (COLLISIONS,), ("curves", "qq")),
    "rain": Experiment(
        "collisions",
        (
            COLLISIONS,
            "--covariates=precip_in",
            "--covariate-files={data}/nyc_weather_2013_01.csv",
            "--covariate-time=time_new_york",
            "--covariate-where=origin=LGA",
            "--covariate-fill=0",
            "--models=sgphp covariates=,sgphp,sgphp spells=auto,lstm,lognormal",
        ),
    ),
    "rounded": Experiment(
        "collisions",
        (COLLISIONS, "--no-deround", "--models", "sgphp,varying_poisson,exponential,mmel,lstm"),
        most_seeds=1,
    ),
    "shuffled": Experiment(
        "collisions", ("{shuffled}", "--models", "varying_poisson,sgphp,lstm,lognormal")
    ),
    "boroughs": Experiment("boroughs", (COLLISIONS,)),
    "vancouver": Experiment("vancouver", ("{data}/vancouver_crime_2023.csv",)),
    "vancouver_weeks": Experiment(
        "vancouver",
        ("{data}/vancouver_crime_2023.csv", "--sequence=week", "--models=sgphp levels=true,sgphp"),
    ),
    "indonesia": Experiment("indonesia", ("{data}/usgs_indonesia.csv",), ("curves",)),
    "comcat": Experiment("comcat", ("{data}/earthquakenpp/ComCat_25.csv",), most_seeds=1),
    "white": Experiment("white", ("{data}/earthquakenpp/WHITE_06.csv",), most_seeds=1),
    "taxi": Experiment("taxi", ("{data}/taxi.jsonl",)),
    "yelp": Experiment("yelp", ("{data}/yelp_airport.jsonl",)),
    "earthquake": Experiment(
        "earthquake",
        (
            f"{EASYTPP}/train.csv",
            f"--validation-files={EASYTPP}/dev.csv",
            f"--test-files={EASYTPP}/test.csv",
        ),
    ),
}


def run(experiment: Experiment, data: Path, out: Path, seed: int, *, keep: bool) -> dict[str, Any]:
    """The summary of one `sgphp compare`."""
    summary = out / "summary.json"
    if not (keep and summary.exists()):
        shuffled = out.with_suffix(".csv")
        if "{shuffled}" in experiment.arguments:
            shuffle_days(Path(COLLISIONS.format(data=data)), shuffled, seed)
        words = ["compare", *(w.format(data=data, shuffled=shuffled) for w in experiment.arguments)]
        words += ["--config", str(ROOT / f"configs/compare/{experiment.config}.yaml")]
        words += ["--seed", str(seed), "--device", "cpu", "--out", str(out), "--overwrite"]
        print("\nsgphp", *words, flush=True)
        if status := sgphp(words):
            sys.exit(status)
    return json.loads(summary.read_text(encoding="utf-8"))


def shuffle_days(source: Path, target: Path, seed: int) -> None:
    """Move each weekday's collision to a weekday drawn at random, at its time as written."""
    frame = pd.read_csv(source, usecols=["DATE", "TIME"])
    dates = pd.to_datetime(frame["DATE"])
    frame = frame[dates.between("2013-01-01", "2013-01-31") & (dates.dt.day_of_week < 5)]
    drawn = np.random.default_rng(seed).choice(frame["DATE"].unique(), len(frame))
    target.parent.mkdir(parents=True, exist_ok=True)
    frame.assign(DATE=drawn).to_csv(target, index=False)


def mean(rows: list[Row], key: str) -> float:
    return statistics.fmean(row[key] for row in rows)


def spread(rows: list[Row], key: str, form: str) -> str:
    """The mean and the standard deviation over seeds."""
    if rows[0][key] is None:
        return ""
    deviation = statistics.stdev(row[key] for row in rows) if len(rows) > 1 else float("nan")
    return f"{mean(rows, key):{form}}" + f" ± {deviation:{form}}" * (deviation > 1e-9)


def cells(rows: list[Row], *, first: bool, best: bool) -> dict[str, str]:
    """One model's line of a table, from its row under each seed."""
    line = {"model": f"`{rows[0]['model']}`"}
    if failed := [row["error"] for row in rows if row["error"]]:
        return line | {"TestLL": f"failed under {len(failed)} of {len(rows)} seeds"}
    chosen = [row["settings"] for row in rows]
    if not all(settings.get("converged", True) for settings in chosen):
        line["model"] += " (not converged)"
    gain, error = mean(rows, "difference_per_event"), mean(rows, "difference_per_event_se")
    each = spread(rows, "test_ll_per_event", ".4f")
    supports = sorted({settings["support"] for settings in chosen if "support" in settings})
    return line | {
        "EstErr mu": spread(rows, "est_err_mu", ".4f"),
        "EstErr phi": spread(rows, "est_err_phi", ".5f"),
        "TestLL": f"{mean(rows, 'test_ll'):.2f}",
        "per event": f"**{each}**" if best else each,
        "difference (SE)": "" if first else f"{gain:+.4f} ({error:.4f})",
        "KS": f"{mean(rows, 'ks_statistic'):.3f}",
        "support": ", ".join(f"{float(f'{support:.3g}'):g}" for support in supports),
        "ratio": f"{mean(chosen, 'branching_ratio'):.2f}" if "branching_ratio" in chosen[0] else "",
        "seconds": f"{mean(rows, 'cpu_seconds'):.1f}",
    }


def table(summaries: list[dict[str, Any]]) -> str:
    """Markdown, without the columns that are empty."""
    models = [list(rows) for rows in zip(*(one["models"] for one in summaries), strict=True)]
    scored = [rows for rows in models if not any(row["error"] for row in rows)]
    best = max(scored, key=lambda rows: mean(rows, "test_ll"))
    lines = [cells(rows, first=rows is models[0], best=rows is best) for rows in models]
    header = [key for key in max(lines, key=len) if any(line.get(key) for line in lines)]
    if "true_test_ll" in summaries[0]:
        lines.append({"model": "the truth", "TestLL": f"{mean(summaries, 'true_test_ll'):.2f}"})
    grid = [header, ["---"] * len(header), *([x.get(key, "") for key in header] for x in lines)]
    return "\n".join(f"| {' | '.join(row)} |" for row in grid)


def put(page: Path, name: str, text: str) -> None:
    """Replace what stands between the page's two marks for `name`."""
    opening, closing = f"<!-- table: {name} -->", "<!-- end -->"
    content, count = re.subn(
        f"{opening}.*?{closing}",
        lambda _: f"{opening}\n\n{text}\n\n{closing}",
        page.read_text(encoding="utf-8"),
        flags=re.DOTALL,
    )
    if count != 1:
        raise ValueError(f"{page} must hold {opening} once, got it {count} times")
    page.write_text(content, encoding="utf-8")


def shrink(source: Path, target: Path) -> None:
    target.parent.mkdir(exist_ok=True)
    with Image.open(source) as image:
        image.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(target, optimize=True)


def main(argv: list[str] | None = None) -> None:
    names = list(EXPERIMENTS)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="FOLDER", help="holds the publishers' files")
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--seeds", type=int, default=2, help="how many, from 0")
    parser.add_argument("--runs", type=Path, default=Path("runs/results"))
    parser.add_argument("--keep", action="store_true", help="reuse the runs that are finished")
    parser.add_argument("--page", type=Path, default=ROOT / "docs/results.md")
    args = parser.parse_args(argv)
    for name in args.only:
        experiment = EXPERIMENTS[name]
        folders = [args.runs / f"{name}-{seed}" for seed in range(args.seeds)][
            : experiment.most_seeds
        ]
        summaries = [
            run(experiment, args.data, folder, seed, keep=args.keep)
            for seed, folder in enumerate(folders)
        ]
        put(args.page, name, table(summaries))
        for figure in experiment.figures:
            target = args.page.parent / f"figures/{name}_{figure}.png"
            shrink(folders[0] / f"figures/{figure}.png", target)


if __name__ == "__main__":
    main()
