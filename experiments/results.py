"""Run the comparisons, and rewrite their tables in results.md and their summary in the manual.

python -m experiments.results FOLDER [--only NAME ...] [--models PATTERN ...] [--keep]

Each model is one `sgphp compare`. The winner of a neural model's search runs on two more seeds.
The rows that are not run stay as the page has them.
"""

import argparse
import fnmatch
import json
import re
import statistics
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
import yaml
from matplotlib.figure import Figure

from tests import processes
from torch_sgphp import EventSequences
from torch_sgphp.runner.cli import main as sgphp
from torch_sgphp.runner.comparison.table import standard_error

ROOT = Path(__file__).parents[1]
COLLISIONS, SEARCH = "{data}/nyc_collisions_2013_01.csv", "search=true"
RAIN = (
    "--covariates=precip_in",
    "--covariate-files={data}/nyc_weather_2013_01.csv",
    "--covariate-time=time_new_york",
    "--covariate-where=origin=LGA",
    "--covariate-fill=0",
)

Row = dict[str, Any]  # one run's summary
Line = dict[str, str]  # the cells of a line of a table, by their headings
CARRIED = "†"  # marks a standard error that was paired with an earlier run


class Experiment(NamedTuple):
    config: str
    arguments: tuple[str, ...] = ()
    models: tuple[str, ...] = ()  # in place of the config's
    make: Callable[[Path], pd.DataFrame] | None = None  # the table that "{made}" names


def shuffled_days(data: Path) -> pd.DataFrame:
    """Each weekday's collision on a weekday drawn at random, at its time as written."""
    frame = pd.read_csv(COLLISIONS.format(data=data), usecols=["DATE", "TIME"])
    dates = pd.to_datetime(frame["DATE"])
    frame = frame[dates.between("2013-01-01", "2013-01-31") & (dates.dt.day_of_week < 5)]
    return frame.assign(DATE=np.random.default_rng(0).choice(frame["DATE"].unique(), len(frame)))


def simulated(process: Callable[..., EventSequences]) -> Experiment:
    def make(_: Path) -> pd.DataFrame:
        events = process(200, seed=1000)
        return pd.DataFrame({"sequence": events.sequence_index, "time": events.times})

    return Experiment("simulated", ("{made}",), make=make)


def easytpp(config: str, folder: str) -> Experiment:
    parts = {"": "train", "--validation-files=": "dev", "--test-files=": "test"}
    return Experiment(config, tuple(f"{k}{{data}}/{folder}/{v}.csv" for k, v in parts.items()))


REAL = {
    "collisions": Experiment("collisions", (COLLISIONS,)),
    "boroughs": Experiment("boroughs", (COLLISIONS,)),
    "vancouver": Experiment("vancouver", ("{data}/vancouver_crime_2023.csv",)),
    "taxi": Experiment("taxi", ("{data}/taxi.jsonl",)),
    "yelp": Experiment("yelp", ("{data}/yelp_airport.jsonl",)),
    "indonesia": Experiment("indonesia", ("{data}/usgs_indonesia.csv",)),
    "easytpp_earthquake": easytpp("earthquake", "easytpp_earthquake"),
    "easytpp_taxi": easytpp("easytpp_taxi", "easytpp_taxi"),
    "WHITE_06": Experiment("white", ("{data}/earthquakenpp/WHITE_06.csv",)),
    "ComCat_25": Experiment("comcat", ("{data}/earthquakenpp/ComCat_25.csv",)),
}
SIMULATED = {
    "self_correcting": simulated(processes.self_correcting),
    "renewal": simulated(processes.renewal),
}
_HOUR = "sgphp support=60"
EXPERIMENTS = (REAL | SIMULATED) | {
    "case1": Experiment("case1"),
    "case2": Experiment("case2"),
    "rain": Experiment(
        "collisions", (COLLISIONS, *RAIN), (f"{_HOUR} covariates=", _HOUR, f"{_HOUR} spells=auto")
    ),
    "rounded": Experiment(
        "collisions", (COLLISIONS, "--no-deround"), (_HOUR, "varying_poisson", "mmel", "lstm")
    ),
    "shuffled": Experiment(
        "collisions",
        ("{made}",),
        ("varying_poisson", "sgphp auto=true", _HOUR, "lstm", "lognormal"),
        make=shuffled_days,
    ),
}


