"""Files are read exactly or refused, and written whole or not at all."""

import csv
import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from jaxsae import InputError, JaxsaeWarning, read_table, write_table
from jaxsae._files import limits, regular, write_text

CLEAN = pd.DataFrame(
    {"id": ["01001", "NA", "1E5"], "name": ["Doña Ana", "B", "C"], "y": [1234.5, np.nan, -0.25]}
)
TEXT = "id,name,y\n01001,Doña Ana,1234.5\nNA,B,NA\n1E5,C,-0.25\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "rows.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(it) for it in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(TEXT.replace("\n", end) for end in ("\r\n", "\r", ",\n", "\n\n,,\n")),
        TEXT.replace(",", "\t"),
        TEXT.replace(",", " , "),
        TEXT.replace("1234.5", ' "1,234.5" '),
        TEXT.replace("y\n", "y\n,,(%)\n"),
        "sep=;\n" + TEXT.replace(",", ";").replace(".", ","),
        "id;name;y\n01001;Doña Ana;1.234,5\nNA;B;.\n1E5;C;\u22120,25\n",
        "Table 1, 2019\nRates,,\n\n" + TEXT + "\nProvisional\nSource: a survey, 2019\n",
        TEXT + "Bron: CBS,,\n",
        TEXT + "#2024 edition,,\n",
        "Table 1, by county, 2019\n" + TEXT,
        "Poverty, by county, in percent\n\n" + TEXT,
        '"id","name","y"\n"1","01001","Doña Ana",1234.5\n"2","NA","B",NA\n"3","1E5","C",-0.25\n',
        '"id" "name" "y"\n"1" "01001" "Doña Ana" 1234.5\n"2" "NA" "B" NA\n"3" "1E5" "C" -0.25\n',
        "id\tname\ty\n1\t01001\tDoña Ana\t1234.5\n2\tNA\tB\tNA\n3\t1E5\tC\t-0.25\n",
        "id     name           y\n01001  Doña Ana  1234.5\nNA     B\n1E5    C          -0.25\n",
        "     id     name      y\n1 01001 Doña Ana 1234.5\n2    NA        B     NA\n"
        "3   1E5        C  -0.25\n",
        'Rates\n\n id name y\n---- ----\n01001 "Doña Ana"  1234.5\n NA B .\n1E5 C -0.25\n',
    ],
    ids=lambda _: "",
)
def test_a_saved_file_gives_the_clean_table(read, content):
    assert_frame_equal(read(content), CLEAN)


