"""One small collision file, saved in each of the ways that people and programs save it."""

import bz2
import datetime
import gzip
import io
import json
import lzma
import zipfile

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from tests.data.support import as_lists, noted, read_raw

EVENTS = [
    (datetime.datetime(2013, 1, 11, 0, 5), "BRONX"),
    (datetime.datetime(2013, 1, 11, 17, 43), "Bogotá"),
    (datetime.datetime(2013, 1, 13, 0, 0), ""),
    (datetime.datetime(2013, 1, 13, 12, 30), "BRONX"),
]
WHEN = pd.Series([when for when, _ in EVENTS])


def text(date="%m/%d/%Y", time="%H:%M", mark=",", events=EVENTS):
    rows = [("DATE", "TIME", "BOROUGH"), *((f"{t:{date}}", f"{t:{time}}", b) for t, b in events)]
    return "".join(mark.join(row) + "\n" for row in rows)


CSV = text()
FRAME = pd.read_csv(io.StringIO(CSV))
TYPED = FRAME.assign(DATE=WHEN.dt.date, TIME=WHEN.dt.time)
FRACTION = (WHEN - WHEN.dt.normalize()) / pd.Timedelta(days=1)


def zipped(members):
    with zipfile.ZipFile(stored := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stored.getvalue()


def workbook(frame, **options):
    with pd.ExcelWriter(stored := io.BytesIO()) as writer:
        pd.DataFrame({"About": ["Collisions"]}).to_excel(writer, sheet_name="Notes")
        frame.to_excel(writer, sheet_name="Data", index=False, **options)
    return stored.getvalue()


FORMS = {
    "clean": CSV,
    "byte-order mark": CSV.encode("utf-8-sig"),
    "UTF-16 with tabs": text(mark="\t").encode("utf-16"),
    "UTF-16 with no mark": CSV.encode("utf-16-le"),
    "UTF-16 big-endian": CSV.encode("utf-16-be"),
    "UTF-32": CSV.encode("utf-32"),
    "Windows code page": CSV.encode("cp1252"),
    "decomposed accents": CSV.replace("á", "a\u0301"),
    "CRLF": CSV.replace("\n", "\r\n"),
    "CR": CSV.replace("\n", "\r"),
    "no last newline": CSV.rstrip(),
    "semicolons": text(mark=";"),
    "separator line": "sep=;\n" + text(mark=";"),
    "bars": text(mark="|"),
    "spaces": text(mark=" , "),
    "trailing separators": CSV.replace("\n", ",\n").replace("BOROUGH,", "BOROUGH"),
    "quoted": FRAME.to_csv(index=False, quoting=1),
    "index column": FRAME.to_csv(),
    "other columns first": FRAME.iloc[:, ::-1].to_csv(index=False),
    "header case and spaces": CSV.replace("DATE,TIME,BOROUGH", " Date ,time\u00a0,borough"),
    "title": 'Collisions, New York; "January\nDate,2013-02-01\n\n' + CSV,
    "blank rows": "\n" + CSV.replace("\n", "\n\n,,\n \n"),
    "repeated header": text(events=EVENTS[:2]) + text(events=EVENTS[2:]),
    "reversed": text(events=EVENTS[::-1]),
    "ISO dates": text("%Y-%m-%d", "%H:%M:%S"),
    "portal dates": text("%Y-%m-%dT00:00:00.000"),
    "day first": text("%d.%m.%Y"),
    "short years": text("%m/%d/%y"),
    "month names": text("%d-%b-%y"),
    "long dates": text('"%A, %B %d, %Y"'),
    "compact": text("%Y%m%d", "%H%M"),
    "twelve hours": text(time="%I:%M:%S\u202f%p"),
    "dotted times": text("%d.%m.%Y", "%H.%M", ";"),
    "times with a dummy date": text(time="1899-12-30 %H:%M:%S"),
    "spreadsheet numbers": FRAME.assign(DATE=WHEN.dt.day + 41274, TIME=FRACTION).to_csv(
        sep=";", decimal=",", float_format="%.9f"
    ),
    "gzip": gzip.compress(CSV.encode()),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
    "zstd": pa.compress(CSV.encode(), "zstd", asbytes=True),
    "zip": zipped({"a/events.csv": CSV, "__MACOSX/._events.csv": "x"}),
    "Parquet": FRAME.to_parquet(),
    "Parquet with typed columns": TYPED.to_parquet(),
    "xlsx": workbook(FRAME, startrow=2, startcol=1),
    "xlsx with typed cells": workbook(TYPED),
    "JSON records": FRAME.to_json(orient="records", indent=1),
    "JSON columns": FRAME.to_json(),
    "JSON split": FRAME.to_json(orient="split"),
    "JSON lists": json.dumps(FRAME.fillna("").to_dict("list")),
    "JSON wrapped": f'{{"count": 4, "data": {FRAME.to_json(orient="records")}}}',
    "JSON Lines": FRAME.to_json(orient="records", lines=True),
}


def check(source, **options):
    data = read_raw(source, sequence="day", types="BOROUGH", **options)
    assert as_lists(data) == [[5, 1063], [], [0, 750]]
    assert data.names == ("2013-01-11", "2013-01-12", "2013-01-13")
    assert [data.type_names[k] for k in data.types] == ["BRONX", "Bogotá", "(blank)", "BRONX"]
    assert (data.start.tolist(), data.end.tolist()) == ([0] * 3, [1440] * 3)
    return data


@pytest.mark.parametrize("time", [["DATE", "TIME"], None])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(write, form, time):
    check(write(FORMS[form], "events"), time=time)


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        TYPED,
        FRAME.set_index("DATE").astype("category"),
        FRAME.assign(DATE=WHEN.dt.normalize(), TIME=WHEN - WHEN.dt.normalize()),
        FRAME[["BOROUGH"]].set_index(pd.DatetimeIndex(WHEN)),
    ],
)
def test_data_frames(frame):
    before = frame.copy()
    check(frame)
    pd.testing.assert_frame_equal(frame, before)


