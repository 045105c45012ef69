"""A daily rhythm that the baseline cannot follow is named."""

import numpy as np
import pandas as pd
import pytest

import torch_sgphp as sg
from torch_sgphp.data.rhythm import daily_swing
from torch_sgphp.runner.output.console import reworded

pytestmark = pytest.mark.filterwarnings("ignore")


def record(swing, *, burst=0, **options):
    random = np.random.default_rng(0)
    days = random.uniform(0, 30, 3000)
    days = days[2 * random.random(len(days)) < 1 + swing * np.cos(2 * np.pi * days)]
    days = np.append(days, random.normal(9.5, 0.03, burst))
    stamps = pd.Timestamp("2025-01-01") + pd.to_timedelta(days, "D")
    return sg.read_events(pd.DataFrame({"time": stamps}), **options)


def test_the_swing_is_measured_and_neither_a_burst_nor_closed_nights_pass_for_one():
    assert daily_swing(record(0.6)) == pytest.approx(0.6, abs=0.1)
    assert daily_swing(record(0.0, burst=1000)) == 0
    assert daily_swing(record(0.0, unobserved=["18:00/08:00"])) == 0


@pytest.mark.parametrize(
    ("clock", "warned"),
    [({"baseline": "constant"}, True), ({"window": "30d"}, True), ({"period": "7d"}, False)],
)
def test_a_fit_warns_of_it_unless_its_baseline_can_follow(clock, warned):
    report = sg.fit(sg.SGPHP(support="1h", **clock), record(0.6), max_passes=1)
    assert any("try --period 1d as" in reworded(text) for text in report.warnings) == warned
