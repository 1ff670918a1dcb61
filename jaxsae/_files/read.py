"""`read_table`: from a path to the reader of its format."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsae._atomic import user_path
from jaxsae._errors import InputError
from jaxsae._files import opendocument, r_data, statistical, typed
from jaxsae._files.archives import ZIP, Contents, unpack, zipped_workbook
from jaxsae._files.calamine import split_sheet
from jaxsae._files.delimited import ALIGNED, prepare_text, split_text
from jaxsae._files.encodings import decode
from jaxsae._files.formulas import unguarded
from jaxsae._files.grid import Grid, Row, find_table
from jaxsae._files.join import join
from jaxsae._files.limits import LIMITS, require_within
from jaxsae._files.names import checked_header, index_as_columns
from jaxsae._files.regular import regular_table
from jaxsae._files.row_names import align_header
from jaxsae._files.values import Conventions, convert
from jaxsae._files.xlsx import split_xlsx
from jaxsae._sentinels import warn_of_codes
from jaxsae._tables.columns import Columns, parse_numbers
from jaxsae._tables.messages import require_choice, require_count
from jaxsae._waiting import announced

_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_ENCRYPTED = "EncryptedPackage".encode("utf-16-le")


@announced("Reading the file")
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
    """Read a text, Excel, ods, Parquet, R, Stata, SPSS or SAS file as it was saved, zipped or not.

    Titles, empty rows and footnotes are skipped, and codes such as 01001 stay text. What the file
    leaves in doubt raises an `InputError` that names the option to give.

    Args:
        path: The file.
        sheet: a workbook's sheet, an archive's file or R's data frame, by name or number from 1.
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

    Returns:
        The table, in pandas.

    Raises:
        InputError: If the file is absent, damaged or ambiguous.

    Examples:
        >>> import jaxsae
        >>> jaxsae.write_table(jaxsae.datasets.milk(), "milk.xlsx")
        >>> jaxsae.read_table("milk.xlsx").shape
        (43, 6)
    """
    keys, codes = _listed(on), _listed(missing)
    if (covariates is None) != (not keys):
        raise InputError("Give covariates= and on= together: the second table and the area column.")
    _check_options(decimal, date_order, header_row)
    rules = Conventions([*_listed(text_columns), *keys[:1]], codes, decimal, date_order)
    table = _read(path, rules, sheet, encoding, delimiter, header_row)
    numeric = ((name, it) for name, it in table.items() if it.dtype.kind in "fiu")
    warn_of_codes(((name, parse_numbers(it)) for name, it in numeric), path)
    if covariates is None:
        return table
    table = table.set_axis(checked_header(list(table.columns), keys, path), axis=1)
    if not isinstance(covariates, str | os.PathLike):
        return join(table, _as_pandas(covariates), keys, "the covariate table")
    shared = {"encoding": encoding, "missing": codes, "decimal": decimal, "date_order": date_order}
    return join(table, read_companion(covariates, keys[0], **shared), keys, str(covariates))


def read_companion(
    path: str | os.PathLike[str],
    area: str | list[str],
    *,
    decimal: Any,
    date_order: Any,
    **options: Any,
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
    data = read_bytes(path)
    with reading(path, "an Excel workbook or an archive"):
        contents = unpack(data, Path(path).name, sheet, path)
    if contents.data.startswith(b"%PDF"):
        raise InputError(f"{path} is a PDF document. Save its table as CSV or xlsx.")
    if contents.data.startswith((ZIP, _OLD_OFFICE)):
        with reading(path, "an Excel or OpenDocument workbook"):
            rows, delimiter = _split_workbook(contents, path), None
        grid = find_table(rows, header_row, path)
    elif (table := _read_typed(contents, encoding, path)) is not None:
        return typed.tidy(table, rules, path)
    else:
        text, delimiter = prepare_text(decode(contents.data, encoding, path), delimiter, path)
        grid = _text_grid(text, delimiter, header_row, rules, path)
        grid = grid._replace(header=[unguarded(name, delimiter) for name in grid.header])
    header = checked_header(grid.header, list(rules.text_columns), path)
    return convert(grid._replace(header=header), rules, delimiter, path)


def read_cells(contents: Contents, path: object) -> tuple[list[Row] | pd.DataFrame, str | None]:
    """Rows of text with their delimiter, before any header is sought; or a table that has types."""
    if contents.data.startswith((ZIP, _OLD_OFFICE)):
        with reading(path, "an Excel or OpenDocument workbook"):
            return _split_workbook(contents, path), None
    if (table := _read_typed(contents, None, path)) is not None:
        return typed.tidy(table, Conventions((), (), None, None), path), None
    text, delimiter = prepare_text(decode(contents.data, None, path), None, path)
    return list(split_text(text, delimiter, path)), delimiter


def _split_workbook(contents: Contents, path: object) -> list[Row]:
    data, _, sheet = contents
    kind = zipped_workbook(data) if data.startswith(ZIP) else "xls"
    if kind == "xlsx":
        return split_xlsx(data, sheet, path)
    if kind == "xlsb" or (kind == "xls" and _ENCRYPTED in data):
        raise InputError(
            f"{path} is a binary or password-protected workbook. Save it as plain xlsx."
        )
    return split_sheet(data, opendocument.survey(data, path) if kind == "ods" else {}, sheet, path)


def _text_grid(
    text: str, delimiter: str, header_row: int | None, rules: Conventions, path: object
) -> Grid:
    rows = split_text(text, delimiter, path)
    head = list(islice(rows, 200))
    may_be_plain = header_row is None and rules.decimal != "," and delimiter != ALIGNED
    if may_be_plain and (grid := regular_table(text, head, delimiter, rules.text_columns, path)):
        return grid
    table = [row for row in (*head, *rows) if row[0] >= (header_row or 1)] or head
    return find_table(align_header(table, text, delimiter, path), header_row, path)


def _read_typed(contents: Contents, encoding: str | None, path: object) -> pd.DataFrame | None:
    data, suffix, sheet = contents
    if r_data.SIGNATURE.match(data):
        with reading(path, "a file of R"):
            return r_data.read_r(data, sheet, encoding, path)
    if sheet is not None:
        raise InputError(f"{path} is not a workbook, so it takes no sheet=.")
    if data.startswith(b"PAR1\x15"):
        with reading(path, "Parquet"):
            return typed.read_parquet(data, path)
    if suffix in statistical.READERS:
        with reading(path, f"a {suffix} file"):
            return statistical.read_statistical(data, suffix, encoding, path)
    return None


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a file, not a {type(path).__name__}.")
    try:
        with user_path(path).open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            require_within(path, size, "bytes")
            data = file.read(size or LIMITS["bytes"] + 1)  # a pipe has no size
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    require_within(path, len(data), "bytes")
    return data


@contextmanager
def reading(path: object, kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, ImportError, Warning, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a damaged file can make its library raise anything, or panic
        raise InputError(f"Cannot read {path} as {kind}: {error}") from error
