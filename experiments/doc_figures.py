"""Run the examples that show their output, and write that and their figures into the manual.

python experiments/doc_figures.py FOLDER [PAGE ...]
"""

import argparse
import contextlib
import io
import re
import shutil
import tempfile
import textwrap
import warnings
from pathlib import Path
from typing import Any

from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
PAGES = ("README.md", "docs/tutorial.md", "docs/earthquakes.md", "docs/gradients.md")
FILES = ("nyc_collisions_2013_01.csv", "nyc_collisions_2022_01.csv", "usgs_indonesia.csv")
EXAMPLE = re.compile(r"```python\n((?:(?!```).)*)```\n\n```text\n.*?```", re.DOTALL)


def refresh(page: Path) -> None:
    names: dict[str, Any] = {}

    def run(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example[1], names)
        lines = (
            textwrap.fill(x, 100) if len(x) > 160 else x for x in printed.getvalue().split("\n")
        )
        return f"```python\n{example[1]}```\n\n```text\n" + "\n".join(lines) + "```"

    page.write_text(EXAMPLE.sub(run, page.read_text("utf-8")), "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="FOLDER", help="holds the publishers' files")
    parser.add_argument("pages", nargs="*", default=PAGES, metavar="PAGE", help="by default, all")
    arguments = parser.parse_args()
    data = arguments.data.resolve()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in FILES:
            shutil.copy(data / name, name)
        for page in arguments.pages:
            refresh(ROOT / page)
        for picture in Path().glob("*.png"):
            with Image.open(picture) as image:
                image.convert("RGB").save(ROOT / "docs/figures" / picture, optimize=True)


if __name__ == "__main__":
    main()
