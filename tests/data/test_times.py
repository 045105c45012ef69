import datetime

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.data.support import as_lists, noted, read_raw

NEW_YORK = "America/New_York"


def read(*values, **options):
    return read_raw(pd.DataFrame({"time": values}), **options)


def dates(data):
    pairs = zip(data.sequence_index.tolist(), data.times, strict=True)
    return [data.to_date(sequence, time) for sequence, time in pairs]


@pytest.mark.parametrize(
    ("value", "options"),
    [
        ("2013-01-25 17:43:10", {}),
        ("2013-01-25T17:43:10.000Z", {}),
        ("2013/1/25 5:43:10 p.m.", {}),
        ("Jan 25th, 2013 at 5:43:10PM", {}),
        ("25/Jan/2013:12:43:10 -0500", {"timezone": "UTC"}),
        ("2013-01-25 23:13:10+05:30", {"timezone": "UTC"}),
        ("25 01 2013 17-43-10", {"time_format": "%d %m %Y %H-%M-%S"}),
        (1359135790, {}),
        ("1359135790000", {}),
        (1359135790_000_000_000, {}),
        (1359135790.0, {"time_format": "epoch_s"}),
        (20130125174310, {}),
        (41299.73831018519, {"time_format": "excel"}),
        (pd.Timestamp("2013-01-25 17:43:10"), {}),
    ],
)
def test_one_column(value, options):
    data = read(value, sequence="day", unit="seconds", **options)
    assert (data.names, as_lists(data), data.unit) == (("2013-01-25",), [[63790]], "second")


def test_parts_in_any_order():
    frame = pd.DataFrame({"DAY": [25], "MONTH": [1], "YEAR": [2013], "HOUR": [17], "MINUTE": [43]})
    for time in (None, list(frame)):
        assert dates(read_raw(frame, time=time)) == [datetime.datetime(2013, 1, 25, 17, 43)]


def test_a_column_may_mix_its_precision():
    values = "2013-01-25", "2013-01-25 5 AM", "2013-01-25 06:00:30", "2013-01-25 24:00"
    assert as_lists(read(*values)) == [[0, 300, 360.5, 1440]]


def test_plain_numbers_stay_plain():
    data = read(2.5, 1.0, unit="hour", end=24)
    assert (as_lists(data), data.epoch, data.unit) == ([[1, 2.5]], None, "hour")
    assert read(1.7e9, time_format="number", start=1.7e9, end=2e9).epoch is None


def test_day_or_month_first_is_settled_by_the_whole_column():
    assert dates(read("01/02/2013", "13/02/2013"))[0].month == 2
    assert dates(read("01/02/2013", "02/13/2013"))[0].month == 1
    assert dates(read("01/02/2013", day_first=True))[0].month == 2
    assert dates(read("01/02/2013", day_first=False))[0].month == 1


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (["01/02/2013", "03/02/2013"], {}, r"'01/02/2013'.*day_first"),
        (["13/02/2013", "14/02/2013", "02/15/2013"], {}, "row 2: '02/15/2013'"),
        (["13/01/05", "13/01/25"], {}, "year first or last"),
        (["17:43", "18:00"], {}, "must include the date"),
        (["2013-02-30"], {}, "cannot be read"),
        (["2013-01-25 17:43 IST"], {}, "cannot be read"),
        (["2013-01-25 17:43Z", "2013-01-25 17:44"], {}, "row 1 has no UTC offset"),
        (["2013-01-25"], {"timezone": "Mars"}, "timezone must be"),
        (["2013-01-25"], {"unit": "fortnight"}, "unit must be"),
        (["2013-01-25"], {"time_format": "iso"}, "time_format must be"),
        (["2013-01-25", "2013-01-26"], {"sequence": "day"}, "needs times of day"),
        (["1013-01-25 1:00", "2013-01-26 1:00"], {"sequence": "day"}, "limit of 100,000 days"),
        ([1.0, 2.0], {"sequence": "day"}, "needs dates"),
        ([1.7e9], {"time_format": "number"}, "Unix timestamps"),
    ],
)
def test_refusals(values, options, message):
    with pytest.raises(ValueError, match=message):
        read(*values, **options)


@pytest.mark.parametrize(
    ("day", "length", "elapsed"), [("2023-03-12", 1380, 150), ("2023-11-05", 1500, 270)]
)
def test_days_on_which_the_clocks_change(day, length, elapsed):
    data = read(f"{day} 00:30", f"{day} 03:30", sequence="day", timezone=NEW_YORK)
    assert (as_lists(data), data.end.tolist()) == ([[30, elapsed]], [length])
    assert f"{dates(data)[1]:%H:%M}" == "03:30" and noted(data, "clocks change")
    assert read(f"{day} 03:30", sequence="day").end.tolist() == [1440]


def test_repeated_and_skipped_hours_are_reported():
    data = read("2023-03-12 02:30", "2023-11-05 01:30", timezone=NEW_YORK)
    assert [f"{date:%H:%M %Z}" for date in dates(data)] == ["03:30 EDT", "01:30 EDT"]
    assert noted(data, "2 times fell") and noted(data, "change during the record")


def test_the_calendar_is_that_of_the_zone():
    assert read("2013-01-25T02:00Z", sequence="day", timezone=NEW_YORK).names == ("2013-01-24",)
    assert read("2013-01-25T02:00+09:00", sequence="day").timezone == "UTC+09:00"
    assert read(pd.Timestamp("2013-01-25 02:00", tz=NEW_YORK)).timezone == NEW_YORK


@given(
    st.lists(st.integers(0, 400 * 1440), min_size=1, max_size=8),
    st.sampled_from(["day", "week", None]),
    st.sampled_from(["UTC", NEW_YORK, "America/Sao_Paulo", "Australia/Lord_Howe"]),
)
def test_times_turn_back_into_their_dates(minutes, sequence, zone):
    first = datetime.datetime(2017, 1, 1, 0, 0, 7, tzinfo=datetime.UTC)
    stamps = [first + datetime.timedelta(minutes=m) for m in minutes]
    data = read(*(s.isoformat() for s in stamps), sequence=sequence, timezone=zone, unit="hour")
    assert [d.timestamp() for d in dates(data)] == [stamps[row].timestamp() for row in data.rows]
