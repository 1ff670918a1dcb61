"""One sheet of an xlsx workbook as rows of cells."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from jaxsae._errors import InputError
from jaxsae._files.grid import Row
from jaxsae._files.limits import require_within
from jaxsae._files.numbers import Stored
from jaxsae._tables.messages import name_labels, show


def split_workbook(data: bytes, sheet: str | int | None, path: object) -> list[Row]:
    """The rows that are not blank, all of one width."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        require_within(path, sum(it.file_size for it in archive.infolist()), "bytes when unpacked")
        if not any(name.endswith("workbook.xml") for name in archive.namelist()):
            raise InputError(f"{path} is a zip archive but not xlsx. Unpack it, or save as xlsx.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        rows = list(_rows(data, sheet, path))
    width = max((len(cells) for _, cells in rows), default=0)
    require_within(path, width * len(rows), "cells of text")
    return [(line, cells + ("",) * (width - len(cells))) for line, cells in rows]


def _open(data: bytes, *, results: bool) -> Any:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs declare too few rows
    return book


def _rows(data: bytes, wanted: str | int | None, path: object) -> Iterator[Row]:
    sheet = _choose(_open(data, results=False).worksheets, wanted, path)
    results: list[Any] = []
    size = 0
    for line, cells in enumerate(sheet.iter_rows(), 1):
        require_within(path, size := size + len(cells), "cells of text")
        require_within(path, line - 1, "rows")
        shown = cells
        if any(cell.data_type == "f" for cell in cells):
            results = results or list(_open(data, results=True)[sheet.title].iter_rows())
            _require_results(cells, shown := results[line - 1], path)
        if any(texts := tuple(map(_text, shown))):
            yield line, texts


def _require_results(cells: Any, results: Any, path: object) -> None:
    for cell, result in zip(cells, results, strict=True):
        if cell.data_type == "f" and result.value is None and result.data_type == "n":
            raise InputError(
                f"Cell {cell.coordinate} of {path} has a formula that was never calculated. "
                "Open the workbook in a spreadsheet program and save it."
            )


def _choose(sheets: list[Any], wanted: str | int | None, path: object) -> Any:
    if wanted is None:
        tables = [it for it in sheets if it.sheet_state == "visible" and _holds_table(it)]
        if len(tables) > 1:
            titles = name_labels([it.title for it in tables], limit=20)
            raise InputError(f"{path} has tables on sheets {titles}. Choose one with sheet=.")
        return (tables or sheets)[0]
    by_key = {str(number): it for number, it in enumerate(sheets, 1)}
    by_key |= {it.title.strip().casefold(): it for it in sheets}
    if (key := str(wanted).strip().casefold()) not in by_key:
        titles = name_labels([it.title for it in sheets], limit=20)
        raise InputError(f"{path} has no sheet {show(wanted)}. Its sheets are {titles}.")
    return by_key[key]


def _holds_table(sheet: Any) -> bool:
    rows = islice(sheet.iter_rows(values_only=True), 200)
    return sum(sum(value is not None for value in row) > 1 for row in rows) > 1


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if type(value) is int and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))  # a code that is shown with its zeros
    if type(value) in (int, float):
        return Stored(value)
    return "" if value is None else str(value).strip()
