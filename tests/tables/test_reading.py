import contextlib
import datetime as dt
import gzip
import io
import json
import logging

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from islandpf.errors import InputError
from islandpf.tables import file_formats, observations
from islandpf.tables.numbers import readings
from islandpf.tables.reading import Reading
from islandpf.tables.table import ModelColumns

NAN = np.nan
CLEAN = [[1871, 1120.5], [1872, NAN], [1874, -0.25]]
CSV = "year,y\n1871,1120.5\n1872,\n1874,-0.25\n"


def workbook(rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


@pytest.fixture
def read(tmp_path, caplog):
    caplog.set_level(logging.INFO, "islandpf")

    def read(content, observed=("y",), labels=False, **reading):
        if isinstance(content, str | bytes):
            (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
            content = tmp_path / "data"
        with observations.read(content, ModelColumns((), observed), Reading(**reading)) as source:
            batches = list(source.batches)
        return [label for b in batches for label in b.labels] if labels else np.concatenate([b.rows for b in batches])

    return read


OBJECTS = [{"year": 1871, "y": 1120.5}, {"year": 1872, "y": None}, {"Y": "-0.25", "year": 1874}]
FORMS = {
    "csv": CSV,
    "tsv": CSV.replace(",", "\t"),
    "decimal commas": "year;y\n1871;1.120,5\n1872;\n1874;-0,25\n",
    "quoted thousands": 'year,y\n"1871","1,120.5"\n1872,""\n1874,\u22120.25',
    "spaces": "  year       y\n  1871  1120.5\n  1872      NA\n  1874   -0.25\n",
    **{f"encoded {name}": CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page": ("Débit à Assouan\n" + CSV).encode("cp1252"),
    **{f"ends {end!r}": CSV.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n")},
    "title and footer": "Nile, 1871 to 1970\nexported,2024\n\n" + CSV + "\nTotal,1120.25\nSource: a gauge\n",
    "comments": "# made by hand\n" + CSV.replace("1872", "# a gap\n1872"),
    "numpy header": "# year y\n1871 1120.5\n1872 nan\n1874 -2.5e-01\n",
    "units": CSV.replace("\n", "\n(AD),(m3)\n", 1),
    "case and padding": CSV.replace("year,y", " YEAR , Y "),
    **{f"missing {word}": CSV.replace("1872,", f"1872,{word}") for word in ("NA", "NaN", "null", "#N/A")},
    "joined files": CSV.replace("1874", "year,y\n1874"),
    "a note over two lines": 'year,y,note\n1871,1120.5,"two\nlines"\n1872\n1874,-0.25,x\n',
    "gzip": gzip.compress(CSV.encode()),
    "json lines": "\n".join(map(json.dumps, OBJECTS)),
    "json array": json.dumps(OBJECTS, indent=2),
    "wrapped json": json.dumps({"rows": OBJECTS}),
    "json columns": '{"year": [1871, 1872, 1874], "y": [1120.5, NaN, -0.25]}',
    "workbook": workbook(
        [["Nile"], [], [None, "Year", "y"], [None, 1871, 1120.5], [None, 1872, "#N/A"], [None, 1874, "-0.25"]]
    ),
    "structured npy": npy(np.array(list(map(tuple, CLEAN)), [("year", int), ("y", ">f4")])),
    "pandas": pd.DataFrame(CLEAN, columns=["year", "y"]).convert_dtypes(),
    "pandas index": pd.DataFrame(CLEAN, columns=["year", "y"]).set_index("year")["y"],
    "polars": pl.DataFrame({"year": [1871, 1872, 1874], "y": [1120.5, None, -0.25]}),
    "mappings": [*OBJECTS[:2], {"year": 1874, "y": -0.25}],
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_gives_the_clean_files_rows(form, read):
    np.testing.assert_array_equal(read(FORMS[form], time="year"), CLEAN)


@pytest.mark.parametrize("form", [name for name, form in FORMS.items() if "json" in name or "ends" in name])
def test_where_the_blocks_end_does_not_matter(form, read, monkeypatch):
    for size in range(14, 30):
        monkeypatch.setattr(file_formats, "_BLOCK", size)
        np.testing.assert_array_equal(read(FORMS[form], time="year"), CLEAN)


@pytest.mark.parametrize(
    "content",
    [CSV.partition("\n")[2], npy(CLEAN), gzip.compress(npy(np.asfortranarray(CLEAN))), json.dumps(CLEAN), iter(CLEAN)],
    ids=["csv", "npy", "by column", "json", "iterator"],
)
def test_without_a_header_columns_go_by_number(content, read):
    np.testing.assert_array_equal(read(content, time="1"), CLEAN)


@pytest.mark.parametrize(
    "content",
    [
        "y\n0.5\n\n-1\n\n\n",
        "0.5\nNA\n-1",
        "rate\n0,5\n\n-1\n",
        '"y"\n0.5\n""\n-1\n',
        "[0.5, null, -1]",
        [0.5, None, -1],
    ],
)
def test_one_column(content, read):
    np.testing.assert_array_equal(read(content)[:, 1], [0.5, NAN, -1])


def test_what_is_guessed_is_said(read, caplog):
    read("y\n1\n\n2\nend of data\n")
    assert [message[:24] for message in caplog.messages] == ["line 3: a blank line is ", "line 5 and below: taken "]
    assert read("y\n1\n\n2\n", blank_lines="skip")[:, 1].tolist() == [1, 2]
    assert read("year,flow,note\n1,2,dry\n")[0, 1] == 2
    assert caplog.messages[-1].startswith("reading flow as y")
    read("time,radar_m,gps_m\n0,1,2\n7,1,2\n", observed=("gps", "radar"))
    assert [r.levelname for r in caplog.records[-2:]] == ["WARNING"] * 2
    assert ("radar_m, gps_m as gps, radar" in caplog.messages[-2], "--time time" in caplog.messages[-1]) == (True, True)


@pytest.mark.parametrize("below", ["Source: a gauge", "Total,3", "mean of all,1.5"])
def test_a_footer_is_no_observation_even_if_its_words_are_in_an_unread_column(below, read):
    assert read(f"year,y\n1,1\n2,2\n{below}\n")[:, 1].tolist() == [1, 2]
    with pytest.raises(InputError, match="line 3, column year"):
        read(f"year,y\n1,1\n{below}\n2,2\n3,3\n")


@pytest.mark.parametrize("first", ["about 0.5", "inf", "#DIV/0!", "0.5 kg"])
def test_a_faulty_first_value_is_not_taken_for_the_header(first, read):
    with pytest.raises(InputError, match="line 2, column rate"):
        read(f"rate\n{first}\n1\n2\n3\n")


def test_sensors_that_take_turns_in_json_lines(read):
    rows = read('{"a": 1}\n{"b": [2, 3]}\n', observed=("a", "b_0", "b_1"))
    np.testing.assert_array_equal(rows[:, 1:], [[1, NAN, NAN], [NAN, 2, 3]])


@pytest.mark.parametrize(
    "dates",
    [
        ("2024-01-31", "2024-02-01T12:00:00"),
        ("31/01/2024", "01/02/2024 12:00"),
        ("1/31/24", "2/1/24 12:00 PM"),
        ("31.01.2024", "01.02.2024 12:00"),
        ("Jan 31 2024", "1 February 2024 12:00"),
        ("20240131", "20240201120000"),
        ("2024-01-31T01:00+01:00", "2024-02-01T12:00Z"),
    ],
)
def test_dates_give_days_and_are_echoed(dates, read):
    content = "when,y\n" + "".join(f"{date},1\n" for date in dates)
    assert read(content, time="when")[:, 0].tolist() == [19753, 19754.5]
    assert np.diff(read(content, time="when", time_unit="hours")[:, 0]) == 36
    assert read(content, time="when", labels=True) == list(dates)


def test_typed_dates(read):
    dates = [dt.datetime(2024, 1, 31), dt.datetime(2024, 2, 1, 12)]
    columns = {"when": dates, "y": [1, 2]}
    for data in (
        workbook([["when", "y"], *zip(*columns.values(), strict=True)]),
        pd.DataFrame(columns),
        pl.DataFrame(columns),
    ):
        assert read(data, time="when", labels=True) == ["2024-01-31", "2024-02-01T12:00:00"]


@pytest.mark.parametrize(
    ("content", "reading", "message", "mend"),
    [
        ('t,y\n1,"1,120"\n', {}, "line 2, column y: '1,120' could be 1120 or 1.12.*--decimal", {"decimal": "."}),
        ("t;y\n1;1.120\n", {}, "could be 1.12 or 1120", {"decimal": ","}),
        ("Nile flows\n1871,1120\n", {"columns": ["2"]}, "one number or two", {"delimiter": ","}),
        ("t,y\n01/02/2024,1120\n", {"time": "t"}, "day or the month first.*--day-first", {"day_first": True}),
        ("a,b\n1,1120\n", {}, "say which column to use with --columns", {"columns": ["b"]}),
        ("t,Поток\n1,1120\n".encode("cp1251"), {"columns": ["Поток"]}, "--encoding", {"encoding": "cp1251"}),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(content, reading, message, mend, read):
    with pytest.raises(InputError, match=message):
        read(content, **reading)
    assert read(content, **reading | mend)[0, 1] == 1120


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,y\n2,1\n1,1\n", "line 3, column t: '1' comes after 2 but is earlier"),
        ("t,y\n1,1\n,1\n", "line 3, column t: '' is no time"),
        ("t,y\n1,1\n2,1,5\n", "line 3 has 3 cells"),
        ("t,y\n1,1\n2,inf\n", "line 3, column y: 'inf' is infinite"),
        ("t,y\n1,1\nsee the notes\n3,1\n", "line 3, column t"),
        ("t,y\n1,oops\n2,1\n", "line 2, column y: 'oops'"),
        ('t,y\n1,1\n2,"1\n', "line 3: a quotation mark is never closed"),
        ("t,y\n", "no rows"),
        ("", "empty"),
        ('{"t": 1, "y": 1}\n{"t": 2, y}\n', "line 2: this is not JSON"),
        ('[{"t": 1, "y": 1},', "never closed"),
        (gzip.compress(b"t,y\n1,1\n")[:-6], "cut short"),
        (workbook([["t", "y"], [1, 1], [2, "=B2+1"]]), r"row 3, column y: '=B2\+1'"),
        (npy(np.array([{}])), "cannot be used"),
        (b"PAR1", "Parquet"),
    ],
    ids=lambda value: value if isinstance(value, str) else "binary",
)
def test_a_faulty_file_is_refused_by_line_and_column(content, message, read):
    with pytest.raises(InputError, match=message):
        read(content, time="t")


PIECES = [
    "1",
    "2.5",
    ",",
    ";",
    "\t",
    " ",
    "\n",
    "\r",
    '"',
    "y",
    "t",
    "#",
    "-",
    "/",
    "[",
    "]",
    "{",
    "}",
    ":",
    "NA",
    "\0",
    "é",
]


@settings(max_examples=1500)
@given(st.lists(st.sampled_from(PIECES), max_size=25).map("".join), st.sampled_from([None, "t", "1"]))
def test_any_text_is_read_or_refused(tmp_path_factory, text, time):
    (path := tmp_path_factory.getbasetemp() / "any").write_text(text, newline="")
    with (
        contextlib.suppress(InputError),
        observations.read(path, ModelColumns((), ["y"]), Reading(time=time)) as source,
    ):
        assert all(batch.rows.shape[1] == 2 and not np.isinf(batch.rows[:, 1]).any() for batch in source.batches)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=9), st.sampled_from(",;\t| "))
def test_every_float_survives(tmp_path_factory, numbers, delimiter):
    (path := tmp_path_factory.getbasetemp() / "floats").write_text(
        f"y{delimiter}z\n" + "".join(f"{x}{delimiter}0.5\n" for x in numbers)
    )
    with observations.read(path, ModelColumns((), ["y"]), Reading()) as source:
        assert [x for batch in source.batches for x in batch.rows[:, 1]] == numbers


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("-12", {".": -12, ",": -12}),
        ("1.25e3", {".": 1250}),
        ("1.250", {".": 1.25, ",": 1250}),
        ("1.2500", {".": 1.25}),
    ],
)
def test_only_three_digits_after_a_point_can_be_thousands(cell, expected):
    assert readings(cell) == expected