@pytest.mark.parametrize(
    ("content", "message", "option", "value"),
    [
        ("a;y\nx;1.234\n", 'line 2.*decimal=","', {"decimal": ","}, 1234),
        ('a,y\nx,"1,234"\n', "1234 or 1.234", {"decimal": ","}, 1.234),
        ("a,y\nx,01/02/2024\n", "date_order=", {"date_order": "dmy"}, "2024-02-01"),
        ("a,y\nx,Łódź\n".encode("cp1250"), "line 2.*encoding=", {"encoding": "cp1250"}, "Łódź"),
        ("a y\nx 2\n", "delimiter=", {"delimiter": " "}, 2),
        ("7,y\nx,2\n", "header_row=", {"header_row": 1}, 2),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(read, content, message, option, value):
    with pytest.raises(InputError, match=message):
        read(content)
    assert read(content, **option).y[0] == value


def test_what_the_file_itself_settles(read):
    rows = read("n;y;day;kind\n1.234;0,5;01/02/2024;urban\n2.000;1;13/02/2024;NA\n")
    assert list(rows.iloc[0]) == [1234, 0.5, "2024-02-01", "urban"]
    assert pd.isna(rows.kind[1])
    assert read("a,y\nx,1.234\n").y[0] == 1.234


def test_what_is_assumed_is_said(read):
    with pytest.warns(JaxsaeWarning, match="'Doña' on line 2"):
        assert_frame_equal(read(TEXT.encode("cp1252")), CLEAN)
    with pytest.warns(JaxsaeWarning, match="total"):
        assert len(read(TEXT + "Total,,1\n")) == 4


def test_an_area_without_data_is_not_a_footnote(read):
    assert read(TEXT + "District of Columbia,,\n").id[3] == "District of Columbia"


@pytest.mark.parametrize(
    ("content", "line"),
    [
        (TEXT + "Prince of Wales Hyder Census Area,,\n", 5),
        (TEXT + "\nGuam,,\nSamoa,,\n", 6),
        ("id,y\nNorth: a,1\nNorth: b,2\nNorth: c,3\nSouth: a,\n", 5),
    ],
)
def test_a_skipped_row_that_could_be_an_area_is_named(read, content, line):
    with pytest.warns(JaxsaeWarning, match=f"from line {line} .* skipped as notes"):
        assert len(read(content)) == 3


@pytest.mark.parametrize("end", ["\n", "\n\n", "\r\r\n"])
def test_areas_without_data_survive_spacing_and_number_signs(read, end):
    text = end.join(["id,y", "#1,1", "#2,", "#3,3", "#4,4", "#5,", "# A comment"])
    assert list(read(text).id) == ["#1", "#2", "#3", "#4", "#5"]


def test_a_total_outside_the_first_column(read):
    with pytest.warns(JaxsaeWarning, match="Line 5.*total"):
        read(TEXT + ",Total,1\n")


def test_padding_after_quotes_leaves_labels_alone(read):
    assert list(read('id,y\n"a" ,1\n5" x,2\n6" x,3\n').id) == ["a", '5" x', '6" x']


def test_a_stray_byte_is_found_on_its_own_line(read):
    with pytest.raises(InputError, match="see line 5"):
        read(TEXT.encode() + "x,Zürich,1\n".encode("cp1252"))


@pytest.mark.parametrize(("code", "cell"), [("-99,9", "-99,90"), (1e30, "1,0E30"), (-9, "-9,0")])
def test_a_missing_code_covers_its_other_spellings(read, code, cell):
    assert_array_equal(read(f"id;y\na;{cell}\nb;2,5\n", missing=code).y, [np.nan, 2.5])


def test_declared_missing_codes(read):
    rows = read("id,y\n-999,-999.0\nb,x\nc,2\n", missing=[-999, "x"], text_columns="ID")
    assert list(rows.ID) == ["-999", "b", "c"]
    assert_array_equal(rows.y, [np.nan, np.nan, 2])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\xef\xbb\xbf\n", "is empty"),
        (b"id,y\n", "no rows"),
        (b"id,y\n1,2\n3\n", "Line 3.*1 field,"),
        (b"id,y\n1,2,3\n", "Line 2.*3 fields"),
        (b'id,y\n"1,2\n3,4\n', "Line 2.*quotes"),
        (b"id,y,id\n1,2,3\n", "several columns named 'id'"),
        (b"id,y\n1,2\nid,y\n3,4\n", "stacks 2 tables"),
        (b"id,y\n1,\x002\n", "binary"),
        (b"PK\x03\x04", "Excel"),
        (b"PAR1\x15", "Parquet"),
        (b"%PDF-1.7", "PDF"),
        (b"id,y\n1,2,5\n2,3,5\n", "Cannot find the header"),
        (b"ids,y\n1,2\n", "Did you mean 'ids'"),
    ],
)
def test_a_file_that_could_be_misread_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, text_columns=["id"])


@pytest.mark.parametrize("unit", limits.LIMITS)
def test_limits(tmp_path, monkeypatch, unit):
    suffix = {"bytes when unpacked": "xlsx", "cells": "parquet"}.get(unit, "csv")
    write_table(CLEAN, path := tmp_path / f"rows.{suffix}")
    monkeypatch.setitem(limits.LIMITS, unit, 2)
    with pytest.raises(InputError, match=f"more than 2 {unit},"):
        read_table(path)


@pytest.mark.parametrize("end", ["", "\n", "\n,,,,\n", "\nSource: a survey\n"])
def test_the_quick_path_agrees_with_the_general_one(read, monkeypatch, end):
    text = 'id,n,m,y,name\n01,5,-999,0.1,"a, b"\n02,6,,1e-05, c\n3,7,1,2.0,NA' + end
    expected = read(text, missing=-999)
    monkeypatch.setattr(regular, "_LARGE", 0)
    assert_frame_equal(read(text, missing=-999), expected, check_exact=True)


def test_the_quick_path_learns_the_decimal_mark_from_whole_numbers(read, monkeypatch):
    monkeypatch.setattr(regular, "_LARGE", 0)
    assert list(read("n;y;z\n1;1.0;2.000\n2;2.0;3.000\n").z) == [2, 3]


