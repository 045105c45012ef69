"""The commands that the manual shows."""

import re
import shlex
from pathlib import Path

import pytest

from torch_sgphp.runner.cli import main, parse

ROOT = Path(__file__).parents[2]
PAGE, TUTORIAL, README = (
    (ROOT / name).read_text(encoding="utf-8")
    for name in ("docs/command-line.md", "docs/tutorial.md", "README.md")
)


def commands(page):
    lines = re.findall(r"^sgphp .*", page, re.MULTILINE)
    return [shlex.split(line, comments=True)[1:] for line in lines]


FITS = [words for words in commands(PAGE) if words[0] == "fit" and not words[1].startswith("-")]


def test_every_command_parses(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("nyc.yaml").write_text(re.search(r"```yaml\n(.*?)```", PAGE, re.DOTALL)[1])
    for run in Path("runs/nyc"), Path("runs/places"):
        run.mkdir(parents=True)
        (run / ".sgphp-run").write_text("fit")
        (run / "config.yaml").write_text(parse(FITS[0]).to_yaml())
    for words in commands(PAGE + TUTORIAL + README):
        assert type(parse(words)).__name__ == f"{words[0].title()}Command"


@pytest.mark.parametrize("words", FITS[1:], ids=lambda words: words[1])
def test_each_public_data_set_is_read_and_scored(words, shared, summary, tmp_path, no_figures):
    words = [str(shared(f"data/{w}")) if w.endswith((".csv", ".jsonl")) else w for w in words]
    assert main([*words, "--max-passes", "2", "--no-excitation", "--out", str(tmp_path)]) == 0
    found = summary(tmp_path)
    assert found["events"] > found["test_events"] > 0
    assert found["test_ll"] is not None
