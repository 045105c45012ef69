"""What the reader must work out for itself: first rows, codes for unknown times, and gaps."""

import io
import json

import numpy as np
import pandas as pd
import pytest

from tests.data.support import as_lists, noted, read_raw

BELOW = "b,2.5,7,x\nc,3.5,8,y\nd,4.5,9,z\n"


@pytest.mark.parametrize("first", ["a,1.5,,x", "a,1.5,6,", ",1.5,,", "a,1.5,NA,x", "a,1.5,6"])
@pytest.mark.parametrize("kind", ["commas", "tabs", "xlsx"])
def test_a_first_row_with_blanks_is_an_event(write, first, kind):
    content = f"{first}\n{BELOW}".replace(",", "\t" if kind == "tabs" else ",")
    if kind == "xlsx":
        saved, rows = io.BytesIO(), [line.split(",") for line in content.split()]
        pd.DataFrame(rows).to_excel(saved, header=False, index=False)
        content = saved.getvalue()
    data = read_raw(write(content), time="2", types="4")
    assert as_lists(data) == [[1.5, 2.5, 3.5, 4.5]]


def test_a_first_row_with_a_line_break_is_an_event(write):
    assert read_raw(write(f'a,1.5,,"two\nlines"\n{BELOW}'), time="2").num_events == 4


def test_a_title_above_a_table_with_no_header_is_named(write):
    data = read_raw(write(f"Exported,2013-02-01\n\n{BELOW}"), time="2")
    assert data.num_events == 3 and noted(data, "above line 3, as a title")


@pytest.mark.parametrize("row", ["{0} {0} 1\t{0}.5", "u{0} v{0}\t1\t{0}.5", "{0} {0} 1 {0}.5"])
def test_an_edge_list_below_percent_comments(write, row):
    text = "% 3 9 9\n% sym multi weighted dated\n" + "\n".join(map(row.format, (1, 2, 3)))
    assert as_lists(read_raw(write(text), time="4")) == [[1.5, 2.5, 3.5]]
    assert as_lists(read_raw(write("%time size\n1.5 2\n2.5 3\n"))) == [[1.5, 2.5]]


MINUTES = np.sort(np.random.default_rng(0).integers(1, 1440, 200))
HHMM = MINUTES // 60 * 100 + MINUTES % 60


@pytest.mark.parametrize(
    ("clock", "code", "minutes"),
    [
        (HHMM, 9999, MINUTES),
        (HHMM, 2500, MINUTES),
        (HHMM, 99.99, MINUTES),
        (HHMM * 100, 999999, MINUTES),
        (HHMM / 100, 99.99, MINUTES),
        (MINUTES // 60, 99, MINUTES // 60 * 60),
        (MINUTES // 60, 25, MINUTES // 60 * 60),
        (MINUTES / 1440, 9, MINUTES),
        (MINUTES / 60, -1, MINUTES),
    ],
)
def test_codes_for_an_unknown_time_of_day_are_bad_rows(clock, code, minutes):
    frame = pd.DataFrame({"date": "2021-05-01", "time": [*clock, *[code] * 300]})
    with pytest.raises(ValueError, match=r"row 200: .*299 more rows"):
        read_raw(frame)
    assert read_raw(frame, skip_bad_rows=True).times.tolist() == pytest.approx(minutes)


@pytest.mark.parametrize("code", [0, -1, 99999999, 9999999999])
@pytest.mark.parametrize("times", [1619827200 + 60 * MINUTES, 202105010000 + HHMM], ids=len)
def test_codes_for_an_unknown_date_are_bad_rows(times, code):
    data = read_raw(pd.DataFrame({"time": [*times, *[code] * 40]}), skip_bad_rows=True)
    assert data.times.tolist() == pytest.approx(MINUTES) and noted(data, "Skipped 40")


def test_one_late_hour_does_not_undo_am_and_pm():
    clock = {"time": ["9:00", "1:00", "2:00", "23:59"], "half": ["AM", "PM", "PM", "PM"]}
    assert as_lists(read_raw(pd.DataFrame({"date": "2021-05-01"} | clock))) == [
        [540, 780, 840, 1439]
    ]


@pytest.mark.parametrize("month", [3, "Mar"])
@pytest.mark.parametrize(
    ("clock", "time"),
    [
        (["04:10", "22:47"], None),
        (["4:10:00 AM", "10:47:00 PM"], ["Time", "Day", "Month", "Year"]),
        ([410, 2247], None),
        (pd.to_timedelta(["04:10:00", "22:47:00"]), ["Year", "Month", "Day", "Time"]),
    ],
)
def test_date_parts_beside_a_clock(clock, time, month):
    frame = pd.DataFrame({"Year": 2018, "Month": month, "Day": [9, 10], "Time": clock})
    data = read_raw(frame, time=time, sequence="day")
    assert (data.names, as_lists(data)) == (("2018-03-09", "2018-03-10"), [[250], [1367]])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("time_since_last_event", {}),
        ("Inter-arrival time (s)", {"time": "Inter-arrival time (s)"}),
        ("gap", {"time": "gap"}),
        ("x", {"time": "x", "time_format": "gaps"}),
    ],
)
def test_gaps_are_added_up_in_each_sequence_before_any_filter(name, options):
    frame = pd.DataFrame({name: [2, None, 1, 5, 0.5], "user": [*"ababa"], "kind": [*"xxyxx"]})
    data = read_raw(frame, sequence="user", where={"kind": "x"}, **options)
    assert as_lists(data) == [[2, 3.5], [0, 5]] and noted(data, "added up")


def test_gaps_in_records_and_gaps_that_cannot_be_added(write):
    records = [{"time_since_last_event": gaps} for gaps in ([0, 2, 1], [], [3, 1])]
    assert as_lists(read_raw(write(json.dumps(records)))) == [[0, 2, 3], [], [3, 4]]
    assert as_lists(read_raw(write("gap\n2\n1\n"), time_format="number")) == [[1, 2]]
    with pytest.raises(ValueError, match=r"line 3: '-1' in gap .* every later time"):
        read_raw(write("gap\n2\n-1\n3\n"), skip_bad_rows=True)
    with pytest.raises(ValueError, match="line 2: 'about 2' in gap"):
        read_raw(write("gap\nabout 2\n1\n3\n"))


def test_numbers_that_only_look_like_gaps_are_kept_and_named():
    gaps = np.random.default_rng(0).exponential(1, 200)
    data = read_raw(pd.DataFrame({"x": gaps}))
    assert data.times.tolist() == sorted(gaps) and noted(data, "time_format 'gaps'")
    shuffled = np.random.default_rng(0).permutation(gaps.cumsum())
    assert not noted(read_raw(pd.DataFrame({"x": shuffled})), "gaps")