def test_a_typed_percentage_is_not_mixed_with_fractions(tmp_path):
    write_table(
        pd.DataFrame({"id": ["a", "b"], "y": [0.154, "15.4%"]}), path := tmp_path / "a.xlsx"
    )
    assert list(read_table(path).y) == ["0.154", "15.4%"]


def test_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active.append(["Read me"])
    sheet = book.create_sheet("data")
    for row in (["Title"], [], ["id", "y", "day"], [1001, 1.234, datetime.date(2024, 2, 1)]):
        sheet.append(row)
    sheet["A4"].number_format = "00000"
    book.save(path)
    assert read_table(path).to_numpy().tolist() == [["01001", 1.234, "2024-02-01"]]
    book.copy_worksheet(sheet)["B4"] = "=1+1"
    book.save(path)
    assert read_table(path, sheet="Data").y[0] == 1.234
    for wanted, message in ((None, "sheet="), ("x", "Its sheets"), (3, "B4.*never calculated")):
        with pytest.raises(InputError, match=message):
            read_table(path, sheet=wanted)


@pytest.mark.parametrize(("suffix", "writer"), [("dta", "dta"), ("sav", "sav"), ("xpt", "xport")])
def test_statistical_formats(tmp_path, suffix, writer):
    path = tmp_path / f"rows.{suffix}"
    getattr(pyreadstat, f"write_{writer}")(CLEAN.assign(code=[1.0, 2, 3], x=[1, -9, 2]), path)
    expected = CLEAN.assign(code=["1", "2", "3"], x=[1, np.nan, 2])
    found = read_table(path, text_columns="code", missing=-9)
    assert_frame_equal(found, expected, check_dtype=False)


def test_sas_dates_shown_as_years_or_quarters(tmp_path):
    days = pd.DataFrame({"year": [366.0], "quarter": [91.0], "n": [366.0]})  # since 1960
    formats = {"year": "YEAR4.", "quarter": "YYQ6.", "n": "BEST12."}
    pyreadstat.write_xport(days, path := tmp_path / "rows.xpt", variable_format=formats)
    expected = [datetime.date(1961, 1, 1), datetime.date(1960, 4, 1), 366]
    assert list(read_table(path).iloc[0]) == expected


def test_typed_columns_are_tidied_as_text_is(tmp_path):
    rows = pd.DataFrame({"id": ["a", "b"], "g": ["u ", ""], "flag": [True, False]})
    rows = rows.assign(y=np.float32([-99.9, 0.5])).set_index("id", drop=False)
    rows.to_parquet(path := tmp_path / "rows.parquet")
    expected = rows.reset_index(drop=True).assign(g=["u", np.nan], y=np.float32([np.nan, 0.5]))
    assert_frame_equal(read_table(path, missing=[-99.9, 0]), expected)


def test_covariates_from_an_index_or_from_polars(read):
    data = {"id": ["b", "a"], "n": [2.0, 1.0], "x": [20, 10]}
    for other in (pd.DataFrame(data).set_index("id"), pl.DataFrame(data)):
        found = read("id,n\na,1\nb,2\n", covariates=other, on="id")
        assert found.to_numpy().tolist() == [["a", 1, 10], ["b", 2, 20]]


def test_covariates_are_joined_and_unmatched_areas_named(read, tmp_path):
    (other := tmp_path / "other.csv").write_text("ID;x\n1E5;3,5\n01001;1\n09;9\n")
    with pytest.warns(JaxsaeWarning) as caught:
        assert_array_equal(read(TEXT, covariates=other, on="id").x, [1, np.nan, 3.5])
    assert "id='NA'" in str(caught[0].message)
    assert "id='09'" in str(caught[1].message)
    for ids, message in ((["NA", "NA"], "repeats"), ([1001, 2], "leading zeros")):
        with pytest.raises(InputError, match=message):
            read(TEXT, covariates=pd.DataFrame({"id": ids, "x": 1}), on="id")