def test_several_files_of_different_forms(write):
    first = write(text(events=EVENTS[2:]).lower().replace("bronx", "BRONX"), "a.csv")
    second = write(TYPED[:2].to_parquet(), "b.parquet")
    data = check([first, second])
    assert data.rows.tolist() == [2, 3, 0, 1]
    assert (data.locate(1), data.locate(2)) == ((str(second), 1), (str(first), 0))
    check(first.parent / "*")


def test_a_file_with_no_header(write):
    data = read_raw(write("1.5\n2.5\n"), end=3)
    assert as_lists(data) == [[1.5, 2.5]] and noted(data, "no header")


def test_a_guessed_encoding_is_reported_and_can_be_given(write):
    path = write("t,kind\n1,Москва\n".encode("koi8-r"))
    assert noted(read_raw(path), "give its encoding")
    assert read_raw(path, types="kind", encoding="koi8-r").type_names == ("Москва",)


@pytest.mark.parametrize(
    ("content", "options", "times"),
    [
        ("id;t\na;1,5\na;2,250\n", {}, [1.5, 2.25]),
        ("t\n1,5\n2\n", {}, [1.5, 2]),
        ("id;t\na;1.200,5\na;3\n", {}, [3, 1200.5]),
        ('id,t\na,"1,200.5"\na,3e0\n', {}, [3, 1200.5]),
        ('id,t\na,"1,200"\n', {"decimal": "."}, [1200]),
        ('id,t\na,"1,200"\n', {"decimal": ","}, [1.2]),
    ],
)
def test_decimal_marks(write, content, options, times):
    assert as_lists(read_raw(write(content), **options)) == [times]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("01/12/2013,25:00,BRONX", "'01/12/2013 25:00' in DATE, TIME"),
        ("01/32/2013,5:00,BRONX", "'01/32/2013 5:00'"),
        ("01/12/2013,,BRONX", "'01/12/2013 '"),
        ("01/12/2013,about 5:00,BRONX", "'01/12/2013 about 5:00'"),
        ("01/12/2013,5:00,BRONX,extra", "'01/12/2013,5:00,BRONX,extra' has more fields"),
        ("Total", "'Total '"),
    ],
)
def test_a_bad_row_is_named_or_skipped_and_counted(write, row, message):
    path = write(f"Title\n{CSV}\n{row}\n")
    with pytest.raises(ValueError, match=f"events.csv, line 8: {message}.*skip_bad_rows"):
        read_raw(path)
    assert noted(check(path, skip_bad_rows=True), "Skipped 1 bad row")


def test_lines_are_counted_through_quoted_breaks(write):
    with pytest.raises(ValueError, match="line 5: 'x'"):
        read_raw(write('t,note\n1,"two\nlines"\n2,\nx,\n'))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("DATE,TIME\n", {}, "no events"),
        (CSV, {"time": ["DATE", "TIEM"]}, "got 'TIEM'.*Did you mean 'TIME'"),
        ("a,b\n1,2\n", {}, "time must name.*'a', 'b'"),
        ("t,T\n1,2\n", {"time": " t"}, "2 columns called"),
        ('t,note\n1,"open\n2,x\n', {}, "line 2: a quote is never closed"),
        ('id,t\na,"1,200"\n', {}, "give decimal"),
        ("t\n1\nnan\n", {}, "line 3: 'nan' in t is not a finite number"),
        (CSV, {"encoding": "nosuch"}, "encoding must be"),
        (CSV, {"encoding": "ascii"}, "line 3"),
        (bytes(range(256)), {}, "is not text"),
        (FORMS["gzip"][:40], {}, "damaged"),
        (FORMS["Parquet"][:99], {}, "damaged"),
        (b"\xd0\xcf\x11\xe0", {}, "save it as xlsx"),
        (zipped({"a": CSV, "b": CSV}), {}, "hold one file"),
        (FORMS["xlsx"], {"sheet": "Other"}, "'Notes', 'Data'"),
        ("t" + ",x" * 20_000, {}, "limit of 16,384 columns"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_refusals(write, content, options, message):
    with pytest.raises(ValueError, match=message):
        read_raw(write(content), **options)


@pytest.mark.parametrize("pack", [gzip.compress, lambda content: zipped({"a": content})])
def test_a_file_that_expands_too_far_is_refused(write, monkeypatch, pack):
    monkeypatch.setattr("torch_sgphp.data.files.limits.FREE_BYTES", 1000)
    with pytest.raises(ValueError, match="bytes when decompressed"):
        read_raw(write(pack(b"0" * 2**22)))


def test_paths_that_are_no_use(write, tmp_path):
    with pytest.raises(FileNotFoundError, match="none at"):
        read_raw(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="folder"):
        read_raw(tmp_path)
    with pytest.raises(ValueError, match="each file once"):
        read_raw([write(CSV)] * 2)
    with pytest.raises(ValueError, match="from_arrays"):
        read_raw([1.0, 2.0])


def test_a_stray_cell_far_out_on_a_sheet(write):
    book = openpyxl.load_workbook(io.BytesIO(FORMS["xlsx with typed cells"]))
    book["Data"]["XFD50000"] = "x"
    book.save(stored := io.BytesIO())
    check(write(stored.getvalue()), sheet="data")
