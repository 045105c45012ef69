"""Run the examples that show their output, and write that and their figures into the manual.

python experiments/doc_figures.py FOLDER [PAGE ...]
"""

import argparse
import contextlib
import io
import json
import re
import shlex
import shutil
import tempfile
import warnings
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import torch_sgphp as sg
from torch_sgphp.analysis.plots import plot_map
from torch_sgphp.nn.plots.style import BLUE, GREY, finish_axes
from torch_sgphp.runner.cli import main as sgphp

ROOT = Path(__file__).resolve().parents[1]
TUTORIAL, COLLISIONS = "docs/tutorial.md", "nyc_collisions_2022_01.csv"
PAGES = (TUTORIAL, "docs/training.md")
FIGURES = {
    "verdict.png": "verdict.png",
    "tutorial_map.png": "runs/places/figures/map.png",
    "tutorial_backtest.png": "runs/backtest/figures/backtest.png",
}
EXAMPLE = re.compile(r"```(python|sh)\n((?:(?!```).)*)```\n\n```text\n.*?```", re.DOTALL)


def refresh(page: Path) -> None:
    """Run each block of Python, or `sgphp` command, that a block of text follows."""
    names: dict[str, Any] = {}

    def run(example: re.Match[str]) -> str:
        language, code = example.groups()
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if language == "python":
                exec(code, names)
            elif status := sgphp(shlex.split(code)[1:]):
                raise SystemExit(status)
        return f"```{language}\n{code}```\n\n```text\n{printed.getvalue()}```"

    page.write_text(EXAMPLE.sub(run, page.read_text("utf-8")), "utf-8")


def draw_verdict(run: str, title: str, ax: Axes) -> None:
    found = json.loads(Path(run, "summary.json").read_bytes())["excitation"]
    ax.axvspan(found["low"], found["high"], color=BLUE, alpha=0.12, lw=0)
    for plausible, colour, label in ((True, BLUE, "fits about as well"), (False, GREY, "worse")):
        rows = {i: row for i, row in enumerate(found["table"]) if row["plausible"] == plausible}
        low, ratio, high = ([row[key] for row in rows.values()] for key in ("low", "ratio", "high"))
        ax.hlines(list(rows), low, high, color=colour)
        ax.plot(ratio, list(rows), "o", color=colour, ms=4, label=label)
    finish_axes(ax, "branching ratio", "explanations, best first", legend=False)
    ax.set(title=f"{title}: {found['verdict']}", yticks=[])
    ax.invert_yaxis()


def draw_verdicts() -> None:
    """The README's figure, from the tutorial's runs."""
    figure = Figure(figsize=(11, 3.3), layout="constrained")
    times, places, city = figure.subplots(1, 3, width_ratios=(1, 1, 1.15))
    places.sharex(times)
    draw_verdict("runs/times", "Times alone", times)
    draw_verdict("runs/places", "With places", places)
    places.legend(loc="upper right")
    plot_map(sg.load("runs/places"), city).set_title("Where they happen anyway")
    figure.savefig("verdict.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="FOLDER", help="holds the publishers' files")
    parser.add_argument("pages", nargs="*", default=PAGES, metavar="PAGE", help="by default, all")
    arguments = parser.parse_args()
    data = arguments.data.resolve()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copy(data / COLLISIONS, COLLISIONS)
        for page in arguments.pages:
            refresh(ROOT / page)
        if TUTORIAL in arguments.pages:
            draw_verdicts()
            for name, source in FIGURES.items():
                with Image.open(source) as image:
                    image.convert("RGB").save(ROOT / "docs/figures" / name, optimize=True)


if __name__ == "__main__":
    main()
