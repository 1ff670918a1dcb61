"""Archives, workbooks, and the files of R, Stata and SPSS."""

import bz2
import datetime
import gzip
import lzma
import subprocess
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from saved_files import edited, ods, rows_of, strict_xlsx, xls, xlsx, zipped

from jaxsae import InputError, JaxsaeWarning, read_table, write_table
from jaxsae._files import limits

TEXT = b"id,y\na,1.5\nb,2.5\n"
ROWS = [["id", "y"], ["a", 1.5], ["b", 2.5]]
TABLE = pd.DataFrame(ROWS[1:], columns=ROWS[0])


@pytest.fixture
def read(tmp_path):
    def read(content, name="rows", **options):
        (tmp_path / name).write_bytes(content)
        return read_table(tmp_path / name, **options)

    return read


def _bytes(make):
    return lambda table, path: path.write_bytes(make(table))


def _csv(table, **options):
    return table.to_csv(index=False, **options).encode()


def _for_r(table):
    return table.astype({"id": object}).set_axis(pd.Index(list(table), dtype=object), axis=1)


WRITERS = {
    **dict.fromkeys(["csv", "tsv", "xlsx", "parquet"], write_table),
    "semicolons.csv": _bytes(lambda it: _csv(it, sep=";", decimal=",", quoting=1)),
    "csv.gz": _bytes(lambda it: gzip.compress(_csv(it))),
    "csv.bz2": _bytes(lambda it: bz2.compress(_csv(it))),
    "csv.xz": _bytes(lambda it: lzma.compress(_csv(it))),
    "zip": _bytes(lambda it: zipped({"data/a.csv": _csv(it)})),
    "txt": _bytes(lambda it: _csv(it, sep=" ", quoting=2)),
    "xls": _bytes(lambda it: xls(rows_of(it))),
    "ods": _bytes(lambda it: ods(rows_of(it))),
    "strict.xlsx": _bytes(lambda it: strict_xlsx(rows_of(it))),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "rds": lambda table, path: rdata.write_rds(path, _for_r(table)),
    "rda": lambda table, path: rdata.write_rda(path, {"areas": _for_r(table)}),
}
LABELS = st.text("abNA019éŁ ,;|\"'-+@(", min_size=1, max_size=8).filter(lambda it: it == it.strip())
NUMBERS = st.floats(-1e12, 1e12).map(lambda it: float(f"{it:.12g}") if abs(it) > 1e-30 else 0.0)
AREAS = st.lists(st.tuples(LABELS, NUMBERS | st.just(np.nan), st.integers(0, 10**9)), max_size=6)


@pytest.mark.smoke
@pytest.mark.filterwarnings("ignore:.*look like codes for a missing value")
@pytest.mark.parametrize("suffix", WRITERS)
@settings(max_examples=25, derandomize=True, database=None, deadline=None)
@given(rows=AREAS)
def test_a_table_in_any_form_reads_back_equal(tmp_path_factory, suffix, rows):
    if suffix not in ("csv", "tsv"):  # another writer's apostrophe is taken for ours
        rows = [(label.replace("'", "b"), *rest) for label, *rest in rows]
    table = pd.DataFrame([("01001", 0.5, 3), *rows, ("NA", -1.25, 4)], columns=["id", "y", "n"])
    WRITERS[suffix](table, path := tmp_path_factory.getbasetemp() / f"any.{suffix}")
    found = read_table(path, text_columns="id")
    assert_frame_equal(found, table, check_dtype=False, check_exact=True)


def test_plain_text_imports_no_library_of_another_format(tmp_path):
    (path := tmp_path / "rows.csv").write_bytes(TEXT)
    code = "import sys, jaxsae; jaxsae.read_table(sys.argv[1]); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code, path], capture_output=True, check=True)
    heavy = {b"rdata", b"xarray", b"python_calamine", b"openpyxl", b"pyreadstat", b"jax"}
    assert not heavy & set(done.stdout.split())


def test_the_table_among_the_files_of_an_archive(read):
    beside = {"README.txt": "a,b\n1,2", "__MACOSX/._a.csv": "", "a-Column-Metadata.csv": "a,b\n1,2"}
    assert_frame_equal(read(zipped({**beside, "a.csv": TEXT})), TABLE)
    assert_frame_equal(read(zipped({"a.xlsx": xlsx(ROWS)}), sheet="Sheet"), TABLE)
    both = zipped({"a.csv": "id,z\na,1", "b.csv.gz": gzip.compress(TEXT)})
    with pytest.raises(InputError, match=r"'a\.csv', 'b\.csv\.gz'.*sheet="):
        read(both)
    assert_frame_equal(read(both, sheet="b.csv.gz"), TABLE)