def test_covariates_by_area_or_by_area_and_time(read):
    panel, on = "id,t\na,1\na,2\n", ["id", "t"]
    by_time = pd.DataFrame({"id": "a", "t": [2.0, 1.0], "x": [20, 10]})
    assert list(read(panel, covariates=by_time, on=on).x) == [10, 20]
    assert list(read(panel, covariates=by_time[["id", "x"]][:1], on=on).x) == [20, 20]


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx", "parquet"])
def test_a_round_trip(tmp_path, suffix):
    values = np.exp(np.random.default_rng(0).normal(0, 30, 100))
    labels = ["=1+1", "'=x", "#N/A!", *(f"{code:05}" for code in range(97))]
    rows = pd.DataFrame({"id": labels, "y": [np.nan, *values[1:]], "flag": values > 1})
    write_table(rows.set_index("id"), path := tmp_path / f"rows.{suffix}")
    if suffix == "xlsx":
        assert openpyxl.load_workbook(path).active["A2"].data_type == "s"
    elif suffix == "csv":
        assert path.read_text().splitlines()[1].startswith("'=1+1")
    assert_frame_equal(read_table(path), rows, check_exact=suffix != "xlsx", rtol=1e-15, atol=0)
    assert list(tmp_path.iterdir()) == [path]


def test_awkward_labels_are_written_whole(tmp_path):
    rows = pd.DataFrame({"=id": ["a\r=1", "b"], "y": [0.1, np.nan]})
    write_table(rows, path := tmp_path / "rows.csv")
    assert_frame_equal(read_table(path), rows)
    write_table(pd.DataFrame({"id": [2**60 + 1], "y": 1}), path := tmp_path / "rows.xlsx")
    assert read_table(path).id[0] == str(2**60 + 1)
    with pytest.raises(InputError, match="one column named 'y'"):
        write_table(rows[["y", "y"]], tmp_path / "rows.parquet")


def test_a_stream_that_cannot_hold_a_label():
    with pytest.raises(InputError, match="ascii, has no"):
        write_text(CLEAN, io.TextIOWrapper(io.BytesIO(), encoding="ascii"))


def test_unusable_paths(tmp_path):
    for unusable in (tmp_path / "absent" / "rows.csv", tmp_path):
        with pytest.raises(InputError, match="Cannot read"):
            read_table(unusable)
        with pytest.raises(InputError, match="Cannot write"):
            write_table(CLEAN, unusable)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_failed_write_keeps_the_earlier_file(tmp_path, suffix):
    class Unprintable:
        def __str__(self):
            raise RuntimeError("interrupted")

    (path := tmp_path / f"rows.{suffix}").write_text("earlier")
    with pytest.raises(RuntimeError, match="interrupted"):
        write_table(pd.DataFrame({"y": [1, Unprintable()]}), path)
    assert path.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [path]


def test_a_short_footer_of_a_double_spaced_file(read):
    with pytest.warns(JaxsaeWarning, match="'Provisional'.* skipped as notes"):
        assert_frame_equal(read((TEXT + "Provisional,,\n").replace("\n", "\n\n")), CLEAN)


def test_a_first_row_of_words_is_not_taken_for_the_header(read):
    found = read("Area name,Poverty rate\nA,suppressed\nB,1\nC,2\n")
    assert list(found["Area name"]) == ["A", "B", "C"]


@pytest.mark.parametrize(
    "text",
    ["id y z\n1 a 1 2\n2 b 3 4\n", "Poverty rates 2019\nid y z\na 1 2\nb 3 4\n"],
)
def test_single_spaces_with_row_numbers_or_a_title(read, text):
    assert read(text).to_dict("list") == {"id": ["a", "b"], "y": [1, 3], "z": [2, 4]}


def test_aligned_columns_with_decimal_commas(read):
    assert list(read("id    y   z\na   1,5 2,5\nb  10,5 3,5\n").y) == [1.5, 10.5]


def test_row_names_that_are_labels_are_kept(read):
    expected = pd.DataFrame({"Unnamed: 0": ["a", "b"], "x": [1, 3], "y": [2, 4]})
    assert_frame_equal(read('"x"\t"y"\n"a"\t1\t2\n"b"\t3\t4\n'), expected)
    with pytest.warns(JaxsaeWarning, match="one name too few"):
        assert_frame_equal(read("x\ty\na\t1\t2\nb\t3\t4\n"), expected)


def test_flags_are_counted(read):
    with pytest.warns(JaxsaeWarning, match="flags on 4 .*2 'u'") as caught:
        found = read("id\ty\tz\tw\n1 b\t1.5 u\t: c\t5 m\n2\t2 bp\t3 u\t6 m\n", text_columns="id")
    assert len(caught) == 1
    assert_array_equal(found[["y", "z"]], [[1.5, np.nan], [2, 3]])
    assert (found.id[0], found.w[0]) == ("1 b", "5 m")


