"""What the commands write reads back, is whole, and says when it means little."""

import errno
import re
from pathlib import Path

import pandas as pd
import pytest

import torch_sgphp as sg
from torch_sgphp.analysis import CASES
from torch_sgphp.runner.output import folder

pytestmark = [pytest.mark.usefixtures("no_figures"), pytest.mark.filterwarnings("ignore")]


def scored(outcome):
    return float(re.search(r"TestLL +(-?[\d.]+)", outcome.out)[1])


@pytest.mark.parametrize("how", ["--sequences 3", "--since 2024-04-01 --until 2024-04-03"])
def test_evaluate_reads_what_simulate_wrote(sgphp, days, daily, how):
    sgphp(
        "fit",
        days,
        daily,
        "--types KIND --time-format",
        Path("%Y-%m-%d %H:%M:%S.%f"),
        "--max-passes 2 --out run",
    )
    sgphp("simulate run --out sim.csv", how)
    table, model = pd.read_csv("sim.csv"), sg.load("run/model.pt")
    assert "'=bike" in set(table["type"])
    each = [rows for _, rows in table.groupby("sequence")]
    types = [rows["type"].str.lstrip("'") for rows in each]
    data = sg.EventSequences.from_arrays([rows["time"] for rows in each], types=types, end=24)
    expected = float(model.log_likelihood(data).mean())
    assert scored(sgphp("evaluate run sim.csv")) == pytest.approx(expected, abs=0.01)


def test_so_it_does_for_a_run_that_read_no_file(sgphp):
    sgphp("fit --case 1 --case-sequences 2 --support 6 --max-passes 2 --out run")
    sgphp("simulate run --sequences 2 --out sim.csv")
    model = sg.load("run/model.pt")
    expected = float(model.log_likelihood(sg.simulate(model, sequences=2)).mean())
    assert scored(sgphp("evaluate run sim.csv")) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(("first", "scale"), [(1.7e12, 25), (1.7e15, 25), (5e7, 1e-3)], ids=str)
def test_a_forecast_shows_enough_digits(sgphp, first, scale):
    times = first + scale * CASES[1].simulate(1).times * 2.8
    times = times.round() if scale > 1 else times
    Path("trades.csv").write_text("time\n" + "\n".join(map(repr, times.tolist())))
    unit = {1.7e12: 0.025, 1.7e15: 2.5e-5}.get(first, scale)
    sgphp(
        "fit trades.csv --unit second --start first --end last --baseline constant",
        f"--support {6 * unit} --max-passes 2 --out run",
    )
    line = sgphp(f"forecast run --horizon {50 * unit}").out.splitlines()[-1]
    assert len(set(re.findall(r"\d\d\.\d+", line))) == 3, line


def test_a_forecast_of_the_training_time_is_warned_of(sgphp, days, daily):
    sgphp("fit", days, daily, "--holdout 2 --max-passes 2 --out run")
    sgphp(
        "fit --case 1 --case-sequences 1 --holdout-tail 0.3 --window 100",
        "--support 6 --max-passes 2 --out plain",
    )
    for line, seen in {
        "run --at 2024-03-05T12:00": True,
        f"run {days} --at 2024-03-05T12:00": True,
        "run --at 2024-03-13T12:00": False,
        "plain --at 60": True,
        "plain --at 70": False,
    }.items():
        assert (
            "has seen the answer" in sgphp("forecast --horizon 1 --samples 9", line).err
        ) == seen


@pytest.mark.parametrize("earlier", [None, "the earlier table"])
def test_a_failed_write_leaves_what_was_there(tmp_path, earlier):
    def rows():
        yield from ([number] for number in range(10_000))
        raise OSError(errno.ENOSPC, "No space left on device")

    if earlier:
        (tmp_path / "table.csv").write_text(earlier)
    with pytest.raises(OSError, match=r"No space.*table\.csv"):
        folder.write_csv(tmp_path / "table.csv", {"n": rows()})
    assert [path.read_text() for path in tmp_path.iterdir()] == ([earlier] if earlier else [])


@pytest.mark.parametrize("name", ["model.pt", "checkpoint.ckpt"])
@pytest.mark.parametrize("damage", [bytes(64), b"\x01"], ids=["zeros", "one byte"])
def test_a_damaged_model_or_checkpoint_is_refused(sgphp, name, damage):
    sgphp("fit --case 1 --case-sequences 1 --support 6 --max-passes 1 --out run")
    stored, values = Path("run", name), sg.load("run/model.pt").trigger.values
    content = bytearray(stored.read_bytes())
    at = content.index(values.numpy().tobytes())
    content[at : at + len(damage)] = damage
    stored.write_bytes(content)
    command = "evaluate run" if name == "model.pt" else "fit --resume --out run"
    assert "is damaged" in sgphp(command, status=2).err
