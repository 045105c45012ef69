import json
import os
import pickle

import numpy as np
import pandas as pd
import pytest

from tests.data.support import as_lists, noted, read_raw

TIMES, TYPES = [[0.0, 1.5], [], [0.0, 2.0, 3.0]], [[0, 2], [], [2, 2, 0]]
RECORDS = [
    {"dim_process": 4, "seq_idx": i, "time_since_start": times, "type_event": types}
    for i, (times, types) in enumerate(zip(TIMES, TYPES, strict=True))
]


def as_events(number=float):
    return [
        [{"time_since_start": number(t), "type_event": k} for t, k in zip(*pair, strict=True)]
        for pair in zip(TIMES, TYPES, strict=True)
    ]


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


EASYTPP = {
    "a.json": json.dumps(RECORDS),
    "b.json": lines(RECORDS),
    "c.jsonl": json.dumps(RECORDS, indent=2),
    "d.parquet": pd.DataFrame(RECORDS).to_parquet(),
    "e.json": json.dumps({"dim_process": 4, "train": as_events(), "dev": []}),
} | {
    f"{protocol}.pkl": pickle.dumps({"dim_process": 4, "train": as_events(np.float64)}, protocol)
    for protocol in (0, 2, 5)
}


@pytest.mark.parametrize("name", EASYTPP)
def test_easytpp_layouts(write, name):
    data = read_raw(write(EASYTPP[name], name), types="type_event")
    assert (as_lists(data), data.types.tolist()) == (TIMES, [0, 2, 2, 2, 0])
    assert (data.type_names, data.rows.tolist()) == (("0", "1", "2", "3"), [0, 1, 2, 3, 4])
    assert data.end.tolist() == [1.5, 3, 3] and noted(data, "No end was given")


def test_splits_and_windows_come_from_the_records(write):
    splits = zip(["train", "train", "test"], [2, 9, 4], TIMES, strict=True)
    path = write(lines({"split": s, "t_max": e, "arrival_times": t} for s, e, t in splits))
    train = read_raw(path, split="train")
    assert (as_lists(train), train.end.tolist(), train.notes) == (TIMES[:2], [2, 9], ())
    assert noted(read_raw(path), "All splits were read together")
    with pytest.raises(ValueError, match="no row has 'val' in split, only 'test', 'train'"):
        read_raw(path, split="val")


@pytest.mark.parametrize(
    "content",
    [
        json.dumps(TIMES),
        lines(TIMES),
        json.dumps({"t_max": 5, "sequences": [{"arrival_times": t} for t in TIMES]}),
        lines({"id": 1, "events": [{"time": t} for t in times]} for times in TIMES),
    ],
)
def test_other_lists_of_sequences(write, content):
    assert as_lists(read_raw(write(content))) == TIMES


def test_sequences_of_different_files_stay_apart(write):
    flat = "seq_idx,time_since_start\n0,1\n0,2\n"
    data = read_raw([write(flat, "train.csv"), write(flat, "test.csv")])
    assert data.names == ("train.csv:0", "test.csv:0")
    assert len(read_raw([write(lines(RECORDS), name) for name in "ab"])) == 6


@pytest.mark.parametrize("line", ['{"times": [1, 2', '{"times": [1, "x"]}', "7"])
def test_a_bad_line_is_named_or_skipped(write, line):
    path = write('{"times": [1, 2]}\n\n' + line, "events.jsonl")
    with pytest.raises(ValueError, match="jsonl, line 3"):
        read_raw(path)
    assert noted(read_raw(path, skip_bad_rows=True), "Skipped 1 bad row")


def test_a_pickle_runs_nothing(write, tmp_path):
    class Calls:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    with pytest.raises(ValueError, match=r"not a pickle of plain data.*mkdir"):
        read_raw(write(pickle.dumps({"train": [Calls()]})))
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[" * 100_000, "limit of 32 levels"),
        (b"\x80\x02)" + b"\x85" * 100_000 + b".", "limit of 32 levels"),
        (pickle.dumps([[0.5] * 1000] * 1000), "rows"),
        (pickle.dumps(TIMES)[:-5], "not a pickle of plain data"),
    ],
    ids=["deep JSON", "deep pickle", "repeated list", "cut short"],
)
def test_limits(write, content, message):
    with pytest.raises(ValueError, match=message):
        read_raw(write(content))


ROWS = [[1.5, 0.3], [2.5, 0.1], [3.5, 0.2], [4.5, 0.4], [5.5, 0.5]]
EVENTS = [{"time": time, "size": size} for time, size in ROWS]
NAMED = [{"name": "time"}, {"name": "size"}]
POINTS = [{"type": "Feature", "properties": event, "geometry": None} for event in EVENTS]
PUBLISHED = {
    "Socrata": json.dumps({"meta": {"view": {"columns": NAMED}}, "data": ROWS}),
    "CKAN": json.dumps({"fields": [{"id": "time"}, {"id": "size"}], "records": ROWS}),
    "InfluxDB": json.dumps(
        {"results": [{"series": [{"columns": ["time", "size"], "values": ROWS}]}]}
    ),
    "header row": json.dumps([["time", "size"], *ROWS]),
    "pages": json.dumps([{"page": 1, "data": EVENTS[:2]}, {"page": 2, "data": EVENTS[2:]}]),
    "pages by line": lines({"errors": [], "data": part} for part in (EVENTS[:2], EVENTS[2:])),
    "by date": json.dumps({"found": {"2023-03-01": EVENTS[:2], "2023-03-02": EVENTS[2:]}}),
    "collections": lines(
        {"type": "FeatureCollection", "features": part} for part in (POINTS[:2], POINTS[2:])
    ),
    "text sequence": "".join(f"\x1e{json.dumps(point)}\n" for point in POINTS),
    "jq": "\n".join(json.dumps(event, indent=2) for event in EVENTS),
    "MongoDB": lines({"@timestamp": {"$date": time}, "size": size} for time, size in ROWS),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_layouts_of_publishers(write, name):
    data = read_raw(write(PUBLISHED[name]), marks="size")
    assert as_lists(data) == [[1.5, 2.5, 3.5, 4.5, 5.5]]
    assert data.marks["size"].tolist() == [0.3, 0.1, 0.2, 0.4, 0.5]


def test_pairs_of_a_time_and_a_value_are_no_sequences(write):
    with pytest.raises(ValueError, match=r"time must name .* '1', '2'"):
        read_raw(path := write(json.dumps(ROWS)))
    assert as_lists(read_raw(path, time="1")) == [[1.5, 2.5, 3.5, 4.5, 5.5]]


def test_a_point_in_a_field_and_unix_times_before_1990(write):
    points = [{"type": "Point", "coordinates": [x, 2]} for x in (1, 3)]
    rows = [{"time": 1 + i, "spot": point} for i, point in enumerate(points)]
    data = read_raw(write(lines(rows)), place=("spot", "plane"))
    assert data.places.tolist() == [[1, 2], [3, 2]]
    old = [
        {"type": "Feature", "geometry": point, "properties": {"time": time}}
        for point, time in zip(points, (-86_400_000, 1_000_000_000_000), strict=True)
    ]
    assert str(read_raw(write(lines(old))).to_date(0, 0).date()) == "1969-12-31"