def test_a_star_is_missing_only_among_numbers(read):
    found = read("id,y,p\na,*,*\nb,2,**\n")
    assert_array_equal(found.y, [np.nan, 2])
    assert list(found.p) == ["*", "**"]


def test_codes_for_a_missing_value_get_one_warning(read, tmp_path):
    text = "id,y,x\na,1.5,-999\nb,9999,3\nc,2,4\n"
    with pytest.warns(JaxsaeWarning, match="9999 in 'y'; -999 in 'x'.*missing=") as caught:
        table = read(text)
    assert len(caught) == 1
    assert read(text, missing=[-999, 9999]).isna().sum().sum() == 2
    write_table(table, path := tmp_path / "rows.parquet")
    with pytest.warns(JaxsaeWarning, match="column: -999 in 'x'"):
        read_table(path, missing=9999)


def test_repeated_names_are_kept_and_joined(read):
    other = pd.DataFrame([["a", 5, 6, 7]], columns=["id", "low", "x", "x"])
    with pytest.warns(JaxsaeWarning, match="'low'.*left out"):
        found = read("id,low,low\na,1,2\n", covariates=other, on="id")
    assert (list(found), list(found.iloc[0])) == (["id", "low", "low", "x", "x"], ["a", 1, 2, 6, 7])
    for text in ("id,x\na,6\n", "id,x,x\na,6,6\n"):
        with pytest.raises(InputError, match="several columns named 'x'"):
            read(text, covariates=other, on=["id", "x"])


@pytest.mark.parametrize(
    "dtype",
    [
        *[
            object,
            "string",
            "category",
            pd.ArrowDtype(pa.string()),
            pd.ArrowDtype(pa.large_string()),
        ],
        pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string())),
    ],
)
@pytest.mark.parametrize("suffix", ["csv", "tsv"])
def test_no_delimiter_lays_a_formula_bare(tmp_path, dtype, suffix):
    labels = ["=1+1", "a;=1+1", "a\t@b", "a,=1", "a\n=1", "a;'=1", 'a;"=1']
    rows = pd.DataFrame({"x;=id": pd.Series(labels, dtype=dtype), "=y": 0.5})
    write_table(rows, path := tmp_path / f"rows.{suffix}")
    for delimiter in ",;\t":
        cells = [
            it
            for row in csv.reader(io.StringIO(path.read_text()), delimiter=delimiter)
            for it in row
        ]
        assert not [cell for cell in cells if cell.startswith(("=", "@"))]
    assert read_table(path).to_dict("list") == {"x;=id": labels, "=y": [0.5] * 7}


def test_other_spellings_of_the_clean_file(shared):
    clean = read_table(shared / "inputs" / "clean.csv")
    for name in ("clean.csv.gz", "clean.rds", "row_names.txt", "spaces.txt"):
        assert_frame_equal(read_table(shared / "inputs" / name), clean)


def test_real_data_has_no_codes_for_a_missing_value(shared, recwarn):
    assert all(len(read_table(path)) for path in (shared / "data").glob("*.csv"))
    assert not [it for it in recwarn if "missing=" in str(it.message)]


def test_the_county_file(shared):
    path = shared / "data" / "acs_county_2018.csv"
    assert_frame_equal(read_table(path), pd.read_csv(path, dtype={"fips": str}))


def test_files_as_published(shared):
    raw = shared / "data" / "raw"
    totals = read_table(raw / "ACSDT1Y2022.B01003-Data.csv")
    assert list(totals.iloc[0]) == ["0400000US01", "Alabama", 5074296, 0]
    poverty = read_table(raw / "ACSST1Y2023.S1701-Data.csv")
    assert poverty.select_dtypes("number").shape == (52, 372)
    districts = read_table(raw / "cbs_ses_woa_amsterdam.csv")
    assert list(districts.iloc[0, 2:]) == ["GM0363", 457400, 20.8, 29.8, 49.5, -0.1, 1.01]
    assert districts.iloc[-1, 4:].isna().all()
    assert list(read_table(raw / "cbs_veiligheidsbeleving.csv").iloc[0, 3:5]) == [36.7, 18.8]
    with pytest.raises(InputError, match="stacks 47 tables"):
        read_table(raw / "hstpov19.xlsx")
