"""Random events in random forms read back, and damaged input gives only results or ValueErrors."""

import contextlib
import datetime
import gzip
import io
import json
import pickle

import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.data.support import as_lists, read_raw
from torch_sgphp.data.text import csv_text
from torch_sgphp.runner.cli import parse

many = settings(
    max_examples=2 * settings().max_examples,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)

DATES = ["%Y-%m-%d", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y", "%Y%m%d", "%y%m%d", "%a, %d %B %Y"]
CLOCKS = ["%H:%M:%S", "%I:%M:%S %p", "%H:%M:%S.%f"]
STAMPS = ["%a %b %d %H:%M:%S %Y", "%Y%m%dT%H%M%S", "%d/%b/%Y:%H:%M:%S", "%Y%m%d%H%M%S"]
_OFFSETS = st.lists(st.integers(0, 40 * 86400), min_size=1, max_size=12)
_NAMES = st.sampled_from(["a", "b c", "=d", "é", 'f"g', "h,i;j", "#k"])


@st.composite
def saved_events(draw):
    first = datetime.datetime(draw(st.integers(1995, 2030)), draw(st.integers(1, 12)), 1)
    times = [first + datetime.timedelta(seconds=each) for each in draw(_OFFSETS)]
    kinds = [draw(_NAMES) for _ in times]
    date, clock = draw(st.sampled_from(DATES)), draw(st.sampled_from(CLOCKS))
    layouts = [
        {"date": date, "time": clock},
        {"Date": date, "Time": "%I:%M:%S", "half": "%p"},
        {"timestamp": draw(st.sampled_from([f"{date} {clock}", *STAMPS]))},
        {"date": date, "hour": "%H", "minute": "%M", "second": "%S"},
        {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H", "minute": "%M", "second": "%S"},
    ]
    layout = draw(st.sampled_from(layouts))
    frame = pd.DataFrame({name: [t.strftime(form) for t in times] for name, form in layout.items()})
    frame["kind"] = kinds
    form = draw(st.sampled_from([*",;\t| ", "jsonl", "parquet"]))
    if form == "parquet":
        return times, kinds, frame.to_parquet()
    if form == "jsonl":
        text = frame.to_json(orient="records", lines=True)
    else:
        text = frame.map(csv_text).to_csv(sep=form, index=form != " " and draw(st.booleans()))
        text = draw(st.sampled_from(["", "# a comment, with a comma\n"])) + text
    text = text.replace("\n", draw(st.sampled_from(["\n", "\r\n"])))
    content = text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])))
    return times, kinds, gzip.compress(content) if draw(st.booleans()) else content


@many
@given(saved_events())
def test_events_read_back_or_the_refusal_names_the_option(write, saved):
    times, kinds, content = saved
    try:
        data = read_raw(write(content, "events"), types="kind", unit="second")
    except ValueError as error:
        assert any(word in str(error) for word in ("set day_first", "give time_format")), error
        return
    found = [data.to_date(0, t) for t in as_lists(data)[0]]
    names = [data.type_names[k] for k in data.types]
    assert sorted(zip(found, names, strict=True)) == sorted(zip(times, kinds, strict=True))


@st.composite
def damaged(draw, samples):
    """One of some samples, with a few runs of bytes replaced, cut or repeated."""
    content = bytearray(draw(st.sampled_from(samples)))
    odd = st.sampled_from([b"\n", b'"', b"#", b" ", b"-", b":", b"9" * 25, b"[", b"\xff", b"1e999"])
    for _ in range(draw(st.integers(1, 4))):
        at, length = draw(st.integers(0, len(content))), draw(st.integers(0, 8))
        repeated = st.just(bytes(content[at : at + length]) * 3)
        content[at : at + length] = draw(st.binary(max_size=3) | odd | repeated)
    return bytes(content)


RECORDS = {
    "train": [[{"time_since_start": t, "type_event": 1} for t in (0.0, 1.5)]],
    "dim_process": 2,
}
FILES = {
    "pickles": [pickle.dumps(RECORDS, protocol) for protocol in (0, 2, 5)],
    "json": [
        json.dumps(RECORDS).encode(),
        b'{"t_max": 9, "arrival_times": [1, 2]}\n{"time": []}\n',
    ],
    "headers": [
        b"title\nDATE,TIME,half,count\n01/25/2013,5:43,PM,2\n01/26/2013,6:00,AM,1\n",
        b'# time size\n2 "a b"\n# c\n7.5 d\n',
        b'"","t"\n"1",2\n"2",3\n',
        b"1 2 3\n\n4 5 6 7\n",
        b"date;hour;minute\n20130125;17;43\n20130126;1;2\n",
    ],
    "dates": [
        b"time\n" + b"\n".join([each] * 2)
        for each in (
            b"Fri Jan 25 17:43:10 +0000 2013",
            b"2013-01-25T17:43:10.5+01:00",
            b"25-Jan-13 5:43 PM EST",
            b"/Date(1359135790250)/",
            b"1359135790",
            b"20130125174310",
        )
    ],
}


@pytest.mark.parametrize("kind", FILES)
@many
@given(data=st.data())
def test_damaged_files(write, kind, data):
    path = write(data.draw(damaged(FILES[kind])), "events.pkl" if kind == "pickles" else "events")
    options = data.draw(
        st.sampled_from([{}, {"skip_bad_rows": True}, {"sequence": "day"}, {"time": "1"}])
    )
    with contextlib.suppress(ValueError):
        found = read_raw(path, **options)
        assert found.times.isfinite().all() and (found.end > found.start).all()


CONFIG = b"""version: 1
files: [a.csv]
where: {kind: [a, b]}
unobserved: &a ["22:00/06:00"]
support: 6
links: *a
covariate_fill: x=1
"""


@many
@given(damaged([CONFIG]))
def test_damaged_configs(write, content):
    with contextlib.suppress(ValueError), contextlib.redirect_stdout(io.StringIO()):
        assert parse(["fit", "--config", str(write(content, "config.yaml"))]).to_yaml()
