import numpy as np
import pandas as pd
import pytest
import torch

import torch_sgphp as sg
from tests.data.support import noted, read_raw
from torch_sgphp.data.covariates import stretches

NAN, NEW_YORK = float("nan"), "America/New_York"


def plain(end=4, count=1):
    return sg.EventSequences.from_arrays([[1]] * count, end=end)


def days(since, until=None, **options):
    options = {"sequence": "day", "unit": "hour", "since": since, "until": until or since} | options
    return read_raw(pd.DataFrame({"time": [f"{since} 12:30"]}), **options)


def pieces(data, name="x", past=0):
    """(start, value) of each stretch, up to `past` beyond the windows."""
    found = stretches(data, [name], data.start, data.end + past)
    values, labels = found.values[name].tolist(), found.categories[name]
    values = values if labels is None else [labels[int(value)] for value in values]
    return list(zip(found.start.round(decimals=6).tolist(), values, strict=True))


def counting(times):
    return pd.DataFrame({"time": times, "x": range(len(times))})


def hours(day, count=24, **options):
    return pd.date_range(day, periods=count, freq="h", **options)


@pytest.mark.parametrize("kind", ["dict", "frame", "csv", "parquet", "excel", "json"])
def test_every_source(tmp_path, kind):
    table = {"t": torch.tensor([3, 0]), "x": [2.5, 1], "sky": ["b", "a"], "wet": [True, False]}
    if kind != "dict":
        table = pd.DataFrame(table)
    if kind not in ("dict", "frame"):
        getattr(table, f"to_{kind}")(table := tmp_path / "table.xlsx")
    data = plain().with_covariates(table)
    assert {name: pieces(data, name) for name in data.covariates} == {
        "x": [(0, 1), (3, 2.5)],
        "sky": [(0, "a"), (3, "b")],
        "wet": [(0, 0), (3, 1)],
    }
    assert data.notes == ()


def test_the_readers_options_apply(write):
    path = write("Tag;Größe\n01.02.2013;1.200\n".encode("cp1252"))
    options = {"day_first": True, "decimal": ",", "encoding": "cp1252"}
    assert pieces(days("2013-02-01").with_covariates(path, "tag", **options), "Größe") == [
        (0, 1200)
    ]


def test_a_second_table_adds_and_replaces():
    first = plain().with_covariates({"t": [0], "x": [1], "y": [2]})
    second = first.with_covariates({"t": [0], "X": [3], "z": [4]}, columns=["x", "z"])
    assert [pieces(second, name)[0][1] for name in "xyz"] == [3, 2, 4] and pieces(first) == [(0, 1)]


def test_dates_are_placed_in_each_day_and_the_future_is_kept():
    table = counting(hours("2013-01-01", 50)).sample(frac=1, random_state=0)
    data = days("2013-01-01", "2013-01-02").with_covariates(table)
    assert pieces(data) == [(h % 24, h) for h in range(48)]
    assert pieces(data[1], past=2) == [(h, 24 + h) for h in range(26)]
    with pytest.raises(ValueError, match="no value at 2013-01-03 02:00"):
        pieces(data[1], past=2.1)


def test_numbers_are_on_each_sequences_own_axis():
    data = days("2013-01-01", "2013-01-02").with_covariates(counting([0, 9]))
    assert pieces(data) == [(0, 0), (9, 1)] * 2
    unix = sg.EventSequences.from_arrays([1.5e9], start=1.5e9, end=1.5e9 + 9)
    assert pieces(unix.with_covariates(counting([1.5e9]))) == [(1.5e9, 0)]


def test_rows_of_each_sequence():
    table = {"id": [2, 0, 1, 1, 7], "t": [0, 0, 0, 2, 0], "x": list("cabde")}
    data = plain(count=3)
    whole = data.with_covariates(table, sequence="id")
    assert pieces(whole) == [(0, "a"), (0, "b"), (2, "d"), (0, "c")]
    part = data[1:][[1, 0, 1]].with_covariates(table, sequence="id")
    assert pieces(part) == pieces(whole[[2, 1, 2]]) and list(part.covariates) == ["x"]
    assert part.covariates["x"].categories == tuple("abcde")
    with pytest.raises(ValueError, match="id has none for '3'"):
        plain(count=4).with_covariates(table, sequence="id")


def test_rows_are_matched_to_names_and_other_sequences_may_be_wrong():
    data = read_raw(pd.DataFrame({"t": [1, 1], "id": ["b", "a"]}), sequence="id", end=4)
    table = {"id": list("bacc"), "t": [0, 0, 0, 0], "x": [1, 2, 3, "oops"]}
    assert pieces(data.with_covariates(table, sequence="id")) == [(0, 2), (0, 1)]


