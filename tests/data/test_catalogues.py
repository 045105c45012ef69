"""Catalogues as agencies and web APIs serve them: QuakeML, nested JSON, overlapping downloads."""

import datetime
import gzip
import json
import zoneinfo

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.data.support import as_lists, noted, read_raw

QUAKEML = """<?xml version="1.0" encoding="UTF-8"?>
<q:quakeml xmlns="http://quakeml.org/xmlns/bed/1.2" xmlns:q="http://quakeml.org/xmlns/quakeml/1.2">
<eventParameters publicID="smi:all">
<event publicID="smi:e2">
  <description><text>Coast &amp; sea</text></description>
  <preferredOriginID> smi:o3 </preferredOriginID><preferredMagnitudeID>smi:m3</preferredMagnitudeID>
  <pick><time><value>2022-03-02T09:00:00Z</value></time></pick>
  <origin publicID="smi:o2"><time><value>2022-03-02T05:00:00Z</value></time></origin>
  <origin publicID="smi:o3"><time><value>2022-03-02T06:30:00</value></time>
    <longitude><value>13.5</value></longitude><latitude><value>42.25</value></latitude></origin>
  <magnitude publicID="smi:m2"><mag><value>2.0</value></mag><type>ML</type></magnitude>
  <magnitude publicID="smi:m3"><mag><value>4.5</value></mag><type>Mw</type></magnitude>
  <type>earthquake</type>
</event>
<event publicID="smi:e1">
  <origin publicID="smi:o1"><time><value>2022-03-01T12:00:00.000Z</value></time>
    <longitude><value>13.0</value></longitude><latitude><value>42.0</value></latitude></origin>
  <magnitude><mag><value>3.1</value></mag></magnitude>
  <type>quarry blast</type>
</event>
</eventParameters></q:quakeml>
"""


@pytest.mark.parametrize("saved", [QUAKEML, gzip.compress(QUAKEML.encode("utf-16"))], ids=type)
def test_quakeml_gives_the_preferred_origin_and_magnitude(write, saved):
    data = read_raw(write(saved, "query"), unit="hour", marks="magnitude", types="type")
    assert (as_lists(data), data.timezone) == ([[12, 30.5]], "UTC")
    assert data.marks["magnitude"].tolist() == [3.1, 4.5] and data.types.tolist() == [1, 0]
    assert data.to_frame()["latitude"].tolist() == pytest.approx([42, 42.25])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<q:quakeml ", '<!DOCTYPE q [<!ENTITY a "b">]><q:quakeml ', "has a DOCTYPE"),
        ("<q:quakeml ", '<!DOCTYPE q SYSTEM "local.dtd"><q:quakeml ', "has a DOCTYPE"),
        ("&amp;", "&a;", "undefined entity: line 5"),
        ("</eventParameters>", "", "not valid XML"),
        ("q:quakeml", "q:feed", "only QuakeML is read"),
        ("<pick>", "<a>" * 40, "limit of 32 levels"),
        ("2022-03-01T12:00:00.000Z", "", "event 2: a blank in time"),
    ],
)
def test_other_xml_is_refused(write, old, new, message):
    with pytest.raises(ValueError, match=message):
        read_raw(write(QUAKEML.replace(old, new)))


ROWS = [{"time": 1.5, "kind": "a"}, {"time": 4.0, "kind": "b"}]
FEATURES = [{"type": "Feature", "properties": row, "geometry": None} for row in ROWS]
NESTED = {
    "deep": {"a": {"b": {"c": {"d": {"rows": ROWS}}}}, "errors": [], "links": ["x"]},
    "beside a schema": {"result": {"fields": [{"id": x} for x in "abc"], "records": ROWS}},
    "in a dated envelope": {"timestamp": 1700000000, "meta": {"time": 3}, "data": ROWS},
    "in dated objects": {"a": {"date": "2020-01-01"}, "b": {"date": "2020-01-01", "rows": ROWS}},
    "beside what is no split": {"settings": {"test": [1, 2]}, "events": ROWS},
    "wrapped rows": {"took": 3, "hits": {"hits": [{"_id": 1, "_source": row} for row in ROWS]}},
    "by id": {"events": {"x": ROWS[0], "y": ROWS[1]}},
    "columns": {"units": {"time": "s"}, "hourly": {"time": [1.5, 4], "kind": ["a", "b"]}},
    "a matrix": {"table": {"columns": ["time", "kind"], "data": [[1.5, "a"], [4, "b"]]}},
    "features": {"data": {"type": "FeatureCollection", "features": FEATURES}},
}