def test_a_packed_file_keeps_its_format(read, tmp_path):
    pyreadstat.write_dta(TABLE, path := tmp_path / "a.dta")
    assert_frame_equal(read(gzip.compress(path.read_bytes()), "a.dta.gz"), TABLE)


@pytest.mark.parametrize(
    "pack", [gzip.compress, bz2.compress, lzma.compress, lambda it: zipped({"a.csv": it})]
)
def test_limits_apply_after_unpacking(read, monkeypatch, pack):
    with pytest.raises(InputError, match="Cannot read"):
        read(pack(TEXT)[:-9])
    monkeypatch.setitem(limits.LIMITS, "bytes when unpacked", 1000)
    with pytest.raises(InputError, match="1,000 bytes when unpacked"):
        read(pack(TEXT + b"c,1\n" * 1000))


def test_repeated_cells_count_towards_the_limits(read):
    repeated = "<table:table-row>", '<table:table-row table:number-rows-repeated="999999999">'
    with pytest.raises(InputError, match="which is the limit"):
        read(edited(ods(ROWS), repeated))


def test_formulas_saved_as_zero(read):
    book = xlsx([["id", "y"], ["a", "=1+1"], ["b", "=2-2"]])
    book = edited(book, ("<v></v>" if b"<v></v>" in book else "<v />", "<v>0</v>"))
    with pytest.raises(InputError, match=r"B2.*never calculated"):
        read(book)
    calculated = edited(book, ("1+1</f><v>0", "1+1</f><v>2"))
    with pytest.warns(JaxsaeWarning, match="cell B3"):
        assert list(read(calculated).y) == [2, 0]
    assert list(read(edited(book, ('fullCalcOnLoad="1"', ""))).y) == [0, 0]


def test_codes_are_read_as_their_cells_show_them(read):
    def pad(sheet):
        sheet["A2"].number_format = "00000"

    rows = [["id", "y"], [1001, 1.5], [1003, 2.5]]
    book = edited(xlsx(rows, pad), ("<v>1001<", "<v>1001.0<"), ("<v>1003<", "<v>1003.0<"))
    for content in (book, edited(ods(rows), (">1001<", ">01001<"))):
        assert list(read(content, text_columns="id").id) == ["01001", "1003"]
    assert list(read(xls(rows), text_columns="id").id) == ["1001", "1003"]


def test_hidden_rows_are_read_with_a_warning(read):
    def hide(sheet):
        sheet.row_dimensions[3].hidden = True

    last = '><table:table-cell office:value-type="string"><text:p>b'
    for book in (xlsx(ROWS, hide), edited(ods(ROWS), (last, f' table:visibility="filter"{last}'))):
        with pytest.warns(JaxsaeWarning, match=r"1 hidden row \(3\)"):
            assert_frame_equal(read(book), TABLE)


@pytest.mark.parametrize("save", [xlsx, ods, lambda it: _csv(pd.DataFrame(it), header=False)])
@pytest.mark.parametrize("row", [["#REF!", 3.5], ["#REF!", None], ["#NAME?", 3.5]])
def test_an_error_value_is_no_label(read, save, row):
    for keys in ((), "id"):
        with pytest.raises(InputError, match=r"'id'.*spreadsheet error #.* line 4"):
            read(save([*ROWS, row]), text_columns=keys)
    assert read(save([*ROWS, ["c", "#DIV/0!"]])).y[2] == "#DIV/0!"


def test_an_escaped_line_break_is_a_space(read):
    found = read(xlsx([["id", "mean_x000D_\nrent", "a_x000D_b"], ["a_x000D_", 1, 2]]))
    assert (list(found), found.id[0]) == (["id", "mean rent", "a b"], "a")


@pytest.mark.parametrize(
    ("kind", "shown", "value"),
    [
        *(("sav", it, 13_773_456_000) for it in ("QYR8", "MOYR8", "DATE9", "DATETIME22")),
        *(("dta", it, 21_640) for it in ("%td", "%tdCCYY-NN-DD", "%-tdDD_Mon", "%dM_d,_CY")),
        *(("dta", it, 21_640 * 86_400_000) for it in ("%tc", "%tcCCYY-NN-DD_HH:MM")),
        *(("dta", it, 237) for it in ("%tq", "%tqCCYY!qq")),
        ("dta", "%tm", 711),
    ],
)
def test_periods_of_spss_and_stata_are_dates(tmp_path, kind, shown, value):
    write, path = getattr(pyreadstat, f"write_{kind}"), tmp_path / f"rows.{kind}"
    write(pd.DataFrame({"t": [value, np.nan], "y": 1.0}), path, variable_format={"t": shown})
    first, second = read_table(path).t
    assert pd.Timestamp(first) == pd.Timestamp("2019-04-01")
    assert pd.isna(second)


