"""Windows that hold far more time than the events fill, and times that were not observed."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_sgphp as sg
from tests.data.support import as_lists, noted, read_raw
from tests.support import fitted

FIRST = pd.Timestamp("2023-05-01")
DAYS = np.sort(np.random.default_rng(0).uniform(0, 14, 2800))
from_arrays = sg.EventSequences.from_arrays


def dated(days, *extra):
    times = (FIRST + pd.to_timedelta(days, unit="D")).append(pd.DatetimeIndex(extra))
    return pd.DataFrame({"time": times})


def observed(data):
    return float((data.end - data.start).sum())


@pytest.mark.parametrize("sequence", ["day", "week", None])
def test_a_last_row_at_midnight_adds_no_time(sequence):
    data = read_raw(dated(DAYS, "2023-05-15"), sequence=sequence, unit="day")
    assert (observed(data), data.num_events) == (14, 2801)


@pytest.mark.parametrize("stray", ["2103-05-03 08:00", "1970-01-01", "2024-05-03", "9998-01-01"])
def test_a_row_far_from_the_rest_is_named(stray):
    frame = pd.DataFrame({"time": [*dated(DAYS)["time"].astype(str), stray]})
    with pytest.raises(ValueError, match=r"row 2800: .* lies far from the other events"):
        read_raw(frame, sequence="day")
    data = read_raw(frame, sequence="day", skip_bad_rows=True)
    assert (len(data), data.num_events) == (14, 2800)


def test_a_row_a_few_days_late_and_a_mistyped_number_are_kept_and_named():
    late = read_raw(dated(DAYS, "2023-05-19 12:00"), sequence="day", unit="day")
    typo = read_raw(pd.DataFrame({"time": [*DAYS, 1300.0]}))
    for data in (late, typo):
        assert data.num_events == 2801 and noted(data, "and the DataFrame, row 2800)")


def test_a_date_that_stands_for_unknown_is_named_however_often_it_comes():
    frame = dated(DAYS, *["1900-01-01"] * 500)
    with pytest.raises(ValueError, match=r"row 2800: .* lies far from the other events"):
        read_raw(frame)
    data = read_raw(frame, unit="day", skip_bad_rows=True)
    assert observed(data) == 14 and noted(data, "Left out 500 rows far outside")


@pytest.mark.parametrize(("swarms", "lone"), [(1, 12), (4, 0), (4, 2), (30, 20)])
@pytest.mark.parametrize("seed", range(3))
def test_the_quiet_between_swarms_is_kept(swarms, lone, seed):
    random = np.random.default_rng(seed)
    days = random.uniform(0, 365, (swarms, 1)) + random.uniform(0, 0.5, (swarms, 1200 // swarms))
    days = np.append(days, random.uniform(0, 365, lone))
    for frame in (dated(days), pd.DataFrame({"time": days})):
        data = read_raw(frame, unit="day")
        assert (len(data), data.num_events) == (1, len(days))


def test_the_time_between_two_long_records_is_cut_out():
    data = read_raw(dated(np.append(DAYS, DAYS + 365)), sequence="day", unit="day")
    assert observed(data) == pytest.approx(28, abs=0.03) and data.num_events == 5600


@pytest.mark.parametrize("hole", [(4.0, 7.0), (9.3, 9.7)], ids=str)
@pytest.mark.parametrize("sequence", ["day", "user", None])
def test_an_outage_is_cut_out(hole, sequence):
    frame = dated(DAYS[(hole[0] > DAYS) | (hole[1] < DAYS)])
    frame["user"] = np.arange(len(frame)) % 3
    data, copies = read_raw(frame, sequence=sequence, unit="day"), 3 if sequence == "user" else 1
    assert observed(data) / copies == pytest.approx(14 - np.ptp(hole), abs=0.03)
    assert data.num_events == len(frame) and noted(data, "taken as not observed")
    kept = read_raw(frame, sequence=sequence, unit="day", unobserved="none")
    assert observed(kept) == 14 * copies and noted(kept, "counts as observed and quiet")


def test_an_outage_no_longer_passes_for_excitation_and_fit_notices_one_in_arrays():
    times, arguments = DAYS[(DAYS < 4) | (DAYS > 7)], {"window": None, "baseline": "constant"}
    raw = from_arrays(times, end=14)
    model, report = fitted(raw, support=0.05, **arguments)
    assert model.branching_ratio() > 0.5 and "no events from time 3.99" in report.warnings[0]
    for data in (raw.without([(4, 7)]), sg.read_events(dated(times), unit="day")):
        model, report = fitted(data, support=0.05, **arguments)
        assert model.branching_ratio() < 0.15 and not report.warnings


def test_fit_notices_nights_only_where_the_baseline_cannot_follow_them():
    data, quick = from_arrays(DAYS[DAYS % 1 < 0.4], end=14), {"max_passes": 1}
    for clock, warned in (({"baseline": "constant"}, True), ({"period": 1.0}, False)):
        report = fitted(data, quick, window=None, support=0.05, **clock)[1]
        assert any("no events from" in text for text in report.warnings) == warned


@pytest.mark.parametrize("first", [34200.0, 2020.0, 3.0])
def test_numbers_that_begin_far_from_zero_start_at_their_first_event(first):
    data = read_raw(pd.DataFrame({"time": first + DAYS}))
    assert float(data.start) == first + DAYS[0] and noted(data, "No start was given")
    assert noted(from_arrays(first + DAYS, end=first + 14), "No start was given")


def test_sequences_that_each_begin_late_are_noted():
    frame = pd.DataFrame({"time": DAYS, "trial": DAYS.astype(int)})
    assert noted(read_raw(frame, sequence="trial"), "No start was given")


@pytest.mark.parametrize("seed", range(4))
def test_bursts_and_fading_cascades_are_left_alone(seed):
    random = np.random.default_rng(seed)
    bursts = sg.simulate(
        (0.01, lambda lag: 0.95 * (-lag).exp()), window=2e4, support=20.0, seed=seed
    )
    for times in (bursts.times.numpy(), random.pareto(0.5, 500)):
        data = read_raw(pd.DataFrame({"time": times}), start=0)
        assert (len(data), data.num_events) == (1, len(times))


@pytest.mark.parametrize(
    ("unobserved", "days"),
    [
        ([("2023-05-03", "2023-05-04")], 12),
        (["2023-05-03T06:00/2023-05-03T18:00", "2023-05-03T12:00/2023-05-04T00:00"], 13.25),
        ([("22:00", "04:00")], 10.5),
        ("12:00/24:00", 7),
    ],
    ids=str,
)
@pytest.mark.parametrize("sequence", ["day", None])
def test_declared_times_leave_the_windows(unobserved, days, sequence):
    data = read_raw(dated(DAYS), sequence=sequence, unit="day", unobserved=unobserved)
    assert observed(data) == pytest.approx(days, abs=1e-6)
    assert noted(data, f"Left out {2800 - data.num_events:,} events")
    assert data.num_events == pytest.approx(200 * days, rel=0.05)
    assert float((data.end - data.start).min()) > 0.1


def test_nights_follow_the_wall_clock():
    frame = pd.DataFrame({"time": ["2023-03-11 12:00", "2023-03-12 12:00"]})
    data = read_raw(frame, timezone="America/New_York", unit="hour", unobserved="18:00/06:00")
    assert (data.start.tolist(), data.end.tolist()) == ([6, 29], [18, 41])


@given(st.lists(st.tuples(st.integers(-2, 22), st.integers(1, 6)), max_size=4), st.booleans())
def test_what_is_left_is_the_complement(stretches, repeating):
    times = np.arange(20) + 0.5
    data = from_arrays(
        [times, [], times[:10]], end=[20, 20, 10], marks={"m": [times, [], times[:10]]}
    )
    given = [(low, low + length) for low, length in stretches] + [(1, 2, 7)] * repeating
    out = [
        any(a <= t < a + n for a, n in stretches) or (repeating and 1 < t % 7 < 2) for t in times
    ]
    left = times[~np.array(out, dtype=bool)]
    if not len(left):
        with pytest.raises(ValueError, match="leaves no time"):
            data.without(given)
        return
    kept = data.without(given)
    assert [t for each in as_lists(kept) for t in each] == [*left, *left[left < 10]]
    assert observed(kept) == 2 * len(left) + (left < 10).sum()
    assert torch.equal(kept.marks["m"], kept.times) and not kept.origin.any()


@pytest.mark.parametrize(
    ("unobserved", "message"),
    [
        ((1, 2), "must list stretches"),
        ([(2, 1)], "after its start"),
        ([(0, 1e-9, 1e-8)], "past the limit"),
        (["22:00/06:00"], "need events with dates"),
        ([("a", 1)], "must list stretches"),
        (3, "must list stretches"),
    ],
)
def test_bad_stretches_are_refused(unobserved, message):
    with pytest.raises(ValueError, match=message):
        from_arrays(DAYS, end=14).without(unobserved)
