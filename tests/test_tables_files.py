"""CSV files are read exactly or refused, and written whole or not at all."""

import gzip

import numpy as np
import pandas as pd
import pytest

from jaxsae._errors import InputError
from jaxsae._tables import read_csv, write_csv


@pytest.fixture
def path(tmp_path):
    return tmp_path / "rows.csv"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_codes_stay_text(path, encoding, end):
    lines = ["id,y,name", '01001,1.5,"Doña Ana, NM"', "", "NA,NA,None", "1E5,,null", ""]
    path.write_bytes(end.join(lines).encode(encoding))
    rows = read_csv(path, text_columns=["id"])
    assert list(rows.id) == ["01001", "NA", "1E5"]
    assert list(rows.name) == ["Doña Ana, NM", "None", "null"]
    np.testing.assert_array_equal(rows.y, [1.5, np.nan, np.nan])


def test_a_round_trip_is_exact(path):
    values = np.exp(np.random.default_rng(0).normal(0, 30, 1000))
    rows = pd.DataFrame({"id": [f"{code:05}" for code in range(1000)], "y": values})
    write_csv(rows, path)
    pd.testing.assert_frame_equal(read_csv(path, text_columns=["id"]), rows, check_exact=True)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\xef\xbb\xbf\n", "is empty"),
        (b"id,y\n", "no rows"),
        (b"id,y\n1,2\n3\n", "Line 3.*1 field,"),
        (b"id,y\n1,2,3\n", "Line 2.*3 fields"),
        (b'id,y\n"1,2\n3,4\n', "Line 2.*quotes"),
        (b"id,y,y\n1,2,3\n", "several columns named 'y'"),
        (b"id;y\n1;2,5\n", "semicolons"),
        (b'"id";"y, %"\n1;2,5\n', "semicolons"),
        (b"id\ty\n1\t2\n", "tabs"),
        (b"Table 1\nid,y\n1,2\n", "title"),
        ("id,y\nDoña,2\n".encode("cp1252"), "not UTF-8 .see line 2"),
        ("id,y\n1,2\n".encode("utf-16"), "UTF-16"),
        (b"id,y\n1,\x002\n", "binary"),
        (b"PK\x03\x04", "Excel"),
        (gzip.compress(b"id,y\n1,2\n", mtime=0), "gzip"),
        (b"ID,y\n1,2\n", "Did you mean 'ID'"),
    ],
)
def test_a_file_that_could_be_misread_is_refused(path, content, message):
    path.write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_csv(path, text_columns=["id"])


def test_unusable_paths(path):
    for unusable in (path / "absent.csv", path.parent):
        with pytest.raises(InputError, match="Cannot read"):
            read_csv(unusable)
        with pytest.raises(InputError, match="Cannot write"):
            write_csv(pd.DataFrame({"y": [1]}), unusable)


def test_a_failed_write_keeps_the_earlier_file(path):
    class Unprintable:
        def __str__(self):
            raise RuntimeError("interrupted")

    path.write_text("earlier")
    with pytest.raises(RuntimeError, match="interrupted"):
        write_csv(pd.DataFrame({"y": [1, Unprintable()]}), path)
    assert path.read_text() == "earlier"
    assert list(path.parent.iterdir()) == [path]


def test_the_county_file(shared):
    rows = read_csv(shared / "data" / "acs_county_2018.csv", text_columns=["fips"])
    assert (len(rows), rows.fips[0], rows.poverty.isna().sum()) == (3142, "01001", 1)