@pytest.mark.parametrize(("day", "length"), [("2013-03-10", 23), ("2013-11-03", 25)])
@pytest.mark.parametrize("form", ["aware", "offsets", "utc", "unix", "local", "newest first"])
def test_zones_line_up_as_the_clocks_change(day, length, form):
    index = hours(day, length, tz=NEW_YORK)
    table = counting(
        {
            "aware": index.tz_convert("Asia/Tokyo"),
            "offsets": index.astype(str),
            "utc": index.tz_convert(None),
            "unix": index.as_unit("s").asi8,
        }.get(form, index.tz_localize(None))
    )
    table = table[::-1] if form == "newest first" else table
    zone = "UTC" if form == "utc" else None
    data = days(day, timezone=NEW_YORK).with_covariates(table, timezone=zone)
    assert pieces(data) == [(h, h) for h in range(length)]


def test_a_repeated_hour_may_be_written_once():
    data = days("2013-11-03", timezone=NEW_YORK).with_covariates(counting(hours("2013-11-03")))
    assert pieces(data)[:3] == [(0, 0), (1, 1), (3, 2)]


def test_hours_that_cannot_be_placed():
    shuffled = counting(hours("2013-11-03", 25, tz=NEW_YORK).tz_localize(None))
    shuffled = shuffled.sample(frac=1, random_state=0)
    for day, table in ("2013-11-03", shuffled), ("2013-03-10", counting(hours("2013-03-10"))):
        with pytest.raises(ValueError, match=f"two rows at {day} 0.*skipped or repeated"):
            days(day, timezone=NEW_YORK).with_covariates(table)


@pytest.mark.parametrize(
    ("step", "first", "last"),
    [
        ("D", "2013-10-28", "2013-11-03"),
        ("D", "2013-03-08", "2013-03-12"),
        ("MS", "2013-01-01", "2013-12-31"),
        ("MS", "2013-07-01", "2013-09-30"),
        ("QS", "2013-01-01", "2013-12-31"),
        ("YS", "2013-01-01", "2016-12-31"),
    ],
)
def test_days_and_months_are_regular(step, first, last):
    table, data = (
        counting(pd.date_range(first, last, freq=step)),
        days(first, last, timezone=NEW_YORK, sequence=None),
    )
    assert len(pieces(data.with_covariates(table))) == len(table)
    with pytest.raises(ValueError, match="no value"):
        pieces(data.with_covariates(table), past=0.1)
    if len(table) > 4:
        with pytest.raises(ValueError, match=f"no value at {table.time[2]}"):
            data.with_covariates(table.drop(2))


@pytest.mark.parametrize(
    ("times", "end", "unknown"),
    [
        ([0, 1, 2, 4, 5], 6, 3),
        ([1, 2, 3], 4, 0),
        ([0, 1, 2], 4, 3),
        ([0, 1, 1.5, 2, 3, 4, 5, 6], 7, None),
        (np.round(np.arange(48) / 24, 3), 2, None),
        ([0, 1, 5, 7], 40, None),
        ([0, 1, 5, 7], 400, 9),
        ([0, 10], 40, None),
        ([0], 400, None),
    ],
)
def test_gaps(times, end, unknown):
    if unknown is None:
        assert len(pieces(plain(end).with_covariates(counting(times)))) == len(times)
    else:
        with pytest.raises(ValueError, match=f"x has no value at time {unknown} of sequence 0"):
            plain(end).with_covariates(counting(times))


@pytest.mark.parametrize(
    ("fill", "expected"),
    [
        ("hold", [5, 5, 5, 7, 7, 8, 8]),
        (0, [0, 5, 0, 7, 0, 8, 0]),
        ("0", [0, 5, 0, 7, 0, 8, 0]),
        ({"X": -1}, [-1, 5, -1, 7, -1, 8, -1]),
    ],
)
def test_fills_reach_the_end_and_no_further(fill, expected):
    data = plain(9).with_covariates({"t": [1, 2, 3, 5], "x": [5, NAN, 7, 8]}, fill=fill)
    assert pieces(data) == list(enumerate(expected))
    assert noted(data, "Filled 1 missing value and 3 gaps of x")
    with pytest.raises(ValueError, match="no value at time 9 "):
        pieces(data, past=1)


