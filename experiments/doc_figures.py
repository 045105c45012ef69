"""Draw the README's picture and the tutorial's, by running their own examples.

python experiments/doc_figures.py FOLDER
"""

import argparse
import contextlib
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

from torch_sgphp.analysis import CASES, plots

ROOT = Path(__file__).resolve().parents[1]


def run(page: str) -> dict[str, Any]:
    names: dict[str, Any] = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL):
        exec(block, names)
    return names


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="FOLDER", help="holds the publishers' files")
    data = parser.parse_args().data.resolve()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in ("nyc_collisions_2013_01.csv", "nyc_weather_2013_01.csv"):
            shutil.copy(data / name, name)
        run("docs/tutorial.md")
        model = run("README.md")["model"]
        figure, axes = plt.subplots(1, 2, figsize=(9, 3.1), layout="constrained")
        plots.plot_baseline(model, axes[0], truth=CASES[2].mu)
        plots.plot_trigger(model, axes[1], truth=CASES[2].phi)
        figure.savefig("fit.png")
        for picture in Path().glob("*.png"):
            shutil.copy(picture, ROOT / "docs" / "figures")


if __name__ == "__main__":
    main()
