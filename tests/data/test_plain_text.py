"""Text as programs and logs write it: spaces, comments, odd headers, and their dates."""

import datetime

import pandas as pd
import pytest

from tests.data.support import as_lists, noted, read_raw
from torch_sgphp.data.text import csv_text

TABLES = {
    "spaces": ("secs kind\n2 a\n7.5 b\n", "secs"),
    "aligned": ("  secs\t  kind \n     2\t  a\n   7.5  b  \n", "secs"),
    "quoted": ('kind secs\n"a b" 2\nc 7.5\n', "secs"),
    "no header": ("0 1 2\n1 0 7.5\n", "3"),
    "no header, with text": ("2,buy\n7.5,sell\n", "1"),
    "a row that looks like the number asked for": ("1,2\n2,7.5\n", "2"),
    "NumPy's header": ("# made by hand\n# time size\n2 1\n7.5 3\n", None),
    "a marked header": ("#EventID|Time\n#1|2\n#2|7.5\n", None),
    "comments": ("% a, b, c\ntime,kind\n2,a\n# lunch, 1\n//x\n7.5,b\n# the end", None),
    "comments alone": ("# events\n2\n# more\n7.5\n", None),
    "names that start with #": ("tag,time\n#a,2\nb,7.5\n", None),
    "R's write.csv": ('"","secs","fans"\n"1",2,100\n"2",7.5,101\n', "secs"),
    "R's write.table": ('"secs" "fans"\n"1" 2 100\n"2" 7.5 101\n', "secs"),
    "pandas' index": (",secs\n0,2\n1,7.5\n", None),
    "pandas' own names": (",0,1\n0,5,2\n1,6,7.5\n", "1"),
}


@pytest.mark.parametrize("form", TABLES)
def test_tables(write, form):
    text, time = TABLES[form]
    assert as_lists(read_raw(write(text), time=time)) == [[2, 7.5]]


@pytest.mark.parametrize(("separator", "mark"), [(":", ":"), ("tab", "\t"), ("space", "  ")])
def test_a_separator_can_be_given(write, separator, mark):
    path = write(f"a,b{mark}time\nx,y,z{mark}2\nu{mark}7.5\n")
    assert as_lists(read_raw(path, separator=separator)) == [[2, 7.5]]
    with pytest.raises(ValueError, match="separator must be"):
        read_raw(path, separator="::")


def test_a_bad_row_keeps_its_line_among_comments(write):
    with pytest.raises(ValueError, match="line 5: 'x'"):
        read_raw(write("# a\ntime kind\n2 a\n# b\nx b\n7 c\n8 d\n"))


@pytest.mark.parametrize("mark", [" ", ",", "\t", ", "])
def test_one_sequence_a_line(write, mark):
    sequences = [[0.5, 1, 2e1], [], [3, 4, 5, 6.25]]
    text = "# trials\n" + "".join(mark.join(map(str, times)) + "\n" for times in sequences)
    data = read_raw(write(text), end=30)
    assert as_lists(data) == sequences and noted(data, "read as one sequence")
    long = list(range(1, 20_000))
    assert as_lists(read_raw(write(mark.join(map(str, long))))) == [long]


NOON = datetime.datetime(2013, 1, 25, 17, 43, 10)
SPELLINGS = {
    "[25/Jan/2013:12:43:10 -0500]": 0,
    "Fri Jan 25 17:43:10 +0000 2013": 0,
    "Fri Jan 25 12:43:10 EST 2013": 0,
    "Fri, 25 Jan 2013 09:43:10 PST": 0,
    "Fri Jan 25 2013 18:43:10 GMT+0100 (Central European Standard Time)": 0,
    "2013-01-25 17:43:10.250000000 +0000 UTC": 0.25,
    "2013-01-25T18:43:10+01:00[Europe/Paris]": 0,
    "20130125T174310Z": 0,
    "/Date(1359135790250)/": 0.25,
    "Fri Jan 25 17:43:10.25 2013": 0.25,
    "2013-01-25-17.43.10.250000": 0.25,
    "2013:01:25 17:43:10": 0,
    "2013-01-25 17:43:10:250": 0.25,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_dates_of_logs_and_web_apis(spelling):
    data = read_raw(pd.DataFrame({"time": [spelling]}), timezone="UTC")
    found = data.to_date(0, data.times[0]).replace(tzinfo=None)
    assert (found - NOON).total_seconds() == pytest.approx(SPELLINGS[spelling], abs=1e-5)


def test_logs(write):
    line = '10.0.0.1 - - [25/Jan/2013:17:4{}:00 +0000] "GET /a b" 200 {}\n'
    assert as_lists(read_raw(write(line.format(3, 1) + line.format(4, 2)), time="4")) == [
        [1063, 1064]
    ]
    ends = ("3:00 INFO started", "4:00 WARN disk is full", "5:00 INFO ok")
    text = "".join(f"2013-01-25 17:4{end}\n" for end in ends)
    data = read_raw(write(text), time=["1", "2"], types="3")
    assert as_lists(data) == [[1063, 1064, 1065]] and data.type_names == ("INFO", "WARN")


@pytest.mark.parametrize("header", ["", "when\n", "event time\n", "start of call\n"])
def test_a_single_column_of_dates_with_spaces_is_not_split(write, header):
    assert as_lists(read_raw(write(f"{header}2013-01-25 5:43 PM\n2013-01-25 5:44 PM\n"))) == [
        [1063, 1064]
    ]


def test_escaped_names_read_back(write):
    names = ["=a", "'=b", "-1", "'plain", "@c"]
    rows = "".join(f"{i + 1},{csv_text(name)}\n" for i, name in enumerate(names))
    data = read_raw(write(f"time,{csv_text('+kind')}\n{rows}"), types="+kind")
    assert [data.type_names[k] for k in data.types] == names
