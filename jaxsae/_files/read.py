"""`read_table`: from a path to the reader of its format."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsae._errors import InputError
from jaxsae._files import typed
from jaxsae._files.delimited import prepare_text, split_text
from jaxsae._files.encodings import decode
from jaxsae._files.grid import Grid, find_table
from jaxsae._files.join import join
from jaxsae._files.limits import LIMITS, require_within
from jaxsae._files.names import checked_header, index_as_columns, respell
from jaxsae._files.regular import regular_table
from jaxsae._files.values import Conventions, convert
from jaxsae._files.workbook import split_workbook
from jaxsae._files.write import unguarded
from jaxsae._tables.columns import Columns
from jaxsae._tables.messages import require_choice, require_count, unknown_column

_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old (xls) or password-protected Excel workbook. Save it as plain xlsx",
    b"\x1f\x8b": "a gzip archive. Unpack it",
    b"%PDF": "a PDF document. Save its table as CSV or xlsx",
}


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    header_row: int | None = None,
    text_columns: str | Iterable[str] = (),
    missing: str | float | Iterable[str | float] = (),
    covariates: str | os.PathLike[str] | pd.DataFrame | None = None,
    on: str | Iterable[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx, Parquet, Stata, SPSS or SAS file as it was saved.

    Titles, empty rows and footnotes are skipped, and codes such as 01001 stay text. What the file
    leaves in doubt raises an `InputError` that names the option to give.

    Args:
        sheet: a workbook's sheet, by name or by number from 1.
        encoding: the code page of a file that is not Unicode, such as "cp1250".
        delimiter: the character between fields, or "tab".
        decimal: the decimal mark, "." or ",".
        date_order: "dmy" or "mdy", for dates such as 01/02/2024.
        header_row: the line that names the columns, from 1.
        text_columns: columns to keep as text, in which only an empty cell is missing.
        missing: further codes for a missing value, such as -999.
        covariates: a second file or table whose columns are added. A warning names unmatched rows.
        on: the area column to join on, which is kept as text, then any further keys such as the
            time. Those are used if the second table has them.

    Example:
        >>> read_table("direct.xlsx", covariates="register.csv", on="fips")  # doctest: +SKIP
    """
    keys, codes = _listed(on), _listed(missing)
    if (covariates is None) != (not keys):
        raise InputError("Give covariates= and on= together: the second table and the area column.")
    _check_options(decimal, date_order, header_row)
    rules = Conventions([*_listed(text_columns), *keys[:1]], codes, decimal, date_order)
    table = _read(path, rules, sheet, encoding, delimiter, header_row)
    if covariates is None:
        return table
    table = respell(table, keys)
    if absent := [key for key in keys if key not in table]:
        raise unknown_column(absent[0], table.columns, f"the options for {path}")
    if not isinstance(covariates, str | os.PathLike):
        return join(table, _as_pandas(covariates), keys, "the covariate table")
    shared = {"encoding": encoding, "missing": codes, "decimal": decimal, "date_order": date_order}
    return join(table, read_companion(covariates, keys[0], **shared), keys, str(covariates))


def read_companion(
    path: str | os.PathLike[str], area: str, *, decimal: Any, date_order: Any, **options: Any
) -> pd.DataFrame:
    """A second file, which borrows the first one's conventions only if it cannot do without."""
    try:
        return read_table(path, text_columns=area, **options)
    except InputError:
        if decimal is None and date_order is None:
            raise
    return read_table(path, text_columns=area, decimal=decimal, date_order=date_order, **options)


def _as_pandas(table: Any) -> pd.DataFrame:
    return index_as_columns(table) if isinstance(table, pd.DataFrame) else Columns(table).frame()


def _listed(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _check_options(decimal: str | None, date_order: str | None, header_row: int | None) -> None:
    if decimal is not None:
        require_choice("decimal=", decimal, [".", ","])
    if date_order is not None:
        require_choice("date_order=", date_order, ["dmy", "mdy"])
    if header_row is not None:
        require_count("header_row=", header_row, 1)


def _read(
    path: str | os.PathLike[str],
    rules: Conventions,
    sheet: str | int | None,
    encoding: str | None,
    delimiter: str | None,
    header_row: int | None,
) -> pd.DataFrame:
    data = _read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        with _reading(path, "an Excel workbook"):
            rows, delimiter = split_workbook(data, sheet, path), None
        grid = find_table(rows, header_row, path)
    elif sheet is not None:
        raise InputError(f"{path} is not a workbook, so it takes no sheet=.")
    elif (table := _read_typed(data, encoding, path)) is not None:
        return typed.tidy(table, rules, path)
    else:
        text, delimiter = prepare_text(decode(data, encoding, path), delimiter, path)
        grid = _text_grid(text, delimiter, header_row, rules, path)
        grid = grid._replace(header=list(map(unguarded, grid.header)))
    header = checked_header(grid.header, list(rules.text_columns), path)
    return convert(grid._replace(header=header), rules, delimiter, path)


def _text_grid(
    text: str, delimiter: str, header_row: int | None, rules: Conventions, path: object
) -> Grid:
    rows = split_text(text, delimiter, path)
    head = list(islice(rows, 200))
    may_be_plain = header_row is None and rules.decimal != ","
    if may_be_plain and (grid := regular_table(text, head, delimiter, rules.text_columns, path)):
        return grid
    return find_table([*head, *rows], header_row, path)


def _read_typed(
    data: bytes, encoding: str | None, path: str | os.PathLike[str]
) -> pd.DataFrame | None:
    if data.startswith(b"PAR1\x15"):
        with _reading(path, "Parquet"):
            return typed.read_parquet(data, path)
    if (suffix := Path(path).suffix.lower()) in typed.STATISTICAL:
        with _reading(path, f"a {suffix} file"):
            return typed.read_statistical(data, suffix, encoding, path)
    return None


def _read_bytes(path: str | os.PathLike[str]) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a file, not a {type(path).__name__}.")
    try:
        with Path(path).expanduser().open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            require_within(path, size, "bytes")
            data = file.read(size or LIMITS["bytes"] + 1)  # a pipe has no size
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    require_within(path, len(data), "bytes")
    for signature, kind in _UNREAD.items():
        if data.startswith(signature):
            raise InputError(f"{path} is {kind}.")
    return data


@contextmanager
def _reading(path: object, kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, ImportError):
        raise
    except Exception as error:  # a damaged file can make its library raise anything
        raise InputError(f"Cannot read {path} as {kind}: {error}") from error