def test_a_label_fills_categories_and_holding_stays_in_its_sequence():
    table = {"id": [0, 0, 1, 1], "t": [0, 2, 0, 2], "x": ["a", "c", None, "a"], "y": [1, 2, 3, 4]}
    for fill, third in ("b", "b"), ("c", "c"), ("hold", "a"):
        data = plain(count=2).with_covariates(table, sequence="id", fill=fill)
        assert [value for _, value in pieces(data)] == ["a", "c", third, "a"]


def test_an_unusable_column_blocks_no_other():
    table = {"t": [0, 1, 3], "x": [1, 2, 3], "holes": [1, "NA", 3], "typo": [1, "2x", 3]}
    table |= {"utc": ["2013-01-01"] * 3, "empty": [None] * 3}
    data = plain().with_covariates(table)
    assert list(data.covariates) == ["x", "holes", "empty"] and len(pieces(data)) == 3
    assert all(noted(data, words) for words in ("column typo", "column utc", "'holes', 'empty'"))
    with pytest.raises(ValueError, match="holes has no value at time 1"):
        pieces(data, "holes")
    for name, words in ("holes", "at time 1"), ("typo", "row 1: '2x'"), ("utc", "holds dates"):
        with pytest.raises(ValueError, match=words):
            plain().with_covariates(table, columns=["x", name])


def test_bad_rows_and_repeats_are_left_out_with_a_note():
    table = {"t": [0, 0, None, 1, 3], "x": [1, 1, 2, "oops", 3]}
    data = plain().with_covariates(table, skip_bad_rows=True, fill=0)
    assert pieces(data) == [(0, 1), (1, 0), (3, 3)]
    assert noted(data, "Skipped 2 bad rows") and noted(data, "1 repeated row")


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        ({"t": [0]}, {}, "a covariate beside the time"),
        ({"t": [], "x": []}, {}, "no rows"),
        ({"t": [0, 1], "x": [1]}, {}, "columns of one length"),
        ({"when": [0], "x": [1]}, {}, "time must name"),
        ({"t": [0, None], "x": [1, 2]}, {}, "row 1: a blank in t"),
        ({"t": [0, 0], "x": [1, 2]}, {}, "two rows at 0 have different values of x.*remove one"),
        (counting(["2013-01-01"]), {}, "the events have none"),
        (counting([0]), {"timezone": "UTC"}, "needs dates"),
        (counting([0]), {"columns": "y"}, "columns must name a column"),
        (counting([0]), {"where": {"x": 5}}, "where leaves no rows"),
        (counting([0]), {"fill": "ffill"}, "fill must be"),
        (counting([0]), {"fill": NAN}, "fill must be"),
        (counting([0]), {"fill": {"x": [1]}}, "fill must be"),
        (counting([0]), {"fill": {"time": 0}}, "fill must name covariates"),
    ],
)
def test_refusals(table, options, words):
    with pytest.raises(ValueError, match=words):
        plain().with_covariates(table, **options)


@pytest.mark.parametrize(("time", "zone"), [("2013-01-01T00:00Z", None), ("2013-01-01", "UTC")])
def test_a_zone_needs_one_for_the_events(time, zone):
    with pytest.raises(ValueError, match="give read_events a timezone"):
        days("2013-01-01").with_covariates(counting([time]), timezone=zone)


def test_new_yorks_weather(shared):
    path, options = shared("data/nyc_weather_2013_01.csv"), {"where": {"origin": "LGA"}}
    data = read_raw(shared("data/nyc_collisions_2013_01.csv"), sequence="day", timezone=NEW_YORK)
    with pytest.raises(ValueError, match=r'2013-01-01 01:00.*where=\{"origin": "EWR"\}'):
        data.with_covariates(path, time="time_new_york")
    with pytest.raises(ValueError, match="no value at 2013-01-01 00:00"):
        data.with_covariates(path, time="time_new_york", **options)
    local = data.with_covariates(path, time="time_new_york", fill={"precip_in": 0}, **options)
    utc = data.with_covariates(path, time="time_utc", timezone="UTC", fill=0, **options)
    rain = pieces(local, "precip_in")
    assert rain == pieces(utc, "precip_in") and len(rain) == 31 * 24
    total = pd.read_csv(path).query("origin == 'LGA'").precip_in.sum()
    assert sum(value for _, value in rain) == pytest.approx(total)


def test_a_spreadsheets_day_numbers_are_not_taken_for_plain_times():
    data, table = days("2013-01-18"), counting([41292, 41292.5])
    with pytest.raises(ValueError, match=r"past the windows.*time_format"):
        data.with_covariates(table, fill="hold")
    assert pieces(data.with_covariates(table, time_format="excel")) == [(0, 0), (12, 1)]
