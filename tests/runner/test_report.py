"""report.html, and what TensorBoard gets beside scalars."""

import base64
import csv
import os
import shlex
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugin_util import markdown_to_safe_html
from tensorboard.plugins.hparams import metadata

import torch_sgphp as sg
from torch_sgphp.analysis import CASES
from torch_sgphp.runner import training
from torch_sgphp.runner.cli import main, parse
from torch_sgphp.runner.flags.parser import command_line

SCRIPT, IMAGE = "<script>document.title='x'</script>", '"><img src=x onerror=alert(1)>'
MARK, FILE = "![m](x.png) $a^$ <b>&amp;", "<i>it's.csv"
ALLOWED = {"html", "head", "meta", "title", "style", "body", "main", "h1", "h2", "p", "ul", "li"}
ALLOWED |= {
    "div",
    "table",
    "tbody",
    "tr",
    "th",
    "td",
    "figure",
    "img",
    "figcaption",
    "pre",
    "footer",
}


class Opened(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.sources, self.texts = [], [], {}
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.sources += [value for key, value in attributes if key in ("src", "href")]
        assert not any(key.startswith("on") for key, _ in attributes)

    def handle_data(self, text):
        if self.tags and text.strip():
            self.texts.setdefault(self.tags[-1], []).append(text)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, data = tmp_path_factory.mktemp("hostile"), CASES[2].simulate(3)
    with open(folder / FILE, "w", newline="") as file:
        rows = zip(data.sequence_index.tolist(), data.times.tolist(), strict=True)
        cells = ((s, t, (SCRIPT, IMAGE)[int(t * 1e3) % 2], t * 1e4 % 1) for s, t in rows)
        csv.writer(file).writerows([("id", "t", "kind", MARK), *cells])
    flags = "--sequence id --end 100 --types kind --support 6 --holdout 1 --max-passes 3 --marks"
    assert main(["fit", str(folder / FILE), *flags.split(), MARK, "--out", f"{folder}/run"]) == 0
    return folder / "run"


def assert_names_stay_text(page):
    assert set(page.tags) <= ALLOWED
    assert all(source.startswith("data:image/png;base64,") for source in page.sources)
    assert page.texts["title"] == [f"A Hawkes process fitted to {FILE}"]
    findings = " ".join(page.texts["li"])
    assert all(name in findings for name in (SCRIPT, IMAGE, MARK))


def test_the_report_holds_the_run_with_its_names_as_text(run, summary):
    page = Opened((run / "report.html").read_text("utf-8"))
    assert_names_stay_text(page)
    pictures = {base64.b64decode(source.partition(",")[2]) for source in page.sources}
    assert pictures == {path.read_bytes() for path in (run / "figures").iterdir()}
    assert len(pictures) == 6
    assert f"is {summary(run)['branching_ratio']:.2f} (90% interval" in page.texts["li"][0]
    assert any("did not converge" in text for text in page.texts["li"])
    (command,) = page.texts["pre"]
    assert parse(shlex.split(command)[1:]).to_yaml() == (run / "config.yaml").read_text("utf-8")


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on the PATH")
def test_a_browser_reads_it_the_same_way(run, tmp_path):
    flags = "--headless --disable-gpu --disable-background-networking --disable-component-update"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *flags.split(), f"--user-data-dir={tmp_path}", "--dump-dom"]
    command.append((run / "report.html").as_uri())
    own_allocator = os.environ | {"LD_PRELOAD": ""}
    done = subprocess.run(command, env=own_allocator, capture_output=True, timeout=120)
    assert_names_stay_text(Opened(done.stdout.decode()))


def test_tensorboard_gets_the_hyperparameters_and_the_text(run):
    events = EventAccumulator(str(run / "tensorboard")).Reload()
    content = events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    found = metadata.parse_session_start_info_plugin_data(content).hparams
    assert (found["support"].number_value, found["marks"].string_value) == (6, MARK)

    def shown(tag):
        (text,) = events.Tensors(f"{tag}/text_summary")[-1].tensor_proto.string_val
        return Opened(markdown_to_safe_html(text))

    assert "did not converge" in shown("warnings").texts["li"][-1]
    assert set(shown("summary").tags) == {"ul", "li"}
    assert all(name in " ".join(shown("summary").texts["li"]) for name in (SCRIPT, MARK))


def test_only_a_long_fit_draws_figures_on_the_way(sgphp, monkeypatch, blank_figures):
    def steps(folder):
        sgphp("fit --case 2 --case-sequences 2 --support 6 --max-passes 2 --out", folder)
        events = EventAccumulator(f"{folder}/tensorboard").Reload()
        return [image.step for image in events.Images("figures/trigger")]

    assert steps("short") == [last := sg.load("short").record["steps"]]
    monkeypatch.setattr(training, "_FIRST_FIGURES", 0.0)
    assert (drawn := steps("long"))[0] == 1 and drawn[-1] == last


def test_a_comparison_has_a_report_figures_and_progress(sgphp, summary):
    outcome = sgphp(
        "compare --case 2 --case-sequences 8 --support 6 --models poisson,sgphp --out run"
    )
    assert [line.split(", ")[-1] for line in outcome.err.splitlines()[-2:]] == ["poisson", "sgphp"]
    page, ours = Opened(Path("run/report.html").read_text("utf-8")), summary("run")["models"][1]
    assert page.texts["li"][0].startswith("sgphp predicts the test events best")
    assert f"by {ours['difference_per_event']:.4f}" in page.texts["li"][1]
    logged = EventAccumulator(str(min(Path("run/tensorboard").iterdir()))).Reload().Tags()["images"]
    assert set(logged) == {"figures/scores", "figures/curves", "figures/qq"}
    assert len(page.sources) == 3


@pytest.mark.parametrize(
    "flags",
    [
        "a.csv b.csv --time D,T --no-deround --where 'K=a b' --where K=c --start=-1.5 --support 3h",
        "a.csv --covariates x --covariate-files c.csv d.csv --covariate-fill x=0 --no-day-first",
        "a.csv --unobserved 22:00/06:00 --unobserved 1/2 --test-files t.csv --tolerance 1e-7",
    ],
)
def test_the_command_that_repeats_a_run_is_as_short_as_the_one_given(flags):
    settings = parse(["fit", *shlex.split(flags)])
    words = shlex.split(command_line("fit", settings))
    assert dict(parse(words[1:])) == dict(settings)
    assert len(words) == len(shlex.split(flags)) + 2


def test_a_setting_that_no_flag_can_hold_gets_no_command():
    settings = parse(["fit", "a.csv"]).model_copy(update={"time": ["date, local"]})
    assert command_line("fit", settings) is None


def test_durations_and_times_of_day_work_as_flags(sgphp, summary, days, no_figures):
    sgphp(
        "fit",
        days,
        "--sequence day --unit hour --period 1d --support 90min --holdout 8 --out run",
        "--max-passes 2",
    )
    assert (summary("run")["period"], summary("run")["support"]) == (24, 1.5)
    worded = sgphp("forecast run --at 16:00 --horizon 30min --samples 20").out
    assert worded == sgphp("forecast run --at 16 --horizon 0.5 --samples 20").out
    assert "unit is not known" in sgphp("fit --case 1 --support 1h", status=2).err