class Runner(NamedTuple):
    name: str
    data: Path
    runs: Path
    keep: bool

    @property
    def models(self) -> list[str]:
        experiment = EXPERIMENTS[self.name]
        return list(experiment.models) or yaml.safe_load(self.config.read_bytes())["models"]

    @property
    def config(self) -> Path:
        return ROOT / f"configs/compare/{EXPERIMENTS[self.name].config}.yaml"

    def compare(self, models: str) -> Path:
        """The run folder of one `sgphp compare`."""
        experiment, made = EXPERIMENTS[self.name], self.runs / f"{self.name}.csv"
        out = self.runs / self.name / re.sub(r"[^\w=.]+", "-", models)[:200]
        if self.keep and (out / "summary.json").exists():
            return out
        if experiment.make is not None:
            self.runs.mkdir(parents=True, exist_ok=True)
            experiment.make(self.data).to_csv(made, index=False)
        words = ["compare", *(w.format(data=self.data, made=made) for w in experiment.arguments)]
        words += ["--config", str(self.config), "--models", models]
        words += ["--device", "cpu", "--out", str(out), "--overwrite"]
        print("\nsgphp", *words, flush=True)
        if status := sgphp(words):
            sys.exit(status)
        return out

    def row(self, model: str) -> Row:
        out = self.compare(model)
        summary = json.loads((out / "summary.json").read_bytes())
        pairs = torch.tensor(pd.read_csv(out / "paired.csv").to_numpy(dtype=float))
        extra = {"sizes": pairs[:, 1], "units": pairs[:, 2], "truth": summary.get("true_test_ll")}
        return summary["models"][0] | extra

    def rows(self, model: str) -> list[Row]:
        """One for each seed."""
        found = [self.row(model)]
        if SEARCH in model:
            chosen = found[0]["settings"]
            winner = " ".join(f"{key}={chosen[key]}" for key in ("hidden_size", "learning_rate"))
            found += [self.row(model.replace(SEARCH, f"{winner} seed={seed}")) for seed in (1, 2)]
        return found


def mean(rows: list[Row], key: str) -> float:
    return statistics.fmean(row[key] for row in rows)


def per_event(rows: list[Row]) -> str:
    """The mean and the standard deviation over seeds."""
    values = [row["test_ll_per_event"] for row in rows]
    spread = f" ± {statistics.stdev(values):.4f}" if len(rows) > 1 else ""
    return f"{statistics.fmean(values):.4f}{spread}"


def difference(rows: list[Row], reference: list[Row]) -> str:
    """Per event, with its paired standard error. Each side is its mean over seeds."""
    own, other = (torch.stack([row["units"] for row in x]).mean(0) for x in (rows, reference))
    sizes = rows[0]["sizes"]
    return f"{(own - other).sum() / sizes.sum():+.4f} ({standard_error(own - other, sizes):.4f})"


def markdown(lines: list[Line]) -> str:
    """A table, without the columns that are empty."""
    keys = max(lines, key=len)
    header = [key for key in keys if any(line.get(key) for line in lines)]
    grid = [header, ["---"] * len(header), *([x.get(key, "") for key in header] for x in lines)]
    return "\n".join(f"| {' | '.join(row)} |" for row in grid)


def line_of(rows: list[Row]) -> Line:
    """That of one model, but for its difference."""
    first, chosen = rows[0], rows[0]["settings"]
    errors = [first[f"est_err_{curve}"] for curve in ("mu", "phi")]
    late = "" if chosen.get("converged", True) else " (not converged)"
    return {
        "model": f"`{first['model']}`{late}",
        "EstErr mu": "" if errors[0] is None else f"{errors[0]:.4f}",
        "EstErr phi": "" if errors[1] is None else f"{errors[1]:.5f}",
        "TestLL": f"{mean(rows, 'test_ll'):.2f}",
        "per event": per_event(rows),
        "difference (SE)": "",
        "KS": f"{mean(rows, 'ks_statistic'):.3f}",
        "support": f"{float(f'{x:.3g}'):g}" if (x := chosen.get("support")) else "",
        "ratio": "" if (x := chosen.get("branching_ratio")) is None else f"{x:.2f}",
        "seconds": f"{first['cpu_seconds']:.1f}",
    }


def numbers(cell: str) -> list[float]:
    return [float(text) for text in re.findall(r"[-+]?[.\d]+", cell)]


def score(line: Line) -> float:
    return numbers(line["per event"])[0]