@pytest.mark.parametrize("time", [None, "time"])
@pytest.mark.parametrize("layout", NESTED)
def test_rows_are_found_under_nested_keys(write, layout, time):
    data = read_raw(write(json.dumps(NESTED[layout])), time=time, types="kind")
    assert (as_lists(data), data.types.tolist()) == ([[1.5, 4]], [0, 1])


def test_of_two_lists_of_events_one_must_be_named(write):
    path = write(json.dumps({"data": {"calls": ROWS, "alerts": [{"time": 9}]}}))
    with pytest.raises(ValueError, match=r"under each of 'data\.calls', 'data\.alerts'"):
        read_raw(path)
    assert as_lists(read_raw(path, time="data.calls.time")) == [[1.5, 4]]
    with pytest.raises(ValueError, match="are 'when'"):
        read_raw(write(json.dumps({"a": {"b": [{"when": 1, "x": 2}]}, "c": [1]})))


@pytest.mark.parametrize("first", [2**53, 2**63 + 1])
def test_long_ids_stay_apart(write, first):
    ids, times = [first, first + 1, None], [1.0, 2.0, 3.0]
    records = [{"time": t, "id": i} for t, i in zip(times, ids, strict=True)]
    parquet = write("", "a.parquet")
    pq.write_table(pa.table({"time": times, "id": pa.array(ids, pa.uint64())}), parquet)
    by_column = {"time": dict(enumerate(times)), "id": dict(enumerate(ids))}
    documents = (records, by_column, records[:2], [*records[2:], {"time": 4, "id": 1}])
    rows, columns, *two = (write(json.dumps(d), f"{i}.json") for i, d in enumerate(documents))
    for source in (parquet, rows, columns, two):
        assert {str(first), str(first + 1)} < set(read_raw(source, sequence="id").names)
    assert noted(read_raw(pd.DataFrame(records), sequence="id"), "may have become equal")


CATALOGUE = pd.DataFrame({"id": [*"abcde"], "time": [1.0, 2.0, 2.0, 3.0, 4.0], "size": 1})


def downloads(write, first, second):
    return [write(first.to_csv(index=False)), write(second.to_json(orient="records"), "b.json")]


def test_copies_that_an_id_proves_are_left_out(write):
    data = read_raw(downloads(write, CATALOGUE[:4], CATALOGUE[2:]))
    assert as_lists(data) == [[1, 2, 2, 3, 4]] and noted(data, "Left out 2 repeated rows")
    assert noted(data, "b.json, record 1 repeats") and noted(data, "events.csv, line 4")


def test_other_repeats_are_kept_and_named(write):
    no_id = CATALOGUE.drop(columns="id")
    for make in (
        lambda: downloads(write, no_id[:4], no_id[2:]),
        lambda: downloads(write, CATALOGUE[:4], CATALOGUE[2:].assign(size=2)),
        lambda: pd.concat([CATALOGUE[:4], CATALOGUE[2:]]),
    ):
        data = read_raw(make())
        assert data.num_events == 7 and noted(data, "Kept 2 repeated rows")
    numbered = CATALOGUE.assign(id=range(5))
    assert read_raw(downloads(write, numbered, numbered[:3])).num_events == 8
    assert not noted(read_raw(downloads(write, CATALOGUE[:2], CATALOGUE[2:])), "repeated")


ZONE = "America/New_York"
ZONED = pd.Series(pd.to_datetime(["2023-03-11 23:30", "2023-03-13 00:30"])).dt.tz_localize(ZONE)
PLAIN = [
    datetime.datetime(2023, 3, *x, 30, tzinfo=zoneinfo.ZoneInfo(ZONE)) for x in ((11, 23), (13, 0))
]
TYPED = {
    "objects": ZONED.astype(object),
    "Python's": pd.Series(PLAIN, dtype=object),
    "dateutil's": ZONED.dt.tz_convert(f"dateutil/{ZONE}"),
    "categories": ZONED.astype("category"),
    "Arrow": ZONED.astype(pd.ArrowDtype(pa.timestamp("ms", ZONE))),
    "lists": pd.Series([list(ZONED)]),
    "an index in a cell": pd.Series([pd.DatetimeIndex(ZONED)]),
}


@pytest.mark.parametrize("kind", [*TYPED, "Parquet lists"])
def test_typed_dates_keep_their_zone(write, kind):
    if kind in TYPED:
        source = pd.DataFrame({"time": TYPED[kind]})
    else:
        source = write(pd.DataFrame({"time": TYPED["lists"]}).to_parquet())
    data = read_raw(source, sequence="day", unit="hour")
    assert (data.timezone, as_lists(data)) == (ZONE, [[23.5], [], [0.5]])
    assert data.end.tolist() == [24, 23, 24]
