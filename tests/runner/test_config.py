import inspect
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_sgphp as sg
from torch_sgphp.inference.options import Options
from torch_sgphp.runner.cli import parse
from torch_sgphp.runner.commands.benchmark import BenchmarkCommand
from torch_sgphp.runner.commands.fit import FitCommand
from torch_sgphp.runner.flags import COMMANDS, EventFileFlags, FittingFlags, ReadingFlags


def from_text(tmp_path, text, *flags, encoding="utf-8"):
    (tmp_path / "config.yaml").write_bytes(text.encode(encoding))
    return parse(["fit", "--config", str(tmp_path / "config.yaml"), *flags])


def test_every_keyword_of_read_events_is_a_setting_with_the_same_default():
    _, *keywords = inspect.signature(sg.read_events).parameters.values()
    settings = dict(EventFileFlags()) | {"marks": ReadingFlags().marks}
    assert settings == {keyword.name: keyword.default for keyword in keywords}


def test_the_options_of_a_fit_keep_their_defaults():
    assert Options(**dict(FittingFlags())) == Options()


def test_flags_and_keys_mean_the_same(tmp_path):
    flags = "fit a.csv --time D,T b.csv --weekdays --no-deround --end 24 --start opened "
    flags += "--where K=x --where K=a=b --since 2013-01-07 --support 6e1"
    text = """
        files: [a.csv, b.csv]
        time: [D, T]
        weekdays: yes
        deround: false
        end: 24
        start: opened
        where: {K: [x, a=b]}
        since: 2013-01-07
        support: 6e1
    """
    config = parse(flags.split())
    assert config == from_text(tmp_path, text)
    assert (config.time, config.where) == (["D", "T"], {"K": ["x", "a=b"]})
    assert (config.end, config.start, config.support) == (24.0, "opened", 60.0)


def test_a_flag_overrides_the_file_and_displaces_its_rivals(tmp_path):
    text = "case: 2\nsupport: 6\nlevels: true\nwindow: 100\nholdout: 5\nseed: 3"
    flags = "--support 4 --no-levels --period 24 --holdout-tail 0.1"
    config = from_text(tmp_path, text, *flags.split())
    assert (config.support, config.levels, config.seed) == (4, False, 3)
    assert (config.window, config.period, config.holdout) == (None, 24, 0)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_text_that_yaml_would_reinterpret_stays_text(tmp_path, encoding):
    text = "files: a.csv\r\nwhere: {pays: [NO, 007, 1:30, é]}\r\nskip-bad-rows: on\r\n"
    config = from_text(tmp_path, text, encoding=encoding)
    assert config.where == {"pays": ["NO", "007", "1:30", "é"]}
    assert config.skip_bad_rows


def test_a_file_beside_the_config_is_found(tmp_path):
    (tmp_path / "a.csv").touch()
    assert from_text(tmp_path, "files: [a.csv, b.csv]").files == [tmp_path / "a.csv", Path("b.csv")]


@given(
    name=st.one_of(st.sampled_from(["null", "~", "", "true", "1e3"]), st.text()),
    support=st.floats(1e-300, 1e300),
)
def test_the_resolved_config_reads_back_as_it_was(tmp_path_factory, name, support):
    folder = tmp_path_factory.mktemp("config")
    settings = {"files": [folder / "a.csv"], "time": [name], "sheet": name, "support": support}
    config = FitCommand.parse(settings)
    assert dict(from_text(folder, config.to_yaml())) == dict(config)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("suport: 6", "unknown key 'suport' in .*config.yaml; did you mean support"),
        ("support: 6\nsupport: 7", "line 2, 'support: 7': support is set twice"),
        ("max-passes: 6\nmax_passes: 7", "sets a key twice"),
        ("version: 2", "format version '2'.*upgrade"),
        ("- 1", "must hold lines of `key: value`"),
        ("support: [6", "config.yaml, line 1"),
        ("- " * 2000, "cannot be read as YAML"),
        ("case: 1\nsupport: 0,5", "support must be a valid number or 'auto', got '0,5'"),
        ("case: 1\nlevels: maybe", "levels must be a valid boolean, got 'maybe'"),
        ("case: 1\nwindow: 9\nperiod: 3", "only one of --window and --period"),
        ("case: 1\nunit: hour", "unit says how to read files"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_config_is_refused_by_name(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        from_text(tmp_path, text)


@pytest.mark.parametrize("case", [1, 2])
def test_the_shipped_configs_train_on_100_sequences(case):
    config = parse(["fit", "--config", str(Path(__file__).parents[2] / f"configs/case{case}.yaml")])
    assert (config.case, config.case_sequences - config.holdout, config.out) == (case, 100, None)


@pytest.mark.parametrize("name", COMMANDS)
def test_help_lists_every_setting(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        parse([name, "--help"])
    text = capsys.readouterr().out
    keys = COMMANDS[name].model_fields.keys() - set(COMMANDS[name].positional)
    assert all(f"--{key.replace('_', '-')}" in text for key in keys)


def test_the_command_line_starts_without_the_slow_imports():
    command = [sys.executable, "-X", "importtime", "-m", "torch_sgphp.runner", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = set(done.stderr.split())
    assert "pydantic" in loaded and not {"torch", "numpy", "pandas", "matplotlib"} & loaded


def test_links_are_given_by_the_names_of_types(sgphp, no_figures):
    rows = (f"{i + i * 0.37 % 1},{('a:1', 'b')[i % 2]}\n" for i in range(60))
    Path("events.csv").write_text("t,kind\n" + "".join(rows))
    command = "fit events.csv --types kind --support 2 --max-passes 2 --out run --links"
    assert "got 'a:b'" in sgphp(command, "a:b", status=2).err
    sgphp(command, "a:1:b,b:b")
    assert sg.load("run/model.pt").settings.links == ((False, False), (True, True))


def test_running_out_of_memory_gives_one_line(sgphp, monkeypatch):
    def execute(_):
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB. GPU 0 has\nmore")

    monkeypatch.setattr(FitCommand, "execute", execute)
    (line,) = sgphp("fit --case 1", status=2).err.splitlines()
    assert "Tried to allocate 2 GiB): lower --memory-budget" in line


def test_the_benchmark_fails_if_a_device_gives_another_answer(sgphp, monkeypatch):
    monkeypatch.setattr(BenchmarkCommand, "_rows", lambda _: {"default": (2, {})})
    assert "All fits agree" in sgphp("benchmark --device cpu --max-passes 1").out
    scores = iter([0.0, 0.0, 0.1])
    monkeypatch.setattr(BenchmarkCommand, "_run", lambda *_: (1.0, next(scores)))
    assert "answer for: default" in sgphp("benchmark --device cpu", status=2).err
