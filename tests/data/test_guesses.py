"""What the reader must work out for itself: headers, codes, gaps, repeats, bins and days."""

import io
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

import torch_sgphp as sg
from tests.data.support import as_lists, noted, read_raw
from torch_sgphp.data.region import region_text
from torch_sgphp.data.steps.listed_days import read_days

BELOW = "b,2.5,7,x\nc,3.5,8,y\nd,4.5,9,z\n"


@pytest.mark.parametrize("first", ["a,1.5,,x", "a,1.5,6,", ",1.5,,", "a,1.5,NA,x", "a,1.5,6"])
@pytest.mark.parametrize("kind", ["commas", "tabs", "xlsx"])
def test_a_first_row_with_blanks_is_an_event(write, first, kind):
    content = f"{first}\n{BELOW}".replace(",", "\t" if kind == "tabs" else ",")
    if kind == "xlsx":
        saved, rows = io.BytesIO(), [f"{line},".split(",")[:4] for line in content.split()]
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


DATES = pd.Timestamp("2023-03-01") + pd.to_timedelta(np.arange(40) * 719, "m")


@pytest.mark.parametrize(
    ("form", "code"),
    [
        ("%Y%m%d", "20230300"),
        ("%Y%m%d", "88888888"),
        ("%d/%m/%Y %H:%M", "12/30/1899 00:00"),
        ("%Y-%m-%d %H:%M", "-1"),
        ("%Y-%m-%d %H:%M", "0001-01-01 00:00"),
        ("unix", 2**32 - 1),
        ("unix", -2208988800),
    ],
)
def test_a_code_in_most_rows_does_not_change_how_the_others_are_read(form, code):
    cells = DATES.as_unit("s").asi8 if form == "unix" else DATES.strftime(form)
    data = read_raw(pd.DataFrame({"time": [*cells, *[code] * 60]}), skip_bad_rows=True)
    minutes = np.arange(40) * 719
    expected = minutes // 1440 * 1440 if form == "%Y%m%d" else minutes
    assert data.times.tolist() == expected.tolist() and data.to_date(0, 0).month == 3


def test_a_code_among_marks_is_named():
    frame = pd.DataFrame({"time": range(1, 7), "mag": [2.5, -999, 3.1, 4, 2, -999], "n": 99})
    assert noted(read_raw(frame, marks="mag"), "mag is -999 in 2 rows")
    assert not noted(read_raw(frame, marks=["n", "time"]), "missing value")


@pytest.mark.parametrize(
    "text",
    [
        '"","time","felt"\n1,1.5,T\n2,2.5,F\n3,3.5,T\n',
        "Date,2023-04-01,Author,me\n\ntime,kind\n1.5,a\n2.5,a\n3.5,a\n",
        "Event time (s)\n1.5\n2.5\n3.5\n",
    ],
)
def test_words_that_only_look_like_the_name_of_the_time(write, text):
    assert as_lists(read_raw(write(text))) == [[1.5, 2.5, 3.5]]


def test_a_wider_header_further_down_does_not_make_a_title_of_the_rows_above(write):
    with pytest.raises(ValueError, match=r"line 5: .* more fields"):
        read_raw(write("time,a\n1,x\n2,x\n3,x\ntime,a,b\n4,x,y\n"))


@pytest.mark.parametrize(
    ("columns", "first"),
    [
        ({"year": 23, "month": 3, "day": [9, 20], "clock": "04:10"}, "2023-03-09 04:10"),
        ({"dia": [9, 20], "mes": 3, "ano": 2023, "hora": "04:10"}, "2023-03-09 04:10"),
        ({"year": 2023, "month": [3, 4]}, "2023-03-01"),
        ({"date": ["Mar 2023", "Apr 2023"]}, "2023-03-01"),
        ({"date": ["2020-W01", "2020-W02"]}, "2019-12-30"),
    ],
)
def test_other_parts_of_dates(columns, first):
    data = read_raw(pd.DataFrame(columns), time=list(columns))
    assert data.to_date(0, data.times[0]) == pd.Timestamp(first)


def test_a_typed_clock_keeps_its_zone():
    dates = pd.Series(DATES[:2]).dt.tz_localize("Asia/Tokyo")
    data = read_raw(pd.DataFrame({"date": dates.dt.date, "time": dates.dt.timetz}))
    assert (data.timezone, data.times.tolist()) == ("Asia/Tokyo", [0, 719])


def test_long_ids_within_parquet_fields_stay_apart(write):
    ids = [2**53 + 1, None, 2**53]
    listed = pa.table({"time": [[1.0, 2, 3]], "id": [ids]})
    nested = pa.table({"time": [1.0, 2, 3], "user": [{"id": each} for each in ids]})
    for table in (listed, nested):
        pq.write_table(table, path := write(b""))
        assert read_raw(path, types="id").types.tolist() == [1, 2, 0]