def test_years_of_stata_stay_years(tmp_path):
    path = tmp_path / "rows.dta"
    pyreadstat.write_dta(pd.DataFrame({"t": [2019.0]}), path, variable_format={"t": "%ty"})
    assert list(read_table(path).t) == [2019]


@pytest.mark.parametrize("encoding", [None, "latin-1", "cp1250", "utf_8"])
@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_unicode_overrides_the_encoding_option(tmp_path, kind, encoding):
    table = TABLE.assign(id=["Łódź", "Doña"])
    getattr(pyreadstat, f"write_{kind}")(table, path := tmp_path / f"rows.{kind}")
    assert_frame_equal(read_table(path, encoding=encoding), table)


@pytest.mark.parametrize("version", [114, 117])
def test_an_old_stata_file_does_not_declare_its_code_page(read, tmp_path, version):
    TABLE.assign(id=["XXXX", "b"]).to_stata(path := tmp_path / "a.dta", version=version)
    polish, spanish = (
        path.read_bytes().replace(b"XXXX", it)
        for it in ("Łódź".encode("cp1250"), "Doña".encode("cp1252"))
    )
    assert read(polish, "b.dta", encoding="cp1250").id[0] == "Łódź"
    assert read(spanish, "b.dta", encoding="latin-1").id[0] == "Doña"
    with pytest.raises(InputError, match="encoding="):
        read(polish, "b.dta")
    with pytest.warns(JaxsaeWarning, match="Windows-1252"):
        assert read(spanish, "b.dta").id[0] == "Doña"


def _r_vector(kind, values, **attributes):
    """In R's ASCII serialisation: 13 is integer, 14 double, 16 character and 19 a list."""
    if kind == 16:
        values = ["9\n-1" if it is None else f"262153\n{len(it)}\n{it}" for it in values]
    pairs = [f"1026\n1\n262153\n{len(key)}\n{key}\n{it}" for key, it in attributes.items()]
    parts = [kind + (768 if pairs else 0), len(values), *values, *pairs, *([254] if pairs else [])]
    return "\n".join(map(str, parts))


@pytest.mark.smoke
def test_the_types_of_r(read):
    def classed(kind, values, name, **more):
        return _r_vector(kind, values, **more, **{"class": _r_vector(16, [name])})

    columns = [
        classed(13, [2, "NA"], "factor", levels=_r_vector(16, ["b", "a"])),
        classed(14, [17_987, "NA"], "Date"),
        _r_vector(13, [7, "NA"]),
        _r_vector(16, ["NA", None]),
        _r_vector(19, [_r_vector(14, [1, 2])] * 2),
    ]
    names = {"names": _r_vector(16, ["g", "day", "x", "x", "shape"])}
    names["row.names"] = _r_vector(16, ["north", "south"])
    content = f"A\n2\n262658\n131840\n{classed(19, columns, 'data.frame', **names)}\n"
    with pytest.warns(JaxsaeWarning, match="'shape'.*left out"):
        found = read(content.encode())
    assert list(found) == ["Unnamed: 0", "g", "day", "x", "x"]
    assert list(found.iloc[0]) == ["north", "a", datetime.datetime(2019, 4, 1), 7, "NA"]
    assert found.iloc[1, 1:].isna().all()
    assert list(found.g.cat.categories) == ["b", "a"]


def test_the_data_frames_of_a_workspace(tmp_path):
    objects = {"a": _for_r(TABLE[:1]), "k": np.ones(2), "b": _for_r(TABLE)}
    rdata.write_rda(path := tmp_path / "all.RData", objects)
    with pytest.raises(InputError, match=r"'a', 'b'.*sheet="):
        read_table(path)
    assert_frame_equal(read_table(path, sheet="b"), TABLE)
    rdata.write_rds(path, np.ones(2))
    with pytest.raises(InputError, match="holds no data frame"):
        read_table(path)


def test_published_files_of_these_formats(shared):
    raw = shared / "data" / "raw"
    saipe = read_table(raw / "est19all.xls")
    assert (saipe.shape, list(saipe.iloc[1, :5])) == (
        (3194, 31),
        ["01", "000", "AL", "Alabama", 747478],
    )
    assert read_table(raw / "emilia_cs.rds").shape == (38, 8)
    assert read_table(raw / "eusilcA_smpAgg.rda").Domain[0] == "Amstetten"
    assert read_table(raw / "chr_mn_2020.xlsx", sheet=4).shape == (88, 240)
    assert read_table(raw / "incd_state.csv").iloc[:, 3].count() == 58
    with pytest.warns(JaxsaeWarning, match="flags on 195"):
        assert read_table(raw / "ilc_li41.tsv.gz")["2014"][0] == 13.2