def table(models: list[str], runs: dict[str, list[Row]], before: list[Line]) -> list[Line]:
    """A line for each model: from its `runs` if it has any, and else from the table `before`.

    A standard error needs the runs of both sides. With only one, the earlier error is carried over.
    """
    earlier = {line["model"].split("`")[1]: line for line in before if "`" in line["model"]}
    if not runs.keys() >= set(models) and not earlier.keys() >= set(models):
        raise ValueError(f"the page lacks some of {models}, so all of them must be run")
    lines = [line_of(runs[name]) if name in runs else dict(earlier[name]) for name in models]
    for name, line in zip(models[1:], lines[1:], strict=True):
        if name in runs and models[0] in runs:
            line["difference (SE)"] = difference(runs[name], runs[models[0]])
        elif name in runs or models[0] in runs:
            error = numbers(earlier[name]["difference (SE)"])[1]
            gain = score(line) - score(lines[0])
            line["difference (SE)"] = f"{gain:+.4f} ({error:.4f}{CARRIED})"
    best = max(lines, key=score)
    for line in lines:
        plain = line["per event"].strip("*")
        line["per event"] = f"**{plain}**" if line is best else plain
    if (truth := next(iter(runs.values()))[0]["truth"]) is not None:
        lines.append({"model": "the truth", "TestLL": f"{truth:.2f}"})
    return lines


def headline(lines: list[Line]) -> Line:
    """`--auto`, the first line, against the neural model that scores best on the test data."""
    ours, best = lines[0], max((line for line in lines if SEARCH in line["model"]), key=score)
    gain, error = best["difference (SE)"].split()
    return {
        "`--auto`": ours["per event"].strip("*"),
        "best neural": f"{best['per event'].strip('*')} {best['model'].split()[0]}`",
        "our lead (SE)": f"{-float(gain):+.4f} {error}",
        "seconds: ours, its": f"{float(ours['seconds']):.0f}, {float(best['seconds']):.0f}",
    }


def read(page: Path, name: str) -> list[Line]:
    """The table between the page's two marks for `name`."""
    text = page.read_text(encoding="utf-8").partition(f"<!-- table: {name} -->")[2]
    rows = re.findall(r"^\|(.*)\|$", text.partition("<!-- end -->")[0], flags=re.MULTILINE)
    cells = [[cell.strip() for cell in row.split("|")] for row in rows]
    return [dict(zip(cells[0], row, strict=True)) for row in cells[2:]]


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


def draw_leads(headlines: list[Line], path: Path) -> None:
    """The headline table's leads, each with two standard errors."""
    cells = [numbers(line["our lead (SE)"]) for line in headlines]
    (lead, error), names = np.array(cells).T, [line["data"] for line in headlines]
    figure = Figure(figsize=(6.5, 3.8), layout="constrained")
    ax = figure.add_subplot()
    ax.axvline(0, color="grey", lw=0.8)
    ax.errorbar(lead, names, xerr=2 * error, fmt="o", capsize=2)
    ax.set_xlabel("our lead over the best neural model, in nats an event")
    ax.invert_yaxis()
    ax.grid(alpha=0.3)
    figure.savefig(path, dpi=100)


def refresh(runner: Runner, models: list[str], page: Path, summary: Path) -> None:
    """Run some models of one table, and rewrite it and its line of the summary."""
    runs = {model: runner.rows(model) for model in models}
    lines = table(runner.models, runs, read(page, runner.name))
    put(page, runner.name, markdown(lines))
    print(markdown(lines), flush=True)
    if runner.name not in REAL | SIMULATED:
        return
    headlines = read(summary, "headline")
    own = next(line for line in headlines if line["data"] == runner.name)
    flags = own.pop("it chose")
    if ours := runs.get(runner.models[0]):
        flags = f"`{ours[0]['settings']['flags']}`"
    own |= headline(lines) | {"it chose": flags}
    put(summary, "headline", markdown(headlines))
    draw_leads(headlines, summary.parent / "figures/leads.png")


def main(argv: list[str] | None = None) -> None:
    names = list(EXPERIMENTS)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="FOLDER", help="holds the publishers' files")
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument(
        "--models", nargs="+", default=["*"], metavar="PATTERN", help="run only these, as 'sgphp*'"
    )
    parser.add_argument("--runs", type=Path, default=Path("runs/results"))
    parser.add_argument("--keep", action="store_true", help="reuse the runs that are finished")
    parser.add_argument("--page", type=Path, default=ROOT / "experiments/results.md")
    parser.add_argument("--summary", type=Path, default=ROOT / "docs/results.md")
    args = parser.parse_args(argv)
    runners = [Runner(name, args.data, args.runs, args.keep) for name in args.only]
    wanted = {
        runner: [x for x in runner.models if any(fnmatch.fnmatchcase(x, p) for p in args.models)]
        for runner in runners
    }
    if not any(wanted.values()):
        parser.error(f"no model of those tables matches {args.models}")
    for runner, models in wanted.items():
        if models:
            refresh(runner, models, args.page, args.summary)


if __name__ == "__main__":
    main()
