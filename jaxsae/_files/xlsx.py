"""One sheet of an xlsx workbook as rows of cells.

openpyxl reads it, since calamine shows no formulas, error values or number formats.
"""

import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from jaxsae._errors import InputError, warn
from jaxsae._files.choice import choose
from jaxsae._files.grid import Row
from jaxsae._files.limits import require_within
from jaxsae._files.sheets import cell_text, holds_table, of_one_width, warn_of_hidden

_STRICT = b"http://purl.oclc.org/ooxml/"
_STRICT_NAMESPACE = re.compile(re.escape(_STRICT) + rb"(\w+)/")
_CALCULATE_ON_LOAD = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")
_HIDDEN_ROW = re.compile(rb"""<(?:\w+:)?row(?=[^<>]*\shidden=["'](?:1|true))[^<>]*\sr=["'](\d+)""")
_RECALCULATE = "Open the workbook in a spreadsheet program, recalculate it and save it."


def split_xlsx(data: bytes, wanted: str | int | None, path: object) -> list[Row]:
    """The rows that are not blank, all of one width."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        require_within(path, sum(it.file_size for it in archive.infolist()), "bytes when unpacked")
        settings = archive.read(
            next(it for it in archive.namelist() if it.endswith("workbook.xml"))
        )
        if _STRICT + b"spreadsheetml" in settings:
            data = _as_transitional(archive)
        sheet = _choose(_open(data, results=False).worksheets, wanted, path)
        formulas: list[Any] = []
        rows = list(_rows(data, sheet, formulas, path))
        hidden = set(map(int, _HIDDEN_ROW.findall(archive.read(sheet._worksheet_path))))  # noqa: SLF001
    if _CALCULATE_ON_LOAD.search(settings):
        _check_placeholders(formulas, path)
    warn_of_hidden(rows, hidden, path)
    return of_one_width(rows, path)


def _as_transitional(archive: zipfile.ZipFile) -> bytes:
    """As far as cells go, Strict Open XML is the usual format under other namespaces."""
    usual = rb"http://schemas.openxmlformats.org/\1/2006/"
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as rewritten:
        for name in dict.fromkeys(archive.namelist()):
            rewritten.writestr(name, _STRICT_NAMESPACE.sub(usual, archive.read(name)))
    return copy.getvalue()


def _open(data: bytes, *, results: bool) -> Any:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs declare too few rows
    return book


def _choose(sheets: list[Any], wanted: str | int | None, path: object) -> Any:
    by_title = {it.title: it for it in sheets}
    visible = (it for it in sheets if it.sheet_state == "visible")
    tables = (it.title for it in visible if holds_table(it.iter_rows(values_only=True)))
    return by_title[choose(list(by_title), tables, wanted, "sheet", path)]


def _rows(data: bytes, sheet: Any, formulas: list[Any], path: object) -> Iterator[Row]:
    """Adds the saved result of each formula to `formulas`."""
    results: list[Any] = []
    size = 0
    for line, cells in enumerate(sheet.iter_rows(), 1):
        require_within(path, size := size + len(cells), "cells of text")
        require_within(path, line - 1, "rows")
        shown = cells
        if any(cell.data_type == "f" for cell in cells):
            results = results or list(_open(data, results=True)[sheet.title].iter_rows())
            formulas += _saved_results(cells, shown := results[line - 1], path)
        if any(texts := tuple(map(_text, shown))):
            yield line, texts


def _text(cell: Any) -> str:
    return cell_text(cell.value, cell.number_format if type(cell.value) in (int, float) else "")


def _saved_results(cells: Any, results: Any, path: object) -> Iterator[Any]:
    for cell, result in zip(cells, results, strict=True):
        if cell.data_type != "f":
            continue
        if result.value is None and result.data_type == "n":
            raise _never_calculated(cell, path)
        yield result


def _check_placeholders(results: list[Any], path: object) -> None:
    """A program that cannot calculate saves 0, and asks the spreadsheet to do so on loading."""
    by_column = defaultdict(list)
    for result in results:
        by_column[result.column].append(result)
    for column in by_column.values():
        if all(map(_is_placeholder, column)):
            raise _never_calculated(column[0], path)
    if zero := next(filter(_is_placeholder, results), None):
        warn(
            f"{path} asks to be recalculated, so the 0 saved for the formula in cell "
            f"{zero.coordinate} may not be its value. {_RECALCULATE}"
        )


def _is_placeholder(result: Any) -> bool:
    # Under a date format, openpyxl shows a 0 as midnight.
    return type(result.value) is not bool and str(result.value) in ("0", "0.0", "00:00:00")


def _never_calculated(cell: Any, path: object) -> InputError:
    return InputError(
        f"Cell {cell.coordinate} of {path} has a formula that was never calculated. {_RECALCULATE}"
    )