def test_the_quiet_between_two_long_aftershock_sequences_is_kept():
    lags = 0.01 * (np.linspace(0.2, 1, 300) ** -5 - 1)
    days = pd.to_timedelta(np.r_[lags, 190 + lags], "D")
    data = read_raw(pd.DataFrame({"time": pd.Timestamp("2021-01-01") + days}), unit="day")
    assert (len(data), data.num_events) == (1, 600) and data.end > 221


def test_overlapping_downloads_are_named_though_their_cells_differ(write):
    rows = pd.DataFrame({"time": np.random.default_rng(0).uniform(0, 1e4, 60)}).sort_values("time")
    early, late = rows[:40].assign(row=range(40)), rows[30:].assign(row=range(30))

    def repeats(*parts):
        data = read_raw([write(x.to_csv(index=False), f"{i}.csv") for i, x in enumerate(parts)])
        assert data.num_events == sum(map(len, parts))
        return [note.partition(",")[0] for note in data.notes if "Kept" in note]

    assert repeats(early, late.assign(time=late["time"] + 0.01)) == ["Kept 10 repeated rows"]
    assert repeats(pd.concat([rows[:40], rows[30:]])) == ["Kept 10 repeated rows"]
    assert repeats(rows[::2], rows[1::2]) == []
    assert repeats(*(pd.DataFrame({"time": range(30), "town": town}) for town in "ab")) == []


@pytest.mark.parametrize(
    ("days", "widths"),
    [
        ([0, 5, 12, 15, 31, 38, 60, 64], [1] * 8),
        ([*range(8), *range(8, 50, 7)], [1] * 8 + [7] * 6),
        ([*range(0, 42, 7), *range(42, 50)], [7] * 6 + [1] * 8),
    ],
    ids=["no zeros", "daily then weekly", "weekly then daily"],
)
def test_counts_fill_bins_of_their_own_width(days, widths):
    dates = pd.Timestamp("2023-01-01") + pd.to_timedelta(days, "D")
    data = sg.read_events(pd.DataFrame({"date": dates, "n": 200}), counts="n", unit="day")
    within = data.times.view(-1, 200).numpy() - np.array(days)[:, None]
    assert within.min() >= 0 and within.max(1) == pytest.approx(widths, rel=0.05)


def test_counts_at_month_ends_and_windows_that_start_with_the_bins():
    frame = pd.DataFrame({"time": ["2020-01-31", "2020-02-29", "2020-03-31"], "n": [1, 0, 2]})
    data = read_raw(frame, counts="n", unit="day")
    assert (data.times.tolist(), data.end.item()) == ([0, 60, 60], 91)
    data = read_raw(pd.DataFrame({"time": [1, 2, 3, 5], "n": [1, 0, 2, 1]}), counts="n")
    assert (data.start.item(), data.end.item()) == (1, 6) and noted(data, "Bins with no row")


@pytest.mark.parametrize("text", ['time,n\n0,3\n1,"1,200"\n', "time;n\n0;3\n1;1.200\n"])
def test_counts_with_a_thousands_mark(write, text):
    assert read_raw(write(text), counts="n").num_events == 1203


HOLIDAYS = ["2023-02-20", "2023-03-03", "2023-03-10", "2023-05-29"]


@pytest.mark.parametrize(
    "columns",
    [
        {"holiday": [1, 0.5, 1, 1]},
        {"holiday_type": ["state", "state", "state", "bank"]},
        {"holiday": [*"abcd"], "year": 2023},
        {"closed": "yes"},
    ],
)
def test_a_listed_day_lasts_one_day(columns):
    data = read_raw(pd.DataFrame({"time": DATES}), unit="day")
    steps = data.with_covariates({"date": HOLIDAYS} | columns).covariates[next(iter(columns))]
    noons = torch.arange(20.0).double() + 0.5
    values = steps.just_before(torch.zeros(20, dtype=torch.long), noons)
    assert (values != values[0]).nonzero().flatten().tolist() == [2, 9]


def test_files_of_holidays(write):
    year = pd.date_range("2023-01-01", periods=365).strftime("%Y-%m-%d")
    calendar = pd.DataFrame({"date": year, "is_holiday": year.isin(HOLIDAYS)})
    for table in (calendar, pd.DataFrame({"Name": [*"abcd"], "Datum": HOLIDAYS})):
        days, _ = read_days(write(table.to_csv(index=False)), None)
        assert days.astype("M8[D]").astype(str).tolist() == HOLIDAYS
    with pytest.raises(ValueError, match="lists every day"):
        read_days(write("\n".join(year)), None)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text", ["SRID=4326;POLYGON ((0 0, 1 0, 1 1, 0 0))", "[[0,0],[1,0],[1,1]]"]
)
def test_files_of_a_region(write, text, encoding):
    assert region_text(write(text.encode(encoding))) == "POLYGON ((0 0, 1 0, 1 1, 0 0))"
